"""Solids from STL, STEP and BREP files."""

import re
from pathlib import Path

import numpy as np
import scipy
from scipy.sparse import coo_array

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array, FilePath
from femag.mesh import topology
from femag.mesh.data import split_by_tag
from femag.mesh.solids import process, step_units
from femag.mesh.solids.bodies import Drawing, Polyhedron
from femag.mesh.solids.rays import ClosedSurface
from femag.mesh.solids.shells import enclosed
from femag.mesh.solids.solid import Solid
from femag.mesh.solids.tree import Node, combine, shift, stretch

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read(path: FilePath, unit: float | None = None, *, center: bool = True) -> Solid:
    """Return the solid in an STL, STEP or BREP file. The format is found from its content.

    - `path`: the file. Several bodies in it become their union.
    - `unit` (m): the length that the number 1 in the file stands for, such as 1e-9. It is
      required, and replaces the unit that a STEP file states. If its parts state several, it
      replaces the smallest, and the parts keep their relative size.
    - `center`: whether to centre the bounding box on the origin. `False` keeps the file's
      coordinates, so that parts from several files fit together.
    """
    if unit is None:
        raise InputError("unit is required: the length of the file's unit in metres, such as 1e-9")
    scale, content = checks.positive("unit", unit), content_of(path)
    try:
        if b"ISO-10303-21" in content[:200]:
            tree = _drawing(step_units.in_own_numbers(content), ".step")
        elif b"CASCADE Topology" in content[:200]:
            tree = _drawing(content, ".brep")
        else:
            tree = _polyhedra(_corners(content))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Solid(tree.mapped(stretch(scale) @ shift(-tree.hull.mean(axis=0) * bool(center))))


def content_of(path: FilePath) -> bytes:
    """Return the bytes of a file."""
    try:
        return Path(path).read_bytes()
    except (OSError, TypeError) as error:
        reason = getattr(error, "strerror", "it is not a path")
        raise InputError(f"cannot read {checks.show(str(path))}: {reason}") from None


def _drawing(content: bytes, suffix: str) -> Node:
    try:
        solids = process.run("read", content, suffix, effort=len(content) / 1e3)
    except process.GmshError as error:
        raise InputError(f"the file is damaged or truncated. {error}") from None
    if not solids:
        raise InputError("the file holds no solid, at most open surfaces; export a closed body")
    bodies: list[Node] = []
    shells = []
    for brep, scale, points, triangles, is_shell in solids:
        body = Drawing(ClosedSurface(points, triangles), brep, matrix=stretch(1 / scale))
        if is_shell:
            shells.append(body)
        else:
            bodies.append(body)
    return combine("union", *bodies, *enclosed(shells))


def _corners(content: bytes) -> Array:
    """Return the (n, 3, 3) corners of an STL file's triangles."""
    count = int.from_bytes(content[80:84], "little")
    if count and 0 <= len(content) - 84 - _FACET.itemsize * count < _FACET.itemsize:
        single = np.frombuffer(content, _FACET, count, 84)["corners"]
        # Take the shortest decimals, so that 0.1 meets the 0.1 of another solid.
        values, inverse = np.unique(single, return_inverse=True)
        return values.astype(str).astype(float)[inverse].reshape(-1, 3, 3)
    text = content.lower()
    if b"solid" not in text[:200] or b"facet" not in text:
        raise InputError(
            "this is no STL, STEP or BREP file, or it is truncated; fm.Mesh.read reads meshes"
        )
    vertices = re.findall(rb"vertex\s+(\S+)\s+(\S+)\s+(\S+)", text)
    try:
        return np.array(vertices, float).reshape(text.count(b"endfacet") or -2, 3, 3)
    except ValueError:
        raise InputError("the file is truncated, or a facet lacks three vertices") from None


def _polyhedra(corners: Array) -> Node:
    """Return what triangles enclose."""
    points, triangles = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    if not len(points) or not np.isfinite(points).all():
        raise InputError("the file has no triangles, or a coordinate is NaN or infinite")
    pairs = scipy.spatial.KDTree(points).query_pairs(
        1e-6 * np.ptp(points, axis=0).max(), output_type="ndarray"
    )
    label = topology.components(np.ascontiguousarray(pairs, np.int64), len(points))
    points = points[np.unique(label, return_index=True)[1]]
    triangles = label[triangles].reshape(-1, 3)
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    return combine("union", *enclosed([Polyhedron(shell) for shell in _shells(points, triangles)]))


def _shells(points: Array, triangles: Array) -> list[ClosedSurface]:
    """Return the connected surfaces, each with all its triangles facing the same way."""
    edges = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=-1).reshape(-1, 2)
    keys = np.sort(edges, axis=1) @ [len(points), 1]
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    for wrong, fault in (
        (counts == 1, "is open: {} edges have only one triangle"),
        (counts > 2, "touches itself or has inner walls: {} edges have over two triangles"),
    ):
        if wrong.any():
            place = points[edges[first[wrong.argmax()]]].mean(axis=0)
            raise InputError(
                f"the surface {fault.format(wrong.sum())}, as at {checks.show(place)}. A solid "
                "needs a closed, watertight surface; repair it, or export STEP"
            )
    # Each triangle is taken in both orientations, and linked to those that fit beside it.
    one, other = np.argsort(keys, kind="stable").reshape(-1, 2).T
    count, flipped = len(triangles), edges[one, 0] == edges[other, 0]
    rows = np.append(one // 3, one // 3 + count)
    links = rows, np.append(other // 3 + count * flipped, other // 3 + count * ~flipped)
    graph = coo_array((np.ones(len(rows)), links), shape=(2 * count, 2 * count))
    given, reverse = scipy.sparse.csgraph.connected_components(graph, directed=False)[1].reshape(
        2, -1
    )
    triangles = np.where((given > reverse)[:, None], triangles[:, ::-1], triangles)
    shells = []
    for group in split_by_tag(np.minimum(given, reverse), triangles).values():
        used, own = np.unique(group.members, return_inverse=True)
        x, own = points[used], own.reshape(-1, 3)
        volume = np.linalg.det((x - x[0])[own]).sum() / 6
        if abs(volume) > 1e-12 * np.ptp(x, axis=0).max() ** 3:
            shells.append(ClosedSurface(x, own if volume > 0 else own[:, ::-1]))
    if not shells:
        raise InputError("the surface encloses no volume")
    return shells
