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


def tiny(box):
    return fm.evolve(permalloy((20e-9,) * 3, (4, 4, 4), 0.1, (1, 0.2, 0), box), 1e-11, every=1e-12)


def _vortex(mesh):
    system = fm.System(mesh, Ms=8e5, alpha=0.1, gamma=2.211e5, m=lambda x: (-x[1], x[0], 15e-9))
    system.add(fm.Exchange(1.3e-11), fm.Demag(), fm.Zeeman(H=(16e3, 0, 0)))
    return fm.evolve(system, 2e-10, every=1e-11)


def ellipsoid(from_solids):
    return _vortex(from_solids(fm.solids.ellipsoid((69e-9, 54e-9, 45e-9)), 3e-9))


def disc(from_solids):
    return _vortex(from_solids(fm.solids.cylinder(200e-9, 8e-9), 4e-9))


def polycrystal(from_solids, side=60e-9, size=25e-9, h=3e-9):
    """Return a cube of hard grains, and their easy axes."""
    parts = fm.solids.voronoi(fm.solids.box([side] * 3), size=size, seed=1)
    scatter = np.random.default_rng(1).normal(size=(len(parts), 3))
    directions = np.array([0, 0, 1]) + 0.3 * scatter
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    axes = dict(zip(parts, directions, strict=True))
    system = fm.System(from_solids(parts, h), Ms=1e6, m=axes, separate=True)
    system.add(fm.Exchange(1e-11), fm.InterfaceExchange(1e-3), fm.Demag())
    system.add(fm.UniaxialAnisotropy(5e5, axes))
    return system, axes


def grains(from_solids):
    system, _ = polycrystal(from_solids)
    return fm.hysteresis(system, B=np.outer(np.linspace(0.2, -1, 25), (0, 0, 1)))


FROM_SOLIDS = {run.__name__: run for run in (grains, disc, ellipsoid)}
CUBOIDS = {run.__name__: run for run in (sp4, skyrmion, cube, film, thermal, loop, tiny)}

if __name__ == "__main__":
    name, on_grid = sys.argv[1], sys.argv[2] == "grid"
    if name in FROM_SOLIDS:
        table = FROM_SOLIDS[name]((fm.Grid if on_grid else fm.Mesh).from_solids)
    else:
        table = CUBOIDS[name](fm.Grid if on_grid else fm.shapes.box)
    trace = np.column_stack([table[name] for name in ("mx", "my", "mz")])
    memory = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    fm.echo(json.dumps({"trace": trace.tolist(), "profile": fm.timings(), "memory": memory}))
