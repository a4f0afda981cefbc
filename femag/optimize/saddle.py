"""The way down from a saddle, on which descent rests if symmetry leaves it no torque."""

import numpy as np
import scipy.linalg

from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.linalg import vectors
from femag.optimize.landscape import Landscape

_ITERATIONS = 30


def _disturbance(landscape: Landscape, m: Array, field: Array) -> Array:
    """Return a tilt of each body and each region, and in an applied field a ripple too.

    At zero field the ripple is left out, so that a state keeps the symmetry that the user gave
    it. Standard problem 3 relies on that: its flower state is a saddle against twisting.
    """
    domain = landscape.domain
    tilt = domain.lump(vectors.random_vectors(domain.parts, 1)) / domain.volumes[:, None]
    tilt = vectors.tangential(m, tilt + vectors.random_vectors(domain.bodies[1][: domain.size], 2))
    tilt = landscape.where_free(tilt)
    constants = [p.linear.constant for p in landscape.parts if p.linear is not None]
    applied = any(c is not None for c in constants) or any(p.driven for p in landscape.parts)
    if not anywhere(domain.comm, applied):
        return tilt
    ripple = vectors.tangential(m, domain.random_vectors(3))
    for _ in range(2):
        ripple = landscape.precondition(m, field, ripple)
    return tilt + ripple * np.sqrt(landscape.dot(tilt, tilt) / landscape.dot(ripple, ripple))


def way_down(landscape: Landscape, m: Array, field: Array, threshold: float) -> Array | None:
    """Return a direction whose curvature is below `-threshold` (in A/m), if LOBPCG finds one."""
    hessian, dot = landscape.hessian(m, field), landscape.dot
    if dot(landscape.where_free(m), m) == 0:
        return None

    def unit(v: Array) -> tuple[Array, Array]:
        v = v / np.sqrt(dot(v, v))
        return v, hessian(v)

    v, hv = unit(_disturbance(landscape, m, field))
    last: list[tuple[Array, Array]] = []
    before = np.inf
    for _ in range(_ITERATIONS):
        if (curvature := dot(v, hv)) < -threshold:
            return v
        residual = hv - curvature * v
        w = landscape.precondition(m, field, residual)
        # The curvature can still fall by about residual · w.
        gain = max(dot(residual, w), before - curvature)
        if gain < 0.02 * max(curvature, threshold) or not dot(w, w) > 1e-24:
            break
        basis, before = [(v, hv), unit(w), *last], curvature
        gram = np.array([[dot(a, b) for b, _ in basis] for a, _ in basis])
        if np.linalg.cond(gram) > 1e10:
            basis, gram = basis[:2], gram[:2, :2]
            if np.linalg.cond(gram) > 1e10:
                break
        stiffness = np.array([[dot(a, hb) for _, hb in basis] for a, _ in basis])
        weights = scipy.linalg.eigh((stiffness + stiffness.T) / 2, gram)[1][:, 0]
        p, hp = (np.tensordot(weights[1:], [pair[k] for pair in basis[1:]], 1) for k in (0, 1))
        v, hv, length = weights[0] * v + p, weights[0] * hv + hp, np.sqrt(dot(p, p))
        last = [(p / length, hp / length)] if length > 1e-12 else []
    return None
