"""Long runs keep their size, and jobs that do not fit say so."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest
from helpers import MS, NM, WORLD, A, run, script
from mpi4py import MPI
from mpi4py.util import pkl5

import femag as fm


@pytest.mark.parametrize("make", [fm.Grid, fm.shapes.box])
def test_binding_terms_anew_leaves_nothing_behind(make):
    system = fm.System(make((4 * NM, 4 * NM, 2 * NM), (2, 2, 1)), MS, m=(1, 0.2, 0))
    system.add(fm.Exchange(A), fm.CubicAnisotropy(1e4), fm.InterfaceDMI(1e-3), fm.Demag())

    def objects_after(bindings):
        for k in range(bindings):
            system.Ms = MS + k
            system.energy()
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(2)
    assert objects_after(4) - before < 200


def test_a_job_that_does_not_fit_names_the_limit(tmp_path):
    text = """
        import resource, psutil
        from PIL import Image
        from femag.core import memory_guard

        def grid():
            system = fm.System(fm.Grid((2e-6, 2e-6, 2e-9), h=2e-9), 8e5, m=(1, 0, 0.1))
            system.add(fm.Exchange(1e-11), fm.Demag())
            system.energy()

        def unforeseen():
            memory_guard.require = lambda *_: None
            grid()

        fm.System(fm.Grid((4e-9,) * 3, h=2e-9), 8e5, m=(1, 0, 0)).energy()
        Image.new("1", (4000, 4000)).save("a.png")
        limit = psutil.Process().memory_info().vms + 200_000_000
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        for job in (lambda: fm.solids.from_image("a.png", (1e-7, None, 1e-9)), grid, unforeseen):
            try:
                job()
            except fm.InputError as error:
                print(error)
    """
    done = run(script(tmp_path, text), cwd=tmp_path)
    assert ["ulimit" in line for line in done.stdout.splitlines()] == [True] * 3, done.stderr


def test_a_value_for_each_grain_walks_the_regions_a_fixed_number_of_times():
    class Watched(dict):
        walks = 0

        def __iter__(self):
            Watched.walks += 1
            return super().__iter__()

        def items(self):
            Watched.walks += 1
            return super().items()

    regions = {f"g{k}": lambda x, k=k: x[0] > (k - 25) * NM for k in range(50)}
    grid = fm.Grid((50 * NM, NM, NM), h=NM, regions=regions)
    grid.summary = replace(grid.summary, regions=Watched(grid.summary.regions))
    system = fm.System(
        grid, {f"g{k}": MS + k for k in range(50)}, m=dict.fromkeys(regions, (1, 0, 0))
    )
    assert system.moment()[0] / NM**3 == pytest.approx(50 * (MS + 24.5), rel=1e-12)
    assert Watched.walks < 10


@pytest.mark.parallel
@pytest.mark.parametrize("make", [fm.Grid, fm.shapes.box])
def test_ranks_send_whole_fields_in_parts(make, folder, monkeypatch):
    """A count of MPI ends at 2 GiB. Here it ends at 1000 bytes, and longer messages are counted."""
    long, send = [], pkl5._bigmpi.__class__.__call__  # noqa: SLF001

    def watched(self, buffer):
        long.append(len(memoryview(buffer).cast("B")) > 1000)
        return send(self, buffer)

    monkeypatch.setattr(pkl5._bigmpi.__class__, "__call__", watched)  # noqa: SLF001
    monkeypatch.setattr(pkl5._bigmpi, "blocksize", 1000)  # noqa: SLF001
    mesh = make((40 * NM, 8 * NM, NM), (40, 8, 1), comm=MPI.COMM_WORLD)
    system = fm.System(mesh, MS, 0.1, m=lambda x: (1, x[0] / NM, x[1] / NM))
    long.clear()
    points, m = system.m.gather()
    assert m[:, 1] / m[:, 0] == pytest.approx(points[:, 0] / NM)
    assert any(long) == (WORLD.size > 1)
    fm.evolve(system, 1e-15, snapshots=1e-15, output=folder)
    np.testing.assert_allclose(fm.snapshots(folder)[-1].gather()[1], m, 0, 1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("make", [fm.Grid, fm.shapes.box])
def test_a_dropped_system_is_freed_without_the_cycle_collector(make, folder):
    def used():
        mesh = make((8 * NM, 4 * NM, 2 * NM), (4, 2, 1))
        system = fm.System(mesh, MS, 0.1, m=(1, 0.2, 0))
        system.add(fm.Exchange(A), demag := fm.Demag(), fm.Zeeman(B=lambda t: (0.1 + t, 0, 0)))
        fm.minimize(system)
        fm.eigenmodes(system, 1)
        fm.hysteresis(system, B=[(0.1, 0, 0), (0.2, 0, 0)])
        fm.evolve(system, 1e-13, method="bdf", output=folder)
        system.add(fm.ZhangLi((1e11, 0, 0), 0.5, 0.1), fm.Thermal(10, seed=1))
        fm.evolve(system, 2e-13)
        return [weakref.ref(part) for part in (mesh, system.magnet.contribution(demag))]

    used()  # The frames of a first import live on.
    gc.disable()
    try:
        assert [watched() for watched in used()] == [None, None]
    finally:
        gc.enable()
