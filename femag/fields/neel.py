"""The Néel vector: what shows the order of a crystal with several sublattices."""

from dataclasses import dataclass

import numpy as np

from femag.core.attached import Attached
from femag.core.errors import InputError
from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.mixture import parts_apart
from femag.discretisation.stack import Stack
from femag.discretisation.transfer import Transfer


@dataclass
class Combination:
    """A weighted sum of a stack's layers, on a plain `domain`."""

    domain: Domain
    #: Each layer's rows, their way onto that domain, and their weight at each of its nodes.
    terms: list[tuple[slice, Transfer | None, Array]]

    def __call__(self, values: Array) -> Array:
        """Return it for the stack's nodal values."""
        result = np.zeros((self.domain.size, *values.shape[1:]), values.dtype)
        for rows, transfer, weights in self.terms:
            own = values[rows] if transfer is None else transfer(values[rows])
            result += (own.T * weights).T
        return result


_COMBINATIONS = Attached[dict[bool, Combination]]("the sums that show a crystal's order")


def neel_of(stack: Stack) -> Combination:
    """Return (m1 - m2) / 2 of the first two sublattices in each cell that has two or more."""
    return _kept(stack, everywhere=False)


def order_of(stack: Stack) -> Combination:
    """Return the same, and m itself in the cells that have only one."""
    return _kept(stack, everywhere=True)


def _kept(stack: Stack, everywhere: bool) -> Combination:
    known = _COMBINATIONS.of(stack, dict)
    if everywhere not in known:
        known[everywhere] = _combination(stack, everywhere)
    return known[everywhere]


def mean_weights(stack: Stack) -> Array:
    """Return the weights of the stack's unknowns in the mean of the Néel vector."""
    cells, weights = _in_cells(stack, everywhere=False)
    plain = stack.footprint
    volume = total(stack.comm, plain.cell_volumes @ cells[plain.parent])
    return np.asarray(stack.lump((weights * cells)[stack.layer_of_cells, stack.parent]) / volume)


def _in_cells(stack: Stack, everywhere: bool) -> tuple[Array, Array]:
    """Return the mask of the mesh's cells that count, and each layer's weight in each."""
    present = np.zeros((len(stack.layers), len(stack.mesh.local.ids)), bool)
    present[stack.layer_of_cells, stack.parent] = True
    counts = present.sum(axis=0)
    place = present * present.cumsum(axis=0)
    weights = np.where(counts > 1, 0.5 * (place == 1) - 0.5 * (place == 2), present)
    cells = counts > (0 if everywhere else 1)
    if not anywhere(stack.comm, cells.any()):
        raise InputError(
            f"no cell has two of the sublattices {list(stack.names)}, so there is no Néel vector"
        )
    return cells, weights


def _combination(stack: Stack, everywhere: bool) -> Combination:
    cells, weights = _in_cells(stack, everywhere)
    # The order jumps wherever the sublattices are others.
    domain = Domain.of(stack.mesh, cells, parts_apart(stack, np.ones(len(stack.cells))))
    terms = []
    for layer, rows, own in zip(stack.layers, stack.rows, weights, strict=True):
        if anywhere(stack.comm, own[cells].any()):
            transfer = None if layer is domain else Transfer(layer, domain)
            terms.append((rows, transfer, domain.node_means(own[domain.parent])))
    return Combination(domain, terms)
