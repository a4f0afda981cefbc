"""Whether any wave lowers the energy.

A search for modes cannot tell, since it is drawn to the curvatures that are nearest to zero.
Conjugate gradients can: while all their steps meet a positive curvature, the residual along a
direction of negative curvature only grows. So if they converge on a random load, there is none.
"""

import numpy as np

from femag.analysis.eigenspace import SHIFT
from femag.analysis.wave_equation import MAX_DENSE, Hessian
from femag.core.errors import ConvergenceError
from femag.core.parallel import total
from femag.core.types import Array
from femag.linalg.products import Operator

_MAX_STEPS = 2000


def is_stable(hessian: Hessian, precondition: Operator) -> bool:
    """Tell whether no curvature is negative. `precondition` is positive, on nodal vectors."""
    equation = hessian.equation
    size, shift = equation.layout.global_size, SHIFT * equation.Ms
    if size <= MAX_DENSE:
        return bool(np.linalg.eigvalsh(hessian.dense).min(initial=0) > -shift)

    def dot(a: Array, b: Array) -> complex:
        return complex(total(equation.comm, np.vdot(a, b)))

    def smooth(r: Array) -> Array:
        return hessian.from_periodic_part(precondition(hessian.periodic_part(r)))

    residual = equation.random(1)[0]
    direction = smooth(residual)
    # Any one direction holds about 1 / size of the load's square; this is far below that.
    limit = 1e-4 / size * dot(residual, direction).real
    for _ in range(_MAX_STEPS):
        image = hessian(direction[None])[0] + shift * direction
        if (curvature := dot(direction, image).real) <= 0:
            return False
        residual = residual - dot(direction, residual) / curvature * image
        if dot(residual, new := smooth(residual)).real < limit:
            return True
        direction = new - dot(image, new) / curvature * direction
    raise ConvergenceError("the Hessian cannot be inverted; is m close to an instability?")
