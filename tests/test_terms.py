"""The local energies and RKKY: values, signs, and fields that are their gradients."""

import numpy as np
import pytest
import ufl
from helpers import (
    GAMMA,
    MS,
    MU0,
    NM,
    A,
    assert_field_is_gradient,
    bilayer,
    cube,
    order,
    rod,
    twisted,
    whole_arrays,
)
from mpi4py import MPI

import femag as fm

pytestmark = pytest.mark.parallel
TENSOR = A * np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
TILTED_AXES = ((1, 1, 0), (-1, 1, 1))


class Magnetoelastic(fm.EnergyTerm):
    B = fm.Parameter("J/m^3")
    strain = fm.Parameter("1", shape=(3, 3))

    def density(self, m, B, strain):
        return B * ufl.dot(m, strain * m)


class Kinked(fm.EnergyTerm):
    H = fm.Parameter("A/m")

    def density(self, m, H, Ms):
        return -MU0 * Ms * H * abs(m[0] - 0.123)


@pytest.fixture(scope="module")
def mesh():
    return bilayer()


@pytest.mark.parametrize(
    "make",
    [
        lambda mesh: fm.Exchange({"soft": A, "hard": 3 * A}),
        lambda mesh: fm.Exchange({"soft": TENSOR, "hard": lambda x: A * (2 + x[0] / (9 * NM))}),
        lambda mesh: fm.Zeeman(H={"soft": (1e4, 0, 2e4), "hard": twisted}),
        lambda mesh: fm.UniaxialAnisotropy({"soft": 1e4, "hard": 5e5}, twisted),
        lambda mesh: fm.UniaxialAnisotropy(1e5, (1, 2, 3), Ku2={"hard": -4e4}),
        lambda mesh: fm.CubicAnisotropy(1e5, {"soft": np.eye(3), "hard": TILTED_AXES}, Kc2=3e4),
        lambda mesh: fm.SurfaceAnisotropy(1e-3, ("xmin", mesh.interface("soft", "hard"))),
        lambda mesh: fm.InterfaceDMI({"soft": 1e-3, "hard": -2e-3}, normal=(0, 1, 1)),
        lambda mesh: fm.BulkDMI({"hard": 1e-3}),
        lambda mesh: fm.DMI(1e-3 * np.arange(9).reshape(3, 3)),
        lambda mesh: Magnetoelastic(1e7, {"soft": TENSOR * 1e8}),
        lambda mesh: Kinked(H=1e4),
    ],
)
def test_each_field_is_the_gradient_of_its_energy(mesh, make):
    system, term = fm.System(mesh, {"soft": MS, "hard": MS / 3}, m=twisted), make(mesh)
    system.add(term)
    assert_field_is_gradient(system, term)


def density(mesh, m, term):
    system = fm.System(mesh, MS, m=m)
    system.add(term)
    return system.energy() / mesh.volume()


def test_a_spirals_exchange_energy_converges_at_second_order():
    k, sizes = np.array([0.3, -0.2, 0.1]) / NM, np.array([2, 4, 8])

    def spiral(x):
        return np.cos(k @ x), np.sin(k @ x), 0

    for stiffness, exact in ((A, A * k @ k), (TENSOR, k @ TENSOR @ k)):
        errors = [
            abs(density(cube(4 * NM, n), spiral, fm.Exchange(stiffness)) / exact - 1) for n in sizes
        ]
        assert errors[-1] < 0.01
        assert order(1 / sizes, errors) == pytest.approx(2, abs=0.1)


def test_anisotropies_have_their_closed_forms():
    mesh, m = cube(), np.array([2, 3, 6]) / 7
    uniaxial = fm.UniaxialAnisotropy(1e5, (0, 0, 2), Ku2=2e4)
    assert density(mesh, m, uniaxial) == pytest.approx(-1e5 * m[2] ** 2 - 2e4 * m[2] ** 4)
    for direction, exact in (((1, 1, 0), 0), ((1, 0, 0), 1e5 / 4), ((2**0.5, 0, 1), 1e5 / 3 + 1e3)):
        for axes in (((1, 1, 0), (0, 0, 1)), lambda x: ((1, 1, 0 * x[0]), (-1, 1, 0))):
            cubic = fm.CubicAnisotropy(1e5, axes, Kc2=27e3)
            assert density(mesh, direction, cubic) == pytest.approx(exact, abs=1e-6)


def test_surface_anisotropy_counts_each_face_once(mesh):
    system = fm.System(mesh, {"soft": MS, "hard": MS}, m=(0.6, 0, 0.8))
    for surface, axis, area in (
        ("zmin", None, 48 * 0.64),
        ("xmax", None, 30 * 0.36),
        (mesh.interface("soft", "hard"), None, 48 * 0.64),
        (mesh.interface("cap", "hard"), (1, 0, 0), 48 * 0.36),
    ):
        system.add(term := fm.SurfaceAnisotropy(1e-3, surface, axis))
        assert system.energy(term) / (-1e-3 * NM**2) == pytest.approx(area)


