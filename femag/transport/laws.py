"""What crosses an interface, as a matrix for each link.

A law's columns are the spin potential ψ and u on the first side, the same on the second, and one
for what does not depend on them. ψ is -(u↑ - u↓) / 2 along the spin's axis, in volts. Its rows are
the current densities of spin and charge that leave the conductor on each side, the spin current
that each side's magnet absorbs, and the voltage across.
"""

import numpy as np

from femag.core.types import Array

#: The rows and columns of each side, of its spin and of its charge.
SIDE, SPIN, CHARGE = (slice(0, 4), slice(4, 8)), (slice(0, 3), slice(4, 7)), (3, 7)
#: The further rows, and the last column.
ABSORBED, VOLTAGE, CONSTANT = (slice(8, 11), slice(11, 14)), 14, 8
_EYE = np.eye(3)


def absorbed(sublattice: int, side: int) -> slice:
    """Return the rows of what one side's sublattice absorbs. Further ones follow the voltage."""
    first = VOLTAGE + 1 + 6 * (sublattice - 1) + 3 * side
    return slice(first, first + 3) if sublattice else ABSORBED[side]


def _blank(count: int) -> Array:
    law = np.zeros((count, 15, 9))
    law[:, VOLTAGE, CHARGE] = 1, -1
    return law


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None]


def _times(factors: Array, matrices: Array) -> Array:
    return factors[:, None, None] * matrices


def valet_fert(p: Array, r_b: Array, gamma: Array, delta: Array, passing: Array) -> Array:
    """Return Valet and Fert's interface: a layer of no thickness, polarised along p.

    `passing` projects onto the components of spin that get through.
    """
    law, count = _blank(len(p)), len(p)
    g = 1 / (r_b * (1 - gamma**2 * (p * p).sum(axis=1)))
    drift = np.column_stack([-gamma[:, None] * p, np.ones(count)])
    jump = _times(g, _outer(drift, drift))
    survives = np.ones(count)
    np.divide(delta, np.sinh(np.minimum(delta, 500)), out=survives, where=delta > 0)
    jump[:, :3, :3] += _times(g * survives, passing - _outer(drift[:, :3], drift[:, :3]))
    for own, other in (0, 1), (1, 0):
        law[:, SIDE[own], SIDE[own]], law[:, SIDE[own], SIDE[other]] = jump, -jump
        law[:, SPIN[own], SPIN[own]] += _times(delta * np.tanh(delta / 2) / r_b, _EYE[None])
    return law


def insulating(count: int) -> Array:
    """Return an interface that nothing crosses."""
    return _blank(count)


def add_mixing(
    law: Array, source: int, magnet: int, m: Array, g_mix: Array, pumped: Array | None = None
) -> None:
    """Let one side's magnet absorb the spin across m from the conductor on the side `source`.

    A precessing magnet is at rest with the spin potential `pumped`, and not with zero.
    """
    mixing = _times(2 * g_mix.real, _EYE - _outer(m, m))
    if g_mix.imag.any():
        mixing += _times(2 * g_mix.imag, np.cross(_EYE, m[:, None]))
    for rows in SPIN[source], ABSORBED[magnet]:
        law[:, rows, SPIN[source]] += mixing
        if pumped is not None:
            law[:, rows, CONSTANT] -= np.einsum("nij,nj->ni", mixing, pumped)


def tunnelling(m: Array, RA: Array, TMR: Array, V_half: Array, bias: Array) -> Array:
    """Return Slonczewski's tunnel junction (Phys. Rev. B 71, 024411), linearised about `bias`.

    With ψa and ψb along their magnets, and c = ma·mb:

        je =  G0 [(1 + P² c) V - P (1 + c) (ψa - ψb)]
        Js = -G0 [P V (ma + mb) - ψa (ma + P² mb) + ψb (mb + P² ma)]
    """

    def conductances(V: Array) -> Array:
        """Return G0, G0 P and G0 P²."""
        ratio = TMR / (1 + (V / V_half) ** 2)
        square = ratio / (ratio + 2)
        return np.array([np.ones(len(V)), np.sqrt(square), square]) / (RA * (1 + square))

    (a, b), law = m.swapaxes(0, 1), _blank(len(m))
    G0, G1, G2 = (G[:, None] for G in conductances(bias))
    cosine = (a * b).sum(axis=1, keepdims=True)

    def per_volt(G0: Array, G1: Array, G2: Array) -> Array:
        return np.hstack([-G1 * (a + b), G0 + G2 * cosine])

    # Newton's method: V times the change of the conductances with V.
    change = (conductances(1.0001 * bias) - conductances(0.9999 * bias))[..., None] / 2e-4
    through, further = np.zeros((len(m), 4, 9)), per_volt(*change)
    through[:, :, CHARGE[0]] = per_volt(G0, G1, G2) + further
    through[:, :, CHARGE[1]] = -through[:, :, CHARGE[0]]
    through[:, :, CONSTANT] = -further * bias[:, None]
    for side, own, other, sign in (0, a, b, 1), (1, b, a, -1):
        response = np.hstack([G0 * own + G2 * other, -G1 * (1 + cosine)])
        through[:, :, SPIN[side]] = sign * _outer(response, own)
    for side, own, sign in (0, a, 1), (1, b, -1):
        along = _outer(own, own) @ through[:, :3]
        law[:, SPIN[side]], law[:, CHARGE[side]] = sign * along, sign * through[:, 3]
        law[:, ABSORBED[side]] = sign * (along - through[:, :3])
    return law


def with_given_current(law: Array, j: Array) -> Array:
    """Eliminate the voltage across from a law through which the current density j flows."""
    balance = law[:, CHARGE[0]].copy()
    balance[:, CONSTANT] -= j
    pivot = balance[:, CHARGE[0], None]
    return law - _outer(law[:, :, CHARGE[0]], balance / np.where(pivot == 0, np.inf, pivot))
