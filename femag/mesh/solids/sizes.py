"""The cell size that a user asks for: a number, a dict by region, or a function of x."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.pointwise import Evaluator
from femag.core.types import Array
from femag.mesh.solids.bounds import loose_bounds
from femag.mesh.solids.tessellation import Grain, wholes
from femag.mesh.solids.tree import Node, combine

_MOST_SAMPLES = 2e6


class Sizes:
    """Cell sizes in units of the least one."""

    def __init__(self, h: Any, trees: dict[str | None, Node]) -> None:
        self._trees = list(trees.values())
        self._union = combine("union", *wholes(self._trees))
        hull = loose_bounds(self._union)
        #: For a function: the corners of a box, and the sizes on a lattice that fills it.
        self.sampled: tuple[Array, Array] | None = None
        if callable(h):
            box, values = _sample(h, hull, self._union)
            least = values.min()
            self.sampled, sizes = (box / least, values / least), np.full(len(trees), values.max())
        else:
            sizes = _by_region(h, list(trees))
            least = sizes.min()
        # OpenCASCADE's tolerances must stay far below the size of the solid.
        #: The unit of length, in metres.
        self.unit = float(min(least, np.ptp(hull, axis=0).max()))
        #: The greatest size in each region.
        self.regions = sizes / self.unit if least == self.unit else np.ones(len(trees))
        self.sampled = self.sampled if least == self.unit else None
        self.uniform = self.regions.max() < 1 + 1e-9

    def repeat(self, axes: Array) -> None:
        """Give the opposite faces along some axes the lesser of the function's two sizes."""
        if self.sampled is None:
            return
        for axis in axes:
            values = np.moveaxis(self.sampled[1], axis, 0)
            values[[0, -1]] = values[[0, -1]].min(axis=0)

    def at(self, x: Array) -> Array:
        """Return the function's sizes at (n, 3) points; infinite ones if there is no function."""
        if self.sampled is None:
            return np.full(len(x), np.inf)
        box, values = self.sampled
        last = np.array(values.shape) - 1
        index = np.clip(((x - box[0]) / (box[1] - box[0]) * last).round(), 0, last).astype(int)
        return values[*index.T]

    def cuboids(self, dz: float | None) -> float:
        """Estimate how many cuboids of these sizes the solids hold."""
        total, shares = 0.0, np.random.default_rng(0).random((2000, 3))
        for tree, size in zip(self._trees, self.regions, strict=True):
            sides = np.maximum(tree.hull[1] - tree.hull[0], 0)
            x = tree.hull[0] + sides * shares[: 50 if isinstance(tree, Grain) else None]
            steps = np.repeat(np.minimum(self.at(x / self.unit), size)[:, None], 3, 1) * self.unit
            steps[:, 2] = dz or steps[:, 2]
            total += np.mean(np.maximum(1, sides / steps).prod(axis=1) * tree.contains(x))
        return total


def _by_region(h: Any, names: list[str | None]) -> Array:
    if not isinstance(h, Mapping):
        if np.iterable(h):
            raise InputError(
                f"a mesh takes one length as h, not {checks.show(h)}; dz gives its layers' height"
            )
        return np.full(len(names), checks.positive("h", h))
    if None in names:
        raise InputError("h can be a dict only if the solids are one too, as in {'dot': solid}")
    sizes = {}
    for key, size in h.items():
        for name in key if isinstance(key, tuple) else (key,):
            if name not in names:
                raise InputError(f"h names {name!r}, but the solids are {checks.show(names)}")
            sizes[name] = checks.positive(f"h[{key!r}]", size)
    if missing := [name for name in names if name not in sizes]:
        raise InputError(f"h gives no cell size for {checks.show(missing)}; each solid needs one")
    return np.array([sizes[name] for name in names])


def _sample(h: Any, hull: Array, solid: Node) -> tuple[Array, Array]:
    """Return a box, and the function's values on a lattice that is finer than the least of them."""
    evaluate, sides = Evaluator("h", h, ()), np.ptp(hull, axis=0)
    box, step = hull + np.outer([-1e-4, 1e-4], sides), sides.max() / 100
    for _ in range(3):
        while np.prod(np.ceil(sides / step) + 2) > _MOST_SAMPLES:
            step *= 1.1
        counts = np.ceil(sides / step).astype(int) // 2 * 2 + 3  # Odd, to include the middle.
        x = np.stack(np.meshgrid(*map(np.linspace, *hull, counts), indexing="ij")).reshape(3, -1)
        with np.errstate(all="ignore"):
            values = evaluate(h, x)
        bad = ~(np.isfinite(values) & (values > 0))
        middle = hull.mean(axis=0)
        within = bad.all() | solid.contains(middle + (x.T[bad] - middle) * (1 - 1e-9))
        if within.any():
            raise InputError(
                f"h must be a positive length in metres, but is {values[bad][within][0]} at x = "
                f"{checks.show(x.T[bad][within][0])}"
            )
        # What the function says far outside the solid must not refine anything.
        inside = solid.contains(middle + (x.T - middle) * (1 - 1e-9))
        known = values[inside] if inside.any() else values[~bad]
        values = np.clip(np.where(bad, np.inf, values), known.min(), known.max())
        if step <= values.min() / 2 or len(values) > _MOST_SAMPLES / 2:
            break
        step = values.min() / 2.5
    return box, values.reshape(counts)
