"""Speed and memory, as ratios within one run. Arguments pick some of the benchmarks by name.

Each measurement is a process of its own, with one thread for each rank. The yardstick is the OOMMF
that the variable OOMMF names, or else magnum.np.
"""

import compileall
import itertools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import curved
import numpy as np
import oommf

HERE = Path(__file__).parent
RESULTS = HERE.parent / "results" / "bench"
SMALL, LARGE, FILM_CELL = (114, 28, 2), (365, 91, 2), (5e-9, 5e-9, 1.5e-9)


HUGE = (1155, 288, 2)
#: The most that a whole script may take of OOMMF's time, on a mesh and on a grid.
TARGETS = {
    "grains": (3, 0.7),
    "disc": (1, 0.3),
    "ellipsoid": (0.25, 0.08),
    "sp4": (1, 0.55),
    "skyrmion": (0.5, 0.2),
    "cube": (0.4, 0.2),
    "film": (1.5, 0.5),
    "thermal": (0.9, 0.45),
    "loop": (0.5, 0.3),
}
#: The cells across a round body.
COUNTS = (8, 10, 12, 16, 20, 26, 32, 40, 50, 64)
#: The benchmarks of the back end for GPUs run on the device that the environment names.
DEVICE = os.environ.get("FEMAG_DEVICE") or "cpu"
PEERS = HERE.parent / ".venv-magnumnp/bin/python"
MPIRUN = Path(sys.executable).with_name("mpirun")


def launch(*command, **environment):
    """Return the JSON of a command's last line, with its wall time and its CPU time."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    environment = os.environ | threads | {"FEMAG_OPERATORS": "", "FEMAG_DEVICE": ""} | environment
    start, before = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return json.loads(done.stdout.splitlines()[-1]) | {
        "whole": time.perf_counter() - start,
        "cpu": cpu,
    }


def script(name, *arguments, **environment):
    return launch(sys.executable, HERE / f"{name}.py", *map(str, arguments), **environment)


@cache
def femag(case, ranks=1, **arguments):
    mpirun = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return launch(*mpirun, sys.executable, HERE / "cases.py", case, json.dumps(arguments))


def row(what, value, target, detail=""):
    print(f"| {what} | {value:.3g} | {target} | {detail} |", flush=True)


def ratio(what, key, first, second, target, unit="s", factor=1.0):
    a, b = first[key] * factor, second[key] * factor
    row(what, a / b, target, f"{a:.3g} {unit} over {b:.3g} {unit}")


def median_row(what, values, target, detail=""):
    spread = f"from {min(values):.3g} to {max(values):.3g}"
    row(what, np.median(values), target, f"{spread}; {detail}" if detail else spread)


def scripts():
    """Time whole scripts in turn with the yardstick's, three times over."""
    if has_oommf := oommf.installation() is not None:
        peer, runs = "OOMMF", {name: partial(oommf.run, getattr(oommf, name)()) for name in TARGETS}
    else:
        print("| OOMMF is not set, so the yardstick is magnum.np, on problem 4 alone | | | |")
        command = (PEERS, HERE / "magnumnp_sp4.py")
        peer, runs = "magnum.np", {"sp4": partial(launch, *command)}
        launch(*command)  # The first run fills torch's cache.
    for name, theirs in runs.items():
        rounds = [
            (theirs(), *(script("scripts", name, k) for k in ("mesh", "grid"))) for _ in range(3)
        ]
        seconds = np.array([[run["cpu"] for run in each] for each in rounds])
        for k, kind in enumerate(("mesh", "grid"), start=1):
            ours, reference = rounds[0][k], np.array(rounds[0][0]["trace"])
            apart = np.abs(np.array(ours["trace"])[-len(reference) :] - reference).max()
            detail = "{:.3g} s over {:.3g} s".format(*np.median(seconds, axis=0)[[k, 0]])
            detail += f"; {ours['profile']['demag field'][0]} demag fields"
            detail += f"; {ours['memory'] / 1e9:.2f} GB; ⟨m⟩ differs by {apart:.2g}"
            target = f"≤ {TARGETS[name][k - 1]}" * has_oommf
            median_row(
                f"{name} on a {kind}, over {peer}", seconds[:, k] / seconds[:, 0], target, detail
            )


def threads():
    """Compare the wall times of whole scripts on two threads with those on one, and OOMMF's."""
    two = {"OMP_NUM_THREADS": "2"}
    for name, kind in (("disc", "mesh"), ("disc", "grid"), ("cube", "mesh"), ("cube", "grid")):
        pairs = [[script("scripts", name, kind, **env) for env in (two, {})] for _ in range(3)]
        ratios = [shared["whole"] / alone["whole"] for shared, alone in pairs]
        median_row(f"{name} on a {kind}, two threads over one", ratios, "≤ 0.65")
    for name in TARGETS if oommf.installation() else ():
        ours, theirs = script("scripts", name, "grid", **two), oommf.run(getattr(oommf, name)(), 2)
        ratio(f"{name} on a grid over OOMMF, on two threads", "whole", ours, theirs, "< 1")


