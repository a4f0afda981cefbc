"""The measurements of the benchmarks. `python cases.py NAME [ARGUMENTS]` prints one as JSON."""

import importlib
import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import meshio
import numpy as np
from mpi4py import MPI

import femag as fm
import scripts
from femag.coulomb.hmatrix.hmatrix import HMatrix
from femag.demos import distance, sot_mram
from femag.fem.magnetostatics.boundary import Boundary
from femag.mesh import generate
from femag.operators.contracts import DEFAULT_COMPRESSION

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
    relaxed = fm.minimize(system)
    table, figures = switch(system, until, **options)
    figures["relaxing"] = relaxed.evaluations
    trace = np.column_stack([table[name] for name in ("mx", "my", "mz")])
    return figures | {"error": distance(table, "sp4"), "trace": trace.tolist()}


def block(cells, cell, until):
    """Measure a box of any size, in the first moments of switching from a uniform state."""
    permalloy(fm.shapes.box(np.multiply(cell, 4), cells=(4, 4, 4))).energy()  # Loads the kernels.
    start = clock()
    system = permalloy(fm.shapes.box(np.multiply(cells, cell), cells=cells))
    setup = clock() - start
    method = system.bound_terms().parts["demag"].operator.method
    figures = switch(system, until)[1]
    calls, seconds = figures["profile"]["demag field"]
    return figures | {"setup": setup, "method": method, "field": seconds / calls}


def sublattices(grid, demag, side):
    """Time the same steps of a ferromagnet and of a ferrimagnet in turn, and keep the best."""
    mesh = (fm.Grid if grid else fm.shapes.box)((side * 2e-9, side * 2e-9, 4e-9), (side, side, 2))
    start = fm.states.skyrmion(20e-9)
    two = fm.System(mesh, alpha=0.1, sublattices={"a": fm.Sublattice(5e5), "b": fm.Sublattice(4e5)})
    two.neel = start
    two.add(fm.SublatticeExchange(-4e7, A=-4e-12))
    systems = {"one": fm.System(mesh, 5e5, 0.1, m=start), "two": two}
    for system in systems.values():
        system.add(fm.Exchange(5e-12), fm.UniaxialAnisotropy(3e5, (0, 0, 1)), fm.InterfaceDMI(1e-3))
        system.add(fm.Zeeman(B=(0, 0, 0.01)), *[fm.Demag()] * demag)
    best = dict.fromkeys(systems, np.inf)
    steps = 50 if demag else 300
    for name in list(systems) * 5:
        began = clock()
        fm.evolve(systems[name], systems[name].t + steps * 1e-14, method="rk4", dt=1e-14)
        best[name] = min(best[name], (clock() - began) / steps)
    return best


def strained_loop(grid, order=2):
    """Sweep a nickel disc that is clamped below, through its vortex state."""
    disc = fm.solids.cylinder(70e-9, 20e-9)
    mesh = (fm.Grid if grid else fm.Mesh).from_solids(disc, 5e-9)
    system = fm.System(mesh, 4.8e5, m=(1, 0.1, 0.1))
    body = fm.Elasticity(250e9, 160e9, 118e9, clamped="zmin", order=order)
    system.add(fm.Exchange(8e-12), fm.Demag(), fm.Magnetoelastic(6.21e6, 8.496e6, body))
    start = clock()
    system.energy()
    setup = clock() - start
    fm.timings(reset=True)
    fm.hysteresis(system, B=np.outer(np.linspace(0.1, -0.1, 41), (1, 0.02, 0)))
    profile = fm.timings()
    figures = {key: profile[key] for key in ("demag field", "static strain", "elastic solve")}
    return figures | {"nodes": mesh.num_nodes, "setup": setup, "loop": clock() - start - setup}


