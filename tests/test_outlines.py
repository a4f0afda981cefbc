"""Round bodies have their true volume and no false anisotropy, on meshes and on grids."""

import json
import shutil

import numpy as np
import pytest
import released_outlines
from helpers import GAMMA, MS, MU0, NM, ROOT, A, on_root, precession
from scipy.optimize import brentq

import femag as fm

pytestmark = [pytest.mark.parallel, pytest.mark.long]
DISC = fm.solids.cylinder(25 * NM, 5 * NM)


@pytest.mark.on_two
@pytest.mark.parametrize(
    ("make", "volume"),
    [
        (lambda: fm.shapes.sphere(20 * NM, 5 * NM), 4 / 3 * np.pi * 8000),
        (lambda: fm.shapes.ellipsoid((20 * NM, 15 * NM, 9 * NM), 4 * NM), 4 / 3 * np.pi * 2700),
        (lambda: fm.shapes.cylinder(8 * NM, 2 * NM, 3 * NM), np.pi * 128),
        (lambda: fm.shapes.stack({"a": NM, "b": NM}, radius=8 * NM, h=3 * NM), np.pi * 128),
        (lambda: fm.Grid.from_solids(fm.solids.sphere(20 * NM), 3 * NM), 4 / 3 * np.pi * 8000),
        (lambda: fm.Grid.stack({"a": NM, "b": NM}, radius=8 * NM, h=1.5 * NM), np.pi * 128),
    ],
)
def test_a_round_body_has_its_volume(make, volume):
    assert make().volume() / NM**3 == pytest.approx(volume, rel=1e-3)


@pytest.mark.on_two
def test_a_round_dot_on_a_grid_resonates_alike_in_all_directions():
    def frequencies(mesh):
        found = []
        for u in np.array([(1, 0, 0), (0.5**0.5, 0.5**0.5, 0)]):
            system = fm.System(mesh, MS, m=u)
            system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=0.03 * u))
            fm.minimize(system)
            found.append(fm.eigenmodes(system, 1).frequencies[0])
        return np.array(found)

    true = frequencies(fm.Mesh.from_solids(DISC, 3 * NM, 5 * NM)).mean()
    assert frequencies(fm.Grid.from_solids(DISC, 2.5 * NM, 5 * NM)) == pytest.approx(
        true, rel=0.015
    )
    assert (
        np.ptp(frequencies(fm.Grid.from_solids(DISC, 2.5 * NM, 5 * NM, staircase=True))) > true / 10
    )


def test_a_sphere_of_cut_cells_has_its_demagnetising_factor_and_its_dipole_field():
    system = fm.System(fm.Grid.from_solids(fm.solids.sphere(10 * NM), 2 * NM), MS, m=(1, 2, 2))
    system.add(fm.Demag())
    assert system.energy() / (MU0 * MS**2 / 2 * system.mesh.volume()) == pytest.approx(
        1 / 3, rel=1e-4
    )
    found = fm.stray_field(system, [np.array([1, 2, 2]) * 20 * NM])[0]
    assert found == pytest.approx(2 / 3 * MS / 6**3 * np.array([1, 2, 2]) / 3, rel=2e-3)


def test_the_demagnetising_factors_of_a_thin_tube_sum_to_one():
    tube = fm.solids.cylinder(20 * NM, 40 * NM) - fm.solids.cylinder(17 * NM, 50 * NM)
    system, energy = fm.System(fm.Grid.from_solids(tube, 4 * NM), MS), 0
    system.add(fm.Demag())
    for system.m in np.eye(3):
        energy += system.energy()
    assert energy / (MU0 * MS**2 / 2 * system.mesh.volume()) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("h", [2.2 * NM, 3 * NM, 4 * NM, 5 * NM])
def test_cut_cells_read_a_function_within_the_body(h):
    def dome(x):
        return np.sqrt(1 - (x[0] ** 2 + x[1] ** 2) / (25 * NM) ** 2)

    grid = fm.Grid.from_solids(DISC, h, 5 * NM)
    system = fm.System(grid, MS, m=lambda x: (-x[1] / (25 * NM), x[0] / (25 * NM), dome(x)))
    system.add(fm.Exchange(lambda x: A * dome(x)))
    system.add(fm.UniaxialAnisotropy(lambda x: 1e4 * dome(x), (0, 0, 1)))
    assert system.energy() > 0
    assert system.m.average()[2] == pytest.approx(2 / 3, rel=0.02)


