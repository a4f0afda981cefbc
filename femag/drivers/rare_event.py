"""The probability of a rare event, from walkers that are resampled at fixed times."""

import hashlib
import math
import secrets
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from femag.core import checks, log, memory_guard
from femag.core.errors import FemagWarning, InputError, warn
from femag.core.parallel import require_alike
from femag.core.types import Array, FilePath, Notes
from femag.drivers.evolve import evolve
from femag.equations.llb import LLB
from femag.equations.stochastic_llg import StochasticLLG
from femag.formats.stored.checkpoints import values_of
from femag.integrators.coupled import Coupled
from femag.integrators.langevin import Langevin
from femag.model.capabilities import DEFAULT_RTOL
from femag.model.state import State
from femag.model.system import System
from femag.output.run import Position, Run
from femag.rates.batch import Batch
from femag.rates.resampling import Dealer

#: By default, walkers are resampled so many times within the time in which a precession decays,
#: and within these counts.
_PER_RELAXATION = 3
_FEWEST_STAGES = 20
_MOST_STAGES = 400


@dataclass(frozen=True)
class RareEvent:
    """The `probability` and its standard `error`: the mean of some independent `estimates`."""

    probability: float
    error: float
    estimates: Array = field(repr=False)


def rare_event(
    system: System,
    until: float,
    coordinate: Callable[[System], float],
    level: float,
    walkers: int = 1000,
    seed: int | None = None,
    *,
    repeats: int = 10,
    every: float | None = None,
    output: FilePath | None = None,
    checkpoint: float | None = None,
    resume: bool = False,
    walltime: float | None = None,
) -> RareEvent:
    """Return the probability that `coordinate(system) > level` at the time `until`.

    Walkers start from the system's state, each with its own noise. Those that are ahead in the
    coordinate are cloned and the others thinned out, with weights that keep the result unbiased.
    The system stays as it is.

    - `system`: the system, which must have `Thermal` or another noise.
    - `until` (s): the time of the event, on the system's clock.
    - `coordinate`: a function of the system, which is the larger the likelier the event is to come.
    - `level`: the value that it has to exceed.
    - `walkers`: their number in each run.
    - `seed`: a whole number, with which the call repeats itself. The noise's own seed is not used.
    - `repeats`: the number of runs, whose scatter gives the error. Each learns from those before.
    - `every` (s): the time between two resamplings; by default a third of the relaxation time.
    - `output`: the result folder, whose table gets a row for each run.
    - `checkpoint` (s), `resume`, `walltime` (s): as for `evolve`.
    """
    effective = system.bound_terms()
    magnet = system.magnet
    start = magnet.state
    if not callable(coordinate):
        raise InputError(
            "coordinate must be a function of the system, such as lambda s: s.m.average()[2], not "
            f"{checks.show(coordinate)}"
        )
    if checks.number("until", until) <= start.t:
        raise InputError(f"until = {until:.6g} s must lie after the system's t = {start.t:.6g} s")
    level = checks.number("level", level)
    counts = checks.count("walkers", walkers, 10), checks.count("repeats", repeats, 2)
    require_alike(magnet.comm, seed=None if seed is None else checks.count("seed", seed, 0))
    if not effective.noises:
        raise InputError("no walker can advance without noise; add fm.Thermal(T) to the system")
    memory_guard.require(
        magnet.comm, 100 * walkers * magnet.domain.size, f"{walkers} walkers", "take fewer"
    )
    equation = (LLB if magnet.has_free_length else StochasticLLG)(effective)
    if not equation.least_alpha:
        raise InputError("no walker can advance, since the noise needs alpha > 0")
    stepping = Langevin(Coupled([equation], magnet), DEFAULT_RTOL, plain=True)
    dt = min(stepping.default_step(start.m, t, False) for t in np.linspace(start.t, until, 33))
    alpha = equation.least_alpha
    decay = equation.local_frequency(start.m, start.t) * alpha / (1 + alpha**2)
    duration = until - start.t
    stages = np.clip(_PER_RELAXATION * decay * duration, _FEWEST_STAGES, _MOST_STAGES)
    stages = math.ceil(
        stages if every is None else duration / checks.positive("every", every) - 1e-9
    )
    times = np.linspace(start.t, until, min(stages, math.ceil(duration / dt)) + 1)

    arguments: Notes = {"until": until, "level": level, "walkers": walkers, "repeats": repeats}
    arguments |= {"seed": seed, "every": every}
    seed = magnet.comm.bcast(secrets.randbits(52) if seed is None else seed)
    batch = Batch.of(effective)
    crowd = _OneByOne(system) if batch is None else _Together(system, batch, dt)
    runs = _Runs(
        crowd, lambda state: _read(system, coordinate, state), level, times, counts[0], seed
    )
    with Run(effective, "rare_event", arguments, output, checkpoint, resume, walltime) as run:
        found = run.begin([start.t, until], tuple(arguments), start)
        if found is not None:
            runs.restore(found.notes, values_of(found, "walkers", magnet.domain))
        try:
            while len(runs.estimates) < counts[1] and not run.finished:
                if runs.take_stage():
                    row = {
                        "run": (len(runs.estimates), "1"),
                        "probability": (runs.estimates[-1], "1"),
                    }
                    run.row(row)
                done = len(runs.estimates) + runs.stage / (len(times) - 1)
                run.attend(
                    min(done / repeats, 0.999), f"run {int(done) + 1} of {repeats}", runs.position
                )
        finally:
            magnet.move_to(start)
        estimates = np.array(runs.estimates)
        error = float(estimates.std(ddof=1) / np.sqrt(repeats))
        if not run.finished:
            run.save(runs.position(), final=True)
            run.summary = f"a probability of {estimates.mean():.3g} ± {error:.2g}"
    if error > 0.5 * estimates.mean():
        warn(
            "the runs scatter so much that the probability may be far off; take more walkers, or a "
            "coordinate that follows the event more closely"
        )
    return RareEvent(float(estimates.mean()), error, estimates)


