"""What shows no error until it is there: spirals, stripes, small textures and barriers."""

import numpy as np
import pytest
from helpers import MS, NM, A
from scipy.optimize import brentq

import femag as fm
from femag.optimize import curvature

pytestmark = [pytest.mark.parallel, pytest.mark.long]
D = 2e-3
PITCH = 4 * np.pi * A / D


@pytest.mark.on_two
@pytest.mark.parametrize(("cells", "side", "sign"), [(3, 10, 1), (12, 10, -1), (2, 5, 1)])
def test_a_cone_opens_in_the_right_field(cells, side, sign):
    """Below Bc = D² / (2A Ms), m winds about the field, with mz = B / Bc."""
    mesh = fm.shapes.box((side * NM, side * NM, PITCH), (1, 1, cells), periodic="xyz")
    system = fm.System(mesh, MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.BulkDMI(sign * D))
    sizes = np.array([6, 1.01, 0.98, 0.9])
    table = fm.hysteresis(system, B=np.outer(sizes * D**2 / (2 * A * MS), (0, 0, 1)), adapt=True)
    assert table["mz"] == pytest.approx(np.minimum(sizes, 1), abs=0.01 if side > 5 else 0.02)
    assert table["nodes"][0] == mesh.num_nodes


def test_a_film_that_is_magnetised_in_its_plane_winds_in_the_right_field():
    """A wave k across m costs nothing when (C + 2Ak²)(C + 2Ak² - 2K) = (2Dk)², with C = Ms B."""
    K, k = 5e4, 2 * np.pi / PITCH
    exact = (K + np.hypot(K, 2 * D * k) - 2 * A * k**2) / MS
    mesh = fm.shapes.box((PITCH, 10 * NM, NM), (4, 1, 1), periodic="xy")
    system = fm.System(mesh, MS, m=(0, 1, 0))
    system.add(fm.Exchange(A), fm.InterfaceDMI(D), fm.UniaxialAnisotropy(K, (0, 0, 1)))
    table = fm.hysteresis(system, B=np.outer([2, 1.005, 0.985], (0, exact, 0)), adapt=True)
    assert (table["my"] < 0.9999).tolist() == [False, False, True]


@pytest.mark.parametrize("kind", [fm.Grid, fm.shapes.box])
def test_a_saturated_film_does_not_rest_on_the_saddle_below_its_stripes(kind):
    """Symmetry leaves it no torque. The reference is the same film with a wave put in."""

    def film(m):
        system = fm.System(kind((200 * NM, 10 * NM, 80 * NM), (20, 1, 8), periodic="xy"), MS, m=m)
        system.add(fm.Exchange(A), fm.UniaxialAnisotropy(1e5, (0, 0, 1)), fm.Demag())
        return system

    seeded = film(lambda x: (0 * x[0], 1 + 0 * x[0], 0.2 * np.cos(np.pi * x[0] / (100 * NM))))
    seeded.add(fm.Zeeman(B=(0, 0.05, 0)))
    fm.minimize(seeded)
    assert (expected := seeded.m.average()[1]) < 0.99
    table = fm.hysteresis(film((0, 1, 0)), B=np.outer([0.1, 0.07, 0.05], (0, 1, 0)))
    assert table["my"] == pytest.approx([1, 1, expected], abs=1e-3)


@pytest.mark.parametrize("driver", ["adapt", "evolve", "hysteresis"])
def test_a_skyrmion_that_lies_between_the_first_nodes_is_kept(driver):
    mesh = fm.shapes.box((60 * NM, 60 * NM, NM), (3, 3, 1), periodic="xy")
    system = fm.System(mesh, 5.8e5, 0.3, m=fm.states.skyrmion(6 * NM, helicity=np.pi))
    system.add(fm.Exchange(1.5e-11), fm.UniaxialAnisotropy(6e5, (0, 0, 1)), fm.InterfaceDMI(3e-3))
    assert system.m.z.min() > 0.99
    if driver == "adapt":
        system = fm.adapt(system, tol=0.01)
    elif driver == "evolve":
        fm.evolve(system, 1e-13, adapt=True)
    else:
        fm.hysteresis(system, B=[(0, 0, 0.01)], adapt=True)
    assert fm.skyrmion_number(system) == pytest.approx(-1, abs=0.01)


