"""The value of a form within a compiled program.

A form's arrays are arguments of the program, and so are the values of its signals. So new values
need no new program.
"""

import math
from dataclasses import dataclass
from functools import reduce
from operator import mul

import jax
import jax.numpy as jnp

from femag.device import columns, forms, sparse, transforms
from femag.device.columns import Columns
from femag.device.diagonals import Diagonals
from femag.device.forms import Form, static

for _kind in Form.__subclasses__():
    if _kind.__module__ == forms.__name__:
        jax.tree_util.register_dataclass(_kind)


@jax.tree_util.register_dataclass
@dataclass(eq=False)
class Numbers(Form):
    """A signal on the device: some of the numbers that the host sends with each call."""

    first: int = static()
    count: int = static()


def evaluate(form: Form, x: Columns, numbers: jax.Array | None = None) -> Columns:
    """Return a placed form's value for x, in the precision of x."""
    kind = x[0].dtype

    def value(part: Form) -> Columns:
        return evaluate(part, x, numbers)

    match form:
        case forms.Sum(()):
            return [jnp.zeros((), kind)]
        case forms.Sum(parts):
            return [columns.added(terms) for terms in _side_by_side(list(map(value, parts)))]
        case forms.Product(parts):
            return [reduce(mul, terms) for terms in _side_by_side(list(map(value, parts)))]
        case forms.Chain(parts):
            for k, part in enumerate(parts):
                x = evaluate(part, columns.stored(x) if k else x, numbers)
            return x
        case forms.Cross(first, second):
            return columns.cross(*(vector_field(own, x, numbers) for own in (first, second)))
        case forms.Dot(first, second):
            return [columns.dot(value(first), value(second))]
        case forms.Law(arguments, function):
            return [function(*(value(argument)[0] for argument in arguments))]
        case forms.Constant(values):
            return list(jnp.asarray(values, kind))
        case Numbers(first, count):
            assert numbers is not None
            return list(numbers[first : first + count].astype(kind))
        case forms.Polynomial(coefficients, powers):
            monomials = [math.prod(c**p for c, p in zip(x, own, strict=True)) for own in powers]
            return columns.combine(monomials, [list(vector) for vector in coefficients])
        case forms.Take(places):
            return [columns.take(component, jnp.asarray(places)) for component in x]
        case forms.Dense(matrix):
            return [jnp.dot(matrix.astype(kind), part, precision="highest") for part in x]
        case Diagonals():
            return form.product(x)
        case sparse.Chunks():
            return sparse.product(form, x)
        case forms.Convolution():
            return transforms.convolved(form, x)
        case transforms.Splines():
            grid = evaluate(form.between, [form.spread(x[0])])
            return [form.read(columns.stored(grid)[0])]
    raise TypeError(f"a {type(form).__name__} has not been placed on a device")


def vector_field(form: Form, x: Columns, numbers: jax.Array | None = None) -> Columns:
    """Return the same with a value for each of x's nodes and components."""
    pairs = _side_by_side([evaluate(form, x, numbers), x])
    return [jnp.broadcast_to(value, own.shape) for value, own in pairs]


def _side_by_side(values: list[Columns]) -> list[tuple[jax.Array, ...]]:
    """Return, for each component, that of each array. An array with just one has it for all."""
    count = max(map(len, values))
    return list(zip(*(value * (count // len(value)) for value in values), strict=True))
