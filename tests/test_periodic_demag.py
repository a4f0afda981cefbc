"""The endless sums: demag and the Oersted field of periodic meshes and grids."""

import numpy as np
import pytest
from helpers import MS, MU0, NM, WORLD

import femag as fm
from femag.core.parallel import total
from femag.coulomb.lattice.ewald import PeriodicClouds
from femag.coulomb.lattice.grid_clouds import GridClouds
from femag.fem.magnetostatics import coulomb

pytestmark = pytest.mark.parallel
both = pytest.mark.parametrize("make", [fm.shapes.box, fm.Grid], ids=["mesh", "grid"])
kinds = pytest.mark.parametrize("kind", [fm.Mesh, fm.Grid])


def magnet(mesh, Ms=MS, separate=False, **options):
    system = fm.System(mesh, Ms, m=(1, 0, 0), separate=separate)
    system.add(fm.Demag(**options))
    return system


def factor(system, m):
    """The energy density over µ0 Ms² / 2."""
    system.m = m
    return system.energy() / (MU0 * MS**2 / 2 * system.magnet.totals()[1])


def bloch(system, k):
    return system.bound_terms().contributions[0].operator.bloch(np.array(k) / NM)


def product(system, a, b):
    return WORLD.allreduce((system.magnet.moments @ (a.conj() * b)).sum())


def wavy(period):
    def m(x):
        a, b, c = 2 * np.pi * x / (np.array(period)[:, None] * NM)
        return np.cos(a + b) + 0.3, np.sin(a) + np.cos(c) / 2, np.sin(b - c) + 1.2

    return m


@pytest.mark.long
@pytest.mark.on_two
@both
@pytest.mark.parametrize(
    ("size", "cells", "periodic", "factors"),
    [
        ((2, 2, 4), (1, 1, 2), "xy", (0, 0, 1)),
        ((1, 15, 6), (1, 5, 2), "yz", (1, 0, 0)),
        ((2, 10, 10), (1, 5, 5), "x", (0, 0.5, 0.5)),
        ((6, 10, 8), (3, 5, 4), "xyz", (0, 0, 0)),
    ],
)
def test_a_film_a_square_wire_and_the_bulk_have_their_factors(make, size, cells, periodic, factors):
    system = magnet(make(np.array(size) * NM, cells, periodic=periodic))
    error = 1e-7 if make is fm.Grid else 2e-4
    assert [factor(system, m) for m in np.eye(3)] == pytest.approx(factors, abs=error)


@pytest.mark.long
@kinds
def test_a_round_wire_has_one_half_across(kind):
    system = magnet(kind.from_solids(fm.solids.cylinder(8 * NM, 2 * NM), 2 * NM, periodic="z"))
    assert [factor(system, m) for m in np.eye(3)] == pytest.approx((0.5, 0.5, 0), abs=5e-4)


@pytest.mark.long
@both
def test_a_spiral_in_a_film(make):
    system, k = magnet(make(np.array([80, 2, 6]) * NM, (40, 1, 3), periodic="xy")), np.pi / 40 / NM
    across = (1 - np.exp(-6 * NM * k)) / (6 * NM * k)
    flat = factor(system, lambda x: (np.cos(k * x[0]), np.sin(k * x[0]), 0))
    upright = factor(system, lambda x: (0, np.cos(k * x[0]), np.sin(k * x[0])))
    assert (2 * flat, 2 * upright) == pytest.approx((1 - across, across), rel=0.01)


@pytest.mark.long
@pytest.mark.on_two
@both
@pytest.mark.parametrize(
    ("periodic", "period", "sums"),
    [
        ("x", 30, (2 * 2.4041138, -2.4041138, -2.4041138)),  # 2 ζ(3)
        ("xy", 30, (9.0336217 / 2, 9.0336217 / 2, -9.0336217)),  # 4 ζ(3/2) β(3/2)
        ("xyz", 30, (4 * np.pi / 3,) * 3),  # Lorentz's field, since the mean field is zero.
        ("xy", 300, (9.0336217 / 2, 9.0336217 / 2, -9.0336217)),
    ],
)
def test_a_lattice_of_cubes_adds_its_dipole_sum(make, periodic, period, sums):
    size, a = (period / 50 + 5.4) * NM * np.ones(3) * (1 + (period > 100) * 4), period * NM
    alone = magnet(make(size, (3, 3, 3)))
    lattice = magnet(make(size, (3, 3, 3), periodic=periodic, period=a))
    gains = np.array([factor(alone, m) - factor(lattice, m) for m in np.eye(3)])
    assert gains / (size.prod() / (4 * np.pi * a**3)) == pytest.approx(sums, rel=0.01)


