"""The surface integrals against quadrature, and the fast operators against the dense ones."""

import basix
import numpy as np
import pytest
from helpers import MS, NM
from hypothesis import given
from hypothesis import strategies as st

import femag as fm
from femag.codegen import elementary
from femag.coulomb.hmatrix.dense import Dense
from femag.coulomb.hmatrix.hmatrix import HMatrix
from femag.coulomb.hmatrix.surface import OnWhole
from femag.coulomb.integrals import triangles
from femag.coulomb.treecode.potential import ChargedSurface
from femag.fem.magnetostatics.boundary import Boundary


@given(st.floats(1e-12, 1e12), st.floats(1e-12, 1e12), st.floats(-np.pi, np.pi))
def test_the_vector_functions_match_numpy(a, b, angle):
    assert elementary.log_ratio(a, b) == pytest.approx(np.log(a / b), rel=1e-12, abs=1e-13)
    y, x = a * np.sin(angle), a * np.cos(angle)
    assert elementary.atan2(y, x) == pytest.approx(np.arctan2(y + 0.0, x), abs=1e-12)


@given(st.integers(0, 10**6))
def test_triangle_integrals_match_quadrature(seed):
    random = np.random.default_rng(seed)
    corners = np.eye(3) + random.uniform(-0.3, 0.3, (3, 3))
    normal = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    x = corners.mean(axis=0) + random.choice([-0.9, 0.9]) * normal + random.uniform(-0.3, 0.3, 3)
    points, weights = basix.make_quadrature(basix.CellType.triangle, 30)
    hats = np.column_stack([1 - points.sum(axis=1), points])
    r = x - hats @ corners
    length = np.linalg.norm(r, axis=1)
    single = (weights * np.linalg.norm(normal) / length) @ hats / (4 * np.pi)
    double = (weights * (r @ normal) / length**3) @ hats / (4 * np.pi)
    arguments = [tuple(point) for point in (x, *corners)]
    assert triangles.linear_single_layer(*arguments) == pytest.approx(single, rel=1e-5)
    assert triangles.single_layer(*arguments) == pytest.approx(single.sum(), rel=1e-5)
    assert triangles.double_layer(*arguments) == pytest.approx(double, rel=1e-5)


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda: fm.shapes.box((200 * NM, 100 * NM, 2 * NM), cells=(40, 20, 1)),
        lambda: fm.shapes.sphere(10 * NM, NM),
    ],
)
def test_the_hmatrix_follows_its_tolerance(make, single):
    surface = Boundary(fm.System(make(), MS).magnet.domain).surface
    dense, comm = OnWhole(surface, lambda whole: Dense(whole, single)), surface.comm
    x, y = np.random.default_rng(comm.rank).normal(size=(2, surface.size))
    for tol in (1e-3, 1e-5):
        matrix = HMatrix(surface, tol, single)
        assert np.abs(matrix.products(x, y) - dense.products(x, y)).max() < 5 * tol
        assert matrix.product(x) == pytest.approx(matrix.products(x, y)[0], abs=1e-12)
        stored = comm.allreduce(matrix.nbytes)
        assert stored < 0.35 * comm.allreduce(dense.nbytes)
        assert matrix.nbytes < 1.5 * stored / comm.size


def test_a_charged_sphere_has_coulombs_potential():
    mesh = fm.shapes.sphere(10 * NM, NM)
    surface = Boundary(fm.System(mesh, MS).magnet.domain).surface
    corners, radius = surface.points[surface.triangles], 10 * NM / mesh.summary.scale
    densities = np.column_stack([np.ones(len(corners)), corners.mean(axis=1)[:, 1:] / radius])
    x = np.random.default_rng(0).uniform(-2, 2, (5000, 3))
    r = np.maximum(np.linalg.norm(x, axis=1), 1)[:, None]
    exact = np.column_stack([1 / r, x[:, 1:] / (3 * r**3)])
    potential = ChargedSurface(corners, densities, 2e-3).potential(x * radius) / radius
    assert np.abs(potential - exact).max() < 3e-3
