"""µMAG standard problem 4: a permalloy film switches in a field."""

import femag as fm
from femag.demos import PROGRAM, Check, distance, report


def main(output="results/sp4", coarse=False, grid=False):
    size = (500e-9, 125e-9, 3e-9)
    mesh = fm.Grid(size, cells=(100, 25, 1)) if grid else fm.shapes.box(size, cells=(100, 25, 2))
    system = fm.System(mesh, Ms=8e5, alpha=0.02, gamma=2.211e5, m=(1, 0.25, 0.1))
    system.add(fm.Exchange(A=1.3e-11), fm.Demag())
    fm.minimize(system)

    system.add(fm.Zeeman(B=(-24.6e-3, 4.3e-3, 0)))
    fm.timings(reset=True)
    table = fm.evolve(
        system, until=2e-10 if coarse else 1e-9, every=1e-12, snapshots=50e-12, output=output
    )
    table.plot("mx", "my", "mz", path=f"{output}/m.png")

    error = distance(table, "sp4")
    fm.echo(f"The run took {fm.timings()['demag field'][0]} demag fields.")
    fm.echo(f"The table, the plot and snapshots.pvd for ParaView are in {output}.")
    checks = [Check("SP4: largest difference in ⟨m⟩ from OOMMF at 2.5 nm", error, 0, 0.02, PROGRAM)]
    if grid:
        name = "SP4: the same from OOMMF on the grid's own cells"
        checks.append(Check(name, distance(table, "sp4_5nm"), 0, 0.002, PROGRAM))
    return checks


if __name__ == "__main__":
    report(main())
