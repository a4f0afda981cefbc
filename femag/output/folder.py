"""The files of a result folder. Only rank 0 calls anything here."""

import fcntl
import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np

from femag.core.errors import InputError
from femag.core.log import logger
from femag.core.parallel import Comm, collective
from femag.core.types import Array, Notes
from femag.formats import records, series, tsv, vtk
from femag.formats.checkpoint import Checkpoint
from femag.formats.files import atomic, writing
from femag.formats.record import Record
from femag.output import checkpoints, ownership
from femag.output.rewinding import Keeper


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return (status := path.stat()).st_ino, status.st_size
    return None


class Folder:
    """A result folder, locked against other runs for as long as a driver writes to it."""

    record: Record

    def __init__(self, path: Path) -> None:
        self.path, self.table, self.series = path, path / "table.tsv", path / "snapshots.pvd"
        self.checkpoints = checkpoints.Checkpoints(path)
        self.units: dict[str, str] = {}
        self.rows, self.snapshots = 0, list[tuple[float, str]]()
        self._lock: int | None = None
        self._table_size = 0
        self._left: object = None
        self._read: tuple[object, dict[str, str], Array, bool] | None = None

    def lock(self) -> None:
        """Make the folder if need be, and claim it."""
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.path / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.unlock()
            raise InputError(
                f"the result folder {self.path} is in use by another run; choose another output"
            ) from None
        except OSError:
            logger.info("the file system of %s has no locks; keep other runs out of it", self.path)

    def unlock(self) -> None:
        """Let other runs in."""
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _stamps(self) -> object:
        """Return what changes when another run writes here. A record begins with its run's id."""
        with suppress(OSError), open(self.path / "run.json", "rb") as file:
            return file.read(100), _stamp(self.path / "run.json"), _stamp(self.table)
        return None

    def leave(self) -> None:
        """Note the state of the files at the end of a call, and unlock."""
        self._left = self._stamps()
        self.unlock()

    def is_as_left(self) -> bool:
        """Tell whether the files are still as the last call left them."""
        return self._left is not None and self._left == self._stamps()

    def require_free(self, names: list[str], ours: list[Path]) -> None:
        """Refuse to write over a file of the user's."""
        for name in names:
            if os.path.lexists(path := self.path / name) and path not in ours:
                raise InputError(
                    f"{path} is not femag's, and a run needs its name; rename it, or choose "
                    "another output"
                )

    def start(self, about: Notes, also_needed: list[str], ending: str) -> Path:
        """Begin a new run, and move an earlier one's files aside. Returns the mesh's file."""
        old = ownership.results(self.path)
        self.require_free(["run.json", "table.tsv", *checkpoints.NAMES, *also_needed], old)
        meshes = [self.path / name for name in ownership.MESH_NAMES if name.endswith(ending)]
        mesh = next((path for path in meshes if path in old or not path.exists()), meshes[-1])
        self.require_free([mesh.name], old)
        if old:
            # Beside a folder that the script runs in, or that is mounted, is no place for them.
            inside = Path.cwd().is_relative_to(self.path) or self.path.is_mount()
            inside |= not os.access(self.path.parent, os.W_OK)
            stem = self.path / "results" if inside else self.path
            aside = next(p for n in count(1) if not (p := Path(f"{stem}.old{n}")).exists())
            with writing(aside):
                for path in old:
                    target = aside / path.relative_to(self.path)
                    target.parent.mkdir(parents=True, exist_ok=True)
                    shutil.move(path, target)
            emptied = {p for path in old for p in path.parents if self.path in p.parents}
            for path in sorted(emptied | {self.path / "snapshots"}, reverse=True):
                with suppress(OSError):
                    path.rmdir()
            logger.warning("%s held earlier results; they are moved to %s", self.path, aside)
        self.open_record(about | {"mesh file": mesh.name})
        self.units, self.rows, self.snapshots, self._table_size = {}, 0, [], 0
        return mesh

    def open_record(self, about: Notes) -> list[Notes]:
        """Read `run.json`, or begin it. Returns its calls."""
        self.record = Record(self.path / "run.json", about)
        return self.record.calls

    def append(self, units: dict[str, str], rows: list[list[float]]) -> None:
        """Add rows. Columns that only some calls have are NaN in the rows of the others."""
        if not units.keys() <= self.units.keys():
            self._widen(units)
        if list(units) != list(self.units):
            named = (dict(zip(units, row, strict=True)) for row in rows)
            rows = [[row.get(name, np.nan) for name in self.units] for row in named]
        with writing(self.table), open(self.table, "ab", buffering=0) as file:
            try:
                data = memoryview(tsv.lines(rows))
                while data:
                    data = data[file.write(data) :]
            except OSError:
                file.truncate(self._table_size)
                raise
            self.rows, self._table_size = self.rows + len(rows), file.tell()

    def _widen(self, units: dict[str, str]) -> None:
        """Add columns. The rows are taken from the file itself, so that none can be lost."""
        known: dict[str, str] = {}
        rows = np.empty((0, 0))
        if self.table.exists():
            known, rows, _ = tsv.read(self.table)
        self.units = known | {name: unit for name, unit in units.items() if name not in known}
        added = len(self.units) - len(known)
        self._rewrite(np.pad(rows, ((0, 0), (0, added)), constant_values=np.nan))

    def _rewrite(self, rows: Array) -> None:
        with atomic(self.table) as file:
            self._table_size = file.write(tsv.header(self.units) + tsv.lines(rows.tolist()))
        self.rows = len(rows)

    def _next_number(self) -> int:
        return int(Path(self.snapshots[-1][1]).stem) + 1 if self.snapshots else 0

    def snapshot_stem(self) -> Path:
        """Return the next snapshot's path without an ending. Users' numbers are skipped."""
        if not self.snapshots and not ownership.is_series(self.series):
            self.require_free([self.series.name], [])
        stems = (self.path / "snapshots" / f"{n:06d}" for n in count(self._next_number()))
        endings = (".vtu", ".vti", ".pvtu", "_0.vtu", "_1.vtu")
        return next(s for s in stems if not any(os.path.lexists(f"{s}{e}") for e in endings))

    def add_snapshot(self, time: float, file: Path) -> None:
        """List a snapshot that is complete."""
        self.snapshots.append((time, file.relative_to(self.path).as_posix()))
        try:
            series.extend(self.series, self.snapshots)
        except BaseException:
            self.snapshots.pop()
            raise

    def save(self, comm: Comm, checkpoint: Checkpoint, keep_as: int | None) -> None:
        """Bring the rows onto the disk, and then a checkpoint. `keep_as` numbers a lasting copy.

        Unlike the other methods, this one is for all ranks.
        """
        with collective(comm), writing(self.path / "checkpoint.npz"):
            if comm.rank == 0:
                for path in [self.table] * self.table.exists() + records.listed(self.path):
                    with open(path, "rb") as file:
                        os.fsync(file.fileno())
        self.checkpoints.write(comm, checkpoint, keep_as)

    def _contents(self) -> tuple[object, dict[str, str], Array, bool]:
        """Return the table's stamp and contents. It is read only once for all calls of a script."""
        if self._read is None or self._read[0] != _stamp(self.table):
            self._read = _stamp(self.table), *tsv.read(self.table)
        return self._read

    def stored_rows(self, first: int, end: int) -> tuple[dict[str, str], Array]:
        """Return some rows of the table."""
        if not end:
            return {}, np.empty((0, 0))
        _, units, rows, _ = self._contents()
        if len(rows) < end:
            raise InputError(
                f"{self.table} has {len(rows)} rows, but had {end} at its checkpoint; "
                "restore it, or run without resume=True"
            )
        return dict(units), rows[first:end]

    def recorded(self) -> dict[str, int]:
        """Return the last row that each record has."""
        return {path.stem: records.last_row(path) for path in records.listed(self.path)}

    def require_recorded(self, recorded: dict[str, int], wanted: Collection[str]) -> None:
        """Refuse records that have lost rows since. One that is not `wanted` may be gone."""
        for name, last in recorded.items():
            path = records.path_of(self.path, name)
            needed = name in wanted and not name.endswith(records.RATE)
            if (needed or path.exists()) and records.last_row(path) < last:
                raise InputError(
                    f"the record {path} is cut short or gone: it had {last + 1} rows at its "
                    "checkpoint; restore it, or run without resume=True"
                )

    def stored_records(self, names: Collection[str], first: int, end: int) -> dict[str, Array]:
        """Return some records' values in those rows."""
        return {n: records.read(records.path_of(self.path, n), first, end)[1] for n in names}

    def stored_snapshots(self, number: int, last_time: float) -> list[tuple[float, str]]:
        """Return the first snapshots, from their list, or from their files if that is damaged."""
        listed = series.read(self.series)[:number]
        if len(listed) == number:
            return listed
        first = int(Path(listed[-1][1]).stem) + 1 if listed else 0
        found: list[tuple[float | None, str]] = []
        for index, files in ownership.snapshot_files(self.path, first, sure=False):
            for path in (path for path in files if path.stem == f"{index:06d}"):
                piece = next((file for file in files if file.suffix == ".vtu"), path)
                found.append((vtk.time_of(piece), f"snapshots/{path.name}"))
        found = found[: number - len(listed)]
        # Snapshots of version 0.1 do not hold their time, so theirs is spread evenly.
        start = listed[-1][0] if listed else 0.0
        even = np.linspace(start, last_time, len(found) + bool(listed))[bool(listed) :].tolist()
        guessed = any(t is None for t, _ in found)
        logger.warning(
            "%s is damaged, and is rebuilt from the %d snapshots that are there%s",
            self.series,
            len(listed) + len(found),
            ", with times at even steps" * guessed,
        )
        return listed + [
            (guess if t is None else t, name) for (t, name), guess in zip(found, even, strict=True)
        ]

    def mend_series(self, number: int, last_time: float) -> None:
        """Write the list of snapshots anew if it has lost some of the first `number`."""
        if len(series.read(self.series)) < number:
            series.write(self.series, self.stored_snapshots(number, last_time))

    def rewind(self, rows: int, snapshots: int, last_time: float, call: int | None) -> None:
        """Go back to a checkpoint, and move what came after it to a subfolder.

        If that checkpoint is the end of a call, `call` is the number of the next.
        """
        self.units, kept = self.stored_rows(0, rows)
        keeper = Keeper(self.path)
        if call is not None:
            self.checkpoints.forget_calls(call, keeper)
        self._rewind_snapshots(snapshots, last_time, keeper)
        if self.table.exists() and (not rows or self._has_more_than(rows)):
            keeper.copy(self.table)
        for path in records.listed(self.path):
            if records.last_row(path) >= rows:
                keeper.copy(path)
            records.rewind(path, rows)
        self.rows, self._table_size, self._read = 0, 0, None
        with writing(self.path):
            if rows:
                self._rewrite(kept)
            else:
                self.table.unlink(missing_ok=True)

    def _has_more_than(self, rows: int) -> bool:
        _, _, found, is_cut = self._contents()
        return len(found) > rows or is_cut

    def _rewind_snapshots(self, number: int, last_time: float, keeper: Keeper) -> None:
        self.snapshots = self.stored_snapshots(number, last_time)
        later = list(ownership.snapshot_files(self.path, self._next_number()))
        if listed := series.read(self.series)[number:]:
            keeper.list_snapshots(listed)
        with writing(self.path):
            if self.snapshots:
                series.write(self.series, self.snapshots)
            elif ownership.is_series(self.series):
                self.series.unlink(missing_ok=True)
        for _, files in reversed(later):
            for file in files:
                keeper.take(file)
