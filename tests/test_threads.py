"""Threads, and sweeps on the cores of one process."""

import functools
import os
import random
import signal
import subprocess
import sys
import time
import warnings
from typing import ClassVar

import h5py
import numpy as np
import pytest
from helpers import MS, NM, A, means, run, twisted

import femag as fm
from femag.core import threads
from femag.coulomb.hmatrix import hmatrix
from femag.coulomb.near import pair_blocks, stencil_blocks
from femag.drivers import sweep
from femag.equations import llg_kernel
from femag.linalg import lane_convolution, linear_field, products, vectors

MESHES = {
    "grid": lambda: fm.Grid((72 * NM, 60 * NM, 6 * NM), h=3 * NM),
    "regular": lambda: fm.shapes.box((54 * NM, 45 * NM, 3 * NM), cells=(18, 15, 1)),
    "free": lambda: fm.shapes.ellipsoid((15 * NM, 12 * NM, 9 * NM), 3 * NM),
}


@pytest.fixture(autouse=True)
def no_run_is_short(monkeypatch):
    for name in ("_SHORT", "_LOADING"):
        monkeypatch.setattr(sweep, name, 0)


@pytest.fixture
def eager(monkeypatch):
    """Let even the smallest job be shared out. Returns the numbers of the shares that were made."""
    for module, name in (
        (hmatrix, "_LEAST_ENTRIES"),
        (pair_blocks, "_LEAST_BLOCKS"),
        (stencil_blocks, "_LEAST_ROWS"),
        (lane_convolution, "_LEAST_VALUES"),
        (vectors, "_LEAST_ROWS"),
        *((module, "LEAST_ROWS") for module in (llg_kernel, linear_field, products)),
    ):
        monkeypatch.setattr(module, name, 8)
    counts, each = [], threads.each
    monkeypatch.setattr(
        threads, "each", lambda f, items: counts.append(len(items)) or each(f, items)
    )
    return counts


@pytest.mark.parallel
@pytest.mark.parametrize("name", MESHES)
def test_a_run_repeats_on_as_many_threads_and_agrees_on_others(name, eager):
    mesh = MESHES[name]()

    def simulate(count):
        with fm.threads(count):
            system = fm.System(mesh, MS, 0.1, m=twisted)
            system.add(fm.Exchange(A), fm.InterfaceDMI(1e-3), fm.Demag())
            trace = means(fm.evolve(system, 1e-12, every=5e-13, method="rk4"))
            with pytest.warns(fm.FemagWarning, match="not converged"):
                fm.minimize(system, max_iterations=3)
        return np.append(trace, system.m.gather()[1])

    alone = simulate(1)
    assert max(eager) == 1
    shared = simulate(3)
    assert max(eager) == 3
    assert np.array_equal(simulate(3), shared)
    assert shared == pytest.approx(alone, abs=1e-9)


def test_threads_is_a_call_and_a_context():
    before = threads.count()
    with fm.threads(5):
        fm.threads(3)
        assert threads.count() == 3
        assert threads.each(lambda _: threads.count(), [1, 2, 3]) == [1, 1, 1]
    assert threads.count() == before
    for bad in (0, 1.5, "all", True):
        with pytest.raises(fm.InputError, match="whole number"):
            fm.threads(bad)


@pytest.mark.parametrize(("cores", "asked"), [(None, ""), (None, "1"), (1, "8")])
def test_the_default_heeds_the_affinity_and_the_variable(cores, asked):
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    code = f"import os; os.sched_setaffinity(0, {allowed}); from femag.core import threads"
    done = run("-c", f"{code}; print(threads.count())", OMP_NUM_THREADS=asked)
    assert int(done.stdout) == min(len(allowed), int(asked or len(allowed)))


def test_a_sweep_gives_its_runs_processes_of_their_own():
    mesh = fm.shapes.box((6 * NM,) * 3, cells=(2, 2, 2))

    def energy(B):
        fm.shapes.sphere(2 * NM, 2 * NM)
        system = fm.System(mesh, MS, m=(0, 0, 1))
        system.add(fm.Exchange(A), fm.Zeeman(B=(0, 0, B)))
        return system.energy() / (MS * mesh.volume()), os.getpid()

    with fm.threads(2):
        energies, processes = zip(*fm.sweep(energy, [1, 2, 3, 4]), strict=True)
    assert energies == pytest.approx([-1, -2, -3, -4])
    assert len(set(processes)) == 4


def test_short_runs_stay_in_the_process(monkeypatch):
    monkeypatch.setattr(sweep, "_SHORT", 1e3)
    with fm.threads(2):
        assert fm.sweep(lambda _: os.getpid(), range(5)) == [os.getpid()] * 5


