"""The other demag methods, and the stray field."""

import numpy as np
import pytest
from helpers import MS, MU0, NM, assert_field_is_gradient, cube, solids, twisted

import femag as fm

pytestmark = pytest.mark.parallel
METHODS = ["garcia-cervera-roma", "truncation", "shell"]
CASES = {
    "sphere": (lambda n: fm.shapes.sphere(6 * NM, 9 * NM / n), twisted),
    "cube": (lambda n: cube(10 * NM, n), twisted),
    "vortex": (
        lambda n: fm.shapes.cylinder(8 * NM, 6 * NM, 10 * NM / n),
        fm.states.vortex(core=8 * NM),
    ),
}


def magnet(mesh, m, method, h=0.2, **options):
    Ms = {tuple(mesh.regions): MS}
    if method in ("truncation", "shell"):
        mesh = fm.shapes.with_air(mesh, shell=method == "shell", h=h)
    system = fm.System(mesh, Ms, m=m)
    system.add(fm.Demag(method, **options))
    return system


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("case", CASES)
def test_each_method_converges_to_fredkin_koehlers_field(case):
    make, m = CASES[case]
    gaps = {method: [] for method in METHODS}
    for n in (4, 8):
        mesh = make(n)
        wanted = magnet(mesh, m, "fredkin-koehler", corrected=False).field().gather()[1]
        for method in METHODS:
            field = magnet(mesh, m, method, 1.4 / n, corrected=False).field().gather()[1]
            gaps[method].append(np.sqrt(((field - wanted) ** 2).sum(axis=1).mean()) / MS)
    for coarse, fine in gaps.values():
        assert fine < min(0.6 * coarse, 0.05)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_each_method_is_exact_for_uniform_states_and_symmetric(method):
    system = magnet(cube(8 * NM, 3), (0, 0, 1), method, 0.4)
    assert system.energy() / (MU0 * MS**2 / 2 * (8 * NM) ** 3) == pytest.approx(1 / 3, rel=5e-3)
    system.m = twisted
    assert_field_is_gradient(system, "demag")


@pytest.mark.long
@pytest.mark.on_two
def test_air_fills_cavities_and_keeps_the_groups():
    def nested(occ):
        hollow = occ.cut(
            [(3, occ.addBox(-5, -5, -5, 10, 10, 10))], [(3, occ.addBox(-3, -3, -3, 6, 6, 6))]
        )
        return {"wall": hollow[0][0][1], "core": occ.addBox(-1, -1, -1, 2, 2, 2)}

    mesh = fm.shapes.with_air(solids(nested, 2), shell=True)
    assert (list(mesh.regions.values()), mesh.num_bodies) == (["wall", "core", "air", "shell"], 1)
    assert mesh.area(mesh.interface("air", ("wall", "core"))) / NM**2 == pytest.approx(
        600 + 216 + 24
    )
    assert fm.shapes.with_air(cube(), h=0.4).area("zmin") / NM**2 == pytest.approx(16)


def test_a_mesh_without_its_air_is_refused():
    with pytest.raises(fm.InputError, match="needs meshed air.*with_air"):
        fm.System(cube(), MS).add(fm.Demag("truncation"))
    with pytest.raises(fm.InputError, match="region named 'shell'"):
        fm.System(fm.shapes.with_air(cube(), h=0.4), {1: MS}).add(fm.Demag("shell"))


@pytest.mark.long
def test_a_sphere_has_a_dipoles_stray_field():
    system = fm.System(fm.shapes.sphere(5 * NM, NM), MS, m=(0.6, 0, 0.8))
    r = np.array([[0, 0, 7], [8, -3, 1], [300, 400, -1000]]) * NM
    distance, moment = (
        np.linalg.norm(r, axis=1, keepdims=True),
        np.array([0.6, 0, 0.8]) * MS * system.mesh.volume(),
    )
    exact = (3 * r * (r @ moment)[:, None] / distance**2 - moment) / (4 * np.pi * distance**3)
    error = np.linalg.norm(fm.stray_field(system, r) - exact, axis=1)
    assert (error < 2e-3 * np.linalg.norm(exact, axis=1)).all()
    with pytest.raises(fm.InputError, match="lies in the magnet"):
        fm.stray_field(system, (0, 0, NM))


def test_a_bar_magnet_has_its_field_along_the_axis():
    a, b, c = np.array([4, 3, 15]) * NM
    system = fm.System(fm.shapes.box((2 * a, 2 * b, 2 * c), cells=(4, 3, 15)), MS, m=(0, 0, 1))
    z = np.array([0.01, 1, 10, 100]) * NM

    def face(z):
        return np.arctan(a * b / (z * np.sqrt(a * a + b * b + z * z)))

    field = fm.stray_field(system, np.outer(c + z, (0, 0, 1)))
    assert field[:, 2] == pytest.approx(MS / np.pi * (face(z) - face(z + 2 * c)), rel=1e-3)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("method", ["truncation", "shell"])
def test_meshed_air_gives_a_vortex_no_false_energy(method):
    disc, vortex = fm.shapes.cylinder(30 * NM, 10 * NM, 3.4 * NM), fm.states.vortex()
    exact = magnet(disc, vortex, "coulomb").energy()
    assert magnet(disc, vortex, method).energy() / exact == pytest.approx(1, abs=0.1)
