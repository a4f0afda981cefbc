import dolfinx
import numpy as np
import pytest
from helpers import NM, WORLD, bilayer, cube, whole_arrays
from mpi4py import MPI

import femag as fm
from femag.mesh import gmsh_model

pytestmark = pytest.mark.parallel
CORNERS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]], float)


def test_a_box_has_its_counts_and_its_faces():
    mesh = fm.shapes.box((5 * NM, 4 * NM, 3 * NM), cells=(5, 2, 3))
    assert (mesh.num_nodes, mesh.num_cells, mesh.num_bodies) == (72, 180, 1)
    assert WORLD.allreduce(len(mesh.local.cells)) == 180
    assert len(mesh.local.cells) <= 180 // WORLD.size + 1
    assert mesh.volume() / NM**3 == pytest.approx(60)
    surfaces = ("xmin", "ymax", "zmin", "boundary", ("xmin", "xmax"), lambda x: x[2] > 1.49 * NM)
    areas = [mesh.area(surface) / NM**2 for surface in surfaces]
    assert areas == pytest.approx([12, 15, 20, 94, 24, 20])


@pytest.mark.parametrize(
    ("make", "volume", "faces"),
    [
        (lambda: fm.shapes.box((8 * NM, 6 * NM, 2 * NM), h=2 * NM), 96, 6),
        (lambda: fm.shapes.sphere(6 * NM, NM), 288 * np.pi, 0),
        (lambda: fm.shapes.ellipsoid((8 * NM, 6 * NM, 5 * NM), NM), 320 * np.pi, 0),
        (lambda: fm.shapes.cylinder(6 * NM, 3 * NM, NM, dz=1.5 * NM), 108 * np.pi, 2),
    ],
)
def test_shapes_are_centred_and_have_their_volume(make, volume, faces):
    mesh = make()
    assert mesh.volume() / NM**3 == pytest.approx(volume, rel=0.015)
    assert np.abs(mesh.bounds.sum(axis=0)).max() < 0.1 * NM
    assert len(mesh.surfaces) == faces


def test_a_stack_has_conforming_layers():
    mesh = bilayer()
    assert mesh.regions == {1: "soft", 2: "hard", 3: "cap"}
    volumes = [mesh.volume(region) / NM**3 for region in ("soft", 2, ("soft", "cap"))]
    assert volumes == pytest.approx([144, 96, 240])
    assert mesh.area(mesh.interface("soft", "hard")) / NM**2 == pytest.approx(48)
    assert mesh.area(lambda x: np.abs(x[2] - 1.5 * NM) < 1e-12) / NM**2 == pytest.approx(48)
    assert mesh.area("boundary") / NM**2 == pytest.approx(2 * 48 + 28 * 7)
    with pytest.raises(fm.InputError, match="share no face"):
        mesh.area(mesh.interface("soft", "cap"))
    with pytest.raises(fm.InputError, match=r"unknown region 'Soft'.*'soft' \(1\), 'hard' \(2\)"):
        mesh.volume("Soft")
    with pytest.raises(fm.InputError, match=r"unknown surface 'top'.*'zmax'"):
        mesh.area("top")
    with pytest.warns(fm.FemagWarning, match="atol"):
        mesh.area(lambda x: np.isclose(x[2], 0))


def test_arrays_may_have_inverted_cells_unused_nodes_and_tag_zero():
    points = np.vstack([CORNERS, [9, 9, 9]])
    mesh = fm.Mesh.from_arrays(points, [[0, 2, 1, 3], [1, 2, 3, 4]], NM, regions=[0, 7])
    assert (mesh.num_nodes, mesh.regions) == (5, {0: None, 7: None})
    assert [mesh.volume(0) / NM**3, mesh.volume(7) / NM**3] == pytest.approx([1 / 6, 1 / 3])


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (CORNERS, [[0, 1, 2, 3], [3, 1, 0, 2]], "tetrahedron 1 .* is repeated"),
        (CORNERS * [1, 1, 0], [[0, 1, 2, 4]], "tetrahedron 0 .* is flat"),
        (CORNERS, [[0, 1, 2, 5]], "node 5"),
        (CORNERS, [[0, 1, 2]], r"shape \(n, 4\)"),
        (CORNERS * np.nan, [[0, 1, 2, 3]], "NaN"),
        (CORNERS, [[0, 1, 2, 3.5]], "whole numbers"),
    ],
)
def test_bad_arrays_are_refused(points, cells, message):
    with pytest.raises(fm.InputError, match=message):
        fm.Mesh.from_arrays(points, cells, NM)