@pytest.mark.parametrize(
    ("term", "helix", "cycloid"),
    [
        (fm.BulkDMI(1e-3), -1, 0),
        (fm.DMI("T", D=1e-3), -1, 0),
        (fm.InterfaceDMI(1e-3), 0, -1),
        (fm.InterfaceDMI(1e-3, normal=(0, 0, -1)), 0, 1),
        (fm.DMI("Cnv", D=1e-3), 0, -1),
        (fm.DMI("D2d", D=1e-3), 1, 0),
    ],
)
def test_dmi_prefers_its_chirality(term, helix, cycloid):
    """Along x, the helix turns from y to z, and the cycloid from z to x."""
    k, mesh = 0.02 / NM, rod(20 * NM, 20)
    found = [
        density(mesh, lambda x: (0, np.cos(k * x[0]), np.sin(k * x[0])), term),
        density(mesh, lambda x: (np.sin(k * x[0]), 0, np.cos(k * x[0])), term),
    ]
    assert np.divide(found, 1e-3 * k) == pytest.approx([helix, cycloid], abs=1e-3)


def test_the_general_dmi_holds_the_special_ones(mesh):
    for special, general in ((fm.BulkDMI(1e-3), "T"), (fm.InterfaceDMI(1e-3), "Cnv")):
        assert density(mesh, twisted, fm.DMI(general, D=1e-3)) == pytest.approx(
            density(mesh, twisted, special)
        )


def test_a_nonlinear_term_precesses_at_its_frequency():
    system = fm.System(cube(), MS, 0, GAMMA, (0.6, 0, 0.8))
    system.add(fm.UniaxialAnisotropy(1e5, (0, 0, 1), Ku2=1e5))
    fm.evolve(system, 5e-11, tol=1e-7)
    phi = GAMMA * 5e-11 * (2e5 * 0.8 + 4e5 * 0.8**3) / (MU0 * MS)
    assert system.m.average() == pytest.approx(
        [0.6 * np.cos(phi), 0.6 * np.sin(phi), 0.8], abs=1e-4
    )


def offset_plates():
    """Plates with unrelated meshes, 1 nm apart, that overlap by 6 × 5 nm."""
    parts = [
        whole_arrays(fm.shapes.box((9 * NM, 7 * NM, NM), **how, comm=MPI.COMM_SELF))
        for how in ({"cells": (4, 3, 1)}, {"h": 1.3 * NM})
    ]
    (p, c), (q, d) = parts
    tags = [1] * len(c) + [2] * len(d)
    return fm.Mesh.from_arrays(
        np.vstack([p, q + np.array([3, 2, 2])]), np.vstack([c, d + len(p)]), NM, tags
    )


@pytest.mark.parametrize("J2", [0, 4e-4])
def test_rkky_couples_over_the_exact_overlap(mesh, J2):
    spacer = (mesh.interface("soft", "hard"), mesh.interface("hard", "cap"))
    for where, (a, b), between, area in (
        (mesh, ("soft", "cap"), ("soft", "cap"), 48),
        (mesh, ("soft", "cap"), spacer, 48),
        (offset_plates(), (1, 2), (2, 1), 30),
    ):
        system = fm.System(where, {a: MS, b: MS / 2}, m={a: (1, 0, 0), b: (0.6, 0.8, 0)})
        system.add(fm.RKKY(-1e-3, between, J2))
        assert system.energy() / NM**2 == pytest.approx(area * (0.6e-3 - 0.36 * J2))
        system.m = twisted
        assert_field_is_gradient(system, "rkky")


def test_rkky_pairs_points_that_lie_above_each_other():
    system = fm.System(offset_plates(), MS)
    system.add(fm.RKKY(1e-3, (1, 2)))
    system.m = lambda x: (np.cos(x[0] / (9 * NM)), np.sin(x[0] / (9 * NM)), 0)
    assert system.energy() / (-1e-3 * 30 * NM**2) == pytest.approx(1, abs=0.01)


