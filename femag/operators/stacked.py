"""The operators of a crystal with several sublattices, made of those of its layers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NoReturn, cast

import numpy as np
import scipy.sparse as sp

from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.device.forms import Form, Sparse, Sum, Take
from femag.discretisation.domain import Domain
from femag.discretisation.mixture import Mixture
from femag.discretisation.stack import Stack
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.operators.contracts import (
    Advection,
    Density,
    LocalOperator,
    MagnetostaticOptions,
    Magnetostatics,
)
from femag.operators.energy_error import CellErrors, Energies
from femag.operators.factory import Operators, operators_on


def _part(values: Array | None, rows: slice) -> Any:
    return None if values is None else np.ascontiguousarray(values[rows])


def _parts(values: Mapping[str, Array], rows: slice) -> dict[str, Array]:
    return {key: _part(own, rows) for key, own in values.items()}


class StackOperators(Operators):
    """Each sublattice has its own local terms. The long-range fields are those of their sum."""

    domain: Stack

    def _each(self) -> Iterator[tuple[Operators, slice, slice]]:
        """Yield each layer's operators, with its rows of nodal arrays and of cell values."""
        stack = self.domain
        yield from zip(map(operators_on, stack.layers), stack.rows, stack.cell_rows, strict=True)

    def local_operator(self, density: Density, Ms: Array) -> LocalOperator:
        """Set the formula up on each sublattice on which it acts."""
        return _StackedFormula(self.domain, density, Ms)

    def magnetostatics(self, Ms: Array, options: MagnetostaticOptions) -> Magnetostatics:
        """Return the field of the sum. A sublattice whose Ms is given as zero has no part in it."""
        return _FieldOfTheSum(Mixture(self.domain, Ms), options)

    def advection(self, velocity: Array, xi: Array, cuts: Array | None) -> Advection:
        """Return each layer's derivative along its velocity."""
        each = [
            own.advection(velocity[cells], xi[cells], _part(cuts, cells))
            for own, _, cells in self._each()
        ]
        return _StackedAdvection(self.domain, each)

    def energy_errors(self, energies: Energies) -> CellErrors:
        """Estimate each layer's. Demag counts in so far as the moments do not cancel."""
        stack = self.domain
        moments = stack.summed(stack.cell_means(energies.m) * energies.Ms[:, None])
        net = np.linalg.norm(moments, axis=1) / stack.summed(energies.Ms)
        net = stack.take_cells(stack.footprint, net)
        each = []
        for k, (own, rows, cells) in enumerate(self._each()):
            local = [
                replace(term, parameters=_parts(term.parameters, cells), A=_part(term.A, cells))
                for term in energies.local
                if term.layers is None or k in term.layers
            ]
            layer = replace(
                energies,
                m=energies.m[rows],
                Ms=energies.Ms[cells],
                stiffness=energies.stiffness[cells],
                local=local,
                demag=_part(energies.demag, rows),
                others=energies.others[rows],
                cuts=_part(energies.cuts, cells),
                uncompensated=net[cells],
            )
            each.append(own.energy_errors(layer))
        return CellErrors(
            np.concatenate([own.excess for own in each]),
            np.concatenate([own.indicator for own in each]),
            lambda: np.concatenate([own.shares() for own in each]),
            np.concatenate([own.cut_off for own in each]),
            np.concatenate([own.exchange for own in each]),
        )

    def largest_steps(self, m: Array, cuts: Array | None) -> Array:
        """Compare the neighbours within each sublattice."""
        each = [own.largest_steps(m[rows], _part(cuts, cells)) for own, rows, cells in self._each()]
        return np.concatenate(each)

    def directions_on(self, target: Domain, m: Array, kinks: bool) -> Array:
        """Interpolate each sublattice."""
        pairs = zip(self._each(), target.layers, strict=True)
        return np.concatenate(
            [own.directions_on(to, m[rows], kinks) for (own, rows, _), to in pairs]
        )

    def conduction(self, conductivity: Array) -> sp.csr_array:
        """Let each layer conduct on its own."""
        each = [own.conduction(conductivity[cells]) for own, _, cells in self._each()]
        return self.domain.block_diagonal(each)

    def stray_field(self, M: Array, points: Array) -> Array:
        """Return that of the sum."""
        stack = self.domain
        return operators_on(stack.footprint).stray_field(stack.summed(M), points)

    def field_above(self, m: Array, Ms: Array, x: Array, derivative: int, tol: float) -> Array:
        """Return that of the sum."""
        mixture = Mixture(self.domain, Ms)
        own = operators_on(mixture.body)
        return own.field_above(mixture.mean(m), mixture.weights, x, derivative, tol)

    def _of_a_plain_domain(self, *_: object, **__: object) -> NoReturn:
        self.domain.refuse()

    biot_savart = spin_transport = elastic_elements = _of_a_plain_domain
    topological_charge = zero_line = _of_a_plain_domain


