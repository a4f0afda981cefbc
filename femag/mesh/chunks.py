"""A mesh that no rank holds whole: from each rank's chunk of the input to its share of the cells.

This way takes only meshes that need no mending and no warning. For any other it gives up, and rank
0 does the work and finds the words.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field

import basix.ufl
import numpy as np
import scipy
import ufl

from femag.core.parallel import Comm, anywhere, ask_homes, concatenate, largest, look_up, total
from femag.core.requirements import dolfinx
from femag.core.types import Array
from femag.mesh import overlap, prisms, topology, validate
from femag.mesh.data import FACES, Group
from femag.mesh.distribute import LocalMesh
from femag.mesh.validate import Summary

#: The tag of a cell that is in no region.
UNTAGGED = np.iinfo(np.int32).min


@dataclass
class Chunk:
    """The points and the cells that follow those of the rank before, and any of the triangles."""

    points: Array
    #: Cells and triangles name their nodes by their numbers in the whole mesh.
    cells: Array
    tags: Array
    triangles: Array
    triangle_tags: Array
    #: The names of the regions and of the surfaces, by their tags.
    regions: dict[int, str | None] = field(default_factory=dict)
    surfaces: dict[int, str | None] = field(default_factory=dict)
    #: Whether it is known that no cells overlap, and that all which touch share their faces.
    conforming: bool = False


def _numbers(comm: Comm, count: int) -> Array:
    return (comm.exscan(count) or 0) + np.arange(count)


def assemble(comm: Comm, chunk: Chunk, unit: float) -> tuple[Summary, LocalMesh] | None:
    """Return what rank 0 would make of the whole; or `None` if it must look at it after all."""
    points, node_ids = chunk.points * unit, _numbers(comm, len(chunk.points))
    used, cells = np.unique(chunk.cells, return_inverse=True)
    places, found = look_up(comm, node_ids, chunk.points, used)
    if anywhere(comm, not (found.all() and np.isfinite(chunk.points).all())):
        return None
    cells = np.ascontiguousarray(cells.reshape(-1, 4))
    volumes, longest = topology.measure(places, cells)
    if anywhere(comm, (np.abs(volumes) <= validate.FLAT * longest**3).any()):
        return None
    cells[volumes < 0] = cells[volumes < 0][:, [0, 1, 3, 2]]
    regions, part, parts = _partition(comm, chunk)
    ids, named = _numbers(comm, len(cells)), used[cells]
    mark = _fingerprint(comm, [points.astype(np.float32), named, part])
    owners = _bisect(comm, topology.centroids(places, cells), ids)

    def deal(*_: object) -> object:
        return dolfinx.cpp.graph.AdjacencyList_int32(owners[:, None])

    element = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    mesh = dolfinx.mesh.create_mesh(comm, named, element, points, deal)
    nodes, count = (int(total(comm, len(v))) for v in (points, cells))
    if mesh.geometry.index_map().size_global != nodes:
        return None
    own, x = np.array(mesh.topology.original_cell_index), mesh.geometry.x
    cells, part = np.array(mesh.geometry.dofmaps[0], np.int32), look_up(comm, ids, part, own)[0]
    node_ids = mesh.geometry.input_global_indices
    local = LocalMesh(
        own, part, part, {}, x, node_ids, topology.measure(x, cells)[0], mesh, cells, own
    )
    if not _connect(comm, local, chunk):
        return None
    close = validate.COINCIDENT * unit * -largest(comm, -longest.min(initial=np.inf))
    if not chunk.conforming and (
        _meets_itself(comm, local, close) or _disorderly(comm, local, count)
    ):
        return None
    ends = largest(comm, np.stack([-points, points]).max(axis=1, initial=-np.inf))
    return Summary(
        nodes=nodes,
        cells=count,
        bodies=_count_bodies(comm, local),
        scale=float(np.cbrt(6 * total(comm, np.abs(volumes).sum()) / count)) * unit,
        bounds=ends * [[-1], [1]],
        regions=regions,
        surfaces={tag: chunk.surfaces.get(tag) for tag in local.faces},
        parts=parts,
        fingerprint=mark,
        warnings=[],
    ), local


def _partition(
    comm: Comm, chunk: Chunk
) -> tuple[dict[int, str | None], Array, dict[int, list[int]]]:
    """Return the parts as one rank would, from a mesh that has one cell for each tag."""
    tags = np.unique(concatenate(comm, np.unique(chunk.tags)))
    groups = {
        tag: Group(chunk.regions.get(tag), np.array([k]))
        for k, tag in enumerate(tags.tolist())
        if tag != UNTAGGED
    }
    regions, part, parts = validate.partition(groups, len(tags))
    return regions, part[np.searchsorted(tags, chunk.tags)], parts


def _fingerprint(comm: Comm, arrays: list[Array]) -> str:
    """Return that of the whole mesh, which rank 0 takes in by one chunk at a time."""
    digest = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        if comm.rank:
            comm.ssend(array, 0)
        for rank in range(comm.size * (comm.rank == 0)):
            digest.update(comm.recv(source=rank) if rank else array)
    return str(comm.bcast(digest.hexdigest()[:16]))


def _bisect(comm: Comm, centres: Array, ids: Array) -> Array:
    """Return each cell's rank, by cutting across the longest side again and again."""
    owners, teams = np.zeros(len(ids), np.int32), [(0, comm.size)]
    order = ids / (1 + largest(comm, ids.max(initial=0)))
    for first, ranks in teams:
        mine = np.flatnonzero(owners == first)
        if ranks == 1 or not (count := int(total(comm, len(mine)))):
            continue
        ends = largest(comm, np.stack([-centres[mine], centres[mine]]).max(axis=1, initial=-np.inf))
        sides = ends.sum(axis=0)
        axis = np.argmax(sides * [1.0002, 1.0001, 1])
        # The ids break ties, so that cells in one plane can be parted.
        keys = (centres[mine, axis] + ends[0, axis]) / (sides[axis] or 1) + 1e-6 * order[mine]
        ordered, low, step = np.sort(keys), 0.0, 1.01
        for _ in range(6):
            step /= 256
            below = total(comm, np.searchsorted(ordered, low + step * np.arange(256)))
            low += step * (np.searchsorted(below, count * (ranks // 2) // ranks, "right") - 1)
        owners[mine[keys >= low]] = first + ranks // 2
        teams += [(first, ranks // 2), (first + ranks // 2, ranks - ranks // 2)]
    return owners


def _connect(comm: Comm, local: LocalMesh, chunk: Chunk) -> bool:
    """Fill in the neighbours and the surfaces. Returns whether they are all as they should be."""
    listed = _to_holders(
        comm, local.node_ids, np.column_stack([chunk.triangles, chunk.triangle_tags])
    )
    order = np.argsort(local.node_ids)
    corners = order[np.searchsorted(local.node_ids[order], listed[:, :3]).clip(0, len(order) - 1)]
    here = (local.node_ids[corners] == listed[:, :3]).all(axis=1)
    cells, tags = local.cells.astype(np.int64), listed[here, 3]
    twin, found, crowded = topology.match_faces(
        cells, len(order), np.ascontiguousarray(corners[here])
    )
    beyond = np.column_stack([np.append(v, -1)[twin // 4] for v in (local.ids, local.part)])
    outermost = np.flatnonzero(twin < 0)
    names = np.sort(local.node_ids[cells[outermost[:, None] // 4, FACES[outermost % 4]]], axis=1)
    claims = np.column_stack([names, local.ids[outermost // 4], local.part[outermost // 4]])
    beyond[outermost] = ask_homes(comm, claims, _other_sides)
    local.neighbours = beyond[:, 0].reshape(-1, 4).copy()
    local.neighbour_part = beyond[:, 1].reshape(-1, 4).astype(np.int32)
    local.part = local.part.astype(np.int32)
    tags, found = tags[found >= 0], found[found >= 0]
    for tag in np.unique(concatenate(comm, np.unique(tags))).tolist():
        both = np.union1d(found[tags == tag], twin[found[tags == tag]])
        local.faces[tag] = both[both >= 0]
    shared = (twin[found] < 0) & (beyond[found, 0] >= 0)
    missing = total(comm, len(chunk.triangles) - len(found) + shared.sum() / 2)
    return not (missing or anywhere(comm, crowded >= 0 or (beyond < -1).any()))


def _other_sides(claims: Array) -> Array:
    """Answer rows of (three nodes, cell, part) with the other cell's; -1 for none, -2 for many."""
    order, answers = np.lexsort(claims.T[2::-1]), np.full((len(claims), 2), -1)
    same = np.flatnonzero(~np.diff(claims[order, :3], axis=0).any(axis=1))
    first, second = order[same], order[same + 1]
    answers[first], answers[second] = claims[second, 3:], claims[first, 3:]
    answers[np.intersect1d(first, second)] = -2
    return answers


def _to_holders(comm: Comm, node_ids: Array, rows: Array) -> Array:
    """Send each row to the ranks that have the node in its first column."""
    homes = range(comm.size)
    held = comm.alltoall([node_ids[node_ids % comm.size == rank] for rank in homes])
    rows = np.concatenate(comm.alltoall([rows[rows[:, 0] % comm.size == rank] for rank in homes]))
    return np.concatenate(comm.alltoall([rows[np.isin(rows[:, 0], nodes)] for nodes in held]))


def _count_bodies(comm: Comm, local: LocalMesh) -> int:
    def lowest(claims: Array) -> Array:
        nodes, which = np.unique(claims[:, 0], return_inverse=True)
        least = np.full(len(nodes), np.iinfo(np.int64).max)
        np.minimum.at(least, which, claims[:, 1])
        return least[which]

    pieces = topology.components(local.cells, len(local.node_ids))
    pieces += comm.exscan(int(pieces.max(initial=-1)) + 1) or 0
    joined = ask_homes(comm, np.column_stack([local.node_ids, pieces]), lowest)
    links = concatenate(
        comm, np.column_stack(np.divmod(np.unique((pieces << 32) + joined), 1 << 32))
    )
    return int(topology.components(links, links.max() + 1).max()) + 1


def _meets_itself(comm: Comm, local: LocalMesh, close: float) -> bool:
    """Tell whether any solids overlap or touch, or any nodes on their surfaces coincide."""
    outer = local.neighbours < 0
    outermost = np.flatnonzero(outer.any(axis=1))
    corners = local.points[local.cells[outermost]]
    low, high, x = corners.min(axis=1), corners.max(axis=1), local.points
    boxes = comm.allgather((x.min(0, initial=np.inf) - close, x.max(0, initial=-np.inf) + close))
    leaving = [
        outermost[((low <= top) & (high >= bottom)).all(axis=1) & (rank != comm.rank)]
        for rank, (bottom, top) in enumerate(boxes)
    ]
    sent = [(x[local.cells[k]], local.node_ids[local.cells[k]], outer[k]) for k in leaving]
    corners, ids, faces = map(np.concatenate, zip(*comm.alltoall(sent), strict=True))
    cells = np.vstack([local.cells, len(x) + np.arange(ids.size).reshape(-1, 4)])
    x, ids = np.vstack([x, corners.reshape(-1, 3)]), np.append(local.node_ids, ids)
    meets = False
    if len(faces := np.flatnonzero(np.vstack([outer, faces]))):
        nodes = cells[faces[:, None] // 4, FACES[faces % 4]].ravel()
        nodes = nodes[np.unique(ids[nodes], return_index=True)[1]]
        meets = bool(
            scipy.spatial.KDTree(x[nodes]).query_pairs(close)
            or np.any(overlap.find(x, cells, faces))
        )
    return anywhere(comm, meets)


def _disorderly(comm: Comm, local: LocalMesh, count: int) -> bool:
    """Tell whether the mesh may have prisms that one rank would cut anew."""
    corners = local.points[local.cells[np.isin(local.ids, wanted := prisms.samples(count))]]
    corners = look_up(comm, local.ids[np.isin(local.ids, wanted)], corners, wanted)[0]
    if (axis := prisms.axis_of(corners)) is None:
        return False
    leanings = concatenate(comm, prisms.mean_leanings(local.points, local.cells, local.part, axis))
    return not prisms.lean_alike(leanings)
