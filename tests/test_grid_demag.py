"""The convolutions of a grid, against closed forms and against sums in high precision."""

from itertools import product

import mpmath as mp
import numpy as np
import pytest
from helpers import MS, MU0, NM, WORLD, aharoni, assert_field_is_gradient, order, twisted
from mpi4py import MPI

import femag as fm
from femag.core.parallel import even_cuts
from femag.fd import cell_pairs
from femag.linalg.lane_convolution import LaneConvolution
from femag.linalg.slab_convolution import slab_convolution
from femag.linalg.slabs import SCALAR

pytestmark = pytest.mark.parallel


def f(x, y, z):
    x, y, z = (abs(v) + mp.mpf("1e-40") for v in (x, y, z))
    r = mp.sqrt(x**2 + y**2 + z**2)
    return (
        y * (z**2 - x**2) * mp.asinh(y / mp.hypot(x, z)) / 2
        + z * (y**2 - x**2) * mp.asinh(z / mp.hypot(x, y)) / 2
        - x * y * z * mp.atan(y * z / (x * r))
        + (2 * x**2 - y**2 - z**2) * r / 6
    )


def g(x, y, z):
    x, y, z = (v + mp.mpf("1e-40") for v in (x, y, z))
    r = mp.sqrt(x**2 + y**2 + z**2)
    logs = [(x * y * z, z, x, y), (y * (3 * z**2 - y**2) / 6, x, y, z)]
    logs += [(x * (3 * z**2 - x**2) / 6, y, x, z)]
    angles = [(z**3 / 6, z, x, y), (z * y**2 / 2, y, x, z), (z * x**2 / 2, x, y, z)]
    return (
        sum(k * mp.asinh(a / mp.hypot(b, c)) for k, a, b, c in logs)
        - sum(k * mp.atan(b * c / (a * r)) for k, a, b, c in angles)
        - x * y * r / 3
    )


def newell(h, offset):
    """Minus the tensor, by Newell's formulas with 70 digits."""
    entries = [(f, 0, 1, 2), (f, 1, 2, 0), (f, 2, 0, 1), (g, 0, 1, 2), (g, 0, 2, 1), (g, 1, 2, 0)]
    with mp.workdps(70):
        sums = [0] * 6
        for step in product((-1, 0, 1), repeat=3):
            x = [(i + s) * mp.mpf(d) for i, s, d in zip(offset, step, h, strict=True)]
            for k, (function, *axes) in enumerate(entries):
                sums[k] += (-2) ** step.count(0) * function(*(x[a] for a in axes))
    return np.array(sums, float) / (4 * np.pi * np.prod(h))


@pytest.mark.parametrize("h", [(1, 1, 1), (1, 0.7, 0.01), (1000, 1000, 1), (1, 1, 100)])
def test_the_tensor_is_exact_from_a_cell_itself_to_ten_thousand_cells_away(h):
    near = [(0, 0, 0), (1, 0, 1), (2, 1, 0), (2, 2, 2), (3, 1, 1), (0, 0, 160), (140, 60, 2)]
    for offset in [*near, (12, 5, 3), (10_000, 0, 0), (7000, 7000, 1), (3, 4, 10_000)]:
        found = cell_pairs.demag(np.array(h) * NM, [range(i, i + 1) for i in offset]).ravel()
        exact = newell(h, offset)
        assert np.abs(found - exact).max() < 1e-9 * np.abs(exact).max(), offset


@pytest.mark.parametrize(
    ("size", "cells"),
    [
        ((5, 7, 3), (1, 1, 1)),
        ((500, 125, 3), (100, 25, 1)),
        ((11, 30, 17), (3, 7, 5)),
        ((2, 3, 400), (1, 1, 53)),
        ((40, 2, 30), (8, 1, 2)),
        ((3000, 2000, 1), (6, 4, 5)),
        ((50_000, 4, 2), (10_000, 1, 2)),
    ],
)
def test_boxes_have_aharonis_factors(size, cells):
    system = fm.System(fm.Grid(np.multiply(size, NM), cells), MS, m=(1, 0, 0))
    system.add(fm.Demag())
    factors = aharoni(np.array(size, np.longdouble)).astype(float)
    for axis, factor in zip(np.eye(3), factors, strict=True):
        system.m = axis
        assert system.field().average() / -MS == pytest.approx(factor * axis, abs=1e-8)


