"""The states of a cube of magnetite, and how long each lasts at 300 K, against its size.

A small grain lies along one of its eight easy axes, and forgets that within the laboratory's time.
A larger one keeps it for geological times, until a vortex takes over. The constants are those of
Williams and Dunlop (J. Geophys. Res. 100, 3859), rounded.
"""

import numpy as np
from matplotlib.figure import Figure

import femag as fm
from femag.demos import CLOSED_FORM, Check, report
from femag.pictures.figures import save

MS, A, K1, ALPHA = 4.8e5, 1.34e-11, -1.25e4, 0.1
T, K_B = 300, 1.380649e-23


def grain(side, grid):
    cells = (max(round(side / 6e-9), 4),) * 3
    mesh = fm.Grid((side,) * 3, cells) if grid else fm.shapes.box((side,) * 3, h=side / cells[0])
    system = fm.System(mesh, MS, ALPHA)
    system.add(fm.Exchange(A), fm.CubicAnisotropy(K1), fm.Demag())
    return system


def nearest(state, others):
    """Return the one whose mean m lies nearest to that of a state."""
    return min(others, key=lambda other: np.linalg.norm(other.average() - state.average()))


def main(output="results/magnetite", coarse=False, grid=False):
    sides = np.array([30] if coarse else [30, 36, 42, 48, 54, 70, 80]) * 1e-9
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    checks = []
    for side in sides:
        system = grain(side, grid)
        lowest, *others = states = fm.find_minima(system, 24, seed=1)
        moments = [np.linalg.norm(state.m.average()) for state in states]
        energies = [(state.energy - lowest.energy) / (K_B * T) for state in states]
        dots = left.scatter([side * 1e9] * len(states), moments, c=energies, vmin=0, vmax=100)
        # The ways to the nearest state, of which a grain has several.
        path = fm.energy_path(system, [lowest.m, nearest(lowest, others).m])
        if 3 < path.barrier / (K_B * T) < 200:
            time = path.lifetime(T)
            right.errorbar(side * 1e9, time, time.error, fmt="o", c="C0")
        if side == sides[0]:
            barrier = path.barrier / (-K1 * side**3 / 12)
            checks.append(
                Check("States of a 30 nm cube of magnetite", len(states), 8, 0, CLOSED_FORM)
            )
            checks.append(
                Check("Their barrier over that of a macrospin", barrier, 1, 0.1, CLOSED_FORM)
            )
    figure.colorbar(dots, ax=left, label="energy above the lowest (kT)")
    left.set(xlabel="side (nm)", ylabel="|m| of each state")
    right.set(xlabel="side (nm)", ylabel="time to one neighbouring state (s)", yscale="log")
    save(figure, f"{output}/magnetite.png")
    return checks


if __name__ == "__main__":
    report(main())
