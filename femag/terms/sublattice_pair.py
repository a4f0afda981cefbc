"""Two sublattices in the cells that they share, and the operators of their coupling."""

from typing import cast

import numpy as np
import scipy.sparse as sp
from ufl import grad, inner
from ufl.core.expr import Expr

from femag.core.constants import MU0
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, largest, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.links import Links
from femag.discretisation.stack import Stack, read_at
from femag.linalg import sparse, vectors
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.linear_field import LinearField
from femag.model.capabilities import Touches
from femag.model.magnet import Magnet
from femag.operators.contracts import Density, LocalOperator
from femag.operators.factory import operators_on

#: The share of a compensated surface's coupling that its cells may miss.
_CANTING_ERROR = 0.05


class SublatticePair:
    """A *load* is minus the derivative of the energy by a node's m.

    The gradient part is A ∇m1:∇m2 = A (|∇(m1 + m2)|² - |∇(m1 - m2)|²) / 4. So it has the matrix of
    the ordinary exchange, between the one sublattice and the other.
    """

    def __init__(self, magnet: Magnet, first: int, second: int) -> None:
        self._stack = stack = cast(Stack, magnet.domain)
        self._moments = magnet.moments
        self._layers = first, second
        one, other = (stack.layers[k] for k in self._layers)
        cells = np.zeros(len(stack.mesh.local.ids), bool)
        cells[one.parent] = one.shared_cells(other)
        self._common = common = Domain.of(stack.mesh, cells, stack.apart)
        numbers, shifts = zip(*(stack.unknowns_on(common, k) for k in self._layers), strict=True)
        #: For each unknown of the common cells: those of both sublattices, and the lattice vectors
        #: from them to it.
        self._numbers = np.column_stack(numbers)
        self._shifts = np.stack(shifts, axis=1)
        self._links = Links(stack, self._numbers, np.ones(common.size), np.zeros(common.size, int))
        cuts = magnet.bound.cuts
        self._cuts = None if cuts is None else self._in_common(cuts)
        self._A = np.zeros(len(common.cells))
        #: The exchange for the positive part of A and for the negative one, each with its sign.
        self._gradients: dict[int, LocalOperator] = {}

    def _in_common(self, values: Array, side: int = 0) -> Array:
        k = self._layers[side]
        return self._common.take_cells(self._stack.layers[k], values[self._stack.cell_rows[k]])

    def take(self, J: Array, A: Array, d: Array | None) -> None:
        """Take the parameters, which are given in the stack's cells."""
        common = self._common
        for values in [J, A] if d is None else [J, A, d]:
            if anywhere(common.comm, (self._in_common(values) != self._in_common(values, 1)).any()):
                raise InputError(
                    "a parameter of SublatticeExchange belongs to a pair, so its dict cannot go by "
                    "sublattices; add one term for each pair, with between="
                )
        self._J = self._in_common(J)
        self._d = np.zeros((len(self._J), 3)) if d is None else self._in_common(d)
        self._nodal_J = common.lump(self._J)
        self._nodal_d = np.zeros((common.size, 3)) if d is None else common.lump(self._d)
        A = self._in_common(A)
        if not anywhere(common.comm, not np.array_equal(A, self._A)):
            return
        self._A = A
        for sign in (1, -1):
            part = {"A": np.maximum(sign * A, 0)}
            if sign in self._gradients:
                self._gradients[sign].update(part)
            elif anywhere(common.comm, part["A"].any()):
                density = Density(isotropic_exchange, part, True, cuts=self._cuts)
                self._gradients[sign] = operators_on(common).local_operator(
                    density, np.ones(len(A))
                )

    def bond(self) -> tuple[int, int, Array]:
        """Return the two sublattices' numbers, and J in each of the mesh's cells."""
        J = np.zeros(len(self._stack.mesh.local.ids))
        J[self._common.parent] = self._J
        return *self._layers, J

    @property
    def _per_field(self) -> Array:
        """The load on one sublattice, over the exchange field that the other's m would have."""
        return np.asarray(MU0 * self._common.volumes / 2)

    def _sides(self, m: Array) -> tuple[Array, Array]:
        first, second = np.ascontiguousarray(self._links.values(m).swapaxes(0, 1))
        return first, second

    def loads(self, m: Array) -> Array:
        """Return those on the stack's nodes."""
        first, second = self._sides(m)
        loads = []
        for other, turn in (second, 1), (first, -1):
            load = self._nodal_J[:, None] * other + turn * vectors.cross(self._nodal_d, other)
            for sign, operator in self._gradients.items():
                load += sign * self._per_field[:, None] * operator.field(other)
            loads.append(load)
        return self._links.integrate(np.stack(loads, axis=1))

    def cell_energies(self, m: Array) -> Array:
        """Return the energy in the stack's cells. Each sublattice gets half."""
        common = self._common
        stack = self._stack
        first, second = self._sides(m)
        canting = vectors.dots(self._d, common.cell_means(vectors.cross(first, second)))
        density = canting - self._J * common.cell_means(vectors.dots(first, second))
        energies = density * common.cell_volumes
        for sign, operator in self._gradients.items():
            alike, opposed = (operator.cell_energies(first + k * second) for k in (1, -1))
            energies += sign * (alike - opposed) / 4
        return stack.take_cells(common, energies / 2) * np.isin(stack.layer_of_cells, self._layers)

    def _gradient_loads(self) -> sp.csr_array:
        """Return the row matrix, on the common cells, of the gradient part's load."""
        common = self._common
        zero = np.zeros((common.size, 3))
        each = (sign * own.jacobian(zero).scalar for sign, own in self._gradients.items())
        matrix = sum(each, sp.csr_array((common.size, common.global_size)))
        return sparse.scale_rows(sp.csr_array(matrix), self._per_field)

    def _turns(self) -> Array:
        """Return the matrices of d × at the nodes."""
        return np.cross(self._nodal_d[:, None], np.eye(3)).swapaxes(1, 2)

    def _both_ways(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return the stack's places for entries of the common cells: for m1 by m2, and back."""
        far = read_at(self._common, columns, self._numbers)
        return self._numbers[rows].T.ravel(), far[:, ::-1].T.ravel()

    def matrix(self) -> LinearField:
        """Return the field."""
        common = self._common
        stack = self._stack
        own = sp.csr_array(sparse.block_diagonal(common, self._nodal_J[:, None, None]))
        loads = sp.csr_array(own + self._gradient_loads())
        places = self._both_ways(sparse.row_numbers(loads), loads.indices)
        scalar = sparse.from_blocks(stack, *places, np.tile(loads.data, 2)[:, None, None])
        canted = np.flatnonzero(self._nodal_d.any(axis=1))
        turns = self._turns()[canted]
        places = self._both_ways(canted, common.own_numbers[canted])
        blocks = sparse.from_blocks(stack, *places, np.concatenate([turns, -turns]))
        weights = 1 / (MU0 * self._moments)
        parts = (sparse.scale_rows(part, weights) for part in (sp.csr_array(scalar), blocks))
        return LinearField(stack, *parts)

    def by_image(self) -> ImageBlocks:
        """Return the same, with the periodic images of each node kept apart."""
        common = self._common
        zero = np.zeros((common.size, 3))
        nodes = np.arange(common.size), common.own_numbers, zero
        parts = [ImageBlocks(*nodes, np.multiply.outer(self._nodal_J, np.eye(3)) + self._turns())]
        for sign, operator in self._gradients.items():
            own = (
                operator.jacobian_by_image(zero)
                if common.lattice
                else ImageBlocks.of(operator.jacobian(zero))
            )
            parts.append(own.scale_rows(sign * self._per_field))
        rows, columns, shifts, blocks = ImageBlocks.sum(parts)
        far = read_at(common, columns, self._shifts)[:, ::-1]
        shifts = (shifts[:, None] + far - self._shifts[rows]).swapaxes(0, 1).reshape(-1, 3)
        blocks = np.concatenate([blocks, blocks.swapaxes(1, 2)])
        loads = ImageBlocks.collect(self._stack, *self._both_ways(rows, columns), shifts, blocks)
        return loads.scale_rows(1 / (MU0 * self._moments))

    def require_stable(self, stiffness: Array) -> None:
        """Refuse an A that would make the shortest waves of these cells grow.

        `stiffness` is that of each of the stack's cells while its sublattices are collinear. Tilts
        of the two against each other have that stiffness, less twice what A adds to it.
        """
        if not self._gradients:
            return
        common = self._common
        added = np.where(self._J < 0, -1, 1) * self._A / 2
        first, second = (self._in_common(stiffness, k).min(axis=1) - added for k in (0, 1))
        first, second, added, J = map(common.node_means, (first, second, added, np.abs(self._J)))
        sizes = common.node_means(np.abs(self._A))
        sums = abs(self._gradient_loads()).sum(axis=1) / common.volumes
        squares = sums / np.where(sizes > 0, sizes, np.inf)  # The highest k² at each node.
        own = [2 * A * squares + J for A in (first, second)]
        excess = (2 * added * squares + J) ** 2 - own[0] * own[1]
        grows = (excess > 1e-9 * (J + sizes * squares) ** 2) | (first + second + 2 * added < 0)
        if anywhere(common.comm, grows.any()):
            A = largest(common.comm, np.abs(self._A).max(initial=0))
            raise InputError(
                f"|A| = {A:.3g} J/m of SublatticeExchange outweighs the sublattices' own Exchange, "
                "so some waves on these cells would grow. Keep it within 2 √(A1 A2); in "
                "an antiferromagnet, only 2 A1 - A counts for walls and long waves"
            )

    def warn_if_canting_is_unresolved(self, stiffness: Array, contact: Touches) -> None:
        """Warn of cells that are too thick at a surface on which a third pulls at both alike.

        Such a compensated surface couples only by canting the two, within a very thin layer.
        """
        stack = self._stack
        common = self._common
        others = ~np.isin(stack.ids % len(stack.layers), self._layers)
        pull = contact.linear.product(np.outer(others, [0.0, 0.0, 1.0]))
        is_pulled = (self._links.values(pull)[:, :, 2] != 0).all(axis=1)
        areas = self._links.values(contact.areas[:, None])[:, 0, 0]
        J = common.node_means(self._J)
        own = sum(self._in_common(stiffness, k).min(axis=1) for k in (0, 1))
        against = common.node_means(own + 2 * self._A)
        used = is_pulled & (areas > 0) & (J < 0) & (against > 0)
        lengths = np.sqrt(against[used] / (-2 * J[used]))
        depths = common.volumes[used] / areas[used] / (1 + common.node_depth)
        errors = 1 - 1 / np.hypot(1, depths / lengths)
        sums = areas[used] @ np.column_stack([np.ones(len(errors)), errors, lengths])
        area, error, length = total(common.comm, sums)
        if error > _CANTING_ERROR * area:
            warn(
                f"a compensated surface couples by canting its sublattices within "
                f"{length / area * 1e9:.2g} nm, and the cells there are too thick for that: the "
                f"coupling is about {error / area:.0%} too weak. Make them half as thick as that "
                "length; for an uncompensated surface, name its sublattice in on="
            )


def isotropic_exchange(m: Expr, known: dict[str, Expr]) -> Expr:
    """Return A |∇m|², as the formula of a `Density`."""
    return known["A"] * inner(grad(m), grad(m))
