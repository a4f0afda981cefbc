"""One call of a driver: its folder, its checkpoints, and the signals that end it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from femag.core import checks
from femag.core.attached import Attached
from femag.core.errors import InputError, warn
from femag.core.log import logger
from femag.core.parallel import collective, largest, on_root, require_alike
from femag.core.requirements import versions
from femag.core.timing import timed
from femag.core.types import Array, FilePath, Notes
from femag.discretisation.domain import Domain
from femag.discretisation.field import Field
from femag.io import formats, records
from femag.io.checkpoint import Checkpoint
from femag.io.table import Table
from femag.mesh import selection
from femag.model.contribution import Row
from femag.model.effective_field import EffectiveField
from femag.model.magnet import State
from femag.model.system import System
from femag.output import adapted, interrupts, provenance, resume
from femag.output.books import Ledger, RowBuffer
from femag.output.folder import Folder
from femag.output.progress import Progress
from femag.output.samples import Record, Samples

#: Wall seconds between checkpoints by default, and between writes of the table.
_CHECKPOINT, _FLUSH = 600.0, 0.2
_LEDGERS = Attached[dict[Path, Ledger]]("result folders")


@dataclass
class Position:
    """Where a driver stands: the state, and its own notes and nodal arrays to go on from there."""

    state: State
    notes: Notes
    arrays: dict[str, Array] = field(default_factory=dict)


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
        self._field, self._magnet, self._driver = effective, effective.magnet, driver
        self._comm = comm = self._magnet.comm
        self._arguments = self._first_arguments = provenance.describe(arguments)
        require_alike(comm, **self._arguments, t=self._magnet.t)
        self._interval = _CHECKPOINT if checkpoint is None else checkpoint
        self._resume, self._lasting = resume, resume or timed_saves
        self._ledger: Ledger | None = None
        self.folder: Path | None = None
        if output is not None:
            self.folder = path = comm.bcast(Path(output).expanduser().resolve())
            self._ledger = _LEDGERS.of(self._magnet, dict).get(path) or Ledger(Folder(path))
        self.table, self.samples = RowBuffer(comm), Samples(self._magnet, record)
        self._interrupts = interrupts.Interrupts(comm.size == 1, bool(output), walltime, resume)
        #: The state with which the call first began, before any resume, and the ranks that it had.
        self._start: tuple[State, int | None] | None = None
        self._start_domain = self._magnet.domain
        self._unrecorded: Notes | None = None
        self._identity: Notes = {}
        self.summary: str | None = None

    def use(self, effective: EffectiveField) -> None:
        """Go on with the same terms, which have been built anew, maybe on another mesh."""
        self._field = effective
        if (magnet := effective.magnet) is not self._magnet:
            _LEDGERS.set(magnet, _LEDGERS.of(self._magnet, dict))
            self._magnet, self._identity = magnet, {}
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
        self, probe_times: list[float], fixed: tuple[str, ...] = (), start: State | None = None
    ) -> Checkpoint | None:
        """Prepare the folder. On a resume, return the checkpoint to go on from.

        The `fixed` arguments must be those of the call that wrote it. The call begins from the
        state `start`, or the magnet's.
        """
        self._probe_times, ledger, magnet, comm = (
            probe_times,
            self._ledger,
            self._magnet,
            self._comm,
        )
        if ledger is None:
            return None
        folder, about = ledger.folder, {"versions": versions(), "mesh": provenance.mesh(magnet)}
        appending = ledger.calls > 0 and not ledger.replaying and on_root(comm, folder.is_as_left)
        found = mesh_file = None
        if (self._resume or ledger.replaying) and not appending:
            found = self._recover(
                ledger, start or (magnet.state if magnet.has_m else None), fixed, about
            )
        if found is None:
            self._start = start or magnet.state, comm.size
            if not appending:
                needed = ["snapshots.pvd"] * bool(self._arguments.get("snapshots"))
                needed += ["snapshots.pvd", "path.tsv"] * (self._driver == "energy_path")
                mesh_file = on_root(
                    comm, lambda: folder.start(about, needed, formats.of(magnet.mesh).ending)
                )
                ledger = self._ledger = Ledger(folder)
            ledger.rows, ledger.snapshots = on_root(
                comm, lambda: (folder.rows, len(folder.snapshots))
            )
            self.table.first = ledger.rows
            if self._driver != "evolve" or magnet.t > ledger.snapshot_time:
                ledger.snapshot_shift = 0.0
            self._open_records(folder)
        _LEDGERS.of(magnet, dict)[folder.path] = ledger
        self._call, ledger.calls = ledger.calls, ledger.calls + 1
        t = magnet.t if found is None else found.notes["t"]
        call = {"ranks": comm.size, "t": t, "arguments": self._arguments}
        if found is None:
            call = {"driver": self._driver} | call | {"model": provenance.model(self._field)}
            on_root(comm, lambda: folder.record.begin_call(self._call, call, versions()))
        else:
            self._unrecorded = call  # It goes into the record if it takes a step.
        if mesh_file is not None:
            whole = Domain.of(magnet.mesh, selection.cells(magnet.mesh, None))
            Ms = whole.take_cells(magnet.domain, magnet.Ms)
            formats.of(magnet.mesh).write(mesh_file, [Field(whole, Ms, "Ms", "A/m", cellwise=True)])
        return found

    def _open_records(self, folder: Folder) -> None:
        for name, points in self.samples.given.items():
            on_root(self._comm, partial(records.begin, records.path_of(folder.path, name), points))

    @property
    def start(self) -> State:
        """The state from which the call began, before any resume."""
        return self._magnet.state if self._start is None else self._start[0]

    def state_of(self, found: Checkpoint) -> State:
        """Return the state that a checkpoint holds."""
        return State(found.get("m", self._magnet.domain), found.notes["t"])

    def _load(self, read: Callable[[], Checkpoint | None]) -> Checkpoint | None:
        with collective(self._comm):
            found = read() if self._comm.rank == 0 else None
        return Checkpoint.fetch(self._comm, found)

    def _recover(
        self, ledger: Ledger, start: State | None, fixed: tuple[str, ...], about: Notes
    ) -> Checkpoint | None:
        """Find this call's checkpoint, check it, and bring the books and the terms back to it."""
        folder, domain, comm = ledger.folder, self._magnet.domain, self._comm
        found, where, replaying = self._load(folder.latest), str(folder.path), False
        if found is None:
            return None
        for message in found.notes["damaged"]:
            warn(f"{message}; going on from the one before it")
        if found.notes["call"] > ledger.calls:  # A script with several calls is on an early one.
            early = self._load(lambda: folder.finished(ledger.calls))
            if early is not None and early.notes["arguments"] == self._arguments:
                found, replaying = early, True
        notes = found.notes
        resume.require_same_run(
            notes, where, driver=self._driver, **{key: self._arguments.get(key) for key in fixed}
        )
        resume.require_not_past(notes, where, self._arguments)
        with adapted.on_mesh_of(found, system := self._system, "adapt" in self._arguments, where):
            if system is not None and system.magnet is not self._magnet:
                self.use(system.bound_terms())
            with provenance.as_stored(self._field, notes) as twin:
                provenance.require_same(twin, notes, where)
        if not replaying:
            calls = on_root(comm, lambda: folder.open_record(about))
            again = resume.runs_again(calls, ledger.calls, notes)
            if again and not resume.starts_alike(domain, start, found):
                raise InputError(
                    f"the checkpoint in {where} is that of call {notes['call'] + 1}, which started "
                    f"over, and this is call {ledger.calls + 1}. Give every call resume=True and "
                    "the arguments that it had, or give each its own output"
                )
        resume.warn_of_other_arguments(found, self._arguments, where)
        if notes["call"] == ledger.calls and start is not None:
            resume.warn_of_other_start(domain, start, found, where)
        self._restore(ledger, found, replaying)
        return found

    def _restore(self, ledger: Ledger, found: Checkpoint, replaying: bool) -> None:
        folder, notes, table = ledger.folder, found.notes, self.table
        table.first = notes["first row"]
        units, rows = on_root(self._comm, lambda: folder.stored_rows(table.first, notes["rows"]))
        self._open_records(folder)
        if not replaying:
            kept = notes["rows"], notes["snapshots"], notes["snapshot_time"]
            on_root(self._comm, lambda: folder.rewind(*kept))
            logger.info("resuming from the checkpoint in %s", folder.path)
        table.restore(
            {name: units[name] for name in notes["columns"]},
            rows[:, [list(units).index(name) for name in notes["columns"]]],
            on_root(
                self._comm,
                lambda: folder.stored_records(self.samples.given, table.first, notes["rows"]),
            ),
        )
        self._magnet.shift = np.array(notes.get("shift", [0.0] * 3))
        ledger.restore(notes, replaying)
        self._first_arguments = notes.get("first arguments", notes["arguments"])
        if resume.has_start(self._start_domain, found):
            start = State(found.get(resume.START, self._start_domain), notes["start t"])
            self._start = start, notes.get("start ranks")
        for label, part in self._field.parts.items():
            if (own := part.own_state()) is not None:
                part.restore(found.get(f"memory of {label}", own.domain), notes["t"])

    def row(self, values: Row, state: State | None = None, t: float | None = None) -> None:
        """Add a row, with the records of its `state`. In dynamics it has the time `t`."""
        self.table.add(values, {} if state is None else self.samples(state.m), self._ledger, t)

    def with_records[T: Table](self, table: T) -> T:
        """Give the call's table its records."""
        table.records = {name: np.array(rows) for name, rows in self.table.records.items()}
        table.record_points = dict(self.samples.given)
        return table

    def snapshot(self, state: State, number: int | None = None) -> None:
        """Write a state's fields under its time, or under the `number` of a step."""
        ledger, is_time = self._ledger, number is None
        if ledger is not None and not (is_time and state.t == ledger.last_snapshot):
            t, interval = state.t if number is None else number, self._arguments.get("snapshots")
            ledger.snapshot(self._field.fields(state), t, is_time, interval or 1)

    def attend(self, fraction: float, where: str, position: Callable[[], Position]) -> None:
        """Write what is due, and stop if a signal or the wall time asks for it."""
        if self._unrecorded is not None and (ledger := self._ledger) is not None:
            entry = self._call, self._unrecorded, versions()
            on_root(self._comm, lambda: ledger.folder.record.resume_call(*entry))
            self._unrecorded = None
        now, reason = time.monotonic(), self._interrupts.reason(finished=fraction >= 1)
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
        """Write a checkpoint."""
        ledger, state, arrays = self._ledger, position.state, position.arrays
        self.table.flush(ledger)
        if ledger is None or ledger.replaying:
            return
        self._identity = self._identity or {
            "mesh": provenance.mesh(self._magnet),
            "model": provenance.model(self._field),
            "probe times": self._probe_times,
            "probes": provenance.probes(self._field, self._probe_times),
        }
        notes = position.notes | self._identity | ledger.notes()
        notes |= {"driver": self._driver, "arguments": self._arguments, "call": self._call}
        notes |= {"t": state.t, "first row": self.table.first, "columns": list(self.table.units)}
        notes["first arguments"] = self._first_arguments
        if self._magnet.shift.any():
            notes["shift"] = self._magnet.shift.tolist()
        domain = self._magnet.domain
        fields = {name: (domain, values) for name, values in ({"m": state.m} | arrays).items()}
        if self._start is not None:
            notes |= {"start t": self._start[0].t, "start ranks": self._start[1]}
            fields[resume.START] = self._start_domain, self._start[0].m
            if domain is not self._start_domain or domain.mesh.base is not None:
                notes["start mesh"] = self._start_domain.mesh.summary.fingerprint
        for label, part in self._field.parts.items():
            if (own := part.own_state()) is not None:
                fields[f"memory of {label}"] = own.domain, own.values
        keep_as = self._call if final and self._lasting else None
        adapted.add_mesh(checkpoint := Checkpoint.of(notes, fields), domain.mesh)
        ledger.folder.save(self._comm, checkpoint, keep_as)
        self._saved = time.monotonic()