def grains(dt=None):
    """Let 400 hot grains of three cells flip over the barrier that their shape makes."""

    def inside(x):
        return (x[0] % 12e-9 < 9e-9) & (x[1] % 6e-9 < 3e-9)

    grid = fm.Grid((120e-9, 240e-9, 3e-9), (40, 80, 1), regions={"grains": inside})
    system = fm.System(grid, Ms=8e5, alpha=1, m=(1, 0, 0))
    system.add(fm.Exchange(1.3e-11), fm.Demag(), fm.Thermal(900, seed=1))
    fm.evolve(system, 2e-10, dt=1e-13)
    system.alpha, signs = 0.01, []

    def note(system):
        x, m = system.m.gather()
        which = (x[:, 0] // 12e-9 % 10 * 40 + x[:, 1] // 6e-9 % 40).astype(int)
        signs.append(np.bincount(which, m[:, 0]) / 3)
        return 0

    fm.timings(reset=True)
    fm.evolve(system, 2.7e-9, every=5e-12, dt=dt, columns={"_": note})
    # A grain has switched once it lies well within the other well.
    wells = [np.sign(mx[np.abs(mx) > 0.7]) for mx in np.transpose(signs)]
    flips, timings = np.array([np.count_nonzero(np.diff(well)) for well in wells]), fm.timings()
    figures = {"rate": flips.mean(), "error": flips.std() / flips.mean() / 20}
    step = float(f"{2.5e-9 / timings['explicit step'][0]:.0e}")
    return figures | {"fields": timings["demag field"][0], "dt": step}


def large_grid(n):
    """Measure a film of n × n cells: its set-up, a demag field, and its first picoseconds."""
    fm.evolve(permalloy(fm.Grid((32e-9, 32e-9, 5e-9), (8, 8, 1))), 1e-12, every=1e-13)
    start = clock()
    system = permalloy(fm.Grid((4e-9 * n, 4e-9 * n, 5e-9), (n, n, 1)))
    setup, held = clock() - start, peak_memory()
    table, figures = switch(system, 2e-11, every=5e-12)
    calls, seconds = figures["profile"]["demag field"][:2]
    means = [table[name][-1] for name in ("mx", "my", "mz")]
    return figures | {"setup": setup, "set-up memory": held, "field": seconds / calls, "m": means}


def large_minimum(n):
    """Take a film of n × n cells through the flow, L-BFGS and the test for a minimum."""
    system = permalloy(fm.Grid((4e-9 * n, 4e-9 * n, 5e-9), (n, n, 1)))
    system.add(fm.Zeeman(B=(0.3, 0, 0)))
    return {"fields": fm.minimize(system).evaluations}


def _free_system(name, scale):
    """Return a body of the whole scripts, with its lengths times a factor, and its cell size."""
    solids, nm = fm.solids, scale * 1e-9
    if name == "stack":
        layers = {"a": 1e-9, "spacer": 0.8e-9, "b": 1e-9}
        mesh = fm.shapes.stack(layers, radius=150 * nm, h=5e-9, dz=0.5e-9)
        return fm.System(mesh, {"a": 8e5, "b": 8e5}, m=(1, 0, 0)), 5e-9
    if name == "cube":
        return fm.System(fm.shapes.box((75 * nm,) * 3, cells=[round(25 * scale)] * 3), 8e5), 3e-9
    solid, h = {
        "ellipsoid": (solids.ellipsoid((69 * nm, 54 * nm, 45 * nm)), 3e-9),
        "disc": (solids.cylinder(200 * nm * scale**0.5, 8e-9), 4e-9),
        "grains": (solids.voronoi(solids.box((60 * nm,) * 3), 25e-9 * scale**0.3, seed=1), 3e-9),
    }[name]
    mesh = fm.Mesh.from_solids(solid, h)
    return fm.System(mesh, 8e5, m=(1, 0, 0), separate=name == "grains"), h


def near_cost(name):
    _free_system(name, 0.3)[0].add(fm.Demag())  # Loads the kernels.
    system = _free_system(name, 1)[0]
    fm.timings(reset=True)
    system.add(fm.Demag())
    for _ in range(20):
        system.m = (0, 1, 0)
        system.energy()
    profile, nodes = fm.timings(), system.magnet.domain.global_size
    calls, seconds = profile["demag field"]
    setup = profile["set-up: near field"][1]
    return {"nodes": nodes, "ms": 1e3 * setup / nodes, "field": seconds / calls}


def near_errors(name):
    """Return the largest errors in the energy, over µ0 Ms² V / 2, of states of eight cells."""
    system, h = _free_system(name, 0.4)

    def wave(across):
        def m(x):
            phase = 2 * np.pi * (0.8 * x[0] + 0.6 * x[1]) / (8 * h)
            return np.outer(across[0], np.sin(phase)) + np.outer(across[1], np.cos(phase))

        return m

    along, across, z = (0.8, 0.6, 0), (-0.6, 0.8, 0), (0, 0, 1)
    states = [
        z,
        lambda x: (-x[1], x[0], 3 * h),
        *map(wave, [(along, z), (across, z), (along, across)]),
    ]
    system.add(demag := fm.Demag())
    energies = {}
    for demag.near_tol in (3e-3, 1e-3, 3e-4, 1e-4):
        energies[demag.near_tol] = np.array([system.energy() for system.m in states])
    exact, unit = energies.pop(1e-4), fm.MU0 * 8e5**2 / 2 * system.mesh.volume()
    return {"errors": [(tol, np.abs(E - exact).max() / unit) for tol, E in energies.items()]}


def free_sphere(nodes):
    """Measure a sphere of free tetrahedra, in its first moments of switching."""
    permalloy(fm.shapes.sphere(6e-9, 3e-9)).energy()  # Loads the kernels.
    start = clock()
    mesh = fm.shapes.sphere(3e-9 * np.cbrt(nodes / 3.0), 3e-9)
    meshed = clock()
    system = permalloy(mesh)
    setup = clock() - meshed
    figures = switch(system, 2e-12)[1]
    calls, seconds = figures["profile"]["demag field"]
    method = system.bound_terms().parts["demag"].operator.method
    times = {"meshing": meshed - start, "setup": setup, "field": seconds / calls}
    return figures | times | {"method": method}


def many_grains(count):
    """Take hard grains of 20 nm, on cells of 7 nm, through both branches of a loop."""
    side = 20e-9 * np.cbrt(count * np.pi / 6)
    system = scripts.polycrystal(fm.Mesh.from_solids, side, 20e-9, 7e-9)[0]
    down = np.linspace(1, -1, 21)
    table = fm.hysteresis(system, B=np.outer(np.append(down, -down[1:]), (0, 0, 1)))
    profile = fm.timings()
    figures = {"meshing": profile["set-up: mesh"][1], "fields": profile["demag field"][0]}
    return figures | {
        "nodes": system.magnet.domain.global_size,
        "mz": table["mz"][-1],
        "profile": profile,
    }


def staircase(shape, kind, h):
    """Return the errors of a round body, and what a picosecond of its dynamics costs."""
    radius, root = (60e-9, 1.841184) if shape == "disc" else (20e-9, 2.081576)  # Of J₁′ and j₁′.
    if shape == "disc":
        stack = fm.Grid.stack if kind == "grid" else fm.shapes.stack
        mesh = stack({"disc": 10e-9}, radius=radius, h=h, dz=10e-9 if kind == "grid" else 5e-9)
    elif kind == "grid":
        mesh = fm.Grid.from_solids(fm.solids.sphere(radius), h)
    else:
        mesh = fm.shapes.sphere(radius, h)
    system = fm.System(mesh, 8e5, 0.02, 2.211e5, m=(1, 0, 0))
    system.add(fm.Exchange(1.3e-11), bias := fm.Zeeman(B=(0.3, 0, 0)))
    wave = 2 * np.pi * fm.eigenmodes(system, 2).frequencies[1] / 2.211e5 - 0.3 / fm.MU0
    result = {"wave": wave / (2 * 1.3e-11 / (fm.MU0 * 8e5) * (root / radius) ** 2) - 1}
    system.add(demag := fm.Demag())
    gaps = np.linalg.norm(system.field(demag).values / 8e5 + (1 / 3, 0, 0), axis=1)
    result["field"] = np.average(gaps, weights=system.magnet.domain.volumes)
    lowest = []
    for direction in ((1, 0, 0), (np.sqrt(0.5), np.sqrt(0.5), 0)):
        system.m, bias.B = direction, 0.3 * np.array(direction)
        fm.minimize(system)
        lowest.append(fm.eigenmodes(system, 1).frequencies[0])
    system.remove(bias)
    fm.evolve(system, 1e-12)
    result |= {"turned": lowest[1] / lowest[0] - 1, "unknowns": len(system.m.values)}
    return result | {"cost": switch(system, 2.01e-10)[1]["stepping"] / 200}


def peak_memory():
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return MPI.COMM_WORLD.allreduce(peak, MPI.MAX)


def bodies(count, method):
    """Time the set-up of demag for a square array of dots, each of its own shape."""
    rng, points, cells = np.random.default_rng(0), [], []
    dot = generate.extrude(generate.rectangle(np.full(2, 20), np.full(2, 4)), [(None, 5, 1)])
    for i, place in enumerate(np.ndindex(count, count)):
        points.append(dot.points * rng.uniform(0.9, 1.1, 3) + 30 * np.array([*place, 0]))
        cells.append(dot.cells + i * len(dot.points))
    system = fm.System(fm.Mesh.from_arrays(np.vstack(points), np.vstack(cells), 1e-9), Ms=8e5)
    fm.System(fm.shapes.box((9e-9,) * 3, cells=(4, 4, 4)), Ms=8e5).add(fm.Demag(method))
    start = clock()
    system.add(fm.Demag(method))
    return {"setup": clock() - start}


def periodic(kind, size, cells, periodic):
    """Time demag's set-up and one field, for a cell whose bodies touch its faces."""
    make = fm.Grid if kind == "grid" else fm.shapes.box
    for scale in 0.3, 1:  # The first pass loads the kernels.
        counts = np.ceil(np.multiply(cells, scale)).astype(int)
        mesh = make(np.multiply(size, scale), cells=counts, periodic=periodic)
        system, start = fm.System(mesh, Ms=8e5, m=fm.states.random(1)), clock()
        system.add(demag := fm.Demag())
        setup = clock() - start
    part, times = system.magnet.contribution(demag), []
    for _ in range(30):
        m, start = system.magnet.m.copy(), clock()
        part.field(m, 0.0)
        times.append(clock() - start)
    return {"setup": setup, "field": float(np.median(times))}


def modes():
    """Time ten eigenmodes of the FMR standard problem's square, and 20 ns of its ring-down."""
    system = permalloy(fm.shapes.box((120e-9, 120e-9, 10e-9), cells=(24, 24, 2)))
    system.alpha = 0.008
    system.add(bias := fm.Zeeman(H=(6.5e4, 4.6e4, 0)))
    fm.minimize(system)
    start = clock()
    fm.eigenmodes(system, 10)
    solving, bias.H = clock() - start, (6.5e4, 4.5e4, 0)
    start = clock()
    fm.evolve(system, 20e-9, every=5e-12)
    return {"modes": solving, "ring-down": clock() - start}


def product(cells):
    """Time the H-matrix against a dot product that reads as many bytes."""
    mesh = fm.shapes.box(np.multiply(cells, (5e-9, 5e-9, 1.5e-9)), cells=cells)
    surface = Boundary(fm.System(mesh, Ms=8e5).magnet.domain).surface
    matrix, x = HMatrix(surface, DEFAULT_COMPRESSION), np.ones(surface.size)
    stream, times = np.ones(matrix.nbytes // 4, np.float32), []
    tasks = (lambda: matrix.product(x), lambda: stream @ stream, lambda: matrix.products(x, x))
    for task in 30 * tasks:
        start = clock()
        task()
        times.append(clock() - start)
    medians = np.median(np.reshape(times, (-1, 3)), axis=0)
    return dict(zip(("one", "streaming", "both"), medians, strict=True), bytes=matrix.nbytes)


def transport():
    """Time the MRAM's spin solve from scratch, and as its free layer turns through 180°."""
    system, conductors = sot_mram.cell()
    contacts = [fm.Contact("left", voltage=0), fm.Contact("right", current_density=1e12)]
    system.add(term := fm.SpinDiffusion(conductors, contacts))
    term.voltage("right")
    device, start = system.magnet.contribution(term).device, clock()
    device.equations.assemble_fixed()
    device.reset_solver()
    device.solve(system.magnet.m, 0, 1e-6)
    fresh, times = clock() - start, []
    for angle in np.linspace(0, np.pi, 101)[1:]:
        system.m = {"free": (np.sin(angle), 0, np.cos(angle)), "pinned": (0, 0, 1)}
        start = clock()
        device.solve(system.magnet.m, 0, 1e-6)
        times.append(clock() - start)
    return {"fresh": fresh, "update": np.mean(times)}


def reading(n):
    """Time `Mesh.read` on a cube of n³ nodes, in a format of Gmsh's and in one of femag's own."""
    data = generate.extrude(generate.rectangle(np.ones(2), np.full(2, n - 1)), [(None, 1, n - 1)])
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/neutral", "w") as file:
            for rows in (data.points, np.insert(data.cells + 1, 0, 1, axis=1)):
                np.savetxt(file, rows, "%.9g", header=str(len(rows)), comments="")
            file.write("0\n")
        blocks = [("tetra", data.cells)]
        meshio.write(f"{folder}/gmsh", meshio.Mesh(data.points, blocks), "gmsh")
        times = {}
        for name in ("neutral", "gmsh"):
            fm.shapes.box((1e-9,) * 3, cells=(1, 1, 1))
            start = clock()
            fm.Mesh.read(f"{folder}/{name}", 1e-9)
            times[name] = clock() - start
    return times


def twisted(x):
    return np.cos(x[2] / 8e-9), np.sin(x[2] / 8e-9) * np.cos(x[0] / 1e-8), np.sin(x[0] / 1e-8)


SHAPES = {
    "sphere": (lambda k: fm.shapes.sphere(10e-9, 2.5e-9 / k), twisted),
    "cube": (lambda k: fm.shapes.box((20e-9,) * 3, cells=(8 * k,) * 3), twisted),
    "vortex disc": (lambda k: fm.shapes.cylinder(30e-9, 10e-9, 3.4e-9 / k), fm.states.vortex()),
    "bar with a wall": (
        lambda k: fm.shapes.box((60e-9, 20e-9, 20e-9), cells=(18 * k, 6 * k, 6 * k)),
        fm.states.wall(8e-9, before=(1, 0, 0)),
    ),
}


def demag(shape, refinement=1, method=None, corrected=True):
    """Return the energy density of a fixed state, and what it costs."""
    make, m = SHAPES[shape]
    magnet = mesh = make(refinement)
    if method in ("truncation", "shell"):
        mesh = fm.shapes.with_air(magnet, shell=method == "shell")
    system, times = fm.System(mesh, {1: 8e5}, m=m), []
    for _ in range(2):  # The first time loads the kernels.
        start = clock()
        system.add(term := fm.Demag(method, corrected=corrected))
        setup = clock() - start
    for _ in range(5):
        system.m = m
        start = clock()
        energy = system.energy(term)
        times.append(clock() - start)
    return {
        "energy": energy / magnet.volume(),
        "setup": setup,
        "field": min(times),
        "nodes": mesh.num_nodes,
    }


def contrast(**drive):
    """Time a spin valve under an oxide that conducts a million times less."""
    layers = {"a": 3e-9, "spacer": 2e-9, "b": 2e-9, "top": 1e-9, "oxide": 1e-9}
    mesh, material = (
        fm.shapes.stack(layers, (8e-9, 8e-9), h=2e-9, dz=1e-9),
        fm.Conductor.from_valet_fert,
    )
    system = fm.System(mesh, {("a", "b"): 8e5}, 0.05, m={"a": (0, 0, 1), "b": (1, 0, 1)}, fixed="a")
    conductors = {
        ("a", "b"): material(7.5e-8, 1e-8, 0.46, lambda_J=1e-9),
        "oxide": material(0.1, 1e-8),
    }
    conductors["spacer", "top"] = material(1.7e-8, 5e-8)
    contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", **drive)]
    system.add(fm.SpinDiffusion(conductors, contacts), fm.Exchange(1e-11), fm.Zeeman(H=(0, 0, 1e5)))
    fm.evolve(system, 1e-12)
    start = clock()
    fm.evolve(system, 3e-10)
    return {"stepping": clock() - start, "m": system.m.average("b").tolist()}


def output(count):
    """Time one call with `count` snapshots, and then `count` calls with a row each."""
    result = {}
    for kind, calls, snapshots in (
        ("warm", 1, 1e-12),
        ("snapshots", 1, 1e-15),
        ("calls", count, 0),
    ):
        system = fm.System(fm.shapes.box((4e-9,) * 3, (1, 1, 1)), 8e5, 0.1, m=(1, 0, 0))
        system.add(fm.Zeeman(B=(0, 0, 0.1)))
        with tempfile.TemporaryDirectory() as folder:
            start = clock()
            for k in range(1, calls + 1):
                until = count * 1e-15 * k / calls
                fm.evolve(system, until, snapshots=snapshots or None, output=folder)
            result[kind] = clock() - start
    return result


def prefactor():
    """Find the path and the rate of a perpendicular cell with 10⁵ nodes."""
    system = fm.System(fm.Grid((160e-9, 100e-9, 2e-9), (400, 250, 1)), 1e6, 0.01)
    system.add(fm.Exchange(1.5e-11), fm.UniaxialAnisotropy(8e5, (0, 0, 1)), fm.Demag())
    start = clock()
    path = fm.energy_path(system, [(0, 0, 1), (1, 0, 0), (0, 0, -1)])
    middle = clock()
    rate = path.rate(300)
    figures = {"path": middle - start, "rate": clock() - middle}
    return figures | {"error": rate.error / rate, "nodes": system.mesh.num_nodes}


def rare_errors(walkers=200):
    """Let the 30 nm cell of the demo settle for 1 ns, and write it for 1.7 ns."""
    demo = importlib.import_module("femag.demos.write_errors")
    disk = {"free": lambda x: np.hypot(*x[:2]) < 3.5 * demo.H}
    grid = fm.Grid((7 * demo.H, 7 * demo.H, demo.FREE), (7, 7, 1), regions=disk)
    system = fm.System(grid, {"free": demo.MS}, demo.ALPHA, demo.GAMMA, (0, 0, 1))
    system.add(fm.Exchange(demo.A), fm.UniaxialAnisotropy(demo.K, (0, 0, 1)), fm.Demag())
    torque = demo.barrier_torque()
    system.add(fm.Thermal(demo.T), torque(j=lambda t: torque.keywords["j"] * (t >= 1e-9)))
    start = clock()

    def cosine(system):
        mean = system.m.average()
        return mean[2] / np.linalg.norm(mean)

    found = fm.rare_event(system, 2.7e-9, cosine, 0, walkers, seed=1)
    return {"probability": found.probability, "error": found.error, "time": clock() - start}


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    fm.echo(json.dumps(result | {"memory": peak_memory()}))
