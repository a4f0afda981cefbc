"""The coupling between the sublattices of a crystal."""

from collections.abc import Sequence
from itertools import combinations
from weakref import WeakSet

import numpy as np

from femag.core import checks
from femag.core.constants import MU0
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, extremes, largest
from femag.core.types import Array
from femag.discretisation.stack import Stack, require_known
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.model import advice
from femag.model.capabilities import Touches
from femag.model.contribution import Contribution, Cost, Linearisation, work
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Setting
from femag.model.sublattices import Names
from femag.model.term import Term
from femag.terms.sublattice_pair import SublatticePair

#: A J that is all below this, in J/m³, is rather one in J/m² or in J/m.
_TINY = 1.0
#: The matrix is built anew once a parameter has changed by this share.
_DRIFT = 0.01


def _check_between(name: str, value: object) -> None:
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    if not is_pair or not all(isinstance(own, str) for own in value):  # type: ignore[attr-defined]
        raise InputError(f"{name} must name two sublattices, not {checks.show(value)}")
    _refuse_itself(value)  # type: ignore[arg-type]


def _refuse_itself(names: Sequence[str]) -> None:
    if len(set(names)) < max(len(names), 2):
        raise InputError(
            f"SublatticeExchange would couple the sublattice {names[0]!r} with itself; name two "
            "different ones. The exchange within a sublattice is fm.Exchange(A, on=)"
        )


