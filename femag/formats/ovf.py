"""OOMMF's vector field format: versions 0.99, 1 and 2 are read, and version 2 is written."""

import math
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from femag.core import checks, text
from femag.core.errors import InputError
from femag.core.types import Array
from femag.formats.files import atomic
from femag.formats.grid_data import GridData, noted_periods, periods_text, to_si
from femag.mesh.filling import Filling

_CHECK = {4: 1234567.0, 8: 123456789012345.0}
_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "nm": 1e-9}
_DATA = re.compile(
    rb"#\s*begin:\s*data\s+(?:text|csv|binary\s+([48]))[ \t]*(?:\r\n|\n|\r)", re.IGNORECASE
)
_END = re.compile(rb"#\s*end:\s*data", re.IGNORECASE)
#: To other programs that is a zero like any other. femag tells it from a field that is zero.
_EMPTY = "Desc: cells outside the field hold minus zero"
#: The description that femag's periods follow.
_PERIODS = "Desc: femag's periods along x, y and z are"
#: That of each line of the note on partly filled cells, and the length of the note's pieces.
_FILLING = "Desc: femag's partly filled cells:"
_LINE = 200

type Header = dict[str, str]


def _triple(header: Header, key: str) -> Array:
    try:
        return np.array([float(header.get(axis + key, "nan")) for axis in "xyz"])
    except ValueError as error:
        raise InputError(f"the header's x{key}, y{key} or z{key} is no number: {error}") from None


def _segments(content: bytes) -> Iterator[tuple[Header, Array]]:
    """Yield each segment's header and values. Those of an irregular one have a row per point."""
    at = 0
    header = dict[str, str]()
    while (start := _DATA.search(content, at)) is not None:
        head = text.decode(content[at : start.start()])
        pairs = re.findall(r"^\s*#([^:#\n]+):([^#\n]*)", head, re.MULTILINE)
        header = {key: header[key] for key in ("oommf", "segmentcount") if key in header}
        header |= {"".join(key.lower().split()): value.strip() for key, value in pairs}
        header["marked"] = "yes" * (_EMPTY in head)
        noted = re.search(f"{_PERIODS}(.*)", head)
        if noted:
            header["femag periods"] = noted[1]
        header["femag filling"] = "".join(re.findall(rf"{_FILLING} *(\S*)", head))
        width = int(header.get("valuedim", 3))
        if "irregular" in header.get("meshtype", header.get("oommf", "")).lower():
            if "pointcount" not in header:
                raise InputError("the header of an irregular mesh lacks its pointcount")
            shape: tuple[int, ...] = (int(header["pointcount"]), 3 + width)
        elif ((nodes := _triple(header, "nodes")) >= 1).all():
            shape = (*map(int, nodes[::-1]), width)
        else:
            raise InputError("the header lacks a positive xnodes, ynodes or znodes")
        count = math.prod(shape)
        size = int(start[1] or 0)
        body = memoryview(content)[start.end() :]
        end = _END.search(body, size * min(count, len(body)))
        if end is None:
            if _END.search(body[-200:]) is None:
                raise InputError("the file is truncated: it has no `End: Data` line")
            raise InputError(f"the header announces {count} values, and the data holds fewer")
        data = bytes(body[: end.start()])
        values = _binary(data, size, count) if size else _text(data, count)
        if not np.isfinite(values).all():
            raise InputError(f"value number {np.argmin(np.isfinite(values))} is NaN or infinite")
        yield header, values.reshape(shape)
        at = start.end() + end.end()
    if not at:
        raise InputError("the file is truncated: it has no `Begin: Data` line")


def parse(content: bytes, segment: int | None = None) -> tuple[GridData, list[str]]:
    """Read a segment, by default the first. Also returns warnings."""
    segments = list(_segments(content))
    warnings = []
    announced = int(segments[0][0].get("segmentcount") or 0)
    if announced > len(segments):
        warnings.append(f"{announced} segments are announced, but the file holds {len(segments)}")
    if segment is None and len(segments) > 1:
        warnings.append(
            f"the file has {len(segments)} segments, and the first is read; choose one with "
            f"segment=0 to {len(segments) - 1}"
        )
    if checks.count("segment", segment or 0, -len(segments)) >= len(segments):
        raise InputError(f"there is no segment {segment}: it has {len(segments)}, counted from 0")
    header, values = segments[segment or 0]
    units = re.findall(r"[^\s{}\"]+", header.get("valueunits") or header.get("valueunit") or "1")
    names, factors = zip(*map(to_si, units or ["1"]), strict=True)
    if len(set(names)) > 1:
        warnings.append(f"its components have the units {units}, and are taken to be in {names[0]}")
    if values.ndim == 2:
        grid = _irregular(header, values[:, :3], values[:, 3:])
    else:
        values = values.transpose(2, 1, 0, 3)
        nodes = _triple(header, "nodes")
        low, high, base, step = (_triple(header, k) for k in ("min", "max", "base", "stepsize"))
        step = np.where(np.isnan(step), (high - low) / nodes, step)
        corner = np.where(np.isnan(base), low, base - step / 2)
        for axis in np.flatnonzero(step < 0).tolist():  # Version 1 allows that.
            values = np.flip(values, axis)
            corner[axis] = corner[axis] + (step * nodes)[axis]
        grid = GridData(
            values, np.nan_to_num(corner), np.nan_to_num(abs(step) * nodes), None, "", ""
        )
        grid.periods = noted_periods(header.get("femag periods"))
        grid.filling = Filling.from_text(header["femag filling"])
        if header["marked"]:
            grid.empty = (np.signbit(values) & (values == 0)).all(axis=3)
            grid.marks_empty_cells = True
    each = np.array(factors if len(factors) == grid.values.shape[3] else factors[0])
    grid.values = grid.values * each * float(header.get("valuemultiplier", 1))
    grid.length = _LENGTHS.get(header.get("meshunit", "").lower())
    grid.unit = names[0]
    grid.name = header.get("title") or re.sub(r"_?x\b.*", "", header.get("valuelabels", ""))
    return grid, warnings