def test_rkky_layers_on_different_ranks_precess_about_each_other():
    layers = {"a": 4 * NM, "spacer": 4 * NM, "b": 4 * NM}
    mesh = fm.shapes.stack(layers, size=(2 * NM, 2 * NM), h=4 * NM)
    system = fm.System(
        mesh, {"a": MS, "b": MS}, 0, GAMMA, {"a": (0.6, 0, 0.8), "b": (-0.6, 0, 0.8)}
    )
    system.add(fm.Exchange(100 * A), fm.RKKY(-1e-4, ("a", "b"), J2=2e-5))
    fm.evolve(system, 5e-11, method="tangent-plane")
    phi = GAMMA * 5e-11 * 1.6 * (-1e-4 + 4e-5 * 0.28) / (MU0 * MS * 4 * NM)
    assert system.m.average("a")[:2] == pytest.approx(
        [0.6 * np.cos(phi), 0.6 * np.sin(phi)], abs=2e-3
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fm.CubicAnisotropy(1e4, ((1, 0, 0), (1, 1, 0))), "not orthogonal"),
        (lambda: fm.CubicAnisotropy(1e4, lambda x: ((1, 0, 0), (0.1, 1, 0))), "not orthogonal"),
        (lambda: fm.UniaxialAnisotropy(1e4, (0, 0, 0)), "axis is the zero vector"),
        (
            lambda: fm.UniaxialAnisotropy(1e4, {"soft": (0, 0, 1)}),
            "zero vector.*where the term acts",
        ),
        (lambda: fm.Exchange(A * np.triu(np.ones((3, 3)))), "symmetric and positive definite"),
        (lambda: fm.SurfaceAnisotropy(1e-3, "zmax"), "empty on the magnet"),
        (lambda: fm.SurfaceAnisotropy(1e-3, lambda x: x[0] > 1), "is empty"),
        (lambda: fm.RKKY(1e-3, ("xmin", "xmax")), "do not face each other"),
        (lambda: fm.RKKY(1e-3, ("soft", "hard")), "do not face each other"),
        (lambda: fm.RKKY(1e-3, ("soft", "cap")), "'cap' is not magnetic"),
        (lambda: fm.RKKY(1e-3, ("soft", "free")), "unknown surface 'free'.*regions are"),
        (lambda: fm.RKKY(1e-3, "soft"), "two different"),
        (lambda: fm.DMI("D2", D=1e-3), "Did you mean 'D2d'"),
        (lambda: Magnetoelastic(B=1e7), "needs strain"),
    ],
)
def test_bad_terms_are_refused(mesh, make, message):
    with pytest.raises(fm.InputError, match=message):
        fm.System(mesh, {"soft": MS, "hard": MS}).add(make())


def test_the_states_have_their_skyrmion_numbers():
    mesh = fm.shapes.cylinder(30 * NM, 4 * NM, 3 * NM)
    for state, number in (
        (fm.states.skyrmion(8 * NM), -1),
        (fm.states.skyrmion(8 * NM, polarity=1, helicity=np.pi / 2), 1),
        (fm.states.vortex(core=5 * NM), 0.5),
        (fm.states.vortex(core=5 * NM, circulation=-1, polarity=-1), -0.5),
        (fm.states.wall(4 * NM), 0),
    ):
        assert fm.skyrmion_number(fm.System(mesh, MS, m=state)) == pytest.approx(number, abs=1e-4)
    x = np.array([[8 * NM, 0], [0, 0], [0, 0]])
    assert pytest.approx(np.array([[1, 0, 0], [0, 0, -1]])) == fm.states.skyrmion(8 * NM)(x).T
    assert (
        pytest.approx(np.array([[0, 1, 0], [0, 0, 1]]), abs=1e-6) == fm.states.vortex(core=NM)(x).T
    )


def test_terms_may_be_zero(mesh):
    system = fm.System(mesh, MS, 0.1, m=(1, 0, 0))
    system.add(fm.Exchange(0), fm.UniaxialAnisotropy(0, (0, 0, 1)), fm.SurfaceAnisotropy(0, "zmin"))
    system.add(fm.DMI(np.zeros((3, 3))), fm.CubicAnisotropy({}), fm.Zeeman(B=(0, 0, 0)))
    assert fm.minimize(system).energy == 0
    assert fm.evolve(system, 1e-9)["mx"][-1] == pytest.approx(1)


def test_polynomial_anisotropies_run_at_every_stage_with_the_assembled_field():
    def axes(x):
        return (np.cos(x[0] / NM), np.sin(x[0] / NM), 0), (0, 0, 1)

    def field(K):
        system = fm.System(bilayer(), {"soft": MS, "hard": MS / 2}, 0.1, m=twisted)
        system.add(
            fm.CubicAnisotropy({"soft": K}, axes, -2e4), fm.UniaxialAnisotropy(K, (1, 2, 3), 3e4)
        )
        found = system.field().gather()[1]
        fm.timings(reset=True)
        fm.evolve(system, 1e-12)
        return found, "assembled field" in fm.timings()

    (fast, assembles), (slow, must) = field(5e4), field(lambda t: 5e4)
    assert (assembles, must) == (False, True)
    assert fast == pytest.approx(slow, abs=1e-4)


@pytest.mark.parametrize("power", [2, 4])
def test_a_rare_branch_of_a_density_is_not_taken_for_a_polynomial(power):
    class Stop(fm.EnergyTerm):
        K = fm.Parameter("J/m^3")

        def density(self, m, K):
            return K * (m[0] ** power + ufl.max_value(-m[2] - 0.99, 0))

    system = fm.System(cube(), MS, m=(0, 0, -1))
    system.add(Stop(1e5))
    assert system.field().average()[2] == pytest.approx(1e5 / (MU0 * MS))