class _StackedFormula:
    """A `LocalOperator`."""

    def __init__(self, stack: Stack, density: Density, Ms: Array) -> None:
        self._stack = stack
        self._each: dict[int, LocalOperator] = {}
        for k, (layer, cells) in enumerate(zip(stack.layers, stack.cell_rows, strict=True)):
            faces = _part(density.faces, cells)
            is_chosen = density.layers is None or k in density.layers
            if is_chosen and (faces is None or anywhere(stack.comm, faces.any())):
                own = replace(
                    density,
                    parameters=_parts(density.parameters, cells),
                    faces=faces,
                    cuts=_part(density.cuts, cells),
                    stiffness=_part(density.stiffness, cells),
                )
                self._each[k] = operators_on(layer).local_operator(own, Ms[cells])
        each = self._each.values()
        self.is_linear = all(own.is_linear for own in each)
        self.is_piecewise = any(own.is_piecewise for own in each)
        self.lacks_neighbours = all(own.lacks_neighbours for own in each)
        self.reads_stiffness = any(own.reads_stiffness for own in each)
        self.degree = max(own.degree for own in each)

    def _with(self, m: Array) -> Iterator[tuple[int, LocalOperator, Array]]:
        return ((k, own, m[self._stack.rows[k]]) for k, own in self._each.items())

    def update(self, parameters: Mapping[str, Array]) -> None:
        for k, own in self._each.items():
            own.update(_parts(parameters, self._stack.cell_rows[k]))

    def field(self, m: Array) -> Array:
        field = np.zeros(m.shape)
        for k, own, x in self._with(m):
            field[self._stack.rows[k]] = own.field(x)
        return field

    def energy(self, m: Array) -> float:
        return sum(own.energy(x) for _, own, x in self._with(m))

    def cell_energies(self, m: Array) -> Array:
        energies = np.zeros(len(self._stack.cells))
        for k, own, x in self._with(m):
            energies[self._stack.cell_rows[k]] = own.cell_energies(x)
        return energies

    def jacobian(self, m: Array) -> LinearField:
        stack = self._stack
        found = {k: own.jacobian(x) for k, own, x in self._with(m)}
        each = [found.get(k) or LinearField(layer) for k, layer in enumerate(stack.layers)]
        scalar = stack.block_diagonal([own.scalar for own in each])
        return LinearField(stack, scalar, stack.block_diagonal([own.blocks for own in each]))

    def jacobian_by_image(self, m: Array) -> ImageBlocks:
        stack = self._stack
        found = {k: own.jacobian_by_image(x) for k, own, x in self._with(m)}
        return ImageBlocks.sum(
            own._replace(
                rows=own.rows + stack.rows[k].start, columns=stack.renumbered(k, own.columns)
            )
            for k, own in found.items()
        )


class _FieldOfTheSum:
    """`Magnetostatics` for the net moment, at the cost of a single sublattice."""

    def __init__(self, mixture: Mixture, options: MagnetostaticOptions) -> None:
        mixture.require_no_steps()
        self._mixture = mixture
        self._operator = operators_on(mixture.body).magnetostatics(mixture.weights, options)
        self.method = self._operator.method
        self.local: LinearField | None = None
        local = self._operator.local
        if local is not None:  # It holds for a sublattice that is alone at its place.
            alone = mixture.amounts * (mixture.shares == 1)
            tensors = mixture.collect(alone[..., None] * local.on_site().reshape(-1, 9))
            sums = mixture.collect(mixture.amounts[..., None])
            if anywhere(mixture.stack.comm, tensors.any()):
                tensors /= np.where(sums > 0, sums, 1)
                self.local = LinearField.from_tensors(mixture.stack, tensors.reshape(-1, 3, 3))

    def __call__(self, m: Array) -> Array:
        return self._mixture.spread(self._operator(self._mixture.mean(m)))

    def form(self) -> Form | None:
        mixture = self._mixture
        plain = self._operator.form()
        if plain is None:
            return None
        return Sparse.of(mixture.spreading) @ plain @ Sparse.of(mixture.averaging)

    def bloch(self, k: Array) -> Operator:
        mixture = self._mixture
        of_the_body = self._operator.bloch(k)
        phases = np.exp(-1j * (mixture.shifts @ k))[..., None]
        sums = mixture.collect(mixture.amounts[..., None])

        def apply(m: Array) -> Array:
            field = of_the_body((mixture.shares[..., None] * phases * mixture.each(m)).sum(axis=0))
            amounts = mixture.collect(mixture.amounts[..., None] * field / phases)
            return np.asarray(amounts / np.where(sums > 0, sums, 1))

        return apply

    def aim(self, rtol: float) -> float:
        return self._operator.aim(rtol)


class _StackedAdvection:
    """An `Advection`."""

    def __init__(self, stack: Stack, each: list[Advection]) -> None:
        self._stack = stack
        self._each = list(zip(each, stack.rows, strict=True))

    def __call__(self, m: Array) -> tuple[Array, Array]:
        first, second = zip(*(own(m[rows]) for own, rows in self._each), strict=True)
        return np.concatenate(first), np.concatenate(second)

    def forms(self) -> tuple[Form, Form]:
        size = self._stack.size
        each = []
        for own, rows in self._each:
            places = np.arange(size)[rows]
            each.append([Sparse.adding(places, size) @ form @ Take(places) for form in own.forms()])
        return cast(tuple[Form, Form], tuple(map(Sum, zip(*each, strict=True))))

    def row_sums(self) -> Array:
        return np.concatenate([own.row_sums() for own, _ in self._each])
