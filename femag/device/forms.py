"""Forms: the maps of nodal arrays that terms have assembled, written down as plain data.

A term hands its operators to a device as a form, and the device knows no term. Forms are joined by
`+`, by `*` for the product at each node, and by `@` for one map after another. An array has one or
three components at each node, and one component acts as three equal ones.

This module does not load JAX.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from femag.core.types import Array


def static() -> Any:
    """Mark a member that shapes the compiled program. All others may change at no cost."""
    return field(metadata={"static": True})


class Form:
    """A map from one array to another."""

    def __add__(self, other: Form) -> Form:
        return Sum((self, other))

    def __mul__(self, other: Form) -> Form:
        return Product((self, other))

    def __matmul__(self, other: Form) -> Form:
        return Chain((other, self))


@dataclass(eq=False)
class Sum(Form):
    """The sum of some forms; zero if there are none."""

    parts: tuple[Form, ...]


@dataclass(eq=False)
class Product(Form):
    """Their product at each node, component by component."""

    parts: tuple[Form, ...]


@dataclass(eq=False)
class Chain(Form):
    """Each is applied to the result of the one before."""

    parts: tuple[Form, ...]


#: The array itself.
IDENTITY = Chain(())


@dataclass(eq=False)
class Cross(Form):
    """The cross product of two forms."""

    first: Form
    second: Form


@dataclass(eq=False)
class Dot(Form):
    """Their dot product."""

    first: Form
    second: Form


@dataclass(eq=False)
class Law(Form):
    """A function of scalar forms that is written with arithmetic alone."""

    arguments: tuple[Form, ...]
    function: Callable[..., Any] = static()


@dataclass(eq=False)
class Constant(Form):
    """Fixed `values`, as [component, node], or as [component] if all nodes have the same."""

    values: Array

    @classmethod
    def of(cls, values: Array | float) -> Constant:
        """Take a number, or a nodal array."""
        values = np.atleast_1d(np.asarray(values, float))
        if not len(values):  # This rank has no nodes.
            return cls(np.zeros(1))
        values = values.reshape(len(values), -1)
        is_uniform = np.abs(values - values[0]).max() <= 1e-14 * np.abs(values[0]).max()
        return cls(values[0].copy() if is_uniform else values.T)


@dataclass(eq=False)
class Signal(Form):
    """A function of time that gives so many numbers, which the host evaluates."""

    function: Callable[[float], Array]
    count: int


@dataclass(eq=False)
class Polynomial(Form):
    """A polynomial in each node's vector, with `coefficients` as [monomial, component, node].

    The last axis is left out if all nodes have the same.
    """

    coefficients: Array
    powers: tuple[tuple[int, ...], ...] = static()


@dataclass(eq=False)
class Take(Form):
    """The values at some places."""

    places: Array


@dataclass(eq=False)
class Dense(Form):
    """A dense matrix of numbers."""

    matrix: Array


@dataclass(eq=False)
class Sparse(Form):
    """A matrix in the CSR format. Its `values` are numbers, or blocks as [entry, row, column].

    With `kinds`, each distinct row is stored once. Row i is then the stored one `kinds[i]`, and its
    columns count from `origins[i]`, or else from i.
    """

    starts: Array
    columns: Array
    values: Array
    kinds: Array | None = None
    origins: Array | None = None

    @classmethod
    def of(cls, matrix: sp.sparray) -> Sparse:
        """Take one of SciPy's, with or without blocks."""
        if getattr(matrix, "blocksize", (1, 1)) == (1, 1):
            matrix = sp.csr_array(matrix)
        return cls(matrix.indptr, matrix.indices, matrix.data)

    @classmethod
    def adding(cls, places: Array, size: int) -> Sparse:
        """Return the transpose of `Take`: it adds each value at its place in an array of a size."""
        entries = np.ones(len(places), np.float32), places, np.arange(len(places) + 1)
        return cls.of(sp.csc_array(entries, (size, len(places))))


@dataclass(eq=False)
class Convolution(Form):
    """A convolution of the values in a box of some `shape`, by transforms of some `lengths`.

    The real `spectra` are given as [entry, first, second, last axis]. Row a of the kernel's matrix
    is a list of components b, each with its entry and its sign.
    """

    spectra: Array
    shape: tuple[int, ...] = static()
    lengths: tuple[int, ...] = static()
    rows: tuple[tuple[tuple[int, int, float], ...], ...] = static()


@dataclass(eq=False)
class OnSplines(Form):
    """Charges are spread over a box by B-splines, go through a form there, and are read back.

    `coulomb/lattice/splines.py` explains the arrays, which are in the order of the charges.
    """

    between: Form
    first: Array
    within: Array
    excess: Array
    pieces: Array
    shape: tuple[int, ...]


def waveforms(steady: Array, parts: list[tuple[Array, Signal]]) -> Form:
    """Return a steady nodal array, plus some patterns that are each multiplied by a signal."""
    return Sum((Constant.of(steady), *(Constant.of(own) * signal for own, signal in parts)))


class Pair(NamedTuple):
    """An explicit pair, as the rates' weights in each stage but the first, and in the error."""

    rows: tuple[tuple[float, ...], ...]
    error: tuple[float, ...]
    #: Whether its dense output needs all rates, and not only the first and the last.
    keeps_rates: bool
