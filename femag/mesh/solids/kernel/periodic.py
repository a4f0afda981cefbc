"""Making Gmsh mesh the opposite faces of a periodic cell alike.

`faces` has the places of the cell's lower and upper faces along each axis, or NaN. A side is a face
of a volume, or in a plan an edge, that lies in one of those.
"""

from dataclasses import dataclass
from typing import Any

import gmsh
import numpy as np

from .build import occ, select, selected

type Array = Any

model = gmsh.model
#: Places that are closer than this are one. OpenCASCADE's boxes and splines are less exact.
_SAME, _ROUGH = 1e-6, 1e-3


@dataclass
class _Side:
    tag: int
    #: The vector that leads to it from the lower face. The box and the vertices are moved there.
    step: Array
    box: Array
    vertices: Array
    curves: list[int]

    def equals(self, other: "_Side") -> bool:
        if (len(self.vertices), len(self.curves)) != (len(other.vertices), len(other.curves)):
            return False
        gaps = np.abs(self.vertices[:, None] - other.vertices).max(axis=2).min(axis=1)
        if gaps.max() > _SAME:
            return False
        for curve in self.curves:
            middle = np.mean(model.getParametrizationBounds(1, curve))
            x = model.getValue(1, curve, [middle]) - self.step + other.step
            nearest = (model.getClosestPoint(1, tag, x)[0] for tag in other.curves)
            if not any(np.abs(point - x).max() < _ROUGH for point in nearest):
                return False
        return True

    def may_meet(self, other: "_Side") -> bool:
        return bool((self.box[0] < other.box[1]).all() and (other.box[0] < self.box[1]).all())


def _sides(dimension: int, axis: int, place: float, step: Array) -> list[_Side]:
    found = []
    for shape in selected(dimension - 1):
        box = np.reshape(model.getBoundingBox(*shape), (2, 3))
        if np.abs(box[:, axis] - place).max() < _ROUGH:
            ends = {tag for _, tag in model.getBoundary([shape], False, False, True)}
            vertices = np.array([model.getValue(0, tag, []) for tag in ends])
            curves = list(model.getAdjacencies(*shape)[1]) if dimension == 3 else []
            if np.abs(vertices[:, axis] - place).max() < 10 * _SAME:
                found.append(_Side(shape[1], step, box - step, vertices - step, curves))
    return found


def _compare(dimension: int, faces: Array) -> tuple[list[Any], list[Any]]:
    """Return the equal sides as (lower, upper, period), and as (side, step) the others that face
    one.
    """
    pairs, unequal = [], []
    for axis in np.flatnonzero(np.isfinite(faces[0])).tolist():
        step = np.eye(3)[axis] * (faces[1, axis] - faces[0, axis])
        lower = _sides(dimension, axis, faces[0, axis], 0 * step)
        upper = _sides(dimension, axis, faces[1, axis], step)
        centres, equal = np.reshape([side.vertices.mean(axis=0) for side in upper], (-1, 3)), set()
        for side in lower:
            for k in np.flatnonzero(
                np.abs(centres - side.vertices.mean(axis=0)).max(axis=1) < _ROUGH
            ):
                if side.equals(upper[k]):
                    pairs.append((side.tag, upper[k].tag, step))
                    equal |= {side.tag, upper[k].tag}
        lower, upper = ([s for s in sides if s.tag not in equal] for sides in (lower, upper))
        for own, others, way in (lower, upper, step), (upper, lower, -step):
            unequal += [(side.tag, way) for side in own if any(map(side.may_meet, others))]
    return pairs, unequal


def match[T](dimension: int, owners: dict[int, T], faces: Array) -> tuple[dict[int, T], list[Any]]:
    """Tie each side's mesh to that of its image. Return the new owners, and the pairs of tags.

    Where the sides differ, as at a step, each is first cut by the outlines of those opposite.
    """
    pairs, unequal = _compare(dimension, faces)
    for _ in range(3):  # A cut in one face may end on an edge of the cell, and so reach the next.
        if not unequal:
            break
        before = [len(selected(k)) for k in range(dimension)]
        tools = [occ.copy([(dimension - 1, tag)])[0] for tag, _ in unequal]
        for tool, (_, step) in zip(tools, unequal, strict=True):
            occ.translate([tool], *step)
        pieces = occ.fragment([(dimension, tag) for tag in owners], tools, -1, False, False)[1]
        owners = {
            new: owners[old] for old, of in zip(owners, pieces, strict=False) for _, new in of
        }
        select(dimension, list(owners))
        pairs, unequal = _compare(dimension, faces)
        if before == [len(selected(k)) for k in range(dimension)]:
            break
    for lower, upper, step in pairs:
        matrix = np.eye(4)
        matrix[:3, 3] = step
        model.mesh.setPeriodic(dimension - 1, [upper], [lower], matrix.ravel())
    return owners, [pair[:2] for pair in pairs]
