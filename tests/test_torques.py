"""The local torques, against their equations and against a wall's velocity."""

import numpy as np
import pytest
from helpers import CHARGE, GAMMA, HBAR, MS, MU0, MU_B, NM, A, bilayer, cube, means, rod, twisted
from scipy.integrate import solve_ivp

import femag as fm

pytestmark = pytest.mark.parallel
B = HBAR * 1e11 / (MU0 * CHARGE * MS * 2 * NM)


@pytest.mark.long
@pytest.mark.on_two
def test_slonczewskis_macrospin_follows_nmag():
    """The last row is Nmag's, as published with finmag. The equation is integrated by SciPy."""
    Ms, g, alpha, p = (
        8.6e5,
        221017,
        0.014,
        np.array([0, np.sin(np.radians(40)), np.cos(np.radians(40))]),
    )
    applied, start = (
        np.array([0.2e-3, 0.2e-3, 10e-3]) / MU0,
        np.array([1, 0.01, 0.01]) / np.sqrt(1.0002),
    )
    system = fm.System(cube(), Ms, alpha, g, start)
    system.add(fm.UniaxialAnisotropy(-1e5, (0, 0, 1)), fm.Zeeman(H=applied))
    system.add(fm.Slonczewski(3.2e11, p, P=0.4, thickness=5 * NM, Lambda=2))
    table = fm.evolve(system, 1e-8, every=1e-10, tol=1e-7)

    def rate(_, m):
        size = HBAR * 3.2e11 / (MU0 * CHARGE * 5 * NM * Ms) * 1.6 / (5 + 3 * m @ p)
        field = applied - [0, 0, 2e5 * m[2] / (MU0 * Ms)]
        torque = -g * np.cross(m, field) + g * size * np.cross(m, np.cross(p, m))
        return (torque + alpha * np.cross(m, torque)) / (1 + alpha**2)

    exact = solve_ivp(rate, (0, 1e-8), start, "DOP853", table["t"], rtol=1e-8, atol=1e-9)
    assert means(table) == pytest.approx(exact.y.T, abs=1e-3)
    assert means(table)[-1] == pytest.approx([0.030102, 0.000234, 0.9995468], abs=1e-3)


def test_the_spin_orbit_macrospin_follows_magnum_np():
    """The value at 80 ps is magnum.np's, whose coefficients are the negatives of femag's."""
    system = fm.System(cube(), 1.2e6, 0.048, m=(0, 0, 1))
    system.add(fm.UniaxialAnisotropy(2.4e5, (0, 0, 1)))
    system.add(fm.SpinOrbitTorque(6.9e10, (0, -1, 0), theta_dl=0.1, thickness=NM, theta_fl=-0.3))
    fm.evolve(system, 8e-11, tol=1e-8)
    assert system.m.average() == pytest.approx([-0.004788502, 0.007869698, 0.9999576], abs=1e-6)


@pytest.mark.parametrize(
    ("law", "epsilon"),
    [
        ({"P": 0.5}, 0.25),
        ({"P": 0.5, "Lambda": 2}, 2 / (5 + 3 * 0.6)),
        ({"eta": fm.Slonczewski.asymmetric(1, -0.2, 3, 2)}, 1 / 4.2 - 0.2 / 1.8),
        ({"eta": lambda theta: np.sin(theta)}, 0.8),
    ],
)
def test_slonczewskis_laws_in_a_volume_and_on_a_surface(law, epsilon):
    mesh = bilayer()
    system = fm.System(mesh, {"soft": MS, "cap": MS}, m={"soft": (0, 0, 1), "cap": (0.8, 0, 0.6)})
    exact = B * (epsilon * np.array([0, -0.8, 0]) + [0, 0, 0.1])
    for p in ((0, 0, 2), "soft"):
        for where in (
            {"region": "cap", "thickness": 2 * NM},
            {"surface": mesh.interface("hard", "cap")},
        ):
            system.add(term := fm.Slonczewski(lambda t: 1e11, p, eps_prime=0.1, **law, **where))
            assert system.field(term).average("cap") == pytest.approx(exact, abs=1e-6 * B)
            assert not system.field(term).average("soft").any()


@pytest.mark.long
def test_a_live_polariser_is_taken_from_straight_across():
    system = fm.System(bilayer(), {"soft": MS, "cap": MS}, m={"soft": twisted, "cap": (0, 0, 1)})
    system.add(fm.Slonczewski(1e11, "soft", 0, 2 * NM, eps_prime=1, region="cap"))
    below = system.m.at([[2 * NM, -NM, -0.5 * NM], [-4 * NM, 3 * NM, -0.5 * NM]])
    above = system.field().at([[2 * NM, -NM, 3.5 * NM], [-4 * NM, 3 * NM, 2.5 * NM]])
    assert above / B == pytest.approx(below)


@pytest.mark.long
@pytest.mark.parametrize("method", [None, "tangent-plane"])
def test_a_wall_moves_against_the_current(method):
    """Between strong anisotropies the wall is rigid, and moves at -(ξ/α) b j."""
    system = fm.System(rod(160 * NM, 160), MS, 0.5, GAMMA, fm.states.wall(8 * NM))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(2e5, (0, 0, 1)))
    system.add(fm.UniaxialAnisotropy(-4e5, (1, 0, 0)))
    fm.minimize(system)
    system.add(fm.ZhangLi((5e11, 0, 0), P=0.8, xi=0.25))
    table = fm.evolve(system, 3e-10, every=1e-10, method=method)
    velocity = np.diff(table["mz"])[-1] * 80 * NM / 1e-10
    assert velocity == pytest.approx(-0.5 * 5e11 * 0.8 * MU_B / (CHARGE * MS * 1.0625), rel=0.01)


def test_torques_have_no_energy():
    """Nothing holds this wall against the current."""
    wire = fm.Grid((120 * NM, 2 * NM, 2 * NM), (60, 1, 1))
    system = fm.System(wire, MS, m=fm.states.wall(5 * NM))
    system.add(fm.Exchange(1.3e-11), fm.UniaxialAnisotropy(5e5, (0, 0, 1)))
    system.add(torque := fm.ZhangLi((1e11, 0, 0), 1, 0))
    for refused in (
        lambda: fm.minimize(system),
        lambda: fm.hysteresis(system, B=[(0, 0, 0)]),
        lambda: system.energy(torque),
    ):
        with pytest.raises(fm.InputError, match="ZhangLi.* is a torque"):
            refused()
    assert system.terms[2:] == (torque,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"thickness": None}, "needs the layer's thickness"),
        ({"thickness": -NM}, "positive length"),
        ({"region": "cap"}, "not magnetic"),
        ({"p": "hard", "region": "soft"}, "faces the torque's region"),
        ({"p": (0, 0, 0)}, "zero vector"),
        ({"Lambda": 0}, "Lambda must be positive"),
        ({"j": (0, 0, 1e11)}, "j must be one real number"),
        ({"region": "soft", "surface": "zmin"}, "exactly one of"),
    ],
)
def test_bad_torques_are_refused(arguments, message):
    system = fm.System(bilayer(), {"soft": MS, "hard": MS})
    with pytest.raises(fm.InputError, match=message):
        system.add(
            fm.Slonczewski(**({"j": 1e11, "p": (0, 0, 1), "P": 0.4, "thickness": NM} | arguments))
        )
