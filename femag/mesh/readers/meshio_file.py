"""The formats that meshio reads for femag: MED, AVS UCD, Tecplot and binary Medit."""

import re
from typing import Any

import numpy as np

from femag.core import text
from femag.core.errors import InputError
from femag.mesh.data import other_cells
from femag.mesh.readers import isolated
from femag.mesh.readers.dataset import Dataset, require_count
from femag.mesh.readers.source import Lines, Source, require_room


def _dataset(loaded: dict[str, Any]) -> Dataset:
    """Sort what meshio has read into tetrahedra and triangles."""
    blocks, before = loaded["cells"], 0
    for kind, dim, cells in blocks:
        if dim == 3 and len(cells) and "tetra" not in kind:
            raise other_cells(kind.rstrip("0123456789"), len(cells), f"cell {before}")
        before += len(cells)
    rows, order = [], []
    for prefix, corners in (("tetra", 4), ("triangle", 3)):
        chosen = [i for i, block in enumerate(blocks) if prefix in block[0]]
        listed = [np.asarray(blocks[i][2])[:, :corners] for i in chosen]
        rows.append(np.concatenate([np.empty((0, corners), int), *listed]).astype(np.int64))
        order += chosen
    dataset = Dataset(np.asarray(loaded["points"]), rows[0], rows[1])
    dataset.on_points = {name: np.asarray(v) for name, v in loaded["point_data"].items()}
    for name, parts in loaded["cell_data"].items():
        if order and all(i < len(parts) and parts[i] is not None for i in order):
            dataset.on_cells[name] = np.concatenate([parts[i] for i in order])
            require_count(f"the array {name!r}", len(dataset.on_cells[name]), sum(map(len, rows)))
    return dataset


def load_med(source: Source) -> Dataset:
    """Load a MED file."""
    loaded = isolated.read("med", source.content)
    dataset = _dataset(loaded)
    families = loaded["families"] or {}
    raw = sorted({name for names in families.values() for name in names})
    # Together, the names tell their encoding better than each alone.
    decoded = dict(zip(raw, text.decode(b"\n".join(raw)).split("\n"), strict=False))
    dataset.families = {tag: [decoded[name] for name in names] for tag, names in families.items()}
    return dataset


def load_medit(source: Source) -> Dataset:
    """Load a binary Medit file."""
    try:
        return _dataset(isolated.read("medit", source.content, ".meshb"))
    except InputError:
        # The last record is the keyword End, number 54, with an offset of 4 or 8 bytes.
        if any((54).to_bytes(4, order) in source.content[-12:] for order in ("little", "big")):
            raise
        raise InputError("the file is truncated: it lacks the closing keyword End") from None


def load_ucd(source: Source) -> Dataset:
    """Load an AVS UCD file."""
    lines = Lines(source.text)
    nodes, cells = map(int, lines.lines[0].split()[:2])
    if nodes + cells >= len(lines.lines):
        raise lines.error(
            f"{nodes} nodes and {cells} cells are announced, but only {len(lines.lines) - 1} lines "
            "follow: a count is wrong, or the file is truncated"
        )
    is_cell = re.compile(r"\s*\d+\s+-?\d+\s+[A-Za-z]{2}").match
    listed = [
        i for i, line in enumerate(lines.lines) if is_cell(line) and "nan" not in line.lower()
    ]
    if (len(listed), listed[:1]) != (cells, [nodes + 1]):
        raise lines.error(
            f"{nodes} nodes and {cells} cells are announced, but the file holds "
            f"{[*listed, len(lines.lines)][0] - 1} and {len(listed)}"
        )
    return _dataset(isolated.read("avsucd", "\n".join(lines.lines).encode() + b"\n"))


def load_tecplot(source: Source) -> Dataset:
    """Load the first zone of a Tecplot file."""
    lines = [line.strip() for line in Lines(source.text).lines]
    zones = [i for i, line in enumerate(lines) if line[:4].upper() == "ZONE"] + [len(lines)] * 2
    for later in zones[1:-2]:
        if not re.search(
            "CONNECTIVITYSHAREZONE|FECONNECT", " ".join(lines[later : later + 8]).upper()
        ):
            raise InputError("its zones hold several meshes; save them as one zone")
    head = " ".join(lines[zones[0] : zones[0] + 8])
    content = "\n".join(lines[: zones[1]]).encode() + b"\n"
    for word, count in re.findall(r"\b(N|E|NODES|ELEMENTS)\s*=\s*(\d+)", head, re.IGNORECASE):
        require_room(int(count), 6, len(content), f"the zone's {word}")
    loaded = isolated.read("tecplot", content)
    dataset = _dataset(loaded)
    numbers = [line for line in lines[zones[0] : zones[1]] if re.match(r"[-+.\d]", line)]
    arrays = [dataset.points, *dataset.on_points.values(), *dataset.on_cells.values()]
    read = sum(array.size for array in arrays) + sum(np.size(block[2]) for block in loaded["cells"])
    if len(dataset.cells):
        require_count("the zone", sum(len(line.split()) for line in numbers), read)
    dataset.notes["zones"] = np.array([len(zones) - 2])
    return dataset
