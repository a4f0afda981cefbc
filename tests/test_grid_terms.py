"""The local terms on a grid, against closed forms and against finite elements."""

import numpy as np
import pytest
import ufl
from helpers import (
    CHARGE,
    GAMMA,
    HBAR,
    K_B,
    MS,
    MU0,
    MU_B,
    NM,
    A,
    assert_field_is_gradient,
    means,
    order,
    precession,
    twisted,
)
from scipy.optimize import brentq

import femag as fm

pytestmark = pytest.mark.parallel


def wire(length, n):
    return fm.Grid((length, NM, NM), (n, 1, 1))


def ragged():
    """Two magnets under a cap, with empty cells in them."""
    grid = fm.Grid.stack({"a": 3 * NM, "b": 2 * NM, "cap": NM}, (7 * NM, 6 * NM), h=1.4 * NM, dz=NM)

    def Ms(x):
        return MS * (np.hypot(x[0] - NM, x[1]) > 1.2 * NM)

    return fm.System(grid, {"a": Ms, "b": 1.2e6}, m=twisted)


class Biquadratic(fm.EnergyTerm):
    """Far from quadratic, with gradients, a branch, and the position."""

    B = fm.Parameter("J m")

    def density(self, m, B, x):
        slope = ufl.inner(ufl.grad(m), ufl.grad(m))
        local = ufl.conditional(ufl.gt(m[2], 0), m[2] ** 3, 0) + ufl.exp(m[0] * x[1] / 1e-8)
        return B * (slope**2 + 1e16 * m[1] * m[0].dx(1) * m[2].dx(0) + 1e32 * local)


class OwnExchange(fm.EnergyTerm):
    A = fm.Parameter("J/m")

    def density(self, m, A):
        return A * sum(ufl.dot(m.dx(k), m.dx(k)) for k in range(3))


ENERGIES = [
    lambda: fm.Exchange({"a": A, "b": 3 * A}),
    lambda: fm.Exchange(A * np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])),
    lambda: fm.InterfaceDMI({"a": 2e-3, "b": -1e-3}, normal=(0, 1, 2)),
    lambda: fm.BulkDMI(1e-3),
    lambda: fm.DMI("D2d", 1e-3),
    lambda: fm.UniaxialAnisotropy(1e5, lambda x: twisted(-x), Ku2=3e4),
    lambda: fm.CubicAnisotropy(1e5, ((1, 1, 0), (0, 0, 1)), Kc2=2e4),
    lambda: fm.SurfaceAnisotropy(1e-3, ("zmin", "xmax")),
    lambda: fm.SurfaceAnisotropy(1e-3, lambda x: np.abs(x[2]) < 1e-12, axis=(1, 0, 1)),
    lambda: fm.RKKY(-1e-3, ("a", "b"), J2=2e-4),
    lambda: fm.Zeeman(B=lambda x: 0.1 * np.array(twisted(x[::-1]))),
    lambda: Biquadratic(1e-28),
]


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("make", ENERGIES)
def test_each_field_is_the_derivative_of_its_energy_and_has_its_jacobian(make):
    system = ragged()
    system.add(term := make())
    assert_field_is_gradient(system, term)
    part, m = system.magnet.contribution(term), system.magnet.m
    v = 1e-6 * system.magnet.domain.random_vectors(1)
    change = (part.field(m + v, 0) - part.field(m - v, 0)) / 2
    size = np.abs(system.field(term).gather()[1]).max()
    assert part.jacobian(m, 0)(v) == pytest.approx(change, abs=1e-11 * size)


@pytest.mark.parametrize("kind", [fm.Exchange, OwnExchange])
def test_exchange_has_six_neighbours_and_the_harmonic_mean(kind):
    grid = fm.Grid((8 * NM, 6 * NM, 3 * NM), (4, 2, 3))

    def stiffness(x):
        return A * (2 + np.sin(x[0] / NM + 2 * x[1] / NM + x[2] / NM)) * (x[0] < 2 * NM)

    system = fm.System(grid, lambda x: MS * (1 + (x[2] > 0)), m=twisted)
    system.add(kind(stiffness))
    points, m = system.m.gather()
    offsets, a = (points[:, None] - points) / grid.h, stiffness(points.T)
    linked = np.abs(np.abs(offsets).sum(axis=2) - 1) < 1e-9
    harmonic = 2 * np.outer(a, a) / (a[:, None] + a + 1e-300)
    links = linked * harmonic * (offsets**2 / grid.h**2).sum(axis=2)
    H = 2 * (links @ m - links.sum(axis=1)[:, None] * m) / (MU0 * MS * (1 + (points[:, 2:] > 0)))
    assert system.field().gather()[1] == pytest.approx(H, abs=1e-12 * np.abs(H).max())


