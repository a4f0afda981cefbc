"""Making the solids of a recipe in OpenCASCADE."""

import tempfile
from itertools import pairwise
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

from . import facets

type Array = Any
#: Gmsh's entities, each as (dimension, tag).
type Shapes = list[tuple[int, int]]

occ = gmsh.model.occ
_KEEP = {"removeObject": False, "removeTool": False}


class Builder:
    """Makes volumes of recipes. Each kind of recipe has the method of its name.

    Balls and tori `turn` in themselves by an angle, which takes their poles and joins off the axes.
    """

    def __init__(self, most_facets: int = 0, turn: float = 0) -> None:
        self._most_facets, self._turn = most_facets, turn
        self._grains: dict[int, dict[int, Shapes]] = {}
        #: Whether small flat faces may stand for a curved one.
        self.faceted = False

    def regions(self, recipes: list[Any]) -> dict[int, int]:
        """Leave only volumes that share their faces, and return the last recipe that has each."""
        owners = {tag: k for k, recipe in enumerate(recipes) for _, tag in self.make(recipe)}
        one_family = len(self._grains) == 1 and all(recipe[0] == "grain" for recipe in recipes)
        if len(owners) > 1 and not one_family:
            tags = sorted(owners, key=owners.__getitem__)
            pieces = occ.fragment([(3, tag) for tag in tags], [], **_KEEP)[1]
            owners = {
                new: owners[old] for old, of in zip(tags, pieces, strict=True) for _, new in of
            }
        occ.remove([shape for shape in occ.getEntities(3) if shape[1] not in owners])
        select(3, list(owners))
        return owners

    def make(self, recipe: Any) -> Shapes:
        """Return the volumes of a recipe."""
        return [shape for shape in getattr(self, recipe[0])(*recipe[1:]) if shape[0] == 3]

    def boolean(self, operation: str, recipes: list[Any]) -> Shapes:
        """Combine solids. The operands stay, since grains may be needed again."""
        first, *others = operands = [self.make(recipe) for recipe in recipes]
        if operation == "intersection":
            for other in others:
                first = occ.intersect(first, other, **_KEEP)[0] if first and other else []
            return first
        if operation == "difference":
            tools = [shape for other in others for shape in other]
            return list(occ.cut(first, tools, **_KEEP)[0]) if first and tools else first
        shapes = list(dict.fromkeys(shape for operand in operands for shape in operand))
        return list(occ.fuse(shapes[:1], shapes[1:], **_KEEP)[0]) if len(shapes) > 1 else shapes

    def ball(self, matrix: Array) -> Shapes:
        """Make a sphere or an ellipsoid."""
        return _place(self._turned(occ.addSphere(0, 0, 0, _scale(matrix)), (1, 2, 3)), matrix)

    def torus(self, matrix: Array, tube: float) -> Shapes:
        """Make a torus."""
        scale = _scale(matrix)
        return _place(self._turned(occ.addTorus(0, 0, 0, scale, tube * scale), (0, 0, 1)), matrix)

    def _turned(self, tag: int, axis: tuple[int, int, int]) -> Shapes:
        if self._turn:
            occ.rotate([(3, tag)], 0, 0, 0, *axis, self._turn)
        return [(3, tag)]

    def cone(self, matrix: Array, bottom: float, top: float, height: float) -> Shapes:
        """Make a cone, or a cylinder, which may be elliptic and oblique."""
        axis = matrix[:3, 2] * height
        foot = matrix[:3, 3] - axis / 2
        frame, radii, _ = np.linalg.svd(matrix[:3, :2])
        upright = np.abs(axis @ frame[:, :2]).max() < 1e-12 * np.linalg.norm(axis)
        if upright and radii[0] - radii[1] < 1e-12 * radii[0]:
            if bottom == top:
                return [(3, occ.addCylinder(*foot, *axis, bottom * radii[0]))]
            return [(3, occ.addCone(*foot, *axis, bottom * radii[0], top * radii[0]))]
        if bottom == top:
            disc = occ.addDisk(*foot, *radii * bottom, zAxis=frame[:, 2], xAxis=frame[:, 0])
            return list(occ.extrude([(2, disc)], *axis))
        low, high, length = _scale(matrix) * np.array([bottom, top, height])
        return _place([(3, occ.addCone(0, 0, -length / 2, 0, 0, length, low, high))], matrix)

    def prism(self, loops: list[list[Array]], axis: Array) -> Shapes:
        """Extrude an outline with holes."""
        wires = []
        for given in loops:  # Gmsh wants holes to run the same way round as the outline.
            alike = _area_vector(given) @ _area_vector(loops[0]) > 0
            loop = given if alike else [piece[::-1] for piece in given[::-1]]
            ends = [occ.addPoint(*piece[0]) for piece in loop]
            curves = []
            for piece, (a, b) in zip(loop, pairwise([*ends, ends[0]]), strict=True):
                inner = [occ.addPoint(*point) for point in piece[1:-1]]
                curves.append(occ.addSpline([a, *inner, b]) if inner else occ.addLine(a, b))
            wires.append(occ.addCurveLoop(curves))
        return list(occ.extrude([(2, occ.addPlaneSurface(wires))], *axis))

    def polyhedron(self, points: Array, triangles: Array) -> Shapes:
        """Make a volume of triangles. Those of a curved surface are replaced by ones of size 1."""
        if len(triangles) > self._most_facets and facets.is_curved(points, triangles):
            self.faceted = True
            points, triangles = facets.coarsened(points, triangles)
        faces = _Faces(points)
        shell = [faces.add(*loops) for loops in facets.polygons(points, triangles)]
        return [(3, occ.addVolume([occ.addSurfaceLoop(shell)]))]

    def drawing(self, matrix: Array, brep: bytes) -> Shapes:
        """Load a solid."""
        return _place(load(brep, ".brep", _scale(matrix)), matrix)

    def grain(self, family: Any, cells: list[int]) -> Shapes:
        """Return the cells of one grain. The first call cuts up the whole solid."""
        if id(family) not in self._grains:
            self._grains[id(family)] = self._cut_up(*family)
        return [shape for cell in cells for shape in self._grains[id(family)].get(cell, [])]

    def _cut_up(
        self, recipe: Any, points: Array, cells: list[Any], seeds: Array | None, matrix: Array
    ) -> dict[int, Shapes]:
        """Return the volumes of each cell. Without `seeds` they have a gap, which is number -1."""
        whole, faces = self.make(recipe), _Faces(points)
        shells = [[faces.add(polygon) for polygon in cell] for cell in cells]
        if not whole or len(cells) == 1:
            return {0: whole}
        if seeds is None:
            tools = [(3, occ.addVolume([occ.addSurfaceLoop(shell)])) for shell in shells]
        else:
            tools = [(2, wall) for shell in shells for wall in shell]
        pieces = occ.fragment(whole, tools)[1]
        inside = {shape for of in pieces[: len(whole)] for shape in of}
        grains: dict[int, Shapes] = {}
        if seeds is None:
            grains = {k: sorted(inside & set(of)) for k, of in enumerate(pieces[len(whole) :])}
            return grains | {-1: sorted(inside.difference(*grains.values()))}
        for shape in sorted(inside):  # A cell is convex, so it holds the centroid of any part.
            centre = np.linalg.solve(matrix, [*occ.getCenterOfMass(*shape), 1])[: seeds.shape[1]]
            grains.setdefault(int(((seeds - centre) ** 2).sum(axis=1).argmin()), []).append(shape)
        return grains


