"""Solids, their meshes and grids, and grains, against closed forms."""

import struct

import numpy as np
import pytest
from PIL import Image

import femag as fm
from femag import solids
from femag.core.parallel import total
from femag.mesh import gmsh_model
from femag.mesh.data import EDGES, FACES
from femag.mesh.solids import meshing

NM = 1e-9
PI = np.pi


def box(*sides):
    return solids.box(np.array(sides) * NM)


def nm(*values):
    return np.array(values) * NM


def volume(mesh, region=None):
    return mesh.volume(region) / NM**3


def centroid(mesh):
    local = mesh.local
    x = local.points[local.cells].mean(axis=1) if isinstance(mesh, fm.Mesh) else local.points
    return np.average(x / NM, axis=0, weights=local.volumes * (local.part >= 0))


def dihedral_angles(mesh):
    x = mesh.local.points[mesh.local.cells][:, FACES]
    normals = np.cross(x[:, :, 1] - x[:, :, 0], x[:, :, 2] - x[:, :, 0])
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    return np.degrees(np.arccos(-(normals[:, EDGES[:, 0]] * normals[:, EDGES[:, 1]]).sum(axis=2)))


def edge_lengths(mesh):
    x = mesh.local.points[mesh.local.cells] / NM
    return x.mean(axis=1), np.linalg.norm(x[:, EDGES[:, 0]] - x[:, EDGES[:, 1]], axis=2)


ROUND = {
    "ellipsoid": (solids.ellipsoid(nm(12, 8, 6)), 768 * PI, (12, 8, 6)),
    "cone": (solids.cone(9 * NM, 3 * NM, 8 * NM), 312 * PI, (9, 9, 4)),
    "torus": (solids.torus(9 * NM, 3 * NM).rotate(PI / 2, (1, 0, 0)), 162 * PI**2, (12, 3, 12)),
    "oval": (solids.cylinder(4 * NM, 4 * NM).scale((3, 1, 1)), 192 * PI, (12, 4, 2)),
    "lens": (
        solids.sphere(10 * NM).translate(nm(6, 0, 0))
        & solids.sphere(10 * NM).translate(nm(-6, 0, 0)),
        832 / 3 * PI,
        (4, 8, 8),
    ),
}


@pytest.mark.parametrize("name", ROUND)
def test_round_solids_keep_their_volume_and_have_exact_bounds(name):
    solid, exact, reach = ROUND[name]
    mesh, grid = fm.Mesh.from_solids(solid, 2.5 * NM), fm.Grid.from_solids(solid, 0.4 * NM)
    assert volume(mesh) == pytest.approx(exact, rel=2e-3)
    assert volume(grid) == pytest.approx(exact, rel=1e-2)
    assert grid.bounds / NM == pytest.approx(np.outer([-1, 1], reach), abs=1e-8)
    assert dihedral_angles(mesh).min() > 8


@pytest.mark.parametrize(("kind", "h"), [(fm.Mesh, 2 * NM), (fm.Grid, 0.3 * NM)])
def test_transforms_have_the_right_sense(kind, h):
    """A cone's centroid lies a quarter of its height above its base."""
    cone = solids.cone(6 * NM, 0, 12 * NM)
    moved = cone.rotate(2 * PI / 3, (1, 1, 1)).translate(nm(0, 5, 0)).rotate(0.5).scale(2)
    turn = np.array([[np.cos(0.5), -np.sin(0.5), 0], [np.sin(0.5), np.cos(0.5), 0], [0, 0, 1]])
    assert centroid(kind.from_solids(moved, 2 * h)) == pytest.approx(turn @ [-6, 10, 0], abs=0.05)
    assert cone.bounds / NM == pytest.approx(np.outer([-1, 1], [6, 6, 6]))


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [fm.Mesh, fm.Grid])
def test_the_later_solid_wins_and_faces_are_named(kind):
    parts = {"film": box(12, 8, 2), "plug": box(4, 4, 4).translate(nm(2, 0, 1))}
    mesh = kind.from_solids(parts, 2 * NM, dz=1 * NM)
    assert mesh.regions == {1: "film", 2: "plug"}
    assert [volume(mesh, name) for name in parts] == pytest.approx([160, 64])
    areas = [mesh.area(face) / NM**2 for face in ("xmin", "ymax", "zmin", "zmax")]
    assert areas == pytest.approx([16, 24, 96, 16])
    assert mesh.area(mesh.interface("film", "plug")) / NM**2 == pytest.approx(32)
    assert total(mesh.comm, (mesh.local.part >= 0).sum()) == 56 * (6 if kind is fm.Mesh else 1)
    with pytest.raises(fm.InputError, match="'plug'.*later one wins"):
        kind.from_solids(dict(reversed(parts.items())) | {"all": box(8, 8, 8)}, 2 * NM)


