"""A laser spot heats a granular FePt film past its Curie point, while a head writes three bits.

The head's field is an eighth of the anisotropy field, so only grains that cool in it are written.
"""

import numpy as np
from scipy.optimize import brentq

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

#: FePt at 0 K.
MS, A, K, TC, MOMENT, COUPLING = 1.1e6, 2.2e-11, 7e6, 700, 3.23 * fm.MU_B, 0.15
LENGTH, WIDTH, THICKNESS, GRAIN, ROOM = 72e-9, 48e-9, 5e-9, 6e-9, 300
#: The spot's standard deviation, its speed, and the heat in W/m³ at its middle.
SPOT, SPEED, HEAT = 10e-9, 70, 5.3e19
#: The resistance in m² K/W to the heat sink below, and the head's field.
RESISTANCE, B = 2.5e-9, 1.5
#: The spot starts before the film, and the run ends when the film has nearly cooled.
START = -LENGTH / 2 - 1.5 * SPOT
UNTIL = (LENGTH + 4.5 * SPOT) / SPEED


def laser(x: np.ndarray, t: float) -> np.ndarray:
    """Return the heat that the film absorbs."""
    return HEAT * np.exp(-((x[0] - START - SPEED * t) ** 2 + x[1] ** 2) / (2 * SPOT**2))


def head(t: float) -> tuple[float, float, float]:
    """Return the field: down, up in the middle third of the film, and down again."""
    # The grains take on the field while they cool, a little behind the spot's middle.
    cooling = START + SPEED * t - 0.7 * SPOT
    return 0, 0, B * np.tanh((LENGTH / 6 - abs(cooling)) / 1e-9)


def order(T: float) -> float:
    """Return the length of m in equilibrium, by the mean field."""
    ratio = 3 * TC / T
    return float(brentq(lambda m: 1 / np.tanh(ratio * m) - 1 / (ratio * m) - m, 0.01, 1))


def main(output: str = "results/heat_assisted_writing", coarse: bool = False) -> list[Check]:
    film = fm.solids.box((LENGTH, WIDTH, THICKNESS))
    grains = fm.solids.voronoi(film, size=GRAIN, seed=1, columnar=True)
    # The coarse version has larger cells, and no noise.
    cell = 3e-9 if coarse else 2e-9
    mesh = fm.Grid.from_solids(grains, h=(cell, cell, THICKNESS))
    # No exchange joins the grains, and all start up.
    system = fm.System(mesh, MS, COUPLING, m=(0, 0, order(ROOM)), separate=True)
    heat = fm.Heating(laser, 5, 3e6, sinks={"zmin": (ROOM, RESISTANCE)}, initial=ROOM)
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.Demag(), fm.Zeeman(B=head))
    system.add(fm.LandauLifshitzBloch(heat.temperature, TC, MOMENT, seed=1, noise=not coarse))
    table = fm.evolve(system, UNTIL, every=UNTIL / 200)
    table.plot("mz", "T_max", path=f"{output}/heat.png")
    system.m.plot(f"{output}/bits.png", component="z", cmap="coolwarm")

    def mz(x: float, y: float) -> float:
        """Return the mean mz along 8 nm of a line, over the length of m in equilibrium there."""
        points = [(x + step, y, 0) for step in np.linspace(-4e-9, 4e-9, 9)]
        lengths = [order(T) for T in heat.temperature.at(points)]
        return float(np.mean(system.m.at(points)[:, 2] / lengths))

    places = {
        "in the first bit": (-LENGTH / 3, 0, -1),
        "in the second": (0, 0, 1),
        "in the third": (LENGTH / 3, 0, -1),
        "beside the first": (-LENGTH / 3, 0.45 * WIDTH, 1),
    }
    limit = 0.01 if coarse else 0.05
    return [
        Check(f"Heat-assisted writing: mz / me {name}", mz(x, y), written, limit, CLOSED_FORM)
        for name, (x, y, written) in places.items()
    ]


if __name__ == "__main__":
    report(main())
