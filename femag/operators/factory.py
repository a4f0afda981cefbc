"""The physics that each discretisation supplies. Terms get their operators from here."""

from abc import ABC, abstractmethod
from pkgutil import resolve_name

import scipy.sparse as sp

from femag.core.types import Array, Options
from femag.discretisation.domain import Domain
from femag.operators.contracts import (
    Advection,
    BiotSavart,
    Density,
    LocalOperator,
    MagnetostaticOptions,
    Magnetostatics,
)
from femag.operators.elastic_elements import ElasticElements
from femag.operators.energy_error import CellErrors, Energies
from femag.operators.transport import TransportEquations, TransportProblem

#: The operators for each shape of cell. They build on this module, so they are loaded at their use.
_KINDS = {
    "tetrahedron": "femag.fem.operators:ElementOperators",
    "cuboid": "femag.fd.operators:CellOperators",
}
_STACKED = "femag.operators.stacked:StackOperators"


class Operators(ABC):
    """Builds the operators of one domain, and keeps none of them."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain

    @abstractmethod
    def local_operator(self, density: Density, Ms: Array) -> LocalOperator:
        """Return the field of a local energy or torque, for a magnet with Ms in each cell."""

    @abstractmethod
    def magnetostatics(self, Ms: Array, options: MagnetostaticOptions) -> Magnetostatics:
        """Return the demagnetising field's operator."""

    @abstractmethod
    def biot_savart(self, options: Options) -> BiotSavart:
        """Return the operator of the magnetic field of a current in these cells."""

    @abstractmethod
    def advection(self, velocity: Array, xi: Array, cuts: Array | None) -> Advection:
        """Return the derivative along a velocity, which like ξ has one value in each cell.

        It is not taken across the faces marked in `cuts`.
        """

    @abstractmethod
    def energy_errors(self, energies: Energies) -> CellErrors:
        """Return what each cell adds to the discretisation error of the energy."""

    @abstractmethod
    def largest_steps(self, m: Array, cuts: Array | None) -> Array:
        """Return, for each cell, the largest |m_i - m_j| of neighbours that no cut separates."""

    @abstractmethod
    def directions_on(self, target: Domain, m: Array, kinks: bool) -> Array:
        """Return unit vectors on another mesh. With `kinks`, their slope jumps between parts."""

    @abstractmethod
    def spin_transport(self, problem: TransportProblem, carrier: Domain) -> TransportEquations:
        """Return the discrete equations of spin diffusion in these cells, for m on `carrier`."""

    @abstractmethod
    def conduction(self, conductivity: Array) -> sp.csr_array:
        """Return the row matrix from a nodal temperature to the heat that leaves each unknown."""

    @abstractmethod
    def elastic_elements(self, order: int) -> ElasticElements:
        """Return the elements of a displacement. A grid has only one kind, whatever the order."""

    @abstractmethod
    def stray_field(self, M: Array, points: Array) -> Array:
        """Return the field at (n, 3) points outside, for a magnetisation M in each cell."""

    @abstractmethod
    def topological_charge(self, m: Array, cells: Array, normal: Array) -> float | None:
        """Return the mean skyrmion number of the marked cells; `None` if there are none."""

    @abstractmethod
    def zero_line(self, w: Array, cells: Array, normal: Array) -> tuple[Array, Array, Array]:
        """Return the pieces of the lines on which both columns of the nodal array `w` vanish.

        Each has the nodes around it, its middle, and its length along `normal` times its winding.
        """

    @abstractmethod
    def field_above(self, m: Array, Ms: Array, x: Array, derivative: int, tol: float) -> Array:
        """Return ∂ᵏH/∂zᵏ at (n, 3) points above all cells, for a nodal m and each cell's Ms."""


def operators_on(domain: Domain) -> Operators:
    """Return those of a domain."""
    name = _STACKED if len(domain.layers) > 1 else _KINDS[domain.mesh.cell_shape]
    kind: type[Operators] = resolve_name(name)
    return kind(domain)
