"""Whole scripts, as a user writes them. `python scripts.py NAME mesh|grid` prints ⟨m⟩ as JSON."""

import json
import resource
import sys

import numpy as np

import femag as fm
from femag.demos.workloads import cube, film, loop, permalloy, skyrmion


def sp4(box):
    system = permalloy((500e-9, 125e-9, 3e-9), (100, 25, 1), 0.02, (1, 0.25, 0.1), box)
    fm.minimize(system)
    system.add(fm.Zeeman(B=(-24.6e-3, 4.3e-3, 0)))
    return fm.evolve(system, 1e-9, every=1e-12)


def thermal(box):
    mesh = box((64e-9, 64e-9, 1e-9), (32, 32, 1))
    system = fm.System(mesh, Ms=1e6, alpha=0.05, gamma=2.211e5, m=(0, 0, 1))
    system.add(fm.Exchange(1.5e-11), fm.UniaxialAnisotropy(9e5, (0, 0, 1)), fm.Demag())
    system.add(fm.Thermal(300, seed=1))
    return fm.evolve(system, 1e-10, every=1e-12)


WORKLOADS = {run.__name__: run for run in (sp4, skyrmion, cube, film, thermal, loop)}

if __name__ == "__main__":
    table = WORKLOADS[sys.argv[1]](fm.Grid if sys.argv[2] == "grid" else fm.shapes.box)
    trace = np.column_stack([table[name] for name in ("mx", "my", "mz")])
    memory = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    fm.echo(json.dumps({"trace": trace.tolist(), "profile": fm.timings(), "memory": memory}))
