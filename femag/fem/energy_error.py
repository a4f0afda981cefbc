"""The error of the energy on a mesh: the discrete energy less that of a better m.

The better m is the quadratic of `recovery`, scaled to length one. The true m is a minimum, so what
this one misses of it changes the energy only to second order.
"""

from typing import Any

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.codegen.triples import add_product, add_scaled, add_up, entry, get, put, zero
from femag.core.attached import Attached
from femag.core.constants import MU0
from femag.core.types import Array
from femag.discretisation.transfer import Transfer
from femag.fem import recovery
from femag.fem.p1 import P1Domain
from femag.fem.recovery import bow
from femag.mesh.refinement import true_surface
from femag.operators.energy_error import CellErrors, Energies, film_factor

#: The barycentric coordinates of Gauss's four points.
_GAUSS = np.full((4, 4), (5 - np.sqrt(5)) / 20) + np.eye(4) / np.sqrt(5)
_CHUNK = 8192
#: Errors of lumping largely cancel between cells, so they count this much in the indicator.
_LUMPING = 0.25
#: A row of parabolas has this share of the mean square that its slope would give a sine.
_PARABOLAS = 2 / 3
#: Which of the axes each of the six second derivatives holds.
_HOLDS = np.vstack([np.eye(3), np.eye(3) + np.roll(np.eye(3), 1, axis=1)])
_GAPS = Attached[tuple[Array, Array]]("the gaps to the true surface")


def estimate(domain: P1Domain, given: Energies) -> CellErrors:
    """Return what each cell adds to the error."""
    smooth, demag = recovery.smooth_parts(domain, given.kinks), given.demag
    moved = Transfer(domain, smooth) if smooth is not domain else np.asarray
    fields = given.m, given.others, 0 * given.m if demag is None else demag
    m, others, demag = (smooth.halo.extend(moved(values)) for values in fields)
    second = recovery.hessians(smooth, m)
    nodal = smooth.points, m, second, others + demag, demag * given.sharpened
    count, formulas = len(domain.cells), [term for term in given.local if term.A is None]
    lumping, derivatives, density = np.zeros((3, count))
    rough, slots = np.empty((count, 6)), 4 if any(term.has_gradients for term in formulas) else 1
    A = sum((term.A for term in given.local if term.A is not None), np.zeros(count))
    stiffness = np.ascontiguousarray(given.stiffness)
    for first in range(0, count, _CHUNK):
        cells = slice(first, first + _CHUNK)
        nodes, hats = smooth.cells[cells], smooth.gradients(cells)
        plain, better = np.empty((2, 4, slots, len(nodes), 3))
        _sample(nodes, hats, stiffness[cells], *nodal, plain, better, rough[cells])
        corners = x = np.broadcast_to(0.0, (4, len(nodes), 3))
        if any(term.formula.has_x for term in formulas):
            x = np.tensordot(_GAUSS, corners := smooth.points[nodes].transpose(1, 0, 2), 1)
        for term in formulas:
            value, finer = (
                sum(term.at(cells, places[q], dict(enumerate(values[q]))) for q in range(4)) / 4
                for places, values in ((corners, plain), (x, better))
            )
            (derivatives if term.has_gradients else lumping)[cells] += value - finer
            density[cells] += value
    stiff, exchange, squares, change, divergence, work = rough.T
    volumes, stray = domain.cell_volumes, MU0 * given.Ms**2 / 2 * (given.demag is not None)
    stray *= given.uncompensated**2
    derivatives, density = derivatives + A * change, density + A * squares
    local, work = lumping, MU0 * given.Ms * work
    lumping = local + work
    # A linear m has charges that the true one lacks, which matter in large cells.
    extents = domain.cell_sizes()
    waves = 2 * np.pi / np.maximum(np.maximum(extents[:, 0], extents[:, 1]), extents[:, 2])
    thickness = np.ptp(domain.bounds, axis=0).min()
    charges = stray * _PARABOLAS * divergence / waves**2 * film_factor(waves * thickness)
    cut_off, facets = _facets(domain, given.m, thickness)
    if cut_off.any():
        products = (m * (others + demag / 2)).sum(axis=1)[smooth.cells]
        density -= MU0 * given.Ms * products.mean(axis=1)
    extra = volumes * charges + stray * facets
    return CellErrors(
        volumes * (derivatives + lumping) + extra - density * cut_off,
        volumes * (stiff + _LUMPING * np.abs(lumping)) + extra,
        lambda: _shares(smooth, m, second, demag, (stiff, _LUMPING * local, _LUMPING * work)),
        cut_off,
        volumes * exchange,
    )


