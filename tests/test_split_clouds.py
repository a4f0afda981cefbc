"""The far field of large, thick bodies, which is split between a grid and a short range."""

import numpy as np
import pytest
from helpers import MS, NM, WORLD, twisted
from mpi4py import MPI
from test_demag import factors

import femag as fm
from femag.core import memory_guard
from femag.coulomb.clouds import CORE, SPREAD, WEIGHT, interactions
from femag.coulomb.lattice import short_range, splines, split_clouds
from femag.coulomb.lattice.split_clouds import Split, SplitClouds
from femag.coulomb.near import pairs
from femag.fem.magnetostatics import coulomb

pytestmark = pytest.mark.parallel


@pytest.fixture
def small_ones_too(monkeypatch):
    monkeypatch.setattr(split_clouds, "_LEAST_CLOUDS", 0)
    monkeypatch.setattr(split_clouds, "_LEAST_STEPS", 0)
    monkeypatch.setattr(split_clouds, "_MOST_PARTNERS", np.inf)


def random_clouds(count, sides):
    rng = np.random.default_rng(0)
    values = np.ones((SPREAD + 6, count))
    values[:3] = rng.uniform(size=(3, count)) * np.array(sides)[:, None]
    values[CORE] = rng.uniform(1.3, 1.8, count)
    values[SPREAD : SPREAD + 3] = rng.uniform(0.08, 0.12, (3, count))
    values[SPREAD + 3 :] = rng.uniform(-0.02, 0.02, (3, count))
    values[WEIGHT] = 3.0  # It only scales an H-matrix.
    return values


def far_field(system):
    return system.bound_terms().parts["demag"].operator.potential.far.operator


@pytest.mark.parametrize("sides", [(13, 15, 11), (30, 0.5, 40)])
def test_it_is_the_direct_sum_on_any_ranks_and_threads(sides, small_ones_too, monkeypatch):
    for module, name in (
        (short_range, "_LEAST_TILES"),
        (splines, "_LEAST_CLOUDS"),
        (pairs, "_LEAST_POINTS"),
    ):
        monkeypatch.setattr(module, name, 80)
    values = random_clouds(2000, sides)
    charges = np.random.default_rng(1).normal(size=2000)
    matrix = np.empty((2000, 2000))
    for i, row in enumerate(matrix):
        interactions(values, i, 0, 2000, row)
    exact = matrix @ charges / 9

    def potentials(comm, own):
        split = Split.of(comm, values[:3, own], values[CORE].max(), 1e-5)
        return SplitClouds(comm, values[:, own], split).product(charges[own])

    with fm.threads(1):
        alone = potentials(MPI.COMM_SELF, slice(None))
    assert np.abs(alone - exact).max() < 1e-4 * exact.std()
    # The last of three ranks has no clouds.
    own = (values[0] > sides[0] / 2) * (WORLD.size > 1) == WORLD.rank
    with fm.threads(3):
        assert potentials(WORLD, own) == pytest.approx(alone[own], abs=1e-6)
    with fm.petsc_only():
        assert potentials(WORLD, own) == pytest.approx(alone[own], abs=1e-6)


def test_a_magnet_with_a_seam_has_the_field_of_the_dense_matrix(small_ones_too):
    body = fm.solids.ellipsoid((18 * NM, 15 * NM, 12 * NM))
    mesh = fm.Mesh.from_solids(fm.solids.voronoi(body, size=25 * NM, seed=1), 3 * NM)
    fields = []
    for bem in ("dense", "hmatrix"):
        system = fm.System(mesh, MS, m=fm.states.random(1), separate=True)
        system.add(fm.Demag(bem=bem))
        fields.append(system.field().gather()[1] / MS)
    assert isinstance(far_field(system), SplitClouds)
    assert fields[1] == pytest.approx(fields[0], abs=3e-4)


def test_long_cells_get_a_range_that_keeps_the_sum_of_the_factors(small_ones_too):
    system = fm.System(fm.shapes.cylinder(12 * NM, 120 * NM, 3 * NM, 20 * NM), MS, m=(1, 0, 0))
    system.add(fm.Demag())
    assert isinstance(far_field(system), SplitClouds)
    assert sum(factors(system)) == pytest.approx(1, abs=1e-3)


def test_crowded_or_long_cells_and_a_finer_tol_keep_the_h_matrix():
    even = random_clouds(12_000, (23, 23, 23))[:3]
    assert Split.of(MPI.COMM_SELF, even, 1.8, 1e-5)
    assert not Split.of(MPI.COMM_SELF, even, 1.8, 1e-6)
    assert not Split.of(MPI.COMM_SELF, even, 4.0, 1e-5)
    assert not Split.of(MPI.COMM_SELF, even**4 / 23**3, 1.8, 1e-5)
    assert not Split.of(MPI.COMM_SELF, even + 500 * (even[0] > 11), 1.8, 1e-5)


def test_a_large_body_keeps_the_coulomb_method_if_it_fits(small_ones_too, monkeypatch, log):
    def method():
        system = fm.System(fm.shapes.sphere(9 * NM, 3 * NM), MS, m=twisted)
        system.add(fm.Demag())
        return system.bound_terms().parts["demag"].operator.method

    monkeypatch.setattr(coulomb, "_MAX_INNER_NODES", 5)
    assert method() == "coulomb"
    monkeypatch.setattr(coulomb, "_BYTES_PER_NODE", memory_guard.available())
    assert method() == "fredkin-koehler"
    assert WORLD.rank or "GB of memory" in log.text
