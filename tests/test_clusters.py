"""Caches without locks, limits on memory, and installations other than the usual one."""

import os
import resource
import subprocess

import psutil
import pytest
from helpers import MS, NM, WORLD, bilayer, command, run, script, twisted

import femag as fm
from femag import diagnose
from femag.core import memory_guard
from femag.linalg import krylov

FORM_AND_KERNEL = """
    import ufl
    from femag.fem import assemble
    from femag.linalg.vectors import dots
    from dolfinx.mesh import create_unit_cube
    from mpi4py import MPI
    import dolfinx
    mesh = create_unit_cube(MPI.COMM_WORLD, 1, 1, 1)
    form = assemble.compile_form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx, mesh.comm)
    integral = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form))
    assert abs(integral - 0.5) < 1e-12 and dots(np.ones((1, 3)), np.ones((1, 3))) == 3
    print("hits", sum(dots.stats.cache_hits.values()))
"""


def test_the_cache_takes_jobs_that_start_together_and_heals_itself(tmp_path):
    path, cache = script(tmp_path, FORM_AND_KERNEL), tmp_path / "cache"
    environment = os.environ | {"FEMAG_CACHE": str(cache)}
    jobs = [subprocess.Popen(command(path), env=environment) for _ in range(2)]
    assert [job.wait() for job in jobs] == [0, 0]
    (form,), (kernel,) = cache.glob("forms/*"), cache.glob("kernels/*.nbc")
    for entry in (form, kernel):
        os.truncate(entry, entry.stat().st_size // 2)
    assert run(path, FEMAG_CACHE=str(cache)).stdout == "hits 0\n"
    assert run(path, ranks=2, FEMAG_CACHE=str(cache), CC="false").stdout.count("hits 1") == 2


def test_the_memory_guard_sees_ulimit(monkeypatch):
    limit = psutil.Process().memory_info().vms + (1 << 30)
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (limit if kind == resource.RLIMIT_AS else -1, -1)
    )
    with pytest.raises(fm.InputError, match="needs about 4.8 GB.* 1.0.* under this .* ulimit"):
        fm.shapes.box((100 * NM,) * 3, (100,) * 3)


@pytest.mark.parametrize(
    ("line", "root", "limit", "usage", "prefix"),
    [
        ("0::", "", "memory.max", "memory.current", ""),
        (
            "4:memory:",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_",
        ),
    ],
)
def test_the_memory_guard_sees_the_jobs_cgroup(
    tmp_path, monkeypatch, line, root, limit, usage, prefix
):
    job = tmp_path / root / "slurm/job_7"
    (job / "step_0").mkdir(parents=True)
    (job / "step_0" / limit).write_text("max\n")
    for name, text in (
        (limit, 3e8),
        (usage, 2.5e8),
        ("memory.stat", f"{prefix}inactive_file 5e7"),
    ):
        (job / name).write_text(f"{text}\n")
    (tmp_path / "cgroup").write_text(f"{line}/slurm/job_7/step_0\n")
    monkeypatch.setattr(memory_guard, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory_guard, "_CGROUPS", tmp_path)
    assert memory_guard.available() == 1e8


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ("dolfinx.__version__ = '0.9.0'", "needs DOLFINx 0.11, and this is 0.9.0"),
        ("dolfinx.default_scalar_type = complex", "scalars are complex128"),
    ],
)
def test_another_dolfinx_gets_one_message(change, text):
    done = run("-c", f"import mpi4py.MPI, dolfinx; {change}; import femag")
    assert text in done.stderr.splitlines()[-1]
    assert done.stderr.count("Error:") == 1


def test_check_starts_mpirun_without_what_mpi_init_has_set(tmp_path, monkeypatch):
    (tmp_path / "mpirun").write_text('#!/bin/sh\ntest -z "$OMPI_UNIVERSE_SIZE" && echo 2\n')
    (tmp_path / "mpirun").chmod(0o755)
    monkeypatch.setattr(diagnose.sys, "executable", str(tmp_path / "python"))
    os.putenv("OMPI_UNIVERSE_SIZE", "1")  # As Open MPI does, behind Python's back.
    try:
        assert "two ranks work" in diagnose.CHECKS["MPI"][0]()
    finally:
        os.unsetenv("OMPI_UNIVERSE_SIZE")


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
def test_spin_diffusion_needs_no_external_factor(monkeypatch):
    def accumulation():
        system = fm.System(bilayer(), {"hard": MS}, m=twisted)
        metal = fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=5 * NM, theta=0.1)
        contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", voltage=1e-3)]
        system.add(term := fm.SpinDiffusion({(1, 2, 3): metal}, contacts))
        return term.accumulation.gather()[1], term.current("zmax")

    usual = accumulation()[0]
    monkeypatch.setattr(krylov, "has_package", lambda _: False)
    assert not {"mumps", "superlu_dist"} & set(krylov.direct_options(WORLD, "lu").values())
    s, current = accumulation()
    assert s == pytest.approx(usual, abs=1e-6 * abs(usual).max())
    assert current == pytest.approx(2e6 * 1e-3 * 48 * NM / 7, rel=0.03)
