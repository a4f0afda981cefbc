"""What spin diffusion does to one magnet: its state, its torque and what can be read off it."""

import numpy as np

from femag.core.constants import ELEMENTARY_CHARGE, MU_B
from femag.core.parallel import anywhere, largest, total
from femag.core.types import Array
from femag.discretisation.coefficients import Coefficient, Signal
from femag.discretisation.field import Field
from femag.discretisation.transfer import Transfer
from femag.discretisation.transport import Solution, at_all_nodes
from femag.linalg import vectors
from femag.model.contribution import Contribution, Cost, Row
from femag.model.magnet import Magnet
from femag.transport.device import Device
from femag.transport.history import History

_SPIN_PER_CHARGE = MU_B / ELEMENTARY_CHARGE
#: Rounding keeps the solver from a smaller relative residual than this.
_FINEST = 1e-11


class SpinAccumulation(Contribution):
    """The spin accumulation, in equilibrium with m or integrated in time."""

    cost = Cost.SLOW
    has_energy = False
    driven = varies = heavy = True

    def __init__(self, magnet: Magnet, device: Device, dynamic: bool) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self.magnet, self.device, self.conductor = magnet, device, device.domain
        self.problem = device.problem
        conductor, material = device.domain, device.problem.material
        self._to_magnet = Transfer(conductor, self.domain)
        rates = np.column_stack([material.precession, material.dephasing])
        self._rates = self.domain.take_cells(conductor, rates)
        self._gains: tuple[Coefficient, Array] | None = None
        self._solved: tuple[Array, Solution] | None = None
        self._error, self.repeatable = 0.0, not dynamic
        self._size, self._Ms = 0.0, magnet.largest_Ms
        self.history: History | None = None
        if dynamic:
            self._relaxation = 1 / max(largest(conductor.comm, material.flip.max(initial=0)), 1e12)
            self.restore(np.zeros((conductor.size, self.problem.width)), magnet.t)

    def solution(self, m: Array, t: float) -> Solution:
        """Return the unknowns for a state."""
        known = self._solved is not None and self._solved[0] is m and self._solved[1].t == t
        if (
            self._solved is None
            or not known
            or (self.history is None and self._solved[1].rtol > self._rtol)
        ):
            self._solved = (
                m,
                self.device.solve(m, t, self._rtol)
                if self.history is None
                else self._step(self.history, m, t),
            )
        return self._solved[1]

    def _step(self, history: History, m: Array, t: float) -> Solution:
        if t < history.times[-1]:  # The user has set the clock back: s stays as it is.
            self.history = history = History(
                self.domain.comm, t, history.states[0], self._relaxation
            )
        self._error = 0.0
        if t - history.times[0] > 1e-24 + 1e-12 * abs(t):
            solution = self.device.solve(m, t, self._rtol, history.formula(t))
            self._error = history.error(t, solution.x)
            return solution
        x = history.at(min(t, history.times[0]))
        if (
            self.problem.contacts and t >= history.times[0]
        ):  # u follows at once, while s stands still.
            instant = 1e9 / self._relaxation
            x[:, 3] = self.device.solve(m, t, self._rtol, (instant, instant * x)).x[:, 3]
        return self.device.of_unknowns(m, t, x)

    def step_error(self) -> float:
        """Return the relative error of the last step of s."""
        return self._error

    def solver_error(self) -> float:
        """Return the solver's tolerance times the field that all of s would be, across m."""
        return self._rtol * min(float(largest(self.domain.comm, self._size)), self._Ms)

    def aim(self, rtol: float) -> None:
        """Set the solver's relative residual."""
        super().aim(max(rtol, _FINEST))

    def commit(self, m: Array, t: float) -> None:
        """Advance s, if it is integrated in time."""
        if self.history is not None and t - self.history.times[0] > 1e-24 + 1e-12 * abs(t):
            self.history.append(t, self.solution(m, t).x)

    def own_state(self) -> Field | None:
        """Return the latest unknowns, with s in A/m, if it is integrated in time."""
        if self.history is None:
            return None
        return Field(self.conductor, self.history.states[0] * self._to_si(), "s", "A/m")

    def restore(self, values: Array, t: float) -> None:
        """Start from stored unknowns."""
        self.history, self._solved = (
            History(self.domain.comm, t, values / self._to_si(), self._relaxation),
            None,
        )

    def _to_si(self) -> Array:
        return np.array([*[_SPIN_PER_CHARGE * self.problem.unit] * 3, 1])[: self.problem.width]

    def field(self, m: Array, t: float) -> Array:
        """Return the field of the torque, which is across m.

        The part of s along m acts as a field of tens of tesla. It exerts no torque, but would
        pin m if it were carried over a step.
        """
        gamma = self.magnet.gamma
        if self._gains is None or self._gains[0] is not gamma or gamma.varies:
            lumped = self.domain.lump(self._rates / gamma.cells(t)[:, None])
            self._gains = gamma, lumped / self.moments[:, None]
        s, gains = self._to_magnet(self.solution(m, t).x)[:, :3] * self._to_si()[0], self._gains[1]
        self._size = vectors.longest(gains.sum(axis=1, keepdims=True) * s)
        return gains[:, :1] * vectors.tangential(m, s) + gains[:, 1:] * vectors.cross(m, s)

    def idle(self, is_source: bool) -> str | None:
        """Say so if the magnet carries no spin accumulation, and no other term uses the current."""
        if is_source or anywhere(self.domain.comm, self.domain.shared_cells(self.conductor).any()):
            return None
        return "its torque arises in magnetic conductors, and the magnet is not among them"

    def signals(self) -> list[Signal]:
        """Return the drives that change in time."""
        drives = [self.problem.given, *(terminal.drive for terminal in self.problem.contacts)]
        return [signal for drive in drives if drive is not None for signal in drive.signals()]

    def current_density(self, m: Array, t: float) -> Array:
        """Return je in the conductors' cells."""
        return self.device.equations.current_density(self.solution(m, t))

    def quantity(self, name: str, m: Array, t: float) -> Field:
        """Return "s", "u", "je" or "js"."""
        conductor, solution = self.conductor, self.solution(m, t)
        if name == "s":
            return Field(conductor, solution.x[:, :3] * self._to_si()[0], name, "A/m")
        if name == "u":
            return self._potential(solution)
        if name == "je":
            return Field(conductor, self.current_density(m, t), name, "A/m^2", cellwise=True)
        values = _SPIN_PER_CHARGE * self.device.equations.currents(solution, spin=True)
        return Field(conductor, values, name, "A/s", cellwise=True)

    def _potential(self, solution: Solution) -> Field:
        """Return u. One that may fall from each period to the next is given in the cells."""
        conductor, given, circuit = self.conductor, self.problem.given, self.problem.circuit
        u = solution.x[:, 3] if given is None else given.nodes(solution.t)
        if circuit is not None:
            u = conductor.cell_means(u) + circuit.ramp(
                conductor.centroids, solution.slope, solution.t
            )
        elif given is not None and conductor.lattice and any(piece.of_x for piece in given.pieces):
            u = at_all_nodes(given, solution.t)[conductor.cells].mean(axis=1)
        else:
            return Field(conductor, u, "u", "V")
        return Field(conductor, u, "u", "V", cellwise=True)

    def mean_potential(self, faces: Array, m: Array, t: float) -> float:
        """Return the mean of u over some faces, each of which is marked once."""
        conductor, given, circuit = self.conductor, self.problem.given, self.problem.circuit
        solution, equations = self.solution(m, t), self.device.equations
        if given is None and circuit is None:
            return equations.mean_potential(solution, faces)
        periodic = 0.0
        if circuit is not None:
            periodic = equations.mean_potential(solution, faces)
            # A grid's value on a face includes the ramp's rise from the cell's centre.
            nodes = conductor.points[conductor.face_nodes(faces)].mean(axis=1)
            u = circuit.ramp(nodes, solution.slope, t)
        elif given is not None:
            u = at_all_nodes(given, t)[conductor.face_nodes(faces)].mean(axis=1)
        areas = np.linalg.norm(conductor.face_vectors(faces), axis=1)
        integral, area = total(conductor.comm, np.array([areas @ u, areas.sum()]))
        return periodic + float(integral / area)

    def contact_currents(self, m: Array, t: float) -> list[float]:
        """Return the current that enters through each contact."""
        if (circuit := self.problem.circuit) is None:
            return self.device.equations.contact_currents(self.solution(m, t))
        current = circuit.current(self.current_density(m, t))
        return [-current if upper else current for upper in circuit.upper]

    def fields(self, m: Array, t: float) -> list[Field]:
        """Return s, both currents, and u where it is known."""
        names = ["s", "je", "js"] + ["u"] * (self.problem.drive != "j")
        return [self.quantity(name, m, t) for name in names]

    def columns(self, m: Array, t: float) -> Row:
        """Return each contact's voltage and current."""
        result: Row = {}
        if terminals := self.problem.contacts:
            for contact, amperes in zip(terminals, self.contact_currents(m, t), strict=True):
                result[f"V_{contact.name}"] = self.mean_potential(contact.faces, m, t), "V"
                result[f"I_{contact.name}"] = amperes, "A"
        return result

    def derived(self, values: dict[str, float]) -> Row:
        """Return each contact's resistance to the ground: the first one with a voltage of zero."""
        held = [contact for contact in self.problem.contacts if contact.fixes_potential]
        if not held:
            return {}
        ground = next((contact for contact in held if contact.drive.is_zero), held[0])
        drop = {
            c.name: values[f"V_{c.name}"] - values[f"V_{ground.name}"]
            for c in self.problem.contacts
            if c is not ground
        }
        return {f"R_{name}": (V / (values[f"I_{name}"] or np.nan), "Ω") for name, V in drop.items()}
