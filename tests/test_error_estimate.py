"""The estimate of the mesh's error, and the warning that a state is not resolved."""

import re
import warnings

import numpy as np
import pytest
from helpers import MS, NM, WORLD, A, order, twisted
from mpi4py import MPI

import femag as fm

pytestmark = pytest.mark.parallel
K, WIDTH = 5.2e5, 5 * NM
BOXES = pytest.mark.parametrize("box", [fm.shapes.box, fm.Grid], ids=["mesh", "grid"])
UNRESOLVED = "the cells do not resolve m"


def wall(box, cells, position=0.0):
    mesh = box((100 * NM, NM, NM), (cells, 1, 1))
    system = fm.System(mesh, MS, 0.5, m=fm.states.wall(WIDTH, position))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)))
    return system


@pytest.mark.long
@BOXES
def test_a_walls_estimate_has_the_sign_and_the_order_of_its_error(box):
    exact, counts, found = (4 * np.sqrt(A * K) - K * 100 * NM) * NM**2, np.array([40, 80, 160]), []
    for cells in counts:
        fm.minimize(system := wall(box, cells))
        found.append(estimate := fm.estimate_error(system))
        assert estimate.excess == pytest.approx(system.energy() - exact, rel=0.3, abs=0)
        assert estimate.energy == abs(estimate.excess)
    assert order(1 / counts, [estimate.relative for estimate in found]) == pytest.approx(2, abs=0.2)


@BOXES
def test_the_cells_add_up_to_the_error_and_show_where_it_lies(box):
    estimate = fm.estimate_error(wall(box, 50, 20 * NM))
    points, values = estimate.cells.gather()
    assert (estimate.cells.unit, values.min() >= 0) == ("J", True)
    assert values.sum() == pytest.approx(estimate.energy, rel=1e-9, abs=0)
    assert values[np.abs(points[:, 0] - 20 * NM) < 3 * WIDTH].sum() > 0.99 * values.sum()


@pytest.mark.long
@BOXES
def test_a_helix_counts_exchange_and_dmi(box):
    period, D = 40 * NM, 4 * np.pi * A / (40 * NM)
    mesh, k = box((period, NM, NM), (16, 1, 1), periodic="xyz"), 2 * np.pi / period
    for sign in (1, -1):  # With one of them, the two terms' errors partly cancel.
        system = fm.System(mesh, MS, m=lambda x: (0 * x[0], np.cos(k * x[0]), np.sin(k * x[0])))
        system.add(fm.Exchange(A), fm.BulkDMI(sign * D))
        twist = np.sign(system.energy(system.terms[1])) * D * k
        error = system.energy() - (A * k * k + twist) * mesh.volume()
        assert fm.estimate_error(system).excess == pytest.approx(error, rel=0.25, abs=0)


@pytest.mark.long
@BOXES
def test_a_uniform_state_has_no_error(box):
    system = fm.System(box((8 * NM,) * 3, (3, 3, 3)), MS, m=(1, 2, 3))
    system.add(fm.Exchange(A), fm.CubicAnisotropy(1e4), fm.Zeeman(B=(0, 0, 1)))
    assert fm.estimate_error(system).relative < 1e-12


def test_a_kink_between_two_stiffnesses_is_no_error():
    mesh = fm.shapes.stack({"a": 10 * NM, "b": 10 * NM}, size=(NM, NM), h=NM)

    def m(x):
        angle = np.where(x[2] < 0, 0.001, 0.01) * x[2] / NM
        return np.cos(angle), np.sin(angle), 0 * angle

    system = fm.System(mesh, MS, m=m)
    system.add(fm.Exchange({"a": 10 * A, "b": A}))
    assert fm.estimate_error(system).energy < 1e-4 * system.energy()


@pytest.mark.long
@pytest.mark.on_two
def test_the_volume_that_facets_cut_off_is_counted():
    radius, B = 10 * NM, 1.0
    inscribed = fm.shapes.sphere(radius, 4 * NM).former_outline()
    system = fm.System(inscribed, MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.Zeeman(B=(0, 0, B)))
    error = system.energy() + MS * B * 4 * np.pi / 3 * radius**3
    assert fm.estimate_error(system).excess == pytest.approx(error, rel=0.25, abs=0)


