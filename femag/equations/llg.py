"""The Landau-Lifshitz-Gilbert equation on the nodes."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from femag.codegen.jit import kernel
from femag.core.parallel import largest, total
from femag.core.types import Array, Options
from femag.equations.columns import Columns
from femag.equations.llg_kernel import explicit_form
from femag.equations.slow_fields import SlowFields
from femag.linalg import vectors
from femag.linalg.lanczos import extreme_eigenvalues
from femag.linalg.products import Operator
from femag.linalg.tangent import TangentSystem
from femag.model.capabilities import HasBonds
from femag.model.effective_field import EffectiveField
from femag.model.equation import Corrector, Equation, NewtonStep, TiedColumns

_LANCZOS_STEPS = 30
#: In a step of the phase θ, rk4 damps a mode by θ⁵/144 for each radian, and no noise makes up for
#: that. This is the most of it, over Gilbert's damping, and so the most by which a mode is cold.
_FALSE_DAMPING = 0.01


class LLG(Equation):
    """`dm/dt = -γ m × H + α m × dm/dt`."""

    forces: SlowFields

    def __init__(self, field: EffectiveField) -> None:
        magnet = field.magnet
        super().__init__(magnet.variable, 0.0)
        self._field = field
        self.linear = field.linear
        rates = magnet.alpha, magnet.gamma
        self._rates_vary = magnet.has_timed_Ms or any(own and own.varies for own in rates)
        self._set_rates(magnet.t)
        #: The largest angular velocity per A/m.
        self.speed = float(largest(self.comm, self.mobility.max(initial=0)))
        self.forces = SlowFields(field, list(field.slow), self.speed)

    @cached_property
    def _explicit_form(self) -> Callable[[Array, Array, Array, Array, Array], None]:
        return explicit_form(self.linear)

    def _set_rates(self, t: float) -> None:
        self._rates_at = t
        self.alpha, self.gamma = self._field.magnet.rates(t)
        #: γ, with zero where m is fixed: there, no field moves it.
        self.free_gamma = self._field.magnet.where_free(self.gamma)
        self.mobility = self.free_gamma / np.sqrt(1 + self.alpha**2)
        self._precession = self.free_gamma / (1 + self.alpha**2)

    def _background(self, m: Array, t: float) -> Array:
        """Return the slow and the constant part of H, once α and γ are those of the time."""
        if self._rates_vary and (t != self._rates_at or self._field.is_live):
            self._set_rates(t)
        return self.forces.background(m, t)

    def _beyond_matrix(self, m: Array, t: float) -> Array:
        return self._field.plus_fast(self._background(m, t), m, t)

    def _strongest(self, m: Array, t: float) -> float:
        """Return the largest size of that part of H."""
        return float(largest(self.comm, self.vectors.longest(self._beyond_matrix(m, t))))

    def _stiffness(self, m: Array, t: float) -> float:
        return self._field.stiffness(m, t)

    def field(self, m: Array, t: float) -> Array:
        """Return H."""
        field = self._beyond_matrix(m, t).copy()
        self.linear.add_product(m, field)
        return field

    def rate(self, m: Array, t: float) -> Array:
        """Return dm/dt."""
        rest = self._beyond_matrix(m, t)
        out = np.empty(m.shape)
        self._explicit_form(m, rest, self.alpha, self._precession, out)
        return out

    def _dot(self, a: Array, b: Array) -> float:
        return float(total(self.comm, vectors.inner(self.shares, a, b)))

    @cached_property
    def fastest(self) -> float:
        """The highest angular frequency of the linear part."""
        return self.highest_frequency(lambda v: v, _LANCZOS_STEPS)

    def highest_frequency(self, slowed: Operator, steps: int) -> float:
        """Return the same, with dm/dt `slowed` twice by a map that may work in place.

        The energies' matrix is symmetric, so a few Lanczos steps find it. The torques' is not,
        and counts with Gershgorin's bound.
        """
        field = self._field
        root = np.sqrt(self.mobility)[:, None]
        dot = self._dot
        torques = [p for p in field.contributions if p.linear is not None and not p.has_energy]
        symmetric = self.linear
        bound = 0.0
        if torques:
            symmetric = field.linear_part([p for p in field.contributions if p.has_energy])
            bound = self.speed * field.linear_part(torques).bound()
        v = self.linear.layout.random_vectors(0) / np.sqrt(self.shares)[:, None]
        divisor = np.where(root > 0, root, 1.0)

        def scaled(v: Array) -> Array:
            image = root * symmetric.product(slowed(root * v))
            return np.asarray(slowed(root * image) / divisor)

        lowest, highest = extreme_eigenvalues(scaled, v, dot, steps, 1e-8)
        # A mode's frequency is its own eigenvalue less that of the state, so the spread counts.
        return max(highest, 0) - min(lowest, 0) + bound

    @cached_property
    def least_alpha(self) -> float:
        """The least damping of any mode. One that lives in an undamped place leaks out of it."""
        least = -largest(self.comm, -self.alpha[self.mobility > 0].min(initial=np.inf))
        mean = total(self.comm, self.shares @ self.alpha)
        return float(mean if least == np.inf else max(least, mean / 100))

    def phase_for_little_false_damping(self) -> float:
        """Return the angle by which a fixed step of rk4 may turn the fastest mode."""
        return float((144 * _FALSE_DAMPING * max(self.least_alpha, 1e-6)) ** 0.2)

    @cached_property
    def _beyond_exchange(self) -> float:
        """A bound, in A/m, on the linear part without the exchange."""
        field = self._field
        parts = [
            part
            for label, part in field.parts.items()
            if isinstance(part, HasBonds) or field.terms[label].stiffness_on(field.magnet) is None
        ]
        return field.linear_part(parts).bound()

    def frequency_of_long_waves(self, m: Array, t: float) -> float:
        """Bound the angular frequency of the modes that are too long for exchange to matter."""
        return self.speed * (self._beyond_exchange + self._strongest(m, t) + self._stiffness(m, t))

    def local_frequency(self, m: Array, t: float) -> float:
        """Return about the highest angular frequency of a body that turns as a whole."""
        anisotropy = np.abs(self.linear.on_site()).sum(axis=2).max(initial=0)
        strongest = max(float(largest(self.comm, anisotropy)), self._strongest(m, t))
        return self.speed * max(strongest, self._stiffness(m, t))

    def frequency(self, m: Array, t: float) -> float:
        """Bound the angular frequency of small motions about m."""
        return self.fastest + self.speed * self._strongest(m, t)

    def corrector(self, options: Options) -> Corrector:
        """Return Newton's step in the tangent plane."""
        # A strong bond makes one sublattice's neighbours the other's too. A factor with those
        # entries takes no more iterations as the bond grows.
        has_bonds = any(isinstance(part, HasBonds) for part in self._field.contributions)
        return _InTangentPlane(self, options, fill=int(has_bonds))

    def tied_columns(self) -> TiedColumns | None:
        """Return the columns across a thin film."""
        return Columns.of(self)


