"""Time the back end for GPUs on operators that `devices.py save` has written. It needs only JAX.

`python saved_operators.py FILE gpu|cpu` prints the seconds of one call of each kind as JSON.
"""

import json
import pickle
import sys
import time
from pathlib import Path
from types import ModuleType

import numpy as np


def seconds(call, repeats):
    """Return the median time of a call, with the wait for its result."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        call().array.block_until_ready()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def measure(saved, device, repeats=20):
    from femag.device import llg, maps, vectors
    from femag.device.cards import open_card

    card = open_card(device)
    demag = maps.LinearMap(card, saved["demag"], saved["shares"], saved["Ms"])
    precession = llg.Precession(*map(card.place, saved["precession"]))
    m = vectors.put(card, saved["m"])
    figures = {"card": card.name, "unknowns": len(m), "error of 32 bits": demag.roughness}
    figures["error"] = np.abs(vectors.get(demag.exact(m)) - saved["field"]).max() / saved["Ms"]
    for bits, field in ((64, demag.exact), (32, demag.rough)):
        figures[f"demag, {bits} bits"] = seconds(lambda field=field: field(m), repeats)
        figures[f"rate, {bits} bits"] = seconds(
            lambda field=field: llg.rate(precession, m, field(m), np.empty(0)), repeats
        )
    return figures


if __name__ == "__main__":
    # The package's own start would load MPI and PETSc, so only its folder is made known.
    sys.modules["femag"] = package = ModuleType("femag")
    package.__path__ = [str(Path(__file__).resolve().parents[1] / "femag")]
    print(json.dumps(measure(pickle.loads(Path(sys.argv[1]).read_bytes()), sys.argv[2])))