def _gaps(solids: true_surface.Solids, *facets: Array) -> tuple[Array, Array]:
    """Return how far the true surface lies beyond each facet's middle, and its corners' mean."""
    middle = true_surface.sags(solids, *facets)
    at_corners, curved = np.zeros(len(middle)), middle != 0
    corners, normals, inside = (values[curved] for values in facets)
    gaps = true_surface.corner_gaps(solids, corners, normals[:, None], inside)
    at_corners[curved] = gaps.mean(axis=1)
    return middle, at_corners


def _facets(domain: P1Domain, m: Array, thickness: float) -> tuple[Array, Array]:
    """Return the volume that each cell's outer faces cut off, and their false charges' energy.

    That energy is in units of µ0 Ms² / 2. Across a facet, m·n errs by a sawtooth.
    """
    count = len(domain.cells)
    if domain.mesh.solids is None:
        return np.zeros(count), np.zeros(count)
    cell = np.nonzero(domain.faces.outer)[0]
    nodes, vectors = (
        domain.faces.nodes(domain.faces.outer),
        domain.faces.vectors(domain.faces.outer),
    )
    corners, areas = domain.points[nodes], np.linalg.norm(vectors, axis=1)
    given = domain.mesh.solids, corners, vectors / areas[:, None], domain.centroids[cell]
    middle, at_corners = _GAPS.of(domain, lambda: _gaps(*given))
    sag, width = (
        middle - at_corners,
        np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1),
    )
    across = (domain.halo.extend(m)[nodes].mean(axis=1) * vectors).sum(axis=1) / areas
    sawtooth, k = (4 * sag / width) ** 2 / 3 * (1 - across**2), 2 * np.pi / width
    energies = areas * sawtooth * 0.73 / (2 * k) * film_factor(k * thickness)
    return np.bincount(cell, areas * (0.75 * middle + 0.25 * at_corners), count), np.bincount(
        cell, energies, count
    )


def _shares(
    domain: P1Domain, m: Array, second: Array, demag: Array, errors: tuple[Array, ...]
) -> Array:
    """Return the shares of each cell's error that are due to its extents along x, y and z.

    The three `errors` go with the curvature of m, with its slope, and with that times demag's.
    """
    hats, extents = domain.gradients().transpose(0, 2, 1), domain.cell_sizes()
    curvatures = (second**2).sum(axis=2) @ _HOLDS
    slopes, changes = hats @ m[domain.cells], hats @ demag[domain.cells]
    causes = curvatures[domain.cells].sum(axis=1), *((slopes * v).sum(2) for v in (slopes, changes))
    parts = [_as_shares(np.abs(cause) * extents**2) for cause in causes]
    return _as_shares(np.einsum("en,enk->nk", np.abs(errors), parts))


def _as_shares(rows: Array) -> Array:
    return np.asarray(rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-300))


@inline
def _dot(a: Any, b: Any) -> Any:
    return add_up(add_product(zero(), a, b))


@inline
def _mixed(weights: Any, values: Any) -> Any:
    """Return the weighted sum of four vectors."""
    first = add_scaled(add_scaled(zero(), weights[0], values[0]), weights[1], values[1])
    return add_scaled(add_scaled(first, weights[2], values[2]), weights[3], values[3])


@inline
def _at_corners(values: Array, nodes: Any) -> Any:
    return (
        get(values, nodes[0]),
        get(values, nodes[1]),
        get(values, nodes[2]),
        get(values, nodes[3]),
    )


@inline
def _across(slope: Any, m: Any) -> Any:
    return add_scaled(slope, -_dot(slope, m), m)


