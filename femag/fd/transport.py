"""Spin diffusion on a grid: the balance of each cell's currents, as a PETSc system."""

import weakref

import numpy as np
from petsc4py import PETSc

from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.fd.cells import CellDomain
from femag.fd.face_links import times
from femag.fd.fluxes import Drive, Flow, Fluxes
from femag.fields.coefficients import Coefficient
from femag.operators.transport import (
    Excitation,
    Solution,
    TransportEquations,
    TransportProblem,
)


class FiniteVolumes(TransportEquations):
    """The matrix couples each cell to its six neighbours.

    The spin Hall effect reaches further, and so do the means of fitted cells. With either, the
    operator is applied without a matrix, and the matrix preconditions it.
    """

    def __init__(self, domain: CellDomain, problem: TransportProblem) -> None:
        super().__init__(problem)
        self._domain, self._fluxes, width = domain, Fluxes(domain, problem), problem.width
        self._areas = self._fluxes.areas
        self._m, self._law = np.zeros((domain.size, 3)), np.empty(0)
        self._sinks = np.zeros((domain.size, width, width))
        self._flow: tuple[Solution, Flow] | None = None
        columns = np.column_stack([domain.own_numbers, domain.numbers[domain.links(None)]])
        self._present = np.column_stack([np.ones(domain.size, bool), domain.links(None) >= 0])
        starts = np.append(0, np.cumsum(self._present.sum(axis=1)))
        self._pattern = starts.astype(PETSc.IntType), columns[self._present].astype(PETSc.IntType)
        sizes = ((width * domain.size, width * domain.global_size),) * 2
        self.matrix = PETSc.Mat().createAIJ(sizes, width, (7 * width, 2 * width), comm=domain.comm)
        self._fill(None, np.eye(width))
        if problem.links is not None:
            problem.links.make_room(self.matrix)
        self.operator = self.matrix
        if self._fluxes.couples_axes or self._fluxes.fitted.any:
            self.operator = PETSc.Mat().createPython(sizes, _Shell(self), domain.comm)

    def _set_inputs(self, excitation: Excitation) -> None:
        if excitation.m is not self._m:
            self._m, self._law = excitation.m, np.empty(0)
            self._fluxes.set_m(self._m, excitation.net)
        if anywhere(self._domain.comm, not np.array_equal(excitation.conductances, self._law)):
            self._law = excitation.conductances
            self._fluxes.set_law(self._law)

    def _drive(self, excitation: Excitation) -> Drive:
        domain, problem, t = self._domain, self.problem, excitation.t
        charge, contacts = np.zeros((3, domain.size)), np.zeros((domain.size, 6))
        for terminal, potential in zip(problem.terminals, excitation.potentials, strict=True):
            contacts[terminal.faces] = potential
            if excitation.share and not (terminal.floats or terminal.drive.is_zero):
                values = self._on_faces(terminal.drive, terminal.faces, t)
                contacts[terminal.faces] += terminal.factor * values
        if problem.given is not None and problem.drive == "j":
            charge = excitation.share * problem.given.cells(t).T
        elif problem.given is not None:
            charge = -2 * excitation.share * problem.material.C0 * self._gradient(problem.given, t)
        ramp = problem.ramp_gradient(excitation.slope)
        return Drive(charge, contacts.T, ramp, excitation.sources, excitation.pumped)

    def _on_faces(self, coefficient: Coefficient, faces: Array, t: float) -> Array:
        cells, result = np.nonzero(faces)[0], np.zeros(faces.sum())
        for which, value in coefficient.samplers(cells, self._domain.faces.centres(faces)):
            result[which] = value(t) if callable(value) else value
        return result

    def _gradient(self, u: Coefficient, t: float) -> Array:
        """Return that of a given potential: of a function from the faces, else from the cells."""
        domain = self._domain
        ends = self._on_faces(u, np.ones((domain.size, 6), bool), t).reshape(-1, 3, 2)
        result, extended = (np.diff(ends)[..., 0] / domain.h).T, domain.halo.extend(u.cells(t))
        for piece in (piece for piece in u.pieces if not piece.of_x):
            for axis in range(3):
                result[axis, piece.cells] = (domain.derivative(axis, domain.neighbours) @ extended)[
                    piece.cells
                ]
        return result

    def _net_outflow(self, flow: Flow) -> Array:
        """Return what leaves each cell by its faces, and by the decay of its mean's excess."""
        outflow = np.einsum("fc,fcw->cw", self._areas, flow.outward)
        if self._fluxes.fitted.any:
            decay = times(self._fluxes.fitted.rates, flow.excess[:, :3])
            outflow[:, :3] += self.problem.unit * self._domain.lump(decay)
        return self.problem.factor * outflow

    def load(self, excitation: Excitation) -> Array:
        """Return what the drive makes flow into each cell while all unknowns are zero."""
        self._set_inputs(excitation)
        zero = np.zeros((self._domain.size, self.problem.width))
        return -self._net_outflow(self._fluxes(zero, self._drive(excitation)))

    def assemble(self, excitation: Excitation, diagonal: Array | None) -> None:
        """Fill in the conductances between neighbours and along the links."""
        self._set_inputs(excitation)
        factors = self._fluxes.fitted.row_factors()
        self._fill(diagonal, factors)
        if self.problem.links is not None and self._fluxes.links is not None:
            conductances = self.problem.factor * self._fluxes.links.scaled(factors)
            self.problem.links.add_to(self.matrix, conductances)

    def _fill(self, diagonal: Array | None, factors: Array) -> None:
        """Set the conductances between neighbours, and each cell's loss of spin."""
        problem, rates = self.problem, self._fluxes.fitted.rates
        self._sinks[:] = 0 if diagonal is None else diagonal
        self._sinks[:, :3, :3] += problem.unit * problem.factor * self._domain.lump(rates)
        links = factors @ self._fluxes.halves @ self._fluxes.P
        links *= problem.factor * self._areas[:, :, None, None]
        blocks = np.concatenate([(self._sinks + links.sum(axis=0))[None], -links])
        if self.matrix.assembled:
            self.matrix.zeroEntries()
        # In a period of one or two cells, several faces lead to the same cell.
        self.matrix.setValuesBlockedCSR(
            *self._pattern, blocks.swapaxes(0, 1)[self._present].ravel(), addv=True
        )
        self.matrix.assemble()

    def apply(self, x: Array) -> Array:
        """Return the operator's product with (cells, width) unknowns."""
        return self._net_outflow(self._fluxes(x, None)) + times(self._sinks, x)

    def _flow_of(self, solution: Solution) -> Flow:
        if self._flow is None or self._flow[0] is not solution:
            self._set_inputs(solution.excitation)
            self._flow = solution, self._fluxes(solution.x, self._drive(solution.excitation))
        return self._flow[1]

    def values(self, solution: Solution) -> Array:
        """Return the cells' means."""
        return np.asarray(solution.x + self._flow_of(solution).excess)

    def mean_spin(self, solution: Solution) -> Array:
        """Return that of `values`."""
        return self.values(solution)[:, :3]

    def hidden_spin(self, solution: Solution) -> Array | None:
        """Return the excess of the cells' means, and the spin in their leads."""
        fluxes = self._fluxes
        if not (fluxes.fitted.any or fluxes.has_absorbing_leads):
            return None
        flow = self._flow_of(solution)
        hidden = self._domain.lump(flow.excess[:, :3])
        if fluxes.has_absorbing_leads:
            hidden += fluxes.spin_in_leads(solution.x, flow, solution.excitation.pumped)
        return hidden[:, None]

    def currents(self, solution: Solution, spin: bool) -> Array:
        """Return each cell's mean current, from the values on its faces."""
        means = self._fluxes.means(self._flow_of(solution))
        return np.ascontiguousarray(means[:, :3] if spin else means[:, 3])

    def traces(self, solution: Solution) -> Array:
        """Return the linked faces' own values."""
        traces = self._flow_of(solution).traces
        assert traces is not None
        return traces

    def power(self, solution: Solution) -> Array:
        """Sum the currents through the half cells, times their voltages."""
        flow = self._flow_of(solution)
        return -(self._areas * flow.outward[..., 3] * (flow.offsets + flow.behind)[..., 3]).sum(
            axis=0
        )

    def mean_potential(self, solution: Solution, faces: Array) -> float:
        """Average the faces' own values."""
        cell, face = np.nonzero(faces)
        flow, m = self._flow_of(solution), solution.excitation.net
        values = solution.x[cell] + (flow.offsets + flow.behind)[face, cell]
        follows = self.problem.leads[faces] * self.problem.follows_spin[cell]
        u = values[:, 3] - follows * (m[cell] * values[:, :3]).sum(axis=1)
        areas = self._areas[face, cell]
        sums = total(self._domain.comm, np.array([u @ areas, areas.sum()]))
        return float(sums[0] / sums[1])

    def contact_currents(self, solution: Solution) -> list[float]:
        """Sum the currents through each contact's faces."""
        outward = (self._flow_of(solution).outward[..., 3] * self._areas).T
        sums = np.array([-outward[terminal.faces].sum() for terminal in self.problem.terminals])
        return [float(current) for current in total(self._domain.comm, sums)]

    def entering(self, solution: Solution, faces: Array, region: Array | None) -> float:
        """Sum the currents through the faces. An outer one that is no contact has none."""
        contacts = np.logical_or.reduce([terminal.faces for terminal in self.problem.terminals])
        cell, face = np.nonzero(
            faces & (contacts | self.problem.linked | ~self._domain.faces.outer)
        )
        outward = self._flow_of(solution).outward[face, cell, 3]
        return -float(total(self._domain.comm, outward @ self._areas[face, cell]))


class _Shell:
    """What PETSc calls as the operator. It must not keep the equations alive."""

    def __init__(self, equations: FiniteVolumes) -> None:
        self._equations = weakref.proxy(equations)

    def mult(self, _matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = np.array(x.array_r).reshape(-1, self._equations.problem.width)
        y.array_w[:] = self._equations.apply(values).ravel()
