"""Regions between which m may jump, their coupling, and energies by region."""

import numpy as np
import pytest
from helpers import MS, MU0, NM, A, aharoni, assert_field_is_gradient, twisted
from scipy.optimize import brentq, minimize_scalar

import femag as fm

both = pytest.mark.parametrize("stack", [fm.shapes.stack, fm.Grid.stack], ids=["mesh", "grid"])
KU, WIDTH = 1e6, np.sqrt(A / 1e6)


def pair(stack, thickness=2 * NM, dz=NM, **options):
    mesh = stack({"a": thickness, "b": thickness}, size=(8 * NM, 6 * NM), h=2 * NM, dz=dz)
    return fm.System(mesh, MS, 0.1, separate=True, **options)


def bar(stack, J, dz=0.25 * NM):
    """Two grains with a wall on their boundary."""
    mesh = stack({"a": 32 * NM, "b": 32 * NM}, size=(NM, NM), h=NM, dz=dz)
    system = fm.System(mesh, MS, m=fm.states.wall(WIDTH, normal=(0, 0, 1)), separate=[("a", "b")])
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(KU, (0, 0, 1)), fm.InterfaceExchange(J))
    return system


@pytest.mark.parallel
@both
def test_the_coupling_is_minus_j_cos_per_area(stack):
    system = pair(stack, m=lambda x: np.where(x[2] > 0, [[0.6], [0.8], [0]], [[1], [0], [0]]))
    terms = fm.InterfaceExchange(2e-3), fm.InterfaceExchange({"b": -1e-3}, ("b", "a"))
    system.add(fm.Exchange(A), *terms, fm.RKKY(1e-3, ("a", "b"), J2=4e-4))
    energies = [system.energy(term) / (48 * NM**2) for term in system.terms]
    assert energies == pytest.approx([0, -1.2e-3, 6e-4, -6e-4 - 1.44e-4], abs=1e-12)
    pull = 2e-3 / (MU0 * MS * 2 * NM) * np.array([0.6, 0.8, 0])
    assert system.field(terms[0]).average("a") == pytest.approx(pull, abs=1e-6)
    assert system.energy(terms[0], "a") / system.energy(terms[0]) == pytest.approx(0.5)
    system.m = {"a": twisted, "b": lambda x: twisted(-2 * x)}
    for term in system.terms[1:] if isinstance(system.mesh, fm.Grid) else ():
        assert_field_is_gradient(system, term)


@pytest.mark.filterwarnings("ignore:J = .* is stiffer")
@both
@pytest.mark.parametrize("J", [0, 1e-3, 1e-2, 10.0])
def test_a_wall_on_a_boundary_costs_from_nothing_to_its_whole_energy(stack, J):
    """Each side has 2√(AK) (1 - cos θ) up to the angle θ, and the boundary J (1 + cos 2θ)."""
    system, half = bar(stack, J), 2 * np.sqrt(A * KU)
    assert fm.minimize(system).iterations < 100
    cosine = min(half / (2 * J), 1) if J else 1
    wall = system.energy() / NM**2 + J + KU * 64 * NM
    assert wall == pytest.approx(2 * half * (1 - cosine) + 2 * J * cosine**2, rel=3e-3, abs=1e-9)


def depinning(j):
    """The field over H_K up to which the two sides' first integrals carry the boundary's torque."""

    def field(left, right):
        return (np.sin(right) ** 2 - np.sin(left) ** 2) / (4 - 2 * np.cos(left) + 2 * np.cos(right))

    def balanced(right):
        def gap(left):
            slope = np.sin(left) ** 2 + 2 * field(left, right) * (1 - np.cos(left))
            return slope - (j * np.sin(right - left)) ** 2

        return -field(brentq(gap, 0, right), right)

    return -minimize_scalar(balanced, bounds=(0.3, 3.0)).fun