def smooth(x):
    """A state of a 10 nm cube that has no slope across any face."""
    x, y, z = np.sin(np.pi * x / (10 * NM))
    return np.cos(x + y * z), np.sin(x - z) + 0.3, 0.4 + y + z * x


@pytest.mark.long
@pytest.mark.parametrize(
    "make",
    [
        lambda: fm.Exchange(A),
        lambda: fm.InterfaceDMI(1e-3),
        lambda: fm.BulkDMI(1e-3),
        lambda: fm.CubicAnisotropy(1e5),
        lambda: Biquadratic(1e-28),
    ],
)
def test_energies_converge_at_second_order(make):
    def energy(n):
        system = fm.System(fm.Grid((10 * NM,) * 3, (n,) * 3), MS, m=smooth)
        system.add(make())
        return system.energy()

    changes = np.abs(np.diff([energy(n) for n in (8, 16, 32)]))
    assert order([2, 1], changes) > 1.85


@pytest.mark.long
def test_a_users_formula_has_the_energy_that_it_has_on_a_mesh():
    energies = []
    for make in (fm.Grid, fm.shapes.box):
        system = fm.System(make((10 * NM,) * 3, (20,) * 3), MS, m=smooth)
        system.add(Biquadratic(1e-28))
        energies.append(system.energy())
    assert energies[0] / energies[1] == pytest.approx(1, abs=0.03)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "axis", "sign"), [(fm.InterfaceDMI, 0, -1), (fm.BulkDMI, 1, 1)])
def test_dmi_tilts_m_at_an_edge_to_empty_cells(kind, axis, sign):
    K, D, steps, errors = 4e5, 3e-3, (1, 0.5, 0.25), []
    for h in steps:
        grid = wire(120 * NM, round(120 / h))
        system = fm.System(grid, lambda x: MS * (x[0] > -40 * NM), m=(0, 0, 1))
        system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), kind(D))
        fm.minimize(system, tol=1e-3)
        left, right = system.m.at([(-40 * NM, 0, 0), (60 * NM, 0, 0)])[:, axis]
        assert left == pytest.approx(-right, abs=1e-6)
        errors.append(abs(left - sign * D / (2 * np.sqrt(A * K))))
    assert errors[-1] < 3e-4
    assert order(steps, errors) == pytest.approx(2, abs=0.2)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("spacer", [{}, {"spacer": 2 * NM}])
def test_rkky_couples_layers_that_touch_or_have_empty_cells_between(spacer):
    layers = {"a": 2 * NM, **spacer, "b": 3 * NM}
    grid, J, J2 = fm.Grid.stack(layers, (8 * NM, 3 * NM), h=NM), -1e-3, 3e-4
    state = {"a": (1, 0, 0), "b": (0.6, 0.8, 0)}
    system = fm.System(grid, {"a": MS, "b": lambda x: MS * (x[0] < 2 * NM)}, m=state)
    system.add(exchange := fm.Exchange(A), drift := fm.ZhangLi((0, 0, 1e12), P=1))
    assert (system.energy(exchange) > 1e-22) == (not spacer)
    system.add(rkky := fm.RKKY(J, ("a", "b"), J2))
    assert system.energy() / (18 * NM**2) == pytest.approx(-J * 0.6 - J2 * 0.36)
    assert np.abs(system.field(drift).gather()[1]).max() < 1e-6
    pull = (J + 2 * J2 * 0.6) / (MU0 * MS * 3 * NM)
    assert system.field(rkky).average("b") == pytest.approx([pull, 0, 0], abs=1e-3)
    system.remove(rkky)
    assert (system.energy(exchange) > 1e-22) == (not spacer)


def test_rkky_takes_surfaces_on_a_grid_without_regions():
    grid = fm.Grid((3 * NM, 2 * NM, 7 * NM), h=NM)
    system = fm.System(grid, lambda x: MS * (np.cos(np.pi * x[2] / NM) < 0), m=(0, 0, 1))
    system.add(fm.RKKY(1e-3, (lambda x: x[2] < -0.4 * NM, lambda x: x[2] > 0.4 * NM)))
    assert system.energy() / NM**2 == pytest.approx(-1e-3 * 6)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["rkky", "surface"])
