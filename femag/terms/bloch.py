"""The term that turns the LLG equation into the Landau-Lifshitz-Bloch equation."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from femag.core import checks
from femag.core.constants import MU0, MU_B
from femag.core.errors import InputError
from femag.core.parallel import anywhere, extremes, total
from femag.core.types import Array
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal
from femag.linalg import vectors
from femag.model import bonds
from femag.model.capabilities import HasBonds, dampings
from femag.model.contribution import Contribution, Cost, Input
from femag.model.magnet import Magnet
from femag.model.noise import Noise
from femag.model.parameters import Parameter, Setting
from femag.model.seeds import Seeds
from femag.model.sublattices import Names
from femag.model.term import Term
from femag.terms.curie import Warmth

#: An atom's moment lies between these, in Bohr magnetons.
_MOMENTS = 1e-3, 1e3
#: Two states that are closer than this, in s, lie on the two sides of a jump.
_INSTANT = 1e-19


def _check_switch(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {checks.show(value)}")


class LandauLifshitzBloch(Term):
    """Frees the length of m, so that `evolve` can take a magnet through its Curie point.

    m is then M over the system's Ms, which is the value at 0 K, and `alpha` is the coupling λ to
    the bath. Give all other parameters at 0 K too: exchange and DMI fall with m², and the built-in
    anisotropies by Callen and Callen's law. An m that is assigned keeps a length of up to one.

    - `T` (K): the temperature, which may be a live one.
    - `Tc` (K): the Curie or Néel point.
    - `moment` (A m²): that of one atom, such as `2.2 * fm.MU_B` for iron.
    - `seed`: as for `Thermal`.
    - `noise`: whether m feels the thermal noise, in Evans's form.
    """

    frees_length = True
    T = Parameter("K")
    Tc = Parameter("K")
    moment = Parameter("A m^2")
    seed = Setting(lambda name, value: checks.count(name, value, 0), default=None)
    noise = Setting(_check_switch)

    def __init__(
        self,
        T: CoefficientLike,
        Tc: CoefficientLike,
        moment: CoefficientLike,
        seed: int | None = None,
        noise: bool = True,
        *,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        super().__init__(T, Tc, moment, seed, noise, name=name, on=on)

    def __setattr__(self, key: str, value: object) -> None:
        super().__setattr__(key, value)
        if key == "seed":
            self._seeds = Seeds(self.seed)

    def _material(self, key: str, magnet: Magnet) -> Array:
        coefficient = self._coefficient(key, magnet)
        if coefficient.varies or anywhere(magnet.comm, (coefficient.cells() <= 0).any()):
            raise InputError(
                f"{key} of LandauLifshitzBloch must be constant and above zero in all of the "
                f"magnet, not {checks.show(getattr(self, key))}"
            )
        return coefficient.nodes()

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Return the field along m, with the noise."""
        if sum(term.frees_length for term, _ in magnet.bound.linked) > 1 or self.layers_in(magnet):
            raise InputError(
                "a system takes one LandauLifshitzBloch, for all its sublattices; give T, Tc and "
                "moment as dicts by region or by sublattice"
            )
        if magnet.varying_Ms is not None:
            raise InputError("with LandauLifshitzBloch, Ms is the value at 0 K, and cannot vary")
        moment = self._material("moment", magnet)
        for value in extremes(magnet.comm, moment[:, None]).ravel():
            if not _MOMENTS[0] < value / MU_B < _MOMENTS[1]:
                raise InputError(
                    f"moment = {value:.3g} A m² is not that of an atom; for so many Bohr "
                    "magnetons, multiply by fm.MU_B"
                )
        given = magnet, self._coefficient("T", magnet), self._material("Tc", magnet), moment
        if not self.noise:
            return Ordering(*given)
        noisy = _NoisyOrdering(*given)
        noisy.seeds = self._seeds
        return noisy


