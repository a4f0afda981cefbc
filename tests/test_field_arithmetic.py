"""Arithmetic on fields, their units, their conversions, and series of snapshots."""

import sys

import numpy as np
import pytest
from helpers import MS, MU0, NM, ROOT, WORLD, bilayer, precession, twisted
from mpi4py import MPI

import femag as fm
from femag.fields import unit_algebra

LAYERS = {"soft": 3 * NM, "hard": 2 * NM, "cap": 2 * NM}
VOLUME = 8 * 6 * 7 * NM**3
BOTH = pytest.mark.parametrize("kind", ["mesh", "grid"])


def stack(kind, **options):
    if kind == "mesh":
        return bilayer(**options)
    return fm.Grid.stack(LAYERS, size=(8 * NM, 6 * NM), h=2 * NM, dz=NM, **options)


def linear(x):
    return 1e4 + 1e12 * x[0], 2e12 * x[1] - 1e12 * x[2], 5e3 + 3e12 * x[2]


def fields(mesh, Ms=MS, **options):
    system = fm.System(mesh, Ms, m=twisted, **options)
    system.add(fm.Zeeman(H=linear))
    return system.m, system.field()


def values(field):
    return field.gather()[1]


@pytest.mark.parallel
@BOTH
def test_formulas_give_numpys_values_and_the_right_units(kind):
    m, H = fields(stack(kind))
    a, b = values(m), values(H)
    turn, length = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]), np.linalg.norm(b, axis=1)
    for found, exact, unit in [
        (2 * H - (1, 2, 3), 2 * b - (1, 2, 3), "A/m"),
        (np.array([1, 2, 3]) - H / 4, (1, 2, 3) - b / 4, "A/m"),
        (-m.z * H, -a[:, 2:] * b, "A/m"),
        (H.x * (0, 0, 1), np.outer(b[:, 0], (0, 0, 1)), "A/m"),
        (1 / H[0] ** 2, b[:, 0] ** -2, "m^2/A^2"),
        (np.sqrt(H @ H), length, "A/m"),
        (np.sqrt(H.x), b[:, 0] ** 0.5, "A^(1/2)/m^(1/2)"),
        (H / np.linalg.norm(H), b / length[:, None], "1"),
        (fm.MU0 * H, MU0 * b, "T"),
        (np.dot(fm.MU0 * H, H), MU0 * length**2, "J/m^3"),
        (fm.MU0 * (H + MS * m), MU0 * (b + MS * a), "T"),
        (np.cross(m, H), np.cross(a, b), "A/m"),
        (np.cross((0, 0, 1), m), a @ turn.T * (1, 1, 0), "1"),
        (turn @ H, b @ turn.T, "A/m"),
        (np.arctan2(H.y, H.x), np.arctan2(b[:, 1], b[:, 0]), "1"),
        (np.sin(m.x) + np.tanh(H.z / 1e4), np.sin(a[:, 0]) + np.tanh(b[:, 2] / 1e4), "1"),
        (np.where(m.z > 0.5, H, 0), np.where(a[:, 2:] > 0.5, b, 0), "A/m"),
        (np.stack([H.y, 0, -H.x]), b[:, [1, 2, 0]] * (1, 0, -1), "A/m"),
        (np.sum(abs(H), axis=-1), np.abs(b).sum(axis=1), "A/m"),
        (np.angle(np.conj(H.x + 1j * H.y)), -np.arctan2(b[:, 1], b[:, 0]), "1"),
        (((1 + 2j) * H).imag, 2 * b, "A/m"),
    ]:
        np.testing.assert_allclose(values(found), exact, rtol=1e-9, atol=1e-12 * abs(exact).max())
        assert found.unit == unit
    assert np.array_equal(values((m.z > 0.5) & ~(m.y >= 0)), (a[:, 2] > 0.5) & (a[:, 1] < 0))
    assert (np.max(H), H.z.min()) == (b.max(), b[:, 2].min())
    assert np.array_equal(np.max(H, axis=0), b.max(axis=0))
    assert np.any(H.x == b[:, 0].max())
    assert not np.all(H.x < b[:, 0].max())
    assert np.mean(H) == pytest.approx([1e4, 0, 5e3], abs=1e-6)
    assert H.integral("cap") / (VOLUME * 2 / 7) == pytest.approx([1e4, -2500, 12500])


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
def test_a_rank_without_cells_takes_part():
    m, H = fields(fm.Grid((NM, NM, NM), cells=(1, 1, 1)))
    assert (np.max(H), np.min(np.linalg.norm(m)), np.std(H.x)) == pytest.approx((1e4, 1, 0))
    assert (H @ (0, 0, 1)).to_xarray().item() == pytest.approx(5e3)