@pytest.mark.on_two
def test_a_domain_within_one_layer_of_a_pillar_is_kept():
    def m(x):
        return 1 + 0 * x[0], 0 * x[0], np.sinh((np.abs(x[2] - 10 * NM) - 6 * NM) / NM)

    mesh = fm.shapes.stack({"a": 20 * NM, "b": 20 * NM}, size=(4 * NM, 4 * NM), h=20 * NM)
    system = fm.System(mesh, MS, 0.5, m=m)
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(A / NM**2, (0, 0, 1)))
    assert system.m.z.min() > 0.99
    fm.evolve(system, 1e-16, adapt=True)
    assert system.m.average()[2] == pytest.approx(1 - 24 / 40, abs=0.03)


@pytest.mark.on_two
def test_a_film_too_large_to_search_for_its_skyrmion_gets_a_warning():
    mesh = fm.shapes.box((1e-3, 1e-3, NM), (5, 5, 1))
    system = fm.System(mesh, MS, m=fm.states.skyrmion(6 * NM))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(6e5, (0, 0, 1)))
    with pytest.warns(fm.FemagWarning, match="uniform at all nodes"):
        fm.adapt(system)


@pytest.mark.on_two
@pytest.mark.filterwarnings("ignore:the function for m differs")
def test_noise_between_the_nodes_asks_for_no_cells():
    random = np.random.default_rng(0)

    def m(x):
        at_nodes = np.abs(np.sin(np.pi * x[0] / (20 * NM))) < 1e-9
        return random.normal(size=x.shape) * ~at_nodes + [[0], [0], [1]]

    system = fm.System(mesh := fm.shapes.box((80 * NM, 20 * NM, NM), (4, 1, 1)), MS, 0.5, m=m)
    system.add(fm.Exchange(A))
    assert fm.evolve(system, 1e-13, adapt=True)["nodes"][0] == mesh.num_nodes


def test_a_round_pillar_with_a_wall_gets_its_true_section(monkeypatch):
    monkeypatch.setattr(curvature, "_MAX_STEPS", 150)  # The wall can slide and turn at no cost.
    mesh = fm.shapes.stack({"a": 40 * NM, "b": 40 * NM}, radius=5 * NM, h=4 * NM, dz=10 * NM)
    middle, K = mesh.bounds[:, 2].mean(), A / (5 * NM) ** 2
    system = fm.System(mesh, MS, m=lambda x: (1, 0, np.sinh((x[2] - middle) / (5 * NM))))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)))
    fine = fm.adapt(system, tol=0.01)
    wall = 4 * np.sqrt(A * K) * np.pi * (5 * NM) ** 2
    assert (fine.energy() + K * fine.mesh.volume()) / wall == pytest.approx(1, abs=0.01)


@pytest.mark.on_two
def test_the_trials_around_a_first_field_leave_a_soft_magnet_on_its_branch():
    """Both fields point up. But the opposite of the second, at 5 mT, would turn m down."""
    system = fm.System(fm.shapes.box((10 * NM,) * 3, (2, 2, 2)), MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(1e-3 * MS, (0, 0, 1)))
    fm.hysteresis(system, B=[(0.01, 0, 0.002)], adapt=True)
    assert fm.hysteresis(system, B=[(-5e-4, 0, 1e-4)], adapt=True)["mz"][0] > 0.9


def test_one_call_for_each_field_finds_an_onset_as_a_sweep_does():
    """A layer that a surface holds starts to turn when q tan(q T) = Ks / A."""
    T, Ks = 20 * NM, 3e-3
    q = brentq(lambda q: q * np.tan(q * T) - Ks / A, 1, 0.9999 * np.pi / 2 / T)
    system = fm.System(fm.shapes.stack({"a": T}, size=(10 * NM, 10 * NM), h=T), MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.SurfaceAnisotropy(Ks, "zmax", (0, 0, 1)))
    fields = -np.outer([0.94, 0.987, 1.013], (1e-5, 0, 1)) * 2 * A * q**2 / MS
    mz = np.array([fm.hysteresis(system, B=[B], adapt=True)["mz"][0] for B in fields])
    assert (mz < 0.9999).tolist() == [False, False, True]


@pytest.mark.parametrize(("soft", "h"), [(8e5, 30 * NM), (9.5e5, 4 * NM)])
def test_a_step_of_the_anisotropy_in_a_wire_of_two_solids_pins_a_wall(soft, h):
    """It does so up to B = ΔK / (2 Ms). The mesh is layered along the wire."""
    parts = {
        name: fm.solids.box((length, 4 * NM, 2 * NM)).translate((sign * length / 2, 0, 0))
        for name, length, sign in (("soft", 100 * NM, -1), ("hard", 60 * NM, 1))
    }
    system = fm.System(fm.Mesh.from_solids(parts, h), MS, m=fm.states.wall(4 * NM, -40 * NM))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy({"soft": soft, "hard": 1e6}, (0, 0, 1)))
    B = np.outer([0.5, 0.8, 0.97, 1.03], (0, 0, (1e6 - soft) / (2 * MS)))
    assert (fm.hysteresis(system, B=B, adapt=True)["mz"] > 0.9).tolist() == [False] * 3 + [True]


