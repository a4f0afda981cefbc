"""Given strains, and elastic bodies at rest."""

import numpy as np
import pytest
from crystals import STACKS, crystal
from helpers import MU0, NM, twisted
from mpi4py import MPI
from nickel import B1, B2, C11, C12, C44, GYRO, L100, L111, MS, RHO, box, nickel, on_both, plain
from scipy.spatial.transform import Rotation
from test_ranks_agree import assert_ranks_agree

import femag as fm
from femag.core.requirements import dolfinx

pytestmark = pytest.mark.parallel
STRAIN = 1e-4 * np.array([[3, 1, -2], [1, -1, 4], [-2, 4, 2]])
TURN = Rotation.from_rotvec((0.3, -0.5, 0.8)).as_matrix()
#: The anisotropy that a free crystal gets from its own strain.
KC1 = 9 / 4 * ((C11 - C12) * L100**2 - 2 * C44 * L111**2)


def density(strain, m):
    off = strain - np.diag(np.diag(strain))
    return B1 * np.diag(strain) @ (m**2 - 1 / 3) + B2 * m @ off @ m


@on_both
def test_a_given_strain_has_its_energy_in_the_axes_of_each_grain(kind):
    mesh = STACKS[kind]({"a": 2 * NM, "b": 2 * NM}, (2 * NM, 2 * NM), h=2 * NM)
    m = np.array([2, 3, 6]) / 7
    system = fm.System(mesh, MS, m=m)
    system.add(fm.Magnetoelastic(B1, B2, STRAIN, axes={"a": np.eye(3), "b": TURN[:2]}))
    expected = density(STRAIN, m), density(TURN @ STRAIN @ TURN.T, TURN @ m)
    assert [system.energy(region=k) / (2 * NM) ** 3 for k in "ab"] == pytest.approx(expected)


@on_both
@pytest.mark.parametrize("stretch", [3e-5, -3e-5])
def test_a_positive_magnetostriction_turns_m_along_a_tension(kind, stretch):
    system = fm.System(box(kind), MS, m=(1, 1, 0))
    moduli = {"C11": C11, "C12": C12, "C44": C44}
    tension = np.diag([1e-3, 0, 0])
    system.add(fm.Magnetoelastic.from_magnetostriction(stretch, stretch, tension, **moduli))
    fm.minimize(system)
    assert abs(system.m.average()[0]) == pytest.approx(float(stretch > 0), abs=1e-3)


@on_both
def test_a_dolfinx_function_is_a_strain(kind):
    theirs = dolfinx.mesh.create_box(MPI.COMM_WORLD, [(-3, -2, -2), (3, 2, 2)], (3, 2, 2))
    copied = fm.Mesh.from_dolfinx(theirs, NM)
    strain = dolfinx.fem.Function(dolfinx.fem.functionspace(theirs, ("Lagrange", 2, (3, 3))))
    strain.interpolate(lambda x: np.outer(STRAIN, 1 + x[0]))
    system = fm.System(copied if kind == "mesh" else box(kind), MS, m=twisted)
    system.add(
        fm.Magnetoelastic(B1, B2, strain),
        fm.Magnetoelastic(B1, B2, lambda x: np.multiply.outer(STRAIN, 1 + x[0] / NM), name="same"),
    )
    assert system.energy("magnetoelastic") == pytest.approx(system.energy("same"), rel=1e-9, abs=0)
    other = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
    unscaled = dolfinx.fem.Function(dolfinx.fem.functionspace(other, ("DG", 0, (3, 3))))
    with pytest.raises(fm.InputError, match="must cover that in metres"):
        system.add(fm.Magnetoelastic(B1, B2, unscaled))


