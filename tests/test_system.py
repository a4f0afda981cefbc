"""Coefficients in all their forms, fields, and bad input."""

import gc
import weakref

import numpy as np
import pytest
from helpers import MS, MU0, NM, WORLD, A, bilayer, cube, twisted

import femag as fm

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def mesh():
    return bilayer()


@pytest.fixture
def system(mesh):
    return fm.System(mesh, Ms={"soft": MS, "hard": MS / 2}, alpha=0.1, m=(1, 0, 0))


def test_m_lives_on_the_magnet_only(system):
    points, values = system.m.gather()
    assert values.shape == points.shape == (5 * 4 * 6, 3)
    assert points[:, 2].max() == pytest.approx(1.5 * NM, rel=1e-9, abs=0)
    with pytest.raises(fm.InputError, match="does not exist in region 'cap'"):
        system.m.average("cap")
    with pytest.raises(fm.InputError, match="outside"):
        system.m.at([[0, 0, 3 * NM]])


@pytest.mark.parametrize(
    ("H", "moment_times_field"),
    [
        ((2e4, 0, 0), 2e4 * (144 + 48)),
        ({"hard": (2e4, 0, 0)}, 2e4 * 48),
        ({(1, "hard"): np.array([2e4, 5, 6])}, 2e4 * 192),
        ({"soft": lambda t: (1e13 * t, 0, 0), "hard": (1e3, 0, 0)}, 2e4 * 144 + 1e3 * 48),
        (lambda x: (1e13 * x[2], 0, x[1]), 1e4 * (-2 * 144 + 0.5 * 48)),
        (lambda t, x: [1e13 * t + 0 * x[0], 0, 0], 2e4 * 192),
    ],
)
def test_a_field_takes_every_form_of_coefficient(system, H, moment_times_field):
    system.t = 2e-9
    system.add(fm.Zeeman(H=H))
    assert system.energy() / (-MU0 * MS * NM**3) == pytest.approx(moment_times_field, rel=5e-3)


def test_a_field_is_a_coefficient_and_a_snapshot(system):
    system.m = twisted
    before = system.m
    system.m = (0, 0, 5)
    assert system.m.average() == pytest.approx([0, 0, 1])
    system.add(fm.Zeeman(B=before))
    assert system.field().gather()[1] * MU0 == pytest.approx(before.gather()[1])
    system.m = before
    points, values = system.m.gather()
    exact = np.array(twisted(points.T)).T
    assert values == pytest.approx(exact / np.linalg.norm(exact, axis=1, keepdims=True))


def test_fields_interpolate_linear_functions_exactly(system):
    system.add(fm.Zeeman(H=lambda x: (1e13 * x[0], 1e13 * (x[1] - x[2]), 5e3)))
    field = system.field()
    points = np.random.default_rng(0).uniform([-4, -3, -3.5], [4, 3, 1.5], (40, 3))
    points[0] = [4, 3, 1.5]
    exact = 1e4 * np.column_stack([points[:, 0], points[:, 1] - points[:, 2], np.full(40, 0.5)])
    assert field.at(points * NM) == pytest.approx(exact, abs=1e-6)
    assert field.average("soft") == pytest.approx([0, 2e4, 5e3], abs=1e-6)
    x = field.function.function_space.tabulate_dof_coordinates()
    assert field.function.x.array[::3] == pytest.approx(1e13 * x[:, 0], abs=1e-6)  # Ghosts too.


def test_opposite_regions_share_their_interface(system):
    system.m = {"soft": (0, 0, 1), "hard": (0, 0, -1)}
    assert system.m.average("soft")[2] == pytest.approx(1)
    assert system.m.average("hard")[2] == pytest.approx(-0.5)


def test_terms_can_be_changed_added_twice_and_removed(system):
    field, other = fm.Zeeman(B=(0.1, 0, 0)), fm.Zeeman(B=(0.2, 0, 0), name="bias")
    with pytest.warns(fm.FemagWarning, match="a second Zeeman"):
        system.add(field, field, other)
    unit = -0.1 * MS * 192 * NM**3
    assert system.energy() / unit == pytest.approx(4)
    field.H = (0.3 / MU0, 0, 0)
    assert pytest.approx((0.3, 0, 0)) == field.B
    assert system.energy("zeeman_2") / unit == pytest.approx(3)
    system.remove(field)
    system.Ms = {"soft": 2 * MS, "hard": MS}
    assert system.energy() / unit == pytest.approx(10)
    system.m = (0, 1, 0)
    assert system.max_torque() * MU0 == pytest.approx(0.5)
    with pytest.raises(fm.InputError, match="unknown parameter of Zeeman 'b'"):
        field.b = (0, 0, 1)
    with pytest.raises(fm.InputError, match="unknown attribute of System 'M'"):
        system.M = (0, 0, 1)
    with pytest.raises(TypeError):
        fm.Exchange(A={"soft": A}).A["soft"] = 0


