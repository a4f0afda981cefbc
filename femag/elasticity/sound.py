"""Elastic waves: the displacement and its velocity as a variable, and their equation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from femag.core.errors import warn
from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.elasticity.medium import Medium
from femag.fields.field import Field
from femag.linalg import lanczos
from femag.model.equation import Equation
from femag.model.error_norm import Sizes
from femag.model.variable import Variable

#: A large motion has this strain.
_STRAIN = 1e-2
#: Sound that nothing damps lasts for many thousand periods, so its errors count this much more.
_UNDAMPED = 4.0
#: The cells may slow a wave by this share without a warning.
_SLOWER = 0.02
#: The mean frequency of a motion is judged after so many steps.
_STEPS_FOR_FREQUENCY = 300


@dataclass(frozen=True, eq=False)
class Motion(Variable):
    """u and du/dt, as [node, which of the two, axis]. A state that lacks them is at rest."""

    at_rest: Callable[[Array, float], Array] = field(kw_only=True)
    on_body: Callable[[Array], Field] = field(kw_only=True)
    follows_m = True

    def first_values(self, m: Array, t: float) -> Array:
        """Return those with which a run starts."""
        return self.at_rest(m, t)

    def as_field(self, values: Array) -> Field:
        """Return the displacement."""
        return self.on_body(values[:, 0])

    def knows(self, other: Variable) -> bool:
        """Tell whether the other has the same nodes. On new ones, the body starts at rest."""
        return other.domain is self.domain


class Inertia:
    """The masses at the nodes, and the friction on them."""

    def __init__(self, medium: Medium, rho: Array, damping: Array, dashpots: Array | None) -> None:
        """Take ρ and the rate of damping in each cell, and a 3×3 block for each unknown."""
        self.medium = medium
        self.masses = medium.lumped(rho)
        #: The force over the velocity within the body, and that of the absorbing faces.
        self.friction = medium.lumped(rho * damping)
        self.dashpots = dashpots
        self._rho = rho
        self._inverse = ~medium.held / self.masses[:, None]

    def acceleration(self, forces: Array, v: Array) -> Array:
        """Return it for the nodal forces besides friction, which are used up."""
        forces -= self.friction[:, None] * v
        if self.dashpots is not None:
            forces -= np.einsum("nij,nj->ni", self.dashpots, v)
        return np.asarray(forces * self._inverse)

    def kinetic_energy(self, v: Array) -> float:
        """Return it in J."""
        return float(total(self.medium.comm, self.masses @ (v**2).sum(axis=1))) / 2

    @cached_property
    def rates(self) -> Array:
        """The rate at which friction takes each unknown's velocity, at most."""
        absorbed = 0 if self.dashpots is None else np.linalg.eigvalsh(self.dashpots)[:, -1]
        return np.asarray((self.friction + absorbed) / self.masses)

    @cached_property
    def highest_frequency(self) -> float:
        """The angular frequency of the fastest wave on the cells."""
        medium = self.medium
        roots = np.sqrt(self._inverse)
        _, square = lanczos.extreme_eigenvalues(
            lambda v: roots * medium.K(roots * v),
            medium.nodes.random_vectors(0),
            lambda a, b: float(total(medium.comm, np.vdot(a, b))),
            40,
            1e-12,
        )
        return math.sqrt(max(square, 0.0))

    @cached_property
    def _crossing_time(self) -> float:
        """The longest time that the slowest sound takes through a cell."""
        nodes = self.medium.nodes
        extents = np.ptp(nodes.points[nodes.cells], axis=1)
        periods = nodes.mesh.period
        # Nothing varies along a direction in which one cell fills the period.
        extents[(periods > 0) & (extents > 0.99 * periods)] = 0
        speeds = np.sqrt(np.linalg.eigvalsh(self.medium.C)[:, 0] / (2 * self._rho))
        return float(largest(nodes.comm, (extents.max(axis=1) / speeds).max(initial=0)))

    def warn_if_coarse(self, omega: float) -> bool:
        """Warn if the cells are too large for sound of an angular frequency, and tell whether."""
        phase = omega * self._crossing_time
        # A chain of masses and springs has the wave number 2 asin(phase / 2) between two nodes.
        half = phase / (2 * self.medium.elements.order)
        slower = 1 - half / math.asin(half) if 0 < half < 1 else float(half > 0)
        if slower > _SLOWER:
            effect = f"makes it about {slower:.0%} too slow" if half < 1 else "stops it altogether"
            warn(
                f"the slowest sound of {omega / (2 * np.pi):.3g} Hz has only "
                f"{2 * np.pi / phase:.2g} of the largest cells in a wavelength, which {effect}. "
                f"For 1 %, give it {16 // self.medium.elements.order}"
            )
        return slower > _SLOWER


