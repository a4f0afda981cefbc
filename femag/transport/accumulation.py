"""What spin diffusion does to one magnet: its state, its torque and what can be read off it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from femag.core.constants import ELEMENTARY_CHARGE, HBAR, MU0, MU_B
from femag.core.errors import ConvergenceError, InputError
from femag.core.parallel import anywhere, largest, total
from femag.core.types import Array
from femag.discretisation import seams
from femag.discretisation.coefficients import Coefficient, Signal
from femag.discretisation.domain import Domain
from femag.discretisation.field import Field
from femag.discretisation.transport import Solution, TransportProblem, at_all_nodes
from femag.linalg import vectors
from femag.linalg.products import Operator
from femag.model.contribution import Contribution, Cost, Row
from femag.model.magnet import Magnet, State
from femag.transport import pumping, resistance
from femag.transport.device import Device
from femag.transport.feedback import Feedback
from femag.transport.hanle import AppliedField
from femag.transport.history import History
from femag.transport.interfaces import InterfaceLaw
from femag.transport.junctions import Junctions

_SPIN_PER_CHARGE = MU_B / ELEMENTARY_CHARGE
#: Rounding keeps the solver from a smaller relative residual than this.
_FINEST = 1e-11
_MAX_RENEWALS = 100


@dataclass
class _Result:
    """The solution for one m, and all else on which it depends."""

    m: Array
    solution: Solution
    pumped: Array | None = None
    depends_on: tuple[object, ...] = ()
    #: With pumping: the torque's field, less the part that acts as a damping.
    rest: Array | None = None


class SpinAccumulation(Contribution):
    """The spin accumulation, in equilibrium with m or integrated in time."""

    cost = Cost.SLOW
    has_energy = False
    driven = varies = heavy = outlasts_Ms = True

    def __init__(
        self,
        magnet: Magnet,
        device: Device,
        dynamic: bool,
        pumps: bool,
        precesses: bool,
        feedback: Feedback | None,
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self.magnet, self.device, self.conductor = magnet, device, device.domain
        self._applied = AppliedField(magnet, device.domain) if precesses else None
        self._feedback, self._is_settling = feedback, False
        conductor, material = device.domain, device.problem.material
        #: γ, the moments, and the field per absorbed spin that they give.
        self._gains: tuple[Coefficient, Array, Array] | None = None
        self._result: _Result | None = None
        self._error, self.repeatable = 0.0, not (dynamic or pumps or feedback)
        self._size, self._busy = 0.0, False
        self.history: History | None = None
        self._pumping: pumping.Pumping | None = None
        if pumps:
            self._start_pumping()
        if dynamic:
            fastest = largest(conductor.comm, (material.flip / material.capacity).max(initial=0))
            self._relaxation = 1 / max(fastest, 1e12)
            self.restore(np.zeros((conductor.size, self.problem.width)), magnet.t)

    @property
    def problem(self) -> TransportProblem:
        """The present device's."""
        return self.device.problem

    def _start_pumping(self) -> None:
        device, t = self.device, self.magnet.t
        laws = [junction.law for junction in device.junctions.each] if device.junctions else []
        if not (device.embedding.pumps or any(law.given_values().get("g_mix") for law in laws)):
            raise InputError(
                "pumping=True has nothing to pump through; give an interface a g_mix, or a "
                "magnetic conductor lambda_J or lambda_phi"
            )

        self.damping = pumping.uniform_damping(self.magnet, partial(self._steady_torque, t))
        self._pumping = pumping.Pumping(self.magnet, self, self.damping)

    def solution(self, m: Array, t: float) -> Solution:
        """Return the unknowns for a state. That may renew the `device`."""
        return self._solved(m, t).solution

    def _solved(self, m: Array, t: float) -> _Result:
        """Return the result, on a device whose live parameters are those that it causes."""
        if self._feedback is None or self._is_settling or self._busy:
            return self._on_present_device(m, t)
        self._is_settling = True
        try:
            with self.magnet.showing(State(m, t)):
                for _ in range(_MAX_RENEWALS):
                    result = self._on_present_device(m, t)
                    if (device := self._feedback.renewed()) is None:
                        return result
                    self.device, self._result = device, None
        finally:
            self._is_settling = False
        raise ConvergenceError(
            f"the live parameters of SpinDiffusion do not settle at t = {t:.6g} s, as in a thermal "
            "runaway; lower the current, or give JouleHeating a heat_capacity"
        )

    def _apply_field(self, t: float) -> None:
        if self._applied is not None and self.device.apply_field(self._applied(t)):
            self._result = None

    def _on_present_device(self, m: Array, t: float) -> _Result:
        self._apply_field(t)
        last, pumps, depends_on = self._result, self._pumping, tuple[object, ...]()
        if pumps is not None and not self._busy:
            magnet = self.magnet
            depends_on = (id(magnet.fixed), magnet.alpha, magnet.gamma, *pumps.others())
        known = last and last.m is m and (last.solution.t, last.depends_on) == (t, depends_on)
        if last and known and (self.history is not None or last.solution.rtol <= self._rtol):
            return last
        if pumps is None or self._busy:  # A term that reads the current gets it without pumping.
            self._result = _Result(m, self._solve(m, t, None))
            return self._result
        tried = []

        def field(pumped: Array) -> Array:
            tried.append(_Result(m, self._solve(m, t, pumped), pumped, depends_on))
            return self._torque(tried[-1])

        self._busy = True
        try:
            pumps.settle(m, t, self._rtol, field)
        finally:
            self._busy = False
        self._result = replace(tried[-1], rest=pumps.rest)
        return self._result

    def _solve(self, m: Array, t: float, pumped: Array | None) -> Solution:
        device, history, self._error = self.device, self.history, 0.0
        if history is None:
            return device.solve(m, t, self._rtol, None, pumped)
        history.rewind(t)
        if history.needs_step(t):
            solution = device.solve(m, t, self._rtol, history.formula(t), pumped)
            self._error = history.error(t, solution.x)
            return solution
        x = history.at(min(t, history.times[0]))
        if device.is_plain and not (self.problem.contacts and t >= history.times[0]):
            return device.of_unknowns(m, t, x)
        instant = 1e9 / self._relaxation  # u follows at once, while s stands still.
        solution = device.solve(m, t, _FINEST, (instant, instant * x), pumped)
        solution.x[:, :3] = x[:, :3]
        return solution

    def step_error(self) -> float:
        """Return the relative error of the last step of s."""
        return self._error

    def solver_error(self) -> float:
        """Return the solver's tolerance times the field that all of s would be, across m."""
        return self._rtol * min(
            float(largest(self.domain.comm, self._size)), self.magnet.largest_Ms
        )

    def aim(self, rtol: float) -> None:
        """Set the solver's relative residual."""
        super().aim(max(rtol, _FINEST))

    def commit(self, m: Array, t: float) -> None:
        """Advance s, if it is integrated in time."""
        if self.history is not None and self.history.needs_step(t):
            self.history.append(t, self.solution(m, t).x)

    def own_state(self) -> Field | None:
        """Return the latest unknowns, with s in A/m, if it is integrated in time."""
        if self.history is None:
            return None
        return Field(self.conductor, self.history.states[0] * self._to_si(), "s", "A/m")

    @property
    def own_domain(self) -> Domain:
        """The conductors."""
        return self.conductor

    def restore(self, values: Array, t: float) -> None:
        """Start from stored unknowns."""
        self.history, self._result = (
            History(self.domain.comm, t, values / self._to_si(), self._relaxation),
            None,
        )

    def forget_past(self) -> None:
        """Go on from the latest s alone."""
        if self.history is not None:
            self.history.forget()

    def _to_si(self) -> Array:
        return np.array([*[_SPIN_PER_CHARGE * self.problem.unit] * 3, 1])[: self.problem.width]

    def field(self, m: Array, t: float) -> Array:
        """Return the field of the torque, which is across m.

        The part of s along m acts as a field of tens of tesla. It exerts no torque, but would
        pin m if it were carried over a step.
        """
        return self._torque(self._solved(m, t))

    def field_beyond_damping(self, m: Array, t: float) -> Array:
        """Return that field, less the part of the pumping that the magnet's α takes in."""
        result = self._solved(m, t)
        return self._torque(result) if result.rest is None else result.rest

    def field_at_rest(self, m: Array, t: float) -> Array:
        """Return the torque's field with s in equilibrium, and nothing pumped."""
        if self.history is None and self._pumping is None:
            return self.field(m, t)
        if self._feedback is not None:
            self._solved(m, t)
        self._apply_field(t)
        return self._steady_torque(t, m, None)

    def further_damping(self, m: Array, t: float) -> Operator | None:
        """Return the part of the pumping by which one place's motion acts on another."""
        if self.damping is None:
            return None
        return pumping.beyond_damping(self.magnet, self.damping, m, partial(self._steady_torque, t))

    def _steady_torque(self, t: float, m: Array, pumped: Array | None) -> Array:
        return self._torque(_Result(m, self.device.solve(m, t, self._rtol, None, pumped), pumped))

    def _torque(self, result: _Result) -> Array:
        magnet, device, m, solution = self.magnet, self.device, result.m, result.solution
        field, self._size = np.zeros(m.shape), 0.0
        if device.embedding.absorbs:
            gains = self._to_si()[0] * self._gain(solution.t)
            hidden = device.equations.hidden_spin(solution)
            absorbed = device.embedding.absorbed(solution.x, hidden, result.pumped)
            turning, dephased = (gains * v for v in absorbed)
            self._size = vectors.longest(turning + dephased)
            field += vectors.tangential(m, turning) + vectors.cross(m, dephased)
        if device.junctions is not None and solution.crossing is not None:
            absorbed = device.junctions.absorbed(solution.crossing) / magnet.moments[:, None]
            absorbed *= HBAR / (2 * ELEMENTARY_CHARGE * MU0)
            self._size += vectors.longest(absorbed)
            field += vectors.cross(m, absorbed)
            if device.junctions.couples:
                pull = device.junctions.field_like(m, solution.crossing)
                field += vectors.tangential(m, pull / (MU0 * magnet.moments[:, None]))
        return field

    def _gain(self, t: float) -> Array:
        """Return one over each node's γ and moment."""
        magnet, gamma, known = self.magnet, self.magnet.gamma, self._gains
        if known is None or known[0] is not gamma or known[1] is not magnet.moments or gamma.varies:
            gains = self.domain.lump(magnet.Ms / gamma.cells(t)) / magnet.moments**2
            self._gains = known = gamma, magnet.moments, gains[:, None]
        return known[2]

    def idle(self, is_source: bool) -> str | None:
        """Say so if the magnet absorbs no spin, and no other term uses the current."""
        if is_source or self.device.junctions is not None:
            return None
        if anywhere(self.domain.comm, self.problem.material.polarised.any()):
            return None
        return "its torque arises in magnetic conductors, and the magnet is not among them"

    def without_noise(self) -> str | None:
        """Say so if there is pumping."""
        if self._pumping is None:
            return None
        return (
            "its spin pumping gets thermal noise only for the damping of a uniform precession. "
            "Modes that it damps more, such as that of two layers in antiphase, stay too cold"
        )

    def signals(self) -> list[Signal]:
        """Return the drives that change in time."""
        drives = [self.problem.given, *(terminal.drive for terminal in self.problem.contacts)]
        return [signal for drive in drives if drive is not None for signal in drive.signals()]

    def current_density(self, m: Array, t: float) -> Array:
        """Return je in the conductors' cells."""
        solution = self.solution(m, t)
        return self.device.equations.current_density(solution)

    @property
    def efficiency_on_textures(self) -> Array:
        """The polarisation times the share of the spin across m that is absorbed, not flipped."""
        material = self.problem.material
        absorbed = material.dephasing + 1j * material.precession
        share = material.beta * absorbed / (material.flip + absorbed + 1e-300)
        parts = self.domain.take_cells(self.conductor, np.column_stack([share.real, share.imag]))
        return np.asarray(parts @ [1, 1j])

    def quantity(self, name: str, m: Array, t: float) -> Field:
        """Return "s", "u", "je" or "js"."""
        conductor, solution = self.conductor, self.solution(m, t)
        if name == "s":
            return self._accumulation(solution)
        if name == "u":
            return self._potential(solution)
        if name == "je":
            return Field(conductor, self.current_density(m, t), name, "A/m^2", cellwise=True)
        values = _SPIN_PER_CHARGE * self.device.equations.currents(solution, spin=True)
        return Field(conductor, values, name, "A/s", cellwise=True)

    def _accumulation(self, solution: Solution) -> Field:
        """Return s, which jumps where the spin potential is continuous and D0 / C0 is not."""
        domain, capacity = self.conductor, self.problem.material.capacity
        s = Field(
            domain, self.device.equations.values(solution)[:, :3] * self._to_si()[0], "s", "A/m"
        )
        if not anywhere(domain.comm, not np.allclose(capacity, 1)):
            return s
        cut = domain.cut(seams.all_apart(domain.mesh))
        factors = cut.node_means(cut.take_cells(domain, capacity))
        return Field(cut, s.values_on(cut, False) * factors[:, None], "s", "A/m")

    def power(self, m: Array, t: float) -> tuple[Array, Array]:
        """Return the heat in W of each of the conductors' cells, and of the links at each node."""
        solution, device, conductor = self.solution(m, t), self.device, self.conductor
        if self.problem.contacts:
            in_cells = device.equations.power(solution)
        else:
            squares = (self.current_density(m, t) ** 2).sum(axis=1)
            in_cells = squares * conductor.cell_volumes / (2 * self.problem.material.C0)
        if device.junctions is None or solution.crossing is None:
            return in_cells, np.zeros(conductor.size)
        return in_cells, device.junctions.power(solution.crossing)

    def _junction(self, law: InterfaceLaw, m: Array, t: float) -> tuple[Junctions, int, Array]:
        crossing, junctions = self.solution(m, t).crossing, self.device.junctions
        if junctions is None or crossing is None:
            raise InputError(f"this SpinDiffusion has no interfaces, so {law!r} is none of them")
        return junctions, junctions.index(law), crossing

    def across(self, law: InterfaceLaw, m: Array, t: float) -> tuple[float, float]:
        """Return an interface's mean voltage, and its current."""
        junctions, index, crossing = self._junction(law, m, t)
        return junctions.totals(index, crossing)

    def barrier_voltage(self, law: InterfaceLaw, m: Array, t: float) -> Field:
        """Return a barrier's voltage in the magnet's cells."""
        junctions, index, crossing = self._junction(law, m, t)
        return Field(self.domain, junctions.voltages(index, crossing), "V", "V", cellwise=True)

    def _potential(self, solution: Solution) -> Field:
        """Return u. One that may fall from each period to the next is given in the cells."""
        conductor, given, circuit = self.conductor, self.problem.given, self.problem.circuit
        u = (
            self.device.equations.values(solution)[:, 3]
            if given is None
            else given.nodes(solution.t)
        )
        if circuit is not None:
            u = conductor.cell_means(u) + circuit.ramp(
                conductor.centroids, solution.excitation.slope, solution.t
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
            u = circuit.ramp(nodes, solution.excitation.slope, t)
        elif given is not None:
            u = at_all_nodes(given, t)[conductor.face_nodes(faces)].mean(axis=1)
        areas = np.linalg.norm(conductor.face_vectors(faces), axis=1)
        integral, area = total(conductor.comm, np.array([areas @ u, areas.sum()]))
        return periodic + float(integral / area)

    def fields(self, m: Array, t: float) -> list[Field]:
        """Return s, both currents, and u where it is known."""
        names = ["s", "je", "js"] + ["u"] * (self.problem.drive != "j")
        return [self.quantity(name, m, t).for_snapshots() for name in names]

    def columns(self, m: Array, t: float) -> Row:
        """Return the voltage and the current of each contact, barrier and named interface."""
        result: Row = {}
        if terminals := self.problem.contacts:
            solution = self.solution(m, t)
            currents = self.device.currents(solution).tolist()
            for contact, amperes in zip(terminals, currents, strict=True):
                result[f"V_{contact.name}"] = self.mean_potential(contact.faces, m, t), "V"
                result[f"I_{contact.name}"] = amperes, "A"
        for junction in self.device.junctions.each if self.device.junctions else ():
            name = base = junction.law.name or "barrier" * junction.tunnels
            for number in range(2, len(result) + 3):
                name = f"{base}_{number}" if f"V_{name}" in result else name
            if name and junction.conducts:
                voltage, current = self.across(junction.law, m, t)
                result |= {f"V_{name}": (voltage, "V"), f"I_{name}": (current, "A")}
        return result

    def derived(self, values: dict[str, float]) -> Row:
        """Return each contact's resistance to the ground: the first one with a voltage of zero."""
        if (ground := resistance.ground(self.problem.contacts)) is None:
            return {}
        drop = {
            c.name: values[f"V_{c.name}"] - values[f"V_{ground.name}"]
            for c in self.problem.contacts
            if c is not ground
        }
        return {f"R_{name}": (V / (values[f"I_{name}"] or np.nan), "Ω") for name, V in drop.items()}
