"""Every minimum is one, and every top of a path has one way down."""

import numpy as np
import pytest
from helpers import K_B, MS, MU0, NM, A

import femag as fm

pytestmark = [pytest.mark.parallel, pytest.mark.long]
kinds = pytest.mark.parametrize("box", [fm.shapes.box, fm.Grid], ids=["mesh", "grid"])


def magnetite(box, B=0.0):
    """A cube that is too large for one domain, magnetised along an easy axis."""
    system = fm.System(box((100 * NM,) * 3, (7, 7, 7)), 4.8e5, m=(1, 1, 1))
    system.add(fm.Exchange(1.33e-11), fm.Demag(), fm.CubicAnisotropy(-1.24e4))
    system.add(fm.Zeeman(B=(0, 0, B)))
    return system


@kinds
@pytest.mark.on_two
def test_a_large_grain_forms_its_vortex_without_any_field(box):
    plain, nudged = magnetite(box), magnetite(box, 1e-9)
    energies = [fm.minimize(system).energy for system in (plain, nudged)]
    assert np.linalg.norm(plain.m.average()) < 0.5
    assert energies[0] / energies[1] == pytest.approx(1, abs=1e-4)
    assert fm.eigenmodes(plain, 1).frequencies[0] > 1e7


def test_a_state_keeps_its_symmetry_only_on_request():
    system = magnetite(fm.Grid)
    assert fm.minimize(system, keep_symmetry=True).converged
    assert np.linalg.norm(system.m.average()) > 0.8
    with pytest.raises(fm.InputError, match="not a minimum"):
        fm.eigenmodes(system, 1)
    with pytest.raises(fm.InputError, match="True or False"):
        fm.minimize(system, keep_symmetry="yes")


@kinds
@pytest.mark.parametrize("driver", ["hysteresis", "forc"])
def test_a_spiral_sets_in_within_one_step_of_a_sweep(box, driver):
    """On n cells for a pitch, the uniform state is unstable below a field that is known."""
    D, n = 2e-3, 12
    h, phase = 4 * np.pi * A / D / n, 2 * np.pi / n
    onset = (2 * D * np.sin(phase) / h - 4 * A * (1 - np.cos(phase)) / h**2) / MS
    system = fm.System(box((NM, NM, n * h), (1, 1, n), periodic="xyz"), MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.BulkDMI(D))
    if driver == "forc":
        table = fm.forc(system, B=(0, 0, 1.5 * onset), steps=7)
    else:
        table = fm.hysteresis(system, B=np.outer([3, 2, 1.1, 1.002, 0.998, 0.9], (0, 0, onset)))
    assert table["mz"] == pytest.approx(np.clip(table["Bz"] / onset, -1, 1), abs=5e-4)


@kinds
def test_many_grains_all_leave_their_saddles(box):
    def stripes(x):
        return MS * (x[0] // (2 * NM) % 2)

    system = fm.System(box((400 * NM, 2 * NM, 2 * NM), (200, 1, 1)), stripes, m=(1, 0, 0))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(lambda x: 3e5 + 1e12 * x[0], (0, 0, 1)))
    fm.minimize(system)
    assert np.abs(system.m.z).min() > 0.9999


@kinds
def test_a_wall_and_a_skyrmion_stay_where_they_were_put(box):
    wire = fm.System(box((200 * NM, NM, NM), (200, 1, 1)), MS, m=fm.states.wall(5 * NM, 21.3 * NM))
    wire.add(fm.Exchange(A), fm.UniaxialAnisotropy(5e5, (0, 0, 1)))
    fm.minimize(wire)
    assert fm.wall_position(wire)[0] / NM == pytest.approx(21.3, abs=0.05)

    place = np.array([7.3, -4.1, 0]) * NM
    film = fm.System(box((48 * NM, 48 * NM, NM), (40, 40, 1), periodic="xy"), 5.8e5)
    film.m = fm.states.skyrmion(6 * NM, center=place, helicity=np.pi)
    film.add(fm.Exchange(1.5e-11), fm.UniaxialAnisotropy(6e5, (0, 0, 1)), fm.InterfaceDMI(3e-3))
    fm.minimize(film)
    assert fm.skyrmion_position(film)[:2] == pytest.approx(place[:2], abs=0.1 * NM)


@kinds
@pytest.mark.on_two
@pytest.mark.parametrize("method", ["string", "neb"])
def test_a_path_through_a_uniform_turn_finds_the_wall_that_costs_less(box, method):
    K, length = 1e6, 50 * NM
    system = fm.System(box((length, NM, NM), (64, 1, 1)), MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)))
    path = fm.energy_path(system, [(0, 0, 1), (1, 0, 0), (0, 0, -1)], method=method)
    assert path.barrier / (4 * np.sqrt(A * K) * NM**2) == pytest.approx(1, abs=0.01)


