"""Scripts that are run again: after their end, after a kill, on other ranks, or with changes."""

import itertools
import json
import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from uuid import uuid4

import numpy as np
import pytest
from helpers import GAMMA, MS, NM, ROOT, WORLD, A, means, on_root, precession, twisted
from mpi4py import MPI

import femag as fm
from femag.output.folder import Folder
from femag.output.run import Run
from femag.output.signature import Change, Signature

pytestmark = pytest.mark.parallel

POINTS = [(-3 * NM, 0, 0), (3 * NM, NM, 0)]
DOWN = np.linspace((0.2, 0, 1), (0.2, 0, -1), 9)


class Killed(BaseException):
    pass


def files_in(folder):
    WORLD.Barrier()
    found = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    WORLD.Barrier()
    return found


def rows_kept(folder):
    """The lines of numbers in all tables in and beside a result folder."""
    tables = (text for path, text in files_in(folder.parent).items() if path.name == "table.tsv")
    return {line.split(b"\tnan")[0] for text in tables for line in text.splitlines()[3:]}


@pytest.fixture
def no_steps(monkeypatch):
    """Return a function after which no driver may write a row."""
    return lambda: monkeypatch.setattr(Run, "row", None)


# Random scripts.


def random_call(rng, warm):
    """Return a function that changes a system, and calls a driver on it."""
    driver = "evolve" if warm else rng.choice(["evolve"] * 4 + ["hysteresis", "forc", "path"])
    change = rng.choice(["nothing", "field", "m", "t", "minimum" if not warm else "field"])
    B, m = rng.normal(0, 0.1, 3), rng.normal(size=3)
    turn, duration = rng.uniform(0.02, 0.3), rng.integers(2, 7) * 1e-12
    own = {f"q{rng.integers(2)}": lambda s: s.m.at(POINTS[1]), "B_all": "B"}
    options = {"columns": dict(itertools.islice(own.items(), rng.integers(3)))}
    if driver != "forc" and rng.random() < 0.5:
        options["record"] = {f"r{rng.integers(2)}": POINTS}
    stops, snapshots = rng.random() < 0.5, rng.random() < 0.5

    def call(system, **keep):
        if change == "field":
            system.terms[2].B = B
        elif change == "m":
            system.m = m
        elif change == "t":
            system.t = 0
        elif change == "minimum":
            fm.minimize(system)
        start = system.m.average()
        stop = (lambda s: np.linalg.norm(s.m.average() - start) > turn) if stops else None
        if driver == "evolve":
            times = {"every": 7e-13, "snapshots": 2e-12 if snapshots else None}
            step = {"dt": 1e-13} if warm else {"tol": 1e-7}
            return fm.evolve(
                system, system.t + duration, stop=stop, **times, **step, **options, **keep
            )
        if driver == "path":
            states = [(0, 0, 1), B * (1, 1, 0), (0, 0, -1)]
            return fm.energy_path(system, states, 5, **keep).table
        keep["snapshots"] = 3 if snapshots else None
        if driver == "forc":
            return fm.forc(system, B=(0.5, 0, 3), steps=3, **options, **keep)
        return fm.hysteresis(system, B=DOWN, stop=stop, **options, **keep)

    return call


def random_script(seed):
    """Return a script of several calls. It returns their tables, and the state after each."""
    rng = np.random.default_rng(seed)
    warm = rng.random() < 0.2
    calls = [random_call(rng, warm) for _ in range(rng.integers(2, 5))]

    def script(output, comm=WORLD, checkpoint=0):
        make = fm.Grid if seed % 2 else fm.shapes.box
        mesh = make((9 * NM, 4 * NM, 3 * NM), (3, 1, 1), comm=comm)
        system = fm.System(mesh, MS, 0.1, m=twisted)
        system.add(fm.Exchange(A), fm.UniaxialAnisotropy(3e5, (0, 0, 1)), fm.Zeeman(B=(0.1, 0, 0)))
        if warm:
            system.add(fm.Thermal(300, seed=seed))
        results = []
        for call in calls:
            table = call(system, output=output, resume=True, checkpoint=checkpoint)
            results.append((table, system.t, system.m.gather()[1]))
        return results

    return script


