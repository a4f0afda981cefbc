"""The default demag operator, on states and meshes that nothing in it was made for."""

import newell
import numpy as np
import pytest
from helpers import MS, MU0, NM, WORLD, aharoni, bilayer, cube, twisted, whole_arrays
from mpi4py import MPI
from scipy.spatial.transform import Rotation
from test_demag import KM, METHODS, factors, magnet

import femag as fm
from femag.coulomb.near import element_pairs, repeats
from femag.fem.magnetostatics import coulomb

pytestmark = pytest.mark.parallel


def density(system, region=None):
    return system.energy() / (KM * system.mesh.volume(region))


def waves(seed, length):
    rng = np.random.default_rng(seed)
    k, phases = rng.normal(size=(2, 3)) / length, rng.uniform(0, 6, 2)

    def m(x):
        theta, phi = (np.tensordot(k[i], x, 1) + phases[i] for i in range(2))
        return np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)

    return m


@pytest.mark.long
@pytest.mark.parametrize(
    ("sides", "mesh", "grid"),
    [
        ((60, 48, 2), {"cells": (15, 12, 1)}, (60, 48, 2)),
        ((24, 20, 16), {"cells": (6, 5, 4)}, (24, 20, 16)),
        ((40, 28, 8), {"h": 4 * NM}, (40, 28, 8)),
    ],
)
def test_random_smooth_states_have_newells_energy(sides, mesh, grid):
    system = magnet(fm.shapes.box(np.multiply(sides, NM), **mesh))
    for seed in range(4):
        system.m = m = waves(seed, 16 * NM)
        exact = newell.energy(np.multiply(sides, NM), grid, m)
        assert density(system) == pytest.approx(exact, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("b", [1, -1])
def test_a_spiral_has_newells_energy_along_both_diagonals(b):
    def spiral(x):
        phase = 2 * np.pi * (x[0] + b * x[1]) / (np.sqrt(2) * 50 * NM)
        return -b * np.sin(phase) / np.sqrt(2), np.sin(phase) / np.sqrt(2), np.cos(phase)

    size = (100 * NM, 100 * NM, NM)
    system = magnet(fm.shapes.box(size, cells=(20, 20, 1)), spiral)
    assert density(system) == pytest.approx(newell.energy(size, (80, 80, 1), spiral), rel=0.01)


MESHES = {
    "cube": lambda: cube(10 * NM, 5),
    "two layers": lambda: fm.shapes.box((40 * NM, 35 * NM, 3 * NM), cells=(8, 7, 2)),
    "very flat": lambda: fm.shapes.cylinder(60 * NM, 0.6 * NM, 20 * NM, dz=0.2 * NM),
    "needles": lambda: fm.shapes.box((9 * NM, 9 * NM, 160 * NM), cells=(3, 3, 8)),
    "free": lambda: fm.shapes.ellipsoid((10 * NM, 8 * NM, 5 * NM), 2.5 * NM),
}


@pytest.mark.long
@pytest.mark.parametrize("name", MESHES)
def test_the_eigenvalues_lie_from_zero_to_one(name):
    system = magnet(MESHES[name]())
    domain, apply = (
        system.magnet.domain,
        system.bound_terms().contributions[0].jacobian(system.magnet.m, 0),
    )
    own = 3 * domain.numbers[: domain.size, None] + np.arange(3)
    root = np.sqrt(system.magnet.moments)[:, None]
    columns = [(root * apply((own == k) / root)).ravel() for k in range(3 * domain.global_size)]
    matrix = np.hstack(WORLD.allgather(np.array(columns))) / -MS
    assert matrix == pytest.approx(matrix.T, abs=1e-12)
    lowest, *_, highest = np.linalg.eigvalsh(matrix)
    assert -0.01 < lowest < 0.01
    assert 0.85 < highest < 1.01


def dots(places):
    points, cells = whole_arrays(
        fm.shapes.box((20 * NM, 20 * NM, 5 * NM), cells=(4, 4, 1), comm=MPI.COMM_SELF)
    )
    return fm.Mesh.from_arrays(
        np.vstack([points + np.array([x, 0, 0]) for x in places]),
        np.vstack([cells + i * len(points) for i in range(len(places))]),
        NM,
        np.repeat(np.arange(len(places)), len(cells)),
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_far_body_acts_as_a_dipole_and_no_more(method):
    system = magnet(dots([0, 25, *range(1000, 7000, 1000)]), method=method)
    before = system.field().average(1)[0]
    system.m = lambda x: (np.where(np.abs(x[0] - 3000 * NM) < 100 * NM, -1, 1), 0, 0)
    dipole = -2 * MS * 2000 / (2 * np.pi * 2975**3)
    change = system.field().average(1)[0] - before
    assert change == pytest.approx(dipole, rel=0.05 if method is None else 5)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_ten_layers_couple_as_aharonis_boxes_do(method):
    layers = {f"{k}{i}": d * NM for i in range(10) for k, d in (("m", 1), ("s", 0.8))}
    names = tuple(name for name in layers if name[0] == "m")
    mesh = fm.shapes.stack(layers, size=(40 * NM, 40 * NM), h=5 * NM)
    system, found, exact = magnet(mesh, Ms={names: MS}, method=method), [], []

    def own(d):
        return abs(d) * aharoni((40, 40, abs(d)))[2] if d else 0

    gaps = 1.8 * np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    mutual = np.vectorize(lambda d: (own(d + 1) + own(d - 1)) / 2 - own(d))(gaps)
    for signs in ((-1) ** np.arange(10), np.repeat([1, -1], 5)):
        system.m = {name: (0, 0, sign) for name, sign in zip(names, signs, strict=True)}
        found.append(density(system, names))
        exact.append(signs @ mutual @ signs / 10)
    assert found == pytest.approx(exact, rel=1e-3)
    assert np.diff(found) == pytest.approx(np.diff(exact), rel=0.01)


def test_ranks_compression_and_repeated_groups_give_one_field(monkeypatch):
    def field(comm=None, **options):
        layers = {"a": 2 * NM, "gap": NM, "b": 2 * NM}
        mesh = fm.shapes.stack(layers, size=(192 * NM, 12 * NM), h=3 * NM, comm=comm)
        return magnet(mesh, twisted, {"a": MS, "b": MS / 2}, **options).field().gather()[1] / MS

    calls, missed = [], element_pairs.missed_potentials
    monkeypatch.setattr(
        element_pairs, "missed_potentials", lambda *a: calls.append(0) or missed(*a)
    )
    monkeypatch.setattr(coulomb, "node_grid", lambda *_: None)
    serial, distinct = field(MPI.COMM_SELF), len(calls)
    monkeypatch.setattr(repeats, "sort", lambda *_: False)
    assert field(MPI.COMM_SELF) == pytest.approx(serial, abs=2e-6)
    assert distinct < len(calls) / 3
    assert field() == pytest.approx(serial, abs=1e-4)
    assert field(bem="dense") == pytest.approx(serial, abs=1e-4)


@pytest.mark.long
def test_a_smooth_ms_has_the_energy_of_its_charges():
    """M = Ms(r) r̂ has no curl and no stray field, so H = -M."""

    def Ms(x):
        return MS * np.linalg.norm(x, axis=0) / (10 * NM)

    system = magnet(fm.shapes.sphere(10 * NM, 3.3 * NM), lambda x: x + 1e-3 * NM, Ms)
    squares = WORLD.allreduce(system.magnet.Ms**2 @ system.magnet.domain.cell_volumes)
    assert system.energy() == pytest.approx(MU0 * squares / 2, rel=0.01)


def test_where_it_costs_too_much_the_hybrid_method_steps_in(monkeypatch, log):
    monkeypatch.setattr(coulomb, "node_grid", lambda *_: None)
    monkeypatch.setattr(coulomb, "_MAX_INNER_NODES", 5)
    chosen, hybrid = (magnet(bilayer(), twisted, method=method).energy() for method in METHODS)
    assert chosen == pytest.approx(hybrid, rel=1e-12, abs=0)
    assert WORLD.rank or "nodes lie inside" in log.text
    monkeypatch.setattr(coulomb, "_MANY_NEARBY", 20)  # On flat cells, it would be far off.
    chosen, exact = (magnet(bilayer(), twisted, method=m).energy() for m in (None, "coulomb"))
    assert chosen == pytest.approx(exact, rel=1e-12, abs=0)


def face_field(points, half, z):
    """Return Hz of a square of unit charge density, which is centred on the z axis."""
    x, y, d = points[:, 0], points[:, 1], points[:, 2] - z
    corners = [(i * j, x + i * half, y + j * half) for i in (1, -1) for j in (1, -1)]
    angles = [
        sign * np.arctan(a * b / (d * np.sqrt(a * a + b * b + d * d))) for sign, a, b in corners
    ]
    return sum(angles) / (4 * np.pi)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gap", [1, 20])
def test_a_fine_body_over_a_coarse_one_gets_its_stray_field_at_every_node(method, gap):
    (p, c), (q, d) = (
        whole_arrays(fm.shapes.box(np.multiply(size, NM), cells=cells, comm=MPI.COMM_SELF))
        for size, cells in (((80, 80, 10), (4, 4, 1)), ((40, 40, 2), (10, 10, 1)))
    )
    points, cells = np.vstack([p, q + np.array([3, 1, 6 + gap])]), np.vstack([c, d + len(p)])
    mesh = fm.Mesh.from_arrays(points, cells, NM, np.repeat([1, 2], [len(c), len(d)]))
    system, fields = magnet(mesh, method=method), []
    for sign in (1, -1):
        system.m = {1: (0, 0, sign), 2: (1, 0, 0)}
        fields.append(system.field().gather()[1][len(p) :, 2] / MS)
    exact = face_field(points[len(p) :], 40, 5) - face_field(points[len(p) :], 40, -5)
    assert (fields[0] - fields[1]) / 2 == pytest.approx(exact, abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    ("sides", "cells"), [((200, 200, 5), (40, 1, 1)), ((1000, 50, 2), (5, 10, 1))]
)
def test_long_cells_keep_aharonis_factors(sides, cells):
    system = magnet(fm.shapes.box(np.multiply(sides, NM), cells=cells))
    assert factors(system) == pytest.approx(aharoni(sides), rel=5e-3)


def grains():
    parts = fm.solids.voronoi(fm.solids.box([15 * NM] * 3), size=12 * NM, seed=1)
    return fm.Mesh.from_solids(parts, 3 * NM)


NEAR_MESHES = {
    "regular": lambda: cube(21 * NM, 7),
    "layers": lambda: fm.shapes.cylinder(18 * NM, 6 * NM, 3 * NM),
    "grains": grains,
}


@pytest.mark.long
@pytest.mark.parametrize("name", NEAR_MESHES)
def test_the_near_field_misses_less_than_its_tolerance(name):
    """With the least tolerance, all pairs of these few cells have their exact integrals."""

    def wave(x):
        phase = 2 * np.pi * (0.8 * x[0] + 0.6 * x[1]) / (24 * NM)
        return 0.8 * np.sin(phase), 0.6 * np.sin(phase), np.cos(phase)

    system = fm.System(NEAR_MESHES[name](), MS, m=wave, separate=name == "grains")
    system.add(demag := fm.Demag(near_tol=1e-4))
    exact = density(system)
    for demag.near_tol in (3e-3, 1e-3):
        assert 0 < abs(density(system) - exact) < demag.near_tol


def test_a_seam_across_which_m_is_smooth_changes_no_energy():
    mesh, energies = grains(), []
    for separate in (False, True):
        system = fm.System(mesh, MS, m=waves(0, 12 * NM), separate=separate)
        system.add(fm.Demag(corrected=False))
        energies.append(density(system))
    assert energies[1] == pytest.approx(energies[0], abs=1e-3)


@pytest.mark.parametrize("near_tol", [0, 1e-6, 0.1, "tight"])
def test_a_bad_tolerance_of_the_near_field_is_refused(near_tol):
    with pytest.raises(fm.InputError, match="near_tol"):
        fm.Demag(near_tol=near_tol)


@pytest.mark.parametrize("shape", ["free", "layered"])
def test_each_pair_counts_once_whichever_side_takes_it(shape):
    """A mirror image has its pairs integrated from their other sides."""
    body = fm.solids.ellipsoid((12 * NM, 10 * NM, 8 * NM))
    body = body if shape == "free" else fm.solids.cylinder(14 * NM, 4 * NM)
    points, cells = whole_arrays(fm.Mesh.from_solids(body, 3 * NM, comm=MPI.COMM_SELF))
    m = waves(1, 8 * NM)
    energies = []
    for sign in (1, -1):
        mesh = fm.Mesh.from_arrays(sign * points, cells, NM)
        energies.append(density(magnet(mesh, lambda x, sign=sign: m(sign * x))))
    assert energies[0] == pytest.approx(energies[1], abs=1e-4 if shape == "free" else 2e-6)


def test_a_tilted_film_has_the_field_of_an_upright_one():
    points, cells = whole_arrays(fm.shapes.cylinder(50 * NM, 0.6 * NM, 10 * NM, comm=MPI.COMM_SELF))
    fields = []
    for turn in Rotation.from_rotvec([(0, 0, 0), (0.3, 0.5, 0.2)]).as_matrix():
        system = magnet(fm.Mesh.from_arrays(points @ turn.T, cells, NM), tuple(turn[:, 2]))
        fields.append(system.field().gather()[1] @ turn / MS)
    inside = np.hypot(*points.T[:2]) < 30
    assert fields[1][inside] == pytest.approx(fields[0][inside], abs=1e-3)


@pytest.mark.on_two
def test_a_rank_may_have_no_magnet_within_reach():
    def energy(comm):
        layers = {"lead": 100 * NM, "magnet": 4 * NM}
        mesh = fm.shapes.stack(layers, radius=10 * NM, h=4 * NM, comm=comm)
        return magnet(mesh, twisted, {"magnet": MS}).energy()

    assert energy(WORLD) == pytest.approx(energy(MPI.COMM_SELF), rel=1e-4, abs=0)