def test_terms_on_surfaces_converge_at_second_order(kind):
    """Each twists m against an easy axis. Half a wall from 0 to θ costs 2√(AK) (1 - cos θ)."""
    K, strength, steps, errors = 4e5, 4e-3, (1, 0.5, 0.25), []
    angle = np.linspace(0, np.pi / 2, 200_001)
    walls = 2 * np.sqrt(A * K) * (1 - np.cos(angle))
    for h in steps:
        grid = fm.Grid.stack({"a": 40 * NM, "b": 40 * NM}, (NM, NM), h=NM, dz=h * NM)
        system = fm.System(grid, MS, m={"a": (1, 0, 0.5), "b": (1, 0, -0.5)})
        system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (1, 0, 0)))
        if kind == "rkky":
            system.add(fm.RKKY(-strength, ("a", "b")))
            exact = (2 * walls + strength * np.cos(2 * angle)).min()
        else:
            system.add(fm.SurfaceAnisotropy(strength, "zmin"))
            exact = (walls - strength * np.sin(angle) ** 2).min()
        fm.minimize(system, tol=1e-3)
        errors.append(abs(system.energy() / NM**2 + K * 80 * NM - exact))
    assert errors[-1] < 1e-3 * strength
    assert order(steps, errors) > 1.8


def test_a_staircase_is_warned_of_as_a_surface():
    disc = fm.System(fm.Grid.stack({"disc": 4 * NM}, radius=6 * NM, h=NM), MS)
    disc.add(fm.SurfaceAnisotropy(1e-3, "zmax"))
    with pytest.warns(fm.FemagWarning, match="staircase"):
        disc.add(fm.SurfaceAnisotropy(1e-3, lambda x: np.hypot(x[0], x[1]) > 4.5 * NM))


@pytest.mark.long
def test_a_wall_drifts_against_the_current():
    j, alpha, width = 1e12, 0.1, np.sqrt(A / 2e5)
    system = fm.System(wire(200 * NM, 200), MS, alpha, GAMMA, fm.states.wall(width))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(2e5, (0, 0, 1)))
    system.add(fm.ZhangLi((j, 0, 0), P=0.8, xi=alpha))
    speed = -0.8 * MU_B * j / (CHARGE * MS * (1 + alpha**2))
    table = fm.evolve(system, 1e-10)
    assert 100 * NM * table["mz"][-1] / 1e-10 == pytest.approx(speed, rel=0.005)


def test_a_users_torque_takes_derivatives_up_to_the_edge():
    class Drift(fm.TorqueTerm):
        def field(self, m):
            return 1e-3 * ufl.cross(m, m.dx(0))

    k = 0.05 / NM
    system = fm.System(wire(9 * NM, 9), MS, m=lambda x: (np.cos(k * x[0]), np.sin(k * x[0]), 0))
    system.add(Drift())
    assert system.field().gather()[1][:, 2] == pytest.approx(1e-3 * k, rel=1e-3)


def test_the_spin_torques_have_their_fields():
    grid = fm.Grid.stack({"fixed": NM, "spacer": NM, "free": 2 * NM}, (5 * NM, 2 * NM), h=NM)
    system = fm.System(grid, {("fixed", "free"): MS}, m={"fixed": (0, 0, 1), "free": (1, 0, 0)})
    j, d = 1e11, 2 * NM
    system.add(
        fm.Slonczewski(j, "fixed", P=0.5, thickness=d, region="free"),
        fm.Slonczewski(j, (0, 0, 1), P=0.5, surface=grid.interface("free", "spacer")),
        fm.SpinOrbitTorque(j, (0, 0, 1), 0.5, d, region="free"),
    )
    for term in system.terms:
        exact = [0, -0.25 * HBAR * j / (MU0 * CHARGE * MS * d), 0]
        assert system.field(term).average("free") == pytest.approx(exact)


@pytest.mark.long
@pytest.mark.parametrize("method", [None, "dopri5", "tangent-plane", "bdf", "midpoint"])
def test_a_single_cell_precesses(method):
    system = fm.System(fm.Grid((NM,) * 3, (1, 1, 1)), MS, 0.1, GAMMA, (np.sin(1), 0, np.cos(1)))
    system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(H=(0, 0, 1e5)))
    table = fm.evolve(system, 1e-10, every=2e-11, method=method)
    assert means(table) == pytest.approx(precession(table["t"], 1e5, 0.1), abs=1e-3)


@pytest.mark.long
def test_cells_without_exchange_follow_langevins_law():
    grid, T = fm.Grid((200 * NM, 200 * NM, 4 * NM), h=4 * NM), 300
    system = fm.System(grid, MS, 1, GAMMA, (0, 0, 1))
    system.add(fm.Thermal(T, seed=1), fm.Zeeman(B=(0, 0, 3 * K_B * T / (MS * 64 * NM**3))))
    table = fm.evolve(system, 2e-10, every=5e-12, dt=2e-13)
    assert table["mz"][20:].mean() == pytest.approx(1 / np.tanh(3) - 1 / 3, abs=0.012)


@pytest.mark.long
def test_a_parameter_may_change_in_time():
    system = ragged()
    system.add(varying := fm.Exchange(lambda x, t: A * (1 + t / 1e-9 * (x[2] > 0))))
    system.t, other = 1e-9, ragged()
    other.add(fm.Exchange({"a": A, "b": 2 * A}))
    assert system.energy(varying) / other.energy() == pytest.approx(1, abs=1e-12)