@pytest.mark.long
@both
@pytest.mark.parametrize("periodic", ["x", "xy", "xyz"])
def test_a_cell_is_the_same_when_doubled_or_shifted(make, periodic):
    size, m = np.array([16, 8, 6]), wavy((16, 8, 6))

    def energy(copies, shift):
        def Ms(x):
            return MS * (np.cos((x[0] + shift) * np.pi / 8 / NM) > -0.7) / (1 + (x[2] > NM))

        mesh = make(size * [copies, 1, 1] * NM, (16 * copies, 4, 3), periodic=periodic)
        return factor(magnet(mesh, Ms), lambda x: m(x + np.array([[shift], [0], [0]])))

    plain, error = energy(1, 0), 1e-8 if make is fm.Grid else 5e-4
    assert [energy(2, 8 * NM), energy(1, 8 * NM)] == pytest.approx([plain] * 2, rel=error)


@pytest.mark.long
@pytest.mark.on_two
@both
@pytest.mark.parametrize(("periodic", "cells"), [("x", 1), ("xy", 2), ("xyz", 3)])
def test_a_bloch_wave_has_the_energy_that_it_has_in_three_cells(make, periodic, cells):
    k, energies = np.array([2 * np.pi / (6 * cells), 0, 0]), []
    for copies in 1, 3:
        mesh = make(
            np.array([2 * cells * copies, 4, 4]) * NM, (cells * copies, 2, 2), periodic=periodic
        )
        system = magnet(mesh, lambda x: MS * (1 + (x[2] > 0)))
        x = system.magnet.domain.positions / NM
        wave = np.exp(-1j * x @ k)[:, None] * [1, 0.5j, 0.3 + 0.4j]
        wave *= 2 + np.cos(np.pi * x[:, 2:] / 2) + np.sin(np.pi * x[:, 1:2] / 2)
        energies.append(product(system, wave, bloch(system, k * (copies == 1))(wave)) / copies)
    assert energies[0] / energies[1] == pytest.approx(1, abs=1e-8 if make is fm.Grid else 1e-3)


@pytest.mark.long
@both
def test_a_bloch_wave_along_k_sees_its_chirality_on_one_side_of_a_film(make):
    """M = (1, 0, i) exp(-ikx) is a Halbach array whose field lies on one side alone."""
    mesh = make(np.array([1, 1, 24]) * NM, (1, 1, 24), periodic="xy")
    system, k = magnet(mesh), 0.1
    x = system.magnet.domain.positions / NM
    phase = np.exp(-1j * k * x[:, :1])
    field = bloch(system, (k, 0, 0))(phase * [1, 0, 1j]) / phase / MS
    # u'' - k²u = -ik + i δ(z + 12) - i δ(z - 12) gives this Hx = iku.
    assert field[:, 0] == pytest.approx(np.exp(-k * (x[:, 2] + 12)) - 1, abs=0.03)


@pytest.mark.long
def test_a_free_mesh_has_a_hermitian_operator_that_the_plain_sum_confirms():
    dot = fm.solids.sphere(5 * NM).translate((9 * NM, 2 * NM, 4 * NM))
    parts = {"film": fm.solids.box((20 * NM, 16 * NM, 4 * NM)), "dot": dot}
    mesh = fm.Mesh.from_solids(
        parts, {"film": 3 * NM, "dot": 2 * NM}, periodic="xy", period=(20 * NM, 16 * NM)
    )
    system = magnet(mesh, {"film": MS, "dot": MS / 2}, separate=True)
    plain = magnet(mesh, {"film": MS, "dot": MS / 2}, separate=True, bem="dense", tol=1e-7)
    random = system.magnet.domain.random_vectors
    a, b = random(1) + 1j * random(2), random(3) + 1j * random(4)
    for k in (0, 0, 0), (1e-5, 0, 0), (0.1, -0.3, 0):
        apply, norm = bloch(system, k), product(system, a, a).real * MS
        assert abs(product(system, b, apply(a)) - product(system, apply(b), a)) < 1e-9 * norm
        missed = (apply(a) - bloch(plain, k)(a)) / MS
        assert product(system, missed, missed).real * MS < 1e-8 * norm
    system.m = fm.states.random(1)
    field = bloch(system, (0, 0, 0))(system.magnet.m)
    assert total(WORLD, np.abs(field - system.field(system.terms[0]).values).sum()) < 1e-3 * MS


def test_other_methods_refuse_a_periodic_mesh():
    mesh = fm.shapes.box((2 * NM,) * 3, (1, 1, 1), periodic="x")
    with pytest.raises(fm.InputError, match="only method='coulomb'"):
        magnet(mesh, method="fredkin-koehler")


def corner(y, z):
    return z * np.log(y * y + z * z + 1e-30) / 2 + y * np.arctan(z / (y + 1e-30))


def oersted(mesh, j):
    system = fm.System(mesh, MS, m=(1, 0, 0))
    system.add(term := fm.Oersted(j))
    x, H = term.H.gather()
    return x / NM, H


