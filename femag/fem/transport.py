"""Spin diffusion by P1 elements: one monolithic system, which DOLFINx assembles."""

from functools import cached_property

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from femag.core.parallel import anywhere, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fem import assemble
from femag.fem.form_cache import compile_form
from femag.fem.p1 import P1Domain
from femag.fem.transport_forms import Forms
from femag.mesh.data import FACES
from femag.operators.transport import (
    Excitation,
    Solution,
    TransportEquations,
    TransportProblem,
    at_all_nodes,
)


class AssembledTransport(TransportEquations):
    """The compiled forms of a device."""

    def __init__(self, domain: P1Domain, problem: TransportProblem, carrier: Domain) -> None:
        super().__init__(problem)
        self._domain = domain
        self._carrier = carrier
        self._forms = Forms(domain, problem, m_jumps=carrier is not domain)
        self._compiled = {
            name: compile_form(getattr(self._forms, name), domain.comm)
            for name in ("fixed", "moving", "load")
        }
        held = np.flatnonzero(domain.faces.weights(problem.held))
        self._held_rows = (problem.width * (domain.offset + held) + 3).astype(PETSc.IntType)
        self._mean_forms = dict[bool, dolfinx.fem.Form | None]()
        self._inputs: Excitation | None = None
        magnetic = problem.leads.any(axis=1) & (problem.follows_spin != 0)
        self._has_magnetic_leads = anywhere(domain.comm, magnetic.any())
        self.assemble_fixed()

    @timed("spin diffusion: fixed blocks")
    def assemble_fixed(self) -> None:
        """Assemble what does not depend on m."""
        self._fixed = dolfinx.fem.petsc.assemble_matrix(self._compiled["fixed"])
        self._fixed.assemble()
        if self.problem.links is not None:
            self.problem.links.make_room(self._fixed)
        self.operator = self.matrix = self._fixed.duplicate()
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        #: The matrix without its links, which Newton's steps on those share, and the m in it.
        self._bulk = self.matrix if self.problem.links is None else self._fixed.duplicate()
        self._bulk_m: Array | None = None

    def _set_inputs(self, excitation: Excitation) -> None:
        if excitation is self._inputs:
            return
        domain = self._domain
        forms = self._forms
        given = self.problem.given
        m = excitation.m
        t = excitation.t
        self._inputs = excitation
        inputs = [(m, forms.m), (excitation.net, forms.net)]
        for values, function in inputs[: 1 + (forms.net is not forms.m)]:
            if self._carrier is domain:
                domain.nodal_function(values, function)
            else:
                domain.corner_function(self._at_corners(values), function)
        if forms.fitted.is_across or forms.fitted.has_absorbing_leads:
            pumped = None if excitation.pumped is None else self._at_corners(excitation.pumped)
            forms.fitted.set_pumped(pumped, self._at_corners(m))
        if given is not None and self.problem.drive == "j":
            domain.cell_function(excitation.share * given.cells(t), forms.given)
        elif given is not None:
            corners = at_all_nodes(given, t)[domain.cells] / domain.cell_volumes[:, None]
            rises = excitation.share * (corners - corners[:, :1])
            domain.cell_function(np.einsum("cak,ca->ck", self._gradients, rises), forms.given)
        elif self.problem.circuit is not None:
            forms.given.x.array.reshape(-1, 3)[:] = self.problem.ramp_gradient(excitation.slope)
        fed = [i for i, terminal in enumerate(self.problem.terminals) if not terminal.is_held]
        for i, inflow in zip(fed, forms.inflows, strict=True):
            domain.nodal_function(self._drive_of(i, excitation), inflow)

    def _at_corners(self, values: Array) -> Array:
        """Return the carrier's nodal values at the corners of each cell."""
        carrier = self._carrier
        return self._domain.take_cells(carrier, carrier.halo.extend(values)[carrier.cells])

    def lump(self, values: Array) -> Array:
        """Weight the corners as the loss of spin does."""
        domain = self._domain
        weights = self._forms.fitted.cells.corners * domain.cell_volumes[:, None] / 4
        return domain.gather_sum(domain.cells, np.einsum("ca,c...->ca...", weights, values))

    def mean_spin(self, solution: Solution) -> Array:
        """Weight the corners as the loss of spin does."""
        domain = self._domain
        cells = self._forms.fitted.cells
        S = domain.halo.extend(solution.x[:, :3].copy())[domain.cells]
        m = self._at_corners(solution.excitation.m)
        along = m * (m * S).sum(axis=2, keepdims=True)
        fitted = np.where(self.problem.material.polarised[:, None, None], along, S)
        means = (S + (cells.corners - 1)[:, :, None] * fitted).mean(axis=1)
        if self._forms.fitted.is_across:
            means += self._decaying("hidden", solution).sum(axis=1) / domain.cell_volumes[:, None]
        return np.asarray(means)

    def hidden_spin(self, solution: Solution) -> Array | None:
        """Find it from the spin that it loses."""
        fitted = self._forms.fitted
        names = ["hidden"] * fitted.is_across + ["in_leads"] * fitted.has_absorbing_leads
        return np.sum([self._decaying(name, solution) for name in names], 0) if names else None

    def _decaying(self, name: str, solution: Solution) -> Array:
        """Return the spin across m, at each cell's corners, whose loss a named form gives."""
        domain = self._domain
        if name not in self._compiled:
            self._compiled[name] = compile_form(getattr(self._forms, name)(), domain.comm)
        self._set_inputs(solution.excitation)
        domain.nodal_function(solution.x, self._forms.solution)
        lost = dolfinx.fem.assemble_vector(self._compiled[name]).array.reshape(-1, 3)
        lost = lost[domain.space((3,), "corners").dofmap.list] / self.problem.unit
        return self._forms.fitted.over_rate(lost, self._at_corners(solution.excitation.m))

    def _drive_of(self, index: int, excitation: Excitation) -> Array:
        """Return a contact's potential, or its current density, at the nodes."""
        terminal = self.problem.terminals[index]
        further = excitation.potentials[index]
        if terminal.floats:
            return np.full(self._domain.size, further)
        return np.asarray(terminal.values(excitation.t) * excitation.share + further)

    def load(self, excitation: Excitation) -> Array:
        """Assemble the right side. The rows of held nodes get their voltage."""
        problem = self.problem
        self._set_inputs(excitation)
        b = np.zeros((self._domain.size, problem.width))
        if self._compiled["load"] is not None:
            b = assemble.vector(self._domain, self._compiled["load"])
        if problem.links is not None:
            sources = excitation.sources.reshape(-1, 2, problem.width)
            b -= problem.factor * problem.links.integrate(sources)
        for i, terminal in enumerate(problem.terminals):
            if terminal.is_held:
                nodes = terminal.weights > 0
                b[nodes, 3] = self._drive_of(i, excitation)[nodes]
        return b

    def assemble(self, excitation: Excitation, diagonal: Array | None) -> None:
        """Add the terms with m to the fixed ones."""
        matrix = self.matrix
        self._set_inputs(excitation)
        same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        bulk = self._bulk
        if excitation.m is not self._bulk_m or bulk is matrix:
            self._fixed.copy(bulk, same)
            if self._compiled["moving"] is not None:
                dolfinx.fem.petsc.assemble_matrix(bulk, self._compiled["moving"])
                bulk.assemble()
            self._bulk_m = excitation.m
        if self.problem.links is not None:
            bulk.copy(matrix, same)
            self.problem.links.add_to(matrix, self.problem.factor * excitation.conductances)
        if diagonal is not None:
            nodes = self._domain.own_numbers.astype(PETSc.IntType)[:, None]
            if len(nodes):
                matrix.setValuesBlockedRCV(nodes, nodes, diagonal.reshape(len(nodes), -1), True)
            matrix.assemble()
        if self.problem.terminals:
            matrix.zeroRows(self._held_rows, 1.0)
        if self.problem.terminals and self._has_magnetic_leads:
            held = self.problem.held
            weights = self._domain.faces.weights(held)
            nodes = np.flatnonzero(weights)
            rows = np.zeros((len(nodes), 4, 4))
            rows[:, 3, :3] = -self._lead_weights(held, excitation.net)[nodes] / weights[nodes, None]
            numbers = self._domain.own_numbers[nodes, None].astype(PETSc.IntType)
            if len(numbers):
                matrix.setValuesBlockedRCV(numbers, numbers, rows.reshape(-1, 16), True)
            matrix.assemble()

    def _lead_weights(self, faces: Array, m: Array) -> Array:
        """Return the vectors whose products with the nodes' spin sum to what a lead's u lacks."""
        domain = self._domain
        faces = faces & self.problem.leads
        cell, face = np.nonzero(faces)
        areas = np.linalg.norm(domain.faces.vectors(faces), axis=1)
        factors = (self.problem.follows_spin[cell] * areas / 3)[:, None, None]
        directions = self._at_corners(m)[cell[:, None], FACES[face]]
        return domain.gather_sum(domain.faces.nodes(faces), factors * directions)

    def currents(self, solution: Solution, spin: bool) -> Array:
        """Return je in each cell, or with `spin` the tensor Js; both are in A/m²."""
        domain = self._domain
        if spin not in self._mean_forms:
            self._mean_forms[spin] = compile_form(self._forms.means(spin), domain.comm)
        shape = (3, 3) if spin else (3,)
        if self._mean_forms[spin] is None:
            return np.zeros((len(domain.cells), *shape))
        self._set_inputs(solution.excitation)
        domain.nodal_function(solution.x, self._forms.solution)
        sums = dolfinx.fem.assemble_vector(self._mean_forms[spin]).array.reshape(-1, *shape)
        return (sums[domain.space(shape, "DG").dofmap.list[:, 0]].T / domain.cell_volumes).T

    def traces(self, solution: Solution) -> Array:
        """Return the unknowns themselves, which lie on the faces."""
        assert self.problem.links is not None
        return self.problem.links.values(solution.x)

    def power(self, solution: Solution) -> Array:
        """Multiply each cell's current by its gradient of u."""
        domain = self._domain
        ramp = self.problem.ramp_gradient(solution.excitation.slope)
        u = domain.halo.extend(solution.x[:, 3].copy())[domain.cells]
        slopes = np.einsum("cak,ca->ck", self._gradients, u - u[:, :1])
        slopes += np.outer(domain.cell_volumes, ramp)
        return -np.einsum("ck,ck->c", self.current_density(solution), slopes)

    def _link_inflow(self, solution: Solution) -> Array:
        """Return the current that enters each node through its links."""
        links = self.problem.links
        if links is None:
            return np.zeros(self._domain.size)
        given = solution.excitation
        traces = self.traces(solution).reshape(-1, 8)
        outward = np.einsum("nij,nj->ni", given.conductances[:, 3::4], traces)
        return -links.integrate(outward + given.sources[:, 3::4])

    @cached_property
    def _gradients(self) -> Array:
        return self._domain.gradients() * self._domain.cell_volumes[:, None, None]

    def _inflow(self, j: Array) -> Array:
        """Return the current that enters at each node to feed cell currents j. It is conserved."""
        return self._domain.gather_sum(
            self._domain.cells, -np.einsum("cak,ck->ca", self._gradients, j)
        )

    def _contact_inflows(self, solution: Solution) -> list[Array]:
        """Return the current that enters through each contact at each node."""
        terminals = self.problem.terminals
        given = solution.excitation
        fed = [
            None if c.is_held else c.weights * self._drive_of(i, given)
            for i, c in enumerate(terminals)
        ]
        rest = self._inflow(self.current_density(solution)) - self._link_inflow(solution)
        rest -= sum((part for part in fed if part is not None), np.zeros(self._domain.size))
        return [
            rest * (c.weights > 0) if part is None else part
            for c, part in zip(terminals, fed, strict=True)
        ]

    def mean_potential(self, solution: Solution, faces: Array) -> float:
        """Integrate u over the faces."""
        weights = self._domain.faces.weights(faces)
        integral = weights @ solution.x[:, 3]
        if self._has_magnetic_leads:
            integral -= np.vdot(
                self._lead_weights(faces, solution.excitation.net), solution.x[:, :3]
            )
        sums = total(self._domain.comm, np.array([integral, weights.sum()]))
        return float(sums[0] / sums[1])

    def contact_currents(self, solution: Solution) -> list[float]:
        """Sum the nodal currents, which balance exactly, as the cells' do not."""
        sums = np.array([inflow.sum() for inflow in self._contact_inflows(solution)])
        return [float(current) for current in total(self._domain.comm, sums)]

    def entering(self, solution: Solution, faces: Array, region: Array | None) -> float:
        """Sum the nodal currents."""
        domain = self._domain
        pairs = list(zip(self.problem.terminals, self._contact_inflows(solution), strict=True))
        if region is None:
            linked = self.problem.linked
            inflow = self._share(linked, faces) @ self._link_inflow(solution)
            inflow += sum(self._share(c.faces, faces) @ i for c, i in pairs)
            return float(total(domain.comm, inflow))
        nodal = self._inflow(self.current_density(solution) * region[:, None])
        nodal -= sum(self._share(c.faces, region[:, None]) * inflow for c, inflow in pairs)
        return float(total(domain.comm, nodal[domain.faces.weights(faces) > 0].sum()))

    def _share(self, surface: Array, faces: Array) -> Array:
        """Return the part of each node's area of a surface that lies on some faces."""
        part, whole = (self._domain.faces.weights(mask) for mask in (surface & faces, surface))
        return part / np.where(whole > 0, whole, 1)
