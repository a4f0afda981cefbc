"""Thermal noise."""

import numpy as np

from femag.codegen.elementary import cos_and_sin, log_ratio
from femag.codegen.jit import inline, kernel
from femag.codegen.splitmix import GOLDEN, scramble
from femag.core import checks
from femag.core.constants import K_B, MU0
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
        self, T: CoefficientLike, seed: int | None = None, *, name: str | None = None
    ) -> None:
        super().__init__(T, seed, name=name)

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
        self._ids, self._steady = self.domain.ids.astype(np.uint64), self._kelvin(magnet.t)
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
            self._last = last = T, alpha, gamma, T * self._for_a_kelvin(alpha, gamma)
        return last[3]

    def _for_a_kelvin(self, alpha: Array, gamma: Array) -> Array:
        return np.asarray(2 * K_B / MU0 * alpha / (gamma * self.moments))

    def strength_form(self, alpha: Array, gamma: Array) -> forms.Form | None:
        T = self._T.nodal_form(lambda values, t: _refuse_if(bool(values < 0), t))
        return None if T is None else forms.Constant.of(self._for_a_kelvin(alpha, gamma)) * T

    def temperature(self, t: float, domain: Domain | None = None) -> tuple[Array, Array]:
        domain = domain or self.domain
        if domain not in self._elsewhere:
            T = Coefficient("T", self._given, (), domain)
            self._elsewhere[domain] = T, domain.node_means(T.given_cells() * 1.0)
        T, shares = self._elsewhere[domain]
        return T.nodes(t), shares

    def signals(self) -> list[Signal]:
        return self._T.signals(nodal=True)

    def draw(self, step: int) -> Array:
        assert self.seeds.seed is not None
        return _gaussians(np.uint64(self.seeds.seed % 2**64), np.uint64(step % 2**64), self._ids)


@inline
def _mix(z: np.uint64) -> np.uint64:
    return scramble(z + GOLDEN)


@inline
def _uniform(z: np.uint64) -> float:
    return (float(z >> np.uint64(11)) + 0.5) / 2.0**53


@inline
def _radius(z: np.uint64) -> float:
    return np.sqrt(2 * log_ratio(1.0, _uniform(z)))


@kernel
def _gaussians(seed: np.uint64, step: np.uint64, ids: Array) -> Array:
    """Return three normal numbers for each id, by Box and Muller's method."""
    out, key = np.empty(3 * len(ids)), _mix(_mix(seed) ^ step)
    for i in range(len(ids)):
        a = _mix(key ^ _mix(ids[i]))
        b = _mix(a)
        c = _mix(b)
        radius, (cosine, sine) = _radius(a), cos_and_sin(_uniform(b))
        out[3 * i], out[3 * i + 1] = radius * cosine, radius * sine
        out[3 * i + 2] = _radius(c) * cos_and_sin(_uniform(_mix(c)))[0]
    return out.reshape(-1, 3)
