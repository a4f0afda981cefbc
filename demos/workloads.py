"""Four everyday simulations on a grid, against OOMMF on the same cells."""

import numpy as np

import femag as fm
from femag.demos import PROGRAM, Check, distance, reference, report


def permalloy(size, cells, alpha, m, box):
    system = fm.System(box(size, cells), Ms=8e5, alpha=alpha, gamma=2.211e5, m=m)
    system.add(fm.Exchange(1.3e-11), fm.Demag())
    return system


def skyrmion(box=fm.Grid, share=1.0):
    """A skyrmion shrinks in a film with DMI."""

    def start(x):
        r = np.maximum(np.hypot(x[0], x[1]), 1e-30)
        angle = 2 * np.arctan(np.exp(-(r - 20e-9) / 5e-9))
        return x[0] / r * np.sin(angle), x[1] / r * np.sin(angle), np.cos(angle)

    mesh = box((256e-9, 256e-9, 1e-9), (128, 128, 1))
    system = fm.System(mesh, Ms=5.8e5, alpha=0.3, gamma=2.211e5, m=start)
    system.add(fm.Exchange(1.5e-11), fm.UniaxialAnisotropy(8e5, (0, 0, 1)))
    system.add(fm.InterfaceDMI(-3e-3), fm.Demag())
    return fm.evolve(system, 2e-10 * share, every=1e-11)


def cube(box=fm.Grid, share=1.0):
    """A vortex forms in a cube."""
    system = permalloy((96e-9,) * 3, (32,) * 3, 0.1, lambda x: (-x[1], x[0], 15e-9), box)
    return fm.evolve(system, 2e-10 * share, every=1e-11)


def film(box=fm.Grid, share=1.0):
    """A large film precesses in its own field."""
    system = permalloy((1024e-9, 1024e-9, 5e-9), (256, 256, 1), 0.02, (1, 0.25, 0.1), box)
    return fm.evolve(system, 1e-10 * share, every=5e-12)


def loop(box=fm.Grid, share=1.0):
    """A thick bar reverses."""
    system = permalloy((200e-9, 100e-9, 20e-9), (50, 25, 5), None, (1, 0.1, 0.05), box)
    fields = np.linspace(0.1, -0.1, 51)[: round(51 * share)]
    return fm.hysteresis(system, B=np.outer(fields, (1, 0.02, 0.01)))


def main(output="results/workloads", coarse=False):
    checks = []
    for run in (skyrmion, cube, film, loop):
        name, table = run.__name__, run(share=0.05 if coarse else 1.0)
        table.plot("mx", "my", "mz", path=f"{output}/{name}.png")
        if run is loop:
            gaps = [table[k] - reference(name)[k][: len(table)] for k in ("mx", "my", "mz")]
            error, limit = float(np.abs(gaps).max()), 0.01
        else:
            error, limit = distance(table, name), 0.002
        title = f"The {name}: largest difference in ⟨m⟩ from OOMMF on the same cells"
        checks.append(Check(title, error, 0, limit, PROGRAM))
    return checks


if __name__ == "__main__":
    report(main())
