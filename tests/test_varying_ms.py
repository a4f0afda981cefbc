"""An Ms that is a function of t, and the laws of the material against the temperature."""

import numpy as np
import pytest
import ufl
from crystals import GYRO, J, M, block, crystal, on_both
from helpers import K_B, MS, MU0, NM, A, means, twisted
from scipy.integrate import solve_ivp
from test_own_terms import DampingLike
from test_ranks_agree import assert_ranks_agree

import femag as fm

pytestmark = pytest.mark.parallel
COURSES = {
    "ramp": lambda t: MS * (1 - 2.5e9 * t),
    "ripple": lambda t: MS * (1 + 5e-4 * np.sin(2e11 * t)),
    "step": lambda t: MS * (1 if t < 1e-10 else 0.6),
    "pulse": lambda t: MS * (1 - 0.5 * np.exp(-(((t - 1e-10) / 2e-12) ** 2))),
}


class Shape(fm.EnergyTerm):
    def density(self, m, Ms):
        return 0.05 * MU0 * Ms**2 * ufl.dot(m, ufl.as_vector((0, 1, 0))) ** 2


@on_both
@pytest.mark.long
@pytest.mark.parametrize("course", COURSES)
def test_a_film_follows_the_ms_of_each_moment(kind, course):
    Ms, K, B, a, alpha = COURSES[course], 1e5, np.array([0.1, 0, 0.05]), 1e3, 0.02
    system = fm.System(block(kind, (1, 1, 1), periodic="xy"), Ms, alpha, m=(1, 1, 0.2))
    system.add(fm.Demag(), fm.Zeeman(B=B), fm.UniaxialAnisotropy(K, (0, 0, 1)), Shape())
    system.add(fm.Exchange(A), DampingLike(a, (0, 0, 1)))
    table = fm.evolve(system, 2e-10, 1e-11, columns={"K": system.terms[2], "Hd": system.terms[0]})

    def rate(t, m):
        own = (2 * K / Ms(t) - MU0 * Ms(t)) * m[2] * np.eye(3)[2]
        own = own - 0.1 * MU0 * Ms(t) * m[1] * np.eye(3)[1] + MU0 * a * np.cross(m, (0, 0, 1))
        turn = -GYRO / (1 + alpha**2) * np.cross(m, B + own)
        return turn + alpha * np.cross(m, turn)

    options = {"t_eval": table["t"], "rtol": 1e-10, "atol": 1e-10, "max_step": 2e-13}
    m = solve_ivp(rate, (0, 2e-10), means(table)[0], **options).y
    assert means(table) == pytest.approx(m.T, abs=5e-4)
    now, m = np.array([*map(Ms, table["t"])]), means(table)
    assert table["Mx"] == pytest.approx(now * m[:, 0], rel=1e-6)
    assert table["K_z"] == pytest.approx(2 * K / (MU0 * now) * m[:, 2], rel=1e-4, abs=1)
    assert table["Hd_z"] == pytest.approx(-now * m[:, 2], rel=1e-3, abs=1)
    assert table["E_zeeman"] / (8 * NM**3) == pytest.approx(-now * (m @ B), rel=1e-6)
    assert table["E_demag"] / (8 * NM**3) == pytest.approx(MU0 / 2 * (now * m[:, 2]) ** 2, 1e-3, 1)
    assert len(system.terms) == 6


@on_both
def test_statics_take_the_ms_of_the_present_time(kind):
    system = fm.System(block(kind), lambda x, t: MS * (1 - 1e9 * t) + 0 * x[0], m=(1, 0, 1))
    system.add(fm.Zeeman(B=(0.1, 0, 0)), fm.UniaxialAnisotropy(1e5, (0, 0, 1)))
    for t in 0, 1e-13, 5e-10:
        system.t = t
        fm.minimize(system, tol=1e-4)
        assert system.m.average()[0] == pytest.approx(0.1 * MS * (1 - 1e9 * t) / 2e5, rel=1e-7)


