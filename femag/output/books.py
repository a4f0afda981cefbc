"""The rows and the snapshots of one call, and what a system remembers of a folder between calls."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femag.core.errors import warn
from femag.core.parallel import Comm, on_root
from femag.core.timing import timed
from femag.core.types import Array, Notes, Row
from femag.fields.field import Field
from femag.formats import by_mesh, records
from femag.output.folder import Folder

#: What a checkpoint keeps of a `Ledger`.
_STORED = ("rows", "snapshots", "last_row", "last_snapshot", "snapshot_time", "snapshot_shift")


@dataclass
class Ledger:
    """How far a result folder is filled. All ranks hold it, and only rank 0 touches the files."""

    folder: Folder
    calls: int = 0
    rows: int = 0
    snapshots: int = 0
    #: The times of the last row and of the last snapshot, so that a later call repeats neither.
    last_row: float | None = None
    last_snapshot: float | None = None
    #: The last time in ParaView's series, and what is added to t so that those times rise.
    snapshot_time: float = -np.inf
    snapshot_shift: float = 0.0
    #: Whether the calls so far were only read back from the folder.
    replaying: bool = False
    #: Whether any call has come from a checkpoint, and whether the end of each call is kept.
    resumed: bool = False
    lasting: bool = False

    def notes(self) -> Notes:
        """Return what a checkpoint keeps of it."""
        return {key: getattr(self, key) for key in _STORED}

    def restore(self, notes: Notes, replaying: bool) -> None:
        """Go back to a checkpoint."""
        self.calls = notes["call"]
        self.replaying = replaying
        self.resumed = self.lasting = True
        for key in _STORED:
            setattr(self, key, notes.get(key, 0.0))

    def rewind(self, comm: Comm, next_call: int | None = None) -> None:
        """Take the folder back to here: into a call, or to the end of the one before another."""
        kept = self.rows, self.snapshots, self.snapshot_time
        on_root(comm, lambda: self.folder.rewind(*kept, next_call))
        self.replaying = False

    @timed("output: snapshots")
    def snapshot(self, fields: list[Field], t: float, is_time: bool, interval: float) -> None:
        """Write fields at a time, or a step's number. ParaView's time is made to rise."""
        comm = fields[0].domain.comm
        if t + self.snapshot_shift <= self.snapshot_time:
            shift = self.snapshot_time + interval - t
            if is_time and self.last_snapshot is not None:
                warn(
                    f"t has been set back to {t:.6g} s, and the times of snapshots must rise. So "
                    f"in {self.folder.series} they are t + {shift:.6g} s from here on; the table "
                    "has t itself"
                )
            self.snapshot_shift = shift
        shown = float(max(t + self.snapshot_shift, np.nextafter(self.snapshot_time, np.inf)))
        file = by_mesh.of(fields[0].mesh).write_snapshot(
            on_root(comm, self.folder.snapshot_stem), fields, shown
        )
        on_root(comm, lambda: self.folder.add_snapshot(shown, file))
        self.snapshots += 1
        self.last_snapshot, self.snapshot_time = t if is_time else None, shown


class RowBuffer:
    """The rows of one call. Those for a folder are written in batches."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self.units: dict[str, str] = {}
        self.rows: list[list[float]] = []
        self.unwritten: list[list[float]] = []
        #: For each record, m at its points in every row, and how many rows the folder has of them.
        self.records: dict[str, list[Array]] = {}
        self._recorded = 0
        #: The number in the folder's table of the call's first row, and when it was last written.
        self.first, self.written_at = 0, time.monotonic()
        #: Whether the folder has the last row of the call before in place of this one's first.
        self._shares_first = False

    def add(
        self, values: Row, samples: dict[str, Array], ledger: Ledger | None, t: float | None
    ) -> None:
        """Add a row. If the folder's last row has the same time, it is not written again."""
        if values.keys() != self.units.keys():  # A resumed run may ask for other columns.
            self.flush(ledger)
            self.units |= {name: unit for name, (_, unit) in values.items()}
            self.rows = [row + [np.nan] * (len(self.units) - len(row)) for row in self.rows]
        self.rows.append([values[name][0] if name in values else np.nan for name in self.units])
        for name, m in samples.items():
            self.records.setdefault(name, []).append(m)
        if ledger is None:
            return
        if t is not None and t == ledger.last_row:
            if len(self.rows) == 1:
                self.first -= 1
                self._shares_first = True
        else:
            self.unwritten.append(self.rows[-1])
            ledger.rows, ledger.last_row = ledger.rows + 1, t

    def notes(self) -> Notes:
        """Return what a checkpoint must keep, since the folder's table does not tell it."""
        notes = {"first row": self.first, "columns": list(self.units), "units": self.units}
        if self._shares_first:
            samples = {name: rows[0].tolist() for name, rows in self.records.items()}
            notes["own first row"] = {"values": self.rows[0], "records": samples}
        return notes

    def restore(self, folder: Folder, notes: Notes, recorded: list[str]) -> None:
        """Take back a call's rows, and the records of these names."""
        self.first, end = notes["first row"], notes["rows"]
        units, rows = on_root(self._comm, lambda: folder.stored_rows(self.first, end))
        stored = dict(zip(units, rows.T, strict=True))
        absent = np.full(len(rows), np.nan)
        self.units = notes.get("units") or {name: units.get(name, "") for name in notes["columns"]}
        self.rows = np.transpose([stored.get(name, absent) for name in self.units]).tolist()
        samples = on_root(self._comm, lambda: folder.stored_records(recorded, self.first, end))
        self.records = {name: list(values) for name, values in samples.items()}
        self._recorded = len(self.rows)
        if (own := notes.get("own first row")) is not None:
            self._shares_first = True
            self.rows[0] = own["values"]
            for name in own["records"].keys() & self.records.keys():
                self.records[name][0] = np.array(own["records"][name])

    def _due(self) -> Callable[[Folder], None] | None:
        """Return what writes all that is due, and count that as written."""
        rows, self.unwritten, self.written_at = self.unwritten, [], time.monotonic()
        done, self._recorded = self._recorded, len(self.rows)
        if not rows and not (self.records and done < len(self.rows)):
            return None

        def write(folder: Folder) -> None:
            for name, values in self.records.items():
                numbered = list(enumerate(values[done:], start=self.first + done))
                records.append(records.path_of(folder.path, name), numbered)
            if rows:
                folder.append(self.units, rows)

        return write

    @timed("output: table")
    def flush(self, ledger: Ledger | None) -> None:
        """Write the rows that are due."""
        if (write := self._due()) is not None and ledger is not None:
            on_root(self._comm, lambda: write(ledger.folder))

    def rescue(self, folder: Folder) -> None:
        """Write them on this rank alone, as is needed after an error."""
        if (write := self._due()) is not None:
            write(folder)