@inline
def _sharpened(sharp: Any, m: Any) -> Any:
    """Return the work that sharpening has done already: -Σ ΔH·Δm / 40 over the edges."""
    ones, products = (1.0, 1.0, 1.0, 1.0), zero()
    for i in range(4):
        products = add_product(products, sharp[i], m[i])
    return (_dot(_mixed(ones, sharp), _mixed(ones, m)) - 4 * add_up(products)) / 40


@kernel
def _sample(
    cells: Array,
    hats: Array,
    stiffness: Array,
    points: Array,
    m: Array,
    second: Array,
    field: Array,
    sharp: Array,
    plain: Array,
    better: Array,
    means: Array,
) -> None:
    """Write the linear m at the corners, the better m at Gauss's points, and means over each cell.

    The first two are indexed by the point, the slot and the cell, and have the derivatives too if
    they have room. With e the difference of the two, the means are of A_k |∂_k e|², A_k |∂_k m|²,
    |∇m|², that less the better one's, (∇·e)², and H·e, less what `sharp` has done already.
    """
    count, slots, none = len(cells), plain.shape[1], zero()
    for cell in range(count):
        a, b = np.uint64(cells[cell, 0]), np.uint64(cells[cell, 1])
        c, d = np.uint64(cells[cell, 2]), np.uint64(cells[cell, 3])
        corners, H = _at_corners(m, (a, b, c, d)), _at_corners(field, (a, b, c, d))
        ab, ac, ad = bow(points, second, a, b), bow(points, second, a, c), bow(points, second, a, d)
        bc, bd, cd = bow(points, second, b, c), bow(points, second, b, d), bow(points, second, c, d)
        h, (Ax, Ay, Az) = hats[cell], stiffness[cell]
        hx, hy = (h[0, 0], h[1, 0], h[2, 0], h[3, 0]), (h[0, 1], h[1, 1], h[2, 1], h[3, 1])
        hz = h[0, 2], h[1, 2], h[2, 2], h[3, 2]
        px, py, pz = _mixed(hx, corners), _mixed(hy, corners), _mixed(hz, corners)
        errors = squares = works = none
        divergences = 0.0
        for q in range(4):
            at = _GAUSS[q, 0], _GAUSS[q, 1], _GAUSS[q, 2], _GAUSS[q, 3]
            bows = (
                _mixed(at, (none, ab, ac, ad)),
                _mixed(at, (ab, none, bc, bd)),
                _mixed(at, (ac, bc, none, cd)),
                _mixed(at, (ad, bd, cd, none)),
            )
            linear = _mixed(at, corners)
            value = add_scaled(linear, 1.0, _mixed(at, bows))
            inverse = 1 / np.sqrt(max(_dot(value, value), 0.01))
            value = add_scaled(none, inverse, value)
            x = add_scaled(none, inverse, _across(add_scaled(px, 2.0, _mixed(hx, bows)), value))
            y = add_scaled(none, inverse, _across(add_scaled(py, 2.0, _mixed(hy, bows)), value))
            z = add_scaled(none, inverse, _across(add_scaled(pz, 2.0, _mixed(hz, bows)), value))
            ex, ey, ez = add_scaled(x, -1.0, px), add_scaled(y, -1.0, py), add_scaled(z, -1.0, pz)
            for A, e, slope in ((Ax, ex, x), (Ay, ey, y), (Az, ez, z)):
                errors = add_product(errors, add_scaled(none, A, e), e)
                squares = add_product(squares, slope, slope)
            divergences += (entry(ex, 0) + entry(ey, 1) + entry(ez, 2)) ** 2
            works = add_product(works, _mixed(at, H), add_scaled(value, -1.0, linear))
            for slot in range(slots):
                put(plain, (q * slots + slot) * count + cell, (corners[q], px, py, pz)[slot])
                put(better, (q * slots + slot) * count + cell, (value, x, y, z)[slot])
        xx, yy, zz = _dot(px, px), _dot(py, py), _dot(pz, pz)
        means[cell, 0], means[cell, 1] = add_up(errors) / 4, Ax * xx + Ay * yy + Az * zz
        means[cell, 2], means[cell, 3] = xx + yy + zz, xx + yy + zz - add_up(squares) / 4
        means[cell, 4] = divergences / 4
        means[cell, 5] = add_up(works) / 4 + _sharpened(_at_corners(sharp, (a, b, c, d)), corners)
