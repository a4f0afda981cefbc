"""Sweeps on meshes that adapt: the fields of jumps, and walls that are not followed."""

import numpy as np
import pytest
from helpers import MU0, NM, whole_arrays
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import femag as fm
from femag.adaptation.free_walls import FreeWalls

pytestmark = pytest.mark.parallel
#: Nd₂Fe₁₄B, its walls' width and energy, and its anisotropy field in T.
MS, A, K = 1.61 / MU0, 7.7e-12, 4.3e6
WIDTH, SIGMA, B_K = np.sqrt(A / K), 4 * np.sqrt(A * K), 2 * K / MS
coarse = pytest.mark.filterwarnings("ignore:the cells do not resolve m")


def magnet(mesh, m=(0, 0, 1), *terms, K=K, **options):
    system = fm.System(mesh, MS, m=m, **options)
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), *terms)
    return system


def switching_field(system, sizes, direction=(0, 0, 1), **options):
    """Return the field in T that reverses all of a magnet: the middle of the step that does."""
    fields = -np.outer(sizes, direction)
    table = fm.hysteresis(system, B=fields, stop=lambda s: s.m.average()[2] < -0.9, **options)
    assert table["mz"][-2] > 0.5 and table["mz"][-1] < -0.9
    return sizes[len(table) - 2 : len(table)].mean()


def slabs_coercivity(thickness):
    """Return the largest field in which a slab without anisotropy holds a nucleus, by shooting."""

    def mismatch(h, middle):
        turn = lambda _, y: (y[1], -h * np.sin(y[0]))  # noqa: E731
        angle, slope = solve_ivp(turn, (0, thickness / 2 / WIDTH), (middle, 0), rtol=1e-9).y[:, -1]
        return slope * abs(slope) + np.sin(angle) ** 2 - 2 * h * (1 - np.cos(angle))

    return B_K * max(brentq(mismatch, 0.2, 0.6, (angle,)) for angle in np.arange(1, 1.8, 0.02))


def with_soft_slab():
    layers = {"below": 40 * NM, "soft": 4 * NM, "above": 40 * NM}
    mesh = fm.shapes.stack(layers, size=(10 * NM, 10 * NM), h=10 * NM)
    return magnet(mesh, K={"below": K, "soft": 0, "above": K})


@pytest.mark.long
def test_a_soft_slab_of_one_cell_switches_a_magnet_in_the_right_field():
    exact = slabs_coercivity(4 * NM)
    found = switching_field(with_soft_slab(), exact * np.arange(0.5, 1.2, 0.005), adapt=True)
    assert found == pytest.approx(exact, rel=0.01)


def with_defect(kind, wall=False, K_defect=0.0, surface=False):
    """Return a bar with a defect of 6 nm. Another bar beside it may hold a pinned wall."""
    box = fm.solids.box
    parts = {"bar": box((60 * NM, 4 * NM, NM)), "defect": box((6 * NM, 4 * NM, NM))}
    if wall:
        parts["held"] = box((20 * NM, 4 * NM, NM)).translate((60 * NM, 0, 0))
    mesh = kind.from_solids(parts, h=(0.125 * NM, 4 * NM, NM) if kind is fm.Grid else 10 * NM)
    fixed = (lambda x: np.abs(np.abs(x[0] - 60 * NM) - 10 * NM) < NM) if wall else None
    m = fm.states.wall(WIDTH, 60 * NM) if wall else (0, 0, 1)
    Ks = dict.fromkeys(parts, K) | {"defect": K_defect}
    terms = [fm.SurfaceAnisotropy(-4e-3, "xmin", (0, 0, 1))] * surface
    return magnet(mesh, m, *terms, K=Ks, fixed=fixed, alpha=0.5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "low", "high"),
    [
        ({"wall": True}, 2, 2.3),
        ({"K_defect": 0.72 * K}, 5, 5.7),
        ({"K_defect": K, "surface": True}, 4.2, 4.9),
    ],
    ids=["beside a wall", "mild", "surface"],
)
def test_a_defect_within_one_cell_switches_a_bar_as_on_a_fine_grid(case, low, high):
    sizes, found = np.append([0, 1], np.arange(low, high, 0.004 * low)), []
    for kind, adapt in (fm.Grid, None), (fm.Mesh, True):
        table = fm.hysteresis(
            with_defect(kind, **case),
            B=-np.outer(sizes, (0.01, 0, 1)),
            adapt=adapt,
            stop=lambda s: s.m.average("bar")[2] < 0,
        )
        found.append(sizes[len(table) - 1])
    assert low < found[0] < 0.99 * high
    assert found[1] == pytest.approx(found[0], rel=0.012)


