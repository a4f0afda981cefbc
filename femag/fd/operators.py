"""The physical operators on a grid. Each has a module of its own."""

import numpy as np
import scipy.sparse as sp

from femag.core.types import Array, Options
from femag.discretisation import interpolation
from femag.discretisation.domain import Domain
from femag.fd import energy_error, solid_angles, stray_field
from femag.fd.advection import CentralAdvection
from femag.fd.cells import CellDomain
from femag.fd.elastic import Cuboids
from femag.fd.local_stencils import SampledDensity
from femag.fd.magnetostatics import CurrentField, NewellDemag
from femag.fd.transport import FiniteVolumes
from femag.linalg import vectors
from femag.operators import contracts
from femag.operators.energy_error import CellErrors, Energies
from femag.operators.factory import Operators
from femag.operators.transport import TransportEquations, TransportProblem


class CellOperators(Operators):
    """Builds them for one domain."""

    domain: CellDomain

    def local_operator(self, density: contracts.Density, Ms: Array) -> contracts.LocalOperator:
        """Differentiate the formula, and set up its stencils."""
        return SampledDensity(self.domain, density, Ms)

    def magnetostatics(
        self, Ms: Array, options: contracts.MagnetostaticOptions
    ) -> contracts.Magnetostatics:
        """Transform the demagnetising tensor."""
        return NewellDemag(self.domain, Ms, options)

    def biot_savart(self, options: Options) -> contracts.BiotSavart:
        """Transform the kernel of Biot and Savart's law."""
        return CurrentField(self.domain, options)

    def advection(self, velocity: Array, xi: Array, cuts: Array | None) -> contracts.Advection:
        """Return the central difference along a velocity."""
        return CentralAdvection(self.domain, velocity, xi, cuts)

    def energy_errors(self, energies: Energies) -> CellErrors:
        """Sum the leading terms of the differences' errors."""
        return energy_error.estimate(self.domain, energies)

    def largest_steps(self, m: Array, cuts: Array | None) -> Array:
        """Compare each cell with those to which it is linked."""
        extended = self.domain.halo.extend(m)
        squares = np.zeros(self.domain.size)
        for beside in self.domain.links(cuts).T:
            steps = np.take(extended, beside, axis=0) - m
            np.maximum(squares, np.einsum("ij,ij->i", steps, steps) * (beside >= 0), out=squares)
        return np.sqrt(squares)

    def directions_on(self, target: Domain, m: Array, kinks: bool) -> Array:
        """Interpolate between the centres, and scale to length one."""
        return vectors.normalise(
            np.ascontiguousarray(interpolation.nodal_values(self.domain, m, target))
        )

    def spin_transport(self, problem: TransportProblem, carrier: Domain) -> TransportEquations:
        """Set up the finite volumes. Seams add no unknowns, so the carrier's are these."""
        return FiniteVolumes(self.domain, problem)

    def conduction(self, conductivity: Array) -> sp.csr_array:
        """Join neighbours by their two half cells in series."""
        links = self.domain.links(None)
        extended = self.domain.halo.extend(conductivity)
        cell, face = np.nonzero(links >= 0)
        other = links[cell, face]
        values = (
            2 / (1 / extended[cell] + 1 / extended[other]) * self.domain.face_areas()[cell, face]
        )
        values /= self.domain.h[face // 2]
        places = np.tile(cell, 2), self.domain.numbers[np.append(cell, other)]
        return sp.csr_array(
            (np.append(values, -values), places), (self.domain.size, self.domain.global_size)
        )

    def elastic_elements(self, order: int) -> Cuboids:
        """Return cuboids with nodes at their corners."""
        return Cuboids(self.domain)

    def stray_field(self, M: Array, points: Array) -> Array:
        """Sum the closed-form fields of the cuboids."""
        return stray_field.of_cells(self.domain, self.domain.spread(M), points)

    def topological_charge(self, m: Array, cells: Array, normal: Array) -> float | None:
        """Sum the solid angles between neighbouring cells."""
        return solid_angles.topological_charge(self.domain, m, cells, normal)

    def zero_line(self, w: Array, cells: Array, normal: Array) -> tuple[Array, Array, Array]:
        """Find the line in each layer of cells."""
        return solid_angles.zero_line(self.domain, w, cells, normal)

    def field_above(self, m: Array, Ms: Array, x: Array, derivative: int, tol: float) -> Array:
        """Sum the fields of the charges on the cells' faces."""
        return stray_field.above(self.domain, m, self.domain.spread(Ms), x, derivative, tol)