def assert_same_table(table, other, tol):
    assert list(table.units.items()) == list(other.units.items())
    for name in table:
        size = np.abs(np.nan_to_num(other[name])).max() or 1
        size = max(size, {"1": 1, "": 1, "J": 1e-20, "A/m": MS}.get(table.units[name], 0))
        np.testing.assert_allclose(table[name], other[name], 0, tol * size, err_msg=name)
    assert table.records.keys() == other.records.keys()
    for name in table.records:
        np.testing.assert_allclose(table.records[name], other.records[name], 0, tol)


def assert_same_results(results, others, tol):
    for (table, t, m), (other, its_t, its_m) in zip(results, others, strict=True):
        if "distance" in table.columns and tol:  # A path's images slide along it.
            assert table["dE"].max() == pytest.approx(other["dE"].max(), rel=tol)
        else:
            # A path's energies are computed anew from its stored images.
            assert_same_table(table, other, 1e-10 if "distance" in table.columns else tol)
        assert t == pytest.approx(its_t, rel=tol, abs=0)
        # A path leaves m as it is, and a minimum before it is computed anew.
        np.testing.assert_allclose(m, its_m, 0, 1e-4 if "distance" in table.columns else tol)


def stored(folder):
    """A folder's table without the iterations of paths, whose number may vary."""
    table = fm.Table.read(folder)
    rows = np.isnan(table["iteration"]) if "iteration" in table else slice(None)
    kept = fm.Table({name: table[name][rows] for name in table}, table.units)
    kept.records = {name: values[rows] for name, values in table.records.items()}
    return kept


def assert_same_folder(folder, other, tol):
    if len(stored(other)):
        assert_same_table(stored(folder), stored(other), tol)
    drivers = [
        [call["driver"] for call in json.loads((path / "run.json").read_text())["calls"]]
        for path in (folder, other)
    ]
    assert drivers[0] == drivers[1]
    assert (folder / "snapshots.pvd").exists() == (other / "snapshots.pvd").exists()
    if (folder / "snapshots.pvd").exists():
        series, its = fm.snapshots(folder), fm.snapshots(other)
        np.testing.assert_allclose(series.times, its.times, tol)
        for field, its_field in zip(series, its, strict=True):
            slack = 0.1 if "energy_path" in drivers[0] else tol
            np.testing.assert_allclose(field.gather()[1], its_field.gather()[1], 0, slack)


