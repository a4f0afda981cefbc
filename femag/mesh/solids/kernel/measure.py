"""Questions to the present model: its exact extent, and along which axis it is flat."""

from typing import Any

import gmsh
import numpy as np

from .build import selected

type Array = Any

model = gmsh.model


def _lattice(low: Array, high: Array, count: int) -> Array:
    return np.stack(np.meshgrid(*np.linspace(low, high, count).T), -1).reshape(-1, len(low))


def _furthest(dimension: int, tag: int, direction: Array) -> Array | None:
    """Return the outermost point of a curve or a face, by zooming in on its parameters."""
    first, last = low, high = np.array(model.getParametrizationBounds(dimension, tag))
    best, count = None, 33
    for _ in range(16):
        uv = _lattice(low, high, count)
        x = model.getValue(dimension, tag, uv.ravel()).reshape(-1, 3)
        order = np.argsort(-x @ direction)
        k = next((k for k in order if dimension == 1 or model.isInside(2, tag, uv[k], True)), None)
        if k is None:
            break
        best, step, count = x[k], (high - low) / (count - 1), 7
        low, high = np.maximum(first, uv[k] - step), np.minimum(last, uv[k] + step)
    return best


def outermost() -> Array:
    """Return the vertices, and the points at which the model reaches furthest along the axes.

    OpenCASCADE's own boxes have room to spare, so they only tell where to search.
    """
    points = [model.getValue(0, tag, []) for _, tag in selected(0)]
    for side, direction in enumerate(np.vstack([-np.eye(3), np.eye(3)])):
        reach = (np.array(points) @ direction).max()
        for shape in selected(1) + selected(2):
            beyond = model.getBoundingBox(*shape)[side] * direction.sum() > reach + 1e-6
            if beyond and model.getType(*shape) not in ("Plane", "Line", "Unknown"):
                point = _furthest(*shape, direction)
                if point is not None:
                    points.append(point)
                    reach = max(reach, point @ direction)
    return np.array(points)


def caps(axis: int) -> dict[int, float] | None:
    """Return the height of each face across an axis, if all other faces run along it."""
    found = {}
    for _, tag in selected(2):
        low, high = np.array(model.getParametrizationBounds(2, tag))
        count = 1 if model.getType(2, tag) == "Plane" else 7
        uv = _lattice(low + 0.07 * (high - low), high - 0.04 * (high - low), count)
        along = np.abs(model.getNormal(tag, uv.ravel())[axis::3])
        if along.min() > 1 - 1e-13:
            found[tag] = float(model.getValue(2, tag, uv[0])[axis])
        elif along.max() > 1e-7:
            return None
    return found