@pytest.mark.parametrize("gap", [1.1, 1.5, 1.9])
def test_cut_cells_join_no_bodies_across_a_narrow_gap(gap):
    dots = fm.solids.cylinder(9.3 * NM, 2 * NM).repeat((2, 1, 1), ((18.6 + 2 * gap) * NM, 0, 0))
    grid = fm.Grid.from_solids(dots, 2 * NM)
    assert grid.num_bodies == 2
    assert grid.volume() / NM**3 == pytest.approx(4 * np.pi * 9.3**2, rel=2e-3)


@pytest.mark.on_two
def test_a_round_pillar_on_a_grid_has_its_resistance_and_its_coupling():
    radius, rho, RA, J = 7 * NM, 2e-7, 3e-12, -1e-4
    area, both = np.pi * radius**2, ("a", "b")
    grid = fm.Grid.stack(dict.fromkeys(("a", "oxide", "b"), 2 * NM), radius=radius, h=2 * NM)
    system = fm.System(grid, {both: MS}, m=(0, 0, 1))
    contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", current=1e-6)]
    metal, barrier = fm.Conductor.from_valet_fert(rho, 6 * NM), fm.TunnelBarrier(both, RA, 0.0)
    system.add(transport := fm.SpinDiffusion({both: metal}, contacts, interfaces=[barrier]))
    system.add(fm.RKKY(J, both))
    assert system.energy("rkky") / (-J * area) == pytest.approx(1, rel=2e-3)
    assert transport.voltage("zmax") == pytest.approx(1e-6 * (RA + rho * 4 * NM) / area, rel=2e-3)


@pytest.mark.parametrize("name", ["m.ovf", "m.vti", "run"])
def test_files_keep_the_cut_cells(name, folder):
    system = fm.System(
        fm.Grid.from_solids(DISC, 5 * NM), MS, 0.1, m=lambda x: (x[0] ** 2, 0, 1e-16)
    )
    system.add(fm.Exchange(A))
    if name == "run":
        fm.evolve(system, 1e-14, snapshots=1e-14, output=folder / name)
        assert fm.snapshots(folder / name)[-1].average() == pytest.approx(system.m.average())
    else:
        system.m.save(folder / name)
    grid = fm.Grid.read(folder / name)
    assert grid.volume() / system.mesh.volume() == pytest.approx(1, rel=1e-12)
    assert fm.Field.read(folder / name, grid).average() == pytest.approx(system.m.average())


@pytest.mark.on_two
@pytest.mark.parametrize("name", released_outlines.MESHES)
def test_a_run_of_format_2_goes_on_with_the_outline_that_it_had(name, folder):
    stored = ROOT / "tests" / "data" / "format2_outlines" / name
    on_root(lambda: shutil.copytree(stored, folder / name))
    before = fm.Table.read(stored)
    last = fm.Field.read(stored, mesh := released_outlines.MESHES[name]())
    assert last.average()[0] == pytest.approx(before["mx"][-1])
    anew = fm.System(mesh, MS, m=last)
    assert anew.m.average() == pytest.approx(last.average())
    system, table = released_outlines.run(name, folder, 3e-11)
    assert np.array_equal(table["E"][: len(before)], before["E"])
    # It precesses about the sum of the two fields.
    B, axis = np.hypot(0.3, 0.5), np.array([0.3, 0, 0.5]) / np.hypot(0.3, 0.5)
    exact = precession(3e-11 * system.gamma / GAMMA, B / MU0, 0.1, np.arctan(0.6))[2]
    assert system.m.average() @ axis == pytest.approx(exact, abs=1e-4)
    assert table["E"][-1] / (-MS * B * exact * before["E"][0] / (-MS * 0.5)) == pytest.approx(
        1, 1e-3
    )


