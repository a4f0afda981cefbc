"""Standard problem 4 in magnum.np on 5 nm cells: the benchmarks' yardstick where OOMMF is missing.

It runs in an environment of its own, and prints its stepping time and its trace as JSON.
"""

import json
import time

import magnumnp as mnp
import torch

torch.set_num_threads(1)
mnp.set_log_level(40)

state = mnp.State(mnp.Mesh((100, 25, 1), (5e-9, 5e-9, 3e-9)))
state.material = {"Ms": 8e5, "A": 1.3e-11, "alpha": 0.02}
state.m = state.Constant([1.0, 0.25, 0.1])
state.m /= torch.linalg.norm(state.m, dim=-1, keepdim=True)
terms = [mnp.DemagField(), mnp.ExchangeField()]
mnp.MinimizerBB(terms).minimize(state)

mu0 = mnp.constants.mu_0
solver = mnp.LLGSolver([*terms, mnp.ExternalField([-24.6e-3 / mu0, 4.3e-3 / mu0, 0.0])])
trace = [state.m.mean(dim=(0, 1, 2)).tolist()]
solver.step(state, 1e-12)  # compiles the kernels, which is not stepping time
trace.append(state.m.mean(dim=(0, 1, 2)).tolist())
start = time.perf_counter()
for _ in range(999):
    solver.step(state, 1e-12)
    trace.append(state.m.mean(dim=(0, 1, 2)).tolist())
print(json.dumps({"stepping": (time.perf_counter() - start) / 0.999, "trace": trace}))
