"""Closed forms and small tools that several test files use."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.integrate import quad

import femag as fm
from femag.mesh import gmsh_model

NM, MS, A, GAMMA, MU0 = 1e-9, 8e5, 1.3e-11, 2.211e5, 1.25663706212e-6
HBAR, CHARGE, MU_B, K_B = 1.054571817e-34, 1.602176634e-19, 9.2740100783e-24, 1.380649e-23
ROOT = Path(__file__).parents[1]
WORLD = MPI.COMM_WORLD


def cube(side=4 * NM, n=1, **options):
    return fm.shapes.box((side,) * 3, cells=(n,) * 3, **options)


def rod(length, n, width=NM):
    return fm.shapes.box((length, width, width), cells=(n, 1, 1))


def bilayer(**options):
    """Two unequal magnets under a cap."""
    layers = {"soft": 3 * NM, "hard": 2 * NM, "cap": 2 * NM}
    return fm.shapes.stack(layers, size=(8 * NM, 6 * NM), h=2 * NM, dz=NM, **options)


def twisted(x):
    """A smooth state without symmetry, for magnets of some 10 nm."""
    x, y, z = x / (10 * NM)
    return np.cos(2 * x + y), np.sin(2 * x - z) + 0.3, 0.4 + y + z * x


def on_root(work):
    WORLD.Barrier()
    if WORLD.rank == 0:
        work()
    WORLD.Barrier()


def means(table):
    return np.column_stack([table[name] for name in ("mx", "my", "mz")])


def order(steps, errors):
    """The slope of the error in a log-log plot."""
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def precession(t, H, alpha, theta0=1.0):
    """One spin that starts in the xz-plane, in a field along z."""
    phi = GAMMA * H * np.asarray(t) / (1 + alpha**2)
    theta = 2 * np.arctan(np.tan(theta0 / 2) * np.exp(-alpha * phi))
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)


def aharoni(sides):
    """The demagnetising factors of a box: A. Aharoni, J. Appl. Phys. 83, 3432 (1998)."""

    def along_c(a, b, c):
        abc, ab, bc, ac = np.linalg.norm([a, b, c]), np.hypot(a, b), np.hypot(b, c), np.hypot(a, c)
        return (
            (b * b - c * c) / (2 * b * c) * np.log((abc - a) / (abc + a))
            + (a * a - c * c) / (2 * a * c) * np.log((abc - b) / (abc + b))
            + b / (2 * c) * np.log((ab + a) / (ab - a))
            + a / (2 * c) * np.log((ab + b) / (ab - b))
            + c / (2 * a) * np.log((bc - b) / (bc + b))
            + c / (2 * b) * np.log((ac - a) / (ac + a))
            + 2 * np.arctan(a * b / (c * abc))
            + (a**3 + b**3 - 2 * c**3 + (a * a + b * b - 2 * c * c) * abc) / (3 * a * b * c)
            + c / (a * b) * (ac + bc)
            - (ab**3 + bc**3 + ac**3) / (3 * a * b * c)
        ) / np.pi

    return np.array([along_c(*np.roll(np.divide(sides, max(sides)), -k - 1)) for k in range(3)])


def ellipsoid_factors(axes):
    axes = np.divide(axes, max(axes))

    def factor(a):
        return quad(lambda s: 1 / ((a * a + s) * np.sqrt(np.prod(axes**2 + s))), 0, np.inf)[0]

    return np.prod(axes) / 2 * np.array([factor(a) for a in axes])


def solids(build, h, **options):
    """Mesh what `build(occ)` returns, `{name: volume tag}`, in nanometres."""
    with gmsh_model.private_model({"Mesh.MeshSizeMax": h, "Mesh.MeshSizeMin": h}) as gmsh:
        named = build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        for name, tag in named.items():
            gmsh.model.addPhysicalGroup(3, [tag], name=name)
        gmsh.model.mesh.generate(3)
        return fm.Mesh.from_gmsh(gmsh.model, NM, **options)


def whole_arrays(mesh):
    """The points and cells of a mesh that lives on one rank, in nanometres."""
    return mesh.local.points / NM, mesh.local.cells.astype(np.int64)


def assert_field_is_gradient(system, term):
    """Compare the change of the energy under a small rotation with the work of the field."""
    start, step = system.m, 1e-5
    m, field = system.magnet.m, system.field(term).values
    direction = np.cross(m, np.sin(system.magnet.domain.points[: len(m)] / NM + [0.3, 1.1, 2.0]))
    energies = []
    for sign in (1, -1):
        moved = m + sign * step * direction
        moved *= (np.linalg.norm(m, axis=1) / np.linalg.norm(moved, axis=1))[:, None]
        system.magnet.move_to(system.magnet.state_with(moved, system.t))
        energies.append(system.energy(term))
    system.m = start
    work = -MU0 * WORLD.allreduce(system.magnet.moments @ (field * direction).sum(axis=1))
    assert work != 0
    np.testing.assert_allclose((energies[0] - energies[1]) / (2 * step), work, rtol=1e-6)


def command(*arguments, ranks=1):
    mpirun = Path(sys.executable).with_name("mpirun")
    launcher = [str(mpirun) if mpirun.exists() else "mpirun", "-n", str(ranks)]
    return [*(launcher if ranks > 1 else []), sys.executable, *map(str, arguments)]


def script(folder, text):
    path = folder / "script.py"
    path.write_text("import numpy as np\nimport femag as fm\n" + textwrap.dedent(text))
    return path


def run(*arguments, ranks=1, cwd=None, timeout=400, **environment):
    return subprocess.run(
        command(*arguments, ranks=ranks),
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
