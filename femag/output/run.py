"""One call of a driver: its folder, its checkpoints, and the signals that end it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.log import logger
from femag.core.parallel import largest, on_root, require_alike
from femag.core.requirements import versions
from femag.core.timing import timed
from femag.core.types import Array, FilePath, Notes, Row
from femag.discretisation.domain import Domain
from femag.discretisation.stack import rows_of
from femag.fields.field import Field
from femag.formats import by_mesh, records
from femag.formats.checkpoint import Checkpoint
from femag.formats.stored import outlines
from femag.formats.stored.checkpoints import values_of
from femag.mesh import selection
from femag.model.effective_field import EffectiveField
from femag.model.magnet import Magnet
from femag.model.state import State
from femag.model.system import System
from femag.output import adapted, interrupts, noise, provenance, resume
from femag.output.books import Ledger, RowBuffer
from femag.output.ending import BEFORE, Ending, Verdict
from femag.output.folder import Folder
from femag.output.progress import Progress
from femag.output.samples import Record, Samples
from femag.results.table import Table

#: Wall seconds between checkpoints by default, and between writes of the table.
_CHECKPOINT = 600.0
_FLUSH = 0.2


@dataclass
class Position:
    """Where a driver stands: the state, and its own notes and nodal arrays to go on from there."""

    state: State
    notes: Notes
    arrays: dict[str, Array] = field(default_factory=dict)
    #: Whether `stop` has ended the call here, and the last state for which it was false, if known.
    stopped: bool = False
    before: State | None = None


class _RunAnew(Exception):
    """Takes a system back from the mesh of a checkpoint that is of no use to its call."""


class Run:
    """The bookkeeping of a driver. Use it as a context, and call `attend` between steps."""

    def __init__(
        self,
        effective: EffectiveField,
        driver: str,
        arguments: Notes,
        output: FilePath | None,
        checkpoint: float | None,
        resume: bool,
        walltime: float | None,
        record: Record = None,
        system: System | None = None,
    ) -> None:
        """With the `system`, a resume may move that to the adapted mesh of its checkpoint."""
        self._system = system
        timed_saves = checkpoint is not None or walltime is not None
        if output is None and (resume or timed_saves or arguments.get("snapshots")):
            raise InputError(
                "snapshots, checkpoint and resume need a folder, as walltime does; pass output="
            )
        if output is not None and (not isinstance(output, str | Path) or output == ""):
            raise InputError(f"output must be the path of a folder, not {checks.show(output)}")
        if checkpoint is not None and checks.number("checkpoint", checkpoint) < 0:
            raise InputError(f"checkpoint must be wall seconds of at least 0, not {checkpoint}")
        self._field = effective
        self._magnet = effective.magnet
        self._driver = driver
        self._comm = comm = self._magnet.comm
        self._arguments = self._first_arguments = provenance.describe(arguments)
        require_alike(comm, **self._arguments, t=self._magnet.t)
        self._interval = _CHECKPOINT if checkpoint is None else checkpoint
        self._resume = resume
        self._lasting = resume or timed_saves
        self._ledger: Ledger | None = None
        self.folder: Path | None = None
        if output is not None:
            self.folder = path = comm.bcast(Path(output).expanduser().resolve())
            self._ledger = self._magnet.memory.ledgers.get(path) or Ledger(Folder(path))
        self.table = RowBuffer(comm)
        self.samples = Samples(self._magnet, record, driver == "evolve")
        self._interrupts = interrupts.Interrupts(comm.size == 1, bool(output), walltime, resume)
        #: The state with which the call first began, before any resume, and the ranks that it had.
        self._start: tuple[State, Notes] | None = None
        self._start_domain = self._magnet.domain
        self._unrecorded: Notes | None = None
        self._identity: Notes = {}
        self._ending = Ending(None)
        #: Whether the folder holds the whole call, which is then read back and takes no step.
        self.finished = False
        self.summary: str | None = None

    def use(self, effective: EffectiveField) -> None:
        """Go on with the same terms, which have been built anew, maybe on another mesh."""
        self._field = effective
        magnet = effective.magnet
        if magnet is not self._magnet:
            magnet.memory.ledgers = self._magnet.memory.ledgers
            self._magnet = magnet
            self._identity = {}
            self.samples.use(magnet)

    def __enter__(self) -> Self:
        self._interrupts.hold()  # First, or a Ctrl-C in a notebook could leave the folder locked.
        try:
            if self._ledger is not None:
                on_root(self._comm, self._ledger.folder.lock)
        except BaseException:
            self._interrupts.release()
            raise
        self._progress = Progress(self._driver)
        self._saved = self.table.written_at = time.monotonic()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            self._progress.close(self.summary)
            if self._ledger is not None and self._comm.rank == 0:
                try:
                    self.table.rescue(self._ledger.folder)
                finally:
                    self._ledger.folder.leave()
        finally:
            self._interrupts.release()
        # A signal that came after the last step must still end the script.
        if kind is None:
            self._stop(int(largest(self._comm, self._interrupts.pending)), "its end")
        elif issubclass(kind, Exception) and self._interrupts.pending:
            raise self._interrupts.exception(self._interrupts.pending)

    def _stop(self, reason: int, where: str) -> None:
        if reason:
            kept = "; the checkpoint is written, so pass resume=True" * (self._ledger is not None)
            name = interrupts.name_of(reason)
            logger.warning("%s stopped by %s at %s%s", self._driver, name, where, kept)
            raise self._interrupts.exception(reason)

    def begin(
        self,
        probe_times: list[float],
        fixed: tuple[str, ...] = (),
        start: State | None = None,
        ending: Ending | None = None,
    ) -> Checkpoint | None:
        """Prepare the folder. On a resume, return the checkpoint that the call has come to.

        The `fixed` arguments must be those of the call that wrote it. The call begins from the
        state `start`, or the magnet's.
        """
        self._probe_times = probe_times
        self._ending = ending or self._ending
        ledger = self._ledger
        if ledger is None:
            return None
        magnet = self._magnet
        folder = ledger.folder
        about = {"versions": versions(), "mesh": provenance.mesh(magnet)}
        follows = ledger.calls > 0 and on_root(self._comm, folder.is_as_left)
        ledger.replaying &= follows
        found = None
        if ledger.replaying or (self._resume and not follows):
            call = resume.Call(
                self._driver,
                self._arguments,
                provenance.model(self._field),
                fixed,
                ledger.calls,
                start or (magnet.state if magnet.has_m else None),
                magnet.domain,
                any(other.resumed for other in magnet.memory.ledgers.values()),
            )
            found = self._recover(ledger, call, about)
        if found is None:
            self._start = start or magnet.state, resume.how_computed(self._comm)
            ledger = self._begin_call(ledger if follows else self._begin_run(folder, about))
        elif not self.finished:
            t = found.notes["t"]
            self._unrecorded = {"ranks": self._comm.size, "t": t, "arguments": self._arguments}
        self._ledger = self._magnet.memory.ledgers[folder.path] = ledger
        self.call = ledger.calls
        ledger.calls += 1
        ledger.lasting |= self._lasting
        return found

    def _begin_run(self, folder: Folder, about: Notes) -> Ledger:
        """Move any earlier results aside, and write the mesh."""
        magnet = self._magnet
        files = by_mesh.of(magnet.mesh)
        needed = ["snapshots.pvd"] * bool(self._arguments.get("snapshots"))
        needed += ["snapshots.pvd", "path.tsv"] * (self._driver == "energy_path")
        mesh_file = on_root(self._comm, lambda: folder.start(about, needed, files.ending))
        whole = Domain.of(magnet.mesh, selection.cells(magnet.mesh, None))
        names = [f"Ms_{name}" for name in magnet.names] if len(magnet.names) > 1 else ["Ms"]
        each = zip(names, magnet.domain.layers, rows_of(magnet.domain, cellwise=True), strict=True)
        fields = [
            Field(whole, whole.take_cells(layer, magnet.Ms[rows]), name, "A/m", cellwise=True)
            for name, layer, rows in each
        ]
        files.write(mesh_file, fields)
        return Ledger(folder)

    def _begin_call(self, ledger: Ledger) -> Ledger:
        """Let a new call follow those that the ledger counts."""
        folder = ledger.folder
        comm = self._comm
        t = self._magnet.t
        if ledger.replaying:
            ledger.rewind(comm, next_call=ledger.calls)
        ledger.rows, ledger.snapshots = on_root(comm, lambda: (folder.rows, len(folder.snapshots)))
        self.table.first = ledger.rows
        if self._driver != "evolve" or t > ledger.snapshot_time:
            ledger.snapshot_shift = 0.0
        self._open_records(folder, list(self.samples.given))
        call = {"driver": self._driver, "ranks": comm.size, "t": t, "arguments": self._arguments}
        call["model"] = noise.with_seeds(provenance.model(self._field), self._field)
        on_root(comm, lambda: folder.record.begin_call(ledger.calls, call, versions()))
        return ledger

    def _open_records(self, folder: Folder, names: list[str]) -> None:
        for name in names:
            path = records.path_of(folder.path, name)
            on_root(self._comm, partial(records.begin, path, self.samples.given[name]))

    @property
    def start(self) -> State:
        """The state from which the call began, before any resume."""
        return self._magnet.state if self._start is None else self._start[0]

    def state_of(self, found: Checkpoint) -> State:
        """Return the state that a checkpoint holds."""
        return _stored_state(found, self._field)

    def _recover(self, ledger: Ledger, call: resume.Call, about: Notes) -> Checkpoint | None:
        """Find this call's checkpoint, check it, and bring the books and the terms back to it."""
        where = str(ledger.folder.path)
        folder = ledger.folder
        calls = on_root(self._comm, lambda: folder.open_record(about))
        found = call.find(folder, calls)
        if found is None or (ledger.replaying and found.notes["call"] < call.number):
            return None
        notes = found.notes
        system = self._system
        call.require_same(notes, where)
        try:
            with adapted.on_mesh_of(found, system, "adapt" in self._arguments, where):
                moved = system is not None and system.magnet is not self._magnet
                effective = system.bound_terms() if system is not None and moved else self._field
                with outlines.as_stored(effective, notes) as twin:
                    provenance.require_same(twin, notes, where)
                call.require_continued(found, calls, where)
                with _shifted_as(found, effective.magnet):
                    end = _stored_state(found, effective)
                    same_steps = call.takes_same_steps(notes)
                    verdict = self._ending.verdict(found, end, same_steps, where)
                    if verdict is Verdict.RUN_ANEW:
                        raise _RunAnew
                    call.warn_of_differences(found, where)
                    self.finished = verdict is Verdict.READ_BACK
                    self._restore_books(ledger, found)
        except _RunAnew:
            return None
        self.use(effective)
        noise.restore(effective, notes)
        return found

    def _restore_books(self, ledger: Ledger, found: Checkpoint) -> None:
        wanted = list(self.samples.given)
        notes = found.notes
        folder = ledger.folder
        on_root(self._comm, lambda: folder.require_recorded(notes["recorded"], wanted))
        lacking = [name for name in wanted if notes["recorded"].get(name, -1) < notes["rows"] - 1]
        missed = [name for name in lacking if not name.endswith(records.RATE)]
        if self.finished and missed:
            warn(
                f"this call is read back from {folder.path}, where it has not recorded "
                f"{checks.show(missed)}. {resume.ANEW}"
            )
        if self.finished:
            wanted = [name for name in wanted if name not in lacking]
        self._open_records(folder, wanted)
        self.table.restore(folder, notes, wanted)
        ledger.restore(notes, replaying=self.finished)
        if self.finished:
            logger.info("reading a finished call back from %s", folder.path)
            if notes["latest"]:
                on_root(
                    self._comm, lambda: folder.mend_series(ledger.snapshots, ledger.snapshot_time)
                )
        else:
            ledger.rewind(self._comm, None if notes["latest"] else notes["call"] + 1)
            logger.info("resuming from the checkpoint in %s", folder.path)
        self._first_arguments = notes.get("first arguments", notes["arguments"])
        if resume.has_start(self._start_domain, found):
            m = values_of(found, resume.START, self._start_domain)
            assigned = notes.get("start assigned", False)
            start = State({self._magnet.variable: m}, notes["start t"], assigned)
            self._start = start, {key: notes.get(key) for key in ("start ranks", "start by")}

    def row(
        self,
        values: Row,
        state: State | None = None,
        t: float | None = None,
        rate: Array | None = None,
    ) -> None:
        """Add a row, with the records of its `state`. In dynamics it has a time and dm/dt."""
        assert not self.finished
        self.table.add(
            values, {} if state is None else self.samples(state.m, rate), self._ledger, t
        )

    def with_records[T: Table](self, table: T) -> T:
        """Give the call's table its records."""
        for name, rows in self.table.records.items():
            table.add_record(name, self.samples.given[name], np.array(rows))
        return table

    def snapshot(self, state: State, number: int | None = None) -> None:
        """Write a state's fields under its time, or under the `number` of a step."""
        ledger = self._ledger
        is_time = number is None
        if ledger is not None and not (is_time and state.t == ledger.last_snapshot):
            t = state.t if number is None else number
            interval = self._arguments.get("snapshots")
            ledger.snapshot(self._field.fields(state), t, is_time, interval or 1)

    def _record_the_resume(self) -> None:
        """Note in `run.json` that the call has gone on from a checkpoint, once it has."""
        if self._unrecorded is not None and (ledger := self._ledger) is not None:
            entry = self.call, self._unrecorded, versions()
            on_root(self._comm, lambda: ledger.folder.record.resume_call(*entry))
            self._unrecorded = None

    def attend(self, fraction: float, where: str, position: Callable[[], Position]) -> None:
        """Write what is due, and stop if a signal or the wall time asks for it."""
        self._record_the_resume()
        if self._ledger is not None:
            self._ending.watch()
        now = time.monotonic()
        reason = self._interrupts.reason(finished=fraction >= 1)
        due = [reason, now - self._saved >= self._interval, now - self.table.written_at >= _FLUSH]
        stop, save, flush = largest(self._comm, due)
        if flush:
            self._progress.update(fraction, where)
            self.table.flush(self._ledger)
        if stop or save:
            self.save(position())
        self._stop(int(stop), where)

    @timed("output: checkpoints")
    def save(self, position: Position, final: bool = False) -> None:
        """Write a checkpoint. The `final` one marks the call as finished."""
        ledger = self._ledger
        state = position.state
        arrays = position.arrays
        self.table.flush(ledger)
        if ledger is None:
            return
        self._record_the_resume()
        self._identity = self._identity or {
            "mesh": provenance.mesh(self._magnet),
            "model": provenance.model(self._field),
            "probe times": self._probe_times,
            "probes": provenance.probes(self._field, self._probe_times),
        }
        notes = position.notes | self._identity | ledger.notes()
        notes |= {"driver": self._driver, "arguments": self._arguments, "call": self.call}
        notes |= {"t": state.t, "finished": final, "stopped": position.stopped}
        notes |= self.table.notes() | self._ending.notes() | noise.notes(self._field)
        notes["recorded"] = on_root(self._comm, ledger.folder.recorded)
        notes["first arguments"] = self._first_arguments
        if self._magnet.shift.any():
            notes["shift"] = self._magnet.shift.tolist()
        domain = self._magnet.domain
        fields = {name: (own.domain, state[own]) for name, own in self._field.variables.items()}
        fields |= {name: (domain, values) for name, values in arrays.items()}
        if self._start is not None:
            notes |= {"start t": self._start[0].t} | self._start[1]
            notes["start assigned"] = self._start[0].assigned
            fields[resume.START] = self._start_domain, self._start[0].m
            if domain is not self._start_domain or domain.mesh.base is not None:
                notes["start mesh"] = self._start_domain.mesh.summary.fingerprint
        if position.before is not None:
            notes["t before the stop"] = position.before.t
            fields[BEFORE] = domain, position.before.m
        keep_as = self.call if final and ledger.lasting else None
        checkpoint = Checkpoint.of(notes, fields)
        adapted.add_mesh(checkpoint, domain.mesh)
        ledger.folder.save(self._comm, checkpoint, keep_as)
        self._saved = time.monotonic()


def _stored_state(found: Checkpoint, field: EffectiveField) -> State:
    values = {own: values_of(found, name, own.domain) for name, own in field.variables.items()}
    return State(values, found.notes["t"])


@contextmanager
def _shifted_as(found: Checkpoint, magnet: Magnet) -> Iterator[None]:
    """Give the window a checkpoint's shift, and take that back if the block fails."""
    shift = magnet.shift
    magnet.shift = np.array(found.notes.get("shift", [0.0] * 3))
    try:
        yield
    except BaseException:
        magnet.shift = shift
        raise
