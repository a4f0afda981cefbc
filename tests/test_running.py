"""What ends a run, what it records, the moving window, sweeps, and reversal curves."""

import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, WORLD, A, bilayer, cube, precession
from mpi4py import MPI

import femag as fm
from femag.core.parallel import world
from femag.fields.endless_wire import EndlessWire

pytestmark = pytest.mark.parallel
both = pytest.mark.parametrize("make", [fm.shapes.box, fm.Grid], ids=["mesh", "grid"])
H = 2e5
LINE = np.linspace((-2 * NM, 0, 0), (2 * NM, NM, 0), 5)


def spin(mesh=None, field=H, alpha=0.1):
    system = fm.System(mesh or cube(), MS, alpha, GAMMA, m=(np.sin(1), 0, np.cos(1)))
    system.add(fm.Zeeman(H=(0, 0, field)))
    return system


def turned(system):
    return system.m.average()[0] < 0


@pytest.mark.parametrize("method", ["rk4", "dopri5", "tangent-plane", "midpoint", "slow"])
def test_a_stop_is_located_within_the_step(method):
    system, quarter = spin(fm.Grid((NM,) * 3, (1, 1, 1))), np.pi / 2 * 1.01 / (GAMMA * H)
    system.add(*[fm.Demag()] * (method == "slow"))  # That of a cube exerts no torque.
    table = fm.evolve(system, 1e-9, 1e-11, None if method == "slow" else method, stop=turned)
    assert table["t"] == pytest.approx([0, 1e-11, 2e-11, 3e-11, quarter], rel=3e-4, abs=0)
    assert system.t == table["t"][-1]
    assert -1e-6 < system.m.average()[0] < 0
    assert len(fm.evolve(system, 1e-9, 1e-11, stop=turned)) == 1
    with pytest.raises(fm.InputError, match="True or False"):
        fm.evolve(system, 1e-9, stop=lambda s: s.t)


@pytest.mark.long
def test_a_stopped_call_is_read_back_on_a_resume(folder):
    def script(until):
        system, options = spin(), {"output": folder, "resume": True, "snapshots": 2e-11}
        first = fm.evolve(system, 1e-9, 1e-11, stop=turned, record={"line": LINE}, **options)
        return first, fm.evolve(system, until, 1e-11, **options)

    before, _ = script(5e-11)
    first, second = script(7e-11)
    assert np.array_equal(first["t"], before["t"])
    assert np.array_equal(first.records["line"], before.records["line"])
    stored = fm.Table.read(folder)
    assert np.array_equal(stored["t"], np.append(first["t"], second["t"][1:]))
    assert stored["m"] == pytest.approx(precession(stored["t"], H, 0.1), abs=2e-3)
    assert (
        np.isnan(stored.records["line"][:, 0, 0]).tolist()
        == (stored["t"] > first["t"][-1]).tolist()
    )


@pytest.mark.long
@pytest.mark.on_two
@both
def test_records_follow_the_rows_across_a_crash(make, folder):
    plane = np.stack(np.meshgrid([-NM, NM], [-NM, 0, NM], [0], indexing="ij"), axis=-1)[:, :, 0]
    record = {"line": LINE, "plane": plane}

    def run(crash=np.inf, **options):
        def column(system):
            return 1 / (system.t < crash)

        system = spin(make((4 * NM,) * 3, cells=(2, 2, 2)))
        return fm.evolve(system, 5e-11, 1e-12, columns={"c": column}, output=folder, **options)

    with pytest.raises(ZeroDivisionError):
        run(3e-11, record=record, checkpoint=0)
    with pytest.raises(fm.InputError, match="other points"):
        run(record={"line": LINE[:3]}, resume=True)
    for table in (run(record=record, resume=True), fm.Table.read(folder)):
        assert table.records["plane"].shape == (51, 2, 3, 3)
        assert np.array_equal(table.record_points["line"], LINE)
        expected = precession(np.arange(51) * 1e-12, H, 0.1)[:, None]
        assert np.abs(table.records["line"] - expected).max() < 2e-3
    assert len(np.load(folder / "records/line.npy")) == 52
    WORLD.barrier()
    run()
    assert not fm.Table.read(folder).records
    assert len(fm.Table.read(f"{folder}.old1").records) == 2


