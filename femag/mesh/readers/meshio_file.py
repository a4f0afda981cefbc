"""The formats that meshio reads for femag: VTK, VTU, XDMF, MED, AVS UCD and Tecplot."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.data import Group, MeshData, other_cells, split_by_tag
from femag.mesh.readers import isolated
from femag.mesh.readers.source import Lines, Source, require_room

type Loaded = dict[str, Any]

#: The names of cell arrays that hold tags, the most telling first.
_TAG_NAMES = (
    "physical",
    "region",
    "material",
    "domain",
    "tag",
    "marker",
    "entityid",
    "block",
    "ref",
    "name_to_read",
    "^sd$",
)
_NOT_TAGS = re.compile(r"cell_id|has_|geometrical|ghost|original|partition|rank", re.IGNORECASE)


def load_vtk(source: Source) -> Loaded:
    """Load a legacy VTK file."""
    content = source.content.lstrip()
    if not re.search(rb"^\s*BINARY", content[:1000], re.MULTILINE | re.IGNORECASE):
        content = source.text.lstrip().encode() + b"\n"
    if (kind := re.search(rb"DATASET\s+(\w+)", content)) and kind[1] != b"UNSTRUCTURED_GRID":
        raise InputError(
            f"this VTK file holds {kind[1].decode()}, a surface or a grid; it has no tetrahedra"
        )
    for word, count in re.findall(rb"\n(POINTS|CELLS|CELL_TYPES) +(\d+)", content):
        require_room(int(count), 2, len(content), word.decode())
    if b"CELL_TYPES" not in content:
        raise InputError("the file is truncated: it has no CELL_TYPES")
    return isolated.read("vtk", content)


def load_vtu(source: Source) -> Loaded:
    """Load a VTK XML file."""
    content = source.content.lstrip()
    kind = re.search(rb"<VTKFile[^>]*?\stype=.(\w+)", content[:5000])
    if kind and kind[1] != b"UnstructuredGrid":
        raise InputError(
            f"this VTK file holds {kind[1].decode()}; save it as one .vtu file with tetrahedra"
        )
    if b"</VTKFile>" not in content[-200:].rstrip()[-20:]:
        raise InputError("the file is truncated: it does not end with </VTKFile>")
    return isolated.read("vtu", content)


def xdmf_tree(source: Source) -> tuple[ElementTree.Element, int]:
    """Parse XDMF, with the paths of its data made absolute. Also returns that data's size."""
    try:
        root = ElementTree.fromstring(re.sub(r"<\?xml.*?\?>|<!DOCTYPE[^>]*>", "", source.text))
    except ElementTree.ParseError as error:
        raise InputError(f"the XML is truncated or damaged: {error}") from None
    files = set()
    for item in root.iter("DataItem"):
        if item.get("Format", "XML") != "XML" and item.text:
            name, colon, inner = item.text.strip().partition(":")
            if not (path := (source.path.parent / name).absolute()).is_file():
                raise InputError(f"its data file {name} is missing; it must lie beside it")
            item.text = f"{path}{colon}{inner}"
            files.add(path)
    return root, sum(Path(path).stat().st_size for path in files)


def load_xdmf(source: Source) -> Loaded:
    """Load an XDMF file with one grid."""
    root, beside = xdmf_tree(source)
    return isolated.read("xdmf", ElementTree.tostring(root), beside=beside)


def load_med(source: Source) -> Loaded:
    """Load a MED file."""
    return isolated.read("med", source.content)


def load_ucd(source: Source) -> Loaded:
    """Load an AVS UCD file."""
    lines = Lines(source.text)
    nodes, cells = map(int, lines.lines[0].split()[:2])
    if nodes + cells >= len(lines.lines):
        raise lines.error(
            f"{nodes} nodes and {cells} cells are announced, but only {len(lines.lines) - 1} lines "
            "follow: a count is wrong, or the file is truncated"
        )
    return isolated.read("avsucd", "\n".join(lines.lines).encode() + b"\n")


def load_tecplot(source: Source) -> Loaded:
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
    return isolated.read("tecplot", content)


def simplices(loaded: Loaded, corners: int) -> tuple[Array, list[int]]:
    """Return the tetrahedra or the triangles, and the blocks that they come from."""
    prefix, chosen, before = ("triangle", "tetra")[corners - 3], [], 0
    for i, (kind, dim, cells) in enumerate(loaded["cells"]):
        if prefix in kind.lower():
            chosen.append(i)
        elif dim == corners - 1 == 3 and len(cells):
            raise other_cells(kind.rstrip("0123456789"), len(cells), f"cell {before}")
        before += len(cells)
    rows = [np.asarray(loaded["cells"][i][2])[:, :corners] for i in chosen]
    return np.concatenate([np.empty((0, corners), np.int64), *rows]).astype(np.int64), chosen


def _tag_array(loaded: Loaded, data: MeshData) -> str | None:
    def whole(blocks: list[Array]) -> bool:
        return all(np.size(b) == len(b) and not (np.asarray(b) % 1).any() for b in blocks)

    names = [
        n for n, blocks in loaded["cell_data"].items() if not _NOT_TAGS.search(n) and whole(blocks)
    ]
    for pattern in _TAG_NAMES:
        if known := [name for name in names if re.search(pattern, name, re.IGNORECASE)]:
            return str(known[0])
    names = [name for name in names if np.asarray(loaded["cell_data"][name][0]).dtype.kind in "iu"]
    if len(names) > 1:
        data.warnings.append(f"of the cell arrays {names}, the first is taken for the regions")
    return names[0] if names else None


def _from_families(tags: Array, members: Array, families: dict[int, list[str]]) -> dict[int, Group]:
    """Make a group of each MED name. It keeps its family's number if it has just one."""
    by_name: dict[str, list[int]] = {}
    for family in np.unique(tags).tolist():
        for name in families.get(family, []):
            by_name.setdefault(name, []).append(family)
    groups: dict[int, Group] = {}
    for fresh, (name, own) in enumerate(by_name.items(), start=1):
        tag = own[0] if len(own) == 1 and own[0] < 0 and own[0] not in groups else fresh
        groups[tag] = Group(name, members[np.isin(tags, own)])
    return groups


def to_mesh(loaded: Loaded) -> MeshData:
    """Make a mesh of what meshio has read."""
    (cells, volume_blocks), (triangles, surface_blocks) = simplices(loaded, 4), simplices(loaded, 3)
    data = MeshData(np.asarray(loaded["points"], float), cells)
    if not len(cells) or (name := _tag_array(loaded, data)) is None:
        return data
    for dim, blocks, members, groups in (
        (3, volume_blocks, np.arange(len(cells)), data.regions),
        (2, surface_blocks, triangles, data.surfaces),
    ):
        tags = np.concatenate(
            [[], *(np.ravel(loaded["cell_data"][name][i]) for i in blocks)]
        ).astype(np.int64)
        if len(tags) != len(members):
            raise InputError(
                f"the array {name!r} does not have one value per cell; is the file truncated?"
            )
        listed = {
            key: np.ravel(value)
            for key, value in loaded["field_data"].items()
            if np.size(value) == 2
        }
        names = {int(tag): key for key, (tag, its) in listed.items() if its == dim}
        families = loaded["families"]
        groups |= (
            _from_families(tags, members, families)
            if families
            else split_by_tag(tags, members, names)
        )
    return data
