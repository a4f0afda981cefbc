"""µMAG standard problem 2: the coercivity and the remanence of a bar in a field along [111]."""

import numpy as np

import femag as fm
from femag.demos import PROGRAM, Check, report

MS, A = 8e5, 1.3e-11
L_EX = np.sqrt(2 * A / (fm.MU0 * MS**2))
# Width in l_ex: Hc / Ms and the remanent mx and my, from Donahue's solution as submitted to µMAG.
REFERENCE = {5: (0.05612, 0.9999, 0), 10: (0.05454, 0.9989, 0), 20: (0.04991, 0.9701, 0.0819)}


def main(output="results/sp2", coarse=False, grid=False):
    checks, box = [], fm.Grid if grid else fm.shapes.box
    for width in [5] if coarse else REFERENCE:
        d, n = width * L_EX, 5 if coarse else 6 + 3 * width // 2
        mesh = box((5 * d, d, d / 10), cells=(5 * n, n, max(1, width // 10)))
        system = fm.System(mesh, MS, m=(1, 1, 1))
        system.add(fm.Exchange(A), fm.Demag())
        sizes = np.concatenate([np.linspace(0.1, -0.045, 30), np.linspace(-0.046, -0.06, 57)])
        loop = fm.hysteresis(system, H=np.outer(sizes * MS, np.ones(3) / np.sqrt(3)))
        loop.plot("mx", "my", path=f"{output}/loop_{width}.png")

        coercivity, *remanence = REFERENCE[width]
        checks.append(
            Check(
                f"SP2, {width} l_ex: Hc / Ms",
                loop.coercivity / MS,
                coercivity,
                0.02 * coercivity,
                PROGRAM,
            )
        )
        for name, reference in zip(("mx", "my"), remanence, strict=True):
            value = loop[name][np.abs(sizes).argmin()]
            checks.append(
                Check(f"SP2, {width} l_ex: remanent {name}", value, reference, 0.005, PROGRAM)
            )
    return checks


if __name__ == "__main__":
    report(main())