def near_field():
    """Print the near field's cost on large meshes, and its errors on small ones."""
    for name in ("ellipsoid", "disc", "grains", "stack"):
        result = femag("near_cost", name=name)
        target = "≤ 1" if name == "stack" else "≤ 0.3"
        detail = f"{result['nodes']} unknowns; a field takes {result['field'] * 1e3:.2g} ms"
        row(f"The near field's set-up in ms for each node: {name}", result["ms"], target, detail)
    for name in ("cube", "disc", "ellipsoid", "grains"):
        for tol, error in femag("near_errors", name=name)["errors"]:
            row(f"The near field's error at near_tol = {tol}: {name}", error, f"≤ {tol}")


def free_scaling():
    """Measure spheres of free tetrahedra with 10⁴, 10⁵ and 10⁶ nodes."""
    small, large, huge = (femag("free_sphere", nodes=10**k) for k in (4, 5, 6))
    for title, a, b in (("10⁵ over 10⁴", large, small), ("10⁶ over 10⁵", huge, large)):
        what = f"{title} nodes ({a['nodes']} by {a['method']}, {b['nodes']} by {b['method']})"
        for key in ("meshing", "setup", "field"):
            ratio(f"{what}: {key}", key, a, b, "≤ 12")
    row("Peak memory in GB at 10⁶ nodes", huge["memory"] / 1e9, "< 12")
    two = femag("free_sphere", ranks=2, nodes=10**5)
    for key in ("setup", "field", "stepping"):
        ratio(f"One rank against two at 10⁵ nodes, {key}", key, large, two, "≥ 1.6")


def polycrystal():
    """This takes an hour, and so runs only if it is named."""
    result = femag("many_grains", count=1000)
    detail = f"{result['nodes']} unknowns; meshing {result['meshing']:.0f} s"
    row("A loop of 1000 grains: seconds", result["cpu"], "", f"{detail}; {result['fields']} fields")
    row("Its peak memory in GB", result["memory"] / 1e9, "< 12", f"mz ends at {result['mz']:.3f}")


def round_bodies():
    """Shrink the cells until two runs in a row are right to 1 %, and give the first one's time."""
    exact = np.array(script("curved", "cone", 1.4e-9)["trace"])
    errors = {"sphere": curved.nucleation_error, "cone": lambda m: np.abs(m - exact).max()}
    for name, error in errors.items():
        ways = {"a mesh": partial(script, "curved", name)}
        if oommf.installation() is not None:
            ways["OOMMF"] = lambda h, name=name: oommf.run(curved.for_oommf(name, h))
        for way, run in ways.items():
            side, seconds, missed = 2 * (curved.RADIUS if name == "sphere" else curved.BASE), [], []
            for count in COUNTS:
                seconds.append((result := run(side / count))["cpu"])
                missed.append(error(result["trace"]))
                if (reached := len(missed) > 1 and np.abs(missed[-2:]).max() < 0.01) or seconds[
                    -1
                ] > 30:
                    break
            tried = (
                f"{e:+.1%} at {side / n * 1e9:.2g}" for e, n in zip(missed, COUNTS, strict=False)
            )
            what = (
                f"The {name} by {way}: seconds {'to reach' if reached else 'without reaching'} 1 %"
            )
            row(what, seconds[-2 if reached else -1], "", f"{', '.join(tried)} nm")


def estimates():
    for name in ("film", "cube", "grid"):
        cost = script("adaptive", "estimate", name)
        row(f"An estimate of the error over a field: {name}", cost["value"], "a few")


def adaptation():
    """Time adapting meshes against the coarsest uniform ones that are right to 1 %."""
    switch = partial(script, "adaptive", "cube")
    for h in (25, 20, 12.5, 10):
        ours, uniform = switch(h * 1e-9, True), switch(4e-9, False)
        ratio(f"A hard cube, adapting from {h} nm, over uniform", "cpu", ours, uniform, "≤ 0.33")
        detail = f"{uniform['value']:.3g} on uniform cells"
        row("Its switching field in T", ours["value"], "3.997 ± 1 %", detail)
    ours, uniform = (
        script("adaptive", "wall", 20e-9, True),
        script("adaptive", "wall", 1.3e-9, False),
    )
    uniform["cpu"] = uniform["steps"]
    ratio("A wall's 2 µm: adapting over uniform", "cpu", ours, uniform, "≤ 0.5")
    detail = f"{uniform['value']:.4g} on uniform cells; ripple {ours['ripple']:.2g}"
    row("Its velocity, over Walker's", ours["value"], "1 ± 0.01", detail)