@pytest.mark.long
@pytest.mark.parametrize("width", [4 * NM, 10 * NM])
def test_a_local_field_between_two_nodes_switches_a_bar_as_on_a_fine_grid(width):
    size, sizes = (80 * NM, 4 * NM, NM), np.append([0, 2], np.arange(3.7, 4.8, 0.02))

    def B(x):
        return 0 * x[0], 0 * x[0], -3 * np.exp(-(((x[0] - 5 * NM) / width) ** 2))

    found = [
        switching_field(magnet(mesh, (0, 0, 1), fm.Zeeman(B=B)), sizes, (0.01, 0, 1), adapt=adapt)
        for mesh, adapt in (
            (fm.shapes.box(size, (8, 1, 1)), True),
            (fm.Grid(size, (640, 1, 1)), None),
        )
    ]
    assert found[0] == pytest.approx(found[1], rel=0.01)


@pytest.mark.long
def test_a_soft_defect_reverses_in_a_first_field_in_adapt_and_in_a_ramp():
    B = 2.8 * np.array([0.01, 0, -1])  # It switches at 2.1 T, and at 3.1 T on the first cells.
    assert fm.hysteresis(with_defect(fm.Mesh), B=[B], adapt=True)["mz"][0] < -0.99
    (system := with_defect(fm.Mesh)).add(fm.Zeeman(B=B))
    assert fm.adapt(system).m.average()[2] < -0.99
    found = []
    for kind, adapt in (fm.Grid, None), (fm.Mesh, True):
        (system := with_defect(kind)).add(fm.Zeeman(B=lambda t: B * min(t / 2e-11, 1)))
        found.append(fm.evolve(system, 1.2e-10, adapt=adapt)["mz"][-1])
    assert found[0] < 0.7
    assert found[1] == pytest.approx(found[0], abs=0.02)


@pytest.mark.long
@pytest.mark.on_two
def test_a_budget_that_cannot_fix_the_field_of_a_jump_gives_a_warning():
    sizes = np.arange(2, 6.7, 0.1)
    with pytest.warns(fm.FemagWarning) as caught:
        fm.hysteresis(with_soft_slab(), B=-np.outer(sizes, (0, 0, 1)), adapt={"max_nodes": 60})
    assert any("cannot vouch" in str(w.message) and "max_nodes" in str(w.message) for w in caught)


@pytest.mark.long
@coarse
def test_a_hard_cube_switches_as_on_a_fine_grid():
    size, sizes, tilt = (40 * NM,) * 3, np.append([0, 3], np.arange(3.9, 4.5, 0.01)), np.radians(10)
    found = [
        switching_field(
            magnet(mesh, (0, 0, 1), fm.Demag()), sizes, (np.sin(tilt), 0, np.cos(tilt)), adapt=adapt
        )
        for mesh, adapt in (
            (fm.shapes.box(size, (3, 3, 3)), True),
            (fm.Grid(size, (20,) * 3), None),
        )
    ]
    assert found[0] == pytest.approx(found[1], rel=0.01)
    for share in 0.988, 1.012:  # A sweep's first field is on the right side of the jump, too.
        system = magnet(fm.shapes.box(size, (3, 3, 3)), (0, 0, 1), fm.Demag())
        B = -share * found[1] * np.array([np.sin(tilt), 0, np.cos(tilt)])
        assert (fm.hysteresis(system, B=[B], adapt=True)["mz"][0] < 0) == (share > 1)


@pytest.mark.long
def test_a_particle_that_turns_as_one_keeps_its_mesh():
    system = magnet(mesh := fm.shapes.box((6 * NM,) * 3, (2, 2, 2)))
    found = switching_field(
        system, B_K * np.arange(0.405, 0.6, 0.01), (0.5**0.5, 0, 0.5**0.5), adapt=True
    )
    assert (found, system.mesh) == (pytest.approx(B_K / 2), mesh)


def domain_below(x0):
    return lambda x: (0 * x[0], 0 * x[0], np.where(x[0] < x0, -1.0, 1.0))


def bar(**options):
    return fm.shapes.box((200 * NM, 40 * NM, 40 * NM), (40, 4, 4), **options)


def swept(system, B):
    """Return the places along x that the shortcut reverses."""
    system.add(fm.Zeeman(B=(0, 0, -B)))
    before = system.m.gather()
    if (m := FreeWalls(system.bound_terms()).swept(system.magnet.m)) is None:
        return np.empty(0)
    after = system.magnet.as_field(m).gather()[1]
    return before[0][(before[1][:, 2] > 0) & (after[:, 2] < 0), 0] / NM


@pytest.mark.long
def test_a_free_wall_goes_to_the_end_only_with_the_field_behind_it():
    places = swept(magnet(bar(), domain_below(-42 * NM)), 1.0)
    assert len(places) == 29 * 25
    assert not len(swept(magnet(bar(), domain_below(-42 * NM)), -1.0))
    assert not len(swept(magnet(bar(), domain_below(-42 * NM)), 0.0))