@pytest.mark.long
@pytest.mark.on_two
@both
def test_the_oersted_field_of_a_sheet_a_wire_and_stripes(make):
    x, H = oersted(make(np.array([4, 4, 8]) * NM, (1, 1, 4), periodic="xy"), (1e9, 0, 0))
    assert pytest.approx(np.outer(x[:, 2], (0, -1, 0)), abs=0.01) == H

    x, H = oersted(make(np.array([2, 16, 8]) * NM, (1, 8, 4), periodic="x"), (1e9, 0, 0))
    exact = sum(a * b * corner(x[:, 1] + 8 * a, x[:, 2] + 4 * b) for a in (1, -1) for b in (1, -1))
    assert H[:, 2] == pytest.approx(exact / (2 * np.pi), abs=0.01)
    bulk = make(np.array([40, 2, 2]) * NM, (20, 1, 1), periodic="xyz")
    x, H = oersted(bulk, lambda x: (0, 0, 2e9 * (abs(x[0]) < 10 * NM)))  # Its mean does not count.
    assert H[:, 1] == pytest.approx(np.arcsin(np.sin(np.pi * x[:, 0] / 20)) * 20 / np.pi, abs=0.1)


@pytest.mark.parametrize("size", [(1, 1, 40), (2, 1000, 4)])
def test_tetrahedra_of_very_many_periods_are_refused(size):
    with pytest.raises(fm.InputError, match="thousands of images"):
        magnet(fm.shapes.box(np.array(size) * NM, (1, 1, 1), periodic="xy"))


LARGE = {
    "film": ((72, 60, 2), (24, 20, 1), "xy", None),
    "wire": ((9, 12, 120), (3, 4, 40), "z", None),
    "bulk": ((24, 27, 20), (8, 9, 10), "xyz", None),
    "one cell across": ((3, 480, 6), (1, 160, 3), "xy", None),
    "far dots": ((60, 45, 2), (20, 15, 1), "xy", (171.3, 300)),
    "close dots": ((60, 45, 2), (20, 15, 1), "xyz", (63, 54, 6)),
}


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("name", LARGE)
def test_the_convolution_and_the_shared_ewald_sum_agree_with_the_dense_one(name, monkeypatch):
    size, cells, periodic, period = LARGE[name]
    period = period and np.multiply(period, NM)
    mesh = fm.shapes.box(np.multiply(size, NM), cells, periodic=periodic, period=period)
    regular, dense = magnet(mesh), magnet(mesh, bem="dense", tol=1e-7)
    monkeypatch.setattr(coulomb, "node_grid", lambda *_: None)
    shared, x = magnet(mesh), regular.magnet.domain.positions
    for system, kind in (regular, GridClouds), (shared, PeriodicClouds):
        assert isinstance(
            system.bound_terms().contributions[0].operator.potential.far.operator, kind
        )
    smooth = np.transpose(
        wavy(np.maximum(size, 40 * (np.array(cells) < 8)) * [1 + 1e9 * (cells[0] == 1), 1, 1])(x.T)
    )
    along = np.array([axis in periodic for axis in "xyz"])
    for k in 0 * along, along * [0.01, -0.007, 0.013]:
        wave = smooth * np.exp(-1j * x @ k / NM)[:, None]
        exact, size_of = bloch(dense, k)(wave), product(dense, wave, wave).real * MS**2
        for system, error in (regular, 3e-3), (shared, 5e-4):
            missed = bloch(system, k)(wave) - exact
            assert product(system, missed, missed).real < error**2 * size_of
    regular.m = dense.m = fm.states.random(1, length=8 * NM)
    assert regular.energy() == pytest.approx(dense.energy(), rel=5e-3, abs=0)


@pytest.mark.long
@pytest.mark.on_two
def test_the_oersted_field_of_a_wire_whose_nodes_the_ranks_share():
    x, H = oersted(fm.shapes.box(np.array([40, 16, 8]) * NM, (20, 8, 4), periodic="x"), (1e9, 0, 0))
    exact = sum(a * b * corner(x[:, 1] + 8 * a, x[:, 2] + 4 * b) for a in (1, -1) for b in (1, -1))
    assert H[:, 2] == pytest.approx(exact / (2 * np.pi), abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("period", [12.5, 12, 15.5, 18.7, 33.3, 52.3])
def test_an_endless_multilayer_of_any_period_has_its_filling_factor(period):
    """Its images lie on the grid of the nodes, just off it, or too far away for that to matter."""
    size = np.array([60, 48, 1]) * NM
    mesh = fm.shapes.box(size, (20, 16, 1), periodic="xyz", period=(*size[:2], period * NM))
    assert factor(magnet(mesh), (0, 0, 1)) == pytest.approx(1 - 1 / period, abs=3e-4)