def test_a_record_is_nan_in_holes_and_refused_outside():
    system = fm.System(bilayer(), {"soft": MS, "cap": MS}, 0.1, m=(1, 0, 0))
    table = fm.evolve(system, 1e-13, record={"z": [(0, 0, -2 * NM), (0, 0, 0.5 * NM)]})
    assert np.isnan(table.records["z"][0, :, 0]).tolist() == [False, True]
    for bad in ({"z": [(0, 0, 2)]}, {"z": [(0, 0, 0.5 * NM)]}, {"../z": LINE}, LINE, {"z": [1, 2]}):
        with pytest.raises(fm.InputError, match="record"):
            fm.evolve(system, 1e-12, record=bad)


@pytest.mark.long
@pytest.mark.on_two
def test_columns_without_a_function():
    system = fm.System(bilayer(), {(1, 2): MS}, 0.1, m={1: (1, 0, 0), 2: (0, 1, 0)}, separate=True)
    system.add(ramp := fm.Zeeman(B=lambda t: (0, 0, 1e8 * t)), fm.Zeeman(H=(1e4, 0, 0)))
    columns = {"B": "B", "H_ramp": ramp, "ramp": ramp, "top": "hard", "two": lambda s: (s.t, 2)}
    table = fm.evolve(system, 1e-12, columns=columns)
    assert table["B"][-1] == pytest.approx([MU0 * 1e4, 0, 1e-4])
    assert [table[name][-1] for name in ("H_ramp_z", "ramp_z")] == pytest.approx([1e-4 / MU0, 1e-4])
    assert [table.units[name] for name in ("Bx", "H_ramp_x", "ramp_x")] == ["T", "A/m", "T"]
    assert table["top"][0] == pytest.approx([0, 1, 0])
    assert table["two"].tolist() == [[0, 2], [1e-12, 2]]
    for bad in (["cap"], ["none"], {"a": lambda s: np.eye(3)}, "B"):
        with pytest.raises(fm.InputError, match="column"):
            fm.evolve(system, 2e-12, columns=bad)


@pytest.mark.long
@pytest.mark.on_two
def test_a_torque_that_is_switched_off_does_not_stop_a_minimiser():
    system = spin()
    pulse = fm.Slonczewski(lambda t: 1e11 * (t > 1e-9), p=(1, 0, 0), P=0.5, thickness=NM)
    system.add(pulse, fm.ZhangLi((0, 0, 0), P=1), fm.Thermal(0))
    fm.minimize(system)
    assert system.m.average()[2] == pytest.approx(1)
    assert fm.eigenmodes(system, 1).frequencies[0] == pytest.approx(GAMMA * H / (2 * np.pi))
    system.t = 2e-9
    with pytest.raises(fm.InputError, match="Slonczewski is a torque"):
        fm.minimize(system)


@pytest.mark.long
@pytest.mark.on_two
@both
def test_the_rest_of_the_wire_makes_the_field_that_of_an_endless_one(make):
    """An endless square wire has the demagnetising factors 0, 1/2 and 1/2."""
    system = fm.System(make((40 * NM, 6 * NM, 6 * NM), cells=(20, 3, 3)), MS, m=(0.6, 0, 0.8))
    system.add(fm.Demag())
    magnet = system.magnet
    rest = EndlessWire(magnet.domain, 0).field_of_the_rest(magnet.m, magnet.Ms)
    field = fm.Field(magnet.domain, (system.field().values + rest) / MS, "H", "1")
    assert field.average() == pytest.approx([0, 0, -0.4], abs=2e-3)
    assert np.abs(field.gather()[1][:, 0]).max() < 0.12  # At a bare end, it is 0.3.


def wire(make, field=2e4):
    """A wall without demag runs at γ H Δ α / (1 + α²)."""
    wall = fm.states.wall(5 * NM, normal=(0, 1, 0))
    system = fm.System(make((NM, 100 * NM, NM), cells=(1, 100, 1)), MS, 1, GAMMA, m=wall)
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(A / 25e-18, (0, 0, 1)))
    system.add(fm.Zeeman(H=(0, 0, field)))
    return system


@pytest.mark.long
@pytest.mark.on_two
@both
@pytest.mark.parametrize("field", [2e5, -2e5])
def test_a_window_follows_a_wall_across_a_resume(make, field, folder):
    options = {"window": True, "columns": {"r": fm.wall_position}, "output": folder}
    fm.evolve(wire(make, field), 4e-10, 5e-11, **options)
    table = fm.evolve(system := wire(make, field), 8e-10, 5e-11, resume=True, **options)
    assert table["r_y"] / NM == pytest.approx(GAMMA * field * 2.5 * table["t"], rel=8e-3, abs=0.02)
    assert np.abs(table["r_y"] - table["shift"]).max() < 7 * NM
    assert system.shift[1] == pytest.approx(table["shift"][-1], abs=5.1 * NM)


