"""The way down from a saddle, on which descent rests if symmetry leaves it no torque."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from femag.core.attached import Attached
from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.linalg import vectors
from femag.optimize.landscape import Landscape

#: A search ends after so many iterations, or once one gains less than this share of the curvature.
#: It can linger on a uniform tilt for ten iterations before a wave of lower curvature grows out of
#: it, as when stripe domains nucleate. Only the thorough search waits for that.
_QUICK, _THOROUGH = (30, 0.02), (60, 1e-5)
#: A state is nearly uniform if m is this close to its body's mean, in the root mean square.
_UNIFORM = 0.05


@dataclass
class _Searched:
    """The state and its field at the last thorough search, and the least curvature there."""

    m: Array
    field: Array
    curvature: float


_SEARCHED = Attached[_Searched]("the last thorough search")


def _has_applied_field(landscape: Landscape) -> bool:
    constants = [p.linear.constant for p in landscape.parts if p.linear is not None]
    applied = any(c is not None for c in constants) or any(p.driven for p in landscape.parts)
    return anywhere(landscape.comm, applied)


def _may_hide_a_wave(landscape: Landscape, m: Array, field: Array) -> bool:
    """Tell whether the state is the same from place to place, and may have turned unstable."""
    if (last := _SEARCHED.get(landscape)) is not None:
        drift = landscape.distance(field - last.field)
        if drift + landscape.Ms / 2 * landscape.distance(m - last.m) < last.curvature:
            return False
    count, body = landscape.domain.bodies
    sums = [np.bincount(body[: len(m)], landscape.shares * w, count) for w in (*m.T, 1)]
    *moments, shares = total(landscape.comm, np.array(sums, float))
    spreads = 1 - (np.linalg.norm(moments, axis=0) / shares) ** 2
    return bool(landscape.domain.lattice) or bool(spreads.min() < _UNIFORM**2)


def _disturbance(landscape: Landscape, m: Array, field: Array) -> Array:
    """Return a tilt of each body and each region, and in an applied field a ripple too.

    At zero field the ripple is left out, so that a state keeps the symmetry that the user gave
    it. Standard problem 3 relies on that: its flower state is a saddle against twisting.
    """
    domain = landscape.domain
    tilt = domain.lump(vectors.random_vectors(domain.parts, 1)) / domain.volumes[:, None]
    tilt = vectors.tangential(m, tilt + vectors.random_vectors(domain.bodies[1][: domain.size], 2))
    tilt = landscape.where_free(tilt)
    if not _has_applied_field(landscape):
        return tilt
    ripple = vectors.tangential(m, domain.random_vectors(3))
    for _ in range(2):
        ripple = landscape.precondition(m, field, ripple)
    return tilt + ripple * np.sqrt(landscape.dot(tilt, tilt) / landscape.dot(ripple, ripple))


def way_down(landscape: Landscape, m: Array, field: Array, threshold: float) -> Array | None:
    """Return a direction whose curvature is below `-threshold` (in A/m), if LOBPCG finds one."""
    if landscape.dot(landscape.where_free(m), m) == 0:
        return None
    thorough = _has_applied_field(landscape) and _may_hide_a_wave(landscape, m, field)
    v, curvature = _softest(landscape, m, field, threshold, *(_THOROUGH if thorough else _QUICK))
    if thorough:
        _SEARCHED.set(landscape, _Searched(m, field, curvature))
    return v if curvature < -threshold else None


def _softest(
    landscape: Landscape, m: Array, field: Array, threshold: float, iterations: int, least: float
) -> tuple[Array, float]:
    """Return the direction of the least curvature that it finds, and that curvature."""
    hessian, dot = landscape.hessian(m, field), landscape.dot

    def unit(v: Array) -> tuple[Array, Array]:
        v = v / np.sqrt(dot(v, v))
        return v, hessian(v)

    v, hv = unit(_disturbance(landscape, m, field))
    last: list[tuple[Array, Array]] = []
    before = np.inf
    for _ in range(iterations):
        if (curvature := dot(v, hv)) < -threshold:
            break
        residual = hv - curvature * v
        w = landscape.precondition(m, field, residual)
        # The curvature can still fall by about residual · w.
        gain = max(dot(residual, w), before - curvature)
        if gain < least * max(curvature, threshold) or not dot(w, w) > 1e-24:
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
    return v, dot(v, hv)
