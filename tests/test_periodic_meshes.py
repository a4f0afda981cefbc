"""Periodic shapes, solids and users' meshes, and the files of periodic results."""

import json
from itertools import product

import dolfinx
import numpy as np
import pytest
from helpers import MS, NM, WORLD, A

import femag as fm
from femag import solids
from femag.core.parallel import on_root
from femag.formats import mesh_fields
from femag.mesh import generate

pytestmark = pytest.mark.parallel
#: Volumes and areas are compared in nanometres, above the absolute tolerance of `approx`.
NM2, NM3 = NM**2, NM**3


def nm(*lengths):
    return NM * np.array(lengths)


FILM, CUBE = solids.box(nm(20, 16, 2)), solids.box(nm(12, 12, 12))


def exposed(mesh):
    """The area that meets no image, in nm²."""
    try:
        return mesh.area("boundary") / NM2
    except fm.InputError:
        return 0


def volumes(mesh):
    return [mesh.volume(tag) / NM3 for tag in mesh.regions]


# Shapes.


@pytest.mark.long
@pytest.mark.parametrize("size", [(6, 6, 6), (9, 8, 1), (8, 1, 9), (1, 9, 8)])
def test_boxes_close_with_any_counts(size):
    for cells in product((1, 2, 3), repeat=3):
        assert exposed(fm.shapes.box(nm(*size), cells, periodic="xyz")) == 0


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("size", [(9, 7, 5), (9, 7, 1), (1, 1, 6)])
def test_a_box_of_free_tetrahedra_closes(size):
    assert exposed(fm.shapes.box(nm(*size), h=2 * NM, periodic="xyz")) == 0
    mesh = fm.shapes.box(nm(*size), h=2 * NM, periodic="zx", period=nm(size[2], 20))
    assert exposed(mesh) == pytest.approx(2 * size[2] * (size[0] + size[1]))
    assert mesh.periodic == "xz" and mesh.period / NM == pytest.approx([20, 0, size[2]])


@pytest.mark.parametrize("stack", [fm.shapes.stack, fm.Grid.stack])
@pytest.mark.parametrize("size", [(3, 3), (9, 6), (6, 9)])
def test_a_stack_repeats_as_a_superlattice(stack, size):
    mesh, area = stack({"a": NM, "b": 2 * NM}, nm(*size), h=3 * NM, periodic="xyz"), np.prod(size)
    assert exposed(mesh) == 0 and mesh.num_bodies == 1
    assert mesh.area(mesh.interface("a", "b")) / NM2 == pytest.approx(2 * area)
    assert mesh.area("zmin") / NM2 == pytest.approx(area)


def test_round_shapes_make_wires_and_lattices():
    wire = fm.shapes.cylinder(5 * NM, 2 * NM, NM, dz=2 * NM, periodic="z")
    assert exposed(wire) == pytest.approx(2 * np.pi * 5 * 2, rel=0.01)
    balls = fm.shapes.sphere(3 * NM, 2 * NM, periodic="xyz", period=7 * NM)
    assert balls.period / NM == pytest.approx([7, 7, 7])
    for touching in (
        lambda: fm.shapes.sphere(3 * NM, 2 * NM, periodic="z"),
        lambda: fm.shapes.cylinder(5 * NM, NM, NM, periodic="xy", period=9 * NM),
        lambda: fm.Grid.stack({"a": NM}, radius=5 * NM, h=NM, periodic="y"),
    ):
        with pytest.raises(fm.InputError, match="would touch its next image; give a period="):
            touching()
    with pytest.raises(fm.InputError, match="periodic mesh cannot lie in a sphere of air"):
        fm.shapes.with_air(wire)


# Solids.


@pytest.mark.parametrize("kind", [fm.Mesh, fm.Grid])
def test_a_bar_that_sticks_out_comes_back(kind):
    bar = solids.box(nm(6, 4, 2)).translate(nm(11, 0, 2))
    mesh = kind.from_solids({"film": FILM, "bar": bar}, 2 * NM, periodic="xy", period=nm(20, 16))
    assert mesh.bounds[:, 0] / NM == pytest.approx([-8, 12])
    assert volumes(mesh) == pytest.approx([640, 48])
    assert exposed(mesh) == pytest.approx(640 + 2 * 2 * (6 + 4))


