"""The map from nodes to unknowns, and the moving of values between domains."""

import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, WORLD, A, bilayer, twisted

import femag as fm
from femag.discretisation.domain import Domain
from femag.discretisation.transfer import Transfer, nearest

pytestmark = pytest.mark.parallel
LENGTH, CELLS = 40 * NM, 20


def ring():
    """A rod in which each node of the right end shares the unknown of one at the left."""
    return fm.shapes.box((LENGTH, 2 * NM, 2 * NM), cells=(CELLS, 1, 1), periodic="x")


def spiral(size):
    def m(x):
        angle = 2 * np.pi * x[0] / LENGTH
        return size * np.cos(angle), size * np.sin(angle), np.sqrt(1 - size**2)

    return m


@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize("method", ["rk4", "tangent-plane"])
def test_a_spin_wave_runs_round_a_ring_of_shared_nodes(method, reference):
    """A chain of spins has the frequency γ (H + 2A/(µ0 Ms) (2 sin(kh/2) / h)² cos θ)."""
    system = fm.System(ring(), MS, 0, GAMMA, m=spiral(0.1))
    assert system.magnet.domain.global_size == 4 * CELLS
    system.add(fm.Exchange(A), fm.Zeeman(H=(0, 0, 1e5)))
    with fm.petsc_only(reference):
        energy = system.energy("exchange") / system.mesh.volume()
        fm.evolve(system, 2e-12, method=method)
    square = (2 * np.sin(np.pi / CELLS) * CELLS / LENGTH) ** 2
    assert energy == pytest.approx(A * square * 0.01)
    points, m = system.m.gather()
    turned = np.angle((m[:, 0] + 1j * m[:, 1]) * np.exp(-2j * np.pi * points[:, 0] / LENGTH))
    omega = GAMMA * (1e5 + 2 * A / (MU0 * MS) * square * np.sqrt(0.99))
    assert turned == pytest.approx(omega * 2e-12, rel=1e-3)
    ends = system.m.at([(-LENGTH / 2, 0, 0), (LENGTH / 2, 0, 0)])
    assert ends[0] == pytest.approx(ends[1])


def test_a_twist_cannot_leave_a_ring_and_is_stored_whole(folder):
    system = fm.System(ring(), MS, m=spiral(0.99))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(-1e6, (0, 0, 1)))
    fm.hysteresis(system, H=[(0, 0, 0)], output=folder, snapshots=1)
    square = (2 * np.sin(np.pi / CELLS) * CELLS / LENGTH) ** 2
    assert system.energy() / system.mesh.volume() == pytest.approx(A * square, rel=1e-4)
    assert np.array_equal(fm.Field.read(folder, system.mesh).gather()[1], system.m.gather()[1])


def cut_bilayer():
    """Two layers, each with unknowns of its own on their interface."""
    return fm.System(bilayer(), {(1, 2): MS}, 0.1, GAMMA, separate=True)


def test_m_jumps_where_a_node_has_two_unknowns():
    system = cut_bilayer()
    assert system.magnet.domain.global_size == 20 * (4 + 3)
    assert system.magnet.domain.bodies[0] == 2
    system.m = {"soft": (1, 0, 0.1), "hard": (-1, 0, -0.1)}
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(1e5, (0, 0, 1)))
    assert system.energy("exchange") / (A * NM) == pytest.approx(0, abs=1e-9)
    fm.minimize(system)
    assert [system.m.average(name)[2] for name in ("soft", "hard")] == pytest.approx([1, -1])
    frequency = GAMMA * 2e5 / (MU0 * MS) / (2 * np.pi)
    assert fm.eigenmodes(system, 2).frequencies == pytest.approx([frequency] * 2, rel=1e-5)


def test_values_move_between_domains_by_id():
    """Nodes that coincide keep their own values, which coordinates could not tell apart."""
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1.0]])
    points, cells = np.vstack([corners, -corners, corners + 3]), np.arange(12).reshape(3, 4)
    with pytest.warns(fm.FemagWarning, match="touch"):
        mesh = fm.Mesh.from_arrays(points, cells, NM, regions=[1, 2, 3])
    whole = Domain.everywhere(mesh)
    part = Domain.of(mesh, whole.region((1, 2)))
    assert np.array_equal(Transfer(whole, part)(whole.ids), part.ids)
    assert np.array_equal(Transfer(part, whole)(part.ids + 1), (whole.ids + 1) * (whole.ids < 8))

    cut = cut_bilayer().magnet.domain
    whole = Domain.everywhere(cut.mesh)
    assert np.array_equal(Transfer(whole, cut)(whole.positions), cut.positions)


def test_the_nearest_node_is_alike_on_any_ranks():
    field = fm.System(bilayer(), MS, m=twisted).m
    domain, places = field.domain, field.gather()[0]
    points = np.random.default_rng(WORLD.rank).integers(-9, 10, (200, 3)) * NM / 2  # Many ties.
    distances = np.linalg.norm(points[:, None] - places, axis=2) / NM
    distances[:, places[:, 0] < NM] = np.inf
    found = nearest(domain, domain.positions[:, 0] > NM, points)(domain.ids)
    assert np.array_equal(found, distances.round(6).argmin(axis=1))