@both
@pytest.mark.parametrize("j", [0.3, 2.0])
def test_a_weak_boundary_pins_a_wall(stack, j):
    system = bar(stack, j * 2 * np.sqrt(A * KU))
    limit = depinning(j) * 2 * KU / (MU0 * MS)
    loop = fm.hysteresis(system, H=np.outer([0, 0.5, 0.9, 0.99, 1.01], (0, 0, limit)))
    assert loop["m"][-2] < 0.5
    assert loop["m"][-1] > 0.99


@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("method", ["coulomb", "fredkin-koehler", "grid"])
def test_demag_sees_the_charges_of_a_jump(method):
    """Opposite halves have twice the energy of two halves alone, less that of the whole."""
    system = pair(fm.Grid.stack if method == "grid" else fm.shapes.stack)
    system.add(fm.Demag(None if method == "grid" else method))
    half, whole, unit = aharoni((8, 6, 2)), aharoni((8, 6, 4)), MU0 * MS**2 / 2 * 192 * NM**3
    for k in (0, 2):
        for sign, factor in ((1, whole[k]), (-1, 2 * half[k] - whole[k])):
            system.m = {"a": np.eye(3)[k], "b": sign * np.eye(3)[k]}
            assert system.energy() / unit == pytest.approx(factor, abs=2e-3)
    system.m = {"a": twisted, "b": lambda x: twisted(-2 * x)}
    assert_field_is_gradient(system, "demag")


@pytest.mark.parallel
@both
def test_only_the_named_pairs_are_apart(stack):
    mesh = stack(dict.fromkeys("abc", 2 * NM), size=(4 * NM, 4 * NM), h=2 * NM, dz=NM)
    system = fm.System(mesh, MS, m={"a": (0, 0, 1), ("b", "c"): (0, 0, -1)}, separate=[("a", "b")])
    system.add(fm.Exchange(A))
    assert system.energy() / (A * NM) == pytest.approx(0, abs=1e-9)
    system.m = {("a", "b"): (0, 0, 1), "c": (1, 0, 0)}
    assert system.energy() / (A * NM) > 1
    with pytest.raises(fm.InputError, match="separate=True"):
        system.add(fm.InterfaceExchange(1e-3, ("b", "c")))
    for bad in ("a", [("a", "d")], [("a", ("a", "b"))], 3):
        with pytest.raises(fm.InputError, match="separate|unknown region"):
            fm.System(mesh, MS, separate=bad)
    with pytest.warns(fm.FemagWarning, match="no effect"):
        fm.System(mesh, MS, separate=[("a", "c")])


@pytest.mark.parallel
@both
def test_a_jump_is_stored_and_resumed_whole(stack, folder):
    def run(until, **options):
        system = pair(stack, m={"a": twisted, "b": (0, -1, 0.2)})
        system.add(fm.Exchange(A), fm.InterfaceExchange(-1e-3))
        fm.evolve(system, until, method="rk4", dt=1e-14, **options)
        return system

    run(1e-13, output=folder, snapshots=1e-13)
    resumed, whole = run(2e-13, output=folder, snapshots=1e-13, resume=True), run(2e-13)
    assert resumed.m.gather()[1] == pytest.approx(whole.m.gather()[1], abs=1e-12)
    values = resumed.m.gather()
    for given in (fm.Field.read(folder, resumed.mesh), values, values[1]):
        resumed.m = (1, 0, 0)
        resumed.m = given
        assert resumed.m.gather()[1] == pytest.approx(values[1], abs=1e-15)
    other = pair(fm.shapes.stack, dz=NM / 2, m=pair(stack, m={"a": (1, 0, 0), "b": (-1, 0, 0)}).m)
    assert other.m.average("b") == pytest.approx([-1, 0, 0])
    with pytest.raises(fm.InputError, match="gather"):
        other.m = values[1]
    with pytest.raises(fm.InputError, match="not this magnet's nodes"):
        resumed.m = values[0][::-1], values[1]


