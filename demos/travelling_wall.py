"""A wall that a field drives along a wire, on a mesh that follows it. It writes an animation.

The velocity is that of Schryer and Walker, J. Appl. Phys. 45, 5406 (1974).
"""

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

MS, A, K, K_HARD, ALPHA, GAMMA = 8e5, 1e-11, 4e5, 4e5, 0.2, 2.211e5
#: Half of Walker's field tilts the wall by 15°, which narrows it.
H, TILT = ALPHA * K_HARD / (fm.MU0 * MS) / 2, np.pi / 12
WIDTH = np.sqrt(A / (K + K_HARD * np.sin(TILT) ** 2))
VELOCITY, CROSS_SECTION, END = GAMMA * WIDTH * H / ALPHA, (40e-9, 2e-9), 100e-9


def run(distance, h, share=1.0, **options):
    """Return the table of a wall that goes a `share` of a distance, from cells of the size h."""
    size = (distance + 2 * END, *CROSS_SECTION)
    wire = fm.shapes.box(size, cells=np.maximum(np.rint(np.divide(size, h)), 1).astype(int))
    start = fm.states.wall(WIDTH, position=-distance / 2, middle=(-np.sin(TILT), np.cos(TILT), 0))
    system = fm.System(wire, MS, ALPHA, GAMMA, start)
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.Zeeman(H=(0, 0, H)))
    system.add(fm.UniaxialAnisotropy(-K_HARD, (1, 0, 0), name="hard_axis"))
    until = share * distance / VELOCITY
    rows = fm.evolve(system, until, every=until / max(200 * share, 20), **options)
    position = {"t": rows["t"], "x": rows["mz"] * size[0] / 2}
    return fm.Table(position, {"t": "s", "x": "m"})


def speeds(table):
    """Return the mean velocity, and the largest departure from it, over the closed form's."""
    t, x = (table[name][len(table["t"]) // 10 :] for name in "tx")
    mean = np.polyfit(t, x, 1)[0]
    return mean / VELOCITY, np.abs(np.diff(x) / np.diff(t) - mean).max() / VELOCITY


def main(output="results/travelling_wall", coarse=False):
    distance, limit = (0.1e-6, 0.015) if coarse else (2e-6, 0.01)
    frames = distance / VELOCITY / (4 if coarse else 80)
    table = run(distance, 20e-9, adapt=True, output=output, snapshots=frames)
    table.plot("x", path=f"{output}/position.png")
    fm.animate(
        output,
        f"{output}/wall.gif",
        component="z",
        cells=True,
        z=CROSS_SECTION[1] / 2,
        cmap="coolwarm",
    )
    mean, ripple = speeds(table)
    return [
        Check("Wall on an adapting mesh: velocity, over Walker's", mean, 1, limit, CLOSED_FORM),
        Check("Wall on an adapting mesh: largest ripple of that", ripple, 0, 0.05, CLOSED_FORM),
    ]


if __name__ == "__main__":
    report(main())