@on_both
@pytest.mark.parametrize("angle", [0, 15, 45, 90])
def test_a_film_takes_power_from_a_strain_by_the_angle_of_its_field(kind, angle):
    along = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0])
    system = fm.System(box(kind, (4, 4, 2), (2, 2, 1), periodic="xy"), MS, 0.02, m=along)
    system.add(fm.Exchange(1e-11), fm.Demag(), fm.Zeeman(B=0.05 * along))
    drive = fm.Magnetoelastic(B1, B2, np.diag([1e-6j, 0, 0]))
    power = fm.susceptibility(system, drive, 5.0646e9)["power"][0] / (32 * NM**3)
    assert power == pytest.approx(3.285e8 * np.sin(np.radians(2 * angle)) ** 2, rel=0.003, abs=1)


@pytest.mark.long
def test_a_surface_wave_drives_the_same_motion_in_time_as_by_its_phasor():
    wave = fm.RayleighWave(5e9, 1e-5, 240e9, 80e9, 8000, surface=50 * NM)
    mesh = fm.Grid((wave.wavelength, 20 * NM, 20 * NM), (16, 1, 1), periodic="xy")
    system = fm.System(mesh, MS, 0.2, m=(1, 1, 0))
    system.add(fm.Exchange(1e-11), fm.Demag(), fm.Zeeman(B=(0.04, 0.04, 0)))
    found = fm.susceptibility(system, fm.Magnetoelastic(B1, B2, wave.phasor), 5e9)
    bloch = fm.susceptibility(system, fm.Magnetoelastic(B1, B2, wave.profile), 5e9, k=wave.k)
    assert bloch["power"] == pytest.approx(found["power"], rel=1e-3, abs=0)
    system.add(fm.Magnetoelastic(B1, B2, wave.strain))
    fm.evolve(system, 1e-9)
    v = found.profiles[0].gather()[1][:, 2]
    assert system.m.gather()[1][:, 2] == pytest.approx(v.real, abs=0.01 * np.abs(v).max())


def test_a_rayleigh_wave_has_its_speed_no_traction_and_obeys_newton():
    wave = fm.RayleighWave(1e9, 1e-4, 240e9, 80e9, 8000, direction=(3, 4, 0))
    assert wave.speed == pytest.approx(2907.4, rel=1e-4)
    along = np.array([0.6, 0.8, 0])

    def stress(x):
        strain = wave.phasor(np.array(x))
        return 80e9 * (np.trace(strain) * np.eye(3) + 2 * strain)

    assert along @ wave.strain(np.zeros(3), 0) @ along == pytest.approx(1e-4)
    assert np.abs(stress((0, 0, 0))[2]).max() < 1e-3
    x, step = np.array([1, 2, -3]) * 1e-7, 1e-10
    force = sum(stress(x + step * e) @ e - stress(x - step * e) @ e for e in np.eye(3)) / (2 * step)
    u = along @ wave.phasor(x) @ along / (-1j * wave.k @ along)
    assert force @ along == pytest.approx(-8000 * (2e9 * np.pi) ** 2 * u, rel=1e-5)


@on_both
@pytest.mark.parametrize("shape", ["box", "sphere"])
def test_a_free_body_stretches_by_its_magnetostriction(kind, shape):
    cut = (fm.Grid if kind == "grid" else fm.Mesh).from_solids
    mesh = box(kind) if shape == "box" else cut(fm.solids.sphere(4 * NM), 2.5 * NM)
    body = fm.Elasticity(C11, C12, C44, axes=TURN)
    system = fm.System(mesh, MS)
    system.add(term := fm.Magnetoelastic.from_magnetostriction(L100, L111, body))
    assert pytest.approx((B1, B2)) == (term.B1, term.B2)
    energies = []
    for m, stretch in (TURN[0], L100), (TURN.sum(axis=0) / np.sqrt(3), L111):
        system.m = m
        assert m @ body.strain.average() @ m == pytest.approx(stretch, rel=1e-6)
        assert np.abs(body.stress.gather()[1]).max() < 1e-5 * B1
        assert np.abs(body.displacement.average()).max() < 1e-18
        energies.append(system.energy() / (system.moment() @ m / MS))
    assert 3 * (energies[1] - energies[0]) == pytest.approx(122.634, rel=1e-5)