def test_means_go_by_volume():
    _, H = fields(fm.shapes.stack({"thin": NM, "thick": 9 * NM}, size=(NM, NM), h=NM, dz=9 * NM))
    assert np.mean(H.z) == pytest.approx(5e3)
    assert values(H.z).mean() == pytest.approx(1e3)
    _, H = fields(fm.Grid((4 * NM, NM, NM), cells=(4, 1, 1)))
    assert (np.mean(H.x > 1.1e4), np.var(H.x)) == pytest.approx((0.25, 1.25e6))


@pytest.mark.parallel
@BOTH
def test_fields_on_other_cells_meet_where_both_exist(kind):
    mesh = stack(kind)
    (_, lower), (_, upper) = (fields(mesh, {pair: MS}) for pair in (("soft", "hard"), (2, 3)))
    points, both = (lower + 1j * upper).gather()
    assert both == pytest.approx((1 + 1j) * np.transpose(linear(points.T)))
    assert (lower + upper).x.integral() / (VOLUME * 2 / 7) == pytest.approx(2e4)
    system = fm.System(mesh, MS, m=(1, 0, 0))
    system.add(fm.Zeeman(H=(1e5, 0, 0)))
    product = system.energy_density() * lower.z
    assert product.cellwise
    assert product.integral() / (VOLUME * 5 / 7) == pytest.approx(-MU0 * MS * 1e5 * 2e3)
    with pytest.raises(fm.InputError, match="no common cell"):
        fields(mesh, {"soft": MS})[1] + fields(mesh, {"cap": MS})[1]


@pytest.mark.parallel
def test_a_jump_outlasts_a_product_with_a_continuous_field():
    mesh, start = bilayer(), {"soft": (0, 0, 1), ("hard", "cap"): (0, 0, -1)}
    m, H = fm.System(mesh, MS, m=start, separate=True).m, fields(mesh)[1]
    for product in (m.z * H.x, H.x * m.z):
        assert (product.average("soft"), product.average("hard")) == pytest.approx((1e4, -1e4))


def test_another_mesh_is_refused_unless_it_is_alike_or_interpolated():
    H, twin, other = (fields(stack(kind))[1] for kind in ("mesh", "mesh", "grid"))
    assert np.max(abs(H - twin)) == 0
    with pytest.raises(fm.InputError, match=r"different meshes.*b\.on\(a\.mesh\)"):
        H - other
    assert np.max(abs(other - H.on(other.mesh))) < 1e-8
    sizes = [fields(fm.Grid((side, NM, NM), cells=(1, 1, 1)))[1] for side in (NM, 2 * NM)]
    with pytest.raises(fm.InputError, match="different meshes"):
        sizes[0] - sizes[1]


