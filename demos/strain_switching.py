"""Two pulses of stress in its substrate reverse an elliptical nanomagnet of galfenol.

A stress sets only an axis, so one pulse cannot turn m by more than 90°. Here the first pulls along
60° and the second along 120°, as in the scheme of Biswas et al., Nano Lett. 17, 3478 (2017). The
substrate's sides carry the stress, and the elastic solve finds how much of it reaches the magnet.
"""

from functools import partial

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, FEMAG, Check, report

MS, A, ALPHA, STRETCH = 1.3e6, 1.8e-11, 0.2, 2.5e-4
AXES, THICKNESS, SUBSTRATE = (20e-9, 18e-9), 4e-9, (80e-9, 80e-9, 16e-9)
#: The stress in Pa, the directions of the pulses, their length, and the time in which they rise.
STRESS, ANGLES, LENGTH, RISE = 3e8, np.radians([60, 120]), 3e-10, 3e-11
NORMALS = {"xmin": (-1, 0, 0), "xmax": (1, 0, 0), "ymin": (0, -1, 0), "ymax": (0, 1, 0)}


def traction(normal: tuple[int, int, int], t: float) -> np.ndarray:
    """Return the force per area on the side of the substrate that has a normal."""
    found = np.zeros(3)
    for k, angle in enumerate(ANGLES):
        along = np.array([np.cos(angle), np.sin(angle), 0])
        height = np.interp(t - k * LENGTH, [0, RISE, LENGTH, LENGTH + RISE], [0, 1, 1, 0])
        found += STRESS * height * along * (along @ normal)
    return found


def main(
    output: str = "results/strain_switching", coarse: bool = False, grid: bool = False
) -> list[Check]:
    magnet = fm.solids.cylinder(AXES[0], THICKNESS).scale((1, AXES[1] / AXES[0], 1))
    substrate = fm.solids.box(SUBSTRATE).translate((0, 0, -(SUBSTRATE[2] + THICKNESS) / 2))
    solids = {"magnet": magnet, "substrate": substrate}
    h = 8e-9 if coarse else 4e-9
    if grid:
        mesh = fm.Grid.from_solids(solids, (h, h, THICKNESS))
    else:
        mesh = fm.Mesh.from_solids(solids, {"magnet": h, "substrate": 2 * h})
    sides = {name: partial(traction, normal) for name, normal in NORMALS.items()}
    body = fm.Elasticity.isotropic({"magnet": 120e9, "substrate": 80e9}, 0.3, traction=sides)
    system = fm.System(mesh, {"magnet": MS}, ALPHA, m=(1, 0, 0))
    coupling = fm.Magnetoelastic.from_magnetostriction(STRETCH, STRETCH, body)
    system.add(fm.Exchange(A), fm.Demag(), coupling)
    fm.minimize(system)

    fm.evolve(system, LENGTH, every=4e-12, output=output)
    m = system.m.average()
    body.strain[0, 1].plot(f"{output}/shear.png", y=0)
    table = fm.evolve(system, 4 * LENGTH, every=4e-12, output=output)
    fm.Table.read(output).plot(path=f"{output}/reversal.png")

    # A rigid m would point where the energies of a few uniform states say.
    system.t = LENGTH
    energies = []
    for direction in (1, 0, 0), (1, 1, 0), (0, 1, 0), (-1, 1, 0):
        system.m = direction
        energies.append(system.energy())
    rigid = np.degrees(np.arctan2(energies[3] - energies[1], energies[2] - energies[0]) / 2)
    angle = np.degrees(np.arctan2(m[1], m[0]))
    return [
        Check("Strain switching: degrees of m in the first pulse", angle, rigid, 2, FEMAG),
        Check("Strain switching: mx at the end", table["mx"][-1], -1, 0.02, CLOSED_FORM),
    ]


if __name__ == "__main__":
    report(main())
