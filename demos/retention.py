"""The retention time of a perpendicular MRAM cell at 300 K, against its diameter.

A small cell reverses as a whole, and a large one by a wall. The wall's spin waves are softer than
those of the uniform state, so its prefactor is far above the 1 GHz that is often assumed (Desplat
and Kim, Phys. Rev. Lett. 125, 107201). The smallest cell is checked against Brown's formula.
"""

import numpy as np
from matplotlib.figure import Figure

import femag as fm
from femag.demos import CLOSED_FORM, Check, report
from femag.pictures.figures import save

MS, A, K, ALPHA, THICKNESS = 1.0e6, 1.5e-11, 8e5, 0.01, 1.5e-9
T, K_B, GAMMA, YEAR = 300, 1.380649e-23, 1.76085963e11, 3.156e7


def cell(diameter, grid):
    h = min(2e-9, diameter / 6)
    if grid:
        n = round(diameter / h)
        disk = {"free": lambda x: np.hypot(*x[:2]) < diameter / 2}
        mesh = fm.Grid((diameter, diameter, THICKNESS), (n, n, 1), regions=disk)
    else:
        mesh = fm.shapes.cylinder(diameter / 2, THICKNESS, h=h)
    system = fm.System(mesh, MS, ALPHA, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.Demag())
    return system


def brown(path, moment):
    """Return the mean time of an axial macrospin with that barrier."""
    sigma = path.barrier / (K_B * T)
    frequency = ALPHA * GAMMA * 2 * path.barrier / moment / (1 + ALPHA**2)
    return np.exp(sigma) / (frequency * np.sqrt(sigma / np.pi))


def main(output="results/retention", coarse=False, grid=False):
    diameters = np.array([6, 24] if coarse else [6, 12, 18, 24, 32, 40, 50]) * 1e-9
    systems = [cell(diameter, grid) for diameter in diameters]
    paths = [fm.energy_path(system, [(0, 0, 1), (1, 0, 0), (0, 0, -1)]) for system in systems]
    times = [path.lifetime(T) for path in paths]

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.errorbar(diameters * 1e9, times, [own.error for own in times], fmt="o-", label="computed")
    assumed = [path.lifetime(T, tau0=1e-9) for path in paths]
    left.plot(diameters * 1e9, assumed, "--", label="with an attempt time of 1 ns")
    left.axhline(10 * YEAR, c="grey", lw=1, label="ten years")
    left.set(xlabel="diameter (nm)", ylabel="retention time (s)", yscale="log")
    left.legend()
    paths[-1].plot(unit="kT", T=T, ax=right, title=f"{diameters[-1] * 1e9:.0f} nm")
    save(figure, f"{output}/retention.png")

    ratio = times[0] * times[0].spin_waves / brown(paths[0], np.linalg.norm(systems[0].moment()))
    return [Check("Retention of 6 nm without spin waves, over Brown's", ratio, 1, 0.3, CLOSED_FORM)]


if __name__ == "__main__":
    report(main())