@pytest.mark.long
def test_a_dot_across_a_corner_is_whole_and_keeps_its_cell_size():
    dot = solids.cylinder(4 * NM, 2 * NM).translate(nm(9, 7, 0))
    h = {"film": 4 * NM, "dot": NM}
    mesh = fm.Mesh.from_solids({"film": FILM, "dot": dot}, h, periodic="xy", period=nm(20, 16))
    assert volumes(mesh) == pytest.approx([640 - 32 * np.pi, 32 * np.pi], rel=5e-3)
    assert exposed(mesh) == pytest.approx(640)
    assert mesh.area(mesh.interface("film", "dot")) / NM2 == pytest.approx(16 * np.pi, rel=0.01)


@pytest.mark.long
def test_spheres_that_merge_with_their_images_lose_six_caps():
    mesh = fm.Mesh.from_solids(solids.sphere(7 * NM), 1.5 * NM, periodic="xyz", period=12 * NM)
    assert volumes(mesh) == pytest.approx([4 / 3 * np.pi * 7**3 - 6 * np.pi * 20 / 3], rel=2e-3)
    assert exposed(mesh) == pytest.approx(4 * np.pi * 7**2 - 6 * 2 * np.pi * 7, rel=0.01)


@pytest.mark.parametrize("h", [2 * NM, lambda x: 2 * NM - 0.1 * x[0]])
@pytest.mark.parametrize("flat", [True, False])
def test_a_dent_in_an_edge_leaves_steps_on_the_opposite_faces(flat, h):
    dent = solids.cylinder(4 * NM, 20 * NM) if flat else solids.sphere(4 * NM)
    mesh = fm.Mesh.from_solids(CUBE - dent.translate(nm(6, 6, 0)), h, periodic="xyz")
    wall, step = (2 * np.pi * 12, 4 * 12) if flat else (16 * np.pi, 8 * np.pi)
    assert exposed(mesh) == pytest.approx(wall + 2 * step, rel=0.02)


@pytest.mark.long
@pytest.mark.on_two
def test_a_region_in_one_face_meets_the_other_region_across_it():
    half = solids.sphere(4 * NM).translate(nm(6, 0, 0)) & CUBE
    mesh = fm.Mesh.from_solids({"a": CUBE, "b": half}, {"a": 4 * NM, "b": NM}, periodic="xyz")
    assert exposed(mesh) == 0
    assert mesh.area(mesh.interface("a", "b")) / NM2 == pytest.approx(48 * np.pi, rel=0.01)


@pytest.mark.long
@pytest.mark.on_two
def test_a_curved_solid_that_touches_its_image_stays_in_its_cell():
    with pytest.warns(UserWarning, match="no faces meet there"):
        mesh = fm.Mesh.from_solids(solids.sphere(6 * NM), 2 * NM, periodic="z")
    assert mesh.period[2] / NM == pytest.approx(12)
    assert np.abs(mesh.bounds[:, 2]).max() <= 6.000001 * NM


def test_a_grid_keeps_its_box_in_a_wider_cell():
    grid = fm.Grid.from_solids(FILM, 2 * NM, periodic="xy", period=nm(20, 17))
    assert grid.cells == (10, 8, 1) and exposed(grid) == pytest.approx(640 + 80)
    with pytest.raises(fm.InputError, match="draw one cell only"):
        fm.Grid.from_solids(FILM, 2 * NM, periodic="xy", period=0.01 * NM)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize(("columnar", "gap"), [(False, 0), (True, NM)])
def test_grains_continue_across_the_faces(columnar, gap):
    grains = solids.voronoi(CUBE, 7 * NM, 1, columnar, gap, periodic="xyz")
    mesh = fm.Mesh.from_solids(grains, 2.5 * NM, periodic="xyz")
    grid = fm.Grid.from_solids(grains, 0.4 * NM, periodic="xyz")
    assert exposed(mesh) == 0 and sum(volumes(mesh)) == pytest.approx(12**3)
    assert volumes(mesh) == pytest.approx(volumes(grid), rel=0.08)
    local = mesh.local
    for tag in range(1, 7):
        cell, face = np.divmod(local.faces[tag], 4)
        assert (local.part[cell] == local.neighbour_part[cell, face]).all()


