"""The field of many charged elements at many points, with a checked error.

It gives H and its derivatives along z, by the tree code of `chebyshev.py`.
"""

from collections.abc import Callable, Iterable

import numpy as np

from femag.codegen.jit import kernel
from femag.core.parallel import Comm, total
from femag.core.types import Array
from femag.coulomb import tree
from femag.coulomb.integrals.charges import Charges, from_elements, from_points, point_charges
from femag.coulomb.tree import Tree
from femag.coulomb.treecode import chebyshev
from femag.coulomb.treecode.chebyshev import Grids, exchange, interactions, points

_MAX_ORDER = 20
_ELEMENTS_PER_LEAF = 64
_POINTS_PER_LEAF = 64
#: The plain sum checks the result at so many points.
_SAMPLES = 48
#: The largest error at any point is assumed to be this many times the largest in that sample.
_MARGIN = 20
#: Rounding ends the gain from higher orders here.
_FINEST = 1e-10
#: Cells are summed in blocks of this many, which bounds the memory.
_BLOCK = 150_000


def blocks(cells: int) -> list[slice]:
    """Return the ranges of cells whose charges are made at one time."""
    return [slice(start, start + _BLOCK) for start in range(0, cells, _BLOCK)]


def field(
    comm: Comm, parts: Callable[[], Iterable[Charges]], x: Array, derivative: int, tol: float
) -> Array:
    """Return the (n, 3) values of ∂ᵏH/∂zᵏ at points x, from the charges that all ranks yield.

    The error is about `tol` times the largest value, or less. Where charges cancel more than
    usual, the check by the plain sum shows it, and the sum is repeated with higher orders.
    """
    targets = tree.build(x, _POINTS_PER_LEAF)
    aim = tol / 3**derivative
    ordered = np.ascontiguousarray(x[targets.order].T)
    result = np.empty(x.shape)
    values = total(comm, _sum(parts(), targets, ordered, derivative, aim))
    # Errors are largest near the charges, so the sample is denser where the field is strong.
    strength = np.cumsum(np.abs(values).max(axis=0))
    chosen = np.searchsorted(strength, (np.arange(_SAMPLES) + 0.5) / _SAMPLES * strength[-1])
    chosen = comm.bcast(chosen)
    sample = np.ascontiguousarray(ordered[:, chosen])
    plain = np.zeros(sample.shape)
    reach = _reach(derivative, aim / 1000)
    for charges in parts():
        from_elements(charges, 0, len(charges.corners), sample, derivative, reach, plain)
    plain = total(comm, plain)
    while aim > _FINEST:
        excess = _MARGIN * np.abs(values[:, chosen] - plain).max()
        allowed = tol * np.abs(values).max()
        if not comm.bcast(excess > allowed):
            break
        aim = max(aim * allowed / excess / 10, _FINEST)
        values = total(comm, _sum(parts(), targets, ordered, derivative, aim))
    result[targets.order] = values.T
    return result


def _sum(parts: Iterable[Charges], targets: Tree, x: Array, derivative: int, tol: float) -> Array:
    """Return this rank's share of the field at (3, n) points in the order of their tree."""
    grids = chebyshev.grids(targets, tol, 3, _MAX_ORDER, spare=1)
    values = np.zeros(x.shape)
    for charges in parts:
        if len(charges.corners):
            _add(charges, targets, grids, x, derivative, tol, values)
    chebyshev.sweep(targets, grids, False)
    chebyshev.on_leaves(targets, grids, x, values, 1, False)
    return values


def _reach(derivative: int, tol: float) -> float:
    """Return the distance, in an element's radii, from which its Gauss rule errs by `tol`."""
    return float(1 + (0.02 * 5**derivative / tol) ** (1 / 6))


def _add(
    charges: Charges, targets: Tree, grids: Grids, x: Array, derivative: int, tol: float, out: Array
) -> None:
    """Add the field of some charges to the targets' grids and points."""
    corners = charges.corners
    centres = corners.mean(axis=1)
    sources = tree.build(centres, _ELEMENTS_PER_LEAF, corners.min(axis=1), corners.max(axis=1))
    radii = np.sqrt(((corners - centres[:, None]) ** 2).sum(axis=2).max(axis=1))
    order = sources.order
    reach = _reach(derivative, tol)
    charges = charges._replace(
        corners=corners[order], density=charges.density[order], measures=charges.measures[order]
    )
    proxies = chebyshev.grids(sources, tol, 1, _MAX_ORDER, spare=1)
    for c in np.flatnonzero(sources.child == 0).tolist():
        y, q = point_charges(charges, sources.start[c], sources.end[c])
        exchange(sources, proxies, c, y, q, True)
    chebyshev.sweep(sources, proxies, True)
    # A cluster's grid holds what the Gauss rules give, so those must be good enough too.
    least = (reach - 1) * tree.largest(sources, radii)
    _traverse(charges, sources, proxies, least, targets, grids, x, derivative, reach, out)


@kernel
def _add_columns(out: Array, first: int, values: Array) -> None:
    for k in range(3):
        for p in range(values.shape[1]):
            out[k, first + p] += values[k, p]


@kernel
def _traverse(
    charges: Charges,
    sources: Tree,
    proxies: Grids,
    least: Array,
    targets: Tree,
    grids: Grids,
    x: Array,
    derivative: int,
    reach: float,
    out: Array,
) -> None:
    for t, s, on_grid, source_far in interactions(targets, grids, sources, least):
        if on_grid:
            into = grids.values
            first = grids.start[t]
            where = points(targets, grids, t)
        else:
            into = out
            first = targets.start[t]
            where = x[:, first : targets.end[t]].copy()
        values = np.zeros(where.shape)
        q = proxies.values[0, proxies.start[s] : proxies.start[s + 1]]
        begin = sources.start[s]
        end = sources.end[s]
        if source_far and len(q) < len(charges.shares) * (end - begin):
            from_points(points(sources, proxies, s), q, where, derivative, values)
        else:
            from_elements(charges, begin, end, where, derivative, reach, values)
        _add_columns(into, first, values)
