"""Whether any direction lowers the energy: the one test that tells a minimum from a saddle.

A search for the lowest eigenvalue cannot tell, since it may linger on another one for long.
Conjugate gradients can: while all their steps meet a positive curvature, the residual along a
direction of negative curvature only grows. So if they converge on a random load, there is none.

The solution for an earlier, positive Hessian is a good first guess, and hides nothing: along a
direction whose curvature has turned negative since, it adds to the residual.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, mul

import numpy as np
import scipy

from femag.core.errors import ConvergenceError
from femag.core.types import Array
from femag.linalg.products import Operator

_MAX_STEPS = 5000
#: A rough preconditioner differs from step to step, so the iteration forgets the flattest
#: directions that it has found. If it has not ended after so many steps, it takes the fine one.
_ROUGH_STEPS = 40
#: Any one of n directions holds about 1 / n of the load's square. The test ends at this much of it.
_RESIDUAL = 1e-5
#: The search for the lowest curvature ends once a step gains less than this share of it.
_SETTLED, _MAX_SEARCH = 1e-3, 200


@dataclass(frozen=True)
class Mode:
    """A direction of length one, and the curvature of the energy along it, in A/m."""

    direction: Array
    curvature: float


@dataclass
class Curvatures:
    """A Hessian, which is symmetric under the product `dot`, with a positive preconditioner."""

    hessian: Operator
    precondition: Operator
    dot: Callable[[Array, Array], complex]
    #: A random vector, and the number of directions.
    load: Array
    size: int
    #: A curvature that is closer to zero than this, in A/m, counts as flat.
    flat: float
    #: The solution for the load: a guess before the test, and the result after one that passes.
    response: Array | None = None
    #: The same preconditioner, if that is an iteration which can be taken further.
    precondition_finely: Operator | None = None

    def way_down(self) -> Array | None:
        """Return a direction whose curvature is below `-flat`, or `None` if there is none."""
        dot = self.dot
        solution, residual = self._start()
        limit = _RESIDUAL / self.size * self._real_dot(self.load, self.load)
        direction = image = 0 * residual
        curvature = 1.0
        for step in range(_MAX_STEPS):
            if self._real_dot(residual, residual) <= limit:
                self.response = solution
                return None
            finely = self.precondition_finely if step >= _ROUGH_STEPS else None
            smoothed = (finely or self.precondition)(residual)
            share = dot(image, smoothed) / curvature * (step != _ROUGH_STEPS)
            direction = smoothed - share * direction
            del smoothed, image  # They would add to the peak of memory.
            image = self._shifted(direction)
            curvature = self._real_dot(direction, image)
            if curvature <= 0:
                return direction
            length = dot(direction, residual) / curvature
            solution = solution + length * direction
            residual = residual - length * image
        raise ConvergenceError(
            f"{_MAX_STEPS} steps have not shown whether m is a minimum or a saddle; "
            "change the field a little"
        )

    def softest(self, start: Array, settled: float = _SETTLED) -> Mode:
        """Lower the curvature of a real direction until it has `settled`, by Knyazev's LOBPCG."""
        best = self._with_image(start)
        last: list[tuple[Array, Array]] = []
        curvature = self._real_dot(*best)
        for _ in range(_MAX_SEARCH):
            residual = best[1] - curvature * best[0]
            correction = self.precondition(residual)
            if not self._real_dot(correction, correction) > 1e-24:
                break
            basis = self._independent([best, self._with_image(correction), *last])
            if len(basis) == 1:
                break
            weights = self._lowest_mix(basis)
            step = [reduce(add, map(mul, weights[1:], own)) for own in zip(*basis[1:], strict=True)]
            best = weights[0] * best[0] + step[0], weights[0] * best[1] + step[1]
            length = np.sqrt(self._real_dot(step[0], step[0]))
            last = [(step[0] / length, step[1] / length)] if length > 1e-12 else []
            before, curvature = curvature, self._real_dot(*best)
            if before - curvature < settled * max(abs(curvature), self.flat):
                break
        # The sign is arbitrary. This one is the same on any number of ranks.
        return Mode(best[0] * np.copysign(1, self._real_dot(best[0], self.load)), curvature)

    def lowest(self, resolution: float) -> Mode:
        """Return the lowest mode, to within `resolution` or a fiftieth of its curvature."""
        direction: Array | None = self.precondition(self.precondition(self.load))
        while direction is not None:
            mode = self.softest(direction)
            floor = mode.curvature - max(resolution, abs(mode.curvature) / 50)
            direction = replace(self, flat=-floor, response=None).way_down()
        return mode

    def driven_by(self, force: Array) -> Mode:
        """Return the direction in which m yields to a force, or else a way down.

        That is the lowest mode on which the force acts, as soon as it is much softer than the rest.
        """
        forced = replace(self, load=force, response=None)
        if (direction := forced.way_down()) is not None:
            return self.softest(direction)
        assert forced.response is not None
        unit, image = self._with_image(forced.response)
        return Mode(unit, self._real_dot(unit, image))

    def reflected(self, mode: Mode) -> "Curvatures":
        """Return the Hessian in which a negative curvature has been made positive.

        By Sylvester's law of inertia it has one way down less, even if `mode` is no eigenvector.
        """
        image = self._shifted(mode.direction)
        weight = 2 / (mode.curvature + self.flat)

        def hessian(v: Array) -> Array:
            return self.hessian(v) - weight * self._real_dot(image, v) * image

        return replace(self, hessian=hessian, response=None)

    def _shifted(self, v: Array) -> Array:
        return self.hessian(v) + self.flat * v

    def _start(self) -> tuple[Array, Array]:
        """Return the first solution and its residual."""
        if self.response is not None:
            residual = self.load - self._shifted(self.response)
            if self._real_dot(residual, residual) < self._real_dot(self.load, self.load):
                return self.response, residual
        return 0 * self.load, self.load

    def _real_dot(self, a: Array, b: Array) -> float:
        return self.dot(a, b).real

    def _with_image(self, v: Array) -> tuple[Array, Array]:
        unit = v / np.sqrt(self._real_dot(v, v))
        return unit, self.hessian(unit)

    def _products(self, basis: list[tuple[Array, Array]], column: int) -> Array:
        return np.array([[self._real_dot(a[0], b[column]) for b in basis] for a in basis])

    def _independent(self, basis: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
        """Drop the last vectors for as long as they depend on the others."""
        gram = self._products(basis, 0)
        count = len(basis)
        while np.linalg.cond(gram[:count, :count]) > 1e10:
            count -= 1
        return basis[:count]

    def _lowest_mix(self, basis: list[tuple[Array, Array]]) -> Array:
        stiffness = self._products(basis, 1)
        symmetric = (stiffness + stiffness.T) / 2
        return np.asarray(scipy.linalg.eigh(symmetric, self._products(basis, 0))[1][:, 0])
