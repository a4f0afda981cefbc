"""Removing slivers from a mesh of triangles or tetrahedra, by collapsing edges and moving nodes.

A cell's quality is its least altitude over its longest edge, or over the wanted size if that is
longer. So flat cells and tiny ones are both poor; both shorten the time step.

The shape of the body is kept by error quadrics: a node may go from its first place by d only while
dᵀ Q d ≤ 1, where Q sums n nᵀ / tolerance² over the surfaces that meet in it.
"""

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array

#: Triangles and tetrahedra below these qualities are mended. Regular ones have 0.87 and 0.82.
_POOR = {3: 0.4, 4: 0.25}
_SWEEPS = 30


def mend(
    points: Array,
    cells: Array,
    sizes: Array,
    quadrics: Array,
    rim: Array,
    dire: Array,
    free: Array | None = None,
    anchors: Array | None = None,
) -> Array:
    """Improve positive cells in place, and return the mask of those that remain.

    `sizes` belong to the nodes, and `rim` marks those on the outer surface. Each node has two
    `quadrics`: the first for a move, and the second for a collapse, and for a move away from a cell
    whose quality is below the node's `dire`. Only the `free` nodes go, by default all. `anchors`
    are the nodes' first places, by default the present ones.
    """
    alive, anchors = np.ones(len(cells), bool), points.copy() if anchors is None else anchors
    free = np.ones(len(points), bool) if free is None else free
    quality, awake = qualities(points, cells, sizes), np.ones(len(points), bool)
    for _ in range(_SWEEPS):
        poor = np.flatnonzero(alive & (quality < _POOR[cells.shape[1]]))
        nodes, first = np.unique(cells[poor[np.argsort(quality[poor])]], return_index=True)
        loose = np.zeros(len(points), np.int64)
        loose[nodes] = np.sort(quality[poor])[first // cells.shape[1]] < dire[nodes]
        nodes = nodes[np.argsort(first)]  # The worst come first.
        if not len(nodes := nodes[awake[nodes] & free[nodes]]):
            break
        near = np.flatnonzero(alive & np.isin(cells, nodes).any(axis=1))
        corners = cells[near].ravel()
        order = np.argsort(corners, kind="stable")
        stars = near[order // cells.shape[1]]
        starts = np.searchsorted(corners[order], np.arange(len(points) + 1))
        stiffness, axes = np.linalg.eigh(quadrics[nodes, loose[nodes]])
        reach = 1 / np.sqrt(np.maximum(stiffness, 1e-12))
        mesh = points, cells, sizes, quality, alive
        _sweep(*mesh, anchors, quadrics, loose, rim, awake, nodes, axes, reach, stars, starts)
    return alive


@kernel
def _quality(points: Array, cells: Array, c: int, size: float) -> float:
    """Return the quality of one cell, which is negative if it is inverted."""
    a, b, d, e = cells[c, 0], cells[c, 1], cells[c, 2], cells[c, -1]
    ux, uy, uz = (
        points[b, 0] - points[a, 0],
        points[b, 1] - points[a, 1],
        points[b, 2] - points[a, 2],
    )
    vx, vy, vz = (
        points[d, 0] - points[a, 0],
        points[d, 1] - points[a, 1],
        points[d, 2] - points[a, 2],
    )
    wx, wy, wz = (
        points[e, 0] - points[a, 0],
        points[e, 1] - points[a, 1],
        points[e, 2] - points[a, 2],
    )
    longest = max(
        ux * ux + uy * uy + uz * uz,
        vx * vx + vy * vy + vz * vz,
        wx * wx + wy * wy + wz * wz,
        (ux - vx) ** 2 + (uy - vy) ** 2 + (uz - vz) ** 2,
        (ux - wx) ** 2 + (uy - wy) ** 2 + (uz - wz) ** 2,
        (vx - wx) ** 2 + (vy - wy) ** 2 + (vz - wz) ** 2,
    )
    px, py, pz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
    if cells.shape[1] == 3:
        return float(pz / np.sqrt(longest * max(longest, size * size) + 1e-300))
    qx, qy, qz = vy * wz - vz * wy, vz * wx - vx * wz, vx * wy - vy * wx
    rx, ry, rz = wy * uz - wz * uy, wz * ux - wx * uz, wx * uy - wy * ux
    largest = max(
        px * px + py * py + pz * pz,
        qx * qx + qy * qy + qz * qz,
        rx * rx + ry * ry + rz * rz,
        (px + qx + rx) ** 2 + (py + qy + ry) ** 2 + (pz + qz + rz) ** 2,
    )
    volume = px * wx + py * wy + pz * wz
    return float(volume / np.sqrt(largest * max(longest, size * size) + 1e-300))


@kernel
def _rated(points: Array, cells: Array, c: int, sizes: Array) -> float:
    size = sizes[cells[c, 0]]
    for k in range(1, cells.shape[1]):
        size = min(size, sizes[cells[c, k]])
    return float(_quality(points, cells, c, size))


@kernel
def qualities(points: Array, cells: Array, sizes: Array) -> Array:
    """Return the quality of each cell, given the wanted size at each node."""
    result = np.empty(len(cells))
    for c in range(len(cells)):
        result[c] = _rated(points, cells, c, sizes)
    return result


@kernel
def _has(cells: Array, c: int, node: int) -> bool:
    return bool(
        cells[c, 0] == node or cells[c, 1] == node or cells[c, 2] == node or cells[c, -1] == node
    )


@kernel
def _allowed(points: Array, anchors: Array, quadrics: Array, a: int, kind: int) -> bool:
    error = 0.0
    for i in range(3):
        for j in range(3):
            error += (
                (points[a, i] - anchors[a, i])
                * quadrics[a, kind, i, j]
                * (points[a, j] - anchors[a, j])
            )
    return error <= 1


@kernel
def _penalty(points: Array, cells: Array, sizes: Array, star: Array, b: int, bound: float) -> float:
    """Return the sum of quality⁻⁶ over those cells of a star that lack the node b.

    It stops at the `bound`. Without any such cell it is infinite, or a corner would be cut off.
    """
    total = 0.0
    for c in star:
        if not _has(cells, c, b):
            quality = _rated(points, cells, c, sizes)
            total += 1 / quality**6 if quality > 1e-12 else 1e72 * (2 - quality)
            if total >= bound:
                return np.inf
    return total if total else np.inf


@kernel
def _on_surface(cells: Array, star: Array, a: int, b: int) -> bool:
    """Tell whether the edge from a to b is on the outer surface: its cells close no ring."""
    others, count = 0, 0
    for c in star:
        if _has(cells, c, b):
            count += 1
            for node in cells[c]:
                others ^= node + 1 if node != a and node != b else 0
    return count == 1 if cells.shape[1] == 3 else others != 0


@kernel
def _sweep(
    points: Array,
    cells: Array,
    sizes: Array,
    quality: Array,
    alive: Array,
    anchors: Array,
    quadrics: Array,
    loose: Array,
    rim: Array,
    awake: Array,
    nodes: Array,
    axes: Array,
    reach: Array,
    stars: Array,
    starts: Array,
) -> None:
    """Give each node in turn its best place, or merge it into a neighbour if that gains more."""
    grown, seen = np.zeros(len(points), np.bool_), np.full(len(points), -1)
    room, best = np.empty(len(stars), np.int64), np.empty(3)
    for n in range(len(nodes)):
        a, count = nodes[n], 0
        for c in stars[starts[a] : starts[a + 1]]:
            room[count] = c
            count += alive[c]
        if grown[a]:  # Its list of cells is out of date.
            continue
        star, awake[a] = room[:count], False
        before = least = _penalty(points, cells, sizes, star, -1, np.inf)
        for i in range(3):
            best[i] = points[a, i]
        step = 0.2 * sizes[a]
        for _ in range(12):  # A compass search along the principal axes of the quadric.
            start = least
            for k in range(6):
                length = min(step, reach[n, k // 2] * step / (0.3 * sizes[a])) * (1 - k % 2 * 2)
                if reach[n, k // 2] > 1e-3 * sizes[a]:
                    for i in range(3):
                        points[a, i] = best[i] + length * axes[n, i, k // 2]
                    if _allowed(points, anchors, quadrics, a, loose[a]):
                        penalty = _penalty(points, cells, sizes, star, -1, least)
                        if penalty < least:
                            least = penalty
                            for i in range(3):
                                best[i] = points[a, i]
            step *= 1.0 if least < start else 0.4
            if step < 0.01 * sizes[a]:
                break
        target = -1
        for c in star:
            for b in cells[c]:
                if b == a or seen[b] == a:
                    continue
                seen[b] = a
                for i in range(3):
                    points[a, i] = points[b, i]
                if _allowed(points, anchors, quadrics, a, 1):
                    # Fewer cells have a smaller sum anyway, so a collapse must gain clearly.
                    penalty = 3 * _penalty(points, cells, sizes, star, b, min(least / 3, 1e70))
                    if penalty < least and (not rim[a] or _on_surface(cells, star, a, b)):
                        least, target = penalty, b
        for i in range(3):
            points[a, i] = best[i]
        if target >= 0:
            grown[target] = True
            for i in range(3):
                for j in range(3):
                    for kind in range(2):
                        quadrics[target, kind, i, j] += quadrics[a, kind, i, j]
        for c in star:
            alive[c] = not _has(cells, c, target)
            for k in range(cells.shape[1]):
                if target >= 0 and cells[c, k] == a:
                    cells[c, k] = target
                awake[cells[c, k]] |= least < 0.7 * before
            quality[c] = _rated(points, cells, c, sizes)