@pytest.mark.long
@pytest.mark.on_two
def test_a_window_with_demag_moves_a_wall_as_a_long_wire_does():
    def track(length, **options):
        wall = fm.states.wall(5 * NM, normal=(1, 0, 0), before=(1, 0, 0))
        system = fm.System(fm.Grid((length, 9 * NM, 6 * NM), h=3 * NM), MS, 0.3, m=wall)
        system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=(0.02, 0, 0)))
        return fm.evolve(system, 6e-10, 1e-10, columns={"r": fm.wall_position}, **options)["r_x"]

    long = track(900 * NM)
    assert long[-1] > 50 * NM
    assert track(150 * NM, window=True) / NM == pytest.approx(long / NM, rel=5e-3, abs=0.05)


@pytest.mark.long
@pytest.mark.on_two
@both
def test_a_window_carries_a_spin_accumulation_along(make):
    def spin_behind_the_wall(**options):
        system = wire(make, 2e5)
        metal = fm.Conductor(D0=1e-7, tau_sf=5e-11, lambda_phi=100 * NM, beta=0.5)
        system.add(term := fm.SpinDiffusion({1: metal}, j=(0, 1e9, 0), dynamic=True))
        fm.evolve(system, 1e-10, **options)
        y = (fm.wall_position(system) - system.shift)[1] + np.linspace(-10, 5, 4) * NM
        return term.accumulation.at(np.outer(y, [0, 1, 0])), system.shift[1]

    carried, shift = spin_behind_the_wall(window=True)
    still = spin_behind_the_wall()[0]
    assert abs(shift) > 9 * NM
    assert carried == pytest.approx(still, abs=0.02 * np.abs(still).max())


@pytest.mark.long
@pytest.mark.on_two
def test_a_window_says_what_it_cannot_do():
    system = wire(fm.Grid)
    for bad, cause in (("x", "at least 12 cells"), ("wall", "window must be")):
        with pytest.raises(fm.InputError, match=cause):
            fm.evolve(system, 1e-13, window=bad)
    system.add(fm.Zeeman(B=lambda x: (0, 0, 1e5 * x[1])))
    with pytest.warns(fm.FemagWarning, match="B of Zeeman varies along the wire"):
        fm.evolve(system, 1e-13, window=True)
    system = fm.System(system.mesh, MS, 1, m=(0, 0, 1))
    with pytest.raises(fm.InputError, match="no wall or skyrmion"):
        fm.evolve(system, 1e-13, window=True)
    grid = fm.Grid((100 * NM, 10 * NM, NM), h=NM)
    notched = fm.System(
        grid, lambda x: MS * (np.hypot(x[0], x[1] - 5 * NM) > 3 * NM), 1, m=(0, 0, 1)
    )
    with pytest.raises(fm.InputError, match="one cross-section"):
        fm.evolve(notched, 1e-13, window=True)


@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_a_sweep_deals_runs_out_over_the_ranks(count, folder):
    def run(k):
        table = fm.evolve(spin(field=H * (1 + k)), 1e-11, output=folder / str(k))
        return table["m"][-1], world().bcast(MPI.COMM_WORLD.rank)

    results = fm.sweep(run, range(count))
    for k, (m, _) in enumerate(results):
        assert m == pytest.approx(precession(1e-11, H * (1 + k), 0.1), abs=1e-3)
    assert len({rank for _, rank in results}) == min(count, WORLD.size)
    assert len(results) == count


def test_a_failed_run_of_a_sweep_loses_no_other():
    with pytest.raises(ZeroDivisionError, match="sweep for 0") as caught:
        fm.sweep(lambda k: 1 / k, [1, 0, 2, 4])
    assert caught.value.results == [1, None, 0.5, 0.25]
    with pytest.raises(fm.InputError, match="cannot be sent"):
        fm.sweep(lambda _: spin().m, [1, 2])
    if WORLD.size > 1:
        mesh = cube()
        with pytest.raises(fm.InputError, match="inside the function"):
            fm.sweep(lambda _: spin(mesh).energy(), [1, 2])