@kinds
@pytest.mark.on_two
@pytest.mark.parametrize("method", ["string", "neb"])
def test_a_path_along_a_long_wire_has_one_wall_and_finds_a_narrow_barrier(box, method, folder):
    K, width = 5e5, np.sqrt(A / 5e5)
    system = fm.System(box((400 * NM, NM, NM), (400, 1, 1)), MS)
    # A weak bump adds its share of K sin² θ to the energy of a wall that lies on it.
    bump = lambda x: K * (1 + 0.1 * np.exp(-(((x[0] - 13 * NM) / width) ** 2)))  # noqa: E731
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(bump, (0, 0, 1)))
    u = np.linspace(-8, 8, 1601)
    added = 0.1 * np.trapezoid(np.exp(-(u**2)) / np.cosh(u) ** 2, u) / 4
    for _ in range(2):  # The second call reads the first back.
        states = [(0, 0, 1), (1, 0, 0), (0, 0, -1)]
        path = fm.energy_path(system, states, method=method, output=folder, resume=True)
        assert path.barrier / (4 * np.sqrt(A * K) * NM**2) == pytest.approx(1 + added, abs=0.005)
        assert path.steps[0].saddle.average()[2] ** 2 == pytest.approx((13 / 200) ** 2, rel=0.1)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_wall_enters_by_the_softer_end(side):
    K, h = 2e5, 0.3
    system = fm.System(fm.Grid((300 * NM, NM, NM), (150, 1, 1)), MS)
    soft_end = fm.UniaxialAnisotropy(lambda x: np.where(side * x[0] > 0, K, 2 * K), (0, 0, 1))
    system.add(fm.Exchange(A), soft_end, fm.Zeeman(B=(0, 0, -h * 2 * K / MS)))
    path = fm.energy_path(system, [(0, 0, 1), (1, 0, 0), (0, 0, -1)])
    # Half of Braun's nucleus in an endless wire (Phys. Rev. Lett. 71, 3557).
    R = np.arccosh(h**-0.5)
    nucleus = 4 * np.sqrt(A * K) * NM**2 * (np.tanh(R) - R * h)
    assert path.steps[0].forward / nucleus == pytest.approx(1, abs=0.01)


def test_a_small_barrier_before_a_long_fall_is_found_with_few_images():
    K, h = 1e5, 0.95
    system = fm.System(fm.Grid((5 * NM,) * 3, (1, 1, 1)), MS)
    system.add(fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.Zeeman(B=(0, 0, -h * 2 * K / MS)))
    path = fm.energy_path(system, [(0, 0, 1), (1, 0, 0), (0, 0, -1)], images=4)
    assert path.barrier / (K * system.mesh.volume()) == pytest.approx((1 - h) ** 2, rel=0.01)


def test_a_wall_on_a_plateau_turns_into_its_easy_plane():
    K, hard = 1e6, 2e5
    system = fm.System(fm.Grid((80 * NM, NM, NM), (100, 1, 1)), MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)))
    system.add(fm.UniaxialAnisotropy(-hard, (1, 0, 0), name="hard"))
    path = fm.energy_path(
        system, [(0, 0, 1), lambda x: (1, 0, np.sinh(x[0] / (3 * NM))), (0, 0, -1)]
    )
    assert path.barrier / (4 * np.sqrt(A * K) * NM**2) == pytest.approx(1, abs=0.01)


def test_a_path_has_all_its_wells_and_its_lifetime_passes_through_them(folder):
    K, B, kT = 4.8e4, 5e-3, K_B * 300
    system = fm.System(fm.shapes.box((20 * NM,) * 3, (1, 1, 1)), 1.7e6, m=(1, 0, 0))
    system.add(fm.Exchange(A), fm.CubicAnisotropy(K), fm.Zeeman(B=(0, B, 0)))
    angle = np.linspace(-0.5, np.pi / 2, 20001)
    energy = (K * np.sin(2 * angle) ** 2 / 4 - 1.7e6 * B * np.sin(angle)) * system.mesh.volume()
    top = energy[angle > 0].max()
    shallow, deep = top - energy[angle < 0.5].min(), top - energy[-1]
    # The master equation, with the last well absorbing.
    leave, back = np.exp(-shallow / kT), np.exp(-deep / kT)
    time = np.linalg.solve([[1, -1], [-1, 2]], [1 / leave, 1 / back])[0]
    for _ in range(2):  # The second call reads the first back.
        states = [(1, 0, 0), (0, 1, 0), (-1, 0, 0)]
        path = fm.energy_path(system, states, images=12, output=folder, resume=True)
        assert [round(well.m.average()[0]) for well in path.minima] == [1, 0, -1]
        heights = [(step.forward / kT, step.backward / kT) for step in path.steps]
        assert heights == pytest.approx(np.array([(shallow, deep), (deep, shallow)]) / kT, rel=1e-4)
        assert path.steps[0].saddle.average()[1] == pytest.approx(0.5**0.5, abs=0.1)
        assert path.lifetime(300, 1e-9) == pytest.approx(1e-9 * time, rel=0.01)
    system.m = path.minima[1]
    assert system.energy() / path.minima[1].energy == pytest.approx(1)


@pytest.mark.parametrize("near", [None, 5e8])
@pytest.mark.parametrize("tilt", [1e-4, 5e-3])
def test_a_soft_mode_has_its_frequency_beside_the_minimum_too(tilt, near):
    system = fm.System(fm.Grid((5 * NM,) * 3, (1, 1, 1), periodic="xy"), MS, m=(1, 0, tilt))
    system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=(1e-4, 0, 0)))
    H = 1e-4 / MU0
    kittel = system.gamma * np.sqrt(H * (H + MS)) / (2 * np.pi)
    assert fm.eigenmodes(system, 1, near=near).frequencies[0] == pytest.approx(kittel, rel=1e-4)
    assert system.m.average()[2] == pytest.approx(tilt, rel=1e-3)
