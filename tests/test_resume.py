"""Runs that are killed, stopped, starved of disk, or aimed at one folder."""

import errno
import shutil
import signal
import subprocess
import time
from contextlib import nullcontext

import numpy as np
import pytest
import released_cuts
from helpers import (
    MS,
    NM,
    ROOT,
    WORLD,
    A,
    bilayer,
    command,
    cube,
    means,
    precession,
    run,
    script,
    twisted,
)
from test_output import vtk_grid

import femag as fm
from femag.formats import checkpoint, tsv
from femag.formats.series import read as read_series
from femag.optimize.band import Band

RUN = """
    import sys, time
    mesh = fm.shapes.box((16e-9, 8e-9, 4e-9), cells=(4, 2, 1))
    system = fm.System(mesh, 8e5, 0.05, m=(1, 0.3, 0.1))
    system.add(fm.Exchange(1.3e-11), fm.Demag(), fm.Zeeman(B=lambda t: (0, 0.2 * (t > 2e-11), 0)))
    slow = {"slow": lambda s: time.sleep(float(sys.argv[2])) or 0}
    fm.evolve(
        system, 2e-10, every=1e-12, columns=slow, snapshots=1e-11, tol=1e-6,
        output=sys.argv[1], checkpoint=float(sys.argv[3]), resume=True,
    )
"""


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("straight")
    assert run(script(folder, RUN), folder, 0, 600).returncode == 0
    return fm.Table.read(folder)


def start(folder, interval, ranks=1):
    """Start a slow run, and return once it has written more rows."""
    table = folder / "out" / "table.tsv"
    before = table.stat().st_size if table.exists() else 0
    launch = command(script(folder, RUN), table.parent, 0.02, interval, ranks=ranks)
    process = subprocess.Popen(launch, stderr=subprocess.PIPE, text=True)
    while process.poll() is None and (not table.exists() or table.stat().st_size <= before + 500):
        time.sleep(0.01)
    return process


def finish(folder, straight, ranks=1):
    done = run(script(folder, RUN), folder / "out", 0, 600, ranks=ranks)
    assert "resuming" in done.stderr, done.stderr
    table, series = fm.Table.read(folder / "out"), read_series(folder / "out/snapshots.pvd")
    assert np.array_equal(table["t"], straight["t"])
    assert means(table) == pytest.approx(means(straight), abs=1e-4)
    assert [t for t, _ in series] == pytest.approx(table["t"][::10], abs=1e-24)
    assert not list(folder.glob("out.old*"))


def test_a_run_survives_kills_at_random_moments(tmp_path, straight):
    for delay in np.random.default_rng(1).uniform(0, 0.5, 4):
        with start(tmp_path, 0.03) as process:
            time.sleep(delay)
            process.kill()
        for _, name in read_series(tmp_path / "out/snapshots.pvd"):
            assert vtk_grid(tmp_path / "out" / name).GetNumberOfCells() == 48
    finish(tmp_path, straight, ranks=3)


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 1), (signal.SIGTERM, 2)]
)
def test_a_signal_writes_a_checkpoint_first(tmp_path, straight, number, ranks):
    with start(tmp_path, 600, ranks) as process:
        with pytest.raises(fm.InputError, match="in use by another run"):
            fm.evolve(spin(), 1e-12, output=tmp_path / "out")
        process.send_signal(number)
        assert "the checkpoint is written" in process.communicate(timeout=60)[1]
    assert process.returncode != 0
    assert 0 < len(fm.Table.read(tmp_path / "out")) < len(straight)
    finish(tmp_path, straight)


def spin(mesh=None, B=(0, 0, 0.5), Ms=MS):
    system = fm.System(mesh or cube(), Ms, 0.1, m=twisted)
    system.add(fm.Exchange(A), fm.Zeeman(B=B))
    return system


class Stop(Exception):
    pass


def failing_after(calls):
    counter = iter(range(calls))

    def column(_):
        if next(counter, None) is None:
            raise Stop
        return 0

    return {"c": column}


