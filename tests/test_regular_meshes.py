"""What meshes of equal cuboids save, against the plain sums and products."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from helpers import MS, NM, WORLD, aharoni, twisted, whole_arrays
from mpi4py import MPI

import femag as fm
from femag.coulomb.lattice.grid_clouds import GridClouds
from femag.coulomb.near import cuboid_pairs
from femag.coulomb.near.stencil_blocks import StencilBlocks
from femag.equations.llg_kernel import explicit_form
from femag.fem.magnetostatics import coulomb
from femag.linalg import repeated_rows, runs
from femag.linalg.convolution import even_convolution
from femag.linalg.repeated_rows import Stencils

pytestmark = pytest.mark.parallel


def box(size, cells, comm=None):
    return fm.shapes.box(np.multiply(size, NM), cells, comm=comm)


def stack(comm=None):
    layers = {"a": 2 * NM, "gap": NM, "b": NM}
    return fm.shapes.stack(layers, (240 * NM, 6 * NM), h=3 * NM, dz=NM, comm=comm)


def with_a_hole(x):
    return MS * (1 + 0.5 * (x[0] > 60 * NM)) * ((np.abs(x[0]) > 8 * NM) | (x[1] > 0))


MAGNETS = {
    "film": (lambda comm=None: box((150, 111, 2), (50, 37, 1), comm), MS),
    "upright": (lambda comm=None: box((4, 16, 150), (2, 5, 45), comm), MS),
    "bar": (lambda comm=None: box((100, 10, 12), (41, 4, 5), comm), MS),
    "stack": (stack, {"a": MS, "b": MS / 2}),
    "notched": (lambda comm=None: box((320, 16, 4), (80, 4, 1), comm), with_a_hole),
}


def field(mesh, Ms, m, **options):
    system = fm.System(mesh, Ms, m=m)
    system.add(term := fm.Demag(**options))
    return system, system.magnet.contribution(term).operator


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("name", MAGNETS)
def test_the_short_copy_and_the_pairs_of_cuboids_give_every_node_its_own_row(name, monkeypatch):
    make, Ms = MAGNETS[name]
    system, operator = field(make(), Ms, fm.states.random(1))
    assert isinstance(operator.potential.far.operator, GridClouds)
    assert isinstance(operator.potential._blocks, StencilBlocks)  # noqa: SLF001
    a, b = (system.magnet.domain.random_vectors(seed) for seed in (1, 2))
    works = [
        WORLD.allreduce(system.magnet.moments @ (u * operator(v)).sum(1))
        for u, v in ((a, b), (b, a))
    ]
    assert works[0] == pytest.approx(works[1], rel=1e-8, abs=0)
    monkeypatch.setattr(coulomb, "_MAX_COPY", 0)
    monkeypatch.setattr(cuboid_pairs, "_MOST_KINDS", 0)
    plain = field(make(MPI.COMM_SELF), Ms, fm.states.random(1))[0]
    assert system.field().gather()[1] == pytest.approx(plain.field().gather()[1], abs=1e-6 * MS)


@pytest.mark.long
@pytest.mark.parametrize("name", ["stack", "notched", "upright"])
def test_the_convolution_gives_the_energy_of_the_dense_sum(name):
    make, Ms = MAGNETS[name]
    fast, dense = (field(make(), Ms, twisted, **options)[0] for options in ({}, {"bem": "dense"}))
    assert fast.energy() == pytest.approx(dense.energy(), rel=1e-3, abs=0)


@pytest.mark.long
@pytest.mark.parametrize("digits", [17, 13, 12, 11])
def test_rounded_coordinates_do_not_mix_up_the_shared_rows(digits):
    """The first box has distances between its nodes that lie on a tie of their hash's rounding."""
    size = np.array([450.0, 20, 2]) * 1e-9
    mesh = fm.shapes.box(size, (202, 4, 1) if digits == 17 else (130, 7, 1), comm=MPI.COMM_SELF)
    if digits < 17:
        points, cells = whole_arrays(mesh)[:2]
        rounded = [[float(f"{x:.{digits}g}") for x in point] for point in points]
        mesh = fm.Mesh.from_arrays(rounded, cells, NM)
    system, _ = field(mesh, MS, (1, 0, 0))
    found = []
    for system.m in np.eye(3):
        found.append(-system.field().average() @ system.m.average() / MS)
    assert found == pytest.approx(aharoni(size), rel=3e-3)


