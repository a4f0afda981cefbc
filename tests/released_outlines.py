"""Runs on round bodies. Release c7f723d wrote `data/format2_outlines` by running this file."""

import sys
from pathlib import Path

import femag as fm

NM = 1e-9
MESHES = {
    "sphere": lambda: fm.shapes.sphere(5 * NM, 4 * NM),
    "pillar": lambda: fm.shapes.stack({"a": 2 * NM, "b": 2 * NM}, radius=5 * NM, h=4 * NM),
    "grid": lambda: fm.Grid.from_solids(fm.solids.cylinder(5 * NM, 2 * NM), 2 * NM),
}


def run(name, folder, until):
    system = fm.System(MESHES[name](), 8e5, 0.1, m=(1, 0, 1))
    system.add(fm.Exchange(1.3e-11), fm.Zeeman(B=(0, 0, 0.5)))
    fm.minimize(system)
    system.add(fm.Zeeman(B=(0.3, 0, 0), name="step"))
    options = {"resume": True, "snapshots": 1e-11}
    return system, fm.evolve(system, until, 5e-12, output=Path(folder) / name, **options)


if __name__ == "__main__":
    for name in MESHES:
        run(name, sys.argv[1], 1e-11)
