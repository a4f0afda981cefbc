"""Many walkers of a small system, which take their steps together.

m has the shape [walker, component, node]. All that is linear in m, demag included, is one dense
matrix, and the other terms are formulas at each node. The same code runs on NumPy and on a device.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import partial, reduce
from itertools import pairwise
from operator import add, mul
from types import ModuleType
from typing import Any

import numpy as np

from femag.core import threads
from femag.core.parallel import anywhere, concatenate
from femag.core.types import Array
from femag.device import forms
from femag.linalg.backends import devices
from femag.model.capabilities import HasForm, IsLinear, dampings
from femag.model.contribution import Cost
from femag.model.effective_field import EffectiveField
from femag.model.noise import gaussians

#: With more nodes, a dense matrix costs more than the steps of one walker after another.
_MOST_NODES = 400
#: A thread takes at least so many values, and works on at most so many at once.
_LEAST_VALUES = 6000
_MOST_VALUES = 40_000
_AT_A_NODE = (
    *(forms.Sum, forms.Product, forms.Chain, forms.Cross, forms.Dot),
    *(forms.Law, forms.Constant, forms.Signal, forms.Polynomial),
)

type _Columns = list[Any]


def _parts(form: forms.Form) -> Iterator[forms.Form]:
    """Yield a form and all within it."""
    yield form
    for member in fields(form):  # type: ignore[arg-type]
        value = getattr(form, member.name)
        for own in value if isinstance(value, tuple) else [value]:
            if isinstance(own, forms.Form):
                yield from _parts(own)


def _cross(a: _Columns, b: _Columns) -> _Columns:
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]


def _value(form: forms.Form, m: _Columns, signals: dict[int, Any]) -> _Columns:
    """Return the three components of a form, for the values of its signals by their ids."""

    def of(part: forms.Form) -> _Columns:
        return _value(part, m, signals)

    match form:
        case forms.Sum(parts):
            return [reduce(add, own) for own in zip(*map(of, parts), strict=True)] or [0.0] * 3
        case forms.Product(parts):
            return [reduce(mul, own) for own in zip(*map(of, parts), strict=True)]
        case forms.Chain(parts):
            return reduce(lambda x, part: _value(part, x, signals), parts, m)
        case forms.Cross(first, second):
            return _cross(of(first), of(second))
        case forms.Dot(first, second):
            return [reduce(add, map(mul, of(first), of(second)))] * 3
        case forms.Law(arguments, function):
            return [function(*(of(argument)[0] for argument in arguments))] * 3
        case forms.Polynomial(coefficients, powers):
            used = [k for k in range(len(powers)) if coefficients[k].any()]
            monomials = [
                math.prod(m[c] for c in range(3) for _ in range(powers[k][c])) for k in used
            ]
            return [sum(map(mul, monomials, coefficients[used, c])) for c in range(3)]
    values = list(form.values if isinstance(form, forms.Constant) else signals[id(form)])
    return values * (3 // len(values))


class Batch:
    """Steps by the classical Runge-Kutta scheme, with a noise that is held over each step."""

    def __init__(self, field: EffectiveField, formulas: forms.Form) -> None:
        self._field = field
        self._magnet = magnet = field.magnet
        domain = magnet.domain
        self._formulas = formulas
        self._signals = [own for own in _parts(formulas) if isinstance(own, forms.Signal)]
        self._alpha, self._gamma = magnet.rates(magnet.t)
        self._mobility = magnet.where_free(self._gamma) / (1 + self._alpha**2)
        costly = [part for part in field.contributions if isinstance(part, IsLinear)]
        linear = field.linear_terms
        self._constant = (linear(np.zeros((domain.size, 3)))).T
        rows = []
        for component, number in np.ndindex(3, domain.global_size):
            unit = np.outer(domain.own_numbers == number, np.eye(3)[component])
            rows.append(sum((part.field(unit, magnet.t) for part in costly), linear.product(unit)))
        self._matrix = np.array([row.T.ravel() for row in rows])
        self._card = devices.current(magnet.comm)
        self._compiled: Callable[..., Any] | None = None

    @classmethod
    def of(cls, field: EffectiveField) -> "Batch | None":
        """Return one, if the system is small, and all its terms suit."""
        magnet = field.magnet
        is_plain = not (field.equations or field.is_live or magnet.has_free_length)
        is_plain = is_plain and not (magnet.signals() or dampings(field.contributions))
        if not is_plain or magnet.domain.global_size > _MOST_NODES:
            return None
        others = (
            p
            for p in field.contributions
            if p.cost is not Cost.LINEAR and not isinstance(p, IsLinear)
        )
        found = [part.form() if isinstance(part, HasForm) else None for part in others]
        formulas = forms.Sum(tuple(own for own in found if own is not None))
        is_local = all(isinstance(own, _AT_A_NODE) for own in _parts(formulas))
        suits = is_local and len(formulas.parts) == len(found)
        return None if anywhere(magnet.comm, not suits) else cls(field, formulas)

    def _rate(self, xp: ModuleType, m: Any, noise: Any, signals: list[Any], matrix: Any) -> Any:
        whole = m
        if self._magnet.comm.size > 1:
            whole = concatenate(self._magnet.comm, np.ascontiguousarray(m.T)).T
        field = (whole.reshape(len(m), -1) @ matrix).reshape(m.shape) + noise
        columns = [m[:, k] for k in range(3)]
        H = [field[:, k] for k in range(3)]
        if m.shape[2]:
            by_id = dict(zip(map(id, self._signals), signals, strict=True))
            H = list(map(add, H, _value(self._formulas, columns, by_id)))
        torque = _cross(H, columns)
        damped = zip(torque, _cross(columns, torque), strict=True)
        return xp.stack([a + self._alpha * b for a, b in damped], axis=1) * self._mobility

    def _step(
        self, xp: ModuleType, m: Any, noise: Any, signals: list[Any], matrix: Any, dt: float
    ) -> Any:
        noise = noise + self._constant
        rate = partial(self._rate, xp, noise=noise, matrix=matrix)
        first = rate(m, signals=signals[0])
        second = rate(m + dt / 2 * first, signals=signals[1])
        third = rate(m + dt / 2 * second, signals=signals[1])
        last = rate(m + dt * third, signals=signals[2])
        m = m + dt / 6 * (first + 2 * (second + third) + last)
        return m / xp.sqrt(m[:, :1] ** 2 + m[:, 1:2] ** 2 + m[:, 2:] ** 2)

    def advance(self, m: Array, times: Array, seed: int) -> Array:
        """Return the walkers' m after the steps between some times."""
        field = self._field
        steps = []
        for start, end in pairwise(times):
            middle = (start + end) / 2
            strength = sum(own.strength(middle, self._alpha, self._gamma) for own in field.noises)
            # A jump at the end of a step belongs to the next one.
            stages = start + (end - start) * np.array([1e-9, 0.5, 1 - 1e-9])
            signals = [[np.ravel(own.function(t)) for own in self._signals] for t in stages]
            steps.append((np.sqrt(strength / (end - start)), signals, end - start))
        if self._card is not None:
            return self._on_device(m, steps, seed)
        domain = self._magnet.domain
        base = 1 + int(concatenate(domain.comm, domain.ids).max())

        def run(walkers: Array) -> Array:
            own = m[walkers]
            ids = np.add.outer(base * walkers, domain.ids).ravel().astype(np.uint64)
            for k, (size, signals, dt) in enumerate(steps):
                normals = gaussians(np.uint64(seed), np.uint64(k), ids)
                noise = normals.reshape(len(walkers), domain.size, 3).swapaxes(1, 2) * size
                own = self._step(np, own, noise, signals, self._matrix, dt)
            return own

        values = 3 * len(m) * domain.global_size
        workers = max(
            min(threads.count() if domain.comm.size == 1 else 1, values // _LEAST_VALUES), 1
        )
        chunks = np.array_split(
            np.arange(len(m)), workers * (1 + values // (workers * _MOST_VALUES))
        )
        shares = [chunks[k::workers] for k in range(workers)]
        result = np.empty(m.shape)
        for own, found in zip(
            shares, threads.each(lambda own: list(map(run, own)), shares), strict=True
        ):
            result[np.concatenate(own)] = np.concatenate(found)
        return result

    def _on_device(self, m: Array, steps: list[tuple[Array, list[Any], float]], seed: int) -> Array:
        import jax

        def step(m: Any, key: Any, size: Any, *rest: Any) -> tuple[Any, Any]:
            key, own = jax.random.split(key)
            return self._step(jax.numpy, m, size * jax.random.normal(own, m.shape), *rest), key

        assert self._card is not None
        self._compiled = self._compiled or jax.jit(step)
        placed, matrix = self._card.put(m), self._card.put(self._matrix)
        key = jax.random.key(seed)
        for size, signals, dt in steps:
            placed, key = self._compiled(placed, key, size, signals, matrix, dt)
        return self._card.get(placed)
