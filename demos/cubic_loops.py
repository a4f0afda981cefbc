"""Hysteresis of a cubic grain in random directions: each jump must end where gradient flow does."""

import numpy as np
from mpi4py import MPI
from scipy.integrate import solve_ivp

import femag as fm
from femag.demos import PROGRAM, Check, report

MS, K = 1.7e6, 4.8e4


def flow(m, field, sign):
    """Return where one spin's gradient flow ends, by SciPy. Fields are in 2 |K| / (µ0 Ms)."""

    def rate(_, m):
        m = m / np.linalg.norm(m)
        H = field - sign * m * (1 - m * m)
        return H - m * (m @ H)

    while np.linalg.norm(rate(0, m)) > 1e-7:
        m = solve_ivp(rate, (0, 300), m, "LSODA", rtol=1e-8, atol=1e-10).y[:, -1]
    return m / np.linalg.norm(m)


def loop(seed, method, comm):
    """Return femag's m at each field of one branch, and that of gradient flow."""
    axis = np.random.default_rng(seed).normal(size=3) if seed else np.array([-0.811, 0.41, 0.417])
    axis, sign = axis / np.linalg.norm(axis), -1 if seed % 3 == 0 < seed else 1
    fields = np.outer(np.linspace(1.2, -1.2, (61, 25, 121, 61)[seed % 4]), axis)
    system = fm.System(fm.shapes.box((3e-9,) * 3, cells=(1, 1, 1), comm=comm), MS, m=axis)
    system.add(fm.Exchange(2e-11), fm.CubicAnisotropy(sign * K))
    table = fm.hysteresis(system, H=fields * 2 * K / (fm.MU0 * MS), method=method)
    wanted = [axis]
    for field in fields:
        wanted.append(flow(wanted[-1], field, sign))
    return np.column_stack([table[name] for name in ("mx", "my", "mz")]), np.array(wanted[1:])


def main(output="results/cubic_loops", coarse=False):
    world, count, checks = MPI.COMM_WORLD, 2 if coarse else 200, []
    for method in ("lbfgs", "bb"):
        loops = [loop(seed, method, MPI.COMM_SELF) for seed in range(world.rank, count, world.size)]
        wrong = world.allreduce(sum(np.abs(ours - theirs).max() > 0.05 for ours, theirs in loops))
        name = f"Cubic grain, {method}: loops of {count} that leave gradient flow"
        checks.append(Check(name, wrong, 0, count // 200, PROGRAM))
    found, wanted = loop(0, "lbfgs", MPI.COMM_SELF)
    columns = {"field number": np.arange(len(found)), "femag": found[:, 2], "flow": wanted[:, 2]}
    fm.Table(columns).plot(path=f"{output}/mz.png")
    return checks


if __name__ == "__main__":
    report(main())