def test_bad_sizes_are_refused():
    with pytest.raises(fm.InputError, match="unit is required"):
        fm.Mesh.from_arrays(CORNERS, [[0, 1, 2, 3]])
    with pytest.raises(fm.InputError, match="exactly one of cells=, h="):
        fm.shapes.box((NM, NM, NM))
    with pytest.raises(fm.InputError, match=r"GB.*in metres"):
        fm.shapes.box((500, 125, 3), h=5 * NM)


def test_bodies_that_touch_are_reported_and_can_be_merged():
    points, cells = whole_arrays(cube(2 * NM, 2, comm=MPI.COMM_SELF))
    both = np.vstack([points, points + np.array([2, 0, 0])]), np.vstack([cells, cells + 27])
    with pytest.warns(fm.FemagWarning, match="9 pairs.*merge=True"):
        assert fm.Mesh.from_arrays(*both, NM).num_bodies == 2
    merged = fm.Mesh.from_arrays(*both, NM, merge=True)
    assert (merged.num_bodies, merged.num_nodes) == (1, 45)
    assert merged.area("boundary") / NM**2 == pytest.approx(40)


def test_a_dolfinx_mesh_keeps_its_tags():
    source = dolfinx.mesh.create_unit_cube(WORLD, 4, 2, 2)
    left = dolfinx.mesh.locate_entities(source, 3, lambda x: x[0] < 0.26)
    plane = dolfinx.mesh.locate_entities(source, 2, lambda x: np.isclose(x[0], 0.5))
    tags = [
        dolfinx.mesh.meshtags(source, dim, found, np.full(len(found), tag, np.int32))
        for dim, found, tag in ((3, left, 5), (2, plane, 9))
    ]
    mesh = fm.Mesh.from_dolfinx(source, NM, *tags)
    assert (mesh.num_nodes, mesh.regions, mesh.surfaces) == (45, {0: None, 5: None}, {9: None})
    assert [mesh.volume(5) / NM**3, mesh.area(9) / NM**2] == pytest.approx([0.25, 1])


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_gmsh_models_and_files_keep_overlapping_groups(folder, version, binary):
    options = {"Mesh.MshFileVersion": version, "Mesh.Binary": binary, "Mesh.MeshSizeMax": 1}
    with gmsh_model.private_model(options) as gmsh:
        occ = gmsh.model.occ
        occ.fragment([(3, occ.addBox(0, 0, 0, 2, 1, 1))], [(3, occ.addBox(2, 0, 0, 3, 1, 1))])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1], 4, "left é")
        gmsh.model.addPhysicalGroup(3, [1, 2], 6, "all")
        between = gmsh.model.getEntitiesInBoundingBox(1.9, -1, -1, 2.1, 2, 2, 2)[0][1]
        gmsh.model.addPhysicalGroup(2, [between], 8, "between")
        gmsh.model.mesh.generate(3)
        live = fm.Mesh.from_gmsh(gmsh.model, NM)
        fm.shapes.sphere(2 * NM, NM)  # This must leave the model alone.
        if WORLD.rank == 0:
            gmsh.write(str(folder / "two.msh"))
    for mesh in (live, fm.Mesh.read(folder / "two.msh", NM)):
        assert (mesh.regions, mesh.surfaces) == ({4: "left é", 6: "all"}, {8: "between"})
        assert [mesh.volume(r) / NM**3 for r in (None, 4, "all")] == pytest.approx([5, 2, 5])
        assert mesh.area("between") / NM**2 == pytest.approx(1)
        with pytest.raises(fm.InputError, match="given twice"):
            fm.System(mesh, Ms={"all": 8e5, 4: 1e5})
