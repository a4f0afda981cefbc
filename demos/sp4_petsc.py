"""µMAG standard problem 4 by the route of Abert's paper, with every product and solve in PETSc."""

import femag as fm
from femag.demos import PROGRAM, Check, distance, report


def main(output="results/sp4_petsc", coarse=False):
    mesh = fm.shapes.box((500e-9, 125e-9, 3e-9), cells=(40, 10, 1) if coarse else (100, 25, 2))
    with fm.petsc_only():
        system = fm.System(mesh, Ms=8e5, alpha=0.02, gamma=2.211e5, m=(1, 0.25, 0.1))
        system.add(fm.Exchange(A=1.3e-11), fm.Demag("fredkin-koehler", bem="bempp"))
        fm.minimize(system)

        system.add(fm.Zeeman(B=(-24.6e-3, 4.3e-3, 0)))
        until = 5e-11 if coarse else 1e-9
        table = fm.evolve(system, until, every=1e-12, method="tangent-plane", output=output)
    table.plot("mx", "my", "mz", path=f"{output}/m.png")

    name = "SP4 by tangent-plane steps and bempp-cl, in PETSc: the same"
    return [Check(name, distance(table, "sp4"), 0, 0.05, PROGRAM)]


if __name__ == "__main__":
    report(main())
