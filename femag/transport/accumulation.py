"""What spin diffusion does to one magnet: its state and its torque."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from femag.core.errors import ConvergenceError, InputError
from femag.core.parallel import anywhere, largest
from femag.core.types import Array, Row
from femag.fields.coefficients import Signal
from femag.fields.field import Field
from femag.linalg import vectors
from femag.linalg.products import Operator
from femag.model.capabilities import DEFAULT_RTOL
from femag.model.contribution import Contribution, Cost, Input
from femag.model.equation import StiffEquation
from femag.model.magnet import Magnet
from femag.model.state import Derivative, State
from femag.model.variable import Variable
from femag.operators.transport import Solution, TransportProblem
from femag.transport import advice, pumping, resistance
from femag.transport.device import Device
from femag.transport.feedback import Feedback
from femag.transport.hanle import AppliedField
from femag.transport.interfaces import InterfaceLaw
from femag.transport.pumping_noise import PumpingNoise
from femag.transport.readings import SPIN_PER_CHARGE, Readings
from femag.transport.torque import Torque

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
    #: If s is a variable: the step or the values that it was found from, and the s that it gives.
    sources: tuple[object, ...] = ()


class SpinAccumulation(Contribution, StiffEquation):
    """The spin accumulation, in equilibrium with m or integrated in time."""

    cost = Cost.HEAVY
    has_energy = False
    driven = varies = True
    built_from = Input.MAGNET
    rtol = DEFAULT_RTOL
    damping: Array | None = None

    def __init__(
        self,
        owner: object,
        magnet: Magnet,
        device: Device,
        dynamic: bool,
        pumps: bool,
        precesses: bool,
        feedback: Feedback | None,
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self.magnet = magnet
        self.device = device
        self.conductor = device.domain
        self._applied = AppliedField(magnet, device.domain) if precesses else None
        self._feedback = feedback
        self._is_settling = False
        conductor = device.domain
        material = device.problem.material
        self._torque_of = Torque(magnet)
        self._result: _Result | None = None
        self.repeatable = not (dynamic or pumps or feedback)
        self._busy = False
        self._strongest = 0.0
        self.equations = [self] if dynamic else []
        self._pumping: pumping.Pumping | None = None
        self._noise: PumpingNoise | None = None
        if pumps:
            self._start_pumping()
        if dynamic:
            fastest = largest(conductor.comm, (material.flip / material.capacity).max(initial=0))
            self.relaxation = 1 / max(fastest, 1e12)
            zero = np.zeros((conductor.size, 3))
            self.variable = Variable("s", "A/m", conductor, conductor.volumes, zero, owner=owner)

    @property
    def _rtol(self) -> float:
        return max(self.rtol, _FINEST)

    @property
    def problem(self) -> TransportProblem:
        """The present device's."""
        return self.device.problem

    def _start_pumping(self) -> None:
        device = self.device
        t = self.magnet.t
        laws = [junction.law for junction in device.junctions.each] if device.junctions else []
        if not (device.embedding.pumps or any(law.given_values().get("g_mix") for law in laws)):
            raise InputError(
                "pumping=True has nothing to pump through; give an interface a g_mix, or a "
                "magnetic conductor lambda_J or lambda_phi"
            )

        self.damping = pumping.uniform_damping(self.magnet, partial(self._steady_torque, t))
        self.built_from |= Input.FIXED  # A held layer pumps nothing back.
        self._pumping = pumping.Pumping(self.magnet, self, self.damping)
        self._noise = PumpingNoise(self.magnet, self._pumping)

    def solution(self, m: Array, t: float) -> Solution:
        """Return the unknowns for a state. That may renew the `device`."""
        return self._solved(m, t).solution

    def _solved(self, m: Array, t: float) -> _Result:
        """Return the result, on a device whose live parameters are those that it causes."""
        if self._feedback is None or self._is_settling or self._busy:
            return self._on_present_device(m, t)
        self._is_settling = True
        try:
            with self.magnet.showing(self.magnet.state_with(m, t)):
                for _ in range(_MAX_RENEWALS):
                    result = self._on_present_device(m, t)
                    device = self._feedback.renewed()
                    if device is None:
                        return result
                    self.device = device
                    self._result = None
        finally:
            self._is_settling = False
        raise ConvergenceError(
            f"the live parameters of SpinDiffusion do not settle at t = {t:.6g} s, as in a thermal "
            "runaway; lower the current, or give JouleHeating a heat_capacity"
        )

    def _apply_field(self, t: float) -> None:
        if self._applied is not None and self.device.apply_field(H := self._applied(t)):
            self._result = None
            # A field that varies is looked at whenever it has doubled.
            strength = largest(self.domain.comm, vectors.longest(H))
            if strength > 2 * self._strongest:
                self._strongest = strength
                advice.warn_if_precession_is_unresolved(self.problem, H)

    def _on_present_device(self, m: Array, t: float) -> _Result:
        self._apply_field(t)
        last = self._result
        pumps = self._pumping
        depends_on = tuple[object, ...]()
        if pumps is not None and not self._busy:
            magnet = self.magnet
            depends_on = (id(magnet.fixed), magnet.alpha, magnet.gamma, *pumps.others())
        source = self.magnet.present.source_of(self.variable) if self.equations else None
        if last and last.m is m and (last.solution.t, last.depends_on) == (t, depends_on):
            if source is None and last.solution.rtol <= self._rtol:
                return last
            if any(source is known for known in last.sources):
                return last
        sources = () if source is None else (source,)
        if pumps is None or self._busy:  # A term that reads the current gets it without pumping.
            self._result = _Result(m, self._solve(m, t, None, source), sources=sources)
            return self._result
        tried = []

        def field(pumped: Array) -> Array:
            tried.append(_Result(m, self._solve(m, t, pumped, source), pumped, depends_on))
            return self._torque(tried[-1])

        self._busy = True
        try:
            pumps.settle(m, t, self._rtol, field)
        finally:
            self._busy = False
        self._result = replace(tried[-1], rest=pumps.rest, sources=sources)
        return self._result

    def _solve(
        self, m: Array, t: float, pumped: Array | None, source: Array | Derivative | None
    ) -> Solution:
        """Return the unknowns in equilibrium, at the end of a step, or for a given s."""
        device = self.device
        if source is None:
            return device.solve(m, t, self._rtol, None, pumped)
        if isinstance(source, Derivative):
            return device.solve(m, t, self._rtol, (source.c, self._unknowns(source.y)), pumped)
        x = self._unknowns(source)
        if device.is_plain and not self.problem.contacts:
            return device.of_unknowns(m, t, x)
        instant = 1e9 / self.relaxation  # u follows at once, while s stands still.
        solution = device.solve(m, t, _FINEST, (instant, instant * x), pumped)
        solution.x[:, :3] = x[:, :3]
        return solution

    def _unknowns(self, s: Array) -> Array:
        """Return those for an s in A/m, with zero for u."""
        x = np.zeros((len(s), self.problem.width))
        x[:, :3] = s / (SPIN_PER_CHARGE * self.problem.unit)
        return x

    def solve(self, state: State) -> Array:
        """Return s at the end of a step."""
        result = self._solved(state.m, state.t)
        s: Array = SPIN_PER_CHARGE * self.problem.unit * result.solution.x[:, :3]
        result.sources = result.sources[0], s
        return s

    def solver_error(self) -> float:
        """Return the solver's tolerance times the field that all of s would be, across m."""
        size = float(largest(self.domain.comm, self._torque_of.size))
        return self._rtol * min(size, self.magnet.largest_Ms)

    def field(self, m: Array, t: float) -> Array:
        """Return the field of the torque, which is across m."""
        return self._torque(self._solved(m, t))

    def field_beyond_damping(self, m: Array, t: float) -> Array:
        """Return that field, less the part of the pumping that the magnet's α takes in."""
        self.device.embedding.require_collinear(m)
        result = self._solved(m, t)
        return self._torque(result) if result.rest is None else result.rest

    def field_at_rest(self, m: Array, t: float) -> Array:
        """Return the torque's field with s in equilibrium, and nothing pumped."""
        if not self.equations and self._pumping is None:
            return self.field(m, t)
        if self._feedback is not None:
            self._solved(m, t)
        self._apply_field(t)
        return self._steady_torque(t, m, None)

    def further_damping(self, m: Array, t: float) -> Operator:
        """Return the part of the pumping by which one place's motion acts on another."""
        assert self.damping is not None
        return pumping.beyond_damping(self.magnet, self.damping, m, partial(self._steady_torque, t))

    def _steady_torque(self, t: float, m: Array, pumped: Array | None) -> Array:
        return self._torque(_Result(m, self.device.solve(m, t, self._rtol, None, pumped), pumped))

    def _torque(self, result: _Result) -> Array:
        return self._torque_of(self.device, result.solution, result.m, result.pumped)

    def thermal_field(
        self, m: Array, t: float, dt: float, gilbert: Array, normals: list[Array]
    ) -> Array:
        """Return the noise that belongs to the pumping, together with that of `gilbert`."""
        assert self._noise is not None
        return self._noise.field(self.device, m, t, dt, gilbert, normals)

    def is_stale(self, t: float) -> bool:
        """Tell whether the sublattices' net m is no longer the one that the cells are fitted to."""
        return self.device.embedding.composition.has_drifted(self.magnet.m)

    def idle(self, is_source: bool) -> str | None:
        """Say so if the magnet absorbs no spin, and no other term uses the current."""
        if is_source or self.device.junctions is not None:
            return None
        if anywhere(self.domain.comm, self.problem.material.polarised.any()):
            return None
        return "its torque arises in magnetic conductors, and the magnet is not among them"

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
        return np.asarray(parts @ [1, 1j] * self.device.embedding.composition.texture_shares)

    def readings(self, m: Array, t: float) -> Readings:
        """Return the results for a state, as their mean over the conductors' thermal noise."""
        self.device.embedding.require_collinear(m)
        solution = self.solution(m, t)
        if self._noise is None:
            return Readings(self.device, solution)
        return Readings(self.device, solution, self._noise.mean_effect(self.device, m, t))

    def power(self, m: Array, t: float) -> tuple[Array, Array]:
        """Return the heat in W of each of the conductors' cells, and of the links at each node."""
        solution = self.solution(m, t)
        device = self.device
        conductor = self.conductor
        if self.problem.contacts:
            in_cells = device.equations.power(solution)
        else:
            squares = (self.current_density(m, t) ** 2).sum(axis=1)
            in_cells = squares * conductor.cell_volumes / (2 * self.problem.material.C0)
        if device.junctions is None or solution.crossing is None:
            return in_cells, np.zeros(conductor.size)
        return in_cells, device.junctions.power(solution.crossing)

    def barrier_voltage(self, law: InterfaceLaw, m: Array, t: float) -> Field:
        """Return a barrier's voltage in the magnet's cells."""
        crossing = self.solution(m, t).crossing
        junctions = self.device.junctions
        if junctions is None or crossing is None:
            raise InputError(f"this SpinDiffusion has no interfaces, so {law!r} is none of them")
        voltages = junctions.voltages(junctions.index(law), crossing)
        return Field(self.device.embedding.composition.body, voltages, "V", "V", cellwise=True)

    def fields(self, m: Array, t: float) -> list[Field]:
        """Return s, both currents, and u where it is known."""
        read = self.readings(m, t)
        fields = [read.accumulation(), read.current_density(), read.spin_current()]
        if self.problem.drive != "j":
            fields.append(read.potential())
        return [field.for_snapshots() for field in fields]

    def columns(self, m: Array, t: float) -> Row:
        """Return the voltage and the current of each contact, barrier and named interface."""
        return (
            self.readings(m, t).columns() if self.problem.contacts or self.device.junctions else {}
        )

    def columns_at_rest(self, m: Array, t: float) -> Row:
        """Return them with s in equilibrium, nothing pumped and no noise."""
        self.field_at_rest(m, t)  # That brings the device up to date.
        return Readings(self.device, self.device.solve(m, t, self._rtol)).columns()

    def derived(self, values: dict[str, float]) -> Row:
        """Return each contact's resistance to the ground: the first one with a voltage of zero."""
        ground = resistance.ground(self.problem.contacts)
        if ground is None:
            return {}
        drop = {
            c.name: values[f"V_{c.name}"] - values[f"V_{ground.name}"]
            for c in self.problem.contacts
            if c is not ground
        }
        return {f"R_{name}": (V / (values[f"I_{name}"] or np.nan), "Ω") for name, V in drop.items()}
