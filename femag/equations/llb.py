"""The Landau-Lifshitz-Bloch equation, with the noise of Evans et al. (Phys. Rev. B 85, 014433).

dm/dt = -γ m × H + γ α∥ (m·H) m / m² - γ α⊥ m × (m × (H + η)) / m² + ζ
"""

import numpy as np

from femag.codegen.jit import kernel
from femag.core.errors import InputError, warn
from femag.core.parallel import largest
from femag.core.types import Array, Options
from femag.equations.llg import LLG
from femag.linalg import vectors
from femag.model.effective_field import EffectiveField
from femag.model.equation import NOISY_PHASE, Corrector, TiedColumns
from femag.model.error_norm import Sizes
from femag.model.noise import Noise
from femag.terms.bloch import Ordering
from femag.terms.curie import Warmth

#: With noise, the length relaxes by this share in a step. Its variance then errs by under 1 %.
_RELAXATION = 0.3
#: The same for a length of one, as at a start, where the step only has to be stable.
_STABLE = 1.5
#: In one step, the noise moves m by this much at most.
_KICK = 0.05
#: A step for a temperature that varies suits all from 0 K to this multiple of the Curie point.
_HOTTEST = 1.5
#: Below this share of its length in equilibrium, an m is smaller than any noise or tolerance.
_VANISHED = 1e-4
#: The numbers of the draws for ζ lie this far from those for η.
_SECOND_DRAW = 1 << 59