@on_both
def test_minima_loops_barriers_and_modes_have_that_anisotropy(kind):
    system, _ = nickel(box(kind), (1, 0.3, 0.2))
    system.add(fm.Exchange(1e-11))
    fm.minimize(system, tol=1e-3)
    assert system.m.average() == pytest.approx([1, 0, 0], abs=1e-4)
    lowest = fm.eigenmodes(system, 1).frequencies[0]
    assert lowest == pytest.approx(GYRO * 2 * KC1 / MS / (2 * np.pi), rel=1e-3)
    path = fm.energy_path(system, [(1, 0, 0), (0, 1, 0)], images=7)
    assert path.barrier == pytest.approx(KC1 / 4 * 96 * NM**3, rel=2e-3, abs=0)
    system.m = (1, 0, 0)
    loop = fm.hysteresis(system, B=np.outer([0, -0.9, -1.1], (2 * KC1 / MS, 0, 0)), tol=0.01)
    assert loop["mx"] == pytest.approx([1, 1, -1], abs=1e-3)


@on_both
def test_a_magnet_that_turns_under_a_stress_is_softer(kind):
    K, mx = 1e3, 0.5
    system = fm.System(box(kind), MS, m=(mx, 0.8, 0))
    body = fm.Elasticity.isotropic(200e9, 0.3)
    system.add(fm.Magnetoelastic.from_magnetostriction(30e-6, 30e-6, body), fm.Exchange(1e-11))
    system.add(fm.UniaxialAnisotropy(K, (0, 1, 0)), fm.Zeeman(B=(2 * K * mx / MS, 0, 0)))
    strains = []
    for stress in -2e5, 2e5:
        body.traction = {"xmin": (-stress, 0, 0), "xmax": (stress, 0, 0)}
        fm.minimize(system, tol=1e-3)
        strains.append(body.strain.average()[0, 0])
        assert body.stress.average()[0, 0] == pytest.approx(stress, rel=1e-6)
    assert 4e5 / np.ptp(strains) == pytest.approx(166.32e9, rel=1e-3)


@pytest.mark.long
@on_both
def test_a_film_bends_a_cantilever(kind):
    """Timoshenko's bimetal of equal moduli. The clamp is left out by taking the curvature."""
    film, substrate, length = 2 * NM, 8 * NM, 200 * NM
    layers = {"silicon": substrate, "film": film}
    mesh = STACKS[kind](layers, (length, 20 * NM), h=10 * NM, dz=(2 if kind == "grid" else 8) * NM)
    system = fm.System(mesh, {"film": MS}, m=(1, 0, 0))
    body = fm.Elasticity.isotropic(200e9, 0.3, clamped="xmin")
    system.add(fm.Magnetoelastic.from_magnetostriction(3e-5, 3e-5, body))
    x = np.array([-30, 10, 50]) * NM
    heights = body.displacement.at([(own, 0, mesh.bounds.mean(axis=0)[2]) for own in x])[:, 2]
    curvature = -6 * 3e-5 * film * substrate / (film + substrate) ** 3
    assert 2 * np.polyfit(x, heights, 2)[0] == pytest.approx(curvature, rel=0.005)


@on_both
def test_faces_may_be_moved_slide_and_be_periodic(kind):
    held = {"zmin": (None, None, 0), "zmax": (None, None, lambda t: 4e-12 * (1 + t / 1e-12))}
    body = fm.Elasticity.isotropic(200e9, 0.3, displacement=held)
    plain(box(kind), body)
    assert body.strain.average() == pytest.approx(np.diag([-0.3, -0.3, 1]) * 1e-3, abs=1e-9)
    system = plain(box(kind, cells=(1, 2, 2), periodic="xy"), body)
    table = fm.evolve(system, 1e-12)
    assert body.strain.average() == pytest.approx(np.diag([0, 0, 2e-3]), abs=1e-9)
    assert table["E_elastic"] / (96 * NM**3) == pytest.approx(body.C11 / 2 * np.array([1e-6, 4e-6]))