@pytest.mark.long
def test_a_long_box_has_aharonis_factors():
    system, _ = field(box((180, 120, 9), (60, 40, 2)), MS, (1, 0, 0))
    found = []
    for system.m in np.eye(3):
        found.append(-system.field().average() @ system.m.average() / MS)
    assert found == pytest.approx(aharoni((180, 120, 9)), rel=2e-3)


@pytest.mark.parametrize("shape", [(9, 2, 7), (3, 3, 3), (14, 5, 6)])
def test_ranks_convolve_their_overlapping_boxes(shape):
    def kernel(*offsets):
        x, y, z = np.ix_(*map(np.array, offsets))
        return 1 / np.sqrt(1 + x**2 + 2 * y**2 + 3 * z**2)

    rng, whole, boxes = np.random.default_rng(0), np.zeros(shape), []
    for rank in range(WORLD.size):
        low = np.array([rank, 0, rank % 2])
        boxes.append(
            (low, place := tuple(map(slice, low, shape)), rng.normal(size=whole[place].shape))
        )
        whole[place] += boxes[-1][2]
    low, place, values = boxes[WORLD.rank]
    found = even_convolution(WORLD, np.array(shape), low, np.array(shape), kernel)(values)
    exact = scipy.signal.convolve(
        kernel(*(range(1 - n, n) for n in shape)), whole, "valid", "direct"
    )
    assert found == pytest.approx(exact[place], abs=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("make", [fm.shapes.box, fm.Grid], ids=["mesh", "grid"])
@pytest.mark.parametrize("terms", [[], [fm.InterfaceDMI], [fm.InterfaceDMI, fm.BulkDMI]])
def test_runs_of_equal_rows_give_the_plain_rate(make, terms):
    system = fm.System(make((90 * NM, 140 * NM, 3 * NM), (43, 61, 1)), MS, m=fm.states.random(2))
    system.add(fm.Exchange(1e-11), *(term(2e-3) for term in terms))
    linear, m, rates = system.bound_terms().linear, system.magnet.m, []
    for plain in False, True:
        with fm.petsc_only() if plain else nullcontext():
            form, ones = explicit_form(linear), np.ones(len(m))
            form(m, 1e5 * m[::-1].copy(), ones / 3, ones, rate := np.empty(m.shape))
        assert plain or form._gather.func is runs.add_product  # noqa: SLF001
        rates.append(rate)
    assert rates[0] == pytest.approx(rates[1], abs=1e-10 * np.abs(rates[1]).max())


def test_only_rows_that_differ_by_rounding_are_kept_once():
    factors = np.array([1, 1 + 1e-15, 1 + 1e-9, 1e-20, 1e-20, 1])
    matrix = sp.csr_array(sp.diags_array([factors, -factors / 3], offsets=[0, 1], shape=(6, 7)))
    steps = matrix.indices - np.repeat(np.arange(6), 2)
    steps[-1] = -2
    assert Stencils.of(matrix.indptr, steps, matrix.data).kinds.tolist() == [0, 0, 1, 2, 2, 3]


def test_rows_that_differ_by_powers_of_two_and_by_their_steps_stay_apart(monkeypatch):
    powers, steps = (part.ravel() for part in np.mgrid[-4:5, -4:5])
    assert Stencils.of(np.arange(82), steps, 2.0**powers).kinds.tolist() == list(range(81))
    monkeypatch.setattr(repeated_rows, "_hashes", lambda starts, *_: 0 * starts[1:])
    assert Stencils.of(np.arange(82), steps, 2.0**powers).kinds.tolist() == list(range(81))