class _Faces:
    """Makes flat faces that share their vertices and edges."""

    def __init__(self, points: Array) -> None:
        self._points = points
        self._vertices: dict[int, int] = {}
        self._edges: dict[tuple[int, int], int] = {}

    def _edge(self, a: int, b: int) -> int:
        if (b, a) in self._edges:
            return -self._edges[b, a]
        if (a, b) not in self._edges:
            for k in (a, b):
                if k not in self._vertices:
                    self._vertices[k] = occ.addPoint(*self._points[k])
            self._edges[a, b] = occ.addLine(self._vertices[a], self._vertices[b])
        return self._edges[a, b]

    def add(self, *loops: list[int]) -> int:
        """Return the face within a loop of points, and outside any further ones."""
        edges = ([self._edge(a, b) for a, b in pairwise([*loop, loop[0]])] for loop in loops)
        return int(occ.addPlaneSurface([occ.addCurveLoop(wire) for wire in edges]))


def load(content: bytes, suffix: str, scale: float, dimensions: tuple[int, ...] = (3,)) -> Shapes:
    """Return the volumes of a STEP or BREP file, or its shapes of some dimensions."""
    gmsh.option.setNumber("Geometry.OCCScaling", scale)
    gmsh.option.setNumber("Geometry.OCCImportLabels", 0)  # They take a time that grows as a square.
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"solid{suffix}")).write_bytes(content)
        shapes = occ.importShapes(str(path), highestDimOnly=dimensions == (3,))
    return [shape for shape in shapes if shape[0] in dimensions]


def select(dimension: int, tags: list[int]) -> None:
    """Hide all but some entities and their boundaries. Removing the rest takes quadratic time."""
    occ.synchronize()
    gmsh.model.setVisibility(gmsh.model.getEntities(), 0)
    gmsh.model.setVisibility([(dimension, tag) for tag in tags], 1, recursive=True)


def selected(dimension: int) -> Shapes:
    """Return the entities that are not hidden."""
    return [
        shape for shape in gmsh.model.getEntities(dimension) if gmsh.model.getVisibility(*shape)
    ]


def _area_vector(loop: list[Array]) -> Array:
    points = np.vstack(loop) - loop[0][0]
    return np.cross(points[:-1], points[1:]).sum(axis=0) / 2


def _scale(matrix: Array) -> float:
    return float(np.cbrt(abs(np.linalg.det(matrix))))


def _place(shapes: Shapes, matrix: Array) -> Shapes:
    """Apply what remains of an affine map after `_scale`.

    A general map turns all faces into splines, so a rigid one is applied as such.
    """
    linear = matrix[:3, :3] / _scale(matrix)
    if np.abs(linear @ linear.T - np.eye(3)).max() > 1e-12 or np.linalg.det(linear) < 0:
        occ.affineTransform(shapes, np.column_stack([linear, matrix[:3, 3]]).ravel())
        return shapes
    if np.abs(linear - np.eye(3)).max() > 1e-12:
        axis = np.linalg.svd(linear - np.eye(3))[2][2]
        sine = axis @ (linear - linear.T)[[2, 0, 1], [1, 2, 0]]
        occ.rotate(shapes, 0, 0, 0, *axis, np.arctan2(sine, np.trace(linear) - 1))
    occ.translate(shapes, *matrix[:3, 3])
    return shapes