def _read(system: System, coordinate: Callable[[System], float], state: State) -> float:
    with system.magnet.showing(state):
        return checks.number("the coordinate", coordinate(system))


def _seed(*numbers: int) -> int:
    return int(hashlib.sha256(str(numbers).encode()).hexdigest()[:13], 16)


class _OneByOne:
    """Takes each walker on by `evolve`, which serves for any terms."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.start = system.magnet.state
        #: Whether m is all that a walker has.
        self.is_plain = not system.bound_terms().equations

    def advance(self, states: list[State], end: float, seed: int) -> list[State]:
        system = self.system
        seeds = [noise.seeds for noise in system.bound_terms().noises]
        before = [dict(vars(own)) for own in seeds]
        found = []
        try:
            with log.quiet(), warnings.catch_warnings(action="ignore", category=FemagWarning):
                for i, state in enumerate(states):
                    for k, own in enumerate(seeds):
                        own.seed = _seed(seed, i, k)
                        own.reached = -math.inf
                    system.magnet.move_to(state)
                    evolve(system, end)
                    found.append(system.magnet.state)
        finally:
            for own, values in zip(seeds, before, strict=True):
                vars(own).update(values)
        return found


class _Together(_OneByOne):
    """Takes all of them on at once."""

    def __init__(self, system: System, batch: Batch, dt: float) -> None:
        super().__init__(system)
        self._batch = batch
        self._dt = dt

    def advance(self, states: list[State], end: float, seed: int) -> list[State]:
        start = states[0].t
        times = np.linspace(start, end, math.ceil((end - start) / self._dt) + 1)
        m = self._batch.advance(np.array([state.m.T for state in states]), times, seed)
        variable = self.system.magnet.variable
        return [State({variable: own}, end) for own in np.ascontiguousarray(m.swapaxes(1, 2))]


class _Runs:
    """The finished runs' estimates, and the walkers of the present one."""

    def __init__(
        self,
        crowd: _OneByOne,
        read: Callable[[State], float],
        level: float,
        times: Array,
        count: int,
        seed: int,
    ) -> None:
        self._crowd = crowd
        self._read = read
        self._level = level
        self._times = times
        self._count = count
        self._seed = seed
        self._first = read(crowd.start)
        self._dealer = Dealer(len(times) - 2)
        self.estimates: list[float] = []
        self._begin()

    def _begin(self) -> None:
        self.stage = 0
        self._states = [self._crowd.start] * self._count
        self._weights = np.full(self._count, 1 / self._count)
        #: The bin of each walker's ancestor at each resampling so far.
        self._bins = np.empty((0, self._count), int)

    def take_stage(self) -> bool:
        """Go to the next resampling, or to the end. Tells whether a run has ended."""
        seed = _seed(self._seed, len(self.estimates), self.stage)
        states = self._crowd.advance(self._states, self._times[self.stage + 1], seed)
        values = np.array([self._read(state) for state in states])
        values = self._crowd.system.mesh.comm.bcast(values)
        if self.stage == len(self._times) - 2:
            successes = self._weights * (values > self._level)
            self.estimates.append(float(successes.sum()))
            self._dealer.learn(self._bins, successes)
            if not any(self.estimates) and (len(self.estimates) > 1 or not np.ptp(values)):
                raise InputError(
                    f"no walker advances the coordinate to level = {self._level:g} by the end. It "
                    f"starts at {self._first:.6g}, and ends at {values.max():.6g} at most. It must "
                    "grow step by step towards the event, so check its sign, the level and until"
                )
            self._begin()
            return True
        offset = np.random.default_rng(seed).random()
        given = self.stage, values, self._level, self._weights, offset
        if np.ptp(values):
            parents, self._weights, bins = self._dealer.resample(*given)
        else:
            parents, bins = np.arange(self._count), np.zeros(self._count, int)
        self._states = [states[i] for i in parents]
        self._bins = np.vstack([self._bins[:, parents], bins])
        self.stage += 1
        return False

    def position(self) -> Position:
        """Return what a checkpoint keeps. Walkers with further variables begin their run anew."""
        notes: dict[str, Any] = {
            "estimates": self.estimates,
            "learnt": self._dealer.learnt.tolist(),
        }
        notes |= {"walkers' seed": self._seed, "first": self._first}
        if self._crowd.is_plain:
            notes |= {"weights": self._weights.tolist(), "bins": self._bins.tolist()}
        walkers = np.stack([state.m for state in self._states], axis=1)
        return Position(self._crowd.start, notes, {"walkers": walkers})

    def restore(self, notes: dict[str, Any], walkers: Array) -> None:
        """Go on from a checkpoint."""
        if not np.isclose(notes["first"], self._first, 1e-6, 0):
            raise InputError("the checkpoint is of another coordinate; choose another output")
        self.estimates = notes["estimates"]
        self._seed = notes["walkers' seed"]
        self._dealer.learnt = np.reshape(notes["learnt"], self._dealer.learnt.shape)
        if "weights" in notes:
            self._weights = np.array(notes["weights"])
            self._bins = np.array(notes["bins"], int).reshape(-1, self._count)
            self.stage = len(self._bins)
            magnet = self._crowd.system.magnet
            t = float(self._times[self.stage])
            self._states = [magnet.state_with(m.copy(), t) for m in walkers.swapaxes(0, 1)]