@BOXES
def test_ranks_give_the_same_estimate(box):
    found = []
    for comm in (WORLD, MPI.COMM_SELF):
        system = fm.System(box((12 * NM, 9 * NM, 6 * NM), (6, 4, 3), comm=comm), MS, m=twisted)
        system.add(fm.Exchange(A), fm.InterfaceDMI(1e-3), fm.Demag())
        found.append(fm.estimate_error(system).energy)
    assert found[0] == pytest.approx(found[1], rel=1e-3, abs=0)
    with pytest.raises(fm.InputError, match="takes a System"):
        fm.estimate_error(system.m)


@pytest.mark.long
@BOXES
@pytest.mark.parametrize(
    "driver",
    [
        fm.minimize,
        lambda system: fm.evolve(system, system.t + 1e-12),
        lambda system: fm.hysteresis(system, B=[(0, 0, 0), (0, 0, 1e-3)]),
    ],
    ids=["minimize", "evolve", "hysteresis"],
)
def test_a_driver_warns_once_of_an_unresolved_wall_and_says_where(box, driver):
    system = wall(box, 10, 22 * NM)
    with pytest.warns(fm.FemagWarning, match=rf"{UNRESOLVED}.* at \([12]\d.*fm.adapt") as caught:
        driver(system)
        driver(system)
    assert len(caught) == 1


@pytest.mark.long
@BOXES
def test_smooth_states_and_permitted_jumps_get_no_warning(box):
    stack = fm.Grid.stack if box is fm.Grid else fm.shapes.stack
    layers = stack({"a": 4 * NM, "b": 4 * NM}, size=(4 * NM, 4 * NM), h=2 * NM)
    opposed = {"a": (0, 0, 1), "b": (0, 0, -1)}
    coarse = fm.System(box((100 * NM,) * 3, (2, 2, 2)), MS, m=(1, 0, 0))
    separate, loose = (fm.System(layers, MS, m=opposed, separate=s) for s in (True, False))
    for system in (coarse, separate):
        system.add(fm.Exchange(A))
    with warnings.catch_warnings(action="error", category=fm.FemagWarning):
        for system in (coarse, separate, loose):
            system.add(fm.UniaxialAnisotropy(K, (0, 0, 1)))
        for system in (coarse, separate, loose, wall(box, 50)):
            assert fm.minimize(system).converged


@pytest.mark.long
@pytest.mark.on_two
@BOXES
@pytest.mark.parametrize(
    ("size", "thin", "fine", "m"),
    [
        ((48, 48, 30), (16, 16, 1), (16, 16, 10), fm.states.vortex()),
        ((120, 30, 30), (30, 1, 1), (30, 8, 8), (1, 0, 0)),
    ],
    ids=["layer", "row"],
)
def test_the_estimate_sees_what_more_cells_across_a_body_would_change(box, size, thin, fine, m):
    systems = [fm.System(box(np.multiply(size, NM), cells), MS, m=m) for cells in (thin, fine)]
    for system in systems:
        system.add(fm.Exchange(A), fm.Demag())
        fm.minimize(system)
    own, rest = (fm.estimate_error(system).excess for system in systems)
    assert 0.5 < own / (systems[0].energy() - systems[1].energy() + rest) < 2


@pytest.mark.long
@pytest.mark.on_two
@BOXES
def test_a_bloch_point_is_named_with_its_place_and_no_advice_to_refine(box):
    system = fm.System(box((20 * NM,) * 3, (8, 8, 8)), MS, m=lambda x: x - 0.3 * NM)
    system.fixed = lambda x: np.abs(x).max(axis=0) > 8 * NM
    system.add(fm.Exchange(A))
    with pytest.warns(fm.FemagWarning, match="Bloch point.*singularity") as caught:
        fm.minimize(system)
    message = str(caught[0].message)
    assert "smaller" not in message
    assert np.abs(eval(re.search(r"at (\(.*\)) nm", message)[1])).max() < 2.5
