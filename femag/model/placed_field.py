"""The effective field on a device: which terms have a form there, and which stay on the host."""

import numpy as np

from femag.core.attached import Attached
from femag.core.errors import FemagError
from femag.core.log import logger
from femag.core.timing import timed
from femag.core.types import Array
from femag.device import vectors
from femag.device.cards import Card
from femag.device.forms import Form, Sum
from femag.device.maps import Field, Follower, LinearMap
from femag.device.vectors import Vectors
from femag.linalg.backends import devices
from femag.model.capabilities import HasForm, IsLinear
from femag.model.contribution import Contribution, Cost
from femag.model.effective_field import EffectiveField
from femag.model.magnet import Magnet

#: A run holds at least so many arrays of vectors.
_LEAST_ARRAYS = 20
#: A placed operator must agree with the host's to this share of its norm.
_AGREEMENT = 1e-6

#: A contribution's card, and its form there; `None` if it has no form.
_COSTLY = Attached[tuple[Card, LinearMap | None]]("the costly map on a device")


class PlacedField:
    """The terms that are not linear, sorted by where they are evaluated."""

    @timed("set-up: device")
    def __init__(self, field: EffectiveField, card: Card) -> None:
        self.card = card
        self._field = field
        magnet = field.magnet
        card.require(_LEAST_ARRAYS * 24 * magnet.domain.size)
        #: The costly linear terms, the others that have a form, and those without one.
        self.costly: dict[str, LinearMap] = {}
        self.forms: dict[str, Form] = {}
        self.on_host: list[str] = []
        for label, part in field.parts.items():
            if part.cost is Cost.LINEAR:
                continue
            if isinstance(part, IsLinear):
                found = _costly_map(label, part, magnet, card)
                if found is not None:
                    self.costly[label] = found
            elif isinstance(part, HasForm) and (form := part.form()) is not None:
                self.forms[label] = form
            if label not in self.costly and label not in self.forms:
                self.on_host.append(label)
        self._followers = {label: Follower(linear) for label, linear in self.costly.items()}
        self._terms: dict[str, Field] = {}
        self._linear_parts: dict[str, Field] = {}
        #: The last state that the host knows, the first of the run, and the terms' stiffnesses.
        self._last: tuple[Vectors, Array] | None = None
        self._first = np.empty((0, 3))
        self._stiffnesses: dict[str, tuple[bytes, float]] = {}

    def report(self, what: str, others: list[str]) -> None:
        """Say where it all runs. `others` are further things that stay on the host."""
        stays = ", ".join(self.on_host + others)
        logger.info(f"{what} on %s%s", self.card.name, stays and f"; on the host: {stays}")

    def compile_all(self, m: Vectors, shares: Array) -> None:
        """Compile the operations on vectors, unless that has been done."""
        count, body = self._field.magnet.domain.bodies
        vectors.compile_all(m, shares, body, count)

    def start(self, m: Array) -> Vectors:
        """Return a state on the device, from which a run starts anew."""
        for follower in self._followers.values():
            follower.forget()
        self._first = m
        self._stiffnesses.clear()
        if self._last is None or self._last[1] is not m:
            self._last = self.put(m), m
        return self._last[0]

    def put(self, values: Array) -> Vectors:
        """Copy nodal vectors to the device."""
        return vectors.put(self.card, values)

    def get(self, m: Vectors) -> Array:
        """Return a state on the host. All who ask for it share one transfer."""
        if self._last is None or self._last[0] is not m:
            self._last = m, vectors.get(m)
        return self._last[1]

    @timed("demag field")
    def costly_field(self, label: str, m: Vectors, rtol: float) -> tuple[Vectors, float]:
        """Return such a term's field, and the relative error that 32 bits have left in it."""
        return self._followers[label](m, rtol)

    @timed("demag field")
    def costly_change(self, label: str, v: Vectors, rtol: float) -> Vectors:
        """Return its change for one of m."""
        return self.costly[label].within(rtol, v)

    def term(self, label: str) -> Field:
        """Return the field of a term that has a form."""
        if label not in self._terms:
            self._terms[label] = self.field_of(self.forms[label])
        return self._terms[label]

    def linear_part(self, label: str) -> Field:
        """Return the part of a costly term that counts as linear."""
        if label not in self._linear_parts:
            linear = self._field.parts[label].linear
            self._linear_parts[label] = self.field_of(Sum(()) if linear is None else linear.form())
        return self._linear_parts[label]

    def stiffness(self, label: str, m: Vectors, t: float) -> float:
        """Bound a term's Jacobian. For one on the device, the run's first state stands for m."""
        part = self._field.parts[label]
        if label in self.on_host:
            return part.stiffness(self.get(m), t)
        is_driven = label in self.forms and part.driven
        signals = self.term(label).numbers(t).tobytes() if is_driven else b""
        if label not in self._stiffnesses or self._stiffnesses[label][0] != signals:
            self._stiffnesses[label] = signals, part.stiffness(self._first, t)
        return self._stiffnesses[label][1]

    def field_of(self, form: Form) -> Field:
        """Place a form."""
        return Field(self.card, form)


def _costly_map(label: str, part: Contribution, magnet: Magnet, card: Card) -> LinearMap | None:
    """Return a costly linear term on the device, where it stays for as long as it is bound."""
    known = _COSTLY.get(part)
    if known is not None and known[0] is card:
        return known[1]
    assert isinstance(part, IsLinear)
    part.detour = lambda _: None
    form = part.form() if isinstance(part, HasForm) else None
    linear = None
    if form is not None:
        linear = LinearMap(card, form, magnet.moments / magnet.moments.sum(), part.norm)
        del form  # Its arrays may be large.
        probe = magnet.domain.random_vectors(0) + np.array([0.48, 0.6, 0.64])
        error = np.abs(linear.of_host(probe) - part.field(probe, magnet.t)).max() / part.norm
        if not error < _AGREEMENT:
            raise FemagError(
                f"on {card.name}, the field of {label} differs from the host's by {error:.2g} of "
                "its size; try another version of JAX, or run with use_device(None)"
            )
        comm = magnet.comm
        part.detour = lambda m: linear.of_host(m) if devices.current(comm) is card else None
    _COSTLY.set(part, (card, linear))
    return linear
