"""What the formats that can hold fields have in common: a mesh or a grid, with named arrays."""

import re
from dataclasses import dataclass, field

import numpy as np
import scipy

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.data import Group, MeshData, split_by_tag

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
NOT_TAGS = re.compile(r"cell_id|has_|geometrical|ghost|original|partition|rank", re.IGNORECASE)


@dataclass
class Lattice:
    """A rectilinear grid. Its arrays are (nx, ny, nz, components), on points or on cells."""

    #: The coordinates of the points along x, y and z.
    axes: list[Array]
    on_points: dict[str, Array]
    on_cells: dict[str, Array]
    #: Arrays that belong to the whole file.
    notes: dict[str, Array] = field(default_factory=dict)


@dataclass
class Dataset:
    """Tetrahedra and triangles. An array on cells lists the tetrahedra, and then the triangles."""

    points: Array
    cells: Array
    triangles: Array
    on_points: dict[str, Array] = field(default_factory=dict)
    on_cells: dict[str, Array] = field(default_factory=dict)
    #: Arrays that belong to the whole file.
    notes: dict[str, Array] = field(default_factory=dict)
    #: The names of the groups to which each of MED's families belongs.
    families: dict[int, list[str]] | None = None
    warnings: list[str] = field(default_factory=list)


def require_count(what: str, found: int, announced: int) -> None:
    """Refuse a part of a file that is not as long as the file says."""
    if found != announced:
        raise InputError(f"{what} holds {found} values, but {announced} are announced")


def join(pieces: list[Dataset]) -> Dataset:
    """Put the pieces of a partitioned mesh together. Nodes that several have become one."""
    filled = [piece for piece in pieces if len(piece.points)] or pieces[:1]
    if not filled:
        raise InputError("the file lists no piece of a mesh")
    if len(filled) == 1:
        return filled[0]
    # Ranks compute a shared node's coordinates each for itself, so these differ by rounding.
    points = np.concatenate([piece.points for piece in filled])
    if not np.isfinite(points).all():
        raise InputError("a node's coordinates are NaN or infinite")
    close = scipy.spatial.KDTree(points).query_pairs(
        1e-12 * np.abs(points).max(), output_type="ndarray"
    )
    places = np.arange(len(points))
    np.minimum.at(places, close[:, 1], close[:, 0])
    starts, keys = np.cumsum([len(piece.points) for piece in filled])[:-1], []
    for piece, place in zip(filled, np.split(places, starts), strict=True):
        # Nodes that coincide within a piece belong to bodies that touch, and stay apart.
        order = np.argsort(place, kind="stable")
        repeat = np.empty(len(place))
        repeat[order] = np.arange(len(place)) - np.searchsorted(place[order], place[order])
        keys.append(np.column_stack([place, piece.on_points.get("node_id", repeat).ravel()]))
    _, first, inverse = np.unique(
        np.concatenate(keys), axis=0, return_index=True, return_inverse=True
    )
    kept = np.sort(first)
    numbers = np.split(np.searchsorted(kept, first)[inverse.ravel()], starts)
    pairs = list(zip(filled, numbers, strict=True))
    for piece in filled:
        for nodes in (piece.cells, piece.triangles):
            if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(piece.points):
                raise InputError("a cell refers to a node that its piece does not have")
    whole = Dataset(
        points[kept],
        np.concatenate([number[piece.cells] for piece, number in pairs]),
        np.concatenate([number[piece.triangles] for piece, number in pairs]),
        notes=filled[0].notes,
    )
    for name in filled[0].on_points:
        if all(name in piece.on_points for piece in filled):
            whole.on_points[name] = np.concatenate([p.on_points[name] for p in filled])[kept]
    for name in filled[0].on_cells:
        if all(name in piece.on_cells for piece in filled):
            parts = [np.split(piece.on_cells[name], [len(piece.cells)]) for piece in filled]
            whole.on_cells[name] = np.concatenate([part[k] for k in (0, 1) for part in parts])
        else:
            whole.warnings.append(f"the cell array {name!r} is not in every piece, and is left out")
    return whole


def _tag_array(dataset: Dataset, data: MeshData) -> str | None:
    names = [
        name
        for name, values in dataset.on_cells.items()
        if not NOT_TAGS.search(name) and values.size == len(values) and not (values % 1).any()
    ]
    for pattern in _TAG_NAMES:
        if known := [name for name in names if re.search(pattern, name, re.IGNORECASE)]:
            return known[0]
    names = [name for name in names if dataset.on_cells[name].dtype.kind in "iu"]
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


def to_mesh(dataset: Dataset | Lattice) -> MeshData:
    """Make a mesh, with the regions and surfaces that an array of whole numbers gives."""
    if isinstance(dataset, Lattice):
        raise InputError(
            "this VTK file holds a grid, and has no tetrahedra; use Field.read(path, mesh)"
        )
    data = MeshData(dataset.points.astype(float), dataset.cells, warnings=list(dataset.warnings))
    if not len(data.cells) or (name := _tag_array(dataset, data)) is None:
        return data
    listed = {key: np.ravel(value) for key, value in dataset.notes.items() if np.size(value) == 2}
    every = np.split(dataset.on_cells[name].ravel().astype(np.int64), [len(data.cells)])
    for dim, tags, members, groups in (
        (3, every[0], np.arange(len(data.cells)), data.regions),
        (2, every[1], dataset.triangles, data.surfaces),
    ):
        names = {int(tag): key for key, (tag, its) in listed.items() if its == dim}
        if dataset.families:
            groups |= _from_families(tags, members, dataset.families)
        else:
            groups |= split_by_tag(tags, members, names)
    return data
