"""The linear system of a device: its matrix for the present m, its load, and its currents."""

from dataclasses import dataclass
from functools import cached_property

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from femag.core.parallel import anywhere
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.discretisation.coefficients import Coefficient
from femag.discretisation.domain import Domain
from femag.discretisation.transfer import Transfer
from femag.fem import assemble
from femag.fem.form_cache import compile_form
from femag.transport.conductor import Material
from femag.transport.contact import Terminal
from femag.transport.forms import Forms
from femag.transport.solver import KeptSolver


@dataclass
class Solution:
    """The unknowns for one m and t."""

    t: float
    #: m at the conductors' nodes.
    m: Array
    x: Array
    #: The relative residual to which they were found.
    rtol: float = 0.0


class Device:
    """Conductors with their contacts, or with a prescribed current density or potential."""

    def __init__(
        self,
        magnet: Domain,
        material: Material,
        terminals: list[Terminal],
        given: Coefficient | None,
        leads: Array,
        options: Options,
    ) -> None:
        self.domain = domain = material.domain
        self.material, self.terminals, self.given = material, terminals, given
        self.drive = "contacts" if given is None else given.name
        self.forms = forms = Forms(material, self.drive, terminals, leads)
        self._compiled = {
            name: compile_form(form, domain.comm)
            for name, form in (
                ("fixed", forms.fixed),
                ("moving", forms.moving),
                ("load", forms.load),
            )
        }
        # The nodes of an interface layer take m from the magnet's nearest node.
        self._polarised = domain.lump(material.polarised.astype(float)) > 0
        self._from_magnet = Transfer(magnet, domain, nearest_for=self._polarised)
        held = sum((t.weights for t in terminals if t.fixes_potential), np.zeros(domain.size)) > 0
        self._held_rows = (forms.width * (domain.offset + np.flatnonzero(held)) + 3).astype(
            PETSc.IntType
        )
        diffusion = domain.lump(material.D0 / np.cbrt(6 * domain.cell_volumes) ** 2)
        coupling = domain.lump(np.abs(material.precession) + material.dephasing)
        self._tied = (coupling > 20 * diffusion)[:, None]
        self._options, self._mean_forms = options, dict[bool, dolfinx.fem.Form | None]()
        self.assemble_fixed()

    @timed("spin diffusion: fixed blocks")
    def assemble_fixed(self) -> None:
        """Assemble what does not depend on m, and start without a preconditioner."""
        self._fixed = dolfinx.fem.petsc.assemble_matrix(self._compiled["fixed"])
        self._fixed.assemble()
        self._matrix = self._fixed.duplicate()
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.solver = KeptSolver(self.domain.comm, self._matrix, self.forms.width, self._options)

    def spread(self, m: Array) -> Array:
        """Return the magnet's m at the conductors' nodes."""
        return self._from_magnet(m) * self._polarised[:, None]

    def _set_inputs(self, m: Array, t: float) -> None:
        domain, forms = self.domain, self.forms
        domain.nodal_function(m, forms.m)
        if self.given is not None and self.drive == "j":
            domain.cell_function(self.given.cells(t), forms.given)
        elif self.given is not None:
            domain.nodal_function(self.given.nodes(t), forms.given)
        fed = (terminal for terminal in self.terminals if not terminal.fixes_potential)
        for terminal, inflow in zip(fed, forms.inflows, strict=True):
            domain.nodal_function(terminal.values(t), inflow)

    @timed("spin diffusion: update")
    def solve(
        self, m: Array, t: float, rtol: float, step: tuple[float, Array] | None = None
    ) -> Solution:
        """Solve in equilibrium, or with the time derivative `c x - y` for `step = (c, y)`."""
        domain, forms, matrix, m = self.domain, self.forms, self._matrix, self.spread(m)
        self._set_inputs(m, t)
        b = np.zeros((domain.size, forms.width))
        if self._compiled["load"] is not None:
            b = assemble.vector(domain, self._compiled["load"])
        for terminal in self.terminals:
            if terminal.fixes_potential:
                b[terminal.weights > 0, 3] = terminal.values(t)[terminal.weights > 0]
        mass = np.outer(domain.volumes * forms.unit * forms.factor, np.arange(forms.width) < 3)
        if step is not None:
            b += mass * step[1]
        if not anywhere(domain.comm, b.any()):
            return Solution(t, m, b)
        self._fixed.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self._compiled["moving"] is not None:
            dolfinx.fem.petsc.assemble_matrix(matrix, self._compiled["moving"])
            matrix.assemble()
        if step is not None:
            diagonal = matrix.createVecLeft()
            diagonal.array_w[:] = step[0] * mass.ravel()
            matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
            diagonal.destroy()
        if self.terminals:
            matrix.zeroRows(self._held_rows, 1.0)
        return Solution(t, m, self.solver.solve(b, m * self._tied, rtol), rtol)

    def currents(self, solution: Solution, spin: bool = False) -> Array:
        """Return je in each cell, or with `spin` the tensor Js; both are in A/m²."""
        domain = self.domain
        if spin not in self._mean_forms:
            self._mean_forms[spin] = compile_form(self.forms.means(spin), domain.comm)
        shape = (3, 3) if spin else (3,)
        if self._mean_forms[spin] is None:
            return np.zeros((len(domain.cells), *shape))
        self._set_inputs(solution.m, solution.t)
        domain.nodal_function(solution.x, self.forms.solution)
        sums = dolfinx.fem.assemble_vector(self._mean_forms[spin]).array.reshape(-1, *shape)
        return (sums[domain.space(shape, "DG").dofmap.list[:, 0]].T / domain.cell_volumes).T

    @cached_property
    def _gradients(self) -> Array:
        return self.domain.gradients() * self.domain.cell_volumes[:, None, None]

    def inflow(self, j: Array) -> Array:
        """Return the current that enters at each node to feed cell currents j. It is conserved."""
        return self.domain.gather_sum(
            self.domain.cells, -np.einsum("cak,ck->ca", self._gradients, j)
        )
