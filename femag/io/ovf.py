"""OOMMF's vector field format: versions 0.99, 1 and 2 are read, and version 2 is written."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from femag.core import text
from femag.core.errors import InputError
from femag.core.types import Array
from femag.io.files import atomic
from femag.mesh.readers.source import require_room

_CHECK = {4: 1234567.0, 8: 123456789012345.0}
_LENGTHS = {"m": 1.0, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "nm": 1e-9}
_DATA = re.compile(
    rb"#\s*begin:\s*data\s+(?:text|binary\s+([48]))[ \t]*(?:\r\n|\n|\r)", re.IGNORECASE
)


@dataclass
class Grid:
    """Values at the centres of regular cells, as (nx, ny, nz, components)."""

    values: Array
    corner: Array
    step: Array
    #: The length of the file's unit in metres, if the file says.
    length: float | None
    name: str
    unit: str


def parse(content: bytes) -> Grid:
    """Read the first segment of a file."""
    if (start := _DATA.search(content)) is None:
        raise InputError("the file is truncated: it has no `Begin: Data` line")
    head = text.decode(content[: start.start()])
    pairs = re.findall(r"^\s*#([^:#\n]+):([^#\n]*)", head, re.MULTILINE)
    header = {"".join(key.lower().split()): value.strip() for key, value in pairs}
    if "irregular" in header.get("meshtype", header.get("oommf", "")).lower():
        raise InputError("this OVF file has an irregular mesh; resample it with OOMMF's avf2ovf")

    def triple(key: str) -> Array:
        try:
            return np.array([float(header.get(axis + key, "nan")) for axis in "xyz"])
        except ValueError as error:
            raise InputError(
                f"the header's x{key}, y{key} or z{key} is no number: {error}"
            ) from None

    if not ((nodes := triple("nodes")) >= 1).all():
        raise InputError("the header lacks a positive xnodes, ynodes or znodes")
    shape = (*map(int, nodes[::-1]), int(header.get("valuedim", 3)))
    count, body = shape[0] * shape[1] * shape[2] * shape[3], content[start.end() :]
    require_room(count, int(start[1] or 2), len(body), "the header")
    values = _binary(body, int(start[1]), count) if start[1] else _text(body, count)
    if not np.isfinite(values).all():
        raise InputError(f"value number {np.argmin(np.isfinite(values))} is NaN or infinite")
    step = np.where(
        np.isnan(triple("stepsize")), (triple("max") - triple("min")) / nodes, triple("stepsize")
    )
    corner = np.where(np.isnan(triple("base")), triple("min"), triple("base") - step / 2)
    values = values.reshape(shape).transpose(2, 1, 0, 3) * float(header.get("valuemultiplier", 1))
    unit = (header.get("valueunits") or header.get("valueunit") or "1").split()[0]
    length = _LENGTHS.get(header.get("meshunit", "").lower())
    return Grid(
        values, np.nan_to_num(corner), np.nan_to_num(step), length, header.get("title") or "m", unit
    )


def _binary(body: bytes, size: int, count: int) -> Array:
    for order in "<>":  # Version 1 is big-endian and 2 little-endian, but the mark decides.
        kind = np.dtype(f"{order}f{size}")
        if np.frombuffer(body, kind, 1)[0] == _CHECK[size]:
            if not re.match(rb"\s*#\s*end", body[size * (count + 1) :][:20], re.IGNORECASE):
                raise InputError(
                    f"the data does not end after its {count} values: the file is truncated, or a "
                    "count is wrong"
                )
            return np.frombuffer(body, kind, count, size).astype(float)
    raise InputError("the binary data does not start with OVF's check value: the file is damaged")


def _text(body: bytes, count: int) -> Array:
    if (end := re.search(rb"#\s*end:\s*data", body, re.IGNORECASE)) is None:
        raise InputError("the file is truncated: it has no `End: Data` line")
    words = re.sub(rb"#[^\r\n]*", b"", body[: end.start()]).split()
    if len(words) != count:
        raise InputError(f"the header announces {count} values, but the data holds {len(words)}")
    try:
        return np.array(words, float)
    except ValueError as error:
        raise InputError(f"the data holds something that is no number: {error}") from None


def write(path: Path, grid: Grid) -> None:
    """Write version 2, in binary float64 and metres."""
    *cells, width = grid.values.shape
    name = " ".join(grid.name.replace("#", " ").split())
    word = re.sub(r"\W", "", name, flags=re.ASCII) or "value"
    lines = [
        "OOMMF OVF 2.0",
        "Segment count: 1",
        "Begin: Segment",
        "Begin: Header",
        f"Title: {name}",
    ]
    lines += ["meshtype: rectangular", "meshunit: m"]
    box = {
        "min": grid.corner,
        "max": grid.corner + grid.step * cells,
        "base": grid.corner + grid.step / 2,
    }
    for key, values in (box | {"stepsize": grid.step, "nodes": np.array(cells)}).items():
        lines += [
            f"{axis}{key}: {value!r}" for axis, value in zip("xyz", values.tolist(), strict=True)
        ]
    labels = [f"{word}_{axis}" for axis in "xyz"] if width == 3 else [word]
    lines += [f"valuedim: {width}", "valuelabels: " + " ".join(labels)]
    lines += [
        "valueunits: " + " ".join([grid.unit or "1"] * width),
        "End: Header",
        "Begin: Data Binary 8",
    ]
    with atomic(path) as file:
        file.write("".join(f"# {line}\n" for line in lines).encode())
        file.write(np.append(_CHECK[8], grid.values.transpose(2, 1, 0, 3)).astype("<f8").tobytes())
        file.write(b"\n# End: Data Binary 8\n# End: Segment\n")