class LLB(LLG):
    """The system's α is the coupling λ, and the `Ordering` gives all that depends on T."""

    is_explicit_only = True

    def __init__(self, field: EffectiveField) -> None:
        super().__init__(field)
        self._ordering = next(part for part in field.contributions if isinstance(part, Ordering))
        self.is_noisy = isinstance(self._ordering, Noise)
        self.varies = bool(field.signals()) or field.is_live
        self._last: tuple[Array, Warmth] | None = None
        self._warned = False
        #: γ α⊥ η and ζ, as they are held over the present step.
        self._noise = np.zeros((2, len(self.shares), 3))

    def _set_rates(self, t: float) -> None:
        super()._set_rates(t)
        self.mobility = self.free_gamma * np.sqrt(1 + self.alpha**2)

    def take(self, values: Array) -> Array:
        """Start a run, which knows no earlier temperatures."""
        self._ordering.forget()
        return values

    def rate(self, m: Array, t: float) -> Array:
        """Return dm/dt."""
        field = self.field(m, t)
        warmth = self._ordering.at(t)
        self._last = m, warmth
        stretching = warmth.linear - self._ordering.anchors, warmth.cubic
        rates = self.free_gamma, self.alpha, warmth.along, warmth.across
        return _bloch(m, field, *stretching, *rates, self._noise)

    def error_sizes(self, error: Array, change: Array) -> Sizes:
        """Return the norms of a step. Warn if a magnet orders from an m that only rounding sets."""
        if not self.is_noisy and self._last is not None:
            m, warmth = self._last
            count, body = self.variable.domain.bodies
            extremes = np.zeros((2, count))
            np.maximum.at(extremes[0], body[: len(m)], vectors.dots(m, m))
            np.maximum.at(extremes[1], body[: len(m)], warmth.order**2)
            reached, wanted = np.sqrt(largest(self.comm, extremes))
            if (reached < _VANISHED * wanted).any() and not self._warned:
                self._warned = True
                warn(
                    "a body is below its Curie point, and its m has all but vanished. In truth, "
                    "thermal noise then decides how soon it orders, and in which direction; "
                    "without it, the errors of the steps do. Leave out noise=False"
                )
        return super().error_sizes(error, change)

    def _variances(self, warmth: Warmth) -> Array:
        """Return those of the two noises in dm/dt, times the step over which they are held."""
        assert isinstance(self._ordering, Noise)
        unit = self.free_gamma**2 * warmth.T * self._ordering.for_a_kelvin(self.alpha, self.gamma)
        return np.array([unit * (warmth.across - warmth.along), unit * warmth.along])

    def hold_noise(self, m: Array, t: float, dt: float, number: int | None) -> None:
        """Draw the noise of the step with that number, or take it away."""
        if number is None:
            self._noise = np.zeros(self._noise.shape)
            return
        assert isinstance(self._ordering, Noise)
        normals = [self._ordering.draw(number + k * _SECOND_DRAW) for k in (0, 1)]
        self._noise = np.sqrt(self._variances(self._ordering.at(t)) / dt)[..., None] * normals

    def _relaxation(self, warmth: Warmth, squares: Array | float) -> float:
        """Bound the rate at which the length relaxes, where m has these squares."""
        slope = np.abs(3 * warmth.cubic * squares - warmth.linear) + 2 * self._ordering.anchors
        rates = self.free_gamma * self.alpha * warmth.along * slope
        return float(largest(self.comm, rates.max(initial=0)))

    def _precession_bound(self, m: Array, t: float, warmth: Warmth) -> float:
        hotter = largest(self.comm, warmth.across.max(initial=1))
        return float(hotter * (super().frequency(m, t) + self.speed * self._stiffness(m, t)))

    def frequency(self, m: Array, t: float) -> float:
        """Bound the angular frequency, and the rate of decay, of small motions about m."""
        warmth = self._ordering.at(t)
        squares = np.maximum(vectors.dots(m, m), warmth.order**2)
        return self._precession_bound(m, t, warmth) + 1.1 * self._relaxation(warmth, squares)

    def fastest_mode(self, m: Array, t: float) -> tuple[float, float]:
        """Return the highest angular frequency of a precession, and its least damping."""
        return self._precession_bound(m, t, self._ordering.at(t)), 2 / 3 * self.least_alpha

    def longest_noisy_step(self, m: Array, t: float, watched: bool) -> float:
        """Return the step that resolves the precession, the length and the noise."""
        ordering = self._ordering
        cases = [ordering.at(t)]
        if ordering.driven:
            Tc = ordering.curie_points
            hottest = np.maximum(cases[0].T, _HOTTEST * Tc)
            cases = [ordering.at_temperature(T) for T in (0 * Tc, hottest)]
        phase = min(NOISY_PHASE, self.phase_for_little_false_damping())
        inverse_steps = [1.0]
        for warmth in cases:
            diffusion = largest(self.comm, self._variances(warmth).sum(axis=0).max(initial=0))
            inverse_steps += [
                self._precession_bound(m, t, warmth) / phase,
                self._relaxation(warmth, warmth.order**2) / _RELAXATION,
                self._relaxation(warmth, 1.0) / _STABLE,
                diffusion / _KICK**2,
            ]
        return float(1 / max(inverse_steps))

    def corrector(self, options: Options) -> Corrector:
        """Refuse, since the implicit schemes keep m on the unit sphere."""
        raise InputError(
            "the implicit schemes keep the length of m, which LandauLifshitzBloch frees; leave out "
            "method and theta"
        )

    def tied_columns(self) -> TiedColumns | None:
        """Return none, since mass scaling is made for a precession."""
        return None


@kernel
def _bloch(
    m: Array,
    field: Array,
    linear: Array,
    cubic: Array,
    gamma: Array,
    coupling: Array,
    along: Array,
    across: Array,
    noise: Array,
) -> Array:
    out = np.empty(m.shape)
    for i in range(len(m)):
        parallel = gamma[i] * coupling[i] * along[i]
        perpendicular = gamma[i] * coupling[i] * across[i]
        square = 1e-300
        projection = 0.0
        for k in range(3):
            square += m[i, k] ** 2
            projection += m[i, k] * ((parallel - perpendicular) * field[i, k] - noise[0, i, k])
        stretch = parallel * (linear[i] - cubic[i] * square) + projection / square
        for k in range(3):
            p = (k + 1) % 3
            q = (k + 2) % 3
            precession = gamma[i] * (field[i, p] * m[i, q] - field[i, q] * m[i, p])
            damping = perpendicular * field[i, k] + stretch * m[i, k]
            out[i, k] = precession + damping + noise[0, i, k] + noise[1, i, k]
    return out
