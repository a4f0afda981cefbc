"""The Stoner-Wohlfarth astroid of a uniaxial grain, and the energy of a chiral wall."""

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

MS, A, KU, D = 8e5, 1.3e-11, 5e5, 1.5e-3
HK = 2 * KU / (fm.MU0 * MS)


def main(output="results/astroid", coarse=False):
    grain = fm.System(fm.shapes.box((3e-9,) * 3, cells=(1, 1, 1)), MS)
    grain.add(fm.Exchange(A), fm.UniaxialAnisotropy(KU, axis=(0, 0, 1)))
    angles = np.radians([0, 45] if coarse else [0, 5, 15, 30, 45, 60, 75, 85])
    sizes, found = np.arange(0.451, 1.05, 0.004), []
    for angle in angles:
        grain.m = (0, 0, 1)
        mz = fm.hysteresis(grain, H=np.outer(-HK * sizes, (np.sin(angle), 0, np.cos(angle))))["mz"]
        found.append(sizes[np.argmax(mz < 0)] - 0.002)
    exact = (np.sin(angles) ** (2 / 3) + np.cos(angles) ** (2 / 3)) ** -1.5
    columns = {"angle in degrees": np.degrees(angles), "femag": found, "astroid": exact}
    fm.Table(columns).plot(path=f"{output}/astroid.png")

    strip = fm.System(fm.shapes.box((100e-9, 1e-9, 1e-9), cells=(200, 1, 1)), MS)
    stiff_across = fm.Exchange(np.diag([A, 1e3 * A, A]))  # So that m varies along x only.
    strip.add(stiff_across, fm.UniaxialAnisotropy(KU, axis=(0, 0, 1)), fm.InterfaceDMI(D))
    energies = []
    for start in ((0, 0, 1), fm.states.wall(5e-9, middle=(1, 1, 0))):
        strip.m = start
        energies.append(fm.minimize(strip).energy)
    wall, closed = (energies[1] - energies[0]) / 1e-18, 4 * np.sqrt(A * KU) - np.pi * D
    return [
        *(
            Check(f"Astroid: field over Hk at {np.degrees(a):.0f}°", h, e, 0.01 * e, CLOSED_FORM)
            for a, h, e in zip(angles, found, exact, strict=True)
        ),
        Check(
            "Wall energy 4√(AK) − πD in mJ/m²", 1e3 * wall, 1e3 * closed, 10 * closed, CLOSED_FORM
        ),
    ]


if __name__ == "__main__":
    report(main())
