import numpy as np
import pytest
from helpers import (
    GAMMA,
    MS,
    MU0,
    NM,
    A,
    bilayer,
    cube,
    means,
    order,
    precession,
    rod,
    twisted,
    whole_arrays,
)
from mpi4py import MPI

import femag as fm

pytestmark = pytest.mark.parallel
METHODS = ["tangent-plane", "bdf", "midpoint", "rk4", "rkf45", "dopri5"]
H = 4e5
TILTED = (np.sin(1.0), 0, np.cos(1.0))


def spin(alpha, field=(0, 0, H)):
    system = fm.System(cube(), MS, alpha, GAMMA, TILTED)
    system.add(fm.Zeeman(H=field))
    return system


def film(alpha=0.05, cells=(8, 4, 1), **options):
    mesh = fm.shapes.box((32 * NM, 16 * NM, 3 * NM), cells=cells, **options)
    system = fm.System(mesh, MS, alpha, GAMMA, lambda x: (1, x[0] / (30 * NM) + 0.4, 0.1))
    system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=(-0.03, 0.02, 0)))
    return system


@pytest.mark.long
@pytest.mark.parametrize("alpha", [0, 0.1])
@pytest.mark.parametrize("method", [None, *METHODS])
def test_damped_precession_is_exact_by_default(method, alpha):
    system = spin(alpha)
    table = fm.evolve(system, 1e-10, every=1e-12, method=method)
    assert table["t"] == pytest.approx(np.linspace(0, 1e-10, 101), abs=1e-24)
    assert system.t == 1e-10
    assert means(table) == pytest.approx(precession(table["t"], H, alpha), abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"theta": 1.0}, 1),
        *(({"method": m}, p) for m, p in zip(METHODS, (2, 2, 2, 4, 5, 5), strict=True)),
    ],
)
def test_each_scheme_has_its_order_on_a_spin_wave(options, expected):

    steps, errors = 2e-12 / np.array([16, 32, 64]), []
    system = fm.System(rod(16 * NM, 4, 4 * NM), MS, 0.1, GAMMA)
    system.add(fm.Exchange(A), fm.Zeeman(H=lambda t: (0, 1e17 * t, H)))

    def final(**scheme):
        system.m, system.t = lambda x: (1, np.sin(x[0] / (8 * NM)), 0.3), 0
        fm.evolve(system, 2e-12, **scheme)
        return system.m.gather()[1]

    exact = final(method="rk4" if expected == 5 else "dopri5", dt=1e-15 if expected == 5 else 1e-14)
    errors = [np.abs(final(dt=dt, **options) - exact).max() for dt in steps]
    assert order(steps, errors) == pytest.approx(expected, abs=0.35 if expected < 5 else 0.6)


@pytest.mark.long
def test_spin_waves_converge_at_second_order_in_space():
    length, sizes, errors = 40 * NM, np.array([20, 40, 80]), []
    k = np.pi / length
    for n in sizes:
        system = fm.System(
            rod(length, n, length / n), MS, 0, GAMMA, lambda x: (1e-3 * np.sin(k * x[0]), 0, 1)
        )
        system.add(fm.Exchange(A))
        fm.evolve(system, 2e-11, method="rk4")
        x, m = system.m.gather()
        mx, my, _ = np.sin(k * x[:, 0]) @ m
        errors.append(abs(np.arctan2(my, mx) / (GAMMA * 2 * A * k**2 / (MU0 * MS) * 2e-11) - 1))
    assert errors[-1] < 2e-3
    assert order(1 / sizes, errors) == pytest.approx(2, abs=0.3)


@pytest.mark.long
@pytest.mark.parametrize("method", [None, "tangent-plane", "bdf"])
def test_the_energy_never_rises_with_damping(method):
    energy = fm.evolve(film(0.3), 1e-9, every=1e-12, method=method)["E"]
    assert np.diff(energy).max() < 1e-8 * np.ptp(energy)


