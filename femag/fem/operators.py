"""The physical operators on P1 elements. Each has a module of its own."""

import scipy.sparse as sp
import ufl

from femag.core.types import Array, Options
from femag.discretisation.domain import Domain
from femag.fem import (
    advection,
    assemble,
    energy_error,
    interpolation,
    recovery,
    solid_angles,
    stray_field,
)
from femag.fem.elastic import Tetrahedra
from femag.fem.local_forms import AssembledDensity
from femag.fem.magnetostatics.biot_savart import CurrentField
from femag.fem.magnetostatics.demag import DemagOperator
from femag.fem.magnetostatics.periodic_currents import PeriodicCurrentField
from femag.fem.p1 import P1Domain
from femag.fem.transport import AssembledTransport
from femag.operators import contracts
from femag.operators.energy_error import CellErrors, Energies
from femag.operators.factory import Operators
from femag.operators.transport import TransportEquations, TransportProblem


class ElementOperators(Operators):
    """Builds them for one domain."""

    domain: P1Domain

    def local_operator(self, density: contracts.Density, Ms: Array) -> contracts.LocalOperator:
        """Compile the formula and its derivatives."""
        return AssembledDensity(self.domain, density, Ms)

    def magnetostatics(
        self, Ms: Array, options: contracts.MagnetostaticOptions
    ) -> contracts.Magnetostatics:
        """Set up the method that the options ask for."""
        return DemagOperator(self.domain, Ms, options)

    def biot_savart(self, options: Options) -> contracts.BiotSavart:
        """Set up the three open-boundary Poisson problems, or the sum over the images."""
        if self.domain.lattice:
            return PeriodicCurrentField(self.domain, options)
        return CurrentField(self.domain, options)

    def advection(self, velocity: Array, xi: Array, cuts: Array | None) -> contracts.Advection:
        """Return the lumped derivative along a velocity. No element reaches across a face."""
        return advection.LumpedAdvection(self.domain, velocity, xi)

    def energy_errors(self, energies: Energies) -> CellErrors:
        """Compare with the energy of a recovered m."""
        return energy_error.estimate(self.domain, energies)

    def largest_steps(self, m: Array, cuts: Array | None) -> Array:
        """Compare the ends of each cell's edges. No edge crosses a face."""
        return recovery.largest_steps(self.domain.cells, self.domain.halo.extend(m))

    def directions_on(self, target: Domain, m: Array, kinks: bool) -> Array:
        """Interpolate by the recovered quadratic."""
        return interpolation.directions_on(self.domain, target, m, kinks)

    def spin_transport(self, problem: TransportProblem, carrier: Domain) -> TransportEquations:
        """Compile the weak forms."""
        return AssembledTransport(self.domain, problem, carrier)

    def conduction(self, conductivity: Array) -> sp.csr_array:
        """Assemble the stiffness matrix."""
        T = ufl.TrialFunction(self.domain.space())
        v = ufl.TestFunction(self.domain.space())
        flux = self.domain.cell_function(conductivity) * ufl.grad(T)
        return sp.csr_array(
            assemble.rows(self.domain, ufl.dot(flux, ufl.grad(v)) * self.domain.dx())
        )

    def elastic_elements(self, order: int) -> Tetrahedra:
        """Return tetrahedra of that order."""
        return Tetrahedra(self.domain, order)

    def stray_field(self, M: Array, points: Array) -> Array:
        """Sum the closed-form fields of the tetrahedra."""
        return stray_field.of_cells(self.domain, M, points)

    def topological_charge(self, m: Array, cells: Array, normal: Array) -> float | None:
        """Sum the solid angles of the faces."""
        return solid_angles.topological_charge(self.domain, m, cells, normal)

    def zero_line(self, w: Array, cells: Array, normal: Array) -> tuple[Array, Array, Array]:
        """Follow the line through the tetrahedra."""
        return solid_angles.zero_line(self.domain, w, cells, normal)

    def field_above(self, m: Array, Ms: Array, x: Array, derivative: int, tol: float) -> Array:
        """Sum the fields of the charges of the linear m."""
        return stray_field.above(self.domain, m, Ms, x, derivative, tol)