@pytest.mark.parametrize("Ks", [1e-3, 5e-3, 2e-2, 4e-2])
def test_a_surface_of_a_grid_pins_a_standing_wave_however_strongly(Ks):
    d, B = 50 * NM, 0.3
    system = fm.System(fm.Grid((5 * NM, 5 * NM, d), (1, 1, 10)), MS, gamma=GAMMA, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.Zeeman(B=(0, 0, B)), fm.SurfaceAnisotropy(Ks, ("zmin", "zmax")))
    fm.minimize(system)
    k = brentq(lambda k: A * k * np.tan(k * d / 2) - Ks, 1, np.pi / d * (1 - 1e-9))
    exact = GAMMA * (B + 2 * A * k**2 / MS) / (2 * np.pi * MU0)
    assert fm.eigenmodes(system, 1).frequencies[0] == pytest.approx(exact, rel=0.005)


class Quartic(fm.SurfaceAnisotropy):
    def density(self, m, Ks):
        return -Ks * m[2] ** 4


def test_a_surface_energy_of_any_form_gains_nothing_from_the_extrapolation():
    system = fm.System(fm.Grid((5 * NM, 5 * NM, 50 * NM), (1, 1, 10)), MS, m=(0.1, 0, 1))
    system.add(fm.Exchange(A), Quartic(2e-2, "zmax"))
    assert fm.minimize(system).energy / (-2e-2 * 25 * NM**2) == pytest.approx(1)


@pytest.mark.on_two
@pytest.mark.parametrize(("J", "J2"), [(-3e-3, 0), (-1e-3, 0), (-1.5e-3, -5e-4)])
def test_coupled_layers_on_a_grid_saturate_in_the_right_field(J, J2):
    Ms, stiffness, d, h = 1.4e6, 1.5e-11, 10 * NM, 2.5 * NM
    q = brentq(lambda q: stiffness * q * np.tanh(q * d) + J + 2 * J2, 1e6, 1e10)
    exact = 2 * stiffness * q**2 / Ms
    grid = fm.Grid.stack({"a": d, "b": d}, size=(h, h), h=h, periodic="xy")
    system = fm.System(grid, Ms, m=(1, 0, 0))
    system.add(fm.RKKY(J, ("a", "b"), J2=J2), fm.Exchange(2 * stiffness))
    system.terms[1].A = stiffness
    table = fm.hysteresis(system, B=np.outer([1.03, 0.97], (exact, 0, 0)))
    assert (table["mx"] > 1 - 1e-6).tolist() == [True, False]


@pytest.mark.parametrize("h", [2.5 * NM, 1.25 * NM])
def test_coupled_layers_on_a_grid_scissor_as_on_a_fine_mesh(h):
    found = []
    for kind, dz in (fm.Grid, h), (fm.shapes, 0.25 * NM):
        mesh = kind.stack({"a": 10 * NM, "b": 10 * NM}, size=(h, h), h=h, dz=dz)
        system = fm.System(mesh, 1.4e6, m={"a": (1, 1, 0), "b": (1, -1, 0)}, separate=True)
        system.add(fm.Exchange(1.5e-11), fm.RKKY(-3e-3, ("a", "b")))
        found.append(fm.hysteresis(system, B=np.outer([0.6, 0.3, 0.1, 0.02], (1, 0, 0)))["mx"])
    assert found[0] == pytest.approx(found[1], rel=0.03)


def test_thinner_layers_give_demag_no_worse_result():
    """A spring through the thickness, on cells that are fifty times as wide as high."""
    size = (80 * NM, 80 * NM, 16 * NM)

    def energy(mesh):
        system = fm.System(mesh, MS, m=lambda x: (np.tanh(x[2] / (2 * NM)), 1, 0))
        system.add(fm.Demag())
        return system.energy()

    exact = energy(fm.Grid(size, (32, 32, 32)))
    assert energy(fm.shapes.box(size, (4, 4, 40))) / exact == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("name", released_outlines.MESHES)
def test_a_script_can_name_the_outline_of_a_run_of_format_2(name):
    stored = ROOT / "tests" / "data" / "format2_outlines" / name
    mesh = fm.Field.read(stored, released_outlines.MESHES[name]()).mesh
    assert (
        mesh.summary.fingerprint
        == json.loads((stored / "run.json").read_text())["mesh"]["fingerprint"]
    )
