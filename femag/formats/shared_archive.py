"""NumPy archives of which each rank writes and reads its own rows. The ranks share the folder."""

import io
import os
import uuid
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib import format as npy

from femag.core.parallel import Comm, collective, on_root
from femag.core.types import Array
from femag.formats.files import writing


class Member(NamedTuple):
    """Where an array's values lie in an archive."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


def _header(shape: tuple[int, ...], dtype: np.dtype) -> bytes:
    about = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    text = io.BytesIO()
    npy.write_array_header_1_0(text, about)
    return text.getvalue()


def _checksum(comm: Comm, header: bytes, rows: Array) -> int:
    """Return the CRC of the header and all ranks' rows. Each rank hands it on to the next."""
    value = zlib.crc32(rows, comm.recv(source=comm.rank - 1) if comm.rank else zlib.crc32(header))
    if comm.rank < comm.size - 1:
        comm.send(value, comm.rank + 1)
    return int(comm.bcast(value, comm.size - 1))


def write(comm: Comm, path: Path, arrays: dict[str, Array]) -> None:
    """Write arrays whose rows run through the ranks. The file appears once it is complete."""
    partial = path.with_name(f".{path.name}.{comm.bcast(uuid.uuid4().hex[:8])}.partial")
    entries = []
    pieces = []
    end = 0
    for name, rows in zip(arrays, map(np.ascontiguousarray, arrays.values()), strict=True):
        counts = comm.allgather(len(rows))
        width = rows.itemsize * int(np.prod(rows.shape[1:]))
        header = _header((sum(counts), *rows.shape[1:]), rows.dtype)
        entry = zipfile.ZipInfo(f"{name}.npy")
        entries.append(entry)
        entry.file_size = entry.compress_size = len(header) + width * sum(counts)
        entry.header_offset = end
        entry.CRC = _checksum(comm, header, rows)
        header = entry.FileHeader(zip64=True) + header
        pieces += [(end, header)] * (comm.rank == 0)
        pieces.append((end + len(header) + width * sum(counts[: comm.rank]), rows.tobytes()))
        end += len(header) + width * sum(counts)

    def begin() -> None:
        with writing(path), open(partial, "wb") as file:
            file.seek(end)
            with zipfile.ZipFile(file, "w") as archive:  # Closing it writes the list of members.
                archive.filelist += entries

    try:
        on_root(comm, begin)
        with collective(comm), writing(path), open(partial, "r+b") as file:
            for offset, content in pieces:
                file.seek(offset)
                file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with collective(comm), writing(path):
            if comm.rank == 0:
                partial.replace(path)
    finally:
        with suppress(OSError):
            if comm.rank == 0:
                partial.unlink()


def members(archive: zipfile.ZipFile) -> dict[str, Member]:
    """Return the places of the arrays that are stored plainly, row by row."""
    found = {}
    for entry in (e for e in archive.infolist() if e.compress_type == zipfile.ZIP_STORED):
        with archive.open(entry) as file:
            if npy.read_magic(file) != (1, 0):
                continue
            shape, by_columns, dtype = npy.read_array_header_1_0(file)
            header = file.tell()
        assert archive.fp is not None
        archive.fp.seek(entry.header_offset + 26)  # The lengths of its name and its extra field.
        start = entry.header_offset + 30 + int(np.frombuffer(archive.fp.read(4), "<u2").sum())
        if shape and not by_columns and not dtype.hasobject:
            found[entry.filename.removesuffix(".npy")] = Member(start + header, shape, dtype)
    return found


def read_rows(comm: Comm, path: Path, member: Member) -> Array:
    """Return this rank's even share of an array's rows."""
    first, last = (member.shape[0] * k // comm.size for k in (comm.rank, comm.rank + 1))
    width = int(np.prod(member.shape[1:]))
    offset = member.offset + first * width * member.dtype.itemsize
    rows = np.fromfile(path, member.dtype, (last - first) * width, offset=offset)
    return rows.reshape(-1, *member.shape[1:])