@pytest.mark.parallel
@pytest.mark.long
def test_spin_diffusion_sees_a_jump(folder):
    """A current that meets the opposite m at once leaves the spin 2 β j λ µB / (4 e D0) there."""
    mesh = fm.shapes.stack({"a": 30 * NM, "b": 30 * NM}, size=(NM, NM), h=NM, dz=NM / 2)
    system = fm.System(mesh, MS, 0.1, m={"a": (0, 0, 1), "b": (0, 0, -1)}, separate=True)
    metal = fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=4 * NM, lambda_J=2 * NM, beta=0.5)
    system.add(transport := fm.SpinDiffusion({("a", "b"): metal}, j=(0, 0, 1e11)))
    s = 9.2740100783e-24 / 1.602176634e-19 * 0.5 * 1e11 * 4 * NM / 2e-3
    assert np.abs(transport.accumulation.at((0, 0, 0))) == pytest.approx(
        [0, 0, s], rel=2e-3, abs=1e-6
    )
    fm.evolve(system, 1e-14, output=folder, snapshots=1e-14)
    assert np.array_equal(fm.Field.read(folder, mesh).gather()[1], system.m.gather()[1])


@pytest.mark.parallel
@both
def test_energies_by_region_and_their_density(stack):
    system = pair(stack, m=(0.6, 0, 0.8))
    system = fm.System(system.mesh, {"a": MS, "b": 2 * MS}, m=system.m)
    system.add(fm.Zeeman(B={"a": (0.1, 0, 0)}), fm.UniaxialAnisotropy({"b": KU}, (0, 0, 1)))
    system.add(fm.SurfaceAnisotropy(1e-3, "zmax", (1, 0, 0)))
    volume, shares = 96 * NM**3, [[system.energy(t, r) for r in "ab"] for t in system.terms]
    expected = [[-0.06 * MS, 0], [0, system.energy("uniaxial_anisotropy") / volume], [0, -1.8e5]]
    assert np.array(shares) / volume == pytest.approx(np.array(expected))
    system.m = twisted
    system.add(fm.Exchange(A), fm.InterfaceDMI(1e-3), fm.CubicAnisotropy(1e4), fm.Demag())
    for term in (*system.terms, None):
        density = system.energy_density(term)
        assert density.unit == "J/m^3"
        assert density.average() == pytest.approx(system.energy(term) / (2 * volume))


@pytest.mark.parametrize("later", [False, True])
def test_a_fixed_region_keeps_its_own_direction_on_the_nodes_that_it_shares(later):
    mesh = fm.shapes.stack({"a": NM, "b": 2 * NM}, size=(2 * NM, 2 * NM), h=NM)
    system = fm.System(mesh, MS, m={"a": (1, 0, 0), "b": (0, 1, 0)}, fixed=None if later else "a")
    system.fixed = "a"
    system.add(fm.Exchange(A))
    fm.minimize(system)
    assert system.m.average("b") == pytest.approx([1, 0, 0], abs=1e-4)


def test_a_field_of_one_region_does_not_act_in_the_next():
    mesh = fm.shapes.stack({"a": NM, "b": NM}, size=(2 * NM, 2 * NM), h=NM)
    H = (1e5 * fm.System(mesh, {"a": MS}, m=(1, 0, 0)).m).with_unit("A/m")
    system = fm.System(mesh, MS, m=(1, 0, 0))
    system.add(fm.Zeeman(H=H))
    assert system.energy() / (MU0 * MS * 1e5 * mesh.volume("a")) == pytest.approx(-1)


def test_a_field_keeps_its_jump_on_another_mesh():
    layers, size = {"a": 2 * NM, "b": 2 * NM}, (12 * NM, 8 * NM)
    m = {"a": (0, 0, 1), "b": (0, 0, -1)}
    system = fm.System(fm.shapes.stack(layers, size, h=4 * NM), MS, m=m, separate=True)
    moved = system.m.on(fm.shapes.stack(layers, size, h=3 * NM, dz=NM))
    for name in layers:
        assert moved.average(name) == pytest.approx(m[name], abs=1e-9)
