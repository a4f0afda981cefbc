"""The DMI standard problems of Cortés-Ortuño et al., New J. Phys. 20, 113015 (2018)."""

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, PROGRAM, Check, report

MS, A, KU, D = 0.86e6, 13e-12, 0.4e6, 3e-3


def relaxed(mesh, start, dmi):
    system = fm.System(mesh, MS, m=start)
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(KU, axis=(0, 0, 1)), dmi)
    fm.minimize(system)
    return system.m


def radius(m, path):
    """Return where mz changes sign along the x axis, and plot the profile."""
    r = np.linspace(0, 45e-9, 451)
    values = m.at(np.outer(r, (1, 0, 0)))
    columns = {"r": r} | dict(zip(("mx", "my", "mz"), values.T, strict=True))
    fm.Table(columns, {"r": "m"}).plot(path=path)
    i = np.flatnonzero(values[1:, 2] * values[:-1, 2] < 0)[0]
    return 1e9 * (r[i] + r[1] * values[i, 2] / (values[i, 2] - values[i + 1, 2]))


def main(output="results/dmi", coarse=False, grid=False):
    box, stack = (fm.Grid, fm.Grid.stack) if grid else (fm.shapes.box, fm.shapes.stack)
    # The edge problem is one-dimensional, but DMI twists m across a wire too. Interface DMI
    # does not in a wide film, and in a narrow wire bulk DMI only shifts the energy.
    film = box((100e-9, 80e-9, 1e-9), cells=(100 if coarse else 200, 40, 1))
    wire = box((100e-9, 1e-9, 1e-9), cells=(200, 1, 1))
    tilt, left = D / (2 * np.sqrt(A * KU)), (-50e-9, 0, 0)
    interface = relaxed(film, (0, 0, 1), fm.InterfaceDMI(D))
    bulk = relaxed(wire, (0, 0, 1), fm.BulkDMI(D))

    disc = stack({"disc": 2e-9}, radius=50e-9, h=2e-9 if coarse else 1e-9, dz=2e-9)
    neel = relaxed(disc, fm.states.skyrmion(25e-9, polarity=1), fm.InterfaceDMI(D))

    h = 4e-9 if coarse else 2e-9
    system = fm.System(stack({"cylinder": 21e-9}, radius=91.5e-9, h=h), Ms=3.84e5)
    system.m = fm.states.skyrmion(15e-9, helicity=np.pi / 2)
    system.add(fm.Exchange(8.78e-12), fm.BulkDMI(1.58e-3), fm.Zeeman(B=(0, 0, 0.4)))
    fm.minimize(system)

    # The disc's radius is semi-analytic; the cylinder's is OOMMF's on 1 nm cells.
    return [
        Check(
            "DMI: mx at the left edge, interface",
            interface.at(left)[0],
            -tilt,
            0.01 * tilt,
            CLOSED_FORM,
        ),
        Check("DMI: my at the left edge, bulk", bulk.at(left)[1], tilt, 0.01 * tilt, CLOSED_FORM),
        Check(
            "DMI: skyrmion radius in the disc, nm",
            radius(neel, f"{output}/disc.png"),
            22.03,
            0.66 if coarse else 0.22,
            CLOSED_FORM,
        ),
        Check(
            "DMI: in the cylinder, nm",
            radius(system.m, f"{output}/cylinder.png"),
            15.27,
            0.9 if coarse else 0.458,
            PROGRAM,
        ),
    ]


if __name__ == "__main__":
    report(main())
