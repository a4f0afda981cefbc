"""The finite-element discretisation, as the terms see it."""

import scipy.sparse as sp
import ufl

from femag.core.types import Array, Options
from femag.discretisation.domain import Domain, Located
from femag.discretisation.overlap import Overlap
from femag.fem import (
    advection,
    assemble,
    energy_error,
    facing,
    interpolation,
    locate,
    recovery,
    solid_angles,
    stray_field,
)
from femag.fem.local_forms import AssembledDensity
from femag.fem.magnetostatics.biot_savart import CurrentField
from femag.fem.magnetostatics.demag import DemagOperator
from femag.fem.magnetostatics.periodic_currents import PeriodicCurrentField
from femag.fem.p1 import P1Domain
from femag.fem.transport import AssembledTransport
from femag.mesh.mesh import Mesh
from femag.operators import contracts
from femag.operators.energy_error import CellErrors, Energies
from femag.operators.transport import TransportEquations, TransportProblem


class FiniteElements(P1Domain, discretises=Mesh):
    """P1 elements with their operators, each of which has a module of its own."""

    def locate(self, points: Array, nearest: bool = True) -> Located:
        """Find the points' cells and barycentric coordinates."""
        return locate.locate(self, points, nearest)

    def local_operator(self, density: contracts.Density, Ms: Array) -> contracts.LocalOperator:
        """Compile the formula and its derivatives."""
        return AssembledDensity(self, density, Ms)

    def magnetostatics(
        self, Ms: Array, options: contracts.MagnetostaticOptions
    ) -> contracts.Magnetostatics:
        """Set up the method that the options ask for."""
        return DemagOperator(self, Ms, options)

    def biot_savart(self, options: Options) -> contracts.BiotSavart:
        """Set up the three open-boundary Poisson problems, or the sum over the images."""
        if self.lattice:
            return PeriodicCurrentField(self, options)
        return CurrentField(self, options)

    def advection(self, velocity: Array, xi: Array, cuts: Array | None) -> contracts.Advection:
        """Return the lumped derivative along a velocity. No element reaches across a face."""
        return advection.LumpedAdvection(self, velocity, xi)

    def energy_errors(self, energies: Energies) -> CellErrors:
        """Compare with the energy of a recovered m."""
        return energy_error.estimate(self, energies)

    def largest_steps(self, m: Array, cuts: Array | None) -> Array:
        """Compare the ends of each cell's edges. No edge crosses a face."""
        return recovery.largest_steps(self.cells, self.halo.extend(m))

    def values_on(self, target: Domain, values: Array) -> Array:
        """Interpolate linearly."""
        return interpolation.values_on(self, target, values)

    def directions_on(self, target: Domain, m: Array, kinks: bool) -> Array:
        """Interpolate by the recovered quadratic."""
        return interpolation.directions_on(self, target, m, kinks)

    def spin_transport(self, problem: TransportProblem, carrier: Domain) -> TransportEquations:
        """Compile the weak forms."""
        return AssembledTransport(self, problem, carrier)

    def conduction(self, conductivity: Array) -> sp.csr_array:
        """Assemble the stiffness matrix."""
        T, v = ufl.TrialFunction(self.space()), ufl.TestFunction(self.space())
        flux = self.cell_function(conductivity) * ufl.grad(T)
        return sp.csr_array(assemble.rows(self, ufl.dot(flux, ufl.grad(v)) * self.dx()))

    def overlap(self, first: Array, second: Array) -> Overlap:
        """Clip the two sets of triangles against each other."""
        return facing.overlap(self, first, second)

    def stray_field(self, M: Array, points: Array) -> Array:
        """Sum the closed-form fields of the tetrahedra."""
        return stray_field.of_cells(self, M, points)

    def topological_charge(self, m: Array, cells: Array, normal: Array) -> float | None:
        """Sum the solid angles of the faces."""
        return solid_angles.topological_charge(self, m, cells, normal)

    def edges(self, cells: Array) -> Array:
        """Return the edges of the tetrahedra."""
        return solid_angles.edges(self, cells)

    def zero_line(self, w: Array, cells: Array, normal: Array) -> tuple[Array, Array, Array]:
        """Follow the line through the tetrahedra."""
        return solid_angles.zero_line(self, w, cells, normal)

    def field_above(self, m: Array, Ms: Array, x: Array, derivative: int, tol: float) -> Array:
        """Sum the fields of the charges of the linear m."""
        return stray_field.above(self, m, Ms, x, derivative, tol)

    def tetrahedra(self) -> Array:
        """Return the cells."""
        return self.cells
