"""Result folders beside users' files, resumes with other arguments, stops, and limits."""

import itertools
import json
import os
import shutil
import signal

import meshio
import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, ROOT, WORLD, cube, means, on_root, precession
from test_resume import Stop, failing_after, format_1_system, grain

import femag as fm
from femag.formats import files, series
from femag.output import interrupts
from femag.output.run import Run

TILTED = (np.sin(1.0), 0, np.cos(1.0))


def spin(m=TILTED):
    system = fm.System(cube(), MS, 0.1, GAMMA, m)
    system.add(fm.Zeeman(H=(0, 0, 4e5)))
    return system


def calls(folder):
    return json.loads((folder / "run.json").read_text())["calls"]


def times(folder):
    return [t * 1e12 for t, _ in series.read(folder / "snapshots.pvd")]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("m", "options", "text"),
    [
        ((np.sin(1.0), 1e-5, np.cos(1.0)), {}, "another starting m"),
        (None, {"tol": 1e-7}, "tol = None, not 1e-07"),
        (None, {"method": "bdf"}, "method = None, not 'bdf'"),
    ],
)
def test_a_resume_with_other_input_warns_and_keeps_the_record_true(folder, m, options, text):
    fm.evolve(spin(), 1e-12, output=folder)
    (first,) = calls(folder)
    for until in (1e-12, 1e-12, 2e-12):
        with pytest.warns(fm.FemagWarning, match=text):
            fm.evolve(spin(m) if m else spin(), until, output=folder, resume=True, **options)
        (call,) = calls(folder)
        resumed = call.pop("resumed", [])
        assert (call, len(resumed)) == (first, until > 1e-12)
    assert resumed[0]["t"] == 1e-12
    assert options.items() <= resumed[0]["arguments"].items()


def test_a_resume_tells_a_small_tilt_of_a_minimum(folder):
    def ring_down(tilt):
        system = spin()
        system.terms[0].H = (4e5 * tilt, 0, 4e5)
        fm.minimize(system)
        system.terms[0].H = (0, 0, 4e5)
        return fm.evolve(system, 1e-12, output=folder, resume=True)["mx"][0]

    assert [ring_down(1e-3), ring_down(1e-3)] == pytest.approx([1e-3] * 2, rel=0.01)
    with pytest.warns(fm.FemagWarning, match="another starting m"):
        ring_down(1.1e-3)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
@pytest.mark.parametrize(
    "term",
    [
        lambda k: fm.Thermal(lambda t: 30.0 * k),
        lambda k: fm.Zeeman(B=lambda t: (0.01 * k * (t < 1e-12), 0, 0)),
        lambda k: fm.Zeeman(B=lambda t: (0.01 * (t < 50e-12 + k * 1e-12), 0, 0)),
    ],
)
def test_a_resume_tells_another_function(folder, term):
    def run(k):
        (system := spin()).add(term(k))
        fm.evolve(system, 2e-10, dt=1e-12, output=folder, resume=True)

    run(1)
    run(1)
    with pytest.raises(fm.InputError, match="another model"):
        run(2)


def test_a_field_saved_among_the_snapshots_stays(tmp_path):
    fm.evolve(system := spin(), 2e-12, snapshots=1e-12, output=tmp_path)
    system.field().save(mine := tmp_path / "snapshots/000003.vtu")
    fm.evolve(spin(), 3e-12, snapshots=1e-12, output=tmp_path, resume=True)
    assert fm.Field.read(mine, system.mesh).average()[2] == pytest.approx(4e5)
    assert times(tmp_path) == pytest.approx(range(4))


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
def test_a_call_does_not_resume_from_a_later_one_that_started_over(folder):
    def script(until, **options):
        system = spin()
        first = fm.evolve(system, until, output=folder, **options)
        system.m, system.t = (0, 1, 0), 0
        fm.evolve(system, 2e-12, output=folder, **options)
        return means(first)[-1]

    script(2e-12)
    with pytest.raises(fm.InputError, match="that of call 2, which started over"):
        script(2e-12, resume=True)
    script(2e-12, checkpoint=600)
    assert script(2e-12, resume=True) == pytest.approx(precession(2e-12, 4e5, 0.1), abs=1e-5)
    with pytest.raises(fm.InputError, match="started over"):
        script(3e-12, resume=True)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
