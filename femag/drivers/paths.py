"""Minimum energy paths and barriers."""

import copy
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import compress, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from femag.adaptation.accuracy import Accuracy, Adapt
from femag.adaptation.remesher import Remesher
from femag.adaptation.resolution import Resolution
from femag.adaptation.several_states import refine_for_states
from femag.analysis.wells import Step, Well, passage_time, wells_and_steps
from femag.core import checks, memory_guard
from femag.core.constants import ELEMENTARY_CHARGE, K_B
from femag.core.errors import ConvergenceError, FemagWarning, InputError
from femag.core.parallel import total
from femag.core.types import Array, FilePath, Options
from femag.discretisation.domain import Domain
from femag.fields.coefficients import CoefficientLike
from femag.fields.field import Field
from femag.formats.checkpoint import Checkpoint
from femag.formats.stored import outlines
from femag.formats.stored.checkpoints import values_of
from femag.model import migration
from femag.model.state import State
from femag.model.system import System
from femag.optimize import band, fronts, gaps
from femag.optimize.minimiser import Minimiser
from femag.output import limits
from femag.output.means import mean_vectors
from femag.output.run import Position, Run
from femag.rates.langer import Estimate, Passage, Stop
from femag.results.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Climbing starts, and the path is done, when no image can lose more than these shares of the
#: barrier by descending.
_ROUGH, _FINE = 2e-2, 1e-3
#: The same for the climbers, which set the barrier.
_TOP = 1e-6
_MAX_ITERATIONS = 5000
#: The memory that each image takes for a node, with its field, its force and their past.
_BYTES_PER_NODE = 500
#: Once the barrier has settled, the spacing gets at most this many more iterations.
_SPACING_ITERATIONS = 30
#: The gaps between the images are checked at least once in so many iterations.
_GAP_ITERATIONS = 10
#: The most images that a path gets by itself.
_MAX_IMAGES = 3000
#: With `adapt=`, a path is found on at most so many meshes. They resolve the images that lie within
#: this share of the barrier below its top.
_MOST_MESHES = 8
_NEAR_THE_TOP = 0.15


@dataclass(frozen=True)
class EnergyPath:
    """A minimum energy path: its `images`, as fields of m, and their `energies` in J.

    `minima` are the wells along it, the ends included, and `steps` lead from each to the next.
    `distances` sums the root-mean-square angles between images, and `iterations` counts the moves
    that the search took.
    """

    energies: Array
    images: list[Field] = field(repr=False)
    distances: Array = field(repr=False)
    iterations: int
    minima: list[Well] = field(repr=False)
    steps: list[Step]
    _magnetisations: Array = field(repr=False)
    _passage: Passage = field(repr=False)

    @property
    def barrier(self) -> float:
        """The highest energy less that of the first state, in J. See `steps` for each saddle's."""
        return float(self.energies.max() - self.energies[0])

    @property
    def table(self) -> Table:
        """The distance, the energy above the first state, ⟨m⟩ and ⟨M⟩ of each image."""
        columns = {"distance": self.distances, "dE": self.energies - self.energies[0]}
        columns["E"] = self.energies
        domain = self.images[0].domain
        for name, weights in mean_vectors(domain).items():
            means = total(domain.comm, np.array([weights @ image.values for image in self.images]))
            columns |= dict(zip(map(name.format, "xyz"), means.T, strict=True))
        units = dict.fromkeys(columns, "1") | {"dE": "J", "E": "J"}
        M = dict(zip(("Mx", "My", "Mz"), self._magnetisations.T, strict=True))
        return Table(columns | M, units | dict.fromkeys(M, "A/m"))

    def rate(self, T: float) -> Estimate:
        """Return the rate in 1/s from the first state to the last: one over the `lifetime`.

        It is Langer's, with the turnover to low damping, for the system's present `alpha`.

        - `T` (K): the temperature.
        """
        logarithm, error, details = self._passage.lifetime(checks.positive("T", T))
        return Estimate.of(float(np.exp(-logarithm)), error, **details)

    def lifetime(self, T: float, tau0: float | None = None) -> float:
        """Return the mean time in s to get from the first state to the last, through all wells.

        It has an `error`, as a `rate` has. With `tau0`, the time over a single saddle is Néel and
        Arrhenius's `tau0 exp(barrier / kT)`.

        - `T` (K): the temperature.
        - `tau0` (s): an attempt time, in place of the computed one.
        """
        kT = K_B * checks.positive("T", T)
        if tau0 is not None:
            return checks.positive("tau0", tau0) * passage_time(self.minima, self.steps, kT)
        logarithm, error, details = self._passage.lifetime(T)
        with np.errstate(over="ignore"):
            return Estimate.of(float(np.exp(logarithm)), error, **details)

    def log_lifetime(self, T: float) -> float:
        """Return the logarithm of that, however low the barrier is."""
        return self._passage.lifetime(T, least_barrier=0)[0]

    def plot(
        self,
        path: FilePath | None = None,
        *,
        unit: str = "J",
        T: float = 300.0,
        ax: "Axes | None" = None,
        title: str | None = None,
        cmap: str | None = None,
    ) -> "Figure":
        """Draw the energy along the path, and return the figure.

        - `unit`: that of the energy: "J", "eV" or "kT".
        - `T` (K): the temperature for "kT".
        - `path`, `ax`, `title`, `cmap`: as for a table.
        """
        sizes = {"J": 1.0, "eV": ELEMENTARY_CHARGE, "kT": K_B * checks.positive("T", T)}
        energies = (self.energies - self.energies[0]) / sizes[checks.choice("unit", unit, sizes)]
        name, unit = (f"dE / kT at {T:g} K", "1") if unit == "kT" else ("dE", unit)
        table = Table({"distance": self.distances, name: energies}, {"distance": "1", name: unit})
        return table.plot(name, path=path, ax=ax, title=title, cmap=cmap)


