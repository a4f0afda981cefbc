"""The error of the energy on a mesh: the discrete energy less that of a better m.

The better m is the quadratic of `recovery`, scaled to length one. The true m is a minimum, so what
this one misses of it changes the energy only to second order.
"""

import numpy as np

from femag.codegen.jit import kernel
from femag.core.attached import Attached
from femag.core.constants import MU0
from femag.core.types import Array
from femag.discretisation.energy_error import CellErrors, Energies, film_factor
from femag.discretisation.transfer import Transfer
from femag.fem import recovery
from femag.fem.p1 import P1Domain
from femag.fem.recovery import corner_values
from femag.mesh.refinement import true_surface

#: The barycentric coordinates of Gauss's four points.
_GAUSS = np.full((4, 4), (5 - np.sqrt(5)) / 20) + np.eye(4) / np.sqrt(5)
_CHUNK = 8192
#: Errors of lumping largely cancel between cells, so they count this much in the indicator.
_LUMPING = 0.25
#: A row of parabolas has this share of the mean square that its slope would give a sine.
_PARABOLAS = 2 / 3
_GAPS = Attached[tuple[Array, Array]]("the gaps to the true surface")


def estimate(domain: P1Domain, given: Energies) -> CellErrors:
    """Return what each cell adds to the error."""
    smooth, demag = recovery.smooth_parts(domain, given.kinks), given.demag
    moved = Transfer(domain, smooth) if smooth is not domain else np.asarray
    fields = given.m, given.others, 0 * given.m if demag is None else demag
    m, others, demag = (smooth.halo.extend(moved(values)) for values in fields)
    second, hats = recovery.hessians(smooth, m), smooth.gradients()
    nodal = smooth.points, m, second, others + demag, demag * given.sharpened
    count = len(domain.cells)
    lumping, derivatives, density, rough = *np.zeros((3, count)), np.zeros((count, 8))
    for first in range(0, count, _CHUNK):
        cells = slice(first, first + _CHUNK)
        nodes = smooth.cells[cells]
        plain, better, rough[cells] = _sample(nodes, hats[cells], *nodal)
        corners = smooth.points[nodes].transpose(1, 0, 2)
        for q, x in enumerate(np.tensordot(_GAUSS, corners, 1)):
            lumped = {0: m[nodes[:, q]]} | dict(enumerate(plain, start=1))
            for term in given.local:
                value = term.at(cells, corners[q], lumped) / 4
                change = value - term.at(cells, x, dict(enumerate(better[q]))) / 4
                (derivatives if term.has_gradients else lumping)[cells] += change
                density[cells] += value
    volumes, stray = domain.cell_volumes, MU0 * given.Ms**2 / 2 * (given.demag is not None)
    bows, divergence, work, squares = rough[:, :3], rough[:, 3], rough[:, 4], rough[:, 5:]
    lumping += MU0 * given.Ms * work
    # A linear m has charges that the true one lacks, which matter in large cells.
    waves = 2 * np.pi / (extents := domain.cell_sizes()).max(axis=1)
    thickness = np.ptp(domain.bounds, axis=0).min()
    charges = stray * _PARABOLAS * divergence / waves**2 * film_factor(waves * thickness)
    cut_off, facets = _facets(domain, given.m, thickness)
    if cut_off.any():
        products = (m * (others + demag / 2)).sum(axis=1)[smooth.cells]
        density -= MU0 * given.Ms * products.mean(axis=1)
    stiff, extra = given.stiffness * bows, volumes * charges + stray * facets
    by_axis = (second**2).sum(axis=(2, 3))[smooth.cells].sum(axis=1) * extents**2
    return CellErrors(
        volumes * (derivatives + lumping) + extra - density * cut_off,
        volumes * (stiff.sum(axis=1) + _LUMPING * np.abs(lumping)) + extra,
        by_axis / np.maximum(by_axis.sum(axis=1, keepdims=True), 1e-300),
        cut_off,
        volumes * (given.stiffness * squares).sum(axis=1),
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
    cell, count = np.nonzero(domain.outer)[0], len(domain.cells)
    if domain.mesh.solids is None:
        return np.zeros(count), np.zeros(count)
    nodes, vectors = domain.face_nodes(domain.outer), domain.face_vectors(domain.outer)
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


@kernel
def _sample(
    cells: Array, hats: Array, points: Array, m: Array, second: Array, field: Array, sharp: Array
) -> tuple[Array, Array, Array]:
    """Return the linear m's derivatives, the better m with its own at Gauss's points, and means.

    With e the difference of the two, those are of |∂e/∂x_k|², (∇·e)², H·e and |∂m/∂x_k|². The
    work H·e leaves out what sharpening has done already in the field `sharp`.
    """
    plain, better = np.zeros((3, len(cells), 3)), np.zeros((4, 4, len(cells), 3))
    means, values, rows = np.zeros((len(cells), 8)), np.empty((4, 4, 3)), np.empty((4, 3))
    for cell in range(len(cells)):
        nodes = cells[cell]
        corner_values(nodes, points, m, second, values)
        for i in range(4):
            for c in range(3):
                for k in range(3):
                    plain[k, cell, c] += hats[cell, i, k] * m[nodes[i], c]
                for j in range(i):
                    a, b = nodes[i], nodes[j]
                    means[cell, 4] -= (sharp[a, c] - sharp[b, c]) * (m[a, c] - m[b, c]) / 40
        for q in range(4):
            square = 0.0
            for c in range(3):
                value = 0.0
                for i in range(4):
                    rows[i, c] = 0.0
                    for j in range(4):
                        rows[i, c] += _GAUSS[q, j] * values[i, j, c]
                    value += _GAUSS[q, i] * rows[i, c]
                better[q, 0, cell, c], square = value, square + value * value
            inverse, divergence = 1 / np.sqrt(max(square, 0.01)), 0.0
            for c in range(3):
                better[q, 0, cell, c] *= inverse
                H = linear = 0.0
                for i in range(4):
                    H += _GAUSS[q, i] * field[nodes[i], c]
                    linear += _GAUSS[q, i] * m[nodes[i], c]
                means[cell, 4] += H * (better[q, 0, cell, c] - linear) / 4
            for k in range(3):
                along = 0.0
                for c in range(3):
                    slope = 0.0
                    for i in range(4):
                        slope += 2 * inverse * hats[cell, i, k] * rows[i, c]
                    better[q, k + 1, cell, c] = slope
                    along += slope * better[q, 0, cell, c]
                for c in range(3):
                    better[q, k + 1, cell, c] -= along * better[q, 0, cell, c]
                    means[cell, k] += (better[q, k + 1, cell, c] - plain[k, cell, c]) ** 2 / 4
                    means[cell, 5 + k] += plain[k, cell, c] ** 2 / 4
                divergence += better[q, k + 1, cell, k] - plain[k, cell, k]
            means[cell, 3] += divergence**2 / 4
    return plain, better, means
