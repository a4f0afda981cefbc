"""`femag check`: each part of the installation is tried, and a failure says what to mend."""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import femag as fm
from femag.core.cache import cache_folder
from femag.core.requirements import load_dolfinx, versions


def _libraries() -> str:
    load_dolfinx()
    return ", ".join(f"{name} {version}" for name, version in versions().items())


def _cache() -> str:
    if (folder := cache_folder()) is None:
        raise RuntimeError("no folder is writable, so every run compiles anew")
    return str(folder)


def _simulation() -> str:
    system = fm.System(fm.shapes.box((4e-9,) * 3, cells=(2, 2, 2)), Ms=1e6, m=(0, 0, 1))
    system.add(fm.Demag())
    if not abs((factor := -system.field().average()[2] / 1e6) - 1 / 3) < 2e-3:
        raise RuntimeError(f"a cube's demagnetising factor is {factor}")
    return f"a cube's demagnetising factor is {factor:.4f}"


def _mpi() -> str:
    beside = Path(sys.executable).with_name("mpirun")
    launcher = str(beside) if beside.exists() else shutil.which("mpirun") or shutil.which("mpiexec")
    if launcher is None:
        raise RuntimeError("there is no mpirun")
    code = "import femag as fm; fm.echo(fm.shapes.box((1e-9,) * 3, cells=(2, 2, 2)).comm.size)"
    done = subprocess.run(
        [launcher, "-n", "2", sys.executable, "-c", code],
        # MPI_Init has marked this process's environment as that of a running job, in which Open
        # MPI 4 refuses to start another. `os.environ` is the environment from before that.
        env=dict(os.environ),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
    )
    if done.stdout.split() != ["2"]:
        raise RuntimeError(done.stderr.strip()[-200:] or "the two processes do not see each other")
    if shutil.which("mpirun") != launcher:
        return f"two ranks work with {launcher}; activate its environment to put it on PATH"
    return f"two ranks work with {launcher}"


CHECKS: dict[str, tuple[Callable[[], str], str]] = {
    "Libraries": (_libraries, "install DOLFINx 0.11 with a real, double-precision PETSc"),
    "Cache": (_cache, "set FEMAG_CACHE to a folder that you own"),
    "Compilers": (
        _simulation,
        "install a C compiler and Python's headers (Debian: gcc libc6-dev python3-dev)",
    ),
    "Gmsh": (
        lambda: f"a sphere has {fm.shapes.sphere(2e-9, 1e-9).num_nodes} nodes",
        "install Gmsh and its libraries",
    ),
    "MPI": (_mpi, "put the mpirun of the MPI that mpi4py uses first on PATH"),
}


def run() -> Iterator[tuple[bool, str]]:
    """Yield whether each check has passed, and a line on it."""
    for name, (check, mend) in CHECKS.items():
        try:
            yield True, f"ok      {name}: {check()}"
        except Exception as error:
            yield (
                False,
                f"FAILED  {name}: {' '.join(str(error).split())[:400]}. To mend it, {mend}.",
            )
