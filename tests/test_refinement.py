"""The meshes that adaptation makes, and the transfer of m between them."""

import numpy as np
import pytest
from helpers import MS, NM, WORLD, A, order

import femag as fm
from femag.adaptation.accuracy import Accuracy
from femag.adaptation.remesher import Remesher
from femag.mesh import gather, topology
from femag.model import migration

pytestmark = pytest.mark.parallel


def refined(system, times=1, tol=1e-3):
    """Remesh for the present m, which does not relax."""
    remesher = Remesher(system, Accuracy(tol, 20_000))
    for _ in range(times):
        assert remesher.remesh(remesher.errors())
    return system.mesh


def with_texture(mesh, m, **options):
    system = fm.System(mesh, MS, m=m, **options)
    system.add(fm.Exchange(A))
    return system


def whole(mesh):
    data = WORLD.bcast(gather.collect(mesh, NM))
    return data.points, data.cells


def quality(mesh):
    volumes, longest = topology.measure(*whole(mesh))
    return (np.abs(volumes) / longest**3).min()


def surface_nodes(system, faces):
    domain = system.magnet.domain
    return np.vstack(WORLD.allgather(domain.positions[domain.faces.weights(faces) > 0]))


@pytest.mark.long
def test_new_nodes_lie_on_a_sphere_and_cells_keep_their_quality():
    radius = 12 * NM
    base = fm.Mesh.from_solids(fm.solids.sphere(radius), 6 * NM)
    mesh = refined(system := with_texture(base, fm.states.wall(3 * NM)), 2, 2e-2)
    assert mesh.num_nodes > 8 * base.num_nodes
    np.testing.assert_allclose(
        np.linalg.norm(surface_nodes(system, system.magnet.domain.faces.outer), axis=1),
        radius,
        rtol=2e-3,
    )
    assert quality(mesh) > 0.15 * quality(base)


@pytest.mark.long
@pytest.mark.on_two
def test_the_sharp_rim_of_a_cone_lies_on_the_solid():
    base = fm.Mesh.from_solids(fm.solids.cone(15 * NM, 5 * NM, 30 * NM), 8 * NM)
    refined(system := with_texture(base, (0, 0, 1)), 1, 2e-3)
    x, y, z = surface_nodes(system, system.magnet.domain.faces.outer).T / NM
    beyond = np.maximum(np.hypot(x, y) - (10 - z / 3), np.abs(z) - 15)
    assert np.abs(beyond).max() < 0.03


@pytest.mark.long
@pytest.mark.parametrize("periodic", ["", "y"])
def test_long_rectangles_become_squares_and_keep_the_surfaces(periodic):
    base = fm.shapes.box((120 * NM, 10 * NM, 2 * NM), (6, 2, 1), periodic=periodic)
    mesh = refined(system := with_texture(base, fm.states.wall(5 * NM)), 2, 1e-2)
    points, cells = whole(mesh)
    sides = np.ptp(points[cells], axis=1)
    assert (sides[:, :2].max(axis=1) < 2.01 * sides[:, :2].min(axis=1)).all()
    assert mesh.volume() == pytest.approx(base.volume(), rel=1e-12, abs=0)
    domain = system.magnet.domain
    for name, area in ("xmin", 20), ("zmax", 1200):
        own = domain.faces.weights(domain.faces.on(name)).sum()
        assert WORLD.allreduce(own) / NM**2 == pytest.approx(area)


@pytest.mark.long
def test_a_stack_stays_layered_and_keeps_its_regions_and_surfaces():
    layers, radius = {"fixed": 2 * NM, "spacer": NM, "free": 2 * NM}, 40 * NM
    base = fm.shapes.stack(layers, radius=radius, h=12 * NM)
    system = fm.System(base, {"fixed": MS, "free": MS}, m=fm.states.vortex(core=5 * NM))
    system.add(fm.Exchange(A))
    mesh = refined(system, 2, 5e-3)
    points, _ = whole(mesh)
    columns, levels = (
        len(np.unique(points[:, :2].round(6), axis=0)),
        np.unique(points[:, 2].round(6)),
    )
    assert columns * len(levels) == mesh.num_nodes > 4 * base.num_nodes
    assert (mesh.regions, mesh.surfaces) == (base.regions, base.surfaces)
    for name, height in layers.items():
        assert mesh.volume(name) == pytest.approx(np.pi * radius**2 * height, rel=4e-3, abs=0)
    assert mesh.area("zmax") == pytest.approx(mesh.volume("spacer") / NM, rel=1e-9, abs=0)
    assert np.hypot(*points.T[:2]).max() == pytest.approx(radius / NM, rel=1e-4)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("cells", [(4, 4, 1), (3, 3, 3)], ids=["film", "bulk"])