@pytest.mark.long
def test_a_loop_stops_at_a_condition():
    system = spin(field=0)
    system.add(fm.UniaxialAnisotropy(1e5, (0, 0, 1)))
    fields, record = np.outer(np.arange(0.02, 1, 0.1), (0, 0, -1)), {"line": LINE}
    loop = fm.hysteresis(system, B=fields, stop=lambda s: s.m.average()[2] < 0, record=record)
    assert loop.records["line"][:, 0, 2] == pytest.approx([1, 1, 1, -1])


@pytest.mark.long
@pytest.mark.on_two
def test_reversal_curves_find_the_loop_of_a_biased_grain(folder):
    """It switches at -0.25 and 0.25 T, less its bias of 0.1 T."""

    def run(crash=np.inf, **options):
        system, calls = fm.System(fm.Grid((NM,) * 3, (1, 1, 1)), MS, m=(0, 0, 1)), []
        system.add(fm.UniaxialAnisotropy(1e5, (0, 0, 1)), fm.Zeeman(B=(0, 0, 0.1)))
        column = {"c": lambda _: calls.append(0) or 1 / (len(calls) < crash)}
        return fm.forc(system, B=(0, 0, 0.6), steps=12, output=folder, columns=column, **options)

    with pytest.raises(ZeroDivisionError):
        run(70, checkpoint=0)
    curves = run(resume=True)
    assert curves["m"] == pytest.approx(
        np.where((curves["Br"] < -0.35) & (curves["B"] < 0.15), -1, 1)
    )
    density = curves.distribution(smoothing=1)
    weights = density["rho"] * 0.1**2
    sums = [weights.sum(), weights @ density["Bc"], weights @ density["Bu"]]
    assert sums == pytest.approx([1, 0.25, -0.1])


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("kind", [fm.Mesh, fm.Grid])
def test_a_window_warns_of_any_pinning_site_that_it_would_carry_along(kind):
    def piece(length, x, y=0):
        return fm.solids.box((length * NM, 2 * NM, 2 * NM)).translate((x * NM, y * NM, 0))

    def run(mesh, *terms, **options):
        system = fm.System(mesh, MS, 1, m=fm.states.wall(5 * NM), **options)
        system.add(fm.Exchange(A), *terms)
        fm.evolve(system, 1e-14, window=True)
        return system

    mesh = kind.from_solids({"a": piece(60, -10), "b": piece(20, 30)}, h=2 * NM)
    top = fm.SurfaceAnisotropy(1e-3, lambda x: (x[0] > 9 * NM) & (x[2] > 0.9 * NM), (0, 0, 1))
    torque = fm.SpinOrbitTorque(1e11, (0, 0, 1), 0.1, NM, region="a")
    spot = {"fixed": lambda x: abs(x[0] - 15 * NM) < 2 * NM}
    for terms, options in ([top], {}), ([torque], {}), ([], spot), ([], {"separate": True}):
        with pytest.warns(fm.FemagWarning, match="varies along the wire"):
            run(mesh, *terms, **options)
    layers = kind.from_solids({"a": piece(80, 0), "b": piece(80, 0, 2)}, h=2 * NM)
    whole = fm.SurfaceAnisotropy(1e-3, "zmax", (0, 0, 1))
    system = run(layers, whole, torque, separate=True, fixed=lambda x: abs(x[0]) > 37 * NM)
    system.shift = (NM, 0, 0)
    system.m = fm.states.wall(5 * NM)
    assert fm.wall_position(system)[0] == pytest.approx(0, abs=0.01 * NM)
    notched = (piece(80, 0) | piece(80, 0, 2)) - piece(2, 11)
    with pytest.raises(fm.InputError, match="notch"):
        run(kind.from_solids(notched, h=2 * NM))


def test_a_loop_may_ask_for_the_field_columns_that_it_has():
    system = fm.System(fm.Grid((4 * NM,) * 3, h=4 * NM), MS, m=(0, 0.1, 1))
    assert fm.hysteresis(system, B=[(0, 0, 0.5)], columns=["B"])["Bz"] == pytest.approx(0.5)
    system.add(fm.Zeeman(B=(0.1, 0, 0)))
    with pytest.raises(fm.InputError, match="'Bx' is taken"):
        fm.hysteresis(system, B=[(0, 0, 0.5)], columns=["B"])
