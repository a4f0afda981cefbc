"""One call of a driver: its rows, snapshots and checkpoints, and the signals that end it."""

import signal
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import Any, Self

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.log import logger
from femag.core.parallel import collective, largest, on_root
from femag.core.timing import timed
from femag.core.types import Array, FilePath
from femag.drivers import identity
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
    snapshot_time: float = -np.inf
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
    ) -> None:
        if output is None and (resume or checkpoint is not None or arguments.get("snapshots")):
            raise InputError("snapshots, checkpoint and resume need a folder; pass output=")
        if output is not None and (not isinstance(output, str | Path) or output == ""):
            raise InputError(f"output must be the path of a folder, not {checks.show(output)}")
        if checkpoint is not None and checks.number("checkpoint", checkpoint) < 0:
            raise InputError(f"checkpoint must be wall seconds of at least 0, not {checkpoint}")
        self.system, self._comm, self._driver = system, system.mesh.comm, driver
        self._arguments = identity.describe(arguments)
        self._interval = _CHECKPOINT if checkpoint is None else checkpoint
        self._resume, self._lasting = resume, resume or checkpoint is not None
        self._output: _Output | None = None
        self.folder = None if output is None else Path(output).expanduser().resolve()
        if self.folder is not None:
            self._output = system._kept.get(self.folder) or _Output(Folder(self.folder))
        self.units: dict[str, str] = {}
        self._rows: list[list[float]] = []
        self._unwritten: list[list[float]] = []
        self._signal, self._handlers = 0, dict[int, Any]()
        self._identity: dict[str, Any] = {}
        self.summary: str | None = None

    def _root(self, work: Any) -> Any:
        return on_root(self._comm, work)

    def __enter__(self) -> Self:
        if self._output is not None:
            self._root(self._output.folder.lock)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._note_signal)
        self._progress = Progress(self._driver)
        self._saved = self._flushed = time.monotonic()
        return self

    def _note_signal(self, number: int, _frame: FrameType | None) -> None:
        if self._signal == number == signal.SIGINT and self._comm.size == 1:
            raise KeyboardInterrupt  # The second Ctrl-C does not wait.
        self._signal = number

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        self._progress.close(self.summary)
        if self._output is not None:
            try:
                if self._comm.rank == 0 and self._unwritten:  # After an error, so no MPI here.
                    self._output.folder.append(self.units, self._unwritten)
            finally:
                self._output.folder.unlock()

    def begin(self, probe_times: list[float], fixed: tuple[str, ...] = ()) -> Checkpoint | None:
        """Prepare the folder. On a resume, restore the system and return the checkpoint.

        The `fixed` arguments must be those of the call that wrote it.
        """
        self._probe_times, output = probe_times, self._output
        if output is None:
            return None
        folder = output.folder
        appending = output.calls > 0 and not output.replaying and self._root(folder.is_ours)
        found = (
            self._recover(fixed) if (self._resume or output.replaying) and not appending else None
        )
        if found is None and not appending and not output.replaying:
            self._root(folder.start)
            output = self._output = _Output(folder)
            mesh = self.system.mesh
            whole = Domain.of(mesh, np.ones(len(mesh._cells), bool))
            Ms = Field(self.system._domain, self.system._Ms, "Ms", "A/m", cellwise=True)
            vtk.write(
                folder.path / "mesh.vtu", [Field(whole, Ms._on(whole, True), "Ms", "A/m", True)]
            )
        self.system._kept[folder.path] = output
        if found is None:
            output.replaying = False
            output.rows, output.snapshots = self._root(lambda: (folder.rows, len(folder.snapshots)))
            self._first_row = output.rows
        self._call, output.calls = output.calls, output.calls + 1
        if not output.replaying:
            about = {"versions": identity.versions(), "mesh": identity.mesh(self.system)}
            call = {"driver": self._driver, "ranks": self._comm.size, "t": self.system.t}
            call |= {"arguments": self._arguments, "model": identity.model(self.system)}
            self._root(lambda: folder.note(self._call, about, call))
        return found

    def _load(self, read: Any) -> Checkpoint | None:
        with collective(self._comm):
            found: Checkpoint | None = read() if self._comm.rank == 0 else None
        notes = self._comm.bcast(found and found.notes)
        return found or (notes and Checkpoint(notes, {}))

    def _recover(self, fixed: tuple[str, ...]) -> Checkpoint | None:
        assert self._output is not None
        output, folder, system = self._output, self._output.folder, self.system
        found = self._load(folder.latest)
        if found is None:
            return None
        for message in found.notes["damaged"]:
            warn(f"{message}; going on from the one before it")
        output.replaying = False
        if found.notes["call"] > output.calls:  # A script with several calls is on an early one.
            early = self._load(lambda: folder.finished(output.calls))
            if early is not None and early.notes["arguments"] == self._arguments:
                found, output.replaying = early, True
        notes = found.notes
        for key, was, now in [
            ("the driver", notes["driver"], self._driver),
            *((key, notes["arguments"].get(key), self._arguments[key]) for key in fixed),
        ]:
            if was != now:
                raise InputError(
                    f"{folder.path} holds a checkpoint of another run: {key} was "
                    f"{checks.show(was)}, and is now {checks.show(now)}; choose another output"
                )
        with identity.as_stored(system, notes) as twin:
            identity.require_same(twin, notes, str(folder.path))
        if notes["t"] > self._arguments.get("until", np.inf) * (1 + 1e-12):
            raise InputError(
                f"{folder.path} has already reached t = {notes['t']:.6g} s, which is past until"
            )
        units, rows = self._root(lambda: folder.stored_rows(notes["rows"]))
        if not output.replaying:
            self._root(lambda: folder.rewind(notes["rows"], notes["snapshots"]))
            logger.info("resuming from the checkpoint in %s", folder.path)
        self.units = {name: units[name] for name in notes["columns"]}
        columns = [list(units).index(name) for name in self.units]
        self._first_row = notes["first row"]
        self._rows = rows[self._first_row :, columns].tolist()
        output.calls = notes["call"]
        for key in ("rows", "snapshots", "last_row", "last_snapshot", "snapshot_time"):
            setattr(output, key, notes[key])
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
        if t <= output.snapshot_time:
            t = output.snapshot_time + (
                1 if label is None else abs(output.snapshot_time) * 1e-6 or 1e-15
            )
        fields = [system.m, *(f for p in system._parts() for f in p.fields(system._m, system.t))]
        stem = output.folder.path / "snapshots" / f"{output.snapshots:06d}"
        file = vtk.write_pieces(stem, fields)
        self._root(lambda: output.folder.add_snapshot(float(t), file))
        output.snapshots, output.last_snapshot, output.snapshot_time = (
            output.snapshots + 1,
            label,
            t,
        )

    @timed("output: table")
    def _flush(self) -> None:
        rows, self._unwritten, self._flushed = self._unwritten, [], time.monotonic()
        if rows and (output := self._output) is not None:
            self._root(lambda: output.folder.append(self.units, rows))

    def attend(self, fraction: float, state: str, progress: Any) -> None:
        """Write what is due, and stop if a signal asks for it.

        `progress()` returns what the driver needs to go on from here: notes, and nodal arrays.
        """
        now = time.monotonic()
        due = [self._signal, now - self._saved >= self._interval, now - self._flushed >= _FLUSH]
        stop, save, flush = largest(self._comm, due)
        if flush:
            self._progress.update(fraction, state)
            self._flush()
        if stop or save:
            self.save(*progress())
        if stop:
            kept = (
                "" if self._output is None else "; the checkpoint is written, so pass resume=True"
            )
            logger.warning(
                "%s stopped by %s at %s%s",
                self._driver,
                signal.Signals(int(stop)).name,
                state,
                kept,
            )
            raise KeyboardInterrupt if stop == signal.SIGINT else SystemExit(128 + int(stop))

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
        kept = ("rows", "snapshots", "last_row", "last_snapshot", "snapshot_time")
        notes = notes | self._identity | {key: getattr(output, key) for key in kept}
        notes |= {"driver": self._driver, "arguments": self._arguments, "call": self._call}
        notes |= {"t": system.t, "first row": self._first_row, "columns": list(self.units)}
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