def energy_path(
    system: System,
    states: Sequence[CoefficientLike],
    images: int = 17,
    method: str = "string",
    *,
    tol: float | None = None,
    weighting: float = 0.0,
    adapt: Adapt = None,
    output: FilePath | None = None,
    checkpoint: float | None = None,
    resume: bool = False,
    walltime: float | None = None,
    petsc_options: Options | None = None,
) -> EnergyPath:
    """Find the minimum energy path between two minima. The system's own m stays as it is.

    The highest images climb to the saddles, until the barrier has settled. A path that would lead
    over a hilltop is pushed aside, so each saddle has just one way down. Images are added wherever
    a barrier could hide between two.

    - `system`: the system, whose terms must all have an energy.
    - `states`: coefficients for m. The first and the last are relaxed, and any between them only
      choose the way. Where m is fixed, all have the system's.
    - `images`: the number of images to start with, the ends included.
    - `method`: "string", or "neb" for the nudged elastic band.
    - `tol` (A/m): a bound on the climbing images' torque, if one is wanted too.
    - `weighting` (1): images lie up to 1 + weighting times closer at the top.
    - `adapt`: as for `evolve`. All images share one mesh, which is refined for the wells and the
      saddles. The system keeps its own, and the paths on the way get the folders `output`.mesh0, ….
    - `output`: the result folder. It gets a row for each iteration, then `path.tsv` and a
      snapshot of each image.
    - `checkpoint` (s): the wall time between checkpoints; by default 600.
    - `resume`: whether to go on from the folder's checkpoint, if it has one.
    - `walltime` (s): once the script has run this long, it writes a checkpoint and exits with 75.
    - `petsc_options`: a dict for the preconditioner's solver.
    """
    if not isinstance(states, Sequence | np.ndarray) or len(states) < 2:
        raise InputError(f"states must be a list of at least two states, not {checks.show(states)}")
    count = checks.count("images", images, 3)
    limits.check("images", count, f"images = {count}", "10 to 50 resolve most paths")
    accuracy = Accuracy.asked(system, adapt)
    if accuracy is not None:
        options: dict[str, Any] = {
            "method": method,
            "tol": tol,
            "weighting": weighting,
            "resume": resume,
        }
        options |= {"checkpoint": checkpoint, "walltime": walltime, "petsc_options": petsc_options}
        return _on_refined_mesh(
            system, accuracy, partial(energy_path, images=count, **options), states, output
        )
    outlines.take_stored(system, output, resume)
    effective, magnet = system.bound_terms(), system.magnet
    _require_memory(magnet.domain, count, "use fewer")
    checks.choice("method", method, ("string", "neb"))
    if checks.number("weighting", weighting) < 0:
        raise InputError(f"weighting must be at least 0, not {weighting}")
    minimiser = Minimiser(effective, None, None, petsc_options)
    landscape = minimiser.landscape
    limit = np.inf if tol is None else checks.positive("tol", tol)
    given = [magnet.directions(f"states[{i}]", state) for i, state in enumerate(states)]
    if magnet.fixed is not None:
        held = magnet.m if magnet.has_m else given[0]
        given = [np.where(magnet.fixed[:, None], held, m) for m in given]
    for i, (a, b) in enumerate(pairwise(given)):
        band.check_way(landscape, a, b, f"states {i} and {i + 1}")
    marks = [round(band.distance(landscape, m, 0 * m + [0.48, 0.6, 0.64]), 6) for m in given]
    arguments = {
        "states": marks,
        "images": count,
        "method": method,
        "tol": tol,
        "weighting": weighting,
    }
    run = Run(effective, "energy_path", arguments, output, checkpoint, resume, walltime)
    is_uniform = fronts.prefer_no_place(landscape, given)
    for end in (0, -1):
        minimiser(given[end])
        given[end] = minimiser.m
    start = band.interpolate(landscape, given, count)
    if is_uniform:
        start = fronts.lower_path(landscape, start)
    chain = band.Band(landscape, start, method, weighting)
    first = magnet.state_with(given[0])
    with run:
        found = run.begin([first.t], ("states", "images"), first)
        iterations = 0 if found is None else _restore(chain, found)
        if not run.finished:
            iterations = _relax(run, chain, first, iterations, limit, count)
        fields, distances = [*map(magnet.as_field, chain.images)], np.cumsum([0, *chain.spacings()])
        M = total(magnet.comm, magnet.moments @ chain.images) / magnet.totals()[1]
        wells, steps = wells_and_steps(chain, minimiser, magnet)
        bottoms = [Stop(well.values, well.energy, i) for i, well in wells.items()]
        tops = [Stop(chain.images[i].copy(), chain.energies[i], i) for i in steps]
        passage = Passage(landscape, chain.images, chain.energies, distances, bottoms, tops)
        stops = list(wells.values()), list(steps.values())
        result = EnergyPath(chain.energies, fields, distances, iterations, *stops, M, passage)
        run.summary = f"a barrier of {result.barrier:.6g} J after {iterations} iterations"
        if run.folder is not None and not run.finished:
            for i, m in enumerate(chain.images):
                run.snapshot(magnet.state_with(m, first.t), i)
            for name in (f"path.call{run.call}.tsv", "path.tsv"):
                result.table.save(run.folder / name)
            run.save(_position(chain, first, iterations), final=True)
    resolution = Resolution(system)
    for i, m in enumerate(chain.images):
        resolution.look_at(effective, m, f", in image {i}")
    resolution.warn("energy_path")
    return result