@pytest.mark.on_two
def test_stripes_that_one_layer_of_cells_cannot_hold_set_in_at_their_field():
    """The reference is a fine grid. The first cells are stable down to four fifths of its onset."""
    size, found = (100 * NM, 10 * NM, 40 * NM), []
    for mesh in (
        fm.Grid(size, (50, 1, 20), periodic="xy"),
        fm.shapes.box(size, (6, 1, 1), periodic="xy"),
    ):
        system = fm.System(mesh, 1.4e6, m=(0, 1, 0))
        system.add(fm.Exchange(2e-11), fm.UniaxialAnisotropy(6e5, (0, 0, 1)), fm.Demag())
        sizes = np.arange(0.4, 0.2, -0.002) if not found else found[0] * np.array([1.04, 0.97])
        table = fm.hysteresis(
            system,
            B=np.outer(sizes, (0, 1, 0)),
            adapt=0.025 if found else None,
            stop=lambda s: s.m.average()[1] < 0.9999,
        )
        found.append(table["By"][-1])
    assert (table["my"] < 0.9999).tolist() == [False, True]


@pytest.mark.parametrize("way", [1, -1], ids=["up", "down"])
def test_a_film_saturates_against_its_surface_anisotropy_in_the_right_field(way):
    T, Ks = 30 * NM, 1e-3
    q = brentq(lambda q: q * np.tanh(q * T) - Ks / A, 1, 1e10)
    mesh = fm.shapes.stack({"a": T}, size=(10 * NM, 10 * NM), h=10 * NM)
    system = fm.System(mesh, MS, m=(1, 0, 0.5))
    system.add(fm.Exchange(A), fm.SurfaceAnisotropy(Ks, "zmax"))
    sizes = np.array([0.5, 0.8, 0.985, 1.015, 1.2])[::way]
    table = fm.hysteresis(system, B=np.outer(sizes * 2 * A * q**2 / MS, (1, 0, 0)), adapt=True)
    assert (table["mx"] > 1 - 1e-5).tolist() == (sizes > 1).tolist()


def test_a_shallow_notch_frees_its_wall_as_on_fine_cells():
    wire = fm.solids.box((70 * NM, 12 * NM, 2 * NM))
    wire -= fm.solids.box((6 * NM, 4 * NM, 6 * NM)).translate((0, 6 * NM, 0))

    def freeing_field(mesh, sizes, adapt=None):
        system = fm.System(mesh, MS, m=fm.states.wall(5 * NM))
        system.add(fm.Exchange(A), fm.UniaxialAnisotropy(5e5, (0, 0, 1)))
        B = np.outer(sizes, (0, 0, 1))
        table = fm.hysteresis(system, B=B, adapt=adapt, stop=lambda s: abs(s.m.average()[2]) > 0.8)
        assert 1 < len(table) < len(sizes)
        return table["Bz"][-2:].mean()

    # The notch's corners are singular, so the error of a grid goes with h to the power 4/3.
    sizes = np.arange(0.1, 0.108, 0.0002)
    coarse, fine = (
        freeing_field(fm.Grid.from_solids(wire, h * NM, 2 * NM), sizes) for h in (1, 0.5)
    )
    exact = fine - (coarse - fine) / (2 ** (4 / 3) - 1)
    found = freeing_field(
        fm.Mesh.from_solids(wire, 12 * NM), exact * np.r_[0.5, 0.9:1.1:0.005], True
    )
    assert found == pytest.approx(exact, rel=0.015)


def test_a_reversed_disc_with_a_sharp_rim_becomes_a_skyrmion():
    def disc(x):
        return 0 * x[0], 0 * x[0], np.where(np.hypot(x[0], x[1]) < 10 * NM, -1, 1)

    system = fm.System(fm.shapes.box((50 * NM, 50 * NM, NM), (10, 10, 1)), 5.8e5, m=disc)
    system.add(fm.Exchange(1.5e-11), fm.UniaxialAnisotropy(5.9e5, (0, 0, 1)), fm.InterfaceDMI(3e-3))
    assert fm.skyrmion_number(fm.adapt(system, tol=0.01)) < -0.8