def test_a_rank_may_own_no_magnet():
    layers = {"lead": 20 * NM, "magnet": 2 * NM}
    mesh = fm.shapes.stack(layers, size=(2 * NM, 2 * NM), h=2 * NM)
    system = fm.System(mesh, Ms={"magnet": MS}, alpha=1, m=(1, 0, 0.1))
    assert WORLD.size == 1 or 0 in WORLD.allgather(len(system.magnet.domain.cells))
    system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=(0, 0, 1)))
    assert system.field("demag").average() / MS == pytest.approx(-system.m.average() / 3, abs=2e-3)
    for method in ("rk4", "tangent-plane"):
        fm.evolve(system, system.t + 5e-11, method=method)
    assert system.m.average()[2] > 0.99
    fm.minimize(system)
    assert system.m.at([0, 0, 10 * NM])[2] > 0.999


def one_corner(x):
    return np.where((x[0] > 3.9 * NM) & (x[1] > 2.9 * NM), np.nan, 1.0), 0, 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Ms": -1.0}, r"Ms is negative \(-1\)"),
        ({"Ms": lambda x: np.where(x[0] > 3 * NM, -2.0, MS)}, r"Ms is negative \(-2\)"),
        ({"Ms": 0}, "zero everywhere"),
        ({"Ms": float("nan")}, "Ms holds NaN"),
        ({"Ms": "8e5"}, "Ms must be one real number, not '8e5'"),
        ({"Ms": {"free": MS}}, "Ms: unknown region 'free'.*'soft'"),
        ({"m": (0, 0, 0)}, "m is the zero vector"),
        ({"m": {"soft": (1, 0, 0)}}, "m is the zero vector.*left out"),
        ({"m": (1, 0)}, r"m must be real numbers of shape \(3,\)"),
        ({"m": one_corner}, "m is NaN or infinite at x"),
        ({"m": lambda x: x[:2]}, "m must return 3 components"),
        ({"m": lambda r: (1, 0, 0)}, "must be named x, t or both"),
        ({"alpha": -0.1}, "alpha is negative"),
        ({"gamma": 0}, "gamma = 0 is zero"),
    ],
)
def test_bad_input_is_refused_on_every_rank(mesh, arguments, message):
    with pytest.raises(fm.InputError, match=message):
        fm.System(mesh, **({"Ms": MS, "m": (1, 0, 0)} | arguments))


def test_what_is_missing_is_named(mesh):
    with pytest.raises(fm.InputError, match="alpha is missing"):
        fm.evolve(fm.System(mesh, MS, m=(1, 0, 0)), 1e-12)
    with pytest.raises(fm.InputError, match="m is missing"):
        fm.minimize(fm.System(mesh, MS))
    with pytest.raises(fm.InputError, match="exactly one of H=, B="):
        fm.Zeeman()


def test_a_refused_term_adds_none(system):
    with pytest.raises(fm.InputError, match="A is negative"):
        system.add(fm.Zeeman(B=(1, 0, 0)), fm.Exchange(A=-A))
    assert system.terms == ()


def test_suspicious_units_are_warned_of(system):
    with pytest.warns(fm.FemagWarning, match="100 m wide"):
        fm.System(cube(100.0), MS)
    with pytest.warns(fm.FemagWarning, match="looks like tesla"):
        system.add(fm.Zeeman(H=(0.025, 0, 0)))
    with pytest.warns(fm.FemagWarning, match="looks like A/m"):
        system.add(fm.Zeeman(B=(2e4, 0, 0)))


def test_a_dropped_system_frees_its_mesh():
    system = fm.System(fm.shapes.box((4 * NM,) * 3, cells=(2, 2, 2)), MS, 0.1, m=(1, 0, 1))
    system.add(fm.Exchange(A), fm.Demag())
    fm.evolve(system, 1e-13, method="bdf")
    mesh = weakref.ref(system.mesh.local.dolfinx)
    del system
    gc.collect()
    assert mesh() is None


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("fm.relax(system)", "fm.minimize"),
        ("system.table", "table = fm.evolve"),
        ("fm.System(system.mesh, Msat=8e5)", "write Ms="),
        ("fm.UniaxialAnisotropy(K=1e5, u=(0, 0, 1))", "write Ku1="),
        ("fm.InterfaceDMI(Dind=3e-3)", "D=-Dind"),
        ("fm.DMI(3e-3)", "fm.InterfaceDMI"),
        ("fm.Exchange(1e-11) + fm.Demag()", "system.add"),
        ("fm.evolve(system, t=1e-9, n=10)", "until=system.t"),
        ("fm.evolve(system, 1e-9, 10)", "every=duration / n"),
        ("fm.hysteresis(system, B=(0, 0, 1))", "fm.field_loop"),
        ("system.Aex = 1e-11", "fm.Exchange"),
        ("system.m = 'random'", "fm.states.random"),
    ],
)
def test_a_refusal_of_another_programs_words_says_what_to_write(theirs, ours):
    system = fm.System(fm.Grid((4e-9,) * 3, (1, 1, 1)), 8e5, 0.1, m=(1, 0, 0))
    with pytest.raises((AttributeError, fm.InputError, fm.FemagWarning), match=ours):
        exec(theirs, {"fm": fm, "system": system})
