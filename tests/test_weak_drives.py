"""Walls under weak drives and small tilts, which a mesh that adapts must neither hold nor miss."""

import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, A
from scipy.optimize import brentq

import femag as fm

pytestmark = [pytest.mark.parallel, pytest.mark.long]
K, WIDTH, ALPHA = 5.2e5, 5 * NM, 0.02


def wire(*terms, alpha=ALPHA, width=WIDTH):
    mesh = fm.shapes.box((300 * NM, 5 * NM, NM), (15, 1, 1))
    system = fm.System(mesh, MS, alpha, m=fm.states.wall(width, -50 * NM))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), *terms)
    return system


def test_a_wall_in_half_a_millitesla_goes_twenty_widths_at_its_velocity():
    """Far below Walker's field, it gains that within the time 1 / (α γ H_K)."""
    H, hard = 5e-4 / MU0, fm.UniaxialAnisotropy(-K, (1, 0, 0), name="hard")
    velocity, delay = GAMMA * WIDTH * H / ALPHA, MU0 * MS / (2 * K * ALPHA * GAMMA)
    until = 20 * WIDTH / velocity
    table = fm.evolve(wire(hard, fm.Zeeman(H=(0, 0, H))), until, until / 10, adapt=True)
    way = velocity * (table["t"] + delay * np.expm1(-table["t"] / delay))
    np.testing.assert_allclose(table["mz"] * 150 * NM, -50 * NM + way, atol=NM)
    assert np.count_nonzero(table["dE_remesh"][1:]) > 0


def test_a_wall_creeps_on_after_a_rush_and_after_a_resume(folder):
    """It starts twice too wide, and sheds more energy than the field gives it on its whole way."""

    def run(until):
        hard, H = fm.UniaxialAnisotropy(-K, (1, 0, 0), name="hard"), 2e-4 / MU0
        system = wire(hard, fm.Zeeman(H=(0, 0, H)), alpha=0.3, width=2 * WIDTH)
        time = 0.3 / (GAMMA * H)  # In this time it goes its own width.
        options = {"adapt": True, "output": folder, "resume": True, "method": "tangent-plane"}
        return fm.evolve(system, until * time, time, **options)["mz"] * 150 * NM / WIDTH

    run(8)
    np.testing.assert_allclose(np.diff(run(16))[1:], 1, rtol=0.05)


def test_a_wall_goes_on_through_many_short_runs():
    system = wire(fm.UniaxialAnisotropy(-K, (1, 0, 0), name="hard"), fm.Zeeman(B=(0, 0, 2e-3)))
    velocity, delay = GAMMA * WIDTH * 2e-3 / MU0 / ALPHA, MU0 * MS / (2 * K * ALPHA * GAMMA)
    for t in np.arange(1, 101) * 1e-11:
        fm.evolve(system, t, adapt=True)
    way = velocity * (t + delay * np.expm1(-t / delay))
    assert system.m.average()[2] * 150 * NM + 50 * NM == pytest.approx(way, rel=0.015)


@pytest.mark.parametrize("tilt", [0, 1e-3])
def test_weak_waves_that_are_too_short_for_the_cells_get_a_warning(tilt):
    """A tilt adds a uniform precession that is ten times as large."""

    def run(cells):
        mesh = fm.shapes.box((400 * NM, 5 * NM, NM), (cells, 1, 1))
        system = fm.System(mesh, MS, ALPHA, m=(0, 0, 1))

        def antenna(x, t):
            return 1e-4 * np.exp(-((x[0] / (15 * NM)) ** 2)) * np.sin(1e11 * t), 0 * x[0], 0 * x[0]

        system.add(fm.Exchange(A), fm.Zeeman(B=(0.1 * tilt, 0, 0.1)))
        system.add(fm.Zeeman(B=antenna, name="rf"))
        fm.evolve(system, 3e-10, adapt=True)

    with pytest.warns(fm.FemagWarning, match="cannot vouch for spin waves"):
        run(20)
    run(100)


def test_a_uniform_wire_has_no_coercivity():
    table = fm.hysteresis(wire(), B=np.outer([0, 1e-4, 2e-4], (0, 0, 1)), adapt=True)
    assert table["mz"] == pytest.approx([-1 / 3, 1, 1], abs=0.08)