def test_only_femags_own_files_are_moved_or_deleted(folder):
    out, options = folder / "out", {"snapshots": 1e-12, "checkpoint": 0}
    mine = ["mesh.vtu", "plot.png", "b/table.tsv", "checkpoint.mine.npz", "snapshots/000002.vtu"]
    mine += ["snapshots/000003.png", "snapshots/20260101_notes.txt", "snapshots/000004_edit.vtu"]

    def write():
        for name in mine:
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (out / name).write_text(name)

    on_root(write)
    with pytest.raises(Stop):
        fm.evolve(spin(), 5e-12, 1e-13, columns=failing_after(35), output=out, **options)
    assert not (folder / "out.old1").exists()
    fm.evolve(spin(), 5e-12, 1e-13, output=out, resume=True, **options)
    assert times(out) == pytest.approx(range(6))
    fm.evolve(spin(), 1e-12, output=out, **options)
    assert [(out / name).read_text() for name in mine] == mine
    assert (len(times(out)), len(times(folder / "out.old1"))) == (2, 6)
    assert fm.Field.read(folder / "out.old1", cube()).average() == pytest.approx(
        precession(5e-12, 4e5, 0.1), abs=1e-4
    )
    assert fm.Mesh.read(out / "mesh.femag.vtu", 1).num_cells == 6