def _on_refined_mesh(
    system: System,
    accuracy: Accuracy,
    find: Callable[..., EnergyPath],
    states: Sequence[CoefficientLike],
    output: FilePath | None,
) -> EnergyPath:
    """Find a path and refine for it in turn, on a copy of the system.

    Each starts from the user's states, since a coarse mesh's path may hold walls that are not real.
    """
    system = copy.copy(system)
    migration.move(system, system.mesh)
    remesher = Remesher(system, accuracy)
    for number in range(_MOST_MESHES):
        with warnings.catch_warnings(action="ignore", category=FemagWarning):
            path = find(
                system, states, output=output and f"{os.path.normpath(output)}.mesh{number}"
            )
        # On a better mesh, the saddle may lie at any of the highest images.
        is_high = path.energies > path.energies.max() - _NEAR_THE_TOP * path.barrier
        stops = [well.m for well in path.minima] + [step.saddle for step in path.steps]
        stops += compress(path.images, is_high)
        if not refine_for_states(remesher, stops, may_refine=number + 1 < _MOST_MESHES):
            break
    return find(system, path.images, output=output)


def _position(chain: band.Band, first: State, done: int) -> Position:
    notes = {"done": done, "climbers": chain.climbers, "fineness": chain.fineness.tolist()}
    return Position(first, notes, {"images": np.ascontiguousarray(chain.images.transpose(1, 0, 2))})