def test_a_periodic_cell_stays_periodic(cells):
    size, axes = np.multiply(cells, 8 * NM), "xy" if cells[2] == 1 else "xyz"
    base = fm.shapes.box(size, cells, periodic=axes)
    system = with_texture(base, fm.states.skyrmion(6 * NM, center=(size[0] / 2, 2 * NM, 0)))
    mesh = refined(system, 1, 2e-2)
    assert (mesh.periodic, mesh.num_nodes > 2 * base.num_nodes) == (axes, True)
    sides = system.magnet.domain.faces.vectors(system.magnet.domain.faces.outer)
    assert not np.abs(sides[:, :2]).max(initial=0) > 1e-30
    assert fm.skyrmion_number(system.m) == pytest.approx(-1, abs=1e-6)


@pytest.mark.long
def test_cells_merge_again_where_a_wall_has_left():
    base = fm.shapes.box((200 * NM, 10 * NM, 2 * NM), (20, 1, 1))
    system = with_texture(base, fm.states.wall(4 * NM, -50 * NM))
    for position in (-50, 50):
        system.m = fm.states.wall(4 * NM, position * NM)
        x = whole(refined(system, 2))[0][:, 0]
        assert np.mean(np.abs(x - position) < 30) > 0.8


@pytest.mark.long
def test_a_transfer_keeps_the_length_and_the_charge_and_has_third_order():
    texture, errors, counts = fm.states.skyrmion(10 * NM, width=5 * NM), [], np.array([16, 32, 64])
    size = (60 * NM, 60 * NM, NM)
    target = fm.shapes.box(size, (45, 47, 1))
    exact = fm.System(target, MS, m=texture).m
    for n in counts:
        system = with_texture(fm.shapes.box(size, (n, n, 1)), texture)
        system.m = system.m  # As a field, it has no function to be read anew.
        charge = fm.skyrmion_number(system.m)
        migration.move(system, target)
        np.testing.assert_allclose(np.linalg.norm(system.m.values, axis=1), 1, rtol=1e-14)
        assert fm.skyrmion_number(system.m) == pytest.approx(charge, abs=1e-4)
        errors.append(np.sqrt(((system.m - exact) ** 2).average().sum()))
    assert order(1 / counts, errors) > 2.8


@pytest.mark.long
@pytest.mark.on_two
def test_a_curved_seam_keeps_its_jump():
    disc = fm.solids.cylinder(10 * NM, 2 * NM)
    base = fm.Mesh.from_solids(
        {"film": fm.solids.box((40 * NM, 40 * NM, 2 * NM)), "dot": disc}, 6 * NM
    )
    system = with_texture(base, {"film": fm.states.vortex(), "dot": (0, 0, -1)}, separate=True)
    system.m = system.m
    refined(system, 1, 1e-4)
    seam = surface_nodes(system, system.magnet.domain.faces.seams)
    assert len(seam) > 100
    np.testing.assert_allclose(np.hypot(*seam.T[:2]), 10 * NM, rtol=1e-4)
    np.testing.assert_allclose(system.m.average("dot"), (0, 0, -1), atol=1e-12)


@pytest.mark.parametrize("by_function", [True, False])
def test_held_spins_stay_as_assigned(by_function):
    def ends(x):
        return np.abs(x[0]) > 14 * NM

    base = fm.shapes.box((40 * NM, 4 * NM, NM), (5, 1, 1))
    system = with_texture(
        base, lambda x: (np.sign(x[0]) * ends(x), 1 - ends(x), 0 * x[0]), fixed=ends
    )
    if not by_function:
        system.m = system.m
    points, m = fm.adapt(system).m.gather()
    held = ends(points.T)
    assert held.sum() > 8
    np.testing.assert_allclose(m[held], np.outer(np.sign(points[held, 0]), (1, 0, 0)), atol=1e-12)
