"""The measurements of the benchmarks. `python cases.py NAME [ARGUMENTS]` prints one as JSON."""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np
from femag.demos import distance
from mpi4py import MPI

import femag as fm
from femag.bem.hmatrix import HMatrix
from femag.terms.demag.boundary import DEFAULT_TOL, Boundary

FILM = (500e-9, 125e-9, 3e-9)


def clock():
    MPI.COMM_WORLD.Barrier()
    return time.perf_counter()


def permalloy(mesh):
    system = fm.System(mesh, Ms=8e5, alpha=0.02, gamma=2.211e5, m=(1, 0.25, 0.1))
    system.add(fm.Exchange(A=1.3e-11), fm.Demag())
    return system


def switch(system, until, **options):
    """Apply the field of standard problem 4, and measure the run."""
    system.add(fm.Zeeman(B=(-24.6e-3, 4.3e-3, 0)))
    fm.timings(reset=True)
    start = clock()
    table = fm.evolve(system, until, **({"every": 1e-12} | options))
    stepping, profile = clock() - start, fm.timings()
    figures = {"stepping": stepping, "demag": profile["demag field"][0], "profile": profile}
    return table, figures | {"nodes": system.mesh.num_nodes}


def sp4(mesh="regular", until=1e-9, **options):
    meshes = {
        "regular": lambda: fm.shapes.box(FILM, cells=(100, 25, 2)),
        "halved": lambda: fm.shapes.box(FILM, cells=(200, 50, 4)),
        "free": lambda: fm.shapes.box(FILM, h=4.5e-9),
        "stock": lambda: fm.Mesh.from_geo(Path(__file__).parents[1] / "meshes/sp4.geo", 1e-9),
    }
    system = permalloy(meshes[mesh]())
    fm.minimize(system)
    table, figures = switch(system, until, **options)
    trace = np.column_stack([table[name] for name in ("mx", "my", "mz")])
    return figures | {"error": distance(table, "sp4"), "trace": trace.tolist()}


def block(cells, cell, until):
    """Measure a box of any size, in the first moments of switching from a uniform state."""
    permalloy(fm.shapes.box(np.multiply(cell, 4), cells=(4, 4, 4))).energy()  # Loads the kernels.
    start = clock()
    system = permalloy(fm.shapes.box(np.multiply(cells, cell), cells=cells))
    setup = clock() - start
    poisson = system._parts()[1].solver
    return switch(system, until)[1] | {"setup": setup, "direct": poisson.neumann.direct}


def product(cells):
    """Time the H-matrix against a dot product that reads as many bytes."""
    mesh = fm.shapes.box(np.multiply(cells, (5e-9, 5e-9, 1.5e-9)), cells=cells)
    surface = Boundary(fm.System(mesh, Ms=8e5)._domain).surface
    matrix, x = HMatrix(surface, DEFAULT_TOL), np.ones(len(surface.points))
    stream, times = np.ones(matrix.nbytes // 4, np.float32), []
    tasks = (lambda: matrix.product(x), lambda: stream @ stream, lambda: matrix.products(x, x))
    for task in 30 * tasks:
        start = clock()
        task()
        times.append(clock() - start)
    medians = np.median(np.reshape(times, (-1, 3)), axis=0)
    return dict(zip(("one", "streaming", "both"), medians, strict=True), bytes=matrix.nbytes)


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    fm.echo(json.dumps(result | {"memory": MPI.COMM_WORLD.allreduce(peak, MPI.MAX)}))
