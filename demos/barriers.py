"""Energy barriers: two grains that reverse one after the other, and a wall that crosses a wire."""

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, Check, report


def main(output="results/barriers", coarse=False):
    mesh = fm.shapes.stack({"a": 3e-9, "gap": 3e-9, "b": 3e-9}, size=(3e-9, 3e-9), h=3e-9)
    grains = fm.System(mesh, Ms={"a": 3.8e5, "b": 3.8e5})
    grains.add(fm.Exchange(1e-11), fm.UniaxialAnisotropy(1e5, axis=(1, 0, 0)))
    ahead = {"a": (1, 1, 0), "b": (-1, 0.5, 0)}

    cells = 75 if coarse else 500
    wire = fm.System(fm.shapes.box((cells * 2e-9, 2e-9, 2e-9), cells=(cells, 1, 1)), Ms=8.6e5)
    wire.add(fm.Exchange(1.3e-11), fm.UniaxialAnisotropy(8e4, axis=(1, 0, 0)))
    wall = fm.states.wall(12e-9, before=(1, 0, 0))

    checks = []
    for name, system, between, formula, exact in (
        ("grains", grains, ahead, "K V", 1e5 * mesh.volume("a")),
        ("wire", wire, wall, "4√(AK) × area", 4 * np.sqrt(1.3e-11 * 8e4) * wire.mesh.area("xmin")),
    ):
        for method in ("string", "neb"):
            path = fm.energy_path(system, [(-1, 0, 0), between, (1, 0, 0)], method=method)
            path.plot(f"{output}/{name}_{method}.png")
            checks.append(
                Check(
                    f"Barrier over {formula}, {method}", path.barrier / exact, 1, 0.01, CLOSED_FORM
                )
            )
    return checks


if __name__ == "__main__":
    report(main())
