"""m at fixed points for each row of a table, as a NumPy file that grows.

`records/<name>.npy` is a structured array with the fields `row` and `m`. Its first entry has the
row -1, and holds the points in place of m. A line of points has a second file with dm/dt,
and so has the table's mean m.
"""

import os
from contextlib import suppress
from io import BytesIO
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from femag.core.errors import InputError
from femag.core.types import Array
from femag.formats.files import atomic, writing

#: What follows the name of a record in that of its dm/dt. No user's name has this sign.
RATE = "~rate"
#: The record of d⟨m⟩/dt, which has one point of no meaning.
MEAN_RATE = "(m)" + RATE


def _entry(shape: tuple[int, ...]) -> np.dtype:
    return np.dtype([("row", "<i8"), ("m", "<f8", shape)])


def _header(entry: np.dtype, count: int) -> bytes:
    """Return the file's head. NumPy leaves room in it, so its length does not depend on `count`."""
    described = {"descr": npy.dtype_to_descr(entry), "fortran_order": False, "shape": (count,)}
    buffer = BytesIO()
    npy.write_array_header_1_0(buffer, described)
    return buffer.getvalue()


def _entries(path: Path) -> Array | None:
    """Map a file's whole entries, whatever a kill has left of its count; `None` if not femag's."""
    with suppress(OSError, ValueError), open(path, "rb") as file:
        npy.read_magic(file)
        entry = npy.read_array_header_1_0(file)[2]
        count = (path.stat().st_size - file.tell()) // max(entry.itemsize, 1)
        if entry.names == ("row", "m") and count:
            entries = np.memmap(path, entry, "r", file.tell(), (count,))
            return entries if entries["row"][0] == -1 else None
    return None


def listed(folder: Path) -> list[Path]:
    """Return femag's records in a result folder."""
    return sorted(path for path in folder.glob("records/*.npy") if _entries(path) is not None)


def path_of(folder: Path, name: str) -> Path:
    """Return the file of a record."""
    return folder / "records" / f"{name}.npy"


def begin(path: Path, points: Array) -> None:
    """Make the file, or check that the one that is there has these points."""
    entries = _entries(path)
    if entries is not None:
        old = entries["m"][0]
        if old.shape != points.shape or np.abs(old - points).max() > 1e-9 * np.abs(old).max():
            raise InputError(f"{path} holds other points; give the new record another name")
    elif os.path.lexists(path):
        raise InputError(f"{path} is not femag's, and a run needs its name; rename it")
    else:
        entry = _entry(points.shape)
        with atomic(path) as file:
            file.write(_header(entry, 1) + np.array([(-1, points)], entry).tobytes())


def _whole(path: Path) -> Array:
    entries = _entries(path)
    if entries is None:
        raise InputError(f"the record {path} is damaged or gone")
    return entries


def last_row(path: Path) -> int:
    """Return the last row of the table that a file has, or -1."""
    entries = _entries(path)
    return -1 if entries is None else int(entries["row"][-1])


def is_cut(path: Path) -> bool:
    """Tell whether a file has fewer entries than its head counts. No kill leaves it so."""
    entries = _whole(path)
    with open(path, "rb") as file:
        npy.read_magic(file)
        return bool(len(entries) < npy.read_array_header_1_0(file)[0][0])


def _replace_tail(path: Path, entry: np.dtype, kept: int, new: list[tuple[int, Array]]) -> None:
    """Keep some entries, and add others. At no time does the head count more than there are."""
    with writing(path), open(path, "r+b") as file:
        end = file.write(_header(entry, kept)) + kept * entry.itemsize
        file.truncate(end)
        file.seek(end)
        file.write(np.array(new, entry).tobytes())
        file.seek(0)
        file.write(_header(entry, kept + len(new)))


def append(path: Path, rows: list[tuple[int, Array]]) -> None:
    """Add the values of some rows, unless the file has them."""
    entries = _whole(path)
    last = entries["row"][-1]
    _replace_tail(path, entries.dtype, len(entries), [item for item in rows if item[0] > last])


def rewind(path: Path, rows: int) -> None:
    """Keep only the values of the table's first rows."""
    entries = _whole(path)
    _replace_tail(path, entries.dtype, int((entries["row"] < rows).sum()), [])


def read(path: Path, first: int, end: int) -> tuple[Array, Array]:
    """Return the points, and m in some rows of the table. It is NaN in those without a record."""
    entries = _whole(path)
    rows = np.array(entries["row"])
    points = np.array(entries["m"][0])
    values = np.full((end - first, *points.shape), np.nan)
    wanted = (rows >= first) & (rows < end)
    values[rows[wanted] - first] = entries["m"][wanted]
    return points, values