def start():
    code = """if True:
        import json, time
        start = time.perf_counter()
        import femag as fm
        alone = time.perf_counter() - start
        fm.System, fm.Demag, fm.evolve
        print(json.dumps({"import": alone, "names": time.perf_counter() - start}))"""
    runs = [launch(sys.executable, "-c", code) for _ in range(3)]
    median_row("A warm `import femag` in seconds", [run["import"] for run in runs], "< 0.7")
    median_row("The same with the names that a script uses", [run["names"] for run in runs], "")
    small = [script("scripts", "tiny", "grid")["cpu"] for _ in range(3)]
    median_row("A whole script on a grid of 64 cells, in seconds", small, "")
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (script("scripts", "sp4", "mesh", FEMAG_CACHE=folder) for _ in range(2))
        row("Seconds for which problem 4's first run compiles", cold["whole"] - warm["whole"], "")
        built, kept = (script("curved", "sphere", 5e-9, FEMAG_OPERATORS=folder) for _ in range(2))
        ratio(
            "A sphere's script with its operators on disk, over the first", "cpu", kept, built, ""
        )


def counts():
    for name in ("regular", "layered", "periodic", "surface"):
        runs = [launch(MPIRUN, "-n", n, sys.executable, HERE / "counts.py", name) for n in "248"]
        for key, unit, factor in ("memory", "MB", 1e-6), ("sent", "kB for each field", 1e-3):
            detail = ", ".join(f"{run[key] * factor:.0f}" for run in runs) + f" {unit} on 2, 4, 8"
            row(f"{name}: a rank's {key}, on 8 over 2", runs[2][key] / runs[0][key], "< 1", detail)


def thermal():
    sparse = femag("grains")
    plain = femag("grains", dt=sparse["dt"])
    ratio(
        "With noise at α = 0.01: demag fields by strides, over all", "fields", sparse, plain, "", ""
    )
    detail = f"±{np.hypot(sparse['error'], plain['error']):.2f} by sampling"
    row("Their grains' rate of switching, over that", sparse["rate"] / plain["rate"], "1", detail)


def sublattices():
    for side, grid, demag in itertools.product((48, 128), (False, True), (True, False)):
        steps = femag("sublattices", grid=grid, demag=demag, side=side)
        where = f"{'grid' if grid else 'mesh'} of {side}² {'with' if demag else 'without'} demag"
        detail = f"{1e3 * steps['two']:.3g} ms, {1e3 * steps['one']:.3g} ms"
        row(
            f"A step of two sublattices over one, {where}",
            steps["two"] / steps["one"],
            "≤ 2.2",
            detail,
        )


def elasticity():
    for title, given in {"mesh": {}, "mesh, order 1": {"order": 1}, "grid": {"grid": True}}.items():
        found = femag("strained_loop", **({"grid": False} | given))
        fields, demag = found["demag field"]
        solves, solving = found["elastic solve"]
        detail = f"{fields} fields, {solves} solves of {1e3 * solving / solves:.3g} ms"
        share = found["static strain"][1] / demag
        row(f"In a loop: the time of elasticity over that of demag, {title}", share, "≤ 5", detail)


def rates():
    found = femag("prefactor")
    detail = f"{found['nodes']} nodes, {found['path']:.3g} s, a rate to {found['error']:.0%}"
    row("A prefactor over its path", found["rate"] / found["path"], "≤ 1", detail)
    found = femag("rare_errors")
    detail = f"{found['probability']:.2g} in {found['time']:.0f} s"
    row("The error of a rare write error", found["error"] / found["probability"], "≤ 0.3", detail)