class SublatticeExchange(Term):
    """The coupling `-J m1·m2 + A ∇m1:∇m2 + d·(m1 × m2)`, wherever both sublattices are present.

    - `J` (J/m³): the uniform exchange; a negative one is antiferromagnetic. The exchange field on a
      sublattice is J / Ms, in tesla.
    - `between`: the names of m1 and m2. By default each two are coupled, in the system's order.
      With three, the last pair is the third with the first.
    - `A` (J/m): the stiffness between them. It is negative in most antiferromagnets.
    - `d` (J/m³): the uniform Dzyaloshinskii-Moriya vector, which cants them.
    """

    J = Parameter("J/m^3")
    between = Setting(_check_between, default=None)
    A = Parameter("J/m", default=0)
    d = Parameter("J/m^3", (3,), default=None)

    def __init__(
        self,
        J: CoefficientLike,
        between: tuple[str, str] | None = None,
        A: CoefficientLike = 0,
        d: CoefficientLike = None,
        *,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        super().__init__(J, between, A, d, name=name, on=on)

    def _pairs(self, magnet: Magnet) -> list[tuple[int, int]]:
        """Return the numbers of the sublattices that it couples, and that share any cell."""
        chosen = self.chosen_sublattices()
        names = self.between or chosen or magnet.names
        for name in names:
            require_known(name, magnet.names)
        if len(magnet.names) < 2:
            raise InputError("SublatticeExchange needs two sublattices; give System sublattices=")
        if chosen and not set(names) <= set(chosen):
            raise InputError(f"on = {chosen} leaves out one of between = {names}; give only one")
        _refuse_itself(names)
        layers = magnet.domain.layers
        pairs = [
            (first, second)
            for first, second in combinations(map(magnet.names.index, names), 2)
            if anywhere(magnet.comm, layers[first].shared_cells(layers[second]).any())
        ]
        if not pairs:
            raise InputError(
                f"the sublattices {list(names)} have no cell in common; across an interface, they "
                "are coupled by fm.InterfaceExchange"
            )
        if len(pairs) == 3 == len(set(np.ravel(pairs))):
            pairs[1] = pairs[1][::-1]
        return pairs

    def stiffness_on(self, magnet: Magnet) -> Array:
        """Return what A adds to each sublattice's own stiffness, while the two are collinear."""
        domain = magnet.domain
        J, A = (Coefficient(k, getattr(self, k), (), domain).cells(magnet.t) for k in "JA")
        partners = np.zeros(len(A))
        for first, second in self._pairs(magnet):
            assert isinstance(domain, Stack)
            for own, other in (first, second), (second, first):
                shared = domain.layers[own].shared_cells(domain.layers[other])
                partners[domain.cell_rows[own]] += shared
        # Two partners of an antiferromagnet lie at 120°, and each counts half.
        added = np.where(J < 0, -np.minimum(partners, 1), partners) * A / 2
        lowest, highest = extremes(magnet.comm, added[:, None])[:, 0]
        return np.full(3, lowest) if lowest == highest else np.repeat(added[:, None], 3, axis=1)

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Join each two sublattices in the cells that they share."""
        pairs = self._pairs(magnet)
        coefficients = {key: self._coefficient(key, magnet) for key in self.given_parameters()}
        for coefficient in coefficients.values():
            advice.warn_if_idle("SublatticeExchange", coefficient)
        J = coefficients["J"]
        most = largest(magnet.comm, np.abs(J.cells(magnet.t)).max(initial=0))
        if 0 < most < _TINY and not J.varies:
            warn(
                f"J = {most:.3g} J/m^3 is tiny, and looks like J/m² or J/m; an exchange field of "
                "100 T is about 4e7 J/m³"
            )
        kind = _VaryingCoupling if any(c.varies for c in coefficients.values()) else _Coupling
        return kind(magnet, [SublatticePair(magnet, *pair) for pair in pairs], coefficients)


class _Coupling(Contribution):
    cost = Cost.LINEAR
    linear: LinearField

    def __init__(
        self, magnet: Magnet, pairs: list[SublatticePair], coefficients: dict[str, Coefficient]
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self._magnet = magnet
        self._pairs = pairs
        self._reviewed = WeakSet[Contribution]()
        self._coefficients = coefficients
        self._built_with = self._take(magnet.t)
        self.linear = LinearField.sum(self.domain, [pair.matrix() for pair in pairs])
        self.springs = self.linear.scalar
        self.bonds = [pair.bond() for pair in pairs]

    def _take(self, t: float) -> dict[str, Array]:
        cells = {key: coefficient.cells(t) for key, coefficient in self._coefficients.items()}
        for pair in self._pairs:
            pair.take(cells["J"], cells["A"], cells.get("d"))
        return cells

    def _at(self, t: float) -> list[SublatticePair]:
        return self._pairs

    def consult(self, parts: Sequence[Contribution]) -> None:
        none = np.zeros((len(self.domain.cells), 3))
        stiffness = sum(self._magnet.bound.all_stiffnesses.values(), none)
        for pair in self._pairs:
            pair.require_stable(stiffness)
            for part in parts:
                if isinstance(part, Touches) and part not in self._reviewed:
                    pair.warn_if_canting_is_unresolved(stiffness, part)
        self._reviewed = WeakSet(parts)

    def field(self, m: Array, t: float) -> Array:
        return self.linear(m)

    def energy(self, m: Array, t: float) -> float:
        return work(self, m, self.field(m, t)) / 2

    def cell_energies(self, m: Array, t: float) -> Array:
        return np.sum([pair.cell_energies(m) for pair in self._at(t)], axis=0)

    def jacobian(self, m: Array, t: float) -> Operator:
        return lambda v: self.field(v, t)

    def linearise(self, m: Array, t: float) -> Linearisation:
        return Linearisation(ImageBlocks.sum(pair.by_image() for pair in self._at(t)))


class _VaryingCoupling(_Coupling):
    cost = Cost.FAST
    driven = True
    _t: float | None = None

    def _at(self, t: float) -> list[SublatticePair]:
        if t != self._t or any(c.is_live for c in self._coefficients.values()):
            self._take(t)
            self._t = t
        return self._pairs

    def field(self, m: Array, t: float) -> Array:
        loads = np.sum([pair.loads(m) for pair in self._at(t)], axis=0)
        return np.asarray(loads / (MU0 * self.moments[:, None]))

    def is_stale(self, t: float) -> bool:
        pairs = ((c.cells(t), self._built_with[key]) for key, c in self._coefficients.items())
        return anywhere(self.domain.comm, not all(np.allclose(a, b, _DRIFT, 0) for a, b in pairs))

    def signals(self) -> list[Signal]:
        return [signal for c in self._coefficients.values() for signal in c.signals()]
