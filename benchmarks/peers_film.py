"""The film of `devices.py` in magnum.np or in NeuralMag, each with its default settings.

`python peers_film.py magnumnp|neuralmag CELLS UNTIL` runs in an environment of its own. Both take a
GPU if they find one.
"""

import json
import sys
import time

import numpy as np

MATERIAL = {"Ms": 8e5, "A": 1.3e-11, "alpha": 0.02}
CELL = (4e-9, 4e-9, 5e-9)
START = (np.array([1, 0.25, 0.1]) / np.linalg.norm([1, 0.25, 0.1])).tolist()
FIELD = (np.array([-24.6e-3, 4.3e-3, 0]) / (4e-7 * np.pi)).tolist()


def magnumnp(cells):
    """Return a function that goes on for some time, and then gives ⟨m⟩."""
    import magnumnp as mnp

    mnp.set_log_level(40)
    state = mnp.State(mnp.Mesh((cells, cells, 1), CELL))
    state.material = MATERIAL
    state.m = state.Constant(START)
    solver = mnp.LLGSolver([mnp.DemagField(), mnp.ExchangeField(), mnp.ExternalField(FIELD)])

    def advance(duration):
        solver.step(state, duration)
        return state.m.mean(dim=(0, 1, 2)).tolist()

    return advance


def neuralmag(cells):
    import neuralmag as nm

    state = nm.State(nm.Mesh((cells, cells), CELL))
    for name, value in MATERIAL.items():
        setattr(state.material, name, value)
    state.m = nm.VectorFunction(state).fill(START)
    nm.ExchangeField().register(state, "exchange")
    nm.DemagField().register(state, "demag")
    applied = nm.VectorFunction(state).fill(FIELD, expand=True)
    nm.ExternalField(applied).register(state, "external")
    nm.TotalField("exchange", "demag", "external").register(state)
    solver = nm.LLGSolver(state, max_steps=100_000)

    def advance(duration):
        solver.step(duration)
        return np.asarray(state.m.avg()).tolist()

    return advance


if __name__ == "__main__":
    start = time.perf_counter()
    advance = {"magnumnp": magnumnp, "neuralmag": neuralmag}[sys.argv[1]](int(sys.argv[2]))
    for _ in range(2):  # NeuralMag compiles in both of its first calls.
        advance(0.5e-12)
    ready = time.perf_counter()
    m = advance(float(sys.argv[3]) - 1e-12)
    print(json.dumps({"set-up": ready - start, "stepping": time.perf_counter() - ready, "m": m}))
