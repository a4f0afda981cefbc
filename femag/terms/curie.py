"""The mean-field theory of classical spins, below and above the Curie point.

With t = T / Tc and Langevin's function L, the order is me = L(3 me / t). Near that length, the
field on m is B = (a - b m²) m, which has the theory's susceptibility χ.
"""

from dataclasses import dataclass

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.core.constants import K_B, MU0
from femag.core.types import Array

#: Towards 0 K the length gets endlessly stiff and its damping vanishes, while their product stays.
#: Below this t, both keep the values that they have there.
_COLDEST = 0.01
#: Within this of t = 1, the limits at the Curie point are used.
_CRITICAL = 1e-7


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
        t = T / Tc
        me, a, b = _mean_field(t)
        unit = K_B * Tc / (MU0 * moment)
        along = 2 / 3 * np.maximum(t, _COLDEST)
        return cls(T, me, a * unit, b * unit, along, np.maximum(1 - t / 3, along))


def order(t: Array) -> Array:
    """Return me at some T / Tc."""
    return _mean_field(np.ravel(t).astype(float))[0].reshape(np.shape(t))


@inline
def _langevin(x: float) -> tuple[float, float]:
    """Return L and its slope."""
    if x < 0.1:
        y = x * x
        value = x * (1 / 3 - y * (1 / 45 - y * (2 / 945 - y * (1 / 4725 - y * 2 / 93555))))
        return value, 1 / 3 - y * (1 / 15 - y * (2 / 189 - y * (1 / 675 - y * 2 / 10395)))
    decay = np.exp(-2 * x)
    return (1 + decay) / (1 - decay) - 1 / x, 1 / x**2 - 4 * decay / (1 - decay) ** 2


@inline
def _solved(t: float) -> tuple[float, float]:
    """Return me below the Curie point, and L' there. Newton's method comes down to it."""
    me = min(np.sqrt(5 / 3 * (1 - t)), 1.0)
    slope = 0.0
    for _ in range(30):
        value, slope = _langevin(3 * me / t)
        change = (me - value) / (1 - 3 * slope / t)
        me -= change
        if abs(change) < 1e-9 * me:
            break
    return me, slope


@kernel
def _mean_field(t: Array) -> tuple[Array, Array, Array]:
    """Return me, and a and b in units of k Tc over the atom's moment."""
    me = np.zeros(len(t))
    a = np.empty(len(t))
    b = np.full(len(t), 9 / 5)
    for i in range(len(t)):
        if i and t[i] == t[i - 1]:
            me[i] = me[i - 1]
            a[i] = a[i - 1]
            b[i] = b[i - 1]
        elif t[i] > 1 - _CRITICAL:
            a[i] = 3 * (1 - t[i])
            me[i] = np.sqrt(max(a[i], 0) / b[i])
        else:
            warm = max(t[i], _COLDEST)
            me[i], slope = _solved(warm)
            if t[i] < _COLDEST:
                me[i] = (1 + np.sqrt(1 - 4 * t[i] / 3)) / 2
            a[i] = (warm / slope - 3) / 2  # That is 1 / 2χ.
            b[i] = a[i] / me[i] ** 2
    return me, a, b
