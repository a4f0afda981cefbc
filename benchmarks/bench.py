"""Speed and memory, as ratios within one run. Arguments pick some of the benchmarks by name.

Each measurement is a process of its own, with one thread for each rank.
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
RESULTS = HERE.parent / "results" / "bench"
SMALL, LARGE, FILM_CELL = (114, 28, 2), (365, 91, 2), (5e-9, 5e-9, 1.5e-9)


def launch(*command):
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    start = time.perf_counter()
    done = subprocess.run(command, env=os.environ | threads, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1]) | {"whole": time.perf_counter() - start}


@cache
def femag(case, ranks=1, **arguments):
    mpirun = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    return launch(*mpirun, sys.executable, HERE / "cases.py", case, json.dumps(arguments))


def row(what, value, target, detail=""):
    print(f"| {what} | {value:.3g} | {target} | {detail} |", flush=True)


def ratio(what, key, first, second, target, unit="s", factor=1.0):
    a, b = first[key] * factor, second[key] * factor
    row(what, a / b, target, f"{a:.3g} {unit} over {b:.3g} {unit}")


def problem4():
    command = (HERE.parent / ".venv-magnumnp/bin/python", HERE / "magnumnp_sp4.py")
    launch(*command)  # The first run fills torch's cache.
    theirs, ours = launch(*command), femag("sp4")
    row("Problem 4, error over 1 ns", ours["error"], "≤ 0.02")
    row("Its demag fields", ours["demag"], "≤ 700")
    row("Those for relaxing the s-state", ours["relaxing"], "≤ 150")
    ratio("That nanosecond, over magnum.np", "stepping", ours, theirs, "≤ 0.3")
    ratio("The whole script, over magnum.np's", "whole", ours, theirs, "≤ 0.7")
    row("Its peak memory in GB", ours["memory"] / 1e9, "< 1")
    apart = np.abs(np.subtract(femag("sp4", ranks=2)["trace"], ours["trace"])).max()
    row("Two ranks' ⟨m⟩ against one's", apart, "≤ 0.005")
    ratio("Ten times the rows", "stepping", femag("sp4", every=1e-13), ours, "near 1")
    (RESULTS / "profile.json").write_text(json.dumps(ours["profile"], indent=1))


def meshes():
    free, stock = femag("sp4", mesh="free"), femag("sp4", mesh="stock")
    ratio("Free tetrahedra, over the regular mesh", "stepping", free, femag("sp4"), "≤ 3")
    row("Their error", free["error"], "≤ 0.06", f"{free['nodes']} nodes")
    ratio("Gmsh's stock settings, over the regular mesh", "stepping", stock, femag("sp4"), "≤ 6")
    row("Their error", stock["error"], "", f"{stock['nodes']} nodes")


def refinement():
    for method in ("tangent-plane", "bdf"):
        fine, coarse = (femag("sp4", mesh=m, method=method) for m in ("halved", "regular"))
        ratio(f"Demag evaluations on halved cells, {method}", "demag", fine, coarse, "≤ 1.5", "")


def scaling():
    small, large = (femag("block", cells=c, cell=FILM_CELL, until=1e-10) for c in (SMALL, LARGE))
    two = femag("block", ranks=2, cells=LARGE, cell=FILM_CELL, until=1e-10)
    ratio("10⁵ against 10⁴ nodes, time per ps", "stepping", large, small, "≤ 16", "ms", 10)
    ratio("10⁵ against 10⁴ nodes, memory", "memory", large, small, "≤ 12", "GB", 1e-9)
    ratio("One rank against two at 10⁵ nodes, set-up", "setup", large, two, "≥ 1.6")
    ratio("One rank against two at 10⁵ nodes, stepping", "stepping", large, two, "≥ 1.6")
    with ThreadPoolExecutor() as pool:  # Cores that share memory or a host slow each other.
        again = partial(femag.__wrapped__, "block", cells=LARGE, cell=FILM_CELL, until=1e-10)
        pair = [pool.submit(again) for _ in range(2)]
    bound = 2 * large["stepping"] / np.mean([run.result()["stepping"] for run in pair])
    row("The machine's bound on that, from two separate runs at once", bound, "")
    (RESULTS / "scaling.json").write_text(json.dumps([small, large, two], indent=1))


def grid():
    one, two = (femag("large_grid", ranks=ranks, n=1024) for ranks in (1, 2))
    detail = f"{one['setup']:.2g} s over {one['field']:.2g} s"
    row(
        "A grid of 1024 × 1024 × 1: set-up over a demag field",
        one["setup"] / one["field"],
        "≤ 100",
        detail,
    )
    row("Its peak memory in GB, after set-up", one["set-up memory"] / 1e9, "< 1.5")
    row("The same after 20 ps of dynamics", one["memory"] / 1e9, "< 1.5")
    for key, what in (("setup", "set-up"), ("field", "a demag field"), ("stepping", "stepping")):
        ratio(f"One rank against two on that grid, {what}", key, one, two, "≥ 1.5")
    row("Two ranks' ⟨m⟩ against one's", np.abs(np.subtract(one["m"], two["m"])).max(), "")


def cube():
    result = femag("block", cells=(79, 79, 79), cell=(3e-9,) * 3, until=5e-13)
    detail = f"{result['nodes']} nodes, by {result['method']}; set-up {result['setup']:.0f} s"
    row("A cube of 5·10⁵ nodes, peak memory in GB", result["memory"] / 1e9, "< 8", detail)
    (RESULTS / "cube.json").write_text(json.dumps(result, indent=1))


def hmatrix():
    result = femag("product", cells=LARGE)
    for key, what, target in (("one", "A x", "≤ 2"), ("both", "A x and Aᵀ y in one pass", "")):
        detail = f"{result['bytes'] / 1e6:.0f} MB in {result[key] * 1e3:.1f} ms"
        what = f"H-matrix, {what}, over streaming its bytes"
        row(what, result[key] / result["streaming"], target, detail)


def transport():
    result = femag("transport")
    detail = f"{result['update'] * 1e3:.0f} ms over {result['fresh'] * 1e3:.0f} ms"
    row(
        "Spin diffusion: an update over a fresh solve",
        result["update"] / result["fresh"],
        "≤ 0.2",
        detail,
    )


def bodies():
    for method in ("coulomb", "fredkin-koehler"):
        many, few = (femag("bodies", count=n, method=method) for n in (16, 8))
        ratio(f"Demag's set-up for 256 against 64 dots, {method}", "setup", many, few, "near 4")


def periodic():
    cells = {
        "a wire": ((400e-9, 40e-9, 20e-9), (100, 10, 5), "x"),
        "a film": ((320e-9, 320e-9, 4e-9), (80, 80, 1), "xy"),
        "a bulk cell": ((60e-9,) * 3, (20, 20, 20), "xyz"),
    }
    for kind in ("mesh", "grid"):
        for name, (size, counts, axes) in cells.items():
            given = {"kind": kind, "size": size, "cells": counts}
            endless, alone = (femag("periodic", **given, periodic=p) for p in (axes, ""))
            what = f"Periodic over open demag, {name} on a {kind}"
            ratio(f"{what}: set-up", "setup", endless, alone, "≤ 3")
            ratio(f"{what}: one field", "field", endless, alone, "≤ 3", "ms", 1e3)


def modes():
    result = femag("modes")
    detail = f"{result['modes']:.3g} s over {result['ring-down']:.3g} s"
    row("Ten eigenmodes over a ring-down", result["modes"] / result["ring-down"], "≤ 1", detail)


def reading():
    small, large = femag("reading", n=50), femag("reading", n=100)
    for name in ("gmsh", "neutral"):
        ratio(f"Reading 10⁶ against 1.25·10⁵ nodes, {name}", name, large, small, "near 8")


def output():
    few, many, most = (femag("output", count=n) for n in (100, 1000, 4000))
    ratio("4000 against 100 snapshots", "snapshots", most, few, "near 40")
    ratio("1000 against 100 calls", "calls", many, few, "near 10")


def kernels():
    mpirun = Path(sys.executable).with_name("mpirun")
    one, two = (launch(mpirun, "-n", n, sys.executable, HERE / "kernels.py") for n in "12")
    for piece, (own, theirs, library) in ((k, v) for k, v in one.items() if k != "whole"):
        both = f"; on two ranks {two[piece][1] / two[piece][0]:.2g}" if piece in two else ""
        detail = f"{library}, {theirs * 1e3:.2g} ms over {own * 1e3:.2g} ms{both}"
        row(f"{piece}: the library's time over femag's", theirs / own, "≥ 1.2", detail)


def methods():
    """Print each demag method's error in the energy, against meshes two and three times as fine."""
    shapes, limits = ("sphere", "cube", "vortex disc", "bar with a wall"), {}
    for shape in shapes:
        fine, finer = (femag("demag", shape=shape, refinement=k)["energy"] for k in (2, 3))
        limits[shape] = finer + (finer - fine) * 4 / 5
    print(f"\n| Method | {' | '.join(shapes)} | Nodes | Set-up | One field |\n" + "|---" * 8 + "|")
    others = ("fredkin-koehler", "garcia-cervera-roma", "truncation", "shell")
    variants = {"coulomb": {}, "coulomb, uncorrected": {"corrected": False}}
    variants |= {method: {"method": method} for method in others}
    for name, options in variants.items():
        runs = [femag("demag", shape=shape, **options) for shape in shapes]
        errors = [
            f"{run['energy'] / limits[s] - 1:+.1%}" for s, run in zip(shapes, runs, strict=True)
        ]
        disc = runs[2]
        cost = f"{disc['nodes']} | {disc['setup']:.2f} s | {disc['field'] * 1e3:.2f} ms"
        print(f"| {name} | {' | '.join(errors)} | {cost} |", flush=True)