def _irregular(header: Header, points: Array, values: Array) -> GridData:
    """Put points on a grid if they lie on one, as OOMMF's do. Cells without one are empty."""
    first = points.min(axis=0)
    extent = np.ptp(points, axis=0)
    low, high, step = (_triple(header, key) for key in ("min", "max", "stepsize"))
    for axis in np.flatnonzero(~(step > 0)):
        gaps = np.diff(np.sort(points[:, axis]))
        gaps = gaps[gaps > 1e-6 * extent[axis]]
        step[axis] = gaps.min() if len(gaps) else np.nan_to_num(high - low)[axis] or extent.max()
    step = np.where(step > 0, step, 1.0)
    index = np.round((points - first) / step)
    counts = index.max(axis=0) + 1
    on_grid = np.abs(points - first - index * step).max(axis=0) < 1e-3 * step
    if on_grid.all() and counts.prod() <= 100 * len(points):
        # The header's box may reach beyond the points, by cells that are empty.
        before = np.nan_to_num(np.round((first - step / 2 - low) / step)).clip(0, 10 * counts)
        after = np.nan_to_num(np.round((high - first - extent - step / 2) / step)).clip(
            0, 10 * counts
        )
        shape = (counts + before + after).astype(int)
        grid = GridData(
            np.zeros((*shape, values.shape[1])),
            first - step * (before + 0.5),
            step * shape,
            None,
            "",
            "",
        )
        place = tuple((index + before).astype(int).T)
        grid.empty = np.ones(shape, bool)
        grid.values[place] = values
        grid.empty[place] = False
        return grid
    low = np.fmin(low, first)
    high = np.fmax(high, first + extent)
    fractions = (points - low) / np.where(high > low, high - low, 1)
    return GridData(values[:, None, None], low, high - low, None, "", "", scattered=fractions)


def _binary(body: bytes, size: int, count: int) -> Array:
    for order in "<>":  # Version 1 is big-endian and 2 little-endian, but the mark decides.
        kind = np.dtype(f"{order}f{size}")
        if np.frombuffer(body, kind, 1)[0] == _CHECK[size]:
            if len(body) < size * (count + 1) or body[size * (count + 1) :].strip():
                raise InputError(
                    f"the header announces {count} values, but the data holds "
                    f"{len(body) // size - 1}"
                )
            return np.frombuffer(body, kind, count, size).astype(float)
    raise InputError("the binary data does not start with OVF's check value: the file is damaged")


def _text(body: bytes, count: int) -> Array:
    words = re.sub(rb"#[^\r\n]*", b"", body).replace(b",", b" ").split()
    if len(words) != count:
        raise InputError(f"the header announces {count} values, but the data holds {len(words)}")
    try:
        return np.array(words, float)
    except ValueError as error:
        raise InputError(f"the data holds something that is no number: {error}") from None


def write(path: Path, grid: GridData) -> None:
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
    values = grid.values + 0.0
    if grid.empty is not None:
        values[grid.empty] = -0.0
        lines.append(_EMPTY)
    if grid.periods is not None:
        lines.append(f"{_PERIODS} {periods_text(grid.periods)}")
    if grid.filling is not None:
        lines += [f"{_FILLING} {piece}" for piece in textwrap.wrap(grid.filling.text, _LINE)]
    lines += ["meshtype: rectangular", "meshunit: m"]
    box = {
        "min": grid.corner,
        "max": grid.corner + grid.size,
        "base": grid.corner + grid.step / 2,
    }
    for key, triple in (box | {"stepsize": grid.step, "nodes": np.array(cells)}).items():
        lines += [
            f"{axis}{key}: {value!r}" for axis, value in zip("xyz", triple.tolist(), strict=True)
        ]
    labels = [f"{word}_{axis}" for axis in "xyz"] if width == 3 else [word]
    lines += [f"valuedim: {width}", "valuelabels: " + " ".join(labels)]
    lines += [
        "valueunits: " + " ".join([grid.unit.replace(" ", "*") or "1"] * width),
        "End: Header",
        "Begin: Data Binary 8",
    ]
    with atomic(path) as file:
        file.write("".join(f"# {line}\n" for line in lines).encode())
        file.write(np.append(_CHECK[8], values.transpose(2, 1, 0, 3)).astype("<f8").tobytes())
        file.write(b"\n# End: Data Binary 8\n# End: Segment\n")
