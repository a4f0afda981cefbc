"""The energy landscape for states on a device, as far as a minimiser needs it."""

from functools import cached_property, reduce
from operator import add
from typing import Any, cast

import numpy as np

from femag.core.types import Array
from femag.device import stand_in, vectors
from femag.device.cards import Card
from femag.device.forms import IDENTITY, Constant, Sum
from femag.linalg.products import Operator
from femag.model.placed_field import PlacedField
from femag.optimize.landscape import Landscape
from femag.optimize.preconditioner import stand_in_parts

#: A product with the Hessian may err by this share of a curvature that counts as flat.
_OF_FLAT = 0.05
#: A field may err by this share of the least torque.
_OF_TORQUE = 0.01


class PlacedLandscape(Landscape):
    """Its states are `Vectors`, which stand wherever the minimisers' types name arrays."""

    vectors = vectors
    _turns = None

    def __init__(self, host: Landscape, card: Card) -> None:
        super().__init__(host.terms, host.options)
        self.card = card
        self._rtol = 0.0
        self.costly_norm = 0.0  # Demag is too cheap here to be worth mixing from recent states.
        self._placed = placed = PlacedField(self.terms, card)
        linear = self.terms.linear_terms
        steady = Constant.of(np.zeros((1, 3)) if linear.constant is None else linear.constant)
        self._cheap = placed.field_of(Sum((linear.form(), steady, *placed.forms.values())))
        self._on_host = [self.terms.parts[label] for label in placed.on_host]
        fixed = self.terms.magnet.fixed
        self._free = Constant.of(1.0 if fixed is None else ~fixed)
        if fixed is not None:
            self.where_free = cast(Operator, placed.field_of(self._free * IDENTITY))
        placed.report("minimising", [])

    def aim(self, torque: float) -> None:
        """Keep the rounding of demag far below that torque."""
        self._rtol = _OF_TORQUE * torque / self.Ms

    def take(self, m: Array) -> Any:
        """Copy the state from which a descent starts to the device."""
        placed = self._placed.start(m)
        self._placed.compile_all(placed, self.shares)
        return placed

    def put(self, v: Array) -> Any:
        """Copy nodal vectors to the device."""
        return self._placed.put(v)

    def on_host(self, m: Any) -> Array:
        """Copy a state to the host."""
        return self._placed.get(m)

    def field(self, m: Any) -> Any:
        """Return the effective field."""
        self.evaluations += 1
        placed = self._placed
        t = self.terms.magnet.t
        fields: list[Any] = [self._cheap(m, t)]
        fields += [placed.costly_field(label, m, self._rtol)[0] for label in placed.costly]
        if self._on_host:
            own = [part.field(placed.get(m), t) for part in self._on_host]
            fields.append(placed.put(reduce(add, own)))
        return self.where_free(reduce(add, fields))

    def _jacobian(self, m: Any) -> Operator:
        placed = self._placed
        t = self.terms.magnet.t
        on_host = [part.jacobian(placed.get(m), t) for part in self._on_host]
        rtol = _OF_FLAT * self.flat / self.Ms

        def apply(v: Any) -> Any:
            changes = [self._cheap.change(m, t, v)]
            changes += [placed.costly_change(label, v, rtol) for label in placed.costly]
            if on_host:
                there = vectors.get(v)
                changes.append(placed.put(reduce(add, [own(there) for own in on_host])))
            return reduce(add, changes)

        return apply

    @cached_property
    def _noise(self) -> Any:
        return self.put(super()._random_load())

    def _random_load(self) -> Any:
        return self._noise

    @cached_property
    def _stand_in(self) -> stand_in.StandIn:
        exchange, tensors = stand_in_parts(self.terms)
        diagonal = Constant.of(np.abs(exchange.scalar.diagonal()))
        parts = (
            exchange.form(),
            diagonal,
            Constant.of(tensors),
            Constant.of(self.shares),
            self._free,
        )
        return stand_in.StandIn(*map(self.card.place, parts))

    def _solve(self, m: Any, field: Any, v: Any, shift: float, rtol: float) -> Any:
        return stand_in.solve(self._stand_in, m, field, v, shift, rtol)
