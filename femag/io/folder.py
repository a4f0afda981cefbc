"""The files of a result folder. Only rank 0 calls anything here."""

import fcntl
import json
import os
import re
import uuid
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from femag.core.errors import InputError
from femag.core.log import logger
from femag.core.types import Array
from femag.io import tsv, vtk
from femag.io.checkpoint import Checkpoint, DamagedError
from femag.io.files import atomic, writing

FORMAT = 1
_OURS = re.compile(
    r"run\.json|(table|path)\.tsv|mesh\.vtu|snapshots(\.pvd)?|checkpoint(\.\w+)?\.npz"
)


class Folder:
    """A result folder, locked against other runs for as long as a driver writes to it."""

    def __init__(self, path: Path) -> None:
        self.path, self.table = path, path / "table.tsv"
        self.record: dict[str, Any] = {}
        self.units: dict[str, str] = {}
        self.rows, self.snapshots = 0, list[tuple[float, str]]()
        self._lock: int | None = None
        self._table_size = 0

    def lock(self) -> None:
        """Make the folder if need be, and claim it."""
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.path / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(self._lock), os.stat(self.path / ".lock")):
                raise BlockingIOError  # Another run has just moved the folder aside.
        except (BlockingIOError, FileNotFoundError):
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

    def _stored_record(self) -> dict[str, Any]:
        with suppress(OSError, ValueError):
            if isinstance(record := json.loads((self.path / "run.json").read_bytes()), dict):
                return record
        return {}

    def is_ours(self) -> bool:
        """Tell whether the files are still as this object left them."""
        size = self.table.stat().st_size if self.table.exists() else 0
        same = self._stored_record().get("id", "") == self.record.get("id")
        return same and size == self._table_size

    def start(self) -> None:
        """Begin a new run, and move the results of an earlier one aside."""
        old = [entry for entry in self.path.iterdir() if _OURS.fullmatch(entry.name)]
        if old:
            # A folder that the script runs in, or that cannot move, keeps its other files.
            whole = not (Path.cwd().is_relative_to(self.path) or self.path.is_mount())
            whole &= os.access(self.path.parent, os.W_OK)
            stem = self.path if whole else self.path / "results"
            aside = next(p for n in count(1) if not (p := Path(f"{stem}.old{n}")).exists())
            with writing(aside):
                if whole:
                    self.path.rename(aside)
                    self.unlock()
                    self.lock()
                else:
                    aside.mkdir()
                    for entry in old:
                        entry.rename(aside / entry.name)
            logger.warning("%s held earlier results; they are moved to %s", self.path, aside)
        self.record = {"format": FORMAT, "id": uuid.uuid4().hex, "calls": []}
        self.units, self.rows, self.snapshots, self._table_size = {}, 0, [], 0

    def note(self, call: int, about_run: dict[str, Any], about_call: dict[str, Any]) -> None:
        """Record versions, the mesh and a call's parameters in `run.json`."""
        self.record |= about_run
        self.record["calls"] = [*self.record["calls"][:call], about_call]
        with atomic(self.path / "run.json") as file:
            file.write(json.dumps(self.record, indent=1, ensure_ascii=False).encode())

    def append(self, units: dict[str, str], rows: list[list[float]]) -> None:
        """Add rows. Columns that only some calls have are NaN in the rows of the others."""
        if not units.keys() <= self.units.keys():
            before = tsv.read(self.table)[1] if self.units else np.empty((0, 0))
            self.units |= units
            self._rewrite(
                np.pad(
                    before, ((0, 0), (0, len(self.units) - before.shape[1])), constant_values=np.nan
                )
            )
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

    def _rewrite(self, rows: Array) -> None:
        with atomic(self.table) as file:
            self._table_size = file.write(tsv.header(self.units) + tsv.lines(rows.tolist()))
        self.rows = len(rows)

    def add_snapshot(self, time: float, file: Path) -> None:
        """List a snapshot that is complete."""
        entries = [*self.snapshots, (time, file.relative_to(self.path).as_posix())]
        vtk.write_series(self.path / "snapshots.pvd", entries)
        self.snapshots = entries

    def save(self, checkpoint: Checkpoint, keep_as: int | None) -> None:
        """Write a checkpoint, and keep the one before. `keep_as` numbers a lasting copy."""
        latest, fresh = self.path / "checkpoint.npz", self.path / "checkpoint.new.npz"
        with writing(latest):
            if self.table.exists():
                with open(self.table, "rb") as file:
                    os.fsync(file.fileno())
            if keep_as is not None:
                checkpoint.write(self.path / f"checkpoint.call{keep_as}.npz")
            checkpoint.write(fresh)
            if latest.exists():
                latest.replace(self.path / "checkpoint.previous.npz")
            fresh.replace(latest)

    def latest(self) -> Checkpoint | None:
        """Return the newest checkpoint that is whole, if there is any."""
        damaged: list[DamagedError] = []
        for name in ("checkpoint.new.npz", "checkpoint.npz", "checkpoint.previous.npz"):
            if (self.path / name).exists():
                try:
                    found = Checkpoint.read(self.path / name)
                except DamagedError as error:
                    damaged.append(error)
                    continue
                found.notes["damaged"] = [str(error) for error in damaged]
                return found
        if damaged:
            raise InputError(f"{damaged[0]}, and no earlier one is whole; run without resume=True")
        return None

    def finished(self, call: int) -> Checkpoint | None:
        """Return the checkpoint at the end of an earlier call, if it was kept."""
        path = self.path / f"checkpoint.call{call}.npz"
        return Checkpoint.read(path) if path.exists() else None

    def stored_rows(self, needed: int) -> tuple[dict[str, str], Array]:
        """Return the first rows of the table."""
        units, rows = tsv.read(self.table)[:2] if needed else ({}, np.empty((0, 0)))
        if len(rows) < needed:
            raise InputError(
                f"{self.table} has {len(rows)} rows, but had {needed} at its checkpoint; "
                "restore it, or run without resume=True"
            )
        return units, rows[:needed]

    def rewind(self, rows: int, snapshots: int) -> None:
        """Drop what was written after a checkpoint, since it will be written again."""
        self.units, kept = self.stored_rows(rows)
        series = self.path / "snapshots.pvd"
        listed = vtk.read_series(series) if series.exists() else []
        if len(listed) < snapshots:
            raise InputError(
                f"{series} lists fewer than the {snapshots} snapshots of its checkpoint"
            )
        self.record = {
            "format": FORMAT,
            "id": uuid.uuid4().hex,
            "calls": [],
        } | self._stored_record()
        self.rows, self.snapshots, self._table_size = 0, listed[:snapshots], 0
        with writing(self.path):
            if rows:
                self._rewrite(kept)
            else:
                self.table.unlink(missing_ok=True)
            if listed:
                vtk.write_series(series, self.snapshots)
            for file in self.path.glob("snapshots/*"):
                if (number := re.match(r"\.?(\d{6,})[._]", file.name)) and int(
                    number[1]
                ) >= snapshots:
                    file.unlink()
