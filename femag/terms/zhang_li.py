"""The spin-transfer torque in a continuous magnet."""

import numpy as np

from femag.core.constants import ELEMENTARY_CHARGE, MU_B
from femag.core.errors import warn
from femag.core.jit import kernel
from femag.core.parallel import anywhere, largest
from femag.core.triples import add_scaled, get, put, zero
from femag.core.types import Array
from femag.fem import advice, vectors
from femag.fem.coefficients import CoefficientLike, Signal
from femag.fem.contribution import Contribution, Cost
from femag.system import System
from femag.terms.base import Parameter, Term
from femag.terms.current import CurrentParameter, bind_current


class ZhangLi(Term):
    """The Zhang-Li torque, `b (j·∇)m - ξ b m × (j·∇)m` with `b = P µB / (e Ms (1 + ξ²))`.

    `j` is the conventional current density in A/m², or a `SpinDiffusion` whose current is used.
    For P > 0 a texture drifts against j.
    """

    j = CurrentParameter()
    P = Parameter("1")
    xi = Parameter("1", default=0)

    def __init__(
        self,
        j: CoefficientLike,
        P: CoefficientLike,
        xi: CoefficientLike = 0,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(j, P, xi, name=name)

    def _bind(self, system: System) -> Contribution:
        return _ZhangLi(self, system)


class _ZhangLi(Contribution):
    cost = Cost.SLOW
    has_energy = False

    def __init__(self, term: ZhangLi, system: System) -> None:
        super().__init__(system._domain, system._moments)
        self._system, self._current = system, bind_current("j", term.j, system)
        self._P, self._xi = term._coefficient("P", system), term._coefficient("xi", system)
        if not isinstance(term.j, Term):
            advice.warn_if_idle("ZhangLi", term._coefficient("j", system), self._P)
        elif not advice.warn_if_idle("ZhangLi", self._P):
            conductor = self._current.conductor
            conducts = self.domain.take_cells(conductor, np.ones(len(conductor.cells), bool))
            if not anywhere(self.domain.comm, conducts.any()):
                warn("the magnet is not among the conductors of ZhangLi's j, so it acts nowhere")
        advice.warn_if_idle("ZhangLi", self._xi)
        self.driven = self._current.varies or self._P.varies or self._xi.varies
        self._gradients = self.domain.gradients() * self.domain.cell_volumes[:, None, None] / 4
        self._kept: tuple[object, Array, Array] | None = None

    def _weights(self, m: Array, t: float) -> tuple[Array, Array]:
        """Return ∫ (Ms b / γ) j·∇φ_a φ for the corners a of each cell, and ξ."""
        gamma = self._system._gamma
        if self._kept is None or self._kept[0] is not gamma or self.driven or gamma.varies:
            j = self.domain.take_cells(self._current.conductor, self._current.current_density(m, t))
            xi = self._xi.cells(t)
            drift = self._P.cells(t) * MU_B / (ELEMENTARY_CHARGE * (1 + xi**2) * gamma.cells(t))
            self._kept = gamma, np.einsum("cak,ck->ca", self._gradients, j * drift[:, None]), xi
        return self._kept[1:]

    def field(self, m: Array, t: float) -> Array:
        domain = self.domain
        sums = _advect(domain.cells, *self._weights(m, t), domain.halo.extend(m))
        sums = domain.halo.accumulate(sums) / self.moments[:, None, None]
        return vectors.cross(m, np.ascontiguousarray(sums[:, 0])) + sums[:, 1]

    def stiffness(self, m: Array, t: float) -> float:
        sizes = np.abs(self._weights(m, t)[0]).sum(axis=1, keepdims=True)
        rows = self.domain.gather_sum(self.domain.cells, np.repeat(sizes, 4, axis=1))
        return float(largest(self.domain.comm, (rows / self.moments).max(initial=0))) / 2

    def signals(self) -> list[Signal]:
        return [*self._current.signals(), *self._P.signals(), *self._xi.signals()]


@kernel
def _advect(cells: Array, weights: Array, xi: Array, m: Array) -> Array:
    """Return the lumped derivative of m along the current, and the same times ξ."""
    out = np.zeros((len(m), 2, 3))
    for c in range(len(cells)):
        slope = zero()
        for a in range(4):
            slope = add_scaled(slope, weights[c, a], get(m, cells[c, a]))
        for a in range(4):
            i = 2 * cells[c, a]
            put(out, i, add_scaled(get(out, i), 1.0, slope))
            put(out, i + 1, add_scaled(get(out, i + 1), xi[c], slope))
    return out