def test_what_has_no_meaning_is_refused():
    m, H = fields(stack("grid"))
    for wrong, message in [
        (lambda: H + m, "H_eff is in A/m and m in 1"),
        (lambda: 2 * H > fm.MU0 * H, "like units"),
        (lambda: np.sin(H), "pure number"),
        (lambda: 2**H.x, "pure number"),
        (lambda: np.asarray(H), "gather"),
        (lambda: H.x * np.ones(84), "gather"),
        (lambda: np.median(H), "gather"),
        (lambda: np.add.reduce(H), "gather"),
        (lambda: np.sum(H), "integral"),
        (lambda: bool(m.z > 0), "np.all"),
        (lambda: H.x.z, "no component"),
        (lambda: np.max(1j * H), "complex"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            wrong()


def test_a_field_is_still_one_object():
    m, H = fields(stack("grid"))
    assert [None, "m", H, -m, m].index(m) == 4
    assert {m: 1, H: 2}[H] == 2
    assert (0 * m or H).unit == "1"
    assert (np.ndim(m), callable(m), np.array([m, H], dtype=object)[1] is H) == (0, False, True)
    total = H
    total += H
    assert np.mean(total.x) == pytest.approx(2 * np.mean(H.x))


def test_a_stale_unit_converts_nothing():
    m, H = fields(mesh := stack("grid"))

    def applied(**given):
        system = fm.System(mesh, MS, m=(1, 0, 0))
        system.add(fm.Zeeman(**given))
        return system.field()

    assert np.allclose(applied(B=fm.MU0 * H), H)
    assert np.allclose(applied(H=fm.MU0 * H / fm.MU0), H)
    assert values(applied(H=MS * m)) == pytest.approx(MS * values(m))
    assert np.allclose(applied(B=(2 * fm.MU0 * H).with_unit("T")), 2 * H)
    with pytest.warns(fm.FemagWarning, match="converted"):
        assert np.allclose(applied(B=-H), -H)
    for stale in (2 * fm.MU0 * H, H * 1e-6 + H * 0, {"soft": np.cross(H, (0, 0, 1e-6))}):
        with pytest.raises(fm.InputError, match="with_unit"):
            applied(B=stale)


@pytest.mark.parametrize(
    ("factors", "unit"),
    [
        ([("A/(V m)", 1), ("V", 1), ("m", -1)], "A/m^2"),
        ([("A^(1/2)/m^(1/2)", 2)], "A/m"),
        ([("J/m³", 1), ("T", -1)], "A/m"),
        ([("A/s", -1), ("K", -1)], "s/(A K)"),
        ([("kA/m", 1), ("A/m", -1)], "kA/A"),
        ([("[1e3 A/m]^2", 1), ("1e3 A/m", -2)], "1"),
        ([("a.u.", 1), ("T", 1)], ""),
    ],
)
def test_units_combine(factors, unit):
    assert unit_algebra.product(*factors) == unit


@BOTH
def test_ubermag_takes_the_xarray(kind, monkeypatch):
    import discretisedfield

    H = fields(stack(kind))[1]
    array = H.to_xarray(h=(2 * NM, 2 * NM, NM)) if kind == "mesh" else H.to_xarray()
    theirs, point = discretisedfield.Field.from_xarray(array), np.array([3, -2, 1]) * NM
    assert (*theirs.mesh.n, array.units, *theirs.vdims) == (4, 3, 7, "A/m", "x", "y", "z")
    assert theirs.mesh.region.pmin / NM == pytest.approx([-4, -3, -3.5])
    assert theirs(point) == pytest.approx(linear(point))
    scalar = discretisedfield.Field.from_xarray(H.y.to_xarray(cells=(4, 3, 1)))
    assert scalar(point) == pytest.approx(-4e3)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(fm.FemagError, match="pip install xarray"):
        H.to_xarray()


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
@BOTH
def test_snapshots_follow_the_precession_and_keep_its_jump(kind, folder):
    mesh, tilt = stack(kind), np.array([np.sin(1), 0, np.cos(1)])
    system = fm.System(mesh, {(1, 2): MS}, 0, m={"soft": tilt, "hard": -tilt}, separate=True)
    system.add(fm.Zeeman(H=(0, 0, 1e6)))
    fm.evolve(system, 4e-12, snapshots=1e-12, output=folder)
    for series in (
        fm.snapshots(folder),
        fm.snapshots(folder, mesh),
        fm.snapshots(folder, stack(kind, comm=MPI.COMM_SELF)),
    ):
        assert series.times * 1e12 == pytest.approx(range(5))
        exact = precession(series.times, 1e6, 0)
        assert [m.average("soft") for m in series] == pytest.approx(exact, abs=1e-3)
        assert series.at(2.2e-12).average("hard") == pytest.approx(-exact[2], abs=1e-3)
        change = series[3e-12] - series[1]
        assert change.average("soft") == pytest.approx(exact[3] - exact[1], abs=1e-3)
        assert series[-1].mesh is series[::2][0].mesh
    assert np.max(abs(fm.snapshots(folder)[-1] - system.m)) < 1e-12
    assert series[1e-12:3e-12].times * 1e12 == pytest.approx([1, 2, 3])
    other = fm.snapshots(folder, stack("grid" if kind == "mesh" else "mesh"))[-1]
    assert other.at((0, 0, -2.5 * NM)) == pytest.approx(exact[-1], abs=1e-3)
    with pytest.raises(fm.InputError, match="no snapshot near t = 2,"):
        series[2.0]
    # Without the folder's mesh, the snapshots' own cells serve.
    WORLD.barrier()
    if WORLD.rank == 0:
        (folder / "run.json").unlink()
    bare, sides = fm.snapshots(folder), np.array([(0, 0, -1), (0, 0, 0)]) * NM
    assert (bare[4] - bare[0]).at(sides) == pytest.approx(
        np.outer([1, -1], exact[4] - exact[0]), abs=1e-3
    )


def test_snapshots_of_a_loop_go_by_row_and_are_read_late(tmp_path):
    system = fm.System(fm.Grid((NM,) * 3, cells=(1, 1, 1)), MS, m=(1, 1, 1))
    system.add(fm.Exchange(1e-11))
    fm.hysteresis(system, B=np.eye(3), snapshots=2, output=tmp_path)
    series = fm.snapshots(tmp_path)
    (tmp_path / "snapshots/000000.vti").unlink()
    assert series.times.tolist() == [0, 2]
    assert series[2.0].average() == pytest.approx([0, 0, 1], abs=1e-4)
    with pytest.raises(fm.InputError, match="000000.vti"):
        series[0]


@pytest.mark.parametrize("name", ["format1", "format1_cuts/pillar", "format1_cuts/masked"])
def test_snapshots_of_version_0_1_have_their_tables_means(name):
    series, table = (read(ROOT / "tests/data" / name) for read in (fm.snapshots, fm.Table.read))
    means = np.interp(series.times, table["t"], table["mz"])
    assert (series[-1] - series[0]).z.average() == pytest.approx(means[-1] - means[0], rel=1e-6)
