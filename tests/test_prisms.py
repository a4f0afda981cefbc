"""How prisms are cut, and that results do not show it."""

import numpy as np
import pytest
from helpers import MS, NM, A
from mpi4py import MPI
from scipy.spatial.transform import Rotation

import femag as fm
from femag.formats.stored import shapes as former_shapes
from femag.mesh import gmsh_model, prisms
from femag.mesh.data import Group
from femag.mesh.validate import clean

pytestmark = pytest.mark.parallel


def extruded(radius, h, beside=False):
    """A disc of two layers that Gmsh extrudes, with a named rim; or joined to a free solid."""
    with gmsh_model.private_model({"Mesh.MeshSizeMax": h, "Mesh.MeshSizeMin": h}) as gmsh:
        occ = gmsh.model.occ
        disc = occ.addDisk(0, 0, -5, radius, radius)
        top, volume, rim = occ.extrude([(2, disc)], 0, 0, 10, [2])
        cap = occ.extrude([top], 0, 0, 8)[1] if beside else None
        occ.synchronize()
        for name, entity in {"disc": volume, "rim": rim, "top": top, "cap": cap}.items():
            if entity:
                gmsh.model.addPhysicalGroup(entity[0], [entity[1]], name=name)
        gmsh.model.mesh.generate(3)
        return fm.Mesh.from_gmsh(gmsh.model, NM)


@pytest.mark.parametrize("beside", [False, True])
def test_a_new_cut_keeps_nodes_regions_and_surfaces(beside):
    new = extruded(14, 4, beside)
    old = new.former()
    assert new.summary.fingerprint != old.summary.fingerprint
    assert (new.num_nodes, new.num_cells) == (old.num_nodes, old.num_cells)
    assert new.volume("disc") == pytest.approx(old.volume("disc"), rel=1e-12, abs=0)
    for surface in ("rim", "top", new.boundary):  # Faces that did not match would be boundary.
        assert new.area(surface) == pytest.approx(old.area(surface), rel=1e-12, abs=0)


def disorderly():
    return former_shapes.pillar(4, [(None, 2, 2)], None)


def test_any_axis_is_found_and_an_orderly_cut_is_left_alone():
    data = disorderly()
    data.points = Rotation.from_rotvec((0.3, 1, 0.2)).apply(data.points)
    assert prisms.recut(prisms.recut(clean(data, NM))) is None
    box = fm.shapes.box((8 * NM, 8 * NM, NM), cells=(4, 4, 1), comm=MPI.COMM_SELF)
    assert fm.Mesh.from_arrays(box.local.points, box.local.cells, 1).former is None


def test_a_layer_stays_if_a_group_holds_a_part_of_a_prism():
    data = disorderly()
    middle = np.linalg.norm(data.points[data.cells].mean(axis=1) - (0, 0, -0.5), axis=1).argmin()
    data.regions = {1: Group(None, np.array([middle]))}
    before = clean(data, NM)
    changed = (prisms.recut(before).cells != before.cells).any(axis=1)
    assert changed.any()
    assert (data.points[data.cells[changed], 2] >= 0).all()


@pytest.mark.long
def test_a_vortex_gyrates_alike_on_any_extruded_mesh():
    found = []
    for mesh in (
        extruded(36, 4.5),
        extruded(36, 3.6),
        fm.shapes.cylinder(36 * NM, 10 * NM, 4 * NM, 5 * NM),
    ):
        system = fm.System(mesh, MS, m=fm.states.vortex())
        system.add(fm.Exchange(A), fm.Demag())
        fm.minimize(system)
        found.append(fm.eigenmodes(system, 1).frequencies[0])
    assert np.ptp(found) < 0.02 * np.mean(found)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("layered", [False, True])
def test_a_skyrmion_on_coarse_cells_is_round(layered):
    """Newell's finite differences give the radius 14.28 nm on 2 nm cells, and 14.14 on 1 nm."""
    mesh = (
        fm.shapes.stack({"pt": NM, "magnet": NM}, size=(160 * NM, 160 * NM), h=3.2 * NM)
        if layered
        else fm.shapes.box((160 * NM, 160 * NM, NM), cells=(50, 50, 1))
    )
    start = fm.states.skyrmion(15 * NM, helicity=np.pi)
    system = fm.System(mesh, {"magnet" if layered else 1: 1.2e6}, m=start)
    system.add(fm.Exchange(1.5e-11), fm.UniaxialAnisotropy(1.05e6, (0, 0, 1)))
    system.add(fm.Demag(), fm.InterfaceDMI(1.4e-3))
    fm.minimize(system)
    grid = np.linspace(-20, 20, 161)
    x = np.array(np.meshgrid(grid, grid, [0.25])).reshape(3, -1).T
    inside = x[system.m.at(x * NM)[:, 2] < 0, :2]
    short, long = np.sqrt(np.linalg.eigvalsh(np.cov(inside.T)))
    assert np.sqrt(len(inside) / np.pi) / 4 == pytest.approx(14.1, rel=0.03)
    assert long / short < 1.01
