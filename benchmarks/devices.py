"""A film on a grid, and a sphere of free tetrahedra, for the back end for GPUs.

    python devices.py run CELLS UNTIL          the film's motion, on the device of FEMAG_DEVICE
    python devices.py save film|sphere SIZE FILE      operators for `saved_operators.py`
    python devices.py time film|sphere SIZE gpu|cpu   the same measurement without a file

The size is the film's number of cells along a side, or about the sphere's number of nodes.
"""

import json
import pickle
import sys
import time
from pathlib import Path

import numpy as np
import saved_operators

import femag as fm
from femag.device.forms import Constant

MS, ALPHA, GAMMA, H = 8e5, 0.02, 2.211e5, 4e-9


def permalloy(body, size):
    if body == "film":
        mesh = fm.Grid((H * size, H * size, 5e-9), (size, size, 1))
    else:
        mesh = fm.Mesh.from_solids(fm.solids.sphere(0.665 * H * np.cbrt(size)), H)
    system = fm.System(mesh, MS, ALPHA, GAMMA, m=(1, 0.25, 0.1))
    system.add(fm.Exchange(1.3e-11), fm.Demag(), fm.Zeeman(B=(-24.6e-3, 4.3e-3, 0)))
    return system


def operators(body, size):
    system = permalloy(body, size)
    system.m = fm.states.vortex()
    field, magnet = system.bound_terms(), system.magnet
    linear = field.linear_terms
    local = linear.form() + Constant.of(linear.constant)
    return {
        "demag": field.parts["demag"].form(),
        "precession": (local, Constant.of(ALPHA), Constant.of(GAMMA / (1 + ALPHA**2))),
        "shares": magnet.moments / magnet.moments.sum(),
        "Ms": MS,
        "m": magnet.m,
        "field": field.parts["demag"].field(magnet.m, 0.0),
    }


def run(cells, until):
    """Time the set-up with the first picosecond, in which all is compiled, and then the rest."""
    start = time.perf_counter()
    system = permalloy("film", cells)
    fm.evolve(system, 1e-12)
    ready = time.perf_counter()
    fm.timings(reset=True)
    fm.evolve(system, until)
    figures = {"set-up": ready - start, "stepping": time.perf_counter() - ready}
    return figures | {"m": system.m.average().tolist(), "profile": fm.timings()}


if __name__ == "__main__":
    job, *given = sys.argv[1:]
    if job == "run":
        print(json.dumps(run(int(given[0]), float(given[1]))))
    elif job == "save":
        Path(given[2]).write_bytes(pickle.dumps(operators(given[0], int(given[1]))))
    else:
        print(json.dumps(saved_operators.measure(operators(given[0], int(given[1])), given[2])))
