"""Spin diffusion on a grid: the balance of each cell's currents, as a PETSc system."""

import weakref

import numpy as np
from petsc4py import PETSc

from femag.core.parallel import total
from femag.core.types import Array
from femag.discretisation.coefficients import Coefficient
from femag.discretisation.transport import Solution, TransportEquations, TransportProblem
from femag.fd.cells import CellDomain
from femag.fd.fluxes import Drive, Flow, Fluxes, crossing, times


class FiniteVolumes(TransportEquations):
    """The matrix couples each cell to its six neighbours.

    The spin Hall effect reaches further. With it, the operator is applied without a matrix, and
    the matrix preconditions it.
    """

    def __init__(self, domain: CellDomain, problem: TransportProblem) -> None:
        super().__init__(problem)
        self._domain, self._fluxes, width = domain, Fluxes(domain, problem), problem.width
        self._areas = np.repeat(domain.h.prod() / domain.h, 2)
        self._m = np.zeros((domain.size, 3))
        self._sinks = np.zeros((domain.size, width, width))
        self._flow: tuple[Solution, Flow] | None = None
        columns = np.column_stack([domain.own_numbers, domain.numbers[domain.neighbours]])
        self._present = np.column_stack([np.ones(domain.size, bool), ~domain.outer])
        starts = np.append(0, np.cumsum(self._present.sum(axis=1)))
        self._pattern = starts.astype(PETSc.IntType), columns[self._present].astype(PETSc.IntType)
        sizes = ((width * domain.size, width * domain.global_size),) * 2
        self.matrix = PETSc.Mat().createAIJ(sizes, width, (7 * width, 2 * width), comm=domain.comm)
        self.assemble(None)
        self.operator = self.matrix
        if self._fluxes.couples_axes:
            self.operator = PETSc.Mat().createPython(sizes, _Shell(self), domain.comm)

    def _set_m(self, m: Array) -> None:
        if m is not self._m:
            self._m = m
            self._fluxes.set_m(m)

    def _drive(self, t: float, slope: float) -> Drive:
        domain, problem = self._domain, self.problem
        charge, contacts = np.zeros((3, domain.size)), np.zeros((domain.size, 6))
        for terminal in problem.terminals:
            contacts[terminal.faces] = terminal.factor * self._on_faces(
                terminal.drive, terminal.faces, t
            )
        if problem.given is not None and problem.drive == "j":
            charge = problem.given.cells(t).T
        elif problem.given is not None:
            charge = -2 * problem.material.C0 * self._gradient(problem.given, t)
        return Drive(charge, contacts.T, problem.ramp_gradient(slope))

    def _on_faces(self, coefficient: Coefficient, faces: Array, t: float) -> Array:
        cells, result = np.nonzero(faces)[0], np.zeros(faces.sum())
        for which, value in coefficient.samplers(cells, self._domain.face_centres(faces)):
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
        return self.problem.factor * np.tensordot(self._areas, flow.outward, 1)

    def load(self, m: Array, t: float, slope: float = 0.0) -> Array:
        """Return what the drive makes flow into each cell while all unknowns are zero."""
        self._set_m(m)
        zero = np.zeros((self._domain.size, self.problem.width))
        return -self._net_outflow(self._fluxes(zero, self._drive(t, slope)))

    def assemble(self, diagonal: Array | None) -> None:
        """Fill in the conductances between neighbours, and each cell's loss of spin."""
        problem, material, m = self.problem, self.problem.material, self._m
        turning = crossing(m)
        rates = (
            material.flip[:, None, None] * np.eye(3)
            + material.precession[:, None, None] * turning
            - material.dephasing[:, None, None] * (turning @ turning)
        )
        self._sinks[:] = 0 if diagonal is None else diagonal[:, :, None] * np.eye(problem.width)
        self._sinks[:, :3, :3] += problem.unit * problem.factor * self._domain.lump(rates)
        links = self._fluxes.halves @ self._fluxes.P
        links *= problem.factor * self._areas[:, None, None, None]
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
            self._set_m(solution.m)
            self._flow = solution, self._fluxes(solution.x, self._drive(solution.t, solution.slope))
        return self._flow[1]

    def currents(self, solution: Solution, spin: bool) -> Array:
        """Return each cell's mean current, from the values on its faces."""
        means = self._fluxes.means(self._flow_of(solution))
        return np.ascontiguousarray(means[:, :3] if spin else means[:, 3])

    def mean_potential(self, solution: Solution, faces: Array) -> float:
        """Average the faces' own values."""
        cell, face = np.nonzero(faces)
        u = solution.x[cell, 3] + self._flow_of(solution).offsets[face, cell, 3]
        sums = total(self._domain.comm, np.array([u @ self._areas[face], self._areas[face].sum()]))
        return float(sums[0] / sums[1])

    def contact_currents(self, solution: Solution) -> list[float]:
        """Sum the currents through each contact's faces."""
        return [self.entering(solution, c.faces, None) for c in self.problem.terminals]

    def entering(self, solution: Solution, faces: Array, region: Array | None) -> float:
        """Sum the currents through the faces. An outer one that is no contact has none."""
        contacts = np.logical_or.reduce([terminal.faces for terminal in self.problem.terminals])
        cell, face = np.nonzero(faces & (contacts | ~self._domain.outer))
        outward = self._flow_of(solution).outward[face, cell, 3]
        return -float(total(self._domain.comm, outward @ self._areas[face]))


class _Shell:
    """What PETSc calls as the operator. It must not keep the equations alive."""

    def __init__(self, equations: FiniteVolumes) -> None:
        self._equations = weakref.proxy(equations)

    def mult(self, _matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = np.array(x.array_r).reshape(-1, self._equations.problem.width)
        y.array_w[:] = self._equations.apply(values).ravel()
