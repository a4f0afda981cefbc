"""The derivative of a P1 field along a velocity, integrated with the hat functions."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from femag.codegen.jit import kernel
from femag.codegen.triples import add_scaled, get, put, zero
from femag.core.attached import Attached
from femag.core.types import Array
from femag.device.forms import Form
from femag.fem.p1 import P1Domain
from femag.linalg import backends, sparse
from femag.linalg.products import SparseOperator

_GRADIENTS = Attached[Array]("integrals of the hat functions' gradients")


class LumpedAdvection:
    """It is applied cell by cell, since a current that follows m changes with every call."""

    def __init__(self, domain: P1Domain, velocity: Array, xi: Array) -> None:
        self._domain, self._xi, quarters = domain, xi, domain.cell_volumes[:, None, None] / 4
        gradients = _GRADIENTS.of(domain, lambda: domain.gradients() * quarters)
        #: ∫ (u·∇φ_a) φ over each cell, for each corner a; it is the same for each hat φ there.
        self._weights = np.einsum("cak,ck->ca", gradients, velocity)

    def __call__(self, m: Array) -> tuple[Array, Array]:
        """Return the integrals of (u·∇)m, and of ξ (u·∇)m."""
        return backends.current().choose(self._by_cells, self._by_matrices)(m)

    def _by_matrices(self, m: Array) -> tuple[Array, Array]:
        return self._matrices[0](m), self._matrices[1](m)

    def _by_cells(self, m: Array) -> tuple[Array, Array]:
        domain = self._domain
        sums = _advect(domain.cells, self._weights, self._xi, domain.halo.extend(m))
        sums = domain.halo.accumulate(sums)
        return sums[:, 0], sums[:, 1]

    @cached_property
    def _matrices(self) -> list[SparseOperator]:
        domain, numbers = self._domain, self._domain.numbers[self._domain.cells]
        places = np.repeat(numbers, 4), np.tile(numbers, 4).ravel()
        entries = (np.tile(w, 4) for w in (self._weights, self._weights * self._xi[:, None]))
        blocks = (sparse.from_blocks(domain, *places, e.reshape(-1, 1, 1)) for e in entries)
        return [SparseOperator(domain, sp.csr_array(rows)) for rows in blocks]

    def forms(self) -> tuple[Form, Form]:
        """Return the same two maps for a device, on one rank."""
        return self._matrices[0].form(), self._matrices[1].form()

    def row_sums(self) -> Array:
        """Return, for each node, the most that the first integral can be for unit vectors."""
        sizes = np.abs(self._weights).sum(axis=1, keepdims=True)
        return self._domain.gather_sum(self._domain.cells, np.repeat(sizes, 4, axis=1))


@kernel
def _advect(cells: Array, weights: Array, xi: Array, m: Array) -> Array:
    """Return the lumped derivative of m along the current, and the same times ξ."""
    out = np.zeros((len(m), 2, 3))
    for c in range(len(cells)):
        slope = zero()
        for a in range(4):
            slope = add_scaled(slope, weights[c, a], get(m, cells[c, a]))
        for a in range(4):
            i = 2 * cells[c, a]
            put(out, i, add_scaled(get(out, i), 1.0, slope))
            put(out, i + 1, add_scaled(get(out, i + 1), xi[c], slope))
    return out