@pytest.mark.on_two
def test_a_run_finds_the_canting_that_grows_at_an_edge():
    """There, sin θ = D / 2√(AK): Rohart and Thiaville, Phys. Rev. B 88, 184422 (2013)."""
    mesh = fm.shapes.box((100 * NM, 20 * NM, NM), (5, 1, 1), periodic="y")
    system = fm.System(mesh, MS, 1.0, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.InterfaceDMI(np.sqrt(A * K)))
    fm.evolve(system, 1e-10, adapt=True)
    assert abs(system.m.at([(50 * NM, 0, 0)])[0, 0]) == pytest.approx(0.5, rel=0.02)


@pytest.mark.on_two
def test_adapt_finds_that_canting_from_cells_of_forty_times_its_depth():
    """The first meshes show ever more of it, so their errors grow before they fall."""
    mesh = fm.shapes.box((400 * NM, 25 * NM, NM), (2, 1, 1), periodic="y")
    system = fm.System(mesh, MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.InterfaceDMI(np.sqrt(A * K)))
    assert abs(fm.adapt(system).m.at([(200 * NM, 0, 0)])[0, 0]) == pytest.approx(0.5, rel=0.01)


@pytest.mark.on_two
@pytest.mark.parametrize("kind", ["RKKY", "InterfaceExchange", "SurfaceAnisotropy"])
def test_a_surface_ends_saturation_in_the_right_field(kind):
    """A tilt cosh(q z) in a layer of thickness T costs nothing when A q tanh(q T) = J."""
    T, J, layers = 20 * NM, 2e-3, {"a": 20 * NM, "spacer": NM, "b": 20 * NM}
    q = brentq(lambda q: A * q * np.tanh(q * T) - J, 1e6, 1e10)
    exact, seed = 2 * A * q**2 / MS, 1e-5
    if kind != "RKKY":
        del layers["spacer"]
    mesh = fm.shapes.stack(layers, size=(10 * NM, 10 * NM), h=10 * NM)
    system = fm.System(mesh, {"a": MS, "b": MS}, m=(1, 0, 0), separate=kind != "RKKY")
    term = {
        "RKKY": fm.RKKY(-J, ("a", "b")),
        "InterfaceExchange": fm.InterfaceExchange(-J),
        "SurfaceAnisotropy": fm.SurfaceAnisotropy(J, "zmin", (0, 1, 0)),
    }[kind]
    system.add(fm.Exchange(A), term, fm.Zeeman(B={"a": (0, seed, 0), "b": (0, -seed, 0)}))
    sizes = exact * np.array([3, 1.02, 0.98])
    table = fm.hysteresis(system, B=np.outer(sizes, (1, 0, 0)), adapt=True, columns=["a"])
    assert (table["a_y"] > 0.01).tolist() == [False, False, True]


@pytest.mark.on_two
@pytest.mark.parametrize("holder", ["surface", "hard layer"])
def test_a_soft_layer_that_is_held_on_one_side_starts_to_turn_in_the_right_field(holder):
    """A turn cos(q z) costs nothing when q tan(q T) is the holder's stiffness over A."""
    T, Ks, hard = 20 * NM, 3e-3, 2e6

    def mismatch(q):
        return q * np.tan(q * T) - (Ks / A if holder == "surface" else np.sqrt(hard / A - q**2))

    exact = 2 * A * brentq(mismatch, 1, 0.9999 * np.pi / 2 / T) ** 2 / MS
    layers = {"soft": T} | ({} if holder == "surface" else {"hard": T})
    system = fm.System(fm.shapes.stack(layers, size=(10 * NM, 10 * NM), h=10 * NM), MS, m=(0, 0, 1))
    system.add(fm.Exchange(A))
    if holder == "surface":
        system.add(fm.SurfaceAnisotropy(Ks, "zmax", (0, 0, 1)))
    else:
        system.add(fm.UniaxialAnisotropy({"soft": 0, "hard": hard}, (0, 0, 1)))
    sizes = exact * np.array([0, 0.8, 0.9, 0.95, 0.987, 1.013])
    table = fm.hysteresis(system, B=-np.outer(sizes, (1e-5, 0, 1)), adapt=True, columns=["soft"])
    assert (table["soft_z"] < 0.9999).tolist() == [False] * 5 + [True]