def _restore(chain: band.Band, found: Checkpoint) -> int:
    """Take a checkpoint's images, and return its iterations."""
    images = values_of(found, "images", chain.landscape.domain).transpose(1, 0, 2)
    fineness = found.notes.get("fineness", np.ones(len(images) - 1))
    chain.take(np.ascontiguousarray(images), np.array(fineness))
    chain.climbers = found.notes["climbers"]
    if found.notes["finished"]:
        chain.measure()
    return int(found.notes["done"])


def _are_alike(tops: Array, others: Array, span: float) -> bool:
    """Tell whether two lists of the saddles' energies agree, for a path of that `span`."""
    return len(tops) == len(others) and bool(np.abs(tops - others).max() < 10 * _TOP * span)


def _mend(chain: band.Band, least: int) -> bool:
    """Cut off a detour, or add an image wherever a barrier may hide. Tells whether it did."""
    direct = gaps.without_detours(chain)
    if direct is not None:
        count = max(len(direct), least)
        chain.take(band.interpolate(chain.landscape, direct, count), np.ones(count - 1))
        return True
    halfway = gaps.halfway_states(chain)
    if not halfway:
        return False
    count = len(chain.images) + len(halfway)
    if count > _MAX_IMAGES:
        raise ConvergenceError(
            f"this path needs over {_MAX_IMAGES} images to show each barrier; take a shorter one, "
            "such as from one pinning site to the next"
        )
    _require_memory(chain.landscape.domain, count, "take a shorter path, or fewer cells")
    chain.insert(halfway)
    return True


def _require_memory(domain: Domain, count: int, mend: str) -> None:
    size = _BYTES_PER_NODE * count * domain.size
    memory_guard.require(domain.comm, size, f"a path of {count} images", mend)


def _relax(run: Run, chain: band.Band, first: State, done: int, tol: float, least: int) -> int:
    """Relax a path of at `least` so many images, and return the count of iterations."""
    settled = 0
    # The tops that have been pushed aside. One that comes back is a saddle, within that push.
    pushed: list[Array] = []
    for iteration in range(done, done + _MAX_ITERATIONS):
        chain.measure()
        barrier = chain.energies.max() - chain.energies[0]
        row = {"iteration": (float(iteration), "1"), "barrier": (barrier, "J")}
        run.row(row | {"torque": (chain.torque, "A/m"), "slack": (chain.slack, "1")})
        changed = chain.slack < _ROUGH and chain.choose_climbers()
        rests = chain.slack < _FINE and chain.miss < _TOP and chain.torque <= tol and not changed
        settled += rests
        is_done = rests and (chain.even or settled > _SPACING_ITERATIONS)
        is_due = is_done or changed or iteration % _GAP_ITERATIONS == 0
        # Images that are too far apart may also keep the path from ever settling.
        is_overdue = (iteration + 1) % (10 * _GAP_ITERATIONS) == 0
        if ((is_due and chain.slack < _ROUGH) or is_overdue) and _mend(chain, least):
            settled = 0
        elif is_done:
            tops = chain.energies[chain.climbers]
            if any(_are_alike(tops, old, np.ptp(chain.energies)) for old in pushed):
                return iteration + 1
            if not chain.leave_hilltops():
                return iteration + 1
            pushed.append(tops)
            settled = 0
        else:
            chain.move()
        fraction = np.log(max(chain.slack, _FINE)) / np.log(_FINE)
        run.attend(
            np.clip(fraction, 0, 0.99),
            f"barrier {barrier:.4g} J",
            partial(_position, chain, first, iteration + 1),
        )
    raise ConvergenceError(
        f"the path has not converged after {_MAX_ITERATIONS} iterations: the barrier stands at "
        f"{barrier:.6g} J with a torque of {chain.torque:.3g} A/m; give more states, or try the "
        "other method"
    )