@pytest.mark.parametrize("name", ["table.tsv", "run.json", "checkpoint.npz", "snapshots.pvd"])
def test_a_users_file_under_a_name_that_a_run_needs_stays(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(fm.InputError, match=f"{name} is not femag's"):
        fm.evolve(spin(), 1e-12, snapshots=1e-12, output=tmp_path)
    assert (tmp_path / name).read_text() == "mine"


def test_a_new_run_leaves_a_live_one_below_it(tmp_path):
    inner = spin()
    for until in (1e-12, 2e-12):
        fm.evolve(inner, until, output=tmp_path / "results/b")
        fm.evolve(spin(), 1e-12, output=tmp_path / "results")
    assert fm.Table.read(tmp_path / "results/b")["t"].tolist() == [0, 1e-12, 2e-12]


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
@pytest.mark.parametrize("kept", [0, 260])
@pytest.mark.parametrize("released", [False, True])
def test_a_damaged_list_of_snapshots_is_rebuilt(folder, kept, released):
    out, options = folder / "out", {"every": 1e-12, "snapshots": 4e-12, "resume": True}
    if released:
        on_root(lambda: shutil.copytree(ROOT / "tests/data/format1", out))
    else:
        fm.evolve(format_1_system(), 4e-12, output=out, **options)
    on_root(lambda: os.truncate(out / "snapshots.pvd", kept))
    fm.evolve(format_1_system(), 8e-12, output=out, **options)
    assert times(out) == pytest.approx([0, 4, 8])


def test_setting_t_back_says_how_the_snapshots_shift(tmp_path):
    system, options = spin(), {"snapshots": 1e-12, "output": tmp_path}
    fm.evolve(system, 2e-12, **options)
    system.t = 0
    with pytest.warns(fm.FemagWarning, match=r"t \+ 3e-12 s"):
        fm.evolve(system, 1e-12, **options)
    fm.evolve(system, 3e-12, **options)
    assert times(tmp_path) == pytest.approx(range(7))


def test_lists_grow_without_being_written_anew(tmp_path, monkeypatch):
    system, written, replace = spin(), [], os.replace
    monkeypatch.setattr(files.os, "replace", lambda a, b: written.append(b.name) or replace(a, b))
    for k in range(1, 9):
        fm.evolve(system, k * 1e-12, snapshots=5e-13, output=tmp_path)
    assert (written.count("run.json"), written.count("snapshots.pvd")) == (1, 1)
    assert (len(calls(tmp_path)), len(times(tmp_path))) == (8, 17)


@pytest.mark.parametrize("ending", [".vtk", ".xdmf"])
def test_a_save_takes_any_name_and_a_failed_one_loses_nothing(tmp_path, monkeypatch, ending):
    def fail(path, *_, **__):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    system, path = spin(), tmp_path / f"H{ending}"
    system.add(fm.Zeeman(H=(100, 0, 0), name="bias field é%20"))
    system.field("bias field é%20").save(path)
    monkeypatch.setattr(meshio, "write", fail)
    with pytest.raises(fm.FemagError, match="No space left"):
        system.m.save(path)
    back = fm.Field.read(path, system.mesh, name="H_bias field é%20")
    assert (back.average()[0], os.listdir(tmp_path)) == (pytest.approx(100), [path.name])


@pytest.mark.parallel
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_after_the_last_step_still_ends_the_script(folder, monkeypatch, number):
    save = Run.save

    def signalled(*arguments, **named):
        if WORLD.rank == WORLD.size - 1:
            signal.raise_signal(number)
        save(*arguments, **named)

    monkeypatch.setattr(Run, "save", signalled)
    with pytest.raises(SystemExit) as caught:
        fm.evolve(spin(), 1e-12, output=folder)
    assert (caught.value.code, len(fm.Table.read(folder))) == (128 + number, 2)


@pytest.mark.parallel
@pytest.mark.parametrize("way", ["walltime", "FEMAG_WALLTIME", "SLURM_JOB_END_TIME"])
def test_a_run_stops_by_itself_at_its_wall_time(folder, monkeypatch, way):
    """Each job has 100 s, by a clock on which a row takes 9 s."""

    class Clock:
        now = 0.0

        def time(self):
            return self.now

    def column(_):
        clock.now += 9
        return 0

    monkeypatch.setattr(interrupts, "time", clock := Clock())
    options = {"columns": {"c": column}, "output": folder, "resume": True, "dt": 1e-13}
    for jobs in itertools.count(1):  # noqa: B007
        monkeypatch.setattr(interrupts, "_STARTED", started := clock.now)
        if way == "walltime":
            options[way] = 100
        else:
            monkeypatch.setenv(way, "0:01:40" if way[0] == "F" else str(int(started + 110)))
        try:
            table = fm.evolve(spin(), 3e-12, 1e-13, **options)
            break
        except SystemExit as stop:
            assert (stop.code, clock.now - started <= 100) == (75, True)
    assert 3 <= jobs <= 5
    assert means(table) == pytest.approx(precession(np.arange(31) * 1e-13, 4e5, 0.1), abs=1e-6)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda _: fm.evolve(spin(), 1e-9, dt=1e-30), r"1e\+21 steps, over the limit"),
        (lambda out: fm.evolve(spin(), 1e-9, snapshots=1e-16, output=out), r"1e\+07 snapshots"),
        (lambda _: fm.evolve(spin(), 1e-9, every=1e-18), "rows, over the limit"),
        (lambda _: fm.energy_path(grain(), [(0, 0, 1), (1, 0, 0)], 10**6), "images, over the"),
        (lambda _: fm.field_loop((0, 0, 1), 10**9), "fields, over the limit"),
        (lambda out: spin().m.save(out / "m.ovf", h=NM / 200), "cells is over the limit"),
    ],
)
def test_a_request_without_end_is_refused_at_once(tmp_path, call, text):
    with pytest.raises(fm.InputError, match=text):
        call(tmp_path)
    assert not os.listdir(tmp_path)


@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.on_two
def test_a_sweep_over_supports_of_ms_keeps_its_communicators():
    """MPICH has about 2000, and the fields that the sweep keeps must not hold any."""
    mesh, kept = fm.shapes.box((320 * NM, NM, NM), (320, 1, 1)), []
    first = fm.System(mesh, lambda x: MS * (x[0] < 0), m=(1, 1, 0))
    first.add(fm.UniaxialAnisotropy(lambda t: 1e5, (1, 0, 0)))
    for k in range(1, 301):
        kept.append(fm.System(mesh, lambda x, k=k: MS * (x[0] > (160 - k) * NM), m=(0, 1, 0)).m)
    assert kept[3].at((158 * NM, 0, 0)) == pytest.approx([0, 1, 0])
    first.add(fm.Zeeman(H=(1e3, 0, 0)), fm.CubicAnisotropy(4e5))
    exact = -0.5e5 - MU0 * MS * 1e3 / 2**0.5 + 1e5
    assert first.energy() / (160 * NM**3) == pytest.approx(exact)