@pytest.mark.long
@pytest.mark.parametrize("dt", [None, 3e-13])
def test_the_midpoint_rule_keeps_the_energy_and_the_length(dt):
    system = film(0)
    table = fm.evolve(system, 1e-11, every=1e-12, method="midpoint", dt=dt)
    assert np.ptp(table["E"]) < 1e-9 * np.ptp(table["E_zeeman"])
    assert np.linalg.norm(system.m.gather()[1], axis=1) == pytest.approx(1, abs=1e-14)


@pytest.mark.long
def test_tol_bounds_the_error_of_the_slow_terms():
    exact = means(fm.evolve(film(), 5e-11, every=5e-12, method="dopri5", dt=5e-14))
    errors, counts = [], []
    for tol in (1e-4, 1e-6):
        system = film()
        fm.timings(reset=True)
        errors.append(np.abs(means(fm.evolve(system, 5e-11, every=5e-12, tol=tol)) - exact).max())
        counts.append(fm.timings()["demag field"][0])
        assert errors[-1] < counts[-1] * tol
    assert errors[1] < errors[0] / 10
    assert counts[0] < fm.timings()["explicit step"][0] / 4


@pytest.mark.long
@pytest.mark.parametrize("method", [None, "tangent-plane"])
def test_rows_and_ranks_do_not_change_a_run(method):
    few = fm.evolve(film(), 3e-11, every=1e-11, method=method)
    many = fm.evolve(film(), 3e-11, every=1e-13, method=method)
    serial = fm.evolve(film(comm=MPI.COMM_SELF), 3e-11, every=1e-11, method=method)
    assert means(many)[::100] == pytest.approx(means(few), abs=1e-12)
    assert means(serial) == pytest.approx(means(few), abs=1e-4)


@pytest.mark.long
def test_interpolated_energies_are_those_of_the_rows_state():
    table = fm.evolve(film(), 2e-11, every=7e-13, columns={"exact": lambda s: s.energy()})
    assert np.abs(table["E"] - table["exact"]).max() < 1e-5 * np.ptp(table["E"])
    assert table["t"][-2:] == pytest.approx([28 * 7e-13, 2e-11], abs=1e-24)


PULSES = {
    "square": (lambda t: 1.0 * (3.1e-10 <= t < 3.102e-10), 2e-13),
    "gaussian": (lambda t: np.exp(-(((t - 4e-10) / 1e-13) ** 2)), np.sqrt(np.pi) * 1e-13),
    "step": (lambda t: 1e-3 * (t > 2.345e-10), 1e-3 * 2.655e-10),
    "triangle": (lambda t: max(0, 1 - abs(t - 1e-10) / 3e-13), 3e-13),
}


@pytest.mark.parametrize("method", [None, "tangent-plane", "dopri5"])
@pytest.mark.parametrize("pulse", PULSES)
def test_a_pulse_is_never_stepped_over(pulse, method):
    shape, area = PULSES[pulse]
    system = spin(0, lambda t: (0, 0, 1e7 * shape(t)))
    fm.evolve(system, 5e-10, method=method)
    assert system.m.average() == pytest.approx(precession(area, 1e7, 0), abs=2e-4)


@pytest.mark.long
def test_a_pulse_in_one_region_or_in_a_slow_term_is_found():
    on = PULSES["square"][0]
    system = fm.System(bilayer(), {"soft": MS, "cap": MS}, 0, GAMMA, TILTED)
    system.add(fm.Zeeman(H=lambda x, t: (0, 0, 1e7 * on(t) * (x[2] < 0))))
    Ku = 1e7 * MU0 * MS / (2 * TILTED[2])
    system.add(fm.UniaxialAnisotropy({"cap": lambda t: Ku * on(t - 1e-11)}, (0, 0, 1)))
    fm.evolve(system, 3.5e-10)
    for region in ("soft", "cap"):
        assert system.m.average(region) == pytest.approx(precession(2e-13, 1e7, 0), abs=1e-3)


