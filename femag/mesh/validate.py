"""The checks and the clean-up that every mesh goes through, whatever its source."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh import overlap, topology
from femag.mesh.data import FACES, Group, MeshData
from femag.mesh.lattice import Lattice

#: A cell is flat when its volume is below this fraction of the cube of its longest edge.
FLAT = 1e-13
#: Nodes coincide when they are closer than this fraction of the smallest cell.
COINCIDENT = 1e-4


@dataclass
class Summary:
    """What every rank knows of the whole mesh. Lengths are in metres."""

    nodes: int
    cells: int
    bodies: int
    scale: float
    bounds: Array
    regions: dict[int, str | None]
    surfaces: dict[int, str | None]
    #: Cells that belong to the same regions form a part. This lists the parts of each region.
    parts: dict[int, list[int]]
    fingerprint: str
    warnings: list[str]
    lattice: Lattice = field(default_factory=Lattice)

    @cached_property
    def regions_named(self) -> dict[str | None, list[int]]:
        """The tags of the regions that have each name."""
        named: dict[str | None, list[int]] = {}
        for tag, name in self.regions.items():
            named.setdefault(name, []).append(tag)
        return named

    def narrowest(self) -> Array:
        """Return one tag for each part: of overlapping regions, that with the fewest parts."""
        tags = np.zeros(1 + max(max(parts) for parts in self.parts.values()), np.int64)
        for tag, parts in sorted(self.parts.items(), key=lambda item: -len(item[1])):
            tags[parts] = tag
        return tags


@dataclass
class CleanMesh:
    """A whole mesh in metres, with positive cells and no unused node."""

    summary: Summary
    points: Array
    cells: Array
    part: Array
    #: The cell beyond each face, or -1.
    neighbours: Array
    #: The faces (4 * cell + face) of each surface, from both sides where it is interior.
    faces: dict[int, Array]
    #: For each node, the first of those of which it is a periodic image. Until the faces are
    #: joined, these are the source's `unknowns`.
    masters: Array | None = None


def with_lattice(summary: Summary, lattice: Lattice) -> Summary:
    """Return the summary of the same cells, repeated by a lattice."""
    if not lattice:
        return summary
    mark = fingerprint(
        lattice.periods, np.frombuffer(summary.fingerprint.encode(), "u1"), np.zeros(0)
    )
    return replace(summary, lattice=lattice, fingerprint=mark)


def clean(data: MeshData, unit: float, merge: bool = False) -> CleanMesh:
    """Check a mesh and bring it into femag's form. `merge` joins coincident nodes."""
    points, cells, renumber = _used_nodes(data)
    volumes, longest = topology.measure(points, cells)
    if len(flat := np.flatnonzero(np.abs(volumes) <= FLAT * longest**3)):
        raise InputError(
            f"{_name(data, points, cells, flat[0])} is flat: it has no volume "
            f"({len(flat)} such in all); mesh the geometry again"
        )
    cells[volumes < 0] = cells[volumes < 0][:, [0, 1, 3, 2]]
    triangles = [renumber[group.members].reshape(-1, 3) for group in data.surfaces.values()]
    listed = np.concatenate([np.empty((0, 3), np.int64), *triangles])
    twin, found, crowded = topology.match_faces(cells, len(points), listed)
    _check_overlap(data, points, cells, twin, crowded)

    outer = np.flatnonzero(twin < 0)
    outermost = np.unique(cells[outer[:, None] // 4, FACES[outer % 4]])
    pairs = outermost[
        scipy.spatial.KDTree(points[outermost]).query_pairs(
            COINCIDENT * longest.min(), output_type="ndarray"
        )
    ]
    warnings = list(data.warnings)
    if len(pairs) and merge:
        return clean(_merged(data, renumber, pairs), unit)
    if not data.conforming:
        warnings += _contacts(points, cells, outer, pairs)

    faces = {}
    cuts = np.cumsum([len(part) for part in triangles])[:-1]
    for tag, hits in zip(data.surfaces, np.split(found, cuts), strict=False):
        if (hits < 0).any():
            warnings.append(
                f"{(hits < 0).sum()} of the {len(hits)} triangles of surface "
                f"{data.surfaces[tag].name or tag} are no face of a tetrahedron, and are left out"
            )
        if len(hits := hits[hits >= 0]):
            both = np.union1d(hits, twin[hits])
            faces[tag] = both[both >= 0]

    regions, part, parts = partition(data.regions, len(cells))
    points = points * unit
    summary = Summary(
        nodes=len(points),
        cells=len(cells),
        bodies=int(topology.components(cells, len(points)).max()) + 1,
        scale=float(np.cbrt(6 * np.abs(volumes).mean())) * unit,
        bounds=np.array([points[outermost].min(axis=0), points[outermost].max(axis=0)]),
        regions=regions,
        surfaces={tag: data.surfaces[tag].name for tag in sorted(faces)},
        parts=parts,
        fingerprint=fingerprint(points, cells, part),
        warnings=warnings,
    )
    unknowns = None if data.unknowns is None else data.unknowns[renumber >= 0]
    return CleanMesh(summary, points, cells, part, (twin // 4).reshape(-1, 4), faces, unknowns)


def fingerprint(points: Array, cells: Array, part: Array) -> str:
    """Return the hash by which a checkpoint knows its mesh."""
    digest = hashlib.sha256()
    for piece in (points.astype(np.float32), cells, part):
        digest.update(np.ascontiguousarray(piece).data)
    return digest.hexdigest()[:16]


def _used_nodes(data: MeshData) -> tuple[Array, Array, Array]:
    """Drop the nodes of no cell. Returns the points, the cells and each old node's new number."""
    if not len(data.cells):
        raise InputError(
            "the mesh has no tetrahedra: it is empty or only a surface. Mesh the volume in 3D "
            "(in Gmsh, put it in a Physical Volume, or it is not saved)"
        )
    for nodes in (data.cells, *(group.members for group in data.surfaces.values())):
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(data.points):
            wrong = nodes.min() if nodes.min() < 0 else nodes.max()
            raise InputError(
                f"an element refers to node {wrong}, but the {len(data.points)} nodes are "
                f"numbered 0 to {len(data.points) - 1}"
            )
    used = np.zeros(len(data.points), bool)
    used[data.cells] = True
    if len(bad := np.flatnonzero(used & ~np.isfinite(data.points).all(axis=1))):
        raise InputError(f"node {bad[0]} has a NaN or infinite coordinate: {data.points[bad[0]]}")
    renumber = np.where(used, np.cumsum(used) - 1, -1)
    cells = np.ascontiguousarray(renumber[data.cells])
    return np.ascontiguousarray(data.points[used], float), cells, renumber


def _merged(data: MeshData, renumber: Array, pairs: Array) -> MeshData:
    old = np.flatnonzero(renumber >= 0)
    first = topology.firsts(old[pairs], len(data.points))
    surfaces = {tag: Group(g.name, first[g.members]) for tag, g in data.surfaces.items()}
    return MeshData(
        data.points, first[data.cells], data.regions, surfaces, data.cell_labels, data.warnings
    )


def _contacts(points: Array, cells: Array, outer: Array, pairs: Array) -> list[str]:
    """Describe the worst way in which solids meet without sharing nodes, if they do."""
    within, touching = overlap.find(points, cells, outer)
    triangles = cells[outer[:, None] // 4, FACES[outer % 4]]
    unmatched = touching & ~np.isin(triangles, pairs).all(axis=1)
    mend = "In Gmsh, apply BooleanFragments to the volumes before meshing"
    if within.any():
        return [
            f"solids overlap, as at {_place(points[triangles[within.argmax()]].mean(axis=0))}: the "
            "volume that they share counts twice, in demag too, and neither exchange nor current "
            f"crosses between them. {mend}"
        ]
    if unmatched.any():
        return [
            f"solids touch without equal nodes, as at "
            f"{_place(points[triangles[unmatched.argmax()]].mean(axis=0))}, so neither exchange "
            f"nor current crosses between them. {mend}"
        ]
    if len(pairs):
        return [
            f"{len(pairs)} pairs of nodes coincide, the first at {_place(points[pairs[0, 0]])}: "
            "the bodies there touch without sharing nodes, so neither exchange nor current "
            f"crosses between them. Pass merge=True to merge them. {mend}"
        ]
    return []


def _check_overlap(data: MeshData, points: Array, cells: Array, twin: Array, crowded: int) -> None:
    inner = np.flatnonzero(twin >= 0)
    corners = cells.ravel()
    repeated = inner[corners[inner] == corners[twin[inner]]]
    if crowded < 0 and not len(repeated):
        return
    _, first, inverse = np.unique(
        np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True
    )
    original = first[inverse.ravel()]
    if len(copies := np.flatnonzero(original != np.arange(len(cells)))):
        raise InputError(
            f"{_name(data, points, cells, copies[0])} is repeated: it is a duplicate of "
            f"tetrahedron {_label(data, original[copies[0]])}; remove one of them"
        )
    raise InputError(
        f"{_name(data, points, cells, crowded // 4)} has a face that over two tetrahedra share, "
        "so cells overlap; apply BooleanFragments to the volumes, and mesh again"
    )


def partition(
    groups: dict[int, Group], cells: int
) -> tuple[dict[int, str | None], Array, dict[int, list[int]]]:
    """Cut the cells into parts that no region's border crosses. Untagged cells get a free tag."""
    groups = {tag: group for tag, group in groups.items() if len(group.members)}
    part, fresh = np.zeros(cells, np.int64), 1
    for group in groups.values():
        old, inverse = np.unique(part[group.members], return_inverse=True)
        part[group.members] = fresh + inverse
        fresh += len(old)
    if len(untagged := np.flatnonzero(part == 0)):
        groups[max(groups) + 1 if 0 in groups else 0] = Group(None, untagged)
    part = (np.cumsum(np.bincount(part) > 0) - 1)[part]
    tags = sorted(groups)
    parts = {tag: np.unique(part[groups[tag].members]).tolist() for tag in tags}
    return {tag: groups[tag].name for tag in tags}, part, parts


def _label(data: MeshData, cell: int) -> int:
    return int(cell if data.cell_labels is None else data.cell_labels[cell])


def _name(data: MeshData, points: Array, cells: Array, cell: int) -> str:
    return f"tetrahedron {_label(data, cell)} at {_place(points[cells[cell]].mean(axis=0))}"


def _place(point: Array) -> str:
    return "({:.6g}, {:.6g}, {:.6g})".format(*point)
