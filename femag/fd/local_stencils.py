"""Local energies and torques on a grid.

An energy is summed over the eight octants of each cell. In an octant, m is the cell's, and its
gradient is the difference quotients to the three nearest cells. Where there is none, it is zero or
follows from `free_slopes.py`. The field is the derivative of that sum. This gives the six-neighbour
exchange, central differences for DMI, and the natural boundary conditions of any formula.
"""

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from ufl import dot, sqrt
from ufl.core.expr import Expr

from femag.core.constants import MU0
from femag.core.parallel import anywhere, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.fd.cells import CellDomain
from femag.fd.face_points import FacePoints, face_points
from femag.fd.free_slopes import gradients_in_octants
from femag.linalg import sparse
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.layout import Layout
from femag.linalg.linear_field import LinearField
from femag.operators.contracts import Density
from femag.operators.sampled_formula import Formula, formula_of

#: For each slot of a formula, the matrix that takes extended nodal values to it at the points.
type Stencils = dict[int, sp.csr_array]
#: The slots of a force and of a variable, and the derivative of the first by the second.
type Coupling = tuple[int, int, Expr]

#: The parameter that keeps an extrapolated m from gaining by its length.
_TENSION = "_tension"


class SampledDensity:
    """A density, evaluated in the cells or on some of their faces."""

    def __init__(self, domain: CellDomain, density: Density, Ms: Array) -> None:
        #: On a surface, the formula as it was given, if it is at most quadratic in m.
        self._quadratic: Formula | None = None
        self._on_faces = on_faces = None if density.faces is None else face_points(domain, density)
        if on_faces is not None and density.is_energy:
            density = self._without_stretch(domain, density, on_faces)
        self._domain, self._formula = domain, (formula := formula_of(density))
        self.is_linear, self.is_piecewise = formula.is_linear, formula.is_piecewise
        self.degree, self._links = formula.degree, domain.links(density.cuts)
        linked = (self._links >= 0).reshape(-1, 3, 2).any(axis=(0, 2))
        axes = [slot - 1 for slot in formula.slots if slot]
        self._axes = [axis for axis in axes if anywhere(domain.comm, linked[axis])]
        self.lacks_neighbours = bool(axes) and not anywhere(domain.comm, linked.any())
        self._rows: Array | slice = slice(None)
        self._known, self._weights = {"x": domain.centroids}, domain.cell_volumes
        values = sp.eye_array(domain.size, len(domain.points), format="csr")
        if on_faces is not None:
            self._rows = on_faces.cells
            self._known = {"x": on_faces.centres, "n": on_faces.normals}
            self._weights = on_faces.areas
            values = on_faces.stencil
        self._divisor = domain.lump(-MU0 * Ms if density.is_energy else np.ones(domain.size))
        self._in_octants = density.is_energy and density.faces is None
        self.reads_stiffness = density.is_energy and (bool(axes) or on_faces is not None)
        self._others = density.stiffness
        #: For each slot, its stencil in each of the octants that differ in it.
        self._stencils = {0: [values]}
        #: Each octant's own stencils, if those of one slot depend on the others'.
        self._oblique: list[Stencils] = []
        for axis in () if self._in_octants else self._axes:
            self._stencils[axis + 1] = [domain.derivative(axis, self._links)[self._rows]]
        self._keys = density.parameters.keys()
        self.update(density.parameters)

    def _without_stretch(self, domain: CellDomain, density: Density, points: FacePoints) -> Density:
        """Return a surface's energy in a form that gains nothing if m grows longer.

        m is extrapolated to the surface, so it is longer than 1 wherever it turns. A quadratic
        formula stays so: it gets a multiple of |m|² - 1, which is zero for unit vectors.
        """
        given = density.formula
        self._is_extrapolated = points.is_extrapolated
        if not anywhere(domain.comm, self._is_extrapolated.any()):
            return density
        if not (formula := formula_of(density)).is_linear:
            return replace(density, formula=lambda m, known: given(m / sqrt(dot(m, m)), known))
        self._quadratic = formula
        return replace(
            density,
            formula=lambda m, known: given(m, known) + known[_TENSION] * (dot(m, m) - 1),
            parameters={**density.parameters, _TENSION: np.zeros(domain.size)},
        )

    def _tension(self, formula: Formula) -> Array:
        """Return the energy per area that the formula gains from a unit of |m|², at most."""
        count = len(self._weights)
        curvatures, forces = np.zeros((count, 3, 3)), np.zeros((count, 3))
        for ((test, row), (trial, column)), slope in formula.slopes.items():
            if test == trial == 0:
                curvatures[:, row, column] = formula.evaluate([slope], {}, self._known)[0]
        for (slot, row), force in formula.forces.items():
            if slot == 0:
                forces[:, row] = formula.evaluate([force], {}, self._known)[0]
        gain = np.maximum(-np.linalg.eigvalsh(curvatures)[:, 0], 0) + np.linalg.norm(forces, axis=1)
        return np.asarray(self._is_extrapolated * gain / 2)

    def update(self, parameters: Mapping[str, Array]) -> None:
        """Take new values of the parameters."""
        for key in sorted(parameters.keys() & self._keys):
            values = parameters[key]
            if self._on_faces is not None:
                values = self._domain.halo.extend(values)[self._on_faces.materials]
            self._known[key] = values
        if self._quadratic is not None:
            self._known[_TENSION] = self._tension(self._quadratic)
        for axis in self._axes if self._in_octants else ():
            self._stencils[axis + 1] = self._one_sided(axis)
        if self._in_octants and self._axes:
            self._oblique = self._with_free_slopes()

    def _stiffness(self, first: int, second: int) -> Array:
        """Return the formula's stiffness between two axes, as a mean over the components of m."""
        slopes = [
            slope
            for (row, column), slope in self._formula.slopes.items()
            if (row[0], column[0]) == (first + 1, second + 1) and row[1] == column[1]
        ]
        reference = {0: np.broadcast_to([0.48, 0.6, 0.64], (self._domain.size, 3))}
        return np.asarray(self._formula.evaluate(slopes, reference, self._known).sum(axis=0) / 6)

    def _with_free_slopes(self) -> list[Stencils]:
        """Return the stencils of all octants; none if the stiffness is diagonal."""
        domain = self._domain
        is_oblique = any(self._stiffness(k, (k + 1) % 3).any() for k in range(3))
        if not anywhere(domain.comm, is_oblique):
            return []
        tensors = np.empty((domain.size, 3, 3))
        for j, k in np.ndindex(3, 3):
            tensors[:, j, k] = self._stiffness(j, k)
        if self._others is not None:
            tensors[:, range(3), range(3)] += self._others
        values = self._stencils[0][0]
        none = [sp.csr_array(values.shape)] * 2
        halves = [self._stencils.get(axis + 1, none) for axis in range(3)]
        gradients = gradients_in_octants(tensors, self._links, halves)
        return [dict(enumerate([values, *gradient])) for gradient in gradients]

    @property
    def _slots(self) -> Container[int]:
        """The slots that are not zero throughout."""
        return self._oblique[0] if self._oblique else self._stencils

    def _one_sided(self, axis: int) -> list[sp.csr_array]:
        """Return the derivative in the lower and in the upper half of each cell.

        Where two materials meet, the softer half takes more of the difference, as it does for
        springs in series. So a stiffness enters by its harmonic mean. All terms must split the
        difference alike, so the system's exchange counts with the formula's own stiffness.
        """
        domain = self._domain
        stiffness = np.abs(self._stiffness(axis, axis))
        if self._others is not None:
            stiffness = stiffness + self._others[:, axis]
        stiffness = domain.spread(stiffness)  # A cut cell is that much softer.
        extended, result = np.append(domain.halo.extend(stiffness), 0), []
        for face in (2 * axis, 2 * axis + 1):
            other = extended[self._links[:, face]]
            with np.errstate(invalid="ignore"):
                share = np.nan_to_num(2 * other / (stiffness + other), nan=1.0)
            result.append(domain.difference(face, self._links, share))
        return result

    def _octants(self, m: Array) -> Iterator[tuple[Stencils, dict[int, Array], Array]]:
        """Yield the stencils, the slots' values and the weights of each distinct octant."""
        extended, slots = self._domain.halo.extend(m), list(self._stencils)
        if self._oblique:
            for stencils in self._oblique:
                yield stencils, {k: s @ extended for k, s in stencils.items()}, self._weights / 8
            return
        choices = [[(s, s @ extended) for s in stencils] for stencils in self._stencils.values()]
        weights = self._weights / np.prod([len(choice) for choice in choices])
        for chosen in product(*choices):
            stencils, values = (
                dict(zip(slots, part, strict=True)) for part in zip(*chosen, strict=True)
            )
            yield stencils, values, weights

    @timed("sampled field")
    def field(self, m: Array) -> Array:
        """Return the field."""
        formula, load = self._formula, np.zeros((3, len(self._domain.points)))
        forces = {key: force for key, force in formula.forces.items() if key[0] in self._slots}
        for stencils, values, weights in self._octants(m):
            found = formula.evaluate(list(forces.values()), values, self._known)
            for (slot, component), force in zip(forces, found, strict=True):
                load[component] += (force * weights) @ stencils[slot]
        return self._domain.halo.accumulate(load.T) / self._divisor[:, None]

    def energy(self, m: Array) -> float:
        """Return the energy."""
        return float(total(self._domain.comm, self.cell_energies(m).sum()))

    def cell_energies(self, m: Array) -> Array:
        """Return the energy in each cell, and on its faces."""
        size, formula = self._domain.size, self._formula
        if (density := formula.energy) is None:
            return np.zeros(size)
        parts = (formula.evaluate([density], v, self._known)[0] * w for _, v, w in self._octants(m))
        values = reduce(np.add, parts)
        return values if isinstance(self._rows, slice) else np.bincount(self._rows, values, size)

    def _couplings(self) -> dict[tuple[int, int], list[Coupling]]:
        """Return the slopes that make up the derivative of each component by each."""
        couplings = defaultdict[tuple[int, int], list[Coupling]](list)
        for ((test, row), (trial, column)), slope in sorted(
            self._formula.slopes.items(), key=lambda item: item[0]
        ):
            if test in self._slots and trial in self._slots:
                couplings[row, column].append((test, trial, slope))
        return couplings

    def jacobian(self, m: Array) -> LinearField:
        """Return the field's derivative."""
        domain, couplings = self._domain, self._couplings()
        alike = [couplings.get((k, k)) for k in range(3)]
        if len(couplings) == 3 and alike[0] and alike[0] == alike[1] == alike[2]:
            return LinearField(domain, self._matrix(alike[0], m))  # It is like exchange.
        entries = {key: self._matrix(terms, m) for key, terms in couplings.items()}
        return LinearField.from_rows(domain, sparse.from_entries(domain, entries, 3))

    def jacobian_by_image(self, m: Array) -> ImageBlocks:
        """Return the field's derivative, taken before the ghosts are merged with their unknowns."""
        domain, nodes = self._domain, Layout(MPI.COMM_SELF, self._domain.numbers)
        entries = {key: self._on_nodes(terms, m) for key, terms in self._couplings().items()}
        matrix = sparse.from_entries(nodes, entries, 3)
        blocks = ImageBlocks.between_nodes(domain, domain.numbers, domain.offsets, matrix)
        return blocks.scale_rows(1 / self._divisor)

    def _matrix(self, couplings: list[Coupling], m: Array) -> sp.csr_array:
        """Return the derivative of one component of the field by one of m."""
        rows = sparse.owned_rows(self._domain, self._domain.numbers, self._on_nodes(couplings, m))
        return sparse.scale_rows(rows, 1 / self._divisor)

    def _on_nodes(self, couplings: list[Coupling], m: Array) -> sp.csr_array:
        """Return that of the load, between all the rank's nodes."""
        domain, slopes = self._domain, [slope for *_, slope in couplings]
        result = sp.csr_array((len(domain.points),) * 2)

        def add(test: sp.csr_array, factors: Array, trial: sp.csr_array) -> None:
            nonlocal result
            if factors.any():
                result = result + test.T.tocsr() @ sparse.scale_rows(trial.copy(), factors)

        # Slopes that are alike in all octants let each slot be averaged alone.
        if self.is_linear and not self._oblique:
            for test, trial, slope in couplings:
                factors = self._formula.evaluate([slope], {}, self._known)[0] * self._weights
                left, right = self._stencils[test], self._stencils[trial]
                pairs = list(
                    zip(left, right, strict=True) if test == trial else product(left, right)
                )
                for first, second in pairs:
                    add(first, factors / len(pairs), second)
        else:
            for stencils, values, weights in self._octants(m):
                found = self._formula.evaluate(slopes, values, self._known) * weights
                for (test, trial, _), factors in zip(couplings, found, strict=True):
                    add(stencils[test], factors, stencils[trial])
        return result