def problem4():
    ours = femag("sp4")
    row("Problem 4, error over 1 ns", ours["error"], "≤ 0.02")
    row("Its demag fields", ours["demag"], "≤ 700")
    row("Those for relaxing the s-state", ours["relaxing"], "≤ 150")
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
    film = partial(femag.__wrapped__, "block", cell=FILM_CELL)
    pairs = [[film(ranks=ranks, cells=LARGE, until=1e-10) for ranks in (1, 2)] for _ in range(3)]
    small, large, huge = film(cells=SMALL, until=1e-10), pairs[0][0], film(cells=HUGE, until=3e-12)
    ratio("10⁵ against 10⁴ nodes, time per ps", "stepping", large, small, "≤ 16", "ms", 10)
    large["field"] = np.median([one["field"] for one, _ in pairs])
    ratio("10⁶ against 10⁵ nodes, time per field", "field", huge, large, "≤ 12", "ms", 1e3)
    row(
        "Peak memory in GB at 10⁶ nodes",
        huge["memory"] / 1e9,
        "< 8",
        f"set-up {huge['setup']:.0f} s",
    )
    for key, what, target in ("setup", "set-up", ""), ("stepping", "stepping", "≥ 1.7"):
        gains, alone = [one[key] / two[key] for one, two in pairs], f"{large[key]:.3g} s on one"
        median_row(f"One rank against two at 10⁵ nodes, {what}", gains, target, alone)
    with ThreadPoolExecutor() as pool:  # Cores that share memory or a host slow each other.
        both = [pool.submit(film, cells=LARGE, until=1e-10) for _ in range(2)]
    alone = np.median([one["stepping"] for one, _ in pairs])
    bound = 2 * alone / np.mean([run.result()["stepping"] for run in both])
    row("The machine's bound on that, from two separate runs at once", bound, "")
    (RESULTS / "scaling.json").write_text(json.dumps([small, *pairs[0], huge], indent=1))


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
    row("The same after 20 ps of dynamics", one["memory"] / 1e9, "≤ 0.8")
    row("The same in `minimize`", femag("large_minimum", n=1024)["memory"] / 1e9, "≤ 1.2")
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

    voltage, current = femag("contrast", voltage=-30), femag("contrast", current_density=-3e11)
    ratio(
        "At a contrast of 10⁶, a run by voltage over one by current",
        "stepping",
        voltage,
        current,
        "near 1",
    )
    row("Their difference in m", np.abs(np.subtract(voltage["m"], current["m"])).max(), "")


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
    one, two = (launch(MPIRUN, "-n", n, sys.executable, HERE / "kernels.py") for n in "12")
    for piece, (own, theirs, library) in ((k, v) for k, v in one.items() if isinstance(v, list)):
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


def device_agrees():
    """Compare the whole scripts on the device with those on the host."""
    for name in TARGETS:
        for kind in ("mesh", "grid"):
            host, own = (script("scripts", name, kind, FEMAG_DEVICE=k) for k in ("", DEVICE))
            apart = np.abs(np.subtract(host["trace"], own["trace"])).max()
            detail = f"{own['whole']:.3g} s there, and {host['whole']:.3g} s on the host"
            row(f"{name} on a {kind}: ⟨m⟩ on the device against the host", apart, "", detail)


def device():
    """Time a film beside NeuralMag and magnum.np, and single fields of it and of a sphere."""
    cells, until, nodes = (2048, 1e-9, 960_000) if DEVICE == "gpu" else (256, 2e-10, 20_000)
    aim = "≤ 0.5" * (DEVICE == "gpu")
    ours = script("devices", "run", cells, until, FEMAG_DEVICE=DEVICE)
    others = {"femag's own kernels": script("devices", "run", cells, until)} if not aim else {}
    for peer in ("neuralmag", "magnumnp"):
        others[peer] = launch(PEERS, HERE / "peers_film.py", peer, str(cells), str(until))
    for name, theirs in others.items():
        ratio(f"A film of {cells}² cells: stepping over {name}", "stepping", ours, theirs, aim)
        ratio("The set-up", "set-up", ours, theirs, "")
        row("The difference in ⟨m⟩", np.abs(np.subtract(ours["m"], theirs["m"])).max(), "")
    film = script("devices", "time", "film", cells, DEVICE)
    sphere = script("devices", "time", "sphere", nodes, DEVICE)
    for bits in (64, 32):
        rate = film["unknowns"] / film[f"rate, {bits} bits"]
        row(f"Cell evaluations per second, with demag in {bits} bits", rate, aim and "≥ 1e9")
        what = f"A demag field on {sphere['unknowns']} free nodes, in {bits} bits, in ms"
        row(what, 1e3 * sphere[f"demag, {bits} bits"], aim and "≤ 10")


BENCHMARKS = [
    scripts,
    threads,
    near_field,
    round_bodies,
    estimates,
    adaptation,
    start,
    counts,
    thermal,
    sublattices,
    elasticity,
    rates,
    problem4,
    meshes,
    refinement,
    scaling,
    free_scaling,
    polycrystal,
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
    device_agrees,
    device,
]

if __name__ == "__main__":
    known = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"unknown benchmarks {sorted(unknown)}; the known ones are {list(known)}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    # Warm caches hold byte code too, which PYTHONDONTWRITEBYTECODE would keep from being written.
    compileall.compile_dir(HERE.parent / "femag", quiet=1)
    compiling = "from femag import precompile; list(precompile.run())"
    subprocess.run([sys.executable, "-c", compiling], check=True)
    print("| What | Measured | Target | |\n|---|---|---|---|")
    for name in sys.argv[1:] or [name for name in known if name != "polycrystal"]:
        known[name]()
