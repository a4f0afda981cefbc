"""The spin-wave standard problem of Venkat et al., IEEE Trans. Magn. 49, 524 (2013).

A permalloy stripe of 1000×50×1 nm is biased along its length. A sinc pulse excites its waves, and
their lowest branch is compared with the Bloch modes of one slice of an endless stripe.
"""

import time

import numpy as np

import femag as fm
from femag.demos import FEMAG, Check, report

BIAS, F_MAX, K_MAX = 8.04e5, 5e11, 2 * np.pi * 0.1255e9
#: The problem's own pulse is 4e5 A/m. A weaker one keeps the waves linear.
PULSE, DELAY = 4e3, 5e-11


def stripe(length, width, grid, periodic=""):
    box, size = fm.Grid if grid else fm.shapes.box, (length, width, 1e-9)
    mesh = box(size, cells=(round(length / 2e-9), round(width / 2e-9), 1), periodic=periodic)
    system = fm.System(mesh, Ms=8.6e5, alpha=1e-4, gamma=2.21e5, m=(1, 0, 0))
    system.add(fm.Exchange(1.3e-11), fm.Demag(), fm.Zeeman(H=(BIAS, 0, 0)))
    fm.minimize(system)
    return system


def by_pulse(length, width, until, grid):
    system = stripe(length, width, grid)

    def pulse(x, t):
        return 0, PULSE * np.sinc(K_MAX * x[0] / np.pi) * np.sinc(2 * F_MAX * (t - DELAY)), 0

    system.add(fm.Zeeman(H=pulse, name="pulse"))
    line = np.linspace((1e-9 - length / 2, 0, 0), (length / 2 - 1e-9, 0, 0), round(length / 2e-9))
    table = fm.evolve(system, until=until, every=1e-12, record={"axis": line})
    return fm.dispersion(table, "axis")


def main(output="results/spin_waves", coarse=False, grid=False):
    length, width, until = (400e-9, 8e-9, 4e-10) if coarse else (1e-6, 50e-9, 5e-9)
    k = np.linspace(-2.4e8, 2.4e8, 25)
    start = time.perf_counter()
    waves = by_pulse(length, width, until, grid)
    middle = time.perf_counter()
    bands = fm.eigenmodes(stripe(2e-9, width, grid, "x"), 3, k=np.outer(k, (1, 0, 0)))
    speed_up = (middle - start) / (time.perf_counter() - middle)

    figure = waves.plot(f_max=1.5e11, k_max=3e8)
    bands.plot(f"{output}/dispersion.png", ax=figure.axes[0])
    error = np.abs(waves.peaks(k, 1)[:, 0] / bands.frequencies[:, 0] - 1).max()
    name = "Spin waves: the pulse's lowest branch off the Bloch modes"
    checks = [Check(name, error, 0, 0.01, FEMAG)]
    if not coarse:
        name = "Spin waves: the Bloch modes' time over the pulse's"
        checks.append(Check(name, 1 / speed_up, 0, 1 / 20, FEMAG))
    return checks


if __name__ == "__main__":
    report(main())
