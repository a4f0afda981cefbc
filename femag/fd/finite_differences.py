"""The finite-difference discretisation, as the terms see it."""

import numpy as np
import scipy.sparse as sp

from femag.core.types import Array, Options
from femag.discretisation.domain import Domain, Located
from femag.discretisation.overlap import Overlap
from femag.fd import energy_error, facing, locate, solid_angles, stray_field
from femag.fd.advection import CentralAdvection
from femag.fd.cells import CellDomain
from femag.fd.local_stencils import SampledDensity
from femag.fd.magnetostatics import CurrentField, NewellDemag
from femag.fd.transport import FiniteVolumes
from femag.fields.field import Field
from femag.linalg import vectors
from femag.mesh.grid import Grid
from femag.operators import contracts
from femag.operators.energy_error import CellErrors, Energies
from femag.operators.transport import TransportEquations, TransportProblem


class FiniteDifferences(CellDomain, discretises=Grid):
    """Cuboid cells with their operators, each of which has a module of its own."""

    def locate(self, points: Array, nearest: bool = True) -> Located:
        """Find the points' cells and trilinear weights."""
        return locate.locate(self, points, nearest)

    def local_operator(self, density: contracts.Density, Ms: Array) -> contracts.LocalOperator:
        """Differentiate the formula, and set up its stencils."""
        return SampledDensity(self, density, Ms)

    def magnetostatics(
        self, Ms: Array, options: contracts.MagnetostaticOptions
    ) -> contracts.Magnetostatics:
        """Transform the demagnetising tensor."""
        return NewellDemag(self, Ms, options)

    def biot_savart(self, options: Options) -> contracts.BiotSavart:
        """Transform the kernel of Biot and Savart's law."""
        return CurrentField(self, options)

    def advection(self, velocity: Array, xi: Array, cuts: Array | None) -> contracts.Advection:
        """Return the central difference along a velocity."""
        return CentralAdvection(self, velocity, xi, cuts)

    def energy_errors(self, energies: Energies) -> CellErrors:
        """Sum the leading terms of the differences' errors."""
        return energy_error.estimate(self, energies)

    def largest_steps(self, m: Array, cuts: Array | None) -> Array:
        """Compare each cell with those to which it is linked."""
        extended, squares = self.halo.extend(m), np.zeros(self.size)
        for beside in self.links(cuts).T:
            steps = np.take(extended, beside, axis=0) - m
            np.maximum(squares, np.einsum("ij,ij->i", steps, steps) * (beside >= 0), out=squares)
        return np.sqrt(squares)

    def values_on(self, target: Domain, values: Array) -> Array:
        """Interpolate between the centres."""
        return Field(self, values, "values", "1").values_on(target, False)

    def directions_on(self, target: Domain, m: Array, kinks: bool) -> Array:
        """Do so, and scale to length one."""
        return vectors.normalise(np.ascontiguousarray(self.values_on(target, m)))

    def spin_transport(self, problem: TransportProblem, carrier: Domain) -> TransportEquations:
        """Set up the finite volumes. Seams add no unknowns, so the carrier's are these."""
        return FiniteVolumes(self, problem)

    def conduction(self, conductivity: Array) -> sp.csr_array:
        """Join neighbours by their two half cells in series."""
        links, extended = self.links(None), self.halo.extend(conductivity)
        cell, face = np.nonzero(links >= 0)
        other = links[cell, face]
        values = 2 / (1 / extended[cell] + 1 / extended[other]) * self.face_areas()[cell, face]
        values /= self.h[face // 2]
        places = np.tile(cell, 2), self.numbers[np.append(cell, other)]
        return sp.csr_array((np.append(values, -values), places), (self.size, self.global_size))

    def overlap(self, first: Array, second: Array) -> Overlap:
        """Pair the faces along the lines of cells."""
        return facing.overlap(self, first, second)

    def stray_field(self, M: Array, points: Array) -> Array:
        """Sum the closed-form fields of the cuboids."""
        return stray_field.of_cells(self, self.spread(M), points)

    def topological_charge(self, m: Array, cells: Array, normal: Array) -> float | None:
        """Sum the solid angles between neighbouring cells."""
        return solid_angles.topological_charge(self, m, cells, normal)

    def edges(self, cells: Array) -> Array:
        """Return the pairs of cells that share a face."""
        return solid_angles.edges(self, cells)

    def zero_line(self, w: Array, cells: Array, normal: Array) -> tuple[Array, Array, Array]:
        """Find the line in each layer of cells."""
        return solid_angles.zero_line(self, w, cells, normal)

    def field_above(self, m: Array, Ms: Array, x: Array, derivative: int, tol: float) -> Array:
        """Sum the fields of the charges on the cells' faces."""
        return stray_field.above(self, m, self.spread(Ms), x, derivative, tol)

    def tetrahedra(self) -> Array:
        """Cut the cubes between the cells' centres."""
        return solid_angles.tetrahedra(self)
