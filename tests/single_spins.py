"""The single spins that the tests of thermal rates share."""

from crystals import BOXES

import femag as fm

MS, K, T = 8e5, 1e5, 300
KT, BK = 1.380649e-23 * T, 2 * K / MS
AXIAL = [(0, 0, 1), (1, 0, 0), (0, 0, -1)]


def spin(kind, sigma, alpha, anisotropy=None, **options):
    """Return a cube with KV = sigma kT. On a mesh, a huge exchange holds its corners together."""
    side = (sigma * KT / K) ** (1 / 3)
    system = fm.System(BOXES[kind]((side,) * 3, (1, 1, 1), **options), MS, alpha, m=(0, 0, 1))
    system.add(anisotropy or fm.UniaxialAnisotropy(K, (0, 0, 1)))
    if kind == "mesh":
        system.add(fm.Exchange(9e-10))
    return system
