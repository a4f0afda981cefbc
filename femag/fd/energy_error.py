"""The error of the energy on a grid, from the leading terms of its differences' Taylor series."""

from itertools import product

import numpy as np

from femag.core.constants import MU0
from femag.core.types import Array
from femag.fd.cells import CellDomain
from femag.linalg import vectors
from femag.operators.energy_error import CellErrors, Energies, film_factor


def estimate(domain: CellDomain, given: Energies) -> CellErrors:
    """Return what each cell adds to the error. The cell's centre integrates to high order."""
    links, m, h, volume = domain.links(given.cuts), given.m, domain.h, domain.cell_volumes
    own = np.arange(domain.size)[:, None]
    links = np.where(links < 0, own, links)
    smooth = np.where(domain.node_parts[links] == domain.parts[:, None], links, own)
    A = domain.halo.extend(given.stiffness)

    def steps(values: Array, axis: int, around: Array = links) -> Array:
        """Return the differences across a cell's lower and upper face. A free face mirrors."""
        extended = domain.halo.extend(values)
        return np.stack(
            [values - extended[around[:, 2 * axis]], extended[around[:, 2 * axis + 1]] - values]
        )

    parts, central, finer = np.zeros((domain.size, 3)), {0: m}, {0: m}
    exchange, magnetostatic = np.zeros((2, domain.size))
    stray, sides = MU0 * given.Ms**2 / 2, np.ptp(domain.bounds, axis=0)
    stray *= given.uncompensated**2
    for axis in range(3):
        faces, stiffness = steps(m, axis), given.stiffness[:, axis]
        # The slope jumps where the stiffness does, and may at a free face: both are no curvature.
        within = (smooth if given.kinks else links)[:, 2 * axis : 2 * axis + 2] != own
        within &= np.isclose(A[links[:, 2 * axis : 2 * axis + 2], axis], stiffness[:, None], 0.2, 0)
        second = (faces[1] - faces[0]) * within.all(axis=1, keepdims=True)
        beside = domain.halo.extend(second)[links[:, 2 * axis : 2 * axis + 2]]
        second = np.where(
            within.all(axis=1, keepdims=True), second, (beside * within[..., None]).sum(axis=1)
        )
        parts[:, axis] = stiffness * vectors.dots(second, second) / (12 * h[axis] ** 2)
        exchange += stiffness * np.einsum("fnc,fnc->n", faces, faces) / (2 * h[axis] ** 2)
        central[axis + 1] = faces.mean(axis=0) / h[axis]
        finer[axis + 1] = central[axis + 1] - steps(second, axis).mean(axis=0) / (6 * h[axis])
        if given.demag is not None:
            # Uniform cells smooth the true m, and their steps add charges of their own.
            magnetostatic += (
                MU0 * given.Ms / 48 * np.einsum("fnc,fnc->n", faces, steps(given.demag, axis))
            )
            thin = min((k for k in range(3) if k != axis), key=lambda k: sides[k])
            along = film_factor(2 * np.pi * sides[thin] / h[axis])
            squares = (faces**2).mean(axis=0)
            magnetostatic += (
                stray / 12 * (along * squares[:, axis] + (1 - along) * squares[:, thin])
            )
    others = np.zeros(domain.size)
    for term in (term for term in given.local if term.has_gradients and not term.is_exchange):
        x, cells = domain.centroids, slice(None)
        others += term.at(cells, x, central) - term.at(cells, x, finer)
    others += _of_free_faces(domain, given, links != own, central)
    whole = parts.sum(axis=1)
    return CellErrors(
        volume * (others + magnetostatic - whole),
        volume * (whole + np.abs(magnetostatic) + np.abs(others)),
        lambda: parts / np.maximum(whole[:, None], 1e-300),
        np.zeros(domain.size),
        volume * exchange,
    )


def _of_free_faces(
    domain: CellDomain, given: Energies, linked: Array, slots: dict[int, Array]
) -> Array:
    """Return the density that the half cells at free faces would gain if DMI could twist them.

    A slope g there costs A g² + f·g, whose least is -f² / 4A.
    """
    chiral = [term for term in given.local if term.has_gradients and not term.is_exchange]
    gains, x, cells = np.zeros(domain.size), domain.centroids, slice(None)
    for axis in range(3 if chiral else 0):
        step, force = 1e-3 / domain.h[axis], np.zeros((domain.size, 3))
        for term, k, sign in product(chiral, range(3), (1, -1)):
            moved = slots | {axis + 1: np.tile(sign * step * np.eye(3)[k], (domain.size, 1))}
            force[:, k] += sign * term.at(cells, x, moved) / (2 * step)
        force, A = vectors.tangential(given.m, force), given.stiffness[:, axis]
        has_one = linked[:, 2 * axis : 2 * axis + 2].sum(axis=1) == 1
        gains += has_one * vectors.dots(force, force) / np.where(A > 0, 8 * A, np.inf)
    return gains