@on_both
def test_a_loaded_bar_has_its_energies_and_its_snapshots(kind, folder):
    body = fm.Elasticity.isotropic(2e11, 0, clamped="xmin", traction={"xmax": (1e8, 0, 0)})
    system = plain(box(kind), body)
    table = fm.evolve(system, 1e-14, output=folder, snapshots=1e-14)
    stored = 1e8**2 / 4e11 * 96 * NM**3
    assert [table[key][0] / stored for key in ("E_elastic", "E_load")] == pytest.approx([1, -2])
    for name in "displacement", "strain", "stress":
        found = fm.Field.read(folder, system.mesh, name=name).average()
        exact = getattr(body, name).average()
        assert found == pytest.approx(exact, abs=1e-6 * np.abs(exact).max())


@on_both
@pytest.mark.parametrize("periodic", ["", "x"])
def test_the_field_is_the_gradient_of_both_energies(kind, periodic):
    system, _ = nickel(box(kind, periodic=periodic), twisted, clamped="zmin", axes=TURN)
    m, change = system.m, fm.System(system.mesh, MS, m=lambda x: twisted(x[::-1])).m
    change = change - m * np.sum(m * change, axis=-1)
    slope = -MU0 * MS * np.sum(system.field() * change, axis=-1).integral()
    energies = []
    for step in -1e-4, 1e-4:
        system.m = m + step * change
        energies.append(system.energy())
    assert np.diff(energies)[0] / 2e-4 == pytest.approx(slope, rel=1e-5, abs=0)


@on_both
def test_two_sublattices_strain_one_crystal(kind):
    system = crystal(box(kind), (1, 0, 0))
    body = fm.Elasticity(C11, C12, C44)
    system.add(fm.Magnetoelastic(B1 / 4, B2, body), fm.Magnetoelastic(B1 / 2, B2, body, on="b"))
    assert body.strain.average()[0, 0] == pytest.approx(L100)


@pytest.mark.long
@on_both
def test_multigrid_agrees_with_the_factor_on_a_free_body(kind):
    strains = []
    for options in None, {"pc_type": "gamg", "ksp_max_it": 60}:
        _, body = nickel(box(kind, (16, 8, 6), (8, 4, 3)), twisted, petsc_options=options)
        strains.append(body.strain.gather()[1])
    assert strains[1] == pytest.approx(strains[0], abs=1e-10)


@pytest.mark.long
@on_both
def test_the_estimate_has_the_size_of_the_elastic_error(kind):
    energies, estimates = [], []
    for n in 2, 4, 8:
        system, _ = nickel(box(kind, (8, 8, 4), (2 * n, 2 * n, n)), clamped="zmin")
        energies.append(system.energy())
        estimates.append(fm.estimate_error(system))
    first, second = np.diff(energies)
    error = -first / (1 - second / first)
    assert estimates[0].excess / error == pytest.approx(1, abs=0.6)
    assert estimates[2].elastic < estimates[0].elastic / 3


@on_both
def test_ranks_agree_on_a_film_on_a_substrate(kind):
    def run(comm):
        layers = {"substrate": 4 * NM, "film": 2 * NM}
        mesh = STACKS[kind](layers, (12 * NM, 4 * NM), h=2 * NM, periodic="x", comm=comm)
        system = fm.System(mesh, {"film": MS}, 0.1, m=twisted)
        body = fm.Elasticity(C11, C12, C44, traction={"zmin": (0, 0, -1e8), "zmax": (0, 0, 1e8)})
        system.add(fm.Magnetoelastic(10 * B1, 10 * B2, body), fm.Exchange(1e-12))
        return fm.evolve(system, 2e-12, 1e-12)

    assert np.ptp(assert_ranks_agree(run, 1e-5)["E_elastic"]) > 0


def added(*terms):
    system = fm.System(box("grid"), MS, 0.1, m=(1, 0, 0))
    system.add(*terms)
    return system


