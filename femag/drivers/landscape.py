"""A system's energy as a function on the product of unit spheres."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from femag.core.constants import MU0
from femag.core.errors import ConvergenceError, InputError
from femag.core.jit import kernel
from femag.core.parallel import largest, total
from femag.core.types import Array, Options
from femag.drivers.model import linear_part
from femag.fem import assemble, vectors
from femag.fem.contribution import Contribution, Cost
from femag.fem.linear import LinearField
from femag.fem.tangent import TangentSystem
from femag.system import System

#: The preconditioner's least curvature, over Ms: it stands for the terms that it leaves out.
_FLOOR = 0.02


class Landscape:
    """The energy of a system as minimisers see it: in units of µ0 times its total moment."""

    def __init__(self, system: System, options: Options) -> None:
        self.system, self.parts, self._options = system, system._parts(), options
        for term, part in zip(system.terms, self.parts, strict=True):
            if not part.has_energy:
                raise InputError(
                    f"{type(term).__name__} is a torque without an energy, so this system has no "
                    "energy landscape; remove it with system.remove(term), or use fm.evolve"
                )
        self.comm, self.domain = system.mesh.comm, system._domain
        moment = float(total(self.comm, system._moments.sum()))
        self.shares, self.unit = system._moments / moment, MU0 * moment
        self.Ms = float(largest(self.comm, system._Ms.max(initial=0)))
        self.evaluations = 0
        self._linear = linear_part(system, [p for p in self.parts if p.cost is Cost.LINEAR])
        self._others = [part for part in self.parts if part.cost is not Cost.LINEAR]

    @classmethod
    def of(cls, system: System, options: Options) -> "Landscape":
        """Return the system's landscape, which is kept for as long as its terms stay the same."""
        kept: Landscape | None = system._kept.get("landscape")
        if kept is None or kept.parts != system._parts() or kept._options != options:
            kept = system._kept["landscape"] = cls(system, options)
        kept.evaluations = 0
        return kept

    def field(self, m: Array) -> Array:
        """Return the effective field."""
        self.evaluations += 1
        field = self._linear(m)
        for part in self._others:
            field += part.field(m, self.system.t)
        return field

    def energy(self, m: Array) -> float:
        """Return the energy in J."""
        return float(sum(part.energy(m, self.system.t) for part in self.parts))

    def hessian(self, m: Array, field: Array) -> Callable[[Array], Array]:
        """Return the Hessian on the sphere, as a map of tangent vectors to fields."""
        responses = [part.response(m, self.system.t) for part in self._others]
        along = vectors.dots(m, field)[:, None]

        def apply(v: Array) -> Array:
            self.evaluations += 1
            change = self._linear.product(v)
            for response in responses:
                change += response(v)
            return vectors.tangential(m, along * v - change)

        return apply

    def dot(self, a: Array, b: Array) -> float:
        """Return the mean of a·b, weighted by the moments."""
        return float(total(self.comm, vectors.inner(self.shares, a, b)))

    def longest(self, v: Array) -> float:
        """Return the length of the longest vector."""
        return float(largest(self.comm, vectors.longest(v)))

    def distance(self, v: Array) -> float:
        """Return the root mean square of the vectors, in the body where that is largest."""
        count, body = self.domain.bodies
        if count == 1:
            return float(np.sqrt(self.dot(v, v)))
        sums = [
            np.bincount(body[: len(v)], self.shares * w, count) for w in (vectors.dots(v, v), 1)
        ]
        squares, shares = total(self.comm, np.array(sums, float))
        return float(np.sqrt((squares / shares).max()))

    @cached_property
    def _metric(self) -> "_Metric":
        return _Metric(self, self._options)

    def precondition(self, m: Array, field: Array, v: Array) -> Array:
        """Solve roughly with a positive definite stand-in for the Hessian."""
        return self._metric.solve(m, field, v, _FLOOR * self.Ms, 0.03)

    def implicit_step(self, m: Array, field: Array, force: Array, step: float) -> Array:
        """Return the change of m in a backward Euler step of gradient flow, with that stand-in."""
        return self._metric.solve(m, field, force, 1 / step, 1e-3)


class _Metric:
    """Exchange, plus each node's own curvature made positive."""

    def __init__(self, landscape: Landscape, options: Options) -> None:
        domain = landscape.domain
        stiff = [part for part in landscape.parts if _is_laplacian(part)]
        scalar = LinearField(domain, linear_part(landscape.system, stiff).scalar)
        self._exchange = scalar
        self._system = TangentSystem("the minimiser's preconditioner", scalar, True, options)
        self._tensors = np.zeros((domain.size, 3, 3))
        for part in landscape.parts:
            if part.linear is not None:
                blocks = part.linear.blocks
                row = assemble.row_numbers(blocks)
                own = blocks.indices == row + domain.offset
                self._tensors[row[own]] += blocks.data[own]
                if part not in stiff:
                    diagonal = part.linear.scalar.diagonal(domain.offset) if domain.size else 0
                    self._tensors += np.multiply.outer(diagonal, np.eye(3))
        self._weights = landscape.shares * domain.global_size / landscape.Ms
        self._floor = 0.0
        self._at: Array | None = None

    def solve(self, m: Array, field: Array, v: Array, floor: float, rtol: float) -> Array:
        if self._at is not m or self._floor != floor:
            frames, self._at, self._floor = self._system.turn_to(m), m, floor
            along = vectors.dots(m, field - self._exchange.product(m))
            curvature = _curvature(frames, self._tensors, along, self._floor, self._weights)
            self._system.fill(curvature, self._weights)
        solution = self._system.solve(v * self._weights[:, None], rtol)
        if solution is None:
            raise ConvergenceError(
                f"{self._system.solver.failure}; try other petsc_options, or method='bb'"
            )
        return solution


def _is_laplacian(part: Contribution) -> bool:
    """Tell whether the scalar part of a field is like exchange: zero for a uniform m."""
    if part.linear is None:
        return False
    scalar = part.linear.scalar
    sizes = [np.abs(scalar.sum(axis=1)).max(initial=0), np.abs(scalar.data).max(initial=0)]
    sums, entries = largest(part.domain.comm, np.array(sizes))
    return bool(sums < 1e-9 * entries)


@kernel
def _curvature(frames: Array, tensors: Array, along: Array, floor: float, weights: Array) -> Array:
    """Return m·H − Tᵀ B T for each node, with `floor` added to its eigenvalues' sizes."""
    out, c = np.empty((len(along), 2, 2)), np.empty((2, 2))
    for i in range(len(along)):
        for a in range(2):
            for b in range(2):
                c[a, b] = along[i] * (a == b)
                for p in range(3):
                    for q in range(3):
                        c[a, b] -= frames[i, a, p] * tensors[i, p, q] * frames[i, b, q]
        mean, half, off = (c[0, 0] + c[1, 1]) / 2, (c[0, 0] - c[1, 1]) / 2, (c[0, 1] + c[1, 0]) / 2
        radius = np.sqrt(half**2 + off**2) + 1e-300
        high, low = max(mean + radius, 0) + floor, max(mean - radius, 0) + floor
        mean, factor = weights[i] * (high + low) / 2, weights[i] * (high - low) / (2 * radius)
        out[i, 0, 0], out[i, 1, 1] = mean + factor * half, mean - factor * half
        out[i, 0, 1] = out[i, 1, 0] = factor * off
    return out