class Ordering(Contribution):
    """The energy of the length of m. The equation takes its field from `at`, and not as a part of
    the effective field, since that field is huge and exerts no torque.
    """

    cost = Cost.LINEAR
    has_energy = True
    built_from = Contribution.built_from | Input.ORDER

    def __init__(self, magnet: Magnet, T: Coefficient, Tc: Array, moment: Array) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self._magnet = magnet
        self._T = T
        self._Tc = Tc
        self._moment = moment
        self.driven = T.varies
        #: The last time that was asked for, and a live T in the last states of the run.
        self._last = None if T.is_live else (magnet.t, self.at_temperature(self._read(magnet.t)))
        self._past: deque[tuple[float, Array]] = deque(maxlen=3)
        #: The part of the exchange between sublattices that would only stretch m, in A/m.
        self.anchors = np.zeros(self.domain.size)

    def consult(self, parts: Sequence[Contribution]) -> None:
        """Refuse the terms that do not go with it, and find the `anchors`."""
        magnet = self._magnet
        if any(isinstance(part, Noise) and part is not self for part in parts):
            raise InputError("LandauLifshitzBloch has a noise of its own; take Thermal out")
        if dampings(parts):
            raise InputError("spin pumping needs a fixed length of m; use alpha in its place")
        found = bonds.anchors(magnet, parts)
        self.anchors = np.zeros(self.domain.size) if found is None else found
        layers = self.domain.layers
        Tc = np.zeros((len(layers), len(magnet.mesh.local.ids)))
        cells = np.repeat(range(len(layers)), [len(layer.cells) for layer in layers])
        Tc[cells, self.domain.parent] = self.domain.cell_means(self._Tc)
        for first, second, J in (b for p in parts if isinstance(p, HasBonds) for b in p.bonds):
            if anywhere(magnet.comm, not np.allclose(Tc[first, J != 0], Tc[second, J != 0], 0.05)):
                raise InputError(
                    f"the sublattices {magnet.names[first]!r} and {magnet.names[second]!r} are "
                    "coupled, so they order at one temperature; give them the same Tc"
                )

    def _read(self, t: float) -> Array:
        T = self._T.nodes(t)
        if anywhere(self.domain.comm, (T < 0).any()):
            raise InputError(f"T is negative at t = {t:.6g} s; it is in kelvin")
        return T

    def at_temperature(self, T: Array) -> Warmth:
        """Return the spins' properties at some nodal temperatures."""
        return Warmth.of(T, self._Tc, self._moment)

    @property
    def curie_points(self) -> Array:
        """Tc at the nodes."""
        return self._Tc

    def at(self, t: float) -> Warmth:
        """Return them at a time. A live T is extrapolated from the run's last states."""
        magnet = self._magnet
        if self._T.is_live and (t == magnet.t or magnet.is_showing):
            return self.at_temperature(self._read(t))
        if self._T.is_live and not (self._past and self._past[-1][0] == magnet.t):
            if self._past and not magnet.t > self._past[-1][0] + _INSTANT:
                self._past.clear()
            self._past.append((magnet.t, self._read(magnet.t)))
            self._last = None
        if self._last is None or (self.driven and self._last[0] != t):
            T = self._extrapolated(t) if self._T.is_live else self._read(t)
            self._last = t, self.at_temperature(T)
        return self._last[1]

    def _extrapolated(self, t: float) -> Array:
        T = np.zeros(self.domain.size)
        for time, values in self._past:
            T += values * math.prod((t - s) / (time - s) for s, _ in self._past if s != time)
        return np.maximum(T, 0)

    def forget(self) -> None:
        """Learn that a run starts anew."""
        self._past.clear()

    def field(self, m: Array, t: float) -> Array:
        """Return the field along m."""
        warmth = self.at(t)
        return (warmth.linear - self.anchors - warmth.cubic * vectors.dots(m, m))[:, None] * m

    def _energies(self, m: Array, t: float) -> Array:
        """Return the energy at each node, over its moment."""
        warmth = self.at(t)
        squares = vectors.dots(m, m)
        level = warmth.cubic * warmth.order**4 / 4
        own = warmth.cubic * squares**2 / 4 - warmth.linear * squares / 2 + level
        return np.asarray(MU0 * (own + self.anchors * squares / 2))

    def energy(self, m: Array, t: float) -> float:
        """Return the energy."""
        return float(total(self.domain.comm, self.moments @ self._energies(m, t)))

    def cell_energies(self, m: Array, t: float) -> Array:
        """Return the energy of each cell."""
        means = self.domain.cell_means(self._energies(m, t))
        return np.asarray(self._magnet.Ms * self.domain.cell_volumes * means)

    def signals(self) -> list[Signal]:
        """Return the functions of time in T."""
        return self._T.signals(nodal=True)


class _NoisyOrdering(Ordering, Noise):
    def strength(self, t: float, alpha: Array, gamma: Array) -> Array:
        return np.asarray(self.at(t).T * self.for_a_kelvin(alpha, gamma))