# Users' meshes.

GEO = """SetFactory("OpenCASCADE");
Box(1) = {0.1234567, 0, 0, 100 / 3, 20, 10};
Mesh.MeshSizeMax = 6;
MeshSize{1} = 3;
"""


@pytest.mark.long
@pytest.mark.on_two
def test_a_script_needs_periodic_surface(folder):
    tied = "Periodic Surface{2} = {1} Translate{100 / 3, 0, 0};\n"
    on_root(WORLD, lambda: (folder / "open.geo").write_text(GEO))
    on_root(WORLD, lambda: (folder / "tied.geo").write_text(GEO + tied))
    mesh = fm.Mesh.from_geo(folder / "tied.geo", NM, periodic="x")
    assert exposed(mesh) == pytest.approx(2000)
    with pytest.raises(fm.InputError, match=r"along x: the triangle at \(1.23457e-10, .*Periodic"):
        fm.Mesh.from_geo(folder / "open.geo", NM, periodic="x")


def cuboids(*cells):
    """The points and the tetrahedra of a box of unit cubes."""
    plane = generate.rectangle(np.array(cells[:2], float), np.array(cells[:2]))
    data = generate.extrude(plane, [(None, cells[2], cells[2])])
    return data.points, data.cells


@pytest.mark.parametrize("period", [None, nm(3, 4, 2)])
def test_rounded_coordinates_still_match(period):
    points, cells = cuboids(3, 4, 2)
    points = points + 300 + np.random.default_rng(0).uniform(-5e-4, 5e-4, points.shape)
    mesh = fm.Mesh.from_arrays(points, cells, NM, periodic="xyz", period=period)
    assert exposed(mesh) == 0
    assert mesh.volume() / mesh.period.prod() == pytest.approx(1, abs=1e-12)


def test_a_node_out_of_place_is_named():
    points, cells = cuboids(2, 2, 2)
    points[(points == (1, 0, 0)).all(axis=1), 1] = 0.05
    with pytest.raises(fm.InputError, match=r"not periodic along x: the triangle at \(-1e-09"):
        fm.Mesh.from_arrays(points, cells, NM, periodic="x")
    with pytest.raises(fm.InputError, match="cut it to one cell"):
        fm.Mesh.from_arrays(points, cells, NM, periodic="y", period=1.5 * NM)
    with pytest.warns(UserWarning, match="no faces meet there"):
        fm.Mesh.from_arrays(points, cells, NM, periodic="y", period=2.01 * NM)


@pytest.mark.parametrize("disorderly", [True, False])
def test_prisms_whose_sides_differ_are_cut_anew(disorderly):
    xy, triangles = generate.rectangle(np.array([6.0, 5.0]), np.array([6, 5]))
    rank = np.random.default_rng(0).permutation(len(xy)) if disorderly else np.arange(len(xy))
    rank[[0, 1]] = rank[[1, 0]]
    xy[7] += 0.1  # So it is no lattice.
    xy[8:11] += 0.13
    triangles = np.take_along_axis(triangles, np.argsort(rank[triangles]), 1)
    data = generate.extrude((xy, triangles), [(None, 2, 2)])
    assert exposed(fm.Mesh.from_arrays(data.points, data.cells, NM, periodic="xyz")) == 0


def test_merged_pieces_are_one_body_across_the_faces():
    points, cells = cuboids(5, 1, 1)
    x = points[cells].mean(axis=1)[:, 0]
    corners, tags = points[cells[abs(x) > 0.5]].reshape(-1, 3), 1 + (x[abs(x) > 0.5] > 0)
    loose = np.arange(len(corners)).reshape(-1, 4)
    assert fm.Mesh.from_arrays(corners, loose, NM, tags, merge=True).num_bodies == 2
    mesh = fm.Mesh.from_arrays(corners, loose, NM, tags, merge=True, periodic="x")
    assert mesh.num_bodies == 1 and exposed(mesh) == pytest.approx(18)
    assert mesh.area(mesh.interface(1, 2)) / NM2 == pytest.approx(1)


def test_a_dolfinx_mesh_closes():
    cube = dolfinx.mesh.create_unit_cube(WORLD, 3, 2, 1)
    assert exposed(fm.Mesh.from_dolfinx(cube, NM, periodic="xyz")) == 0