def kill_at(monkeypatch, moment):
    """Let a script die before one of the things that it writes. Returns the count of those."""
    counter = itertools.count()

    def dying(original):
        def method(*arguments, **named):
            if next(counter) == moment:
                raise Killed
            return original(*arguments, **named)

        return method

    for name in ("row", "snapshot", "save", "_begin_call"):
        monkeypatch.setattr(Run, name, dying(getattr(Run, name)))
    return counter


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize(
    "seed",
    range(int(os.environ.get("FEMAG_RANDOM_SCRIPTS", 12))),
    ids=lambda seed: f"{seed}-{'grid' if seed % 2 else 'mesh'}",
)
@pytest.mark.filterwarnings("ignore:t has been set back")
def test_a_random_script_gives_the_same_after_kills_and_reruns(seed, folder, monkeypatch, no_steps):
    script, straight, out = random_script(seed), folder / "a/straight", folder / "b/out"
    with monkeypatch.context() as patch:
        moments = kill_at(patch, -1)
        expected = script(straight)
    rng, count, written = np.random.default_rng(seed), next(moments), set()
    for interval in (0, 600, 0):
        with monkeypatch.context() as patch:
            kill_at(patch, rng.integers(count // 2 + 1))
            try:
                script(out, checkpoint=interval)
            except Killed:
                assert written <= (written := rows_kept(out))
    assert_same_results(resumed := script(out), expected, 1e-4)
    assert_same_folder(out, straight, 1e-4)
    assert written <= rows_kept(out)

    no_steps()
    before = files_in(folder)
    assert_same_results(script(straight), expected, 0)
    assert_same_results(script(out), resumed, 0)
    if WORLD.size > 1:
        on_root(lambda: assert_same_results(script(out, MPI.COMM_SELF), resumed, 0))
    assert files_in(folder) == before


# A changed stop.


def spin(make=fm.Grid, comm=None):
    mesh = make((8 * NM, 4 * NM, 4 * NM), (4, 1, 1), comm=comm)
    system = fm.System(mesh, MS, 0.1, GAMMA, (np.sin(1.0), 0, np.cos(1.0)))
    system.add(fm.Zeeman(H=(0, 0, 4e5)))
    return system


def time_of(mz):
    """When that spin reaches a value of mz."""
    return np.log(np.tan(0.5) / np.tan(np.arccos(mz) / 2)) * 1.01 / (0.1 * GAMMA * 4e5)


def rise(folder, limit, then=None, **options):
    system, keep = spin(), {"every": 5e-12, "output": folder / "out", "resume": True} | options
    stop = None if limit is None else lambda s: s.m.average()[2] > limit
    table = fm.evolve(system, 1e-10, stop=stop, **keep)
    if then:
        fm.evolve(system, system.t + then, **keep)
    return table


@pytest.mark.parametrize("then", [None, 1e-11])
@pytest.mark.parametrize("limit", [0.6, 0.6999, 0.7001, 0.8])
def test_a_changed_stop_gives_its_own_end_and_loses_no_row(folder, limit, then):
    rise(folder, 0.7, then, snapshots=1e-11)
    before = rows_kept(folder / "out")
    with pytest.warns(fm.FemagWarning, match="another stop"):
        table = rise(folder, limit, then, snapshots=1e-11)
    assert table["t"][-1] == pytest.approx(time_of(limit), rel=1e-4)
    assert before <= rows_kept(folder / "out")
    assert fm.Table.read(folder / "out")["t"][-1] == table["t"][-1] + (then or 0)
    assert_same_table(rise(folder, limit, then, snapshots=1e-11), table, 0)


@pytest.mark.long
@pytest.mark.on_two
def test_a_changed_call_runs_anew_after_the_calls_before_it(folder):
    def script(limit, output):
        system = spin()
        keep = {"output": output, "resume": True, "snapshots": 1e-11, "record": {"p": POINTS}}
        fm.evolve(system, 1e-11, 5e-12, **keep)
        fm.evolve(system, 1e-10, 5e-12, stop=lambda s: s.m.average()[2] > limit, **keep)
        fm.evolve(system, system.t + 1e-11, 5e-12, **keep)

    script(0.7, folder / "out")
    old, snapshots = fm.Table.read(folder / "out"), fm.snapshots(folder / "out").times
    with pytest.warns(fm.FemagWarning, match="another stop"):
        script(0.65, folder / "out")
    script(0.65, folder / "straight")
    assert_same_folder(folder / "out", folder / "straight", 1e-4)
    assert_same_table(fm.Table.read(folder / "out/rewound1"), old, 0)
    assert fm.snapshots(folder / "out/rewound1").times.tolist() == snapshots[2:].tolist()
    fm.evolve(spin(), 1e-12, output=folder / "out")
    assert len(fm.Table.read(folder / "out.old1/rewound1")) == len(old)
    assert not (folder / "out/rewound1").exists()


@pytest.mark.long
@pytest.mark.on_two
def test_a_stop_that_is_added_or_removed(folder):
    rise(folder, 0.7)
    assert means(rise(folder, None))[-1] == pytest.approx(precession(1e-10, 4e5, 0.1), abs=1e-3)
    with pytest.warns(fm.FemagWarning, match="runs anew"):
        assert rise(folder, 0.7)["t"][-1] == pytest.approx(time_of(0.7), rel=1e-4)


@pytest.mark.long
@pytest.mark.on_two
def test_a_changed_stop_of_the_first_of_two_sweeps(folder):
    def script(limit):
        system = fm.System(fm.Grid((8 * NM, 4 * NM, 4 * NM), (4, 1, 1)), MS, m=(0, 0, 1))
        keep = {"output": folder / "out", "resume": True}
        first = fm.hysteresis(system, B=DOWN, stop=lambda s: s.m.average()[2] < limit, **keep)
        fm.hysteresis(system, B=DOWN[::-1], **keep)
        return len(first), len(fm.Table.read(folder / "out"))

    assert script(0.1) == script(0.2) == (5, 14)  # Both limits end it at the same field.
    for limit, rows in ((-0.9, 7), (0.1, 5)):
        with pytest.warns(fm.FemagWarning, match="another stop"):
            assert script(limit) == (rows, rows + 9)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("shift", [-1e-9, 1e-9])
def test_rounding_does_not_make_a_finished_call_go_on(folder, no_steps, shift):
    """On other ranks, the condition may be false at the stored end, or its own numbers differ."""

    def script(zero):
        system, keep = spin(), {"every": 5e-12, "output": folder, "resume": True}
        fm.evolve(system, 1e-10, stop=lambda s: s.m.average()[2] - zero > 0.7, **keep)
        return fm.evolve(system, system.t + 1e-11, **keep)

    first = script(0.0)
    no_steps()
    assert_same_table(script(shift), first, 0)


def test_a_stop_with_a_memory_is_the_same_stop(folder, no_steps):
    def script():
        system, seen = spin(), {"calls": 0}

        def stop(_):
            seen["calls"] = seen["calls"] % 9 + 1
            return seen["calls"] == 9

        keep = {"stop": stop, "output": folder, "resume": True}
        return [fm.evolve(system, system.t + 1e-9, **keep) for _ in range(3)][-1]

    first = script()
    no_steps()
    assert_same_table(script(), first, 0)


def test_a_limit_that_has_moved_by_little_is_another_stop(folder):
    def script(limit):
        system, keep = spin(), {"output": folder, "resume": True, "tol": 1e-7}
        fm.evolve(system, 1e-12, **keep)
        return fm.evolve(system, 1e-8, stop=lambda s: s.m.average()[2] > limit, **keep)["t"][-1]

    script(0.99999)
    with pytest.warns(fm.FemagWarning, match="another stop"):
        assert script(0.999999) == pytest.approx(time_of(0.999999), rel=1e-3)


@pytest.mark.parametrize("stops", [False, True])
def test_an_earlier_call_with_a_later_end_goes_on_from_its_own(folder, stops):
    def script(until):
        system, keep = spin(), {"every": 1e-12, "output": folder / "out", "resume": True}
        first = fm.evolve(system, until, **keep)
        system.m = (1, 0, -3)
        stop = (lambda s: s.m.average()[2] > -0.948) if stops else None
        return first, fm.evolve(system, system.t + 5e-12, stop=stop, **keep)

    script(4e-12)
    before = rows_kept(folder / "out")
    for _ in range(2):
        first, second = script(2e-11)
        assert means(first) == pytest.approx(precession(np.arange(21) * 1e-12, 4e5, 0.1), abs=1e-4)
        assert (second["t"][0], second["mz"][0]) == pytest.approx(
            (2e-11, -3 / 10**0.5), rel=1e-9, abs=0
        )
    assert before <= rows_kept(folder / "out")


@dataclass
class Above:
    limit: float

    def __call__(self, system):
        return system.t > self.limit


def _later(system, limit):
    return system.t > limit


@pytest.mark.parametrize(
    "make",
    [
        Above,
        lambda x: Above(x).__call__,
        lambda x: partial(_later, limit=x),
        lambda x: lambda s, limit=x: s.t > limit,
        lambda x: (lambda settings: lambda s: _later(s, settings["limits"][1]))({"limits": [0, x]}),
        lambda x: (lambda settings: lambda s: s.t > settings.limit)(Above(x)),
        lambda x: (lambda goal: lambda s: s.m.average() @ goal > 0)(np.array([1, x, 0])),
        lambda x: (lambda data: lambda s: s.t > data[0] + x)([0.0] * 5000),
        lambda x: eval(
            "lambda s: s.t > P['limit']", {"P": {"limit": x, "id": uuid4().hex}, "t": uuid4().hex}
        ),
        lambda x: eval("lambda s: s.t > LIMIT", {"LIMIT": x}),
        lambda x: eval(f"lambda s: any(t > {x} for t in [s.t])"),
    ],
)
def test_a_function_is_known_by_its_code_and_by_what_that_reads(make):
    notes = json.loads(json.dumps(Signature(make(1.5)).notes()))
    changes = [Signature(f).change_from(notes) for f in (make(1.5), make(2.5), lambda s: 0)]
    assert changes[::2] == [Change.NONE, Change.CODE]
    assert changes[1] in (Change.VALUES, Change.COMPUTED)


# What a call returns, and what a folder keeps.


@pytest.mark.long
@pytest.mark.on_two
def test_a_later_call_keeps_its_own_first_row(folder):
    for _ in range(2):
        system, keep = spin(), {"output": folder, "resume": True, "record": {"p": POINTS}}
        fm.evolve(system, 2e-12, columns=["H"], **keep)
        system.terms[0].H, system.m = (0, 0, -1e5), (0, 1, 0)
        table = fm.evolve(system, 4e-12, columns={"H": "H", "q": lambda s: 1.0}, **keep)
        assert (table["Hz"][0], table["q"][0]) == pytest.approx((-1e5, 1))
        assert table.records["p"][0, 0] == pytest.approx([0, 1, 0])


@pytest.mark.parametrize("length", [-30, 200, None])
def test_a_record_that_has_lost_rows_is_named(folder, length):
    keep = {"every": 1e-12, "record": {"p": POINTS}, "output": folder, "resume": True}
    fm.evolve(spin(), 4e-12, **keep)
    path = folder / "records/p.npy"
    on_root(path.unlink if length is None else lambda: path.write_bytes(path.read_bytes()[:length]))
    with pytest.raises(fm.InputError, match="p.npy is cut short or gone"):
        fm.evolve(spin(), 4e-12, **keep)
    if length == -30:
        with pytest.warns(fm.FemagWarning, match="p.npy is cut short"):
            assert np.isnan(fm.Table.read(folder).records["p"][:, 0, 0]).tolist() == [0, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("other", "text"),
    [
        ({"columns": {"q": lambda s: s.m.average()[1]}}, r"columns \['q'\]"),
        ({"columns": ["H"]}, r"columns \['H'\]"),
        ({"record": {"p": POINTS}}, r"not recorded \['p'\]"),
    ],
)
def test_a_call_that_is_read_back_says_what_it_lacks(folder, other, text):
    keep = {"columns": {"q": lambda s: s.m.average()[0]}, "output": folder, "resume": True}
    fm.evolve(spin(), 4e-12, **keep)
    fm.evolve(spin(), 4e-12, **(keep | {"columns": {"q": lambda s: s.m.x.average()}}))
    with pytest.warns(fm.FemagWarning, match=text):
        fm.evolve(spin(), 4e-12, **(keep | other))


@pytest.mark.long
def test_an_end_that_follows_an_unstored_stop_is_the_same_end(folder):
    def script(tol):
        fm.evolve(system := spin(), 1e-10, tol=tol, stop=lambda s: s.m.average()[2] > 0.6)
        for _ in range(2):
            table = fm.evolve(system, system.t + 1e-11, output=folder, resume=True)
        return table

    first = script(1e-7)
    assert_same_table(script(2e-7), first, 0)


@pytest.mark.long
def test_a_row_that_lies_a_rounding_error_after_a_checkpoint_is_written(folder, monkeypatch):
    """Some sums of the steps fall just short of a row's time."""
    keep = {"every": 7e-13, "dt": 1e-13, "output": folder, "resume": True, "checkpoint": 0}
    while True:
        with monkeypatch.context() as patch, suppress(Killed):
            kill_at(patch, 3)
            table = fm.evolve(spin(), 4.2e-12, **keep)
            break
    assert table["t"] * 1e13 == pytest.approx(np.arange(0, 43, 7))


@pytest.mark.long
def test_each_path_in_a_folder_keeps_its_table(folder):
    system = fm.System(fm.Grid((8 * NM, 4 * NM, 4 * NM), (4, 1, 1)), MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), term := fm.UniaxialAnisotropy(1e5, (0, 0, 1)))
    for term.Ku1 in (1e5, 2e5):
        fm.energy_path(system, [(0, 0, 1), (1, 0, 0), (0, 0, -1)], 5, output=folder)
    tables = [fm.Table.read(folder / f"path{end}.tsv") for end in (".call0", ".call1", "")]
    assert [t["dE"].max() / (128 * NM**3) for t in tables] == pytest.approx([1e5, 2e5, 2e5], 1e-4)


def test_new_columns_never_cost_a_table_its_rows(tmp_path):
    fm.Table({"t": [0, 1]}).save(tmp_path / "table.tsv")
    Folder(tmp_path).append({"q": ""}, [[5]])
    np.testing.assert_equal(
        dict(fm.Table.read(tmp_path)), {"t": [0, 1, np.nan], "q": [np.nan, np.nan, 5]}
    )


def test_stopped_calls_of_version_0_2_are_read_back(folder, no_steps):
    """The fixture is this script, as version 0.2 ran it."""
    on_root(lambda: shutil.copytree(ROOT / "tests/data/format1_stops", folder / "out"))
    no_steps()
    system, keep = spin(), {"output": folder / "out", "resume": True}
    table = fm.evolve(system, 1e-10, 1e-11, stop=lambda s: s.m.average()[2] > 0.7, **keep)
    loop = fm.hysteresis(
        system, B=DOWN - (0, 0, 0.5), stop=lambda s: s.m.average()[2] < 0.1, **keep
    )
    assert table["t"][-1] == pytest.approx(time_of(0.7), rel=1e-4)
    assert (len(loop), len(fm.Table.read(folder / "out"))) == (5, len(table) + 5)


# What femag writes, it reads.


@pytest.mark.long
@pytest.mark.parametrize("stack", [fm.Grid.stack, fm.shapes.stack])
def test_each_field_of_a_devices_snapshots_is_read(folder, stack):
    mesh = stack({"Pt": 2 * NM, "Py": 2 * NM}, (8 * NM, 4 * NM), h=2 * NM)
    system = fm.System(mesh, {"Py": MS}, 0.1, m=twisted)
    metal = fm.Conductor.from_valet_fert
    conductors = {"Pt": metal(2e-7, 5 * NM, theta=0.08), "Py": metal(4e-7, 5 * NM, 0.7)}
    contacts = [fm.Contact("xmin", voltage=0), fm.Contact("xmax", voltage=1e-3)]
    system.add(fm.Exchange(A), fm.SpinDiffusion(conductors, contacts))
    fm.evolve(system, 1e-14, snapshots=1e-14, output=folder)
    for field in system.bound_terms().fields(system.magnet.state):
        expected = field.gather()[1]
        for back in (
            fm.snapshots(folder, name=field.name)[-1],
            fm.Field.read(folder, mesh, name=field.name),
        ):
            assert (back.name, back.unit) == (field.name, field.unit)
            np.testing.assert_allclose(back.gather()[1], expected, 0, 1e-6 * abs(expected).max())
    if isinstance(mesh, fm.Grid):
        assert fm.Grid.read(folder).volume() == pytest.approx(mesh.volume("Py"), abs=0)


@pytest.mark.parametrize(
    "name", ["region", "has_m", "node_id", "cell_id", "vtkGhostType", "field:a"]
)
@pytest.mark.parametrize(
    ("make", "ending"),
    [(fm.Grid, ".vti"), (fm.Grid, ".ovf"), (fm.shapes.box, ".vtu"), (fm.shapes.box, ".vtk")],
)
def test_a_field_of_any_name_is_read(folder, make, ending, name):
    system = spin(make)
    system.m = twisted
    field = system.m.x * 1.0
    field.name = name
    field.save(path := folder / f"a{ending}")
    for back in (fm.Field.read(path, system.mesh), fm.Field.read(path, system.mesh, name=name)):
        assert back.name == name
        assert np.array_equal(back.gather()[1], field.gather()[1])