def staircase():
    """Print the errors of round bodies on a grid and on a mesh, each at two costs."""
    titles = "Body", "On", "h in nm", "Unknowns", "ms per ps", "Spin wave", "Turned field", "Demag"
    print(f"\n| {' | '.join(titles)} |\n" + "|---" * len(titles) + "|")
    sizes = {"disc": [2.2, 5, 1.15, 2.5], "sphere": [2.9, 4, 2, 2.6]}
    for shape, steps in sizes.items():
        for kind, h in zip(("grid", "mesh") * 2, steps, strict=True):
            run = femag("staircase", shape=shape, kind=kind, h=h * 1e-9)
            errors = f"{run['wave']:+.2%} | {run['turned']:+.2%} | "
            errors += f"{run['field']:.2%}" if shape == "sphere" else ""
            cost = f"{run['unknowns']} | {run['cost'] * 1e3:.2g}"
            print(f"| {shape} | {kind} | {h} | {cost} | {errors} |", flush=True)


def precision():
    """Draw the work-precision plot: each method's time against its own time-stepping error."""
    from matplotlib.figure import Figure

    exact = np.array(femag("sp4", method="rk4", tol=1e-7)["trace"])
    figure = Figure((6, 3.8), dpi=110, layout="constrained")
    axes = figure.subplots()
    for method in ("rk4", "rkf45", "dopri5", "tangent-plane", "bdf"):
        runs = [femag("sp4", method=method, tol=tol) for tol in (5e-4, 5e-5, 5e-6)]
        errors = [np.abs(run["trace"] - exact).max() for run in runs]
        axes.loglog(errors, [run["stepping"] for run in runs], "o-", label=method)
    axes.set(xlabel="time-stepping error in ⟨m⟩ over 1 ns", ylabel="seconds on one core")
    axes.set_title("Standard problem 4 at tol = 5e-4, 5e-5 and 5e-6")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(RESULTS / "work-precision.png")


BENCHMARKS = [
    problem4,
    meshes,
    refinement,
    scaling,
    grid,
    hmatrix,
    cube,
    transport,
    bodies,
    periodic,
    modes,
    reading,
    output,
    kernels,
    precision,
    methods,
    staircase,
]

if __name__ == "__main__":
    known = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"unknown benchmarks {sorted(unknown)}; the known ones are {list(known)}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    for method in (None, "tangent-plane"):  # These fill femag's caches.
        femag("sp4", until=5e-12, method=method)
    print("| What | Measured | Target | |\n|---|---|---|---|")
    for name in sys.argv[1:] or known:
        known[name]()