def test_a_box_has_the_cells_of_shapes_box():
    mesh, same = fm.Mesh.from_solids(box(20, 8, 1), 2 * NM), fm.shapes.box(nm(20, 8, 1), (10, 4, 1))
    assert np.allclose(edge_lengths(mesh)[0], edge_lengths(same)[0])


def test_flat_solids_are_extruded_with_cuts_in_order():
    track = box(40, 20, 1) - solids.cylinder(5 * NM, 2 * NM).translate(nm(0, 10, 0))
    pillar = solids.prism(nm((-15, -5), (-5, -5), (-15, 5)), 3 * NM).translate(nm(0, 0, 2))
    mesh = fm.Mesh.from_solids({"track": track, "pillar": pillar}, 2 * NM)
    assert volume(mesh, "track") == pytest.approx(800 - 12.5 * PI, rel=2e-4)
    assert mesh.area(mesh.interface("track", "pillar")) / NM**2 == pytest.approx(50)
    assert np.unique((mesh.local.points[:, 2] / NM).round(6)).tolist() == [-0.5, 0.5, 2, 3.5]
    x = mesh.local.points[mesh.local.cells] / NM
    edges = (x[:, EDGES[:, 0]] - x[:, EDGES[:, 1]]).reshape(-1, 3)
    rising = edges * np.sign(edges[:, 2:].round(6))
    assert (rising @ [1, 0.1 * np.sqrt(2), 0]).min() > -1e-9


def test_a_round_wire_has_evenly_spaced_nodes():
    wire = solids.cylinder(3 * NM, 20 * NM).rotate(PI / 2, (0, 1, 0))
    mesh = fm.Mesh.from_solids(wire, 2 * NM)
    assert np.unique((mesh.local.points[:, 0] / NM).round(6)).tolist() == list(range(-10, 11, 2))
    assert mesh.area("xmax") / NM**2 == pytest.approx(9 * PI, rel=2e-3)


def test_a_dot_smaller_than_h_keeps_its_volume():
    mesh = fm.Mesh.from_solids(solids.cylinder(2 * NM, NM), 5 * NM)
    assert volume(mesh) == pytest.approx(4 * PI, rel=5e-3)


def test_a_step_far_thinner_than_h_is_warned_of():
    with pytest.warns(fm.FemagWarning, match="far thinner than h"):
        fm.Mesh.from_solids(box(8, 8, 2) | box(8, 7.99, 2).translate(nm(0, 0, 2)), 2 * NM)


def test_an_array_is_centred():
    dots = box(2, 2, 1).repeat((3, 2, 1), nm(4, 6, 0))
    for mesh in (fm.Mesh.from_solids(dots, NM), fm.Grid.from_solids(dots, NM)):
        assert (mesh.num_bodies, volume(mesh)) == (6, pytest.approx(24))
        assert mesh.bounds / NM == pytest.approx(np.outer([-1, 1], [5, 4, 0.5]))


@pytest.mark.parametrize(
    "h", [{"fine": NM, "coarse": 3 * NM}, lambda x: np.where(x[0] < 0, NM, 3 * NM)]
)
def test_the_cell_size_may_vary(h):
    parts = {
        "fine": box(6, 9, 9).translate(nm(-3, 0, 0)),
        "coarse": box(18, 9, 9).translate(nm(9, 0, 0)),
    }
    centres, lengths = edge_lengths(fm.Mesh.from_solids(parts, h))
    assert 0.9 < lengths[centres[:, 0] < -1].mean() < 1.4
    assert 2.5 < lengths[centres[:, 0] > 12].mean() < 4
    with pytest.raises(fm.InputError, match="Mesh.from_solids"):
        fm.Grid.from_solids(parts, h)


