"""µMAG standard problem 5: a current moves a vortex, by Zhang and Li's torque."""

import femag as fm
from femag.demos import PROGRAM, Check, distance, report


def vortex(cells, alpha=0.1, box=fm.shapes.box):
    mesh = box((100e-9, 100e-9, 10e-9), cells=cells)
    system = fm.System(mesh, Ms=8e5, alpha=alpha, gamma=2.211e5, m=fm.states.vortex())
    system.add(fm.Exchange(A=1.3e-11), fm.Demag())
    fm.minimize(system)
    return system


def main(output="results/sp5", coarse=False, grid=False):
    box = fm.Grid if grid else fm.shapes.box
    system = vortex((30, 30, 2) if coarse else (50, 50, 4), box=box)
    system.add(fm.ZhangLi(j=(1e12, 0, 0), P=1, xi=0.05))
    table = fm.evolve(system, until=2e-10 if coarse else 8e-9, every=1e-11, output=output)
    table.plot("mx", "my", path=f"{output}/m.png")
    checks = [
        Check("SP5: largest difference in ⟨m⟩ from OOMMF", distance(table, "sp5"), 0, 0.02, PROGRAM)
    ]
    if not coarse:  # The mean over the last turn stands for the equilibrium.
        last = table["t"] > 8e-9 - 1 / 0.74e9
        for name, oommf in (("mx", -0.2147), ("my", 0.0188)):
            checks.append(
                Check(
                    f"SP5: {name} at equilibrium", table[name][last].mean(), oommf, 0.005, PROGRAM
                )
            )
    return checks


if __name__ == "__main__":
    report(main())