class Sound(Equation):
    """ρ ü = ∇·σ less the friction. Its errors are measured by their energy."""

    is_explicit_only = True

    def __init__(
        self, variable: Motion, inertia: Inertia, forces: Callable[[Array, float], Array]
    ) -> None:
        """Take what gives the nodal `forces` for a displacement and a time."""
        medium = inertia.medium
        self._inertia = inertia
        self._forces = forces
        self._mass = float(total(medium.comm, inertia.masses.sum()))
        moduli = medium.body.cell_volumes @ medium.C[:, 2, 2] / 2
        speed = math.sqrt(total(medium.comm, moduli) / self._mass)
        size = np.ptp(medium.body.bounds, axis=0).max()
        super().__init__(variable, 0.0, _STRAIN * np.array([[size], [speed]]))
        self.shares = np.repeat(self.shares / 2, 2)
        self.alpha = np.zeros(len(self.shares))
        self._unit = _STRAIN * speed
        #: The count of the recent steps, and their squared changes of the velocity and of u.
        self._recent = np.zeros(3)
        self._has_warned = False
        self._mean_rate = float(total(medium.comm, inertia.masses @ inertia.rates)) / self._mass

    def rate(self, x: Array, t: float) -> Array:
        """Return the velocity and the acceleration."""
        rate = np.empty(x.shape)
        rate[:, 0] = x[:, 1]
        rate[:, 1] = self._inertia.acceleration(self._forces(x[:, 0], t), x[:, 1])
        return rate

    @cached_property
    def fastest(self) -> float:
        """The highest angular frequency, or rate of friction."""
        friction = largest(self.comm, self._inertia.rates.max(initial=0))
        return float(1.05 * max(self._inertia.highest_frequency, friction))

    def frequency(self, x: Array, t: float) -> float:
        """Return that."""
        return self.fastest

    def error_sizes(self, error: Array, change: Array) -> Sizes:
        """Return the speeds whose kinetic energies are those of the error and of the change."""
        inertia = self._inertia
        squares = []
        for rows in error, change:
            u, v = np.ascontiguousarray((rows.reshape(-1, 2, 3) * self.scale).swapaxes(0, 1))
            moved, kinetic = (inertia.masses @ (own**2).sum(axis=1) for own in (u, v))
            squares.append([np.vdot(u, inertia.medium.K(u)) + kinetic, kinetic, moved])
        (wrong, _, _), (whole, kinetic, moved) = total(self.comm, np.array(squares)).tolist()
        if not math.isfinite(wrong + whole):
            return Sizes(math.inf, math.inf, math.inf, 0.0, 0.0, 0.0)
        if wrong < 1e-4 * whole and not self._has_warned:
            self._review_frequency(kinetic, moved)
        size, distance = (math.sqrt(abs(own) / self._mass) / self._unit for own in (wrong, whole))
        # The motion's angular frequency is at most this root.
        alpha = self._mean_rate / 2 * math.sqrt(moved / whole) if whole > 0 else 0.0
        return Sizes(size, size * (1 if alpha else _UNDAMPED), 0.0, distance, 0.0, min(alpha, 1.0))

    def _review_frequency(self, kinetic: float, moved: float) -> None:
        """Take a good step's changes, and warn once if the motion is too fast for the cells."""
        self._recent += 1, kinetic, moved
        steps, kinetic, moved = self._recent
        if steps >= _STEPS_FOR_FREQUENCY and moved > 0:
            self._recent[:] = 0
            # Rounding alone moves a body at rest, at any frequency.
            if kinetic > 1e-18 * steps * self._mass * self._unit**2:
                self._has_warned = self._inertia.warn_if_coarse(math.sqrt(kinetic / moved))