@pytest.mark.long
@pytest.mark.parametrize(("radii", "grows"), [(0.9, False), (1.8, True)])
def test_a_nucleus_is_swept_on_only_above_its_critical_radius(radii, grows):
    radius = radii * SIGMA / (MS * (B := 2.0))
    mesh = fm.shapes.box((24 * NM,) * 3, (12, 12, 12))

    def m(x):
        return 0 * x[0], 0 * x[0], np.where(np.linalg.norm(x + 12 * NM, axis=0) < radius, -1, 1)

    assert bool(len(swept(magnet(mesh, m), B))) == grows


def halves(x, inside, outside):
    return np.where(np.abs(x[0] - 42.5 * NM) < 2.5 * NM, inside, outside)


@pytest.mark.parametrize(
    "make",
    [
        lambda m: magnet(bar(), m, K=lambda x: halves(x, 1.01 * K, K)),
        lambda m: magnet(bar(), m, fixed=lambda x: np.abs(x[0] - 40 * NM) < NM),
        lambda m: magnet(bar(), m, fm.BulkDMI(lambda x: halves(x, 1e-3, 0))),
    ],
    ids=["anisotropy", "fixed", "dmi"],
)
def test_a_free_wall_stops_short_of_whatever_could_hold_it(make):
    places = swept(make(domain_below(-42 * NM)), 2.0)
    assert 0 < places.max() < 40 - SIGMA / (MS * 2.0) / NM


def test_a_field_that_is_not_uniform_may_hide_a_barrier_and_is_left_to_descent():
    barrier = fm.Zeeman(
        B=lambda x: (0 * x[0], 0 * x[0], 1.2 * np.exp(-((x[0] / NM - 42) ** 2) / 4))
    )
    assert not len(swept(magnet(bar(), domain_below(-42 * NM), barrier), 1.0))


@pytest.mark.long
@pytest.mark.parametrize(("B", "passes"), [(0.04, False), (2.0, True)])
def test_a_shallow_groove_stops_the_sweep_in_a_weak_field(B, passes):
    """It takes 0.5 % of the thickness from each side."""
    rod = fm.shapes.box((3000 * NM, 60 * NM, 60 * NM), (100, 2, 2), comm=MPI.COMM_SELF)
    points, cells = whole_arrays(rod)
    points[np.abs(points[:, 0] - 900) < 1, 2] *= 0.99
    mesh = fm.Mesh.from_arrays(points, cells, unit=NM)
    assert (swept(magnet(mesh, domain_below(15 * NM)), B).max() > 900) == passes


@pytest.mark.long
@pytest.mark.on_two
def test_demag_and_walls_of_360_degrees_are_left_to_descent():
    # Such a film keeps stripes in fields below its Ms.
    for B, is_swept in (1.0, False), (3.0, True):
        film = fm.shapes.box((200 * NM, 200 * NM, 10 * NM), (20, 20, 1))
        assert bool(len(swept(magnet(film, domain_below(-5 * NM), fm.Demag()), B))) == is_swept

    def two(x):
        return 0 * x[0], 0 * x[0], np.where(np.abs(x[0]) > 22 * NM, -1, 1)

    assert [bool(len(swept(magnet(bar(), two), B))) for B in (0.9, 1.1)] == [False, True]


@pytest.mark.long
@pytest.mark.parametrize("Q", [1, 30])
def test_a_wall_of_360_degrees_ends_below_the_field_in_which_domains_are_merged(Q):
    stray = MU0 * MS**2 / 2
    width = np.sqrt(A / (Q * stray))

    def m(x):
        angle = 2 * sum(np.arctan(np.exp(x[0] / width + shift)) for shift in (-3, 3))
        return 0 * angle, np.sin(angle), np.cos(angle)

    grid, film = fm.Grid((30 * width, NM, NM), (200, 1, 1)), (-stray, (1, 0, 0))
    system = magnet(grid, m, fm.UniaxialAnisotropy(*film, name="film"), K=Q * stray)
    table = fm.hysteresis(system, H=np.outer([0.3, 0.55], (0, 0, MS)))
    assert (table["mz"] > 0.999).tolist() == [False, True]


@pytest.mark.long
@coarse
def test_a_neck_holds_a_wall_up_to_the_field_that_bends_it_into_a_half_circle():
    width, height = 16 * NM, NM
    pads = fm.solids.box((40 * NM, 48 * NM, height)).repeat((2, 1, 1), (60 * NM, 0, 0))
    solid = pads | fm.solids.box((40 * NM, width, height))
    mesh = fm.Mesh.from_solids(solid, h=8 * NM)
    exact = SIGMA / (MS * width)  # There, 2 Ms B = σ / R.
    system = magnet(mesh, fm.states.wall(WIDTH, -15 * NM))
    fields = np.outer(
        [0.7 * exact, 1.15 * exact], (0, 0, np.sign(system.m.at([(-45 * NM, 0, 0)])[0, 2]))
    )
    table = fm.hysteresis(system, B=fields, adapt=0.03)
    # Held at the neck's end, it has turned half the neck and a cap of 36 nm², of 4160 nm² in all.
    assert np.abs(table["mz"]) == pytest.approx([2 * (160 + 36) / 4160, 1], abs=0.03)
