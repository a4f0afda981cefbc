"""The solid that users hold."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.solids.bounds import require_one_scale, tight_bounds
from femag.mesh.solids.tree import Boolean, Node, combine, shift, stretch

_MOST_COPIES = 100_000
_MOST_BODIES = 1_000_000
#: Each level of a tree takes two of the 1000 calls that Python lets a script nest.
_MOST_LEVELS = 400


@dataclass(frozen=True, eq=False, repr=False)
class Solid:
    """A body without a mesh. It never changes: operators and methods each give a new one."""

    tree: Node

    def __post_init__(self) -> None:
        _require_few(self.tree.bodies)
        if self.tree.levels > _MOST_LEVELS:
            raise InputError(
                f"these booleans are nested more than {_MOST_LEVELS} deep, which is the limit. A "
                "chain of one kind counts once, so join all that is added, and then subtract all "
                "the holes"
            )

    def _with(self, operation: str, other: object) -> Solid:
        return Solid(combine(operation, self.tree, tree_of(f"each part of a {operation}", other)))

    def __or__(self, other: Solid) -> Solid:
        return self._with("union", other)

    def __and__(self, other: Solid) -> Solid:
        return self._with("intersection", other)

    def __sub__(self, other: Solid) -> Solid:
        return self._with("difference", other)

    def __add__(self, other: object) -> Solid:
        raise InputError("solids have no +; write a | b for a union, or a.translate(vector)")

    def translate(self, vector: Sequence[float]) -> Solid:
        """Return it moved.

        - `vector` (m): the displacement.
        """
        return Solid(self.tree.mapped(shift(checks.array("vector", vector, (3,)))))

    def rotate(self, angle: float, axis: Sequence[float] = (0, 0, 1)) -> Solid:
        """Return it turned about the origin, by the right-hand rule.

        - `angle` (rad): the angle.
        - `axis`: the direction of the axis.
        """
        n, turn = checks.direction("axis", axis), checks.number("angle", angle)
        cos, sin, matrix = np.cos(turn), np.sin(turn), np.eye(4)
        matrix[:3, :3] = cos * np.eye(3) + sin * np.cross(np.eye(3), n) + (1 - cos) * np.outer(n, n)
        whole = np.abs(matrix - matrix.round()) < 1e-14  # Quarter turns are exact.
        return Solid(self.tree.mapped(np.where(whole, matrix.round(), matrix)))

    def scale(self, factor: float | Sequence[float]) -> Solid:
        """Return it scaled about the origin.

        - `factor` (1): one number, or one for each axis. A negative one mirrors.
        """
        factors = checks.array("factor", factor, (3,) if np.iterable(factor) else ())
        if not factors.all():
            raise InputError(f"factor = {checks.show(factor)} leaves no volume; 1 keeps a length")
        return Solid(self.tree.mapped(stretch(factors)))

    def repeat(self, counts: Sequence[int], pitch: float | Sequence[float]) -> Solid:
        """Return an array of copies, centred where it is itself.

        - `counts`: the numbers of copies along x, y and z, or along x and y.
        - `pitch` (m): the distance between their centres: one length, or one for each count.
        """
        axes = len(checks.array("counts", counts, (-1,)))
        numbers = [checks.count("each of counts", n) for n in counts]
        if not 1 <= axes <= 3:
            raise InputError(f"counts must be like (4, 3, 1), not {checks.show(counts)}")
        tree = self.tree
        parts = len(tree.operands) if isinstance(tree, Boolean) and tree.operation == "union" else 1
        if (copies := parts * math.prod(numbers)) > _MOST_COPIES:
            raise InputError(
                f"counts = {checks.show(counts)} gives {copies} copies, those within the solid "
                f"included, and there may be at most {_MOST_COPIES}"
            )
        _require_few(tree.bodies * math.prod(numbers))
        steps = np.broadcast_to(checks.array("pitch", pitch, (axes,) * np.iterable(pitch)), axes)
        if any(n > 1 and step == 0 for n, step in zip(numbers, steps, strict=True)):
            raise InputError(f"pitch = {checks.show(pitch)} puts copies in one place")
        extent = np.abs(steps * np.subtract(numbers, 1)).max()
        require_one_scale(extent, np.ptp(tree.hull, axis=0).max(), f"pitch = {checks.show(pitch)}")
        rows = [(np.arange(n) - (n - 1) / 2) * step for n, step in zip(numbers, steps, strict=True)]
        places = product(*rows, *[np.zeros(1)] * (3 - axes))
        return Solid(combine("union", *(self.tree.mapped(shift(np.array(x))) for x in places)))

    @property
    def bounds(self) -> Array:
        """The lower and the upper corner of the bounding box in metres, as a (2, 3) array."""
        return tight_bounds([self.tree])

    def __repr__(self) -> str:
        size = " × ".join(f"{max(b - a, 0) * 1e9:.4g}" for a, b in self.tree.hull.T)
        return f"Solid(within {size} nm)"


def _require_few(bodies: int) -> None:
    if bodies > _MOST_BODIES:
        raise InputError(
            f"this solid is made of {bodies} simple bodies, and the limit is {_MOST_BODIES}; for "
            "an endless array, take one cell with periodic="
        )


def tree_of(name: str, solid: object) -> Node:
    """Return the tree of what must be a solid."""
    if not isinstance(solid, Solid):
        raise InputError(
            f"{name} must be a solid, such as fm.solids.box(size), not {checks.show(solid)}"
        )
    return solid.tree


def named_trees(solids: object) -> dict[str | None, Node]:
    """Return the tree of each region, of one solid or of a dict of them."""
    if isinstance(solids, Solid):
        return {None: solids.tree}
    if not (isinstance(solids, Mapping) and solids and all(isinstance(k, str) for k in solids)):
        raise InputError(
            "solids must be one solid of fm.solids, such as a | b, or a dict {name: solid}, not "
            f"{checks.show(solids)}"
        )
    return {name: tree_of(f"solids[{name!r}]", solid) for name, solid in solids.items()}
