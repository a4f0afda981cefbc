"""Long rectangles, cut into near squares before they are bisected.

The halves of a rectangle within √3 : 1 come out of bisection in a regular pattern. Those of a
longer one do not, and a wall's energy then ripples with the period of the first mesh.
"""

import numpy as np

from femag.core.types import Array
from femag.mesh.refinement.simplices import Simplices

#: Rectangles are cut if they are between so many times as long as they are wide. Longer ones are
#: likely meant to be so, and would give too many squares.
_LONG = 1.7, 6.5


def diagonals(plan: Simplices) -> Array | None:
    """Return the mask of the slanting faces, if all cells are halves of equal long rectangles."""
    corners = plan.points[plan.cells]
    sides = np.ptp(corners[0], axis=0)
    steps = (corners - plan.points.min(axis=0)) / sides
    whole = np.rint(steps)
    if np.abs(steps - whole).max() > 1e-6 or (np.ptp(whole, axis=1) != 1).any():
        return None
    slanting = (np.roll(whole, 1, axis=1) != np.roll(whole, 2, axis=1)).all(axis=2)
    return slanting if _LONG[0] < sides.max() / sides.min() < _LONG[1] else None


def squared(plan: Simplices) -> Simplices:
    """Return such a plan with each rectangle cut across. Its halves count as the rectangle's."""
    low, sides = plan.points.min(axis=0), np.ptp(plan.points[plan.cells[0]], axis=0)
    long, counts = int(sides.argmax()), np.rint(sides / sides.min()).astype(np.int64)
    steps = np.rint((plan.points[plan.cells] - low) / sides).astype(np.int64)
    first, shifts = steps.min(axis=1, keepdims=True), np.outer(range(counts[long]), np.eye(2)[long])
    corners = (steps + first * (counts - 1) + shifts.astype(np.int64)[:, None, None]).reshape(
        -1, 3, 2
    )
    a, b = np.roll(corners, 1, axis=1), np.roll(corners, 2, axis=1)
    on_a_side = ((a == b) & (a % counts == 0)).any(axis=2)
    places, cells = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    origins, faces = np.tile(plan.origins, counts[long]), np.where(on_a_side, np.arange(3), -1)
    return Simplices(low + places * sides / counts, cells.reshape(-1, 3), origins, faces)