def holes(x):
    return MS * (1 + x[0] / (20 * NM)) * (np.sin(x[0] / NM + x[1] / NM) < 0.7) * (x[1] > -2 * NM)


def pair_sum(entries, odd, points, h):
    """The entries of a kernel for each pair of cells."""
    offsets = np.round((points[:, None] - points) / h).astype(int)
    table = entries(h, [range(n + 1) for n in offsets.max(axis=(0, 1))])
    signs = [np.sign(offsets[..., list(axes)]).prod(axis=2) for axes in odd]
    return table[:, *np.abs(offsets).transpose(2, 0, 1)] * signs


@pytest.mark.parametrize("cells", [(7, 5, 3), (2, 6, 4), (3, 4, 9), (1, 5, 2)])
def test_the_transforms_give_the_sum_over_all_pairs_of_cells(cells):
    grid = fm.Grid((9 * NM, 8 * NM, 5 * NM), cells)
    system = fm.System(grid, holes, m=twisted)
    system.add(
        demag := fm.Demag(), oersted := fm.Oersted(lambda x: 1e4 * holes(x) * np.array(twisted(x)))
    )
    points, m = system.m.gather()
    odd = [(), (), (), (0, 1), (0, 2), (1, 2)]
    N = pair_sum(cell_pairs.demag, odd, points, grid.h)[[[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
    H = np.einsum("abij,jb->ia", N, holes(points.T)[:, None] * m)
    assert system.field(demag).gather()[1] == pytest.approx(H, abs=1e-12 * MS)
    G = pair_sum(cell_pairs.biot_savart, [(0,), (1,), (2,)], points, grid.h).transpose(1, 2, 0)
    H = np.cross((1e4 * holes(points.T) * np.array(twisted(points.T))).T, G).sum(axis=1)
    assert system.field(oersted).gather()[1] == pytest.approx(H, abs=1e-12 * np.abs(H).max())
    assert_field_is_gradient(system, demag)


def test_ranks_share_a_large_transform():
    """It has several blocks of planes and of wave numbers."""
    fields = []
    for comm in (WORLD, MPI.COMM_SELF):
        system = fm.System(fm.Grid((90 * NM, 70 * NM, 3 * NM), h=NM, comm=comm), MS, m=twisted)
        system.add(fm.Demag())
        fields.append(system.field().gather()[1])
    assert fields[0] == pytest.approx(fields[1], abs=1e-13 * MS)
    system.m = (0, 1, 0)
    assert system.field().average()[1] / -MS == pytest.approx(aharoni((90, 70, 3))[1], abs=1e-10)


def test_a_spirals_demag_energy_converges_at_second_order():
    def energy(n):
        system = fm.System(fm.Grid((12 * NM, 8 * NM, 4 * NM), (3 * n, 2 * n, n)), MS, m=twisted)
        system.add(fm.Demag())
        return system.energy()

    changes = np.abs(np.diff([energy(n) for n in (2, 4, 8, 16)]))
    assert order([4, 2, 1], changes) == pytest.approx(2, abs=0.15)


def test_the_current_kernel_is_the_mean_of_its_own_parts():
    """The closed form for a pair of cells, against quadrature over distant eighths of them."""
    h = np.array([1.0, 0.8, 0.5])
    for offset in [(0, 0, 0), (1, 0, 0), (2, 1, 1), (0, 1, 3)]:
        whole = cell_pairs.biot_savart(h, [range(i, i + 1) for i in offset]).ravel()
        fine, steps = cell_pairs.biot_savart(h / 4, [range(16)] * 3), np.indices((4, 4, 4))
        apart = (4 * np.array(offset)[:, None] + steps.reshape(3, -1))[..., None] - steps.reshape(
            3, 1, -1
        )
        parts = fine[:, *np.abs(apart)] * np.sign(apart)
        assert whole == pytest.approx(parts.sum(axis=(1, 2)) / 64, abs=1e-12)


def test_a_wire_has_amperes_field():
    radius, half, j = 5 * NM, 30 * NM, 1e11
    grid = fm.Grid.stack({"wire": 2 * half}, radius=radius, h=NM / 4, dz=4 * NM)
    system = fm.System(grid, MS, m=(1, 0, 0))
    system.add(fm.Oersted((0, 0, j)))
    r = np.array([1.5, 3]) * NM
    exact = np.outer(j * r / 2 * half / np.hypot(half, radius), (0, 1, 0))
    assert system.field().at(np.outer(r, (1, 0, 0))) == pytest.approx(
        exact, abs=0.003 * exact.max()
    )


def test_the_stray_field_of_a_bar_is_that_of_its_charged_ends():
    a, b, c = np.array([4, 3, 10]) * NM
    system = fm.System(fm.Grid((2 * a, 2 * b, 2 * c), (8, 3, 40)), MS, m=(0, 0, 1))
    z = np.array([10.1, 14, 60, 3000]) * NM

    def end(d):
        return MS / np.pi * np.arctan(a * b / (d * np.sqrt(a * a + b * b + d * d)))

    field = fm.stray_field(system, np.outer(z, (0, 0, 1)))
    assert field[:, 2] == pytest.approx(end(z - c) - end(z + c), rel=1e-6)
    system.m, point = (1, 2, 3), np.array([400, -300, 200]) * NM
    moment, r = system.moment(), np.linalg.norm(point)
    dipole = (3 * point * (point @ moment) / r**2 - moment) / (4 * np.pi * r**3)
    assert fm.stray_field(system, point) == pytest.approx(dipole, rel=5e-3)
    mesh = fm.System(fm.shapes.box((2 * a, 2 * b, 2 * c), (1, 1, 1)), MS, m=(1, 2, 3))
    points = np.array([(4, 3, 11), (5, 0, 10), (-6, 4, 1)]) * NM
    assert fm.stray_field(system, points) == pytest.approx(
        fm.stray_field(mesh, points), abs=1e-5 * MS
    )
    with pytest.raises(fm.InputError, match="lies in the magnet or on it"):
        fm.stray_field(system, (a, 0, 0))


def test_a_sphere_of_cells_has_a_third_and_the_two_discretisations_agree():
    ball = fm.Grid((20 * NM,) * 3, h=NM, regions={"ball": lambda x: (x * x).sum(axis=0) < 1e-16})
    system = fm.System(ball, MS, m=(1, 2, 3))
    system.add(fm.Demag())
    assert system.energy() / (MU0 * MS**2 / 6 * ball.volume()) == pytest.approx(1)
    energies = []
    for mesh in (make((12 * NM, 8 * NM, 4 * NM), (12, 8, 4)) for make in (fm.Grid, fm.shapes.box)):
        system = fm.System(mesh, MS, m=twisted)
        system.add(fm.Demag())
        energies.append(system.energy())
    assert energies[0] / energies[1] == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(
    "term",
    [
        fm.Demag("fredkin-koehler"),
        fm.Demag(bem="bempp"),
        fm.Oersted((0, 0, 1e11), petsc_options={"pc_type": "gamg"}),
    ],
    ids=repr,
)
def test_the_options_of_finite_elements_are_refused(term):
    with pytest.raises(fm.InputError, match="on a Grid, .* cannot take"):
        fm.System(fm.Grid((4 * NM,) * 3, h=2 * NM), MS).add(term)


@pytest.mark.parametrize(
    ("shape", "lengths"),
    [((5, 3, 7), (10, 6, 15)), ((7, 3, 4), (5, 2, 3)), ((9, 1, 20), (24, 1, 50))],
    ids=["padded", "wrapped", "one layer"],
)
def test_the_transforms_in_lanes_give_numpys_convolution(shape, lengths):
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape)
    spectrum = np.fft.rfftn(rng.normal(size=lengths)).real
    places = np.ix_(*(np.arange(n) % length for n, length in zip(shape, lengths, strict=True)))
    wrapped = np.zeros(lengths)
    np.add.at(wrapped, places, values)
    exact = np.fft.irfftn(np.fft.rfftn(wrapped) * spectrum, lengths, (0, 1, 2))[places]
    planes = even_cuts(shape[0], WORLD.size)
    convolve = slab_convolution(WORLD, shape, lengths, planes, 1)
    assert isinstance(convolve, LaneConvolution)
    convolve.use(spectrum[:, None, :, slice(*convolve.waves[WORLD.rank : WORLD.rank + 2])])
    own = slice(*planes[WORLD.rank : WORLD.rank + 2])
    found = np.empty(values[own, None].shape)
    convolve(values[own, None], SCALAR, found)
    assert found[:, 0] == pytest.approx(exact[own], abs=1e-12)
