"""The sublattices at each place of a crystal, with their shares of its moment.

Long-range fields and conduction electrons do not see a stack's layers one by one. They see one
body, and at each of its nodes a mixture of the sublattices that are there.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from femag.core.errors import InputError
from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.discretisation import seams
from femag.discretisation.domain import Domain
from femag.discretisation.stack import Stack
from femag.linalg.halo import localise

#: Parts whose sublattices' shares agree to this are of one material.
_ALIKE = 1e-6
#: A cell whose share differs by this from that of its nodes lies at a step.
_STEP = 0.08


class Mixture:
    """The layers of a stack, each with a weight in each of its cells, such as its Ms.

    Arrays with a value for each sublattice are indexed by [sublattice, node of the body, ...].
    """

    def __init__(self, stack: Stack, weights: Array) -> None:
        self.stack = stack
        self._weights = weights
        on_mesh = np.zeros((len(stack.layers), len(stack.mesh.local.ids)))
        on_mesh[stack.layer_of_cells, stack.parent] = weights
        #: The cells that have any weight. They are cut wherever the mixture changes.
        self.body = body = Domain.of(stack.mesh, on_mesh.any(axis=0), parts_apart(stack, weights))
        #: The sum of the weights in each of its cells.
        self.weights = on_mesh.sum(axis=0)[body.parent]
        #: Each sublattice's weight around each node, and its share of their sum.
        self.amounts = np.array([body.lump(own[body.parent]) for own in on_mesh])
        self.shares = self.amounts / self.amounts.sum(axis=0)
        found = [stack.unknowns_on(body, k) for k in range(len(stack.layers))]
        #: The lattice vectors from the sublattices' unknowns to the body's.
        self.shifts = np.array([shifts for _, shifts in found])
        numbers = np.concatenate([numbers for numbers, _ in found])
        present = np.flatnonzero(self.amounts.ravel())
        self._halo, (columns,) = localise(stack, numbers[present])
        shape = len(numbers), stack.size + self._halo.size
        self._read = sp.csr_array((np.ones(len(present)), (present, columns.astype(int))), shape)

    def require_no_steps(self) -> None:
        """Refuse shares that jump within one part, where a node would mix the two materials."""
        body = self.body
        in_cells = np.zeros(len(self.stack.mesh.local.ids))
        for k, layer in enumerate(self.stack.layers):
            in_cells[:] = 0
            in_cells[layer.parent] = self._weights[self.stack.cell_rows[k]]
            blurred = body.cell_means(self.shares[k]) - in_cells[body.parent] / self.weights
            if anywhere(body.comm, (np.abs(blurred) > _STEP).any()):
                raise InputError(
                    f"the share of the sublattice {self.stack.names[k]!r} in the moment jumps "
                    "within one region, and a mesh's demag would blur that step. Give the mesh a "
                    "region for each material, and Ms as a dict by region"
                )

    def each(self, values: Array) -> Array:
        """Return the stack's nodal vectors for each sublattice; zero where that is absent."""
        found = self._read @ self._halo.extend(values)
        return np.asarray(found.reshape(*self.shares.shape, values.shape[1]))

    def collect(self, amounts: Array) -> Array:
        """Add up the sublattices' amounts on the stack's unknowns: the transpose of `each`."""
        return self._halo.accumulate(self._read.T @ amounts.reshape(-1, amounts.shape[2]))

    def _summing(self, factors: Array) -> sp.csr_array:
        rows = np.tile(np.arange(self.body.size), len(factors))
        shape = self.body.size, factors.size
        return sp.csr_array((factors.ravel(), (rows, np.arange(factors.size))), shape) @ self._read

    @cached_property
    def averaging(self) -> sp.csr_array:
        """The matrix of `mean`."""
        return self._summing(self.shares)

    @cached_property
    def spreading(self) -> sp.csr_array:
        """The matrix of `spread`."""
        sums = self._halo.extend(self.collect(self.amounts[..., None]))[:, 0]
        inverse = sp.diags_array(1 / np.where(sums > 0, sums, 1))
        return sp.csr_array(inverse @ self._summing(self.amounts).T)

    def mean(self, values: Array) -> Array:
        """Return the weighted mean of the stack's nodal values, at the body's nodes."""
        return np.asarray(self.averaging @ self._halo.extend(values))

    def spread(self, values: Array) -> Array:
        """Give each sublattice the body's nodal values. One without a weight gets zero."""
        return self._halo.accumulate(self.spreading @ values)


def parts_apart(stack: Stack, weights: Array) -> Array | None:
    """Return the matrix of the parts that are apart in the stack, or have other mixtures."""
    amounts = np.zeros((len(seams.all_apart(stack.mesh)), len(stack.layers)))
    np.add.at(amounts, (stack.parts, stack.layer_of_cells), weights * stack.cell_volumes)
    amounts = total(stack.comm, amounts)
    sums = amounts.sum(axis=1)
    shares = amounts / np.where(sums > 0, sums, 1)[:, None]
    differ = np.abs(shares[:, None] - shares).max(axis=2) > _ALIKE
    if not differ[np.ix_(sums > 0, sums > 0)].any():
        return stack.apart
    return differ if stack.apart is None else differ | stack.apart
