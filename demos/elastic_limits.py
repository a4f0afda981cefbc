"""Two limits that need a large body or a long run: Eshelby's sphere, and the energy of sound."""

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

RADIUS, NU = 5e-9, 0.3
C11, C12, C44, RHO, MS, B1, B2, B = 250e9, 160e9, 118e9, 8900, 4.8e5, 6.21e6, 8.496e6, 0.2


def held_share(coarse: bool) -> float:
    """Return a sphere's strain in a matrix of its own stiffness, over that of a free sphere."""
    ball = fm.solids.sphere(RADIUS)
    solids = {"ball": ball, "matrix": fm.solids.box(((6 if coarse else 12) * RADIUS,) * 3) - ball}
    h = RADIUS / (2 if coarse else 5)
    mesh = fm.Mesh.from_solids(solids, {"ball": h, "matrix": 3.5 * h})
    system = fm.System(mesh, {"ball": MS}, m=(0, 0, 1))
    body = fm.Elasticity.isotropic(200e9, NU)
    system.add(fm.Magnetoelastic.from_magnetostriction(1e-5, 1e-5, body))
    # An endless matrix lies between a free piece of it and a clamped one.
    free = body.strain.average("ball")[2, 2]
    body.clamped = "boundary"
    return float(free + body.strain.average("ball")[2, 2]) / 2e-5


def ringing(periods: int, grid: bool) -> fm.Table:
    """Return the table of an undamped spin wave, which trades its energy with sound."""
    frequency = 28.025e9 * B
    wavelength = np.sqrt(C44 / RHO) / frequency
    k = 2 * np.pi / wavelength
    cells = 24 if grid else 16
    box = fm.Grid if grid else fm.shapes.box
    column = box(np.array([1, 1, cells]) * wavelength / cells, (1, 1, cells), periodic="xyz")
    system = fm.System(column, MS, alpha=0, m=(0, 0, 1))
    system.add(fm.Zeeman(B=(0, 0, B)), fm.Magnetoelastic(B1, B2, fm.Elasticity(C11, C12, C44, RHO)))
    ground = system.energy()
    system.m = lambda x: (0.01 * np.cos(k * x[2]), 0.01 * np.sin(k * x[2]), 1)
    table = fm.evolve(system, periods / frequency, every=0.5 / frequency)
    columns = {"t": table["t"], "whole": table["E"] - ground, "kinetic": table["E_kinetic"]}
    return fm.Table(columns, {"t": "s", "whole": "J", "kinetic": "J"})


def main(
    output: str = "results/elastic_limits", coarse: bool = False, grid: bool = False
) -> list[Check]:
    periods = 10 if coarse else 1000
    table = ringing(periods, grid)
    table.plot(path=f"{output}/energies.png")
    drift = np.abs(table["whole"] / table["whole"][0] - 1).max()
    name = f"Magnons and phonons: drift of the energy in {periods} periods"
    checks = [Check(name, drift, 0, 1e-6 * periods, CLOSED_FORM)]
    if not grid:  # A grid makes a staircase of the sphere.
        eshelby = 2 * (4 - 5 * NU) / (15 * (1 - NU))
        name = "A sphere in a matrix: its share of the free strain"
        limit = (0.04 if coarse else 0.01) * eshelby
        checks.append(Check(name, held_share(coarse), eshelby, limit, CLOSED_FORM))
    return checks


if __name__ == "__main__":
    report(main())