def test_a_picture_keeps_its_area_its_corners_and_its_way_up(tmp_path):
    y, x = np.mgrid[:60, :100] + 0.5
    r = np.hypot(x - 25, y - 35)
    dark = ((r < 20) & (r > 10)) | (r < 5) | ((x > 70) & (y < 20))
    rgba = np.zeros((60, 100, 4), np.uint8)
    rgba[..., 3] = 255 * dark
    Image.fromarray(rgba).save(tmp_path / "a.png")
    solid = solids.from_image(tmp_path / "a.png", (100 * NM, None, NM))
    mesh = fm.Mesh.from_solids(solid, 2 * NM)
    assert (mesh.num_bodies, volume(mesh)) == (3, pytest.approx(dark.sum(), rel=1e-3))
    assert [mesh.area(face) / NM**2 for face in ("xmax", "ymax")] == pytest.approx([20, 30])
    rim = mesh.area("boundary") / NM**2 - 2 * volume(mesh)
    assert rim == pytest.approx(70 * PI + 100, rel=0.01)  # A staircase has 19 % more.
    grid = fm.Grid.from_solids(solid, 0.5 * NM)
    middle = [x[dark].mean() - 50, 30 - y[dark].mean(), 0]
    assert centroid(grid) == pytest.approx(middle, abs=0.2)


def cube_facets(half):
    corners = np.array([[x, y, z] for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)]) * half
    quads = [(0, 1, 3, 2), (4, 5, 7, 6), (0, 1, 5, 4), (2, 3, 7, 6), (0, 2, 6, 4), (1, 3, 7, 5)]
    return corners[[t for a, b, c, d in quads for t in ((a, b, c), (a, c, d))]]


def write_stl(path, facets, binary):
    if binary:
        rows = (struct.pack("<12fH", 0, 0, 0, *facet.ravel(), 0) for facet in facets)
        path.write_bytes(b"solid".ljust(80) + struct.pack("<I", len(facets)) + b"".join(rows))
    else:
        rows = ("".join("vertex {} {} {}\n".format(*x) for x in facet) for facet in facets)
        text = "".join(f"facet normal 0 0 0\nouter loop\n{row}endloop\nendfacet\n" for row in rows)
        path.write_text(f"solid a\n{text}endsolid a\n")
    return path


@pytest.mark.parametrize(("binary", "kind"), [(False, fm.Grid), (True, fm.Mesh)])
def test_an_stl_file_with_a_cavity_takes_part_in_booleans(tmp_path, binary, kind):
    facets = np.vstack([cube_facets(4), cube_facets(2)]) + 7
    path = write_stl(tmp_path / "a.stl", facets, binary)
    half = solids.read(path, NM) - box(10, 10, 10).translate(nm(0, 0, 5))
    assert volume(kind.from_solids(half, 2 * NM)) == pytest.approx(224)
    assert solids.read(path, NM, center=False).bounds / NM == pytest.approx(
        np.outer([3, 11], [1] * 3)
    )
    with pytest.raises(fm.InputError, match="open: 3 edges"):
        solids.read(write_stl(path, facets[1:], binary), NM)


def test_a_curved_stl_surface_is_coarsened_and_keeps_its_volume(tmp_path):
    from scipy.spatial import ConvexHull

    k = np.arange(1500) + 0.5
    z, turn = 1 - k / 750, k * PI * (3 - np.sqrt(5))
    hull = ConvexHull(5 * np.column_stack([*np.sqrt(1 - z**2) * [np.cos(turn), np.sin(turn)], z]))
    path = write_stl(tmp_path / "a.stl", hull.points[hull.simplices], True)
    mesh = fm.Mesh.from_solids(solids.read(path, NM), 2 * NM)
    assert volume(mesh) == pytest.approx(hull.volume, rel=5e-3)
    assert mesh.num_nodes < 300


@pytest.mark.parametrize(("suffix", "kind", "h"), [("step", fm.Mesh, 2), ("brep", fm.Grid, 0.2)])
def test_cad_files_are_read_in_their_own_numbers(tmp_path, suffix, kind, h):
    path = tmp_path / f"a.{suffix}"
    with gmsh_model.private_model() as gmsh:
        gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, 3, 5)
        gmsh.model.occ.synchronize()
        gmsh.write(str(path))
    path.write_bytes(path.read_bytes().replace(b".MILLI.,.METRE.", b"$,.METRE."))
    solid = solids.read(path, 2 * NM)
    assert solid.bounds / NM == pytest.approx(np.outer([-1, 1], [10, 10, 3]), abs=1e-8)
    mesh = kind.from_solids(solid - box(4, 4, 9), h * NM)
    assert volume(mesh) == pytest.approx(600 * PI - 96, rel=3e-3)


