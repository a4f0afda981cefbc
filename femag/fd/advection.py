"""The derivative of m along a velocity, by central differences."""

import numpy as np
import scipy.sparse as sp

from femag.core.attached import Attached
from femag.core.types import Array
from femag.device.forms import Constant, Form
from femag.fd.cells import CellDomain
from femag.linalg import sparse
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator, local_product

_DERIVATIVES = Attached[list[tuple[Array | None, list[Operator]]]]("central differences")


def _derivative(domain: CellDomain, axis: int, links: Array) -> sp.csr_array:
    """Return the difference of m between each cell's two faces on an axis, over their distance.

    At a cut, m on the face is what the coupling reads there. So the cells' derivatives add up to
    the turn of m within the grain, and none of a stiff boundary's is counted twice.
    """
    sides = slice(2 * axis, 2 * axis + 2)
    share = 1 / np.maximum((links[:, sides] >= 0).sum(axis=1), 1)
    cut = np.zeros(links.shape, bool)
    cut[:, sides] = (links < 0)[:, sides] & ~domain.faces.outer[:, sides]
    weights = domain.surface_stencil(cut, np.ones(cut.sum(), bool))[1]
    share[np.nonzero(cut)[0]] = 0.5 - weights[:, 1]
    return domain.difference(2 * axis, links, share) + domain.difference(2 * axis + 1, links, share)


class CentralAdvection:
    """The differences are kept, since a current that follows m changes with every call."""

    def __init__(self, domain: CellDomain, velocity: Array, xi: Array, cuts: Array | None) -> None:
        self._domain, self._flux, self._xi = domain, domain.lump(velocity), xi[:, None]
        self._links, kept = domain.links(cuts), _DERIVATIVES.of(domain, list)
        if not kept or kept[0][0] is not cuts:
            kept[:] = [
                (cuts, [local_product(_derivative(domain, k, self._links)) for k in range(3)])
            ]
        self._along = [(k, kept[0][1][k]) for k in range(3) if velocity[:, k].any()]

    def __call__(self, m: Array) -> tuple[Array, Array]:
        """Return the integrals over each cell of (u·∇)m, and of ξ (u·∇)m."""
        extended, result = self._domain.halo.extend(m), np.zeros(m.shape)
        for axis, derivative in self._along:
            result += self._flux[:, axis, None] * derivative(extended)
        return result, self._xi * result

    def forms(self) -> tuple[Form, Form]:
        """Return the same two maps for a device, on one rank."""
        domain = self._domain
        matrix = sp.csr_array((domain.size, len(domain.points)))
        for axis, _ in self._along:
            matrix += sparse.scale_rows(_derivative(domain, axis, self._links), self._flux[:, axis])
        adiabatic = LinearField(domain, sparse.owned_rows(domain, domain.numbers, matrix)).form()
        return adiabatic, Constant.of(self._xi) * adiabatic

    def row_sums(self) -> Array:
        """Return, for each cell, the most that the first integral can be for unit vectors."""
        count = (self._links >= 0).reshape(-1, 3, 2).sum(axis=2)
        return (np.abs(self._flux) / self._domain.h * np.array([0, 2, 1])[count]).sum(axis=1)
