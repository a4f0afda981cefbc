"""Thermal noise."""

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.device import forms
from femag.discretisation.domain import Domain
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal
from femag.model import advice, units
from femag.model.capabilities import dampings
from femag.model.magnet import Magnet
from femag.model.noise import Noise
from femag.model.parameters import Parameter, Setting
from femag.model.seeds import Seeds
from femag.model.sublattices import Names
from femag.model.term import Term


class Thermal(Term):
    """Brown's random field, in the Stratonovich sense.

    Each node feels white noise of strength 2 α k T / (µ0 γ Ms V), for its lumped volume V.

    - `T` (K): the temperature. Spin pumping gets its noise at the T of the conductors that it
      pumps into, which is the magnet's unless it is given there.
    - `seed`: a whole number, with which a script repeats itself on any ranks. With none the noise
      is fresh, and `run.json` has its seed. Either way a call that sets the clock back feels new
      noise, and a resume keeps what it had. Assigning a seed starts its noise over.
    """

    T = Parameter("K")
    seed = Setting(lambda name, value: checks.count(name, value, 0), default=None)

    def __init__(
        self,
        T: CoefficientLike,
        seed: int | None = None,
        *,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        super().__init__(T, seed, name=name, on=on)

    def __setattr__(self, key: str, value: object) -> None:
        super().__setattr__(key, value)
        if key == "seed":
            self._seeds = Seeds(self.seed)

    def bind_to_magnet(self, magnet: Magnet) -> Noise:
        """Return the noise."""
        T = self._coefficient("T", magnet)
        # Without any T in the magnet, the conductors' noise may still reach it by spin pumping.
        if not any(getattr(term, "pumping", False) for term, _ in magnet.bound.linked):
            advice.warn_if_idle("Thermal", T, nodal=True)
        if len(set(magnet.comm.allgather(self.seed))) > 1:
            warn("the seed of Thermal differs between the MPI ranks, so rank 0's is used")
        return _Brown(magnet, T, self._seeds, units.convert_fields(self.T, "K"))


def _refuse_if(is_negative: bool, t: float) -> None:
    if is_negative:
        raise InputError(f"T is negative at t = {t:.6g} s; it is in kelvin")


class _Brown(Noise):
    def __init__(
        self, magnet: Magnet, T: Coefficient, seeds: Seeds, given: CoefficientLike
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self._magnet, self._T, self.seeds = magnet, T, seeds
        self._steady = self._kelvin(magnet.t)
        self.claimed_cells = T.support()
        self._given = given
        #: T on other domains, and the share of each of their nodes for which it is given.
        self._elsewhere = {self.domain: (T, np.ones(self.domain.size))}
        #: T, α and γ, and the strength that they give.
        self._last: tuple[Array, Array, Array, Array] | None = None

    def _kelvin(self, t: float) -> Array:
        T = self._T.nodes(t)
        _refuse_if(anywhere(self.domain.comm, (T < 0).any()), t)
        return T

    def idle(self, is_source: bool) -> str | None:
        alpha = self._magnet.alpha
        pumps = dampings(self._magnet.contributions())
        if self._T.is_zero or alpha is None or pumps:
            return None
        if anywhere(self.domain.comm, (alpha.support() & self._T.support()).any()):
            return None
        return "its noise grows with alpha, which is zero wherever T is not"

    def strength(self, t: float, alpha: Array, gamma: Array) -> Array:
        T, last = self._kelvin(t) if self._T.varies else self._steady, self._last
        if last is None or not (last[0] is T and last[1] is alpha and last[2] is gamma):
            self._last = last = T, alpha, gamma, T * self.for_a_kelvin(alpha, gamma)
        return last[3]

    def strength_form(self, alpha: Array, gamma: Array) -> forms.Form | None:
        T = self._T.nodal_form(lambda values, t: _refuse_if(bool(values < 0), t))
        return None if T is None else forms.Constant.of(self.for_a_kelvin(alpha, gamma)) * T

    def temperature(self, t: float, domain: Domain | None = None) -> tuple[Array, Array]:
        domain = domain or self.domain
        if domain not in self._elsewhere:
            T = Coefficient("T", self._given, (), domain)
            self._elsewhere[domain] = T, domain.node_means(T.given_cells() * 1.0)
        T, shares = self._elsewhere[domain]
        return T.nodes(t), shares

    def signals(self) -> list[Signal]:
        return self._T.signals(nodal=True)