@pytest.mark.parametrize("gap", [0, 2 * NM])
@pytest.mark.parametrize("columnar", [False, True])
def test_grains_fill_their_solid_conformingly_and_without_slivers(columnar, gap):
    grains = solids.voronoi(solids.cylinder(20 * NM, 20 * NM), 16 * NM, 3, columnar, gap)
    assert len(grains) == (6 if columnar else 12) + bool(gap)  # 6.25 circles, or 11.7 spheres.
    mesh, grid = fm.Mesh.from_solids(grains, 6 * NM), fm.Grid.from_solids(grains, 0.7 * NM)
    assert list(mesh.regions.values()) == list(grid.regions.values()) == list(grains)
    assert volume(mesh) == pytest.approx(8000 * PI, rel=2e-3)
    assert mesh.area("boundary") / NM**2 == pytest.approx(1600 * PI, rel=5e-3)
    assert [volume(mesh, k) for k in grains] == pytest.approx(
        [volume(grid, k) for k in grains], 0.05
    )
    assert dihedral_angles(mesh).min() > (4 if gap else 10)
    assert edge_lengths(mesh)[1].min() > 0.8
    if gap:  # The phase is a sheet with two sides.
        sides = mesh.area(mesh.interface("intergranular", tuple(grains)[:-1])) / NM**2
        assert volume(mesh, "intergranular") / (sides / 2) == pytest.approx(2, rel=0.12)


@pytest.mark.parallel
def test_random_axes_and_values_are_coefficients_and_equal_on_all_ranks():
    grains = solids.voronoi(box(40, 40, 2), 15 * NM, 1, columnar=True, gap=2 * NM)
    grid = fm.Grid.from_solids(grains, 2 * NM)
    axes, Ku = solids.random_axes(grains, 5), solids.random_values(grid, 1e5, 1e4, 5)
    assert list(axes) == list(Ku) == list(grains)[:-1]
    assert grid.comm.bcast(axes) == axes != solids.random_axes(grains, 6)
    system = fm.System(grid, Ms=1e6, m=(0, 0, 1))
    system.add(fm.UniaxialAnisotropy(Ku, axes))
    along_z = system.energy()
    system.m = (1, 0, 0)
    gain = sum(Ku[k] * grid.volume(k) * (axes[k][2] ** 2 - axes[k][0] ** 2) for k in axes)
    assert (system.energy() - along_z) / gain == pytest.approx(1)


def test_random_axes_and_values_have_their_moments():
    names = list(range(20000))
    axes = np.array(list(solids.random_axes(names).values()))
    assert (axes**4).mean(axis=0) == pytest.approx([0.2] * 3, abs=0.006)
    tilted = np.array(list(solids.random_axes(names, axis=(0, 3, 4), spread=0.3).values()))
    assert np.sqrt((np.arccos(tilted @ [0, 0.6, 0.8]) ** 2).mean()) == pytest.approx(0.3, rel=0.02)
    values = np.array(list(solids.random_values(names, 5, 2).values()))
    assert (values.mean(), values.std()) == pytest.approx((5, 2), rel=0.02)
    assert abs(np.corrcoef(values[:15000], axes.ravel()[:15000])[0, 1]) < 0.04


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: box(1, 1, 1) + box(1, 1, 1), "a \\| b"),
        (lambda: box(1, 1, 1) - 1, "must be a solid"),
        (lambda: solids.prism([(0, 0), (1, 1), (1, 0), (0, 1)], 1), "crosses itself"),
        (lambda: solids.torus(1, 2), "no hole"),
        (lambda: solids.read(__file__), "unit is required"),
        (lambda: solids.read(fm.__file__, NM), "no STL, STEP or BREP"),
        (lambda: solids.from_image(__file__, (1, 1, 1)), "no picture"),
        (lambda: solids.voronoi(solids.sphere(1), NM, 0), "metres"),
        (lambda: solids.random_axes(["a"], axis=(0, 0, 1), spread=10), "radians"),
        (lambda: fm.Mesh.from_solids(solids.sphere(1), NM), "metres"),
        (lambda: fm.Mesh.from_solids([box(1, 1, 1)], NM), "a dict"),
        (lambda: fm.Mesh.from_solids(box(1, 1, 1) - box(2, 2, 2), NM), "empty"),
        (lambda: fm.Mesh.from_solids({"a": box(1, 1, 1)}, {"b": NM}), "names 'b'"),
        (lambda: fm.Mesh.from_solids(box(4, 4, 4), lambda x: x[0]), "positive length"),
    ],
)
def test_refusals_name_the_cause(call, words):
    with pytest.raises(fm.InputError, match=words):
        call()


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [fm.Mesh, fm.Grid])
def test_a_constant_fills_the_solid_and_not_its_bounding_box(kind):
    frame = fm.solids.box((8e-9, 8e-9, 2e-9)) - fm.solids.box((4e-9, 4e-9, 4e-9))
    system = fm.System(kind.from_solids(frame, h=2e-9), Ms=8e5, m=(0, 0, 1))
    system.add(fm.Exchange(1e-11), fm.Zeeman(B=(0, 0, 1)))
    assert system.moment()[2] / (8e5 * 96e-27) == pytest.approx(1)
    assert system.energy() / (8e5 * 96e-27) == pytest.approx(-1)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
