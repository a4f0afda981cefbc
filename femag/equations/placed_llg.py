"""The LLG equation with m on a device. The host sets it up, and evaluates terms without a form."""

from typing import Any

import numpy as np

from femag.core.types import Array, Options
from femag.device import llg, noise, vectors
from femag.device.cards import Card
from femag.device.forms import Constant, Form, Pair, Sum
from femag.device.maps import Field
from femag.equations.columns import Columns
from femag.equations.llg import LLG
from femag.equations.placed_slow_fields import PlacedSlowFields
from femag.equations.stochastic_llg import StochasticLLG
from femag.model import error_norm
from femag.model.contribution import Cost
from femag.model.effective_field import EffectiveField
from femag.model.equation import Corrector, NeedsHostError, TiedColumns, WholeStep
from femag.model.placed_field import PlacedField

#: An estimate: a GPU steps so many nodes as quickly as the host, and gains on more up to a limit.
_NODES_TO_BREAK_EVEN = 10_000
_MOST_GAIN = 100.0


class PlacedLLG(LLG):
    """Its states are `Vectors`, which stand wherever the integrators' types name arrays."""

    is_on_host = False

    def __init__(self, field: EffectiveField, card: Card) -> None:
        self._placed = placed = PlacedField(field, card)
        self._rates: tuple[Form, Form] | None = None
        super().__init__(field)
        self.vectors = vectors
        self.gain = float(np.clip(len(self.shares) / _NODES_TO_BREAK_EVEN, 1, _MOST_GAIN))
        fast = {k: form for k, form in placed.forms.items() if field.parts[k].cost is Cost.FAST}
        self._fast = placed.field_of(Sum(tuple(fast.values()))) if fast else None
        self._each_stage = placed.field_of(Sum((self.linear.form(), *fast.values())))
        slow = [k for k, p in field.parts.items() if p.cost is not Cost.LINEAR and k not in fast]
        self.forces = PlacedSlowFields(field, slow, self.speed, placed)
        steady: Any = placed.put(self.forces.constant)
        self.forces.constant = steady

    def report(self) -> None:
        """Say where it runs."""
        self._placed.report("stepping", self._on_host_in_each_step())

    def _on_host_in_each_step(self) -> list[str]:
        return ["alpha and gamma, at each stage"] * self._rates_vary

    def _set_rates(self, t: float) -> None:
        super()._set_rates(t)
        self._rates = None

    def _precession_form(self) -> llg.Precession:
        if self._rates is None:
            place = self._placed.card.place
            self._rates = place(Constant.of(self.alpha)), place(Constant.of(self._precession))
        return llg.Precession(self._each_stage.form, *self._rates)

    def take(self, values: Array) -> Any:
        """Copy m to the device."""
        m = self._placed.start(values)
        self._placed.compile_all(m, self.shares)
        return m

    def on_host(self, x: Any) -> Array:
        """Copy m to the host."""
        return self._placed.get(x)

    def _beyond_matrix(self, m: Any, t: float) -> Any:
        rest: Any = self._background(m, t)
        return rest if self._fast is None else rest + self._fast(m, t)

    def _stiffness(self, m: Any, t: float) -> float:
        return sum(self._placed.stiffness(label, m, t) for label in self._field.parts)

    def rate(self, m: Any, t: float) -> Any:
        """Return dm/dt."""
        rest: Any = self._background(m, t)
        return llg.rate(self._precession_form(), m, rest, self._each_stage.numbers(t))

    def whole_step(
        self,
        pair: Pair,
        start: tuple[Any, Any],
        size: float,
        times: list[float],
        slowing: tuple[TiedColumns, float] | None,
    ) -> WholeStep | None:
        """Take it in one program, unless the host has a part in each stage."""
        if self._rates_vary or not self.forces.is_known_ahead():
            return None
        m, first = start
        rests: dict[float, Any] = {t: self.forces.background(m, t) for t in sorted({*times})}
        numbers = {t: self._each_stage.numbers(t) for t in rests}
        stages = llg.Stages(size, [rests[t] for t in times], [numbers[t] for t in times])
        if slowing is not None:
            assert isinstance(slowing[0], _PlacedColumns)
            stages = stages._replace(means=slowing[0].means, factor=slowing[1])
        given = pair, self._precession_form(), m, first, stages
        if len(times) < len(pair.rows):
            return WholeStep(llg.step_alone(*given))
        end, error, rates, sums = llg.step(*given, (self.shares, self.alpha))
        return WholeStep(end, error, rates, error_norm.sizes_of(sums[:-1]), np.sqrt(sums[-1]))

    def corrector(self, options: Options) -> Corrector:
        """Refuse, since the linear solvers are the host's."""
        raise NeedsHostError("the scheme is implicit")

    def tied_columns(self) -> TiedColumns | None:
        """Return the columns across a thin film."""
        columns = Columns.of(self)
        return None if columns is None else _PlacedColumns(columns, self.shares, self._placed.card)


class _PlacedColumns:
    def __init__(self, columns: Columns, shares: Array, card: Card) -> None:
        self._columns = columns
        self._shares = shares
        self.means = card.place(columns.means())
        self.frequency = columns.frequency
        self.highest_frequency = columns.highest_frequency

    def slow_down(self, v: Any, factor: float) -> Any:
        return llg.slow_down(self.means, v, factor)

    def twist(self, v: Any) -> Any:
        return tuple(llg.twist(self.means, self._shares, self._columns.leaks(), v).tolist())


class PlacedStochasticLLG(PlacedLLG, StochasticLLG):
    """The device draws the noise, if its strength has a form."""

    def __init__(self, field: EffectiveField, card: Card) -> None:
        super().__init__(field, card)
        self._placed_quiet = self.forces.constant
        self._ids = field.magnet.domain.ids
        self._strengths: list[Field] | None = None
        if not (self._pumps or self._rates_vary):
            forms = [own.strength_form(self.alpha, self.gamma) for own in field.noises]
            if None not in forms:
                self._strengths = [self._placed.field_of(form) for form in forms if form]

    def _on_host_in_each_step(self) -> list[str]:
        noisy = ["the noise, at each step"] * (self._strengths is None)
        return super()._on_host_in_each_step() + noisy

    def hold_noise(self, m: Any, t: float, dt: float, number: int | None) -> None:
        """Add the random field of the step with that number, or take it away."""
        field: Any = self._placed_quiet
        if number is not None and self._strengths is None:
            field = self._placed.put(self._noisy(self._for_pumps(m), t, dt, number))
        elif number is not None and self._strengths is not None:
            for own, strength in zip(self._field.noises, self._strengths, strict=True):
                assert own.seeds.seed is not None
                field = noise.with_noise(field, strength, self._ids, own.seeds.seed, number, t, dt)
        self.forces.constant = field

    def _for_pumps(self, m: Any) -> Any:
        return self.on_host(m) if self._pumps else m

    def _further_damping(self, m: Any, t: float) -> Array:
        return super()._further_damping(self._for_pumps(m), t)
