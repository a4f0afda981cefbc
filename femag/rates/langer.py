"""The rate of a passage along a path, by Langer's theory (Ann. Phys. 54, 258).

Each saddle carries the flux (Ω / 2π) Z, with its growth rate Ω and its Boltzmann integral Z. The
mean time is the sum of each well's Z over the flux of each saddle that lies beyond it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

from femag.core.constants import K_B
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.linalg import vectors
from femag.optimize.landscape import Landscape
from femag.rates import turnover
from femag.rates.soft_modes import SoftModes, Weight
from femag.rates.stationary import Stationary
from femag.rates.symmetry import Copies

#: Below this barrier, in kT, nothing is activated. A well that is less deep is no stop on the way.
LEAST_BARRIER = 3.0
#: A well and a saddle that lie so many kT closer than the furthest two add nothing to the time.
_NEGLIGIBLE = 12.0
#: If the images beside a saddle lie so many kT lower, its top is a parabola.
_SHARP = 8.0
#: The determinants are sampled until their ratio has this error, within these counts.
_SAMPLING_ERROR = 0.03
_FEWEST_SAMPLES = 12
_MOST_SAMPLES = 200
#: Fields at so many nodes in all take a few seconds.
_CHEAP = 1e7
#: The orbits beside a saddle start at this share of the distance to the nearer well.
_ASIDE = 0.01
#: They last at most so many times the time in which a motion grows at the saddle.
_LONGEST = 50.0


class Estimate(float):
    """A number that also has its `error`, in the same unit.

    It is that of a rate or a lifetime, and tells how that came about: the highest saddle has so
    many equivalent `saddles` and `flat_modes`, and low damping has lowered its rate by the factor
    `turnover`. The shorter `spin_waves` have raised it by that factor, which grows as the cells
    shrink. The rate is the `prefactor`, in 1/s, times exp(-barrier / kT).
    """

    error: float
    prefactor: float
    saddles: float
    flat_modes: int
    turnover: float
    spin_waves: float

    @classmethod
    def of(cls, value: float, relative_error: float, **details: float) -> Self:
        """Return one."""
        result = cls(value)
        vars(result).update(details, error=value * relative_error)
        return result


@dataclass
class Stop:
    """A well or a saddle, with its energy in J and the number of the image at which it lies."""

    m: Array
    energy: float
    image: int


@dataclass
class _Flux:
    logarithm: float
    weight: Weight
    turnover: float
    error: float


class Passage:
    """A path's `wells`, with one of the `saddles` between each two."""

    def __init__(
        self,
        landscape: Landscape,
        images: Array,
        energies: Array,
        distances: Array,
        wells: list[Stop],
        saddles: list[Stop],
    ) -> None:
        self._landscape = landscape
        self._magnet = magnet = landscape.terms.magnet
        self._t = magnet.t
        self._fixed = magnet.fixed
        self._images = images
        self._energies = energies
        self._distances = distances
        self._wells = wells
        self._saddles = saddles
        #: The samples may take about half the fields that the path took, or more if they are cheap.
        self._budget = max(landscape.evaluations / 2, _CHEAP / landscape.domain.global_size)
        self._known: dict[int, tuple[Stationary, SoftModes]] = {}
        self._losses: dict[tuple[int, int], tuple[object, float, float | None]] = {}

    @timed("prefactor")
    def lifetime(
        self, T: float, least_barrier: float = LEAST_BARRIER
    ) -> tuple[float, float, dict[str, float]]:
        """Return the log of the mean time in s, its relative error, and the details of a rate."""
        magnet = self._magnet
        kT = K_B * T
        if magnet.moments is not self._landscape.terms.moments or magnet.fixed is not self._fixed:
            raise InputError("Ms or fixed has changed since this path was found; find it anew")
        barrier = max(
            saddle.energy - well.energy
            for i, saddle in enumerate(self._saddles)
            for well in self._wells[: i + 1]
        )
        if barrier < least_barrier * kT:
            raise InputError(
                f"the barrier is only {barrier / kT:.2g} kT at {T:g} K, and a rate needs at least "
                f"{least_barrier:g}; fm.evolve with Thermal crosses so low a one quickly"
            )
        with magnet.showing(magnet.state_with(self._wells[0].m, self._t)):
            if not anywhere(magnet.comm, magnet.where_free(magnet.rates(self._t)[0]).any()):
                raise InputError(
                    "a rate needs damping, and alpha is zero; give the system alpha > 0"
                )
            logarithm, error, details = self._lifetime(kT, barrier)
        if magnet.mesh.base is not None and details["spin_waves"] > 2:
            warn(
                f"the short spin waves on this refined mesh raise the rate "
                f"{details['spin_waves']:.2g} times, and the more the smaller its cells are. For a "
                "rate, take even cells of the size for which Ms, A and K hold"
            )
        return logarithm, error, details

    def _stops(self, kT: float) -> tuple[list[Stop], list[Stop]]:
        """Return the wells that hold the magnet at a temperature, and the saddles between."""
        wells, saddles = list(self._wells), list(self._saddles)
        while len(saddles) > 1:
            rims = np.minimum(
                *(np.array([own.energy for own in saddles[k:]][: len(saddles) - 1]) for k in (0, 1))
            )
            depths = rims - [well.energy for well in wells[1:-1]]
            i = int(depths.argmin())
            if depths[i] > LEAST_BARRIER * kT:
                break
            del wells[i + 1]
            del saddles[i + (saddles[i].energy > saddles[i + 1].energy)]
        return wells, saddles

    def _lifetime(self, kT: float, barrier: float) -> tuple[float, float, dict[str, float]]:
        wells, saddles = self._stops(kT)
        pairs = [(j, i) for i in range(len(saddles)) for j in range(i + 1)]
        heights = np.array([saddles[i].energy - wells[j].energy for j, i in pairs]) / kT
        pairs = [pairs[k] for k in np.argsort(-heights) if heights[k] > heights.max() - _NEGLIGIBLE]
        states = [
            (self._measured(saddles[i], True), self._measured(wells[j], False)) for j, i in pairs
        ]
        sampling = self._sample(*(state for state, _ in states[0]))
        fluxes = {}
        exponents = []
        errors = []
        entropies = []
        for (j, i), ((top, _), (bottom, soft)) in zip(pairs, states, strict=True):
            weight = soft.weight(kT, {})
            if i not in fluxes:
                fluxes[i] = self._flux(saddles[i], wells[i], wells[i + 1], kT, weight.ranges)
            others = top.rest - bottom.rest + np.mean(top.samples) - np.mean(bottom.samples)
            height = (saddles[i].energy - wells[j].energy) / kT
            exponents.append(height + others / 2 + weight.logarithm - fluxes[i].logarithm)
            entropies.append(-others / 2)
            # The theory is the first order in kT over the barrier. This is about the next one.
            theory = (1 + abs(others) / 4) ** 2 / max(height, 1)
            errors.append(np.linalg.norm([theory, sampling, weight.error, fluxes[i].error]))
        logarithm = float(logsumexp(exponents))
        highest = fluxes[pairs[int(np.argmax(exponents))][1]]
        details = {
            "prefactor": float(np.exp(barrier / kT - logarithm)),
            "saddles": round(
                highest.weight.copies if highest.weight.flat else highest.weight.states
            ),
            "flat_modes": len(highest.weight.flat),
            "turnover": highest.turnover,
            "spin_waves": float(np.exp(entropies[int(np.argmax(exponents))])),
        }
        return logarithm, float(np.exp(np.subtract(exponents, logarithm)) @ errors), details

    def _measured(self, stop: Stop, is_saddle: bool) -> tuple[Stationary, SoftModes]:
        if stop.image not in self._known:
            landscape = self._landscape
            state = Stationary(landscape, stop.m)
            skip = self._way_down(state, stop.image) if is_saddle else None
            is_start = stop is self._wells[0]
            copies = Copies(landscape, stop.m, self._images, stop.image, not is_start)
            self._known[stop.image] = state, SoftModes(landscape, state, copies, is_start, skip)
        return self._known[stop.image]

    def _way_down(self, state: Stationary, image: int) -> int:
        """Make the first mode that along the path, and return its number."""
        tangent = state.of_nodes(self._images[image + 1] - self._images[image - 1])
        overlaps = state.space.products(state.modes, tangent[None])[:, 0]
        # On a plateau, the flat modes are mixed at random.
        count = max(int((state.curvatures < state.noise).sum()), 1)
        count = 1 if state.curvatures[0] < -10 * state.noise else count
        if count > 1 or state.curvatures[0] > -state.noise:
            count = max(count, int(np.abs(overlaps).argmax()) + 1)
        mix = np.linalg.qr(np.column_stack([overlaps[:count], np.eye(count)]))[0]
        mix *= np.sign(mix[:, 0] @ overlaps[:count]) or 1.0
        state.mix_lowest(mix)
        return 0

    def _sample(self, top: Stationary, bottom: Stationary) -> float:
        """Sample all determinants alike, and return the error of the rate that these two leave."""
        landscape = self._landscape
        spent = landscape.evaluations
        count = len(top.samples)
        while True:
            for state, _ in self._known.values():
                while len(state.samples) < max(count, 2 if top.is_exact else _FEWEST_SAMPLES):
                    state.add_sample()
            count = len(top.samples)
            error = float(np.std(np.subtract(top.samples, bottom.samples), ddof=1) / 2 / count**0.5)
            self._budget -= landscape.evaluations - spent
            spent = landscape.evaluations
            if error < _SAMPLING_ERROR or count >= _MOST_SAMPLES or self._budget < 0:
                return error
            count += 4

    def _curvature_on_top(self, saddle: Stop, first: Stop, last: Stop, kT: float) -> float:
        """Return the size of that of the parabola which is as wide as the path's top, in A/m."""
        own = -self._known[saddle.image][0].curvatures[0]
        unit = self._landscape.unit
        around = slice(saddle.image - 1, saddle.image + 2, 2)
        gaps = self._distances[around] - self._distances[saddle.image]
        drops = np.append(saddle.energy - self._energies[around], unit * own * gaps**2 / 2)
        if drops.min() > _SHARP * kT:
            return float(own)
        images = slice(first.image, last.image + 1)
        places = self._distances[images]
        fine = np.linspace(places[0], places[-1], 100 * len(places))
        below = np.minimum(CubicSpline(places, self._energies[images] - saddle.energy)(fine), 0)
        return float(2 * np.pi * kT / unit / np.trapezoid(np.exp(below / kT), fine) ** 2)

    def _flux(
        self, saddle: Stop, first: Stop, last: Stop, kT: float, ranges: dict[int, float]
    ) -> _Flux:
        state, soft = self._known[saddle.image]
        weight = soft.weight(kT, ranges)
        curvatures = np.maximum(state.curvatures, 0)
        curvatures[0] = -self._curvature_on_top(saddle, first, last, kT)
        rates = self._magnet.rates(self._t)
        growth = state.growth_rate(curvatures, *rates)
        # Where the saddles form a flat ring, all that precesses about it is at the top, and there
        # is no turnover. No ripple of that ring can make the rate lower.
        on_a_ring = curvatures.copy()
        on_a_ring[weight.flat] = 0
        least = state.growth_rate(on_a_ring, *rates) if weight.flat else 0.0
        if least and state.growth_rate(on_a_ring, 1e-3 * rates[0], rates[1]) > least / 2:
            least = 0.0  # Inertia carries it over the ring, as it does an antiferromagnet.
        share = 1.0
        doubt = 0.0
        if growth > 1.1 * least:
            sides = (-1, first), (1, last)
            # On a ring an orbit is far too slow to be followed.
            found = [None if least else self._loss(saddle, *side, kT, growth) for side in sides]
            guesses = self._guessed_losses(saddle, (first, last), curvatures)
            losses = (
                guess if own is None else own for own, guess in zip(found, guesses, strict=True)
            )
            share = max(turnover.factor(*(loss / kT for loss in losses)), least / growth)
            doubt = (1 - share) / 2 * (1 if None in found else share)
        logarithm = np.log(share * growth / (2 * np.pi)) - np.log(-curvatures[0]) / 2
        error = np.hypot(weight.error, doubt)
        return _Flux(logarithm + weight.logarithm, weight, float(share), float(error))

    def _guessed_losses(self, saddle: Stop, wells: tuple[Stop, Stop], curvatures: Array) -> Array:
        """Return those of one spin that has the same barriers, and the same undamped growth."""
        magnet = self._magnet
        alpha, gamma = magnet.rates(self._t)
        state = self._known[saddle.image][0]
        shares = (state.to_nodes(state.modes[0]) ** 2).sum(axis=1) * magnet.moments
        means = total(magnet.comm, np.array([alpha, gamma, np.ones(len(shares))]) @ shares)
        mean_alpha, mean_gamma = means[:2] / means[2]
        growth = state.growth_rate(curvatures, 1e-3 * alpha, gamma)
        ratio = (growth / (mean_gamma * curvatures[0])) ** 2
        barriers = (saddle.energy - well.energy for well in wells)
        return np.array([turnover.loss_of_one_spin(own, mean_alpha, ratio) for own in barriers])

    def _loss(self, saddle: Stop, sign: int, well: Stop, kT: float, growth: float) -> float | None:
        """Return the energy that an orbit loses in the well on one side of a saddle."""
        rates = self._magnet.alpha, self._magnet.gamma
        most = turnover.ENOUGH * kT
        known = self._losses.get((saddle.image, sign))
        if known is None or known[0] != rates or (known[2] == np.inf and known[1] < most):
            state = self._known[saddle.image][0]
            way = abs(self._distances[well.image] - self._distances[saddle.image])
            step = state.to_nodes(state.modes[0])
            step *= sign * _ASIDE * min(way, 1 / self._landscape.longest(step))
            m = vectors.normalise(saddle.m + step)
            loss = turnover.loss_on_orbit(self._landscape.terms, m, most, _LONGEST / growth)
            known = rates, most, loss
            self._losses[saddle.image, sign] = known
        return known[2]
