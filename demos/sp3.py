"""µMAG standard problem 3: the size of a cube at which a vortex costs less than a flower state."""

import numpy as np

import femag as fm
from femag.demos import PROGRAM, Check, report

MS, EDGE = 1e6, 40e-9
KM = fm.MU0 * MS**2 / 2
# Demag, exchange and anisotropy energy over Km V: Martins's solution, as submitted to µMAG.
REFERENCE = {"flower": (0.2792, 0.0177, 0.0056), "vortex": (0.0780, 0.1724, 0.0521)}


def main(output="results/sp3", coarse=False, grid=False):
    box = fm.Grid if grid else fm.shapes.box
    system = fm.System(box((EDGE,) * 3, cells=(10 if coarse else 26,) * 3), MS)
    exchange = fm.Exchange(A=KM * (EDGE / 8.47) ** 2)
    system.add(fm.Demag(), exchange, fm.UniaxialAnisotropy(0.1 * KM, axis=(0, 0, 1)))
    starts = {"flower": (0, 0, 1), "vortex": fm.states.vortex(axis=(1, 0, 0))}

    sizes, totals, checks = [8.2, 8.35, 8.47, 8.55], {name: [] for name in starts}, []
    for size in sizes:
        exchange.A = KM * (EDGE / size) ** 2  # The same as a larger cube, without a new mesh.
        for name, start in starts.items():
            system.m = start
            fm.minimize(system, keep_symmetry=True)  # The flower is a saddle against twisting.
            parts = np.array([system.energy(term) for term in system.terms]) / (KM * EDGE**3)
            parts[2] += 0.1  # The problem counts the anisotropy energy from the easy axis.
            totals[name].append(parts.sum())
            if size == 8.47:
                for term, *values in zip(system.terms, parts, REFERENCE[name], strict=True):
                    checks.append(
                        Check(
                            f"SP3: {name}, {term.name} energy",
                            *values,
                            0.007 if coarse else 0.003,
                            PROGRAM,
                        )
                    )
    fm.Table({"L / l_ex": sizes} | totals).plot(path=f"{output}/energies.png")
    crossover = np.interp(0, np.subtract(totals["flower"], totals["vortex"]), sizes)
    return [
        Check(
            "SP3: crossover size in l_ex",
            crossover,
            8.47,
            8.47 * (0.02 if coarse else 0.005),
            PROGRAM,
        ),
        *checks,
    ]


if __name__ == "__main__":
    report(main())
