"""The mean-field theory of classical spins, below and above the Curie point.

With t = T / Tc and Langevin's function L, the order is me = L(3 me / t). Near that length, the
field on m is B = (a - b m²) m, which has the theory's susceptibility χ.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from femag.codegen.jit import kernel
from femag.core.constants import K_B, MU0
from femag.core.types import Array

#: Towards 0 K the length gets endlessly stiff and its damping vanishes, while their product stays.
#: Below this t, both keep the values that they have there.
_COLDEST = 0.01
#: The theory is tabulated at so many temperatures, from 0 K to the Curie point.
_ROWS = 2049


@dataclass
class Warmth:
    """What the temperature `T` does to the spins at each node."""

    T: Array
    #: The length me of m in equilibrium.
    order: Array
    #: The field along m is (`linear` - `cubic` m²) m, in A/m.
    linear: Array
    cubic: Array
    #: The dampings along m and across it, over the coupling λ.
    along: Array
    across: Array

    @classmethod
    def of(cls, T: Array, Tc: Array, moment: Array) -> "Warmth":
        """Return it for a Curie point in K, and an atom's moment in A m²."""
        return cls(T, *_mean_field(T, Tc, moment, _table()))


def order(t: Array) -> Array:
    """Return me at some T / Tc."""
    ones = np.ones(np.size(t))
    return Warmth.of(np.ravel(t).astype(float), ones, ones).order.reshape(np.shape(t))


@cache
def _table() -> Array:
    """Return me² / (1 - t) and b t, with b in k Tc over the atom's moment, at even steps of t.

    Both are smooth up to the ends, so straight lines between the rows err by under 1e-7.
    """
    t = np.linspace(0, 1, _ROWS)[1:-1]
    # Newton's method comes down to me from above.
    me = np.minimum(np.sqrt(5 / 3 * (1 - t)), 1)
    for _ in range(12):
        value, slope = _langevin(3 * me / t)
        me -= (me - value) / (1 - 3 * slope / t)
    a = (t / slope - 3) / 2  # That is 1 / 2χ.
    inner = np.column_stack([me**2 / (1 - t), a * t / me**2])
    return np.vstack([(1, 9 / 2), inner, (5 / 3, 9 / 5)])


def _langevin(x: Array) -> tuple[Array, Array]:
    """Return L and its slope."""
    coth = 1 / np.tanh(x)
    return coth - 1 / x, 1 / x**2 + 1 - coth**2


@kernel
def _mean_field(T: Array, Tc: Array, moment: Array, table: Array) -> tuple[Array, ...]:
    """Return what `Warmth` holds besides T."""
    me = np.empty(len(T))
    linear = np.empty(len(T))
    cubic = np.empty(len(T))
    along = np.empty(len(T))
    across = np.empty(len(T))
    for i in range(len(T)):
        t = T[i] / Tc[i]
        warm = max(t, _COLDEST)
        place = min(t, 1.0) * (_ROWS - 1)
        row = min(int(place), _ROWS - 2)
        share = place - row
        square = ((1 - share) * table[row, 0] + share * table[row + 1, 0]) * (1 - t)
        b = ((1 - share) * table[row, 1] + share * table[row + 1, 1]) / min(warm, 1.0)
        me[i] = np.sqrt(max(square, 0.0))
        cubic[i] = b * K_B * Tc[i] / (MU0 * moment[i])
        linear[i] = cubic[i] * square
        along[i] = 2 / 3 * warm
        across[i] = max(1 - t / 3, along[i])
    return me, linear, cubic, along, across
