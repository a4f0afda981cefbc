"""A field drives the wall of a ferrimagnet such as GdFeCo, at temperatures around its compensation.

Where the two moments cancel, the wall turns back. Where the two angular momenta cancel, it stops
precessing and is fast. The closed form is that of Kim et al., Nat. Mater. 16, 1187 (2017).
"""

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

#: For each sublattice: Ms at 0 K, the exponent of its fall with T, and γ in rad/(s T).
METALS = {"FeCo": (1.1e6, 0.45, 1.935e11), "Gd": (1.4e6, 0.8, 1.759e11)}
TC, ALPHA, B, A, K, J = 500, 0.03, 0.05, 2.5e-12, 4e4, -1e8
WIDTH = np.sqrt(A / K)
#: The temperature at which Ms / γ is the same for both.
BALANCED = TC * (1 - (1.1e6 / 1.935e11 * 1.759e11 / 1.4e6) ** (1 / (0.8 - 0.45)))


def closed_form(T: float) -> float:
    """Return the velocity of a rigid wall with no hard axis."""
    moments = np.array([Ms * (1 - T / TC) ** beta for Ms, beta, _ in METALS.values()])
    spins = moments / [gyro for _, _, gyro in METALS.values()]
    friction = ALPHA * spins.sum()
    force = (moments[0] - moments[1]) * B
    return float(WIDTH * force * friction / (friction**2 + (spins[0] - spins[1]) ** 2))


def velocity(wire: fm.Mesh | fm.Grid, T: float) -> float:
    """Return the velocity that the wall settles to."""
    sublattices = {}
    for name, (Ms, beta, gyro) in METALS.items():
        law = fm.TemperatureLaw(T, TC, "power", beta=beta)
        sublattices[name] = fm.Sublattice(law.Ms(Ms), gamma=fm.MU0 * gyro)
    system = fm.System(wire, alpha=ALPHA, sublattices=sublattices)
    system.neel = fm.states.wall(WIDTH)
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.SublatticeExchange(J))
    system.add(fm.Zeeman(B=(0, 0, B)))
    table = fm.evolve(system, 3e-11, every=1e-12, columns={"wall": fm.wall_position})
    late = table["t"] > 1e-11
    return float(np.polyfit(table["t"][late], table["wall_x"][late], 1)[0])


def main(
    output: str = "results/compensation", coarse: bool = False, grid: bool = False
) -> list[Check]:
    box = fm.Grid if grid else fm.shapes.box
    wire = box((160e-9, 10e-9, 2e-9), cells=(160, 1, 1) if coarse else (160, 4, 1))
    others = [150] if coarse else [*range(150, 270, 20), *range(270, 360, 10), 380, 410, 440]
    temperatures = np.sort([BALANCED, *others])
    found = np.array([velocity(wire, T) for T in temperatures])
    exact = np.array([closed_form(T) for T in temperatures])
    columns = {"T": temperatures, "velocity": found, "closed form": exact}
    units = {"T": "K", "velocity": "m/s", "closed form": "m/s"}
    fm.Table(columns, units).plot(path=f"{output}/velocity.png")
    peak = closed_form(BALANCED)
    at_peak = found[temperatures == BALANCED][0]
    return [
        Check(
            "Ferrimagnet: m/s of a wall at the compensation",
            at_peak,
            peak,
            0.01 * peak,
            CLOSED_FORM,
        ),
        Check(
            "Ferrimagnet: largest error of that against T, in m/s",
            np.abs(found - exact).max(),
            0,
            0.01 * peak,
            CLOSED_FORM,
        ),
    ]


if __name__ == "__main__":
    report(main())