@pytest.mark.parametrize("kind", [fm.Mesh, fm.Grid])
def test_each_grain_has_its_own_values_where_many_meet(kind):
    grains = fm.solids.voronoi(fm.solids.box((12e-9,) * 3), size=6e-9, seed=2)
    mesh = kind.from_solids(grains, h=2e-9)
    Ms, axes = fm.solids.random_values(mesh, 8e5, 1e5), fm.solids.random_axes(mesh)
    del axes[next(iter(axes))]
    system = fm.System(mesh, Ms=Ms, m=(0, 0.6, 0.8))
    system.add(fm.Zeeman(B=axes))
    exact = -sum(Ms[k] * mesh.volume(k) * np.dot(B, (0, 0.6, 0.8)) for k, B in axes.items())
    assert system.energy() / exact == pytest.approx(1)


def test_a_grid_warns_if_its_cells_change_a_layer_or_close_a_gap():
    def layer(thickness, z):
        return fm.solids.box((20e-9, 20e-9, thickness)).translate((0, 0, z))

    with pytest.warns(fm.FemagWarning, match="'a' has 1.[67]. times its volume"):
        fm.Grid.from_solids({"a": layer(2e-9, 1e-9), "b": layer(5e-9, 4.5e-9)}, h=4e-9)
    with pytest.warns(fm.FemagWarning, match="2 bodies in place of 3"):
        fm.Grid.from_solids(fm.solids.box((10e-9, 10e-9, 2e-9)).repeat((3, 1), 13e-9), h=4e-9)


@pytest.mark.parametrize(
    ("solid", "volume"),
    [
        (solids.ellipsoid(nm(9, 7, 5)), 4 * PI * 105),
        (solids.cone(8 * NM, 0, 14 * NM), PI * 64 * 14 / 3),
        (solids.torus(8 * NM, 3.5 * NM), 2 * PI**2 * 8 * 3.5**2),
        (box(12, 12, 12) - solids.sphere(4 * NM), 12**3 - 4 * PI * 64 / 3),
    ],
)
def test_the_way_for_large_meshes_gives_curved_bodies_their_volume(solid, volume, monkeypatch):
    monkeypatch.setattr(meshing, "_LARGE", 0)
    mesh = fm.Mesh.from_solids(solid, 1.5 * NM)
    assert mesh.former_outline is not None
    assert mesh.volume() / NM**3 == pytest.approx(volume, rel=2e-3)


def test_a_run_on_a_large_mesh_of_the_former_way_goes_on_on_its_cells(folder, monkeypatch):
    def precess(until):
        mesh = fm.Mesh.from_solids(solids.sphere(4 * NM), 2 * NM)
        system = fm.System(mesh, 8e5, 0, 2e5, m=(1, 0, 0))
        system.add(fm.Zeeman(H=(0, 0, 1e6)))
        table = fm.evolve(system, until, every=1e-12, output=folder, resume=True)
        return mesh.summary.fingerprint, system.mesh.summary.fingerprint, table

    former = precess(2e-12)[0]
    monkeypatch.setattr(meshing, "_LARGE", 0)
    made, used, table = precess(4e-12)
    assert made != used == former
    assert table["mx"] == pytest.approx(np.cos(0.2 * np.arange(5)), abs=1e-3)


def test_the_way_for_large_meshes_fills_a_solid_with_its_grains(monkeypatch):
    monkeypatch.setattr(meshing, "_LARGE", 0)
    grains = solids.voronoi(box(20, 20, 20), 10 * NM, seed=1)
    mesh = fm.Mesh.from_solids(grains, 4 * NM)
    former = mesh.former_outline()
    assert (mesh.num_bodies, mesh.volume()) == (1, pytest.approx(8000 * NM**3, rel=1e-6, abs=0))
    for name in grains:
        assert mesh.volume(name) == pytest.approx(former.volume(name), rel=0.05, abs=0)