class _InTangentPlane:
    """Linearises α v + m × v = γ H across m, with the linear fields implicit."""

    def __init__(self, llg: LLG, options: Options, fill: int) -> None:
        self._llg = llg
        self._system = TangentSystem("the time step", llg.linear, False, options, fill)
        self._root_size = np.sqrt(llg.linear.layout.global_size)

    @property
    def failure(self) -> str:
        return self._system.solver.failure

    def __call__(self, step: NewtonStep) -> Array | None:
        llg = self._llg
        m = vectors.normalise(step.mean.copy()) if step.curved else step.mean
        field = llg.field(step.mean if step.conservative else m, step.t)
        length = vectors.dots(m, step.mean) if step.conservative else np.ones(len(m))
        load, diagonal = _linearise(
            m, field, step.velocity, length, llg.alpha, llg.free_gamma, step.a, step.b * step.curved
        )
        self._system.align(m)
        self._system.fill(diagonal, step.b * llg.free_gamma)
        return self._system.solve(load, step.rtol, step.atol * self._root_size)


@kernel
def _linearise(
    m: Array, field: Array, v: Array, length: Array, alpha: Array, gamma: Array, a: float, b: float
) -> tuple[Array, Array]:
    """Return the residual, and the nodal 2×2 part of its Jacobian.

    That includes γ m·H, the force that keeps m on the sphere: it is stiff at slivers.
    """
    load = np.empty(m.shape)
    diagonal = np.empty((len(m), 2, 2))
    for i in range(len(m)):
        along = 0.0
        turn = 1 / length[i]
        for k in range(3):
            p = (k + 1) % 3
            q = (k + 2) % 3
            cross = m[i, p] * v[i, q] - m[i, q] * v[i, p]
            load[i, k] = gamma[i] * field[i, k] - alpha[i] * v[i, k] - turn * cross
            along += m[i, k] * field[i, k]
        diagonal[i, 0, 0] = diagonal[i, 1, 1] = a * alpha[i] + b * gamma[i] * along
        diagonal[i, 0, 1] = -a * turn
        diagonal[i, 1, 0] = a * turn
    return load, diagonal