def test_runs_that_share_something_take_turns():
    rng, log = np.random.default_rng(0), []
    system = fm.System(fm.Grid((NM,) * 3, (1, 1, 1)), MS, m=(0, 0, 1))

    def later(_):
        system.t += 1
        return system.t

    with fm.threads(2):
        assert fm.sweep(lambda _: rng.random(), range(4)) == [*np.random.default_rng(0).random(4)]
        assert len(set(fm.sweep(lambda _: np.random.random(), range(4)))) == 4  # noqa: NPY002
        fm.sweep(lambda k: log.append(k), range(4))
        assert fm.sweep(later, range(4)) == [1, 2, 3, 4]
        assert log == [0, 1, 2, 3]
        fm.sweep(lambda k: k > 1 and log.append(k), range(5))
        assert log == [0, 1, 2, 3, 2, 3, 4]

        class Counted:
            made: ClassVar = []

            def __init__(self):
                Counted.made.append(0)

        fm.sweep(lambda _: bool(Counted()), range(4))
        assert len(Counted.made) == 4


@pytest.mark.parametrize("make", [np.random.default_rng, random.Random])
def test_a_hidden_generator_gives_each_run_its_own_numbers_even_if_the_first_draws_none(make):
    class Hidden:
        rng = make(0)

    same = make(0)
    with fm.threads(2):
        found = fm.sweep(lambda k: k and Hidden().rng.random(), [0, 0, 1, 1, 1])
    assert found == [0, 0, *(same.random() for _ in range(3))]


def test_runs_that_hand_on_a_file_take_turns(tmp_path):
    def count(_):
        file = tmp_path / "count"
        file.write_text(str(int(file.read_text()) + 1) if file.exists() else "0")
        return int(file.read_text())

    with fm.threads(2):
        assert fm.sweep(count, range(5)) == [0, 1, 2, 3, 4]


def test_a_run_that_starts_from_the_last_ones_file_waits_for_it(tmp_path):
    def count(i):
        last = tmp_path / str(i - 1)
        found = int(last.read_text()) + 1 if last.exists() else 0
        with (tmp_path / f"starts of {i}").open("a") as starts:
            starts.write("|")
        (tmp_path / str(i)).write_text(str(found))
        return found

    with fm.threads(2):
        assert fm.sweep(count, range(5)) == [0, 1, 2, 3, 4]
    assert {path.read_text() for path in tmp_path.glob("starts*")} == {"|"}


def test_a_file_that_a_library_changes_counts_too_but_files_of_their_own_do_not(
    tmp_path, monkeypatch
):
    def add(name, value):
        with h5py.File(name, "a") as file:
            file.attrs["sum"] = file.attrs.get("sum", 0) + value
            return int(file.attrs["sum"]), os.getpid()

    monkeypatch.chdir(tmp_path)
    with fm.threads(2):
        shared = fm.sweep(lambda k: add("shared.h5", k), range(5))
        own = fm.sweep(lambda k: add(f"{k}.h5", k), range(5))
    assert shared == [(value, os.getpid()) for value in (0, 1, 3, 6, 10)]
    assert len({process for _, process in own}) == 4


def test_a_cache_and_a_functions_attribute_are_shared_state():
    @functools.cache
    def values():
        return []

    def by_cache(value):
        values().append(value)
        return sum(values())

    def by_attribute(value):
        by_attribute.sum = getattr(by_attribute, "sum", 0) + value
        return by_attribute.sum

    with fm.threads(2):
        for function in (by_cache, by_attribute):
            assert fm.sweep(function, [1, 2, 3, 4]) == [1, 3, 6, 10]


def test_the_warnings_of_all_runs_reach_the_caller():
    with fm.threads(2), pytest.warns(UserWarning, match="run") as caught:
        processes = fm.sweep(
            lambda k: warnings.warn(f"run {k}", stacklevel=1) or os.getpid(), range(3)
        )
    assert sorted(str(warning.message) for warning in caught) == ["run 0", "run 1", "run 2"]
    assert len(set(processes)) == 3


@pytest.mark.parametrize(
    ("function", "kind"),
    [(lambda k: 1 / k, ZeroDivisionError), (lambda k: 1 / (k or os._exit(9)), fm.FemagError)],
)
def test_a_failed_run_leaves_the_others_their_results(function, kind):
    with fm.threads(2), pytest.raises(kind) as caught:
        fm.sweep(function, [1, 0, 2, 4])
    assert caught.value.results == [1, None, 0.5, 0.25]
    assert "for 0." in caught.value.__notes__[0]


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_signal_lets_each_run_of_a_sweep_write_its_checkpoint(number, status, tmp_path):
    code = """if True:
        import femag as fm
        def spin(k):
            system = fm.System(fm.Grid((1e-9,) * 3, (1, 1, 1)), 8e5, 0, m=(1, 0, 0))
            system.add(fm.Zeeman(B=(0, 0, 1)))
            fm.evolve(system, 1e-3 if k > 1 else 1e-12, output=f"run{k}", resume=True)
        fm.threads(2)
        from femag.drivers import sweep
        sweep._SHORT = sweep._LOADING = 0
        fm.sweep(spin, range(5))"""
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=tmp_path, stderr=subprocess.PIPE
    ) as job:
        tables = [tmp_path / f"run{k}" / "table.tsv" for k in (2, 3)]
        while job.poll() is None and not all(table.exists() for table in tables):
            time.sleep(0.05)
        job.send_signal(number)
        log = job.communicate(timeout=60)[1].decode()
    assert job.returncode == status
    assert log.count("SIGTERM") == 2
    assert not (tmp_path / "run4").exists()
