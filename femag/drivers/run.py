"""One call of a driver: its rows, snapshots and checkpoints, and the signals that end it."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.log import logger
from femag.core.parallel import collective, largest, on_root, require_alike
from femag.core.timing import timed
from femag.core.types import Array, FilePath
from femag.drivers import identity, interrupts, resume
from femag.fem.domain import Domain
from femag.fem.field import Field
from femag.io import vtk
from femag.io.checkpoint import Checkpoint
from femag.io.folder import Folder
from femag.io.progress import Progress
from femag.io.table import Table
from femag.system import System

#: Wall seconds between checkpoints by default, and between writes of the table.
_CHECKPOINT, _FLUSH = 600.0, 0.2
#: What a checkpoint keeps of `_Output`.
_BOOKS = ("rows", "snapshots", "last_row", "last_snapshot", "snapshot_time", "snapshot_shift")


@dataclass
class _Output:
    """What a system remembers of a result folder between calls."""

    folder: Folder
    calls: int = 0
    rows: int = 0
    snapshots: int = 0
    #: The labels of the last row and of the last snapshot, so that a later call repeats neither.
    last_row: Any = None
    last_snapshot: Any = None
    #: The last time in ParaView's series, and what is added to t so that those times rise.
    snapshot_time: float = -np.inf
    snapshot_shift: float = 0.0
    #: Whether the calls so far were only read back from the folder.
    replaying: bool = False


class Run:
    """The bookkeeping of a driver. Use it as a context, and call `attend` between steps."""

    def __init__(
        self,
        system: System,
        driver: str,
        arguments: dict[str, Any],
        output: FilePath | None,
        checkpoint: float | None,
        resume: bool,
        walltime: float | None = None,
    ) -> None:
        timed_saves = checkpoint is not None or walltime is not None
        if output is None and (resume or timed_saves or arguments.get("snapshots")):
            raise InputError(
                "snapshots, checkpoint and resume need a folder, as walltime does; pass output="
            )
        if output is not None and (not isinstance(output, str | Path) or output == ""):
            raise InputError(f"output must be the path of a folder, not {checks.show(output)}")
        if checkpoint is not None and checks.number("checkpoint", checkpoint) < 0:
            raise InputError(f"checkpoint must be wall seconds of at least 0, not {checkpoint}")
        self.system, self._comm, self._driver = system, system.mesh.comm, driver
        self._arguments = identity.describe(arguments)
        require_alike(self._comm, **self._arguments, t=system.t)
        self._interval = _CHECKPOINT if checkpoint is None else checkpoint
        self._resume, self._lasting = resume, resume or timed_saves
        self._output: _Output | None = None
        self.folder = (
            None if output is None else self._comm.bcast(Path(output).expanduser().resolve())
        )
        if self.folder is not None:
            self._output = system._kept.get(self.folder) or _Output(Folder(self.folder))
        self.units: dict[str, str] = {}
        self._rows: list[list[float]] = []
        self._unwritten: list[list[float]] = []
        self._interrupts = interrupts.Interrupts(
            self._comm.size == 1, output is not None, walltime, resume
        )
        #: The state and the arguments with which the call began, before any resume.
        self._start: tuple[float, int | None, Array] | None = None
        self._first_arguments = self._arguments
        self._unrecorded: dict[str, Any] | None = None
        self._identity: dict[str, Any] = {}
        self.summary: str | None = None

    def _root(self, work: Any) -> Any:
        return on_root(self._comm, work)

    def __enter__(self) -> Self:
        self._interrupts.hold()  # First, or a Ctrl-C in a notebook could leave the folder locked.
        try:
            if self._output is not None:
                self._root(self._output.folder.lock)
        except BaseException:
            self._interrupts.release()
            raise
        self._progress = Progress(self._driver)
        self._saved = self._flushed = time.monotonic()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            self._progress.close(self.summary)
            if self._output is not None and self._comm.rank == 0:
                try:
                    if self._unwritten:  # After an error, so no MPI here.
                        self._output.folder.append(self.units, self._unwritten)
                finally:
                    self._output.folder.leave()
        finally:
            self._interrupts.release()
        # A signal that came after the last step must still end the script.
        if kind is None:
            self._stop(int(largest(self._comm, self._interrupts.pending)), "its end")
        elif issubclass(kind, Exception) and self._interrupts.pending:
            raise self._interrupts.exception(self._interrupts.pending)

    def _stop(self, reason: int, state: str) -> None:
        if reason:
            kept = "; the checkpoint is written, so pass resume=True" * (self._output is not None)
            name = interrupts.name_of(reason)
            logger.warning("%s stopped by %s at %s%s", self._driver, name, state, kept)
            raise self._interrupts.exception(reason)

    def begin(self, probe_times: list[float], fixed: tuple[str, ...] = ()) -> Checkpoint | None:
        """Prepare the folder. On a resume, restore the system and return the checkpoint.

        The `fixed` arguments must be those of the call that wrote it.
        """
        self._probe_times, output, system = probe_times, self._output, self.system
        if output is None:
            return None
        folder, versions, mesh_file = output.folder, identity.versions(), None
        about = {"versions": versions, "mesh": identity.mesh(system)}
        appending = output.calls > 0 and not output.replaying and self._root(folder.is_as_left)
        found = None
        if (self._resume or output.replaying) and not appending:
            found = self._recover(fixed, about)
        if found is None:
            self._start = system.t, self._comm.size, system._m
            if not appending:
                needed = ["snapshots.pvd"] * bool(self._arguments.get("snapshots"))
                needed += ["snapshots.pvd", "path.tsv"] * (self._driver == "energy_path")
                mesh_file = self._root(lambda: folder.start(about, needed))
                output = self._output = _Output(folder)
            output.rows, output.snapshots = self._root(lambda: (folder.rows, len(folder.snapshots)))
            self._first_row = output.rows
            if self._driver != "evolve" or system.t > output.snapshot_time:
                output.snapshot_shift = 0.0
        system._kept[folder.path] = output
        self._call, output.calls = output.calls, output.calls + 1
        call = {"ranks": self._comm.size, "t": system.t, "arguments": self._arguments}
        if found is None:
            call = {"driver": self._driver} | call | {"model": identity.model(system)}
            self._root(lambda: folder.record.begin_call(self._call, call, versions))
        else:
            self._unrecorded = call  # It goes into the record if it takes a step.
        if mesh_file is not None:
            whole = Domain.everywhere(system.mesh)
            Ms = whole.take_cells(system._domain, system._Ms)
            vtk.write(mesh_file, [Field(whole, Ms, "Ms", "A/m", cellwise=True)])
        return found

    def _load(self, read: Any) -> Checkpoint | None:
        with collective(self._comm):
            found: Checkpoint | None = read() if self._comm.rank == 0 else None
        notes = self._comm.bcast(found and found.notes)
        return found or (notes and Checkpoint(notes, {}))

    def _recover(self, fixed: tuple[str, ...], about: dict[str, Any]) -> Checkpoint | None:
        assert self._output is not None
        output, folder, system = self._output, self._output.folder, self.system
        found, where, replaying = self._load(folder.latest), str(folder.path), False
        if found is None:
            return None
        for message in found.notes["damaged"]:
            warn(f"{message}; going on from the one before it")
        if found.notes["call"] > output.calls:  # A script with several calls is on an early one.
            early = self._load(lambda: folder.finished(output.calls))
            if early is not None and early.notes["arguments"] == self._arguments:
                found, replaying = early, True
        notes = found.notes
        resume.require_same_run(
            notes, where, driver=self._driver, **{key: self._arguments[key] for key in fixed}
        )
        with identity.as_stored(system, notes) as twin:
            identity.require_same(twin, notes, where)
        if notes["t"] > self._arguments.get("until", np.inf) * (1 + 1e-12):
            raise InputError(
                f"{where} has already reached t = {notes['t']:.6g} s, which is past until"
            )
        if not replaying:
            calls = self._root(lambda: folder.open_record(about))
            if resume.runs_again(calls, output.calls, notes) and not resume.starts_alike(
                system, found
            ):
                raise InputError(
                    f"the checkpoint in {where} is that of call {notes['call'] + 1}, which started "
                    f"over, and this is call {output.calls + 1}. Give every call resume=True and "
                    "the arguments that it had, or give each its own output"
                )
        resume.warn_of_changes(system, found, self._arguments, where, notes["call"] == output.calls)
        self._first_row = notes["first row"]
        units, rows = self._root(lambda: folder.stored_rows(self._first_row, notes["rows"]))
        if not replaying:
            kept = notes["rows"], notes["snapshots"], notes["snapshot_time"]
            self._root(lambda: folder.rewind(*kept))
            logger.info("resuming from the checkpoint in %s", where)
        self.units = {name: units[name] for name in notes["columns"]}
        self._rows = rows[:, [list(units).index(name) for name in self.units]].tolist()
        output.calls, output.replaying = notes["call"], replaying
        for key in _BOOKS:
            setattr(output, key, notes.get(key, 0.0))
        self._first_arguments = notes.get("first arguments", notes["arguments"])
        if "start t" in notes:
            m = found.get(resume.START, system._domain)
            self._start = notes["start t"], notes.get("start ranks"), m
        system._state, system._t = found.get("m", system._domain), notes["t"]
        for label, part in zip(system._labels(), system._parts(), strict=True):
            if (memory := part.memory()) is not None:
                part.recall(found.get(f"memory of {label}", memory._domain), system.t)
        return found

    def row(self, values: dict[str, tuple[float, str]], label: Any = None) -> None:
        """Add a row. If the folder's last row has the same `label`, it is not written again."""
        if values.keys() != self.units.keys():  # A resumed run may ask for other columns.
            self._flush()
            self.units |= {name: unit for name, (_, unit) in values.items()}
            self._rows = [row + [np.nan] * (len(self.units) - len(row)) for row in self._rows]
        self._rows.append([values[name][0] if name in values else np.nan for name in self.units])
        if (output := self._output) is None:
            return
        if label is not None and label == output.last_row:
            self._first_row -= len(self._rows) == 1
        else:
            self._unwritten.append(self._rows[-1])
            output.rows, output.last_row = output.rows + 1, label

    @timed("output: snapshots")
    def snapshot(self, t: float, label: Any = None) -> None:
        """Write the system's fields. ParaView's time is `t`, made to rise from call to call."""
        output, system = self._output, self.system
        if output is None or (label is not None and label == output.last_snapshot):
            return
        if t + output.snapshot_shift <= output.snapshot_time:
            shift = output.snapshot_time + (self._arguments.get("snapshots") or 1) - t
            if label is not None and output.last_snapshot is not None:
                warn(
                    f"t has been set back to {t:.6g} s, and the times of snapshots must rise. So "
                    f"in {output.folder.series} they are t + {shift:.6g} s from here on; the table "
                    "has t itself"
                )
            output.snapshot_shift = shift
        shown = float(max(t + output.snapshot_shift, np.nextafter(output.snapshot_time, np.inf)))
        fields = [system.m, *(f for p in system._parts() for f in p.fields(system._m, system.t))]
        file = vtk.write_pieces(self._root(output.folder.snapshot_stem), fields, shown)
        self._root(lambda: output.folder.add_snapshot(shown, file))
        output.snapshots += 1
        output.last_snapshot, output.snapshot_time = label, shown

    @timed("output: table")
    def _flush(self) -> None:
        rows, self._unwritten, self._flushed = self._unwritten, [], time.monotonic()
        if rows and (output := self._output) is not None:
            self._root(lambda: output.folder.append(self.units, rows))

    def attend(self, fraction: float, state: str, progress: Any) -> None:
        """Write what is due, and stop if a signal or the wall time asks for it.

        `progress()` returns what the driver needs to go on from here: notes, and nodal arrays.
        """
        if self._unrecorded is not None and (output := self._output) is not None:
            entry = self._call, self._unrecorded, identity.versions()
            self._root(lambda: output.folder.record.resume_call(*entry))
            self._unrecorded = None
        now, reason = time.monotonic(), self._interrupts.reason(finished=fraction >= 1)
        due = [reason, now - self._saved >= self._interval, now - self._flushed >= _FLUSH]
        stop, save, flush = largest(self._comm, due)
        if flush:
            self._progress.update(fraction, state)
            self._flush()
        if stop or save:
            self.save(*progress())
        self._stop(int(stop), state)

    @timed("output: checkpoints")
    def save(self, notes: dict[str, Any], arrays: dict[str, Array], final: bool = False) -> None:
        """Write a checkpoint of the system, with the driver's own notes and nodal arrays."""
        self._flush()
        output, system = self._output, self.system
        if output is None or output.replaying:
            return
        if not self._identity:
            self._identity = {"mesh": identity.mesh(system), "model": identity.model(system)}
            self._identity["probe times"] = self._probe_times
            self._identity["probes"] = identity.probes(system, self._probe_times)
        notes = notes | self._identity | {key: getattr(output, key) for key in _BOOKS}
        notes |= {"driver": self._driver, "arguments": self._arguments, "call": self._call}
        notes |= {"t": system.t, "first row": self._first_row, "columns": list(self.units)}
        notes["first arguments"] = self._first_arguments
        if self._start is not None:
            notes["start t"], notes["start ranks"], m = self._start
            arrays = arrays | {resume.START: m}
        checkpoint = Checkpoint(notes, {})
        for name, values in ({"m": system._m} | arrays).items():
            checkpoint.put(name, system._domain, values)
        for label, part in zip(system._labels(), system._parts(), strict=True):
            if (memory := part.memory()) is not None:
                checkpoint.put(f"memory of {label}", memory._domain, memory._values)
        keep_as = self._call if final and self._lasting else None
        self._root(lambda: output.folder.save(checkpoint, keep_as))
        self._saved = time.monotonic()

    def table[T: Table](self, kind: type[T]) -> T:
        """Return the rows of this call."""
        return kind._of_rows(self.units, self._rows)