@pytest.mark.long
def test_the_noise_follows_ms():
    side, B, T = 10 * NM, 1.0, 300
    system = fm.System(
        block("grid", (24, 24, 1), side), lambda t: MS * (1 - 2e8 * t), 1, m=(0, 0, 1)
    )
    system.add(fm.Zeeman(B=(0, 0, B)), fm.Thermal(T, seed=0))
    table = fm.evolve(system, 2.4e-10, 4e-12)
    tilts = (1 - table["mz"]) * MS * (1 - 2e8 * table["t"]) * B * side**3 / (K_B * T)
    assert tilts[10:].mean() == pytest.approx(1, abs=0.015)


@on_both
def test_a_ferrimagnets_moment_changes_its_sign_at_the_compensation(kind, folder):
    def run(until, **options):
        system = crystal(block(kind), Ms=(lambda t: M * (1.1 - 2e10 * t), M))
        system.terms[2].J = lambda t: J * (1 - 1e10 * t)
        system.add(fm.Demag(), fm.Zeeman(B=(0.2, 0, 0)))
        return fm.evolve(system, until, 1e-12, **options)

    run(4e-12, output=folder)
    resumed, whole = run(1e-11, output=folder, resume=True), run(1e-11)
    assert whole["Mz"] == pytest.approx(M * (0.1 - 2e10 * whole["t"]), abs=2e-3 * M)
    assert resumed["nx"] == pytest.approx(whole["nx"], abs=2e-4)


def test_a_resume_refuses_another_course(folder):
    def run(slope):
        system = fm.System(block("grid"), lambda t: MS * (1 - slope * t), 0.1, m=(1, 0, 0))
        fm.evolve(system, 1e-12, output=folder, resume=True)

    run(1e10)
    run(1e10)
    with pytest.raises(fm.InputError, match="Ms differs"):
        run(2e10)


@on_both
def test_ranks_agree_on_a_hot_spot(kind):
    def run(comm):
        law = fm.TemperatureLaw(lambda x, t: 300 + 1e14 * t * (x[0] > 0), 850, "bloch")
        system = fm.System(block(kind, (6, 2, 1), comm=comm), law.Ms(MS), 0.1, m=twisted)
        system.add(fm.Exchange(law.A(A)), fm.Demag())
        return fm.evolve(system, 1e-12, 5e-13)

    assert np.ptp(assert_ranks_agree(run, 1e-3)["mx"]) > 1e-3


def test_an_ms_that_falls_to_zero_points_to_the_llb_equation():
    system = fm.System(
        block("grid"), fm.TemperatureLaw(lambda t: 1e15 * t, 600).Ms(MS), 1, m=twisted
    )
    with pytest.raises(fm.InputError, match="LandauLifshitzBloch"):
        fm.evolve(system, 1e-12)


def test_the_laws_of_the_order():
    def order(t, *law, **options):
        return fm.TemperatureLaw(600 * t, 600, *law, **options).Ms(1)

    assert [*map(order, (0, 0.5, 0.9, 0.99, 1, 2))] == pytest.approx(
        [1, 0.78889, 0.39660, 0.12873, 0, 0], abs=1e-5
    )
    assert order(0.25, "bloch") == pytest.approx(7 / 8)
    assert order(0.25, "kuzmin", s=0.2) == pytest.approx(np.cbrt(1 - 0.2 / 8 - 0.8 / 32))
    assert order(0.75, "power", beta=0.5) == pytest.approx(0.5)
    law = fm.TemperatureLaw(150, 600, "bloch")
    found = law.A(A), law.D(1e-3), law.K(1e5), law.K({"hard": 1e5}, power=10)["hard"]
    assert found == pytest.approx((7 / 8) ** np.array([2, 2, 3, 10]) * (A, 1e-3, 1e5, 1e5), 1e-9, 0)
    with pytest.raises(fm.InputError, match="kelvin"):
        fm.TemperatureLaw(-20, 600)


@on_both
def test_a_law_follows_a_live_temperature(kind):
    heat = fm.Heating(1e20, 10, 1e6, initial=100)
    system = fm.System(block(kind), fm.TemperatureLaw(heat.temperature, 600, "bloch").Ms(MS), 1)
    system.m = (0, 0, 1)
    fm.evolve(system, 5e-13)
    assert system.moment()[2] / (32 * NM**3) == pytest.approx(MS * 7 / 8, rel=2e-3)