def test_second_derivatives_are_refused():
    class Curvature(fm.EnergyTerm):
        def density(self, m):
            return ufl.div(ufl.grad(m[0])) ** 2

    with pytest.raises(fm.InputError, match="on a Grid.*only first derivatives"):
        ragged().add(Curvature())


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("split", [False, True])
def test_dmi_twists_a_weak_link_no_more_than_it_should(split):
    """A spiral turns by D / 2A per length, and not at all in a layer without DMI."""
    grid = fm.Grid.stack({"a": 10 * NM, "link": 2 * NM, "b": 10 * NM}, size=(NM, NM), h=2 * NM)
    system = fm.System(grid, MS, m=(1, 0.1, 0))
    system.add(fm.DMI(np.diag([0, 0, 1.0]), {("a", "b"): 2e-3}))
    link = fm.Exchange({"link": 1e-11} | ({} if split else {("a", "b"): 1e-11}))
    system.add(link, *[fm.Exchange({("a", "b"): 1e-11})] * split)
    link.A = dict(link.A) | {"link": 1e-12}
    fm.minimize(system)
    low, high = system.m.at([(0, 0, -6 * NM), (0, 0, 6 * NM)])
    assert np.arccos(low @ high) == pytest.approx(1.0, rel=0.02)


def test_a_map_of_material_keeps_its_steps_on_a_finer_grid(folder):
    size, values = (40 * NM, 8 * NM, 4 * NM), np.array([1e5, 1e6, 0, 1e6])
    coarse, fine = fm.Grid(size, (4, 1, 1)), fm.Grid(size, (16, 2, 1))
    domain = fm.System(coarse, MS).magnet.domain
    Ms = fm.Field(domain, values[domain.ids], "Ms", "A/m")
    Ms.save(folder / "Ms.ovf")
    for given in (Ms, fm.Field.read(folder / "Ms.ovf", fine)):
        system = fm.System(fine, given, m=(1, 0, 0))
        assert len(system.m.gather()[0]) == 24
        assert system.moment()[0] / np.prod(size) == pytest.approx(values.mean())


def frequencies(mesh, count, *terms):
    """Return the lowest modes of a magnet along z, as fields."""
    system = fm.System(mesh, MS, 0.01, GAMMA, m=(0, 0, 1))
    system.add(*terms)
    return 2 * np.pi * fm.eigenmodes(system, count).frequencies / GAMMA


def test_an_oblique_exchange_tensor_relaxes_across_free_faces():
    tensor = A * np.array([[1, 0.3, 0.6], [0.3, 1, -0.2], [0.6, -0.2, 1]])

    def waves(mesh):
        return frequencies(mesh, 3, fm.Exchange(tensor), fm.Zeeman(H=(0, 0, 1e4)))[1:] - 1e4

    # Along a thin wire, the two slopes across it take the least energy.
    along = 1 / np.linalg.inv(tensor)[0, 0]
    exact = 2 * along * (np.pi * np.array([1, 2]) / (60 * NM)) ** 2 / (MU0 * MS)
    assert waves(fm.Grid((60 * NM, NM, NM), (40, 1, 1))) == pytest.approx(exact, rel=0.003)
    size = (60 * NM, 40 * NM, NM)
    by_elements = waves(fm.shapes.box(size, cells=(30, 20, 1)))
    assert waves(fm.Grid(size, (10, 10, 1))) == pytest.approx(by_elements, rel=0.015)


@pytest.mark.parametrize("stiffnesses", [(1e-11, 1e-11), (2e-11, 3e-12)])
def test_an_anisotropy_on_an_inner_interface_pins_as_in_the_continuum(stiffnesses):
    thicknesses = np.array([4 * NM, 8 * NM])

    def pull(H):
        k = np.sqrt(MU0 * MS * H / (2 * np.array(stiffnesses)))
        return stiffnesses @ (k * np.tan(k * thicknesses)) - 4e-3

    highest = 2 * stiffnesses[1] * (np.pi / (2 * thicknesses[1])) ** 2 / (MU0 * MS)
    grid = fm.Grid.stack({"a": 4 * NM, "b": 8 * NM}, size=(2 * NM, 2 * NM), h=2 * NM, dz=NM)
    exchange = fm.Exchange(dict(zip("ab", stiffnesses, strict=True)))
    pinning = fm.SurfaceAnisotropy({"a": 2e-3, "b": 6e-3}, grid.interface("a", "b"))
    exact = brentq(pull, 1, 0.999 * highest)
    assert frequencies(grid, 1, exchange, pinning) == pytest.approx([exact], rel=0.005)
