"""The bands of a magnonic crystal, and its first gap against a finite crystal's transmission.

An endless film has stripes of two materials, and is magnetised along them. The bands need one
period. The finite crystal lies between two plain leads, whose ends absorb, and an antenna on one
lead sends surface waves through it.
"""

import numpy as np

import femag as fm
from femag.demos import FEMAG, Check, report

PERIOD, THICKNESS, LEAD = 40e-9, 4e-9, 600e-9
HIGH, LOW = 9e5, 7e5


def film(length, Ms, alpha, h, grid, periodic):
    box = fm.Grid if grid else fm.shapes.box
    mesh = box((length, h, THICKNESS), cells=(round(length / h), 1, 1), periodic=periodic)
    system = fm.System(mesh, Ms, alpha, m=(0, 1, 0))
    system.add(fm.Exchange(1.3e-11), fm.Demag(), fm.Zeeman(H=(0, 1e5, 0)))
    return system


def stripes(x):
    return np.where(x[0] % PERIOD < PERIOD / 2, HIGH, LOW)


def transmission(periods, f, h, grid):
    """Return the amplitude behind the crystal, over that in a film without it."""
    end, amplitudes = periods * PERIOD / 2, []

    def alpha(x):
        return 1e-4 + 0.5 * (2 * (np.abs(x[0]) - end) / LEAD - 1).clip(0) ** 2

    def antenna(x):
        return 100 * np.exp(-(((x[0] + end + LEAD / 4) / 8e-9) ** 2)), 0, 0

    for length in end, 0:

        def Ms(x, length=length):
            return np.where(np.abs(x[0]) < length, stripes(x), (HIGH + LOW) / 2)

        response = fm.susceptibility(film(2 * (end + LEAD), Ms, alpha, h, grid, "y"), antenna, f)
        behind = [profile.at((end + LEAD / 4, 0, 0)) for profile in response.profiles]
        amplitudes.append(np.linalg.norm(behind, axis=1))
    return amplitudes[0] / amplitudes[1]


def main(output="results/magnonic_crystal", coarse=False, grid=False):
    h, periods, count = (4e-9, 40, 60) if coarse else (2e-9, 80, 300)
    k = np.linspace(0, np.pi / PERIOD, 3 if coarse else 21)
    bands = fm.eigenmodes(film(PERIOD, stripes, 0, h, grid, "xy"), 3, k=np.outer(k, (1, 0, 0)))
    bands.plot(f"{output}/bands.png")
    edges = bands.frequencies[-1, :2]
    gap = edges[1] - edges[0]
    f = np.linspace(edges[0] - gap / 2, edges[1] + gap / 2, count)
    passed = transmission(periods, f, h, grid)
    table = fm.Table({"f": f, "transmission": passed}, {"f": "Hz", "transmission": "1"})
    table.plot(path=f"{output}/transmission.png")
    # A Bragg mirror passes 1 / cosh(κL) in the middle of its gap, and 1 / √(1 + κ²L²) at the edges.
    level = 1 / np.hypot(1, np.arccosh(1 / passed.min()))
    stopped = f[passed < level][[0, -1]]
    return [
        Check(f"Magnonic crystal: the gap's {side} edge in GHz", *values, gap / 1e10, FEMAG)
        for side, values in zip(("lower", "upper"), np.array([stopped, edges]).T / 1e9, strict=True)
    ]


if __name__ == "__main__":
    report(main())