@pytest.mark.long
@pytest.mark.parallel
def test_a_script_with_several_calls_resumes_in_the_right_one(folder):
    def whole_script(output, calls):
        system, options = (
            spin(),
            {"every": 1e-12, "output": output, "checkpoint": 0, "resume": True},
        )
        first = fm.evolve(system, 1e-11, **options)
        system.terms[1].B = (0.5, 0, 0)
        return first, fm.evolve(system, 3e-11, columns=failing_after(calls), **options)

    expected = whole_script(folder / "straight", 100)
    with pytest.raises(Stop):
        whole_script(folder / "out", 9)
    for _ in range(2):
        for table, other in zip(whole_script(folder / "out", 100), expected, strict=True):
            assert means(table) == pytest.approx(means(other), abs=1e-4)
        assert np.array_equal(*(fm.Table.read(folder / name)["t"] for name in ("out", "straight")))


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: spin(cube(n=2)), "another mesh, with 8 nodes"),
        (lambda: spin(Ms=MS / 2), "another model: Ms was 800000.0"),
        (lambda: spin(B=(0, 0, 0.5)), "another model: B of term zeeman was 'a function'"),
        (lambda: spin(B=lambda t: (0, 0, 0.5 + 1e9 * t)), "another model: term zeeman differs"),
    ],
)
def test_a_checkpoint_of_another_mesh_or_model_is_refused(folder, other, message):
    fm.evolve(spin(B=lambda t: (0, 0, 0.5)), 1e-11, output=folder)
    before = (folder / "table.tsv").read_bytes()
    with pytest.raises(fm.InputError, match=message):
        fm.evolve(other(), 2e-11, output=folder, resume=True)
    assert (folder / "table.tsv").read_bytes() == before


@pytest.mark.parametrize("damage", [lambda b: b[:-50], lambda b: b[:-700] + b"\xff" * 8 + b[-692:]])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path, damage):
    options = {"every": 1e-12, "output": tmp_path, "resume": True}
    expected = fm.evolve(spin(), 2e-11, every=1e-12)
    for until in (5e-12, 1e-11):
        fm.evolve(spin(), until, **options)
    latest = tmp_path / "checkpoint.npz"
    latest.write_bytes(damage(latest.read_bytes()))
    with pytest.warns(fm.FemagWarning, match="damaged.*the one before"):
        assert means(fm.evolve(spin(), 2e-11, **options)) == pytest.approx(
            means(expected), abs=1e-4
        )
    latest.write_bytes(b"")
    with pytest.raises(fm.InputError, match="damaged.*no earlier one is whole"):
        fm.evolve(spin(), 3e-11, **options)
    assert len(fm.Table.read(tmp_path)) == 21


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
@pytest.mark.parametrize(("module", "name"), [(tsv, "lines"), (checkpoint.np, "savez")])
def test_a_full_disk_is_named_and_loses_nothing(folder, monkeypatch, module, name):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    options = {"every": 1e-12, "output": folder, "resume": True}
    fm.evolve(spin(), 1e-11, **options)
    system = spin()
    with monkeypatch.context() as patch:
        columns = {"fills": lambda _: patch.setattr(module, name, full) or 0}
        with pytest.raises(fm.FemagError, match="cannot write.*No space left"):
            fm.evolve(system, 2e-11, columns=columns, **options)
    assert system.t > 1e-11
    assert fm.evolve(spin(), 2e-11, **options)["t"] * 1e12 == pytest.approx(np.arange(21))
    assert not list(folder.glob(".*partial"))


def grain():
    system = fm.System(cube(), MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(2e5, (0, 0, 1)), fm.Zeeman(B=(0.15, 0, 0)))
    return system


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
def test_a_sweep_resumes(folder):
    options = {
        "B": fm.field_loop((0, 0, 0.5), 10),
        "output": folder,
        "snapshots": 5,
        "resume": True,
    }
    with pytest.raises(Stop):
        fm.hysteresis(grain(), columns=failing_after(14), checkpoint=0, **options)
    resumed = fm.hysteresis(grain(), columns=failing_after(7), **options)
    assert means(resumed) == pytest.approx(means(fm.hysteresis(grain(), B=options["B"])), abs=1e-5)
    assert (len(fm.Table.read(folder)), len(read_series(folder / "snapshots.pvd"))) == (21, 5)
    with pytest.raises(fm.InputError, match="another run: fields"):
        fm.hysteresis(grain(), **(options | {"B": options["B"] / 2}))


