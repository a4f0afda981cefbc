"""A disc of nickel oxide on platinum, whose Néel vector a spin-orbit torque turns at terahertz.

The device and the material are those of Khymyn et al., Sci. Rep. 7, 43705 (2017).
"""

import numpy as np
from scipy.constants import e, hbar

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

#: Each sublattice's Ms, and the fields in tesla of the exchange, the easy axis and the hard axis.
MS, B_EXCHANGE, B_EASY, B_HARD = 3.51e5, 490, 0.0625, 1.57
ALPHA, GYRO, THICKNESS = 3.5e-3, 1.76e11, 5e-9
#: The two sublattices share the spin current of a spin Hall angle of 0.1.
THETA = 0.05
#: The current density whose torque equals that of one tesla.
PER_TESLA = 2 * e * MS * THICKNESS / (hbar * THETA)
#: From here on, the easy axis can no longer hold the Néel vector.
THRESHOLD = B_EASY / 2 * PER_TESLA
RISE, UNTIL = 5e-12, 25e-12


def drive(mesh: fm.Mesh | fm.Grid, j: float) -> fm.Table:
    """Return the table of a run in which the current density rises to j and stays there."""
    sublattices = {"up": fm.Sublattice(MS), "down": fm.Sublattice(MS)}
    system = fm.System(mesh, alpha=ALPHA, gamma=fm.MU0 * GYRO, sublattices=sublattices)
    system.neel = (1, 0, 0)
    system.add(fm.Exchange(5e-12), fm.SublatticeExchange(-B_EXCHANGE * MS), fm.Demag())
    system.add(fm.UniaxialAnisotropy(B_EASY * MS / 2, (1, 0, 0)))
    system.add(fm.UniaxialAnisotropy(-B_HARD * MS / 2, (0, 0, 1), name="hard_axis"))
    system.add(fm.SpinOrbitTorque(lambda t: j * min(t / RISE, 1), (0, 0, 1), THETA, THICKNESS))
    return fm.evolve(system, UNTIL, every=2e-14)


def angle(table: fm.Table) -> np.ndarray:
    """Return how far the Néel vector has turned in the easy plane."""
    return np.abs(np.unwrap(np.arctan2(table["ny"], table["nx"])))


def frequency(table: fm.Table) -> float:
    """Return how often in a second the Néel vector goes round, late in a run."""
    late = table["t"] > UNTIL / 2
    return float(np.polyfit(table["t"][late], angle(table)[late], 1)[0] / (2 * np.pi))


def main(
    output: str = "results/terahertz_oscillator", coarse: bool = False, grid: bool = False
) -> list[Check]:
    stack = fm.Grid.stack if grid else fm.shapes.stack
    mesh = stack({"oxide": THICKNESS}, radius=20e-9, h=10e-9 if coarse else 4e-9, dz=THICKNESS)
    currents = THRESHOLD * np.array([0.8, 6] if coarse else [0.4, 0.8, 1.1, 1.5, 2, 3, 4, 5, 6])
    tables = [drive(mesh, j) for j in currents]
    found = np.array([frequency(table) for table in tables])
    # Far above the threshold, the damping alone balances the torque.
    balanced = GYRO * currents / (2 * np.pi * ALPHA * PER_TESLA)
    columns = {"j": currents, "frequency": found, "without the easy axis": balanced}
    units = {"j": "A/m^2", "frequency": "Hz", "without the easy axis": "Hz"}
    fm.Table(columns, units).plot(path=f"{output}/frequency.png")
    tables[-1].plot("nx", "mz", path=f"{output}/motion.png")
    tilt = np.degrees(angle(tables[0 if coarse else 1])[-1])
    held = np.degrees(np.arcsin(0.8) / 2)
    return [
        Check(
            "Antiferromagnet: tilt in degrees at 0.8 of the threshold", tilt, held, 0.1, CLOSED_FORM
        ),
        Check(
            "Antiferromagnet: THz at six times the threshold",
            found[-1] / 1e12,
            balanced[-1] / 1e12,
            0.005,
            CLOSED_FORM,
        ),
    ]


if __name__ == "__main__":
    report(main())