# Stored results.


def bilayer(kind, periodic="xz", period=None):
    stack = fm.Grid.stack if kind == "grid" else fm.shapes.stack
    layers = {"a": 2 * NM, "b": 2 * NM, "c": 2 * NM}
    return stack(layers, nm(8, 4), h=2 * NM, periodic=periodic, period=period)


def precessing(mesh, **options):
    system = fm.System(mesh, alpha=0.1, m=fm.states.random(1), **{"Ms": MS} | options)
    system.add(fm.Exchange(A))
    return system


def assert_same(field, other):
    for ours, theirs in zip(field.gather(), other.gather(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-14, atol=1e-22)
    assert field.mesh.period / NM == pytest.approx(other.mesh.period / NM, rel=1e-14)


@pytest.mark.parametrize("kind", ["mesh", "grid"])
@pytest.mark.parametrize(
    "options",
    [{}, {"separate": True}, {"separate": [("a", "c")]}, {"Ms": {"b": MS, "c": MS}}],
    ids=["joined", "separate", "separate across the faces", "at one face"],
)
def test_results_come_back_periodic(folder, kind, options):
    system = precessing(mesh := bilayer(kind), **options)
    fm.evolve(system, 2e-14, snapshots=2e-14, output=folder / "run")
    system.m.save(file := folder / ("m.vti" if kind == "grid" else "m.vtu"))
    system.m.save(other := file if kind == "grid" else folder / "m.vtk")
    for found in (
        fm.Field.read(other, mesh),
        fm.Field.read(file, mesh),
        fm.Field.read(folder / "run", mesh),
        fm.snapshots(folder / "run", mesh)[-1],
    ):
        assert np.array_equal(found.gather()[1], system.m.gather()[1])
    last = fm.snapshots(folder / "run")[-1]
    assert_same(last, system.m)
    assert last.mesh.regions == mesh.regions
    alone = mesh_fields.read(file, None, 1.0)
    assert alone.mesh.periodic == "xz"
    assert np.array_equal(*(np.sort(f.gather()[1], axis=0) for f in (alone, system.m)))


@pytest.mark.parametrize("ending", ["ovf", "vti"])
def test_a_grid_s_file_keeps_its_periods(folder, ending):
    precessing(grid := bilayer("grid", "xy", nm(8, 9))).m.save(file := folder / f"m.{ending}")
    assert fm.Grid.read(file).period / NM == pytest.approx(grid.period / NM)
    assert fm.Grid.read(file, periodic="").periodic == ""
    assert fm.Grid.read(file, periodic="z").period / NM == pytest.approx([0, 0, 6])


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("kind", ["mesh", "grid"])
def test_resuming_needs_the_same_periods(folder, kind):
    def run(until, output, *arguments):
        system = precessing(bilayer(kind, *arguments), separate=True)
        fm.evolve(system, until, dt=1e-14, method="rk4", output=folder / output, resume=True)
        return system.m

    run(2e-14, "run")
    assert_same(run(4e-14, "run"), run(4e-14, "whole"))
    about = json.loads((folder / "run" / "run.json").read_text())["mesh"]
    assert about["periodic"] == "xz" and about["period"] == pytest.approx(nm(8, 0, 6), abs=1e-20)
    was = r"is periodic in xz by \(8e-09, 6e-09\) m, and this one is "
    with pytest.raises(fm.InputError, match=was + "not periodic"):
        run(6e-14, "run", "")
    with pytest.raises(fm.InputError, match=was + r"periodic in xz by \(9e-09, 9e-09\)"):
        run(6e-14, "run", "xz", 9 * NM)


def test_other_programs_names_lead_to_periodic():
    for call in (
        lambda: fm.Grid(nm(4, 4, 4), h=NM, pbc=(2, 2, 0)),
        lambda: fm.shapes.box(nm(4, 4, 4), h=NM, bc="xy"),
        lambda: fm.System(bilayer("grid"), Ms=MS, PBC=(2, 0, 0)),
    ):
        with pytest.raises(fm.InputError, match="write periodic='xy'"):
            call()
    with pytest.raises(AttributeError, match="periodic='xy'"):
        fm.SetPBC(2, 2, 0)