@pytest.mark.long
@pytest.mark.parallel
def test_a_path_resumes(folder, monkeypatch):
    options = {
        "states": [(0, 0, 1), (1, 1, 0), (0, 0, -1)],
        "images": 6,
        "output": folder,
        "resume": True,
    }
    move, fail = Band.move, failing_after(3)["c"]
    with monkeypatch.context() as patch:
        patch.setattr(Band, "move", lambda band: fail(band) or move(band))
        with pytest.raises(Stop):
            fm.energy_path(grain(), checkpoint=0, **options)
    for _ in range(2):
        path = fm.energy_path(grain(), **options)
        assert path.barrier / (2e5 * 64 * NM**3) == pytest.approx(0.49, rel=1e-4)
        assert fm.Table.read(folder)["iteration"].tolist() == list(range(path.iterations))
        assert len(read_series(folder / "snapshots.pvd")) == 6


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
def test_a_marched_spin_accumulation_resumes(folder):
    def accumulate(until, **options):
        system = fm.System(bilayer(), {"soft": MS}, 0.1, m=(0, 0, 1))
        magnet, metal = (fm.Conductor(D0=1e-3, tau_sf=1e-12, beta=beta) for beta in (0.8, 0))
        system.add(
            term := fm.SpinDiffusion({1: magnet, (2, 3): metal}, j=(0, 0, 1e11), dynamic=True)
        )
        fm.evolve(system, until, **options)
        return term.accumulation.average()[2]

    accumulate(5e-13, output=folder)
    assert accumulate(1e-12, output=folder, resume=True) == pytest.approx(
        accumulate(1e-12), rel=3e-3
    )


def format_1_system():
    system = fm.System(cube(n=2), MS, 0.1, 2.211e5, (np.sin(1.0), 0, np.cos(1.0)))
    system.add(fm.Exchange(A), fm.Zeeman(H=(0, 0, 4e5)))
    return system


@pytest.mark.parallel
def test_results_of_format_1_open_and_resume(folder):
    """The fixture is `format_1_system` run to 4 ps, with rows every 1 ps and snapshots every 4."""
    if WORLD.rank == 0:
        shutil.copytree(ROOT / "tests/data/format1", folder / "out")
    WORLD.Barrier()
    stored, system = fm.Table.read(folder / "out"), format_1_system()
    assert means(stored) == pytest.approx(precession(np.arange(5) * 1e-12, 4e5, 0.1), abs=1e-5)
    snapshot = fm.Field.read(folder / "out", system.mesh)
    assert snapshot.average() == pytest.approx(precession(4e-12, 4e5, 0.1), abs=1e-5)
    system.m = (0, 1, 0)
    table = fm.evolve(system, 8e-12, every=1e-12, output=folder / "out", resume=True)
    assert means(table) == pytest.approx(precession(np.arange(9) * 1e-12, 4e5, 0.1), abs=1e-5)


@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("name", released_cuts.SYSTEMS)
@pytest.mark.filterwarnings("ignore:the air is only", "ignore:Ms is a mask")
def test_results_on_the_cells_of_version_0_1_open_and_resume(name, folder):
    if WORLD.rank == 0:
        shutil.copytree(ROOT / "tests/data/format1_cuts" / name, folder / "out")
    WORLD.Barrier()
    system, stored = released_cuts.SYSTEMS[name](), fm.Table.read(folder / "out")
    saved = np.load(folder / "out/checkpoint.npz")
    assert fm.Field.read(folder / "out", system.mesh).gather()[1] == pytest.approx(saved["m"])
    if name == "pillar":  # A field on the cells comes back on the cells that it was stored on.
        j = fm.Field.read(folder / "out", system.mesh, name="je").average("lead")[2]
        area = system.mesh.former_outline().area("zmin")
        assert j * area == pytest.approx(stored["I_zmin"][-1], rel=1e-6)

    other = released_cuts.SYSTEMS[name]()
    other.terms[2].H = lambda t: (0, 0, 1e5 + 1.001e16 * t)
    with pytest.raises(fm.InputError, match="term zeeman differs"):
        fm.evolve(other, 4e-12, output=folder / "out", resume=True, **released_cuts.OPTIONS)
    system.m = (0, 0, -1)
    with pytest.warns(fm.FemagWarning, match="outline") if name == "masked" else nullcontext():
        table = fm.evolve(
            system, 4e-12, output=folder / "out", resume=True, **released_cuts.OPTIONS
        )
    assert np.array_equal(means(table)[:3], means(stored))
    anew = fm.evolve(released_cuts.SYSTEMS[name](), 4e-12, every=1e-12)
    assert means(table) == pytest.approx(means(anew), abs=0.05)
