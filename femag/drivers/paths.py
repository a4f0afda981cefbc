"""Minimum energy paths and barriers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from femag.core import checks, memory
from femag.core.constants import K_B
from femag.core.errors import ConvergenceError, InputError, warn
from femag.core.parallel import total
from femag.core.types import Array, FilePath, Options
from femag.drivers import band, limits
from femag.drivers.minimize import Minimiser
from femag.drivers.run import Run
from femag.fem.coefficients import CoefficientLike
from femag.fem.field import Field
from femag.io.table import Table
from femag.system import System

#: Climbing starts, and the path is done, when no image can lose over these shares of the barrier.
_ROUGH, _FINE = 2e-2, 1e-3
#: The same for the climbers, which set the barrier.
_TOP = 1e-6
_MAX_ITERATIONS = 5000
#: The memory that each image takes for a node, with its field, its force and their past.
_BYTES_PER_NODE = 500
#: Once the barrier has settled, the spacing gets at most this many more iterations.
_SPACING_ITERATIONS = 30


@dataclass(frozen=True)
class EnergyPath:
    """A minimum energy path: its `images`, as fields of m, and their `energies` in J.

    `distances` sums the root-mean-square angles between images along it, and `iterations` counts
    the steps that it took.
    """

    energies: Array
    images: list[Field] = field(repr=False)
    distances: Array = field(repr=False)
    iterations: int
    _magnetisations: Array = field(repr=False)

    @property
    def barrier(self) -> float:
        """The highest energy less that of the first state, in J."""
        return float(self.energies.max() - self.energies[0])

    @property
    def table(self) -> Table:
        """The distance, the energy above the first state, ⟨m⟩ and ⟨M⟩ of each image."""
        means = np.array([image.average() for image in self.images]).T
        columns = {"distance": self.distances, "dE": self.energies - self.energies[0]}
        columns |= {"E": self.energies} | dict(zip(("mx", "my", "mz"), means, strict=True))
        units = dict.fromkeys(columns, "1") | {"dE": "J", "E": "J"}
        M = dict(zip(("Mx", "My", "Mz"), self._magnetisations.T, strict=True))
        return Table(columns | M, units | dict.fromkeys(M, "A/m"))

    def lifetime(self, T: float, tau0: float = 1e-9) -> float:
        """Return the Néel-Arrhenius time `tau0 exp(barrier / kT)` in s, for `T` in kelvin."""
        exponent = self.barrier / (K_B * checks.positive("T", T))
        with np.errstate(over="ignore"):
            return float(checks.positive("tau0", tau0) * np.exp(exponent))

    def plot(self, path: FilePath | None = None) -> Any:
        """Draw the energy along the path."""
        return self.table.plot("dE", path=path)


def energy_path(
    system: System,
    states: Sequence[CoefficientLike],
    images: int = 17,
    method: str = "string",
    *,
    tol: float | None = None,
    weighting: float = 0.0,
    output: FilePath | None = None,
    checkpoint: float | None = None,
    resume: bool = False,
    walltime: float | None = None,
    petsc_options: Options | None = None,
) -> EnergyPath:
    """Find the minimum energy path through `states`, which are coefficients for m.

    The first and the last state are relaxed; those between them only choose the way. `method`
    is "string" or "neb", the nudged elastic band, and `images` counts the ends too. The highest
    images climb until the barrier has settled, and their torque is below `tol` in A/m if that is
    given. With `weighting`, images lie up to 1 + weighting times closer at the top. The system's
    own m stays as it is.

    `output` gets a row for each iteration, then `path.tsv` and a snapshot of each image.
    """
    if not isinstance(states, Sequence | np.ndarray) or len(states) < 2:
        raise InputError(f"states must be a list of at least two states, not {checks.show(states)}")
    count = checks.count("images", images, 3)
    limits.check("images", count, f"images = {count}", "10 to 50 resolve most paths")
    size = _BYTES_PER_NODE * count * system._domain.size
    memory.require(system.mesh.comm, size, f"a path of {count} images", "use fewer")
    checks.choice("method", method, ("string", "neb"))
    if checks.number("weighting", weighting) < 0:
        raise InputError(f"weighting must be at least 0, not {weighting}")
    minimiser = Minimiser(system, None, None, petsc_options)
    landscape = minimiser.landscape
    limit = np.inf if tol is None else checks.positive("tol", tol)
    given = [system._directions(f"states[{i}]", state) for i, state in enumerate(states)]
    for i, (a, b) in enumerate(pairwise(given)):
        band.turning(landscape, a, b, f"states {i} and {i + 1}")
    marks = [round(band.distance(landscape, m, 0 * m + [0.48, 0.6, 0.64]), 6) for m in given]
    arguments = {
        "states": marks,
        "images": count,
        "method": method,
        "tol": tol,
        "weighting": weighting,
    }
    run = Run(system, "energy_path", arguments, output, checkpoint, resume, walltime)
    own = system._state
    try:
        for end in (0, -1):
            minimiser(given[end])
            given[end] = minimiser.m
        chain = band.Band(landscape, band.interpolate(landscape, given, count), method, weighting)
        system._state = given[0]
        with run:
            iterations = _relax(run, chain, limit)
            fields = [Field(system._domain, m, "m", "1") for m in chain.images]
            comm, distances = system.mesh.comm, np.cumsum([0, *chain.spacings()])
            M = total(comm, system._moments @ chain.images) / total(
                comm, system._domain.volumes.sum()
            )
            result = EnergyPath(chain.energies, fields, distances, iterations, M)
            run.summary = f"a barrier of {result.barrier:.6g} J after {iterations} iterations"
            if run.folder is not None:
                for i, m in enumerate(chain.images):
                    system._state = m
                    run.snapshot(i)
                result.table.save(run.folder / "path.tsv")
                run.save(*_progress(chain, iterations, True), final=True)
    finally:
        system._state = own
    if not chain.climbers:
        warn("no image lies above both ends, so the path misses the barrier; use more images")
    return result


def _progress(
    chain: band.Band, done: int, finished: bool
) -> tuple[dict[str, Any], dict[str, Array]]:
    notes = {"done": done, "climbers": chain.climbers, "finished": finished}
    return notes, {"images": np.ascontiguousarray(chain.images.transpose(1, 0, 2))}


def _relax(run: Run, chain: band.Band, tol: float) -> int:
    found, first = run.begin([run.system.t], fixed=("states", "images")), 0
    if found is not None:
        chain.images = np.ascontiguousarray(
            found.get("images", run.system._domain).transpose(1, 0, 2)
        )
        chain.climbers, first = found.notes["climbers"], found.notes["done"]
        if found.notes["finished"]:
            chain.measure()
            run.folder = None  # It holds the result already.
            return first
    settled = 0
    for iteration in range(first, first + _MAX_ITERATIONS):
        chain.measure()
        barrier = chain.energies.max() - chain.energies[0]
        row = {"iteration": (float(iteration), "1"), "barrier": (barrier, "J")}
        run.row(row | {"torque": (chain.torque, "A/m"), "slack": (chain.slack, "1")})
        changed = chain.slack < _ROUGH and chain.choose_climbers()
        if chain.slack < _FINE and chain.miss < _TOP and chain.torque <= tol and not changed:
            settled += 1
            if chain.even or settled > _SPACING_ITERATIONS:
                return iteration + 1
        chain.move()
        fraction = np.log(max(chain.slack, _FINE)) / np.log(_FINE)
        run.attend(
            np.clip(fraction, 0, 0.99),
            f"barrier {barrier:.4g} J",
            lambda i=iteration: _progress(chain, i + 1, False),
        )
    raise ConvergenceError(
        f"the path has not converged after {_MAX_ITERATIONS} iterations: the barrier stands at "
        f"{barrier:.6g} J with a torque of {chain.torque:.3g} A/m; use more images, or more states"
    )
