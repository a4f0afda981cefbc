"""The spin-transfer torque in a continuous magnet."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from femag.core.constants import ELEMENTARY_CHARGE, MU_B
from femag.core.errors import warn
from femag.core.parallel import anywhere, largest
from femag.core.types import Array
from femag.device import forms
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal
from femag.linalg import vectors
from femag.model import advice
from femag.model.contribution import Contribution, Cost
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Setting
from femag.model.sublattices import Names
from femag.model.term import Term
from femag.operators.contracts import Advection
from femag.operators.factory import operators_on
from femag.terms.current import Current, CurrentParameter, ExertsTorque, GivenCurrent, bind_current


class ZhangLi(Term):
    """The Zhang-Li torque, `b (j·∇)m - ξ b m × (j·∇)m` with `b = P µB / (e Ms (1 + ξ²))`.

    - `j` (A/m²): the conventional current density, or a `SpinDiffusion` whose current is used.
    - `P` (1): the polarisation. For P > 0 a texture drifts against j.
    - `xi` (1): the degree of non-adiabaticity.
    - `additive`: whether it comes on top of the torque that such a `SpinDiffusion` exerts itself.
      By default it adds only what that lacks, so that a smooth texture feels P and ξ in all.
    """

    j = CurrentParameter()
    P = Parameter("1")
    xi = Parameter("1", default=0)
    additive = Setting()

    def __init__(
        self,
        j: CoefficientLike,
        P: CoefficientLike,
        xi: CoefficientLike = 0,
        *,
        additive: bool = False,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        super().__init__(j, P, xi, additive, name=name, on=on)

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Find the current, and warn if it misses the magnet."""
        current = bind_current("j", self.j, magnet)
        P, xi = self._coefficient("P", magnet), self._coefficient("xi", magnet)
        if not isinstance(self.j, Term):
            advice.warn_if_idle("ZhangLi", self._coefficient("j", magnet), P)
        elif not advice.warn_if_idle("ZhangLi", P):
            conducts = magnet.domain.shared_cells(current.conductor)
            if not anywhere(magnet.comm, conducts.any()):
                warn("the magnet is not among the conductors of ZhangLi's j, so it acts nowhere")
        advice.warn_if_idle("ZhangLi", xi)
        return _ZhangLi(magnet, current, P, xi, self.additive)


class _ZhangLi(Contribution):
    cost = Cost.SLOW
    has_energy = False

    def __init__(
        self, magnet: Magnet, current: Current, P: Coefficient, xi: Coefficient, additive: bool
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self._additive = additive
        self._magnet, self._current, self._P, self._xi = magnet, current, P, xi
        self.driven, self.sources = current.varies or P.varies or xi.varies, (current,)
        self._last: tuple[Coefficient, Advection] | None = None

    def _efficiency(self, t: float) -> Array:
        """Return the adiabatic part in each cell, plus i times the non-adiabatic one."""
        P, current = self._P.cells(t), self._current
        efficiency = P / (1 - 1j * self._xi.cells(t))
        completes = isinstance(current, ExertsTorque) and not self._additive
        if completes and current in self._magnet.contributions():
            efficiency -= (P != 0) * cast(ExertsTorque, current).efficiency_on_textures
        return np.asarray(efficiency)

    def _along(self, j: Array, t: float) -> Advection:
        """Return the derivative along Ms b j / γ, for a current in the conductor's cells."""
        j = self.domain.take_cells(self._current.conductor, j)
        efficiency = self._efficiency(t)
        adiabatic = np.where(np.abs(efficiency.real) > 1e-12, efficiency.real, 1e-12)
        xi = efficiency.imag / adiabatic
        drift = adiabatic * MU_B / (ELEMENTARY_CHARGE * self._magnet.gamma.cells(t))
        return operators_on(self.domain).advection(j * drift[:, None], xi, self._magnet.bound.cuts)

    def _advection(self, m: Array, t: float) -> Advection:
        gamma = self._magnet.gamma
        if self._last is None or self._last[0] is not gamma or self.driven or gamma.varies:
            self._last = gamma, self._along(self._current.current_density(m, t), t)
        return self._last[1]

    def form(self) -> forms.Form | None:
        """Use that it is linear in j: each component of a function of t gets its own matrices."""
        current = self._current
        varies = self._P.varies or self._xi.varies or self._magnet.gamma.varies
        found = current.waveforms() if isinstance(current, GivenCurrent) and not varies else None
        if found is None:
            return None

        def field(j: Array) -> forms.Form:
            adiabatic, nonadiabatic = self._along(j, 0.0).forms()
            return forms.Cross(forms.IDENTITY, adiabatic) + nonadiabatic

        steady, waveforms = found
        parts = [field(steady)] if steady.any() else []
        for mask, function in waveforms:
            for axis, unit in enumerate(np.eye(3)):
                component = forms.Signal(partial(_component, function, axis), 1)
                parts.append(component * field(np.outer(mask, unit)))
        return forms.Constant.of(1 / self.moments) * forms.Sum(tuple(parts))

    def field(self, m: Array, t: float) -> Array:
        along = self._advection(m, t)
        m, factor = self._magnet.for_torques(m)
        adiabatic, nonadiabatic = (v / (self.moments[:, None] / factor) for v in along(m))
        return vectors.cross(m, adiabatic) + nonadiabatic

    def stiffness(self, m: Array, t: float) -> float:
        sums = self._advection(m, t).row_sums() / self.moments
        return float(largest(self.domain.comm, sums.max(initial=0))) / 2

    def signals(self) -> list[Signal]:
        return [*self._current.signals(), *self._P.signals(), *self._xi.signals()]


def _component(function: Callable[[float], Array], axis: int, t: float) -> Array:
    return function(t)[axis : axis + 1]