def test_each_material_has_its_own_damping_and_gamma():
    alpha, gamma = {"soft": 0.1, "cap": lambda t: 0.5}, {"soft": GAMMA, "cap": GAMMA / 2}
    system = fm.System(bilayer(), {"soft": MS, "cap": MS / 2}, alpha, gamma, TILTED)
    system.add(fm.Zeeman(H=(0, 0, H)))
    fm.evolve(system, 5e-11)
    assert system.m.average("soft") == pytest.approx(precession(5e-11, H, 0.1), abs=1e-3)
    assert system.m.average("cap") == pytest.approx(precession(5e-11, H / 2, 0.5), abs=1e-3)


@pytest.mark.long
def test_slivers_choose_the_implicit_scheme_and_cost_few_steps():
    points, cells = whole_arrays(cube(12 * NM, 3, comm=MPI.COMM_SELF))
    inner = np.flatnonzero((np.abs(points - 2) < 0.1).all(axis=1))
    points[inner, 0] = 6 - 4e-4
    system = fm.System(fm.Mesh.from_arrays(points, cells, NM), MS, 0.02, GAMMA, TILTED)
    system.add(fm.Exchange(A), fm.Zeeman(H=(0, 0, H)))
    fm.timings(reset=True)
    fm.evolve(system, 2e-11)
    assert "explicit step" not in fm.timings()
    assert fm.timings()["tangent solve"][0] < 200
    assert system.m.average() == pytest.approx(precession(2e-11, H, 0.02), abs=1e-3)


@pytest.mark.long
def test_slow_motion_changes_to_the_implicit_scheme():
    system = fm.System(cube(8 * NM, 2), MS, 1, GAMMA, TILTED)
    system.add(fm.Exchange(A), fm.Zeeman(H=(0, 0, 1e3)))
    fm.timings(reset=True)
    fm.evolve(system, 1e-8)
    assert 0 < fm.timings()["explicit step"][0] < 3000
    assert system.m.average() == pytest.approx(precession(1e-8, 1e3, 1), abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "rk4", "dt": 1e-12}, "stable only up to"),
        (
            {"method": "bdf", "dt": 1e-13, "petsc_options": {"ksp_max_it": 1, "pc_type": "none"}},
            "DIVERGED",
        ),
    ],
)
def test_a_failed_solver_leaves_the_last_good_state(options, message):
    system = fm.System(cube(4 * NM, 3), MS, 0.02, m=twisted)
    system.add(fm.Exchange(A))
    before = system.m.gather()[1]
    with pytest.raises(fm.ConvergenceError, match=message):
        fm.evolve(system, 1e-10, **options)
    assert system.t == 0
    assert np.array_equal(system.m.gather()[1], before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "rk45"}, "unknown method 'rk45'.*Did you mean"),
        ({"until": -1e-9}, "lies before"),
        ({"every": 0}, "every must be positive"),
        ({"tol": float("nan")}, "tol must be a finite number"),
        ({"snapshots": 1e-12}, "pass output="),
        ({"columns": {"mx": lambda s: 1}}, "'mx' is taken"),
        ({"columns": {"m": lambda s: s.m}}, "must give a real number"),
        ({"theta": 1, "method": "rk4"}, "theta belongs to"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(fm.InputError, match=message):
        fm.evolve(spin(0.1), **({"until": 1e-11} | options))


def test_an_implicit_scheme_takes_a_step_that_is_too_long_with_a_warning():
    system = fm.System(cube(8 * NM, 2), MS, 0.1, m=lambda x: (x[0], x[1], 2 * NM))
    system.add(fm.Exchange(A))
    with pytest.warns(fm.FemagWarning, match="does not resolve the motion"):
        energy = fm.evolve(system, 1e-10, every=1e-11, dt=1e-11, theta=1)["E"]
    assert np.diff(energy).max() < 1e-9 * energy[0]


def test_a_field_that_turns_nan_is_named():
    system = spin(0.1, lambda t: (0, 0, H if t < 1e-11 else np.nan))
    with pytest.raises(fm.InputError, match="H at t = 1.*NaN"):
        fm.evolve(system, 1e-10)