def loaded(**faces):
    return added(fm.Elasticity(C11, C12, C44, traction=faces))


BAD = {
    "is not positive": lambda: fm.Elasticity(C12, C11, C44),
    "not positive": lambda: added(fm.Elasticity(C11, C12, lambda x: C44 * (x[0] > 0))),
    "looks like GPa": lambda: fm.Elasticity(250, 160, 118),
    "like GPa": lambda: fm.Magnetoelastic.from_magnetostriction(
        L100, L111, STRAIN, C11=250, C12=160, C44=118
    ),
    "no positive stiffness": lambda: fm.Elasticity.isotropic(2e11, 0.5),
    "not symmetric": lambda: fm.Magnetoelastic(B1, B2, np.triu(STRAIN)),
    "symmetric": lambda: added(fm.Magnetoelastic(B1, B2, lambda t: np.triu(STRAIN))),
    "looks like per cent": lambda: fm.Magnetoelastic(B1, B2, np.diag([0.1, 0, 0])),
    "looks like ppm": lambda: fm.Magnetoelastic.from_magnetostriction(
        -46, -24, fm.Elasticity(C11, C12, C44)
    ),
    "needs C11": lambda: fm.Magnetoelastic.from_magnetostriction(L100, L111, STRAIN),
    "do not balance": lambda: loaded(xmax=(1e6, 0, 0)),
    "move or spin": lambda: loaded(xmin=(0, -1e6, 0), xmax=(0, 1e6, 0)),
    "complex strain is a drive": lambda: added(fm.Magnetoelastic(B1, B2, 1j * STRAIN)),
    "which need rho": lambda: added(fm.Elasticity(C11, C12, C44, absorbing="xmax")),
    "g/cm³": lambda: added(fm.Elasticity(C11, C12, C44, 8.9)),
    "clamped of Elasticity": lambda: added(fm.Elasticity(C11, C12, C44, clamped="left")),
    "it is in metres": lambda: added(
        fm.Elasticity(C11, C12, C44, displacement={"xmax": (1, 0, 0)})
    ),
    "does not cover": lambda: added(
        fm.Magnetoelastic(B1, B2, fm.Elasticity.isotropic(lambda x: 2e11 * (x[0] > 0), 0.3))
    ),
    "cool the magnet": lambda: added(fm.Elasticity(C11, C12, C44, RHO), fm.Thermal(300)).energy(),
    "cells that stay": lambda: fm.evolve(
        added(fm.Elasticity(C11, C12, C44, RHO)), 1e-12, window=True
    ),
    "would move": lambda: fm.minimize(
        added(fm.Elasticity(C11, C12, C44, RHO, traction={"xmax": (1e6, 0, 0)}))
    ),
    "no strain yet": lambda: fm.Elasticity(C11, C12, C44).strain,
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises(fm.InputError, match=message):
        BAD[message]()


@on_both
@pytest.mark.parametrize("length", [1e-4, 1e-3])
def test_a_beam_too_slender_for_rounding_is_refused(kind, length):
    mesh = STACKS[kind]({"base": 5 * NM, "film": 5 * NM}, (length,) * 2, h=length / 4, dz=5 * NM)
    system = fm.System(mesh, {"film": MS}, m=(1, 0, 0))
    body = fm.Elasticity.isotropic(200e9, 0, clamped="xmin")
    system.add(fm.Magnetoelastic.from_magnetostriction(3e-5, 3e-5, body))
    with pytest.raises(fm.InputError, match="rounding hides"):
        system.energy()


@on_both
def test_a_body_in_two_systems_shows_the_one_that_computed_last(kind):
    first, body = nickel(box(kind, cells=(1, 1, 1)))
    second = fm.System(first.mesh, MS, m=(0, 1, 0))
    second.add(fm.Magnetoelastic(B1, B2, body))
    for system, stretch in [(first, L100), (second, -L100 / 2)] * 2:
        system.energy()
        assert body.strain.average()[0, 0] == pytest.approx(stretch, rel=1e-3)
