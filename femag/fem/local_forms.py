"""Local energies and torques as UFL forms, which DOLFINx assembles with the vertex rule.

An energy's field is its variational derivative over the nodes' moments, so its natural boundary
conditions need no code. A torque's field is averaged with Ms over each hat function.
"""

from collections.abc import Mapping

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import (
    expand_derivatives,
)
from ufl.core.expr import Expr

from femag.core.constants import MU0
from femag.core.timing import timed
from femag.core.types import Array
from femag.fem import assemble
from femag.fem.form_cache import compile_form
from femag.fem.p1 import VERTEX_RULE, P1Domain
from femag.linalg import sparse
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.linear_field import LinearField
from femag.operators.contracts import Density
from femag.operators.formulas import field_degree, has_branches


class AssembledDensity:
    """The compiled forms of one density."""

    lacks_neighbours = reads_stiffness = False

    def __init__(self, domain: P1Domain, density: Density, Ms: Array) -> None:
        self._domain, mesh = domain, domain.dolfinx_mesh
        self._functions = {key: domain.cell_function(v) for key, v in density.parameters.items()}
        self._m = m = dolfinx.fem.Function(space := domain.space((3,)))
        known = {"x": ufl.SpatialCoordinate(mesh), "n": ufl.FacetNormal(mesh)} | self._functions
        formula, energy = density.formula(m, known), None
        self._formula, self._faces = formula, density.faces
        self._divisor = domain.lump(Ms)[:, None] * (-MU0 if density.is_energy else 1)
        if density.is_energy:
            energy = self._integral(formula, density.faces)
            load = _derivative(energy, m)
        else:
            weighted = domain.cell_function(Ms) * ufl.dot(formula, ufl.TestFunction(space))
            load = self._integral(weighted, density.faces)
        self._jacobian = _derivative(load, m)
        self._energy, self._load = (compile_form(form, domain.comm) for form in (energy, load))
        self.is_piecewise = has_branches(formula, m)
        self.is_linear = not self.is_piecewise and (
            self._jacobian is None or m not in self._jacobian.coefficients()
        )
        self.degree = field_degree(formula, density.is_energy)

    def _integral(self, density: Expr, faces: Array | None) -> ufl.Form:
        domain = self._domain
        if faces is None:
            return density * domain.dx(VERTEX_RULE)
        # An inner face is met from both its cells.
        ds = domain.ds([faces & domain.faces.outer, faces & ~domain.faces.outer], VERTEX_RULE)
        return density * ds(0) + density / 2 * ds(1)

    def update(self, parameters: Mapping[str, Array]) -> None:
        """Take new values of the parameters."""
        for key in parameters.keys() & self._functions.keys():
            self._domain.cell_function(parameters[key], self._functions[key])

    @timed("assembled field")
    def field(self, m: Array) -> Array:
        """Assemble the field."""
        if self._load is None:
            return np.zeros(m.shape)
        self._domain.nodal_function(m, self._m)
        return assemble.vector(self._domain, self._load) / self._divisor

    def energy(self, m: Array) -> float:
        """Assemble the energy."""
        self._domain.nodal_function(m, self._m)
        return 0.0 if self._energy is None else assemble.scalar(self._domain, self._energy)

    def cell_energies(self, m: Array) -> Array:
        """Assemble the energy against each cell's indicator function."""
        domain, cells = self._domain, self._domain.space((), "DG")
        form = self._integral(self._formula * ufl.TestFunction(cells), self._faces)
        if (compiled := compile_form(form, domain.comm)) is None:
            return np.zeros(len(domain.cells))
        domain.nodal_function(m, self._m)
        return np.array(dolfinx.fem.assemble_vector(compiled).array[cells.dofmap.list[:, 0]])

    def jacobian(self, m: Array) -> LinearField:
        """Assemble the field's derivative."""
        if self._jacobian is None:
            return LinearField(self._domain)
        self._domain.nodal_function(m, self._m)
        rows = assemble.rows(self._domain, self._jacobian)
        return LinearField.from_rows(self._domain, sparse.scale_rows(rows, 1 / self._divisor[:, 0]))

    def jacobian_by_image(self, m: Array) -> ImageBlocks:
        """Assemble the field's derivative on a space in which no nodes share an unknown."""
        domain = self._domain
        if self._jacobian is None:
            return ImageBlocks.sum([])
        domain.nodal_function(m, self._m)
        matrix = assemble.between_nodes(domain, self._jacobian)
        blocks = ImageBlocks.between_nodes(domain, domain.numbers, domain.offsets, matrix)
        return blocks.scale_rows(1 / self._divisor[:, 0])


def _derivative(form: ufl.Form | None, m: dolfinx.fem.Function) -> ufl.Form | None:
    """Return the derivative by m; `None` if it is zero."""
    if form is None or form.empty():
        return None
    derivative = expand_derivatives(ufl.derivative(form, m))
    return None if derivative.empty() else derivative
