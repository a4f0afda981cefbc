"""Runs on an adapting or a uniform mesh. `python adaptive.py NAME H ADAPT` prints JSON.

`python adaptive.py estimate NAME` does so for the cost of an estimate.
"""

import json
import sys
import time
import timeit
import warnings

import numpy as np

import femag as fm
from femag.demos import travelling_wall

SIDE, JS, A, K = 100e-9, 1.61, 7.7e-12, 4.3e6


def cube(h, adapt):
    """Return the field in T that switches a cube of Nd₂Fe₁₄B, at 10° from its easy axis."""
    mesh = fm.shapes.box((SIDE,) * 3, cells=(round(SIDE / h),) * 3)
    system = fm.System(mesh, JS / fm.MU0, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.Demag())
    sizes, tilt = np.append([0, 2, 3, 3.5], np.arange(3.8, 4.6, 0.02)), np.radians(10)
    fields = -np.outer(sizes, (np.sin(tilt), 0, np.cos(tilt)))
    table = fm.hysteresis(system, B=fields, adapt=adapt, stop=lambda s: s.m.average()[2] < -0.9)
    last = len(table["mz"]) - 1
    return {
        "value": sizes[last - 1 : last + 1].mean(),
        "nodes": table["nodes"][-2] if adapt else mesh.num_nodes,
    }


def wall(h, adapt):
    """Return a wall's velocity over the closed form's, and the CPU seconds of its steps.

    On a uniform mesh the motion is steady, so a fiftieth of the 2 µm is run, and half of it timed.
    """
    share, clock = 1 if adapt else 0.02, []
    columns = {"clock": lambda _: clock.append(time.process_time()) or 0}
    table = travelling_wall.run(2e-6, h, share, adapt=adapt, columns=columns)
    mean, ripple = travelling_wall.speeds(table)
    return {"value": mean, "ripple": ripple, "steps": (clock[-1] - clock[-11]) * 2 / share}


def estimate(name):
    """Return the time of an estimate over that of a field, each the best of ten."""
    film = (500e-9, 125e-9, 3e-9), (114, 28, 2)
    size, cells = film if name == "film" else ((SIDE,) * 3, (24,) * 3)
    mesh = (fm.Grid if name == "grid" else fm.shapes.box)(size, cells)
    system = fm.System(mesh, 8e5, m=fm.states.vortex())
    system.add(fm.Exchange(1.3e-11), fm.UniaxialAnisotropy(1e4, (0, 0, 1)), fm.Demag())
    field, m = system.bound_terms(), system.magnet.m
    calls = lambda: fm.estimate_error(system), lambda: field(m.copy(), 0.0)
    times = [min(timeit.repeat(call, number=1, repeat=10)) for call in calls]
    return {"value": times[0] / times[1]}


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the cells do not resolve m")
    if sys.argv[1] == "estimate":
        result = estimate(sys.argv[2])
    else:
        result = {"cube": cube, "wall": wall}[sys.argv[1]](
            float(sys.argv[2]), sys.argv[3] == "True"
        )
    fm.echo(json.dumps(result))
