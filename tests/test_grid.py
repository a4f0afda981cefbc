"""A grid's geometry, its fields and files, and the drivers on it."""

import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, WORLD, A, aharoni, means, order, twisted
from mpi4py import MPI

import femag as fm
from femag import cli
from femag.pictures import sections

pytestmark = pytest.mark.parallel
SIZE, CELLS = np.array([12, 8, 3]) * NM, (6, 5, 2)


def disc(x):
    return MS * (np.hypot(x[0] - NM, x[1]) < 3.6 * NM)


def film(**options):
    system = fm.System(fm.Grid(SIZE, CELLS, **options), disc, 0.05, GAMMA, twisted)
    system.add(fm.Exchange(A), fm.Demag())
    return system


def test_a_grid_has_cells_regions_and_surfaces():
    assert fm.Grid((500 * NM, 125 * NM, 3 * NM), h=5 * NM).cells == (100, 25, 1)
    assert fm.Grid(SIZE, h=(5 * NM, 2 * NM, NM)).h == pytest.approx(np.array([4, 2, 1]) * NM)
    regions = {"all": lambda x: x[0] < 4 * NM, "top": lambda x: (x[2] > 0) & (x[0] < 0)}
    grid = fm.Grid(SIZE, CELLS, regions=regions)
    assert (grid.regions, grid.num_cells, grid.num_bodies) == ({1: "all", 2: "top"}, 60, 1)
    assert [grid.volume(r) / NM**3 for r in (None, "top")] == pytest.approx([240, 72])
    surfaces = "zmax", "boundary", grid.interface("all", "top"), lambda x: x[0] > 3.9 * NM
    assert [grid.area(s) / NM**2 for s in surfaces] == pytest.approx([80, 268, 60, 24])
    assert "xmax" not in grid.surfaces.values()
    assert repr(grid).startswith("Grid(6 × 5 × 2 cells, 12 × 8 × 3 nm, regions ['all', 'top']")
    assert fm.System(grid, MS, m=(1, 0, 0)).moment()[0] == pytest.approx(MS * grid.volume())


def test_a_stack_fits_its_cells_to_the_layers():
    grid = fm.Grid.stack({"a": 3 * NM, "b": 0.6 * NM, "c": 1.8 * NM}, radius=20 * NM, h=NM)
    assert grid.h[2] == pytest.approx(0.6 * NM)
    assert grid.volume("c") / (np.pi * 400 * 1.8 * NM**3) == pytest.approx(1, abs=0.01)


def test_touching_corners_do_not_join_bodies():
    grid = fm.Grid((4 * NM, 4 * NM, NM), h=NM, regions={"a": lambda x: x[0] * x[1] > 0})
    assert grid.num_bodies == fm.System(grid, MS).magnet.domain.bodies[0] == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fm.Grid(SIZE), "exactly one of cells=, h="),
        (lambda: fm.Grid(SIZE, (2, 0, 1)), "each of cells"),
        (lambda: fm.Grid(SIZE, h=(NM, NM)), "h must be real numbers of shape"),
        (lambda: fm.Grid((100, 100, 10), h=NM), "GB of memory"),
        (lambda: fm.Grid(SIZE, CELLS, regions={"a": lambda x: x[0] > 5}), "'a' holds .* no cell"),
        (lambda: fm.Grid(SIZE, CELLS, regions={"a": lambda x: x[0]}), "one True or False"),
        (lambda: fm.Grid(SIZE, CELLS, regions=["a"]), "regions must be a dict"),
        (lambda: fm.Grid.stack({"a": NM, "b": np.pi * NM}, SIZE[:2], h=NM), "no height"),
        (lambda: fm.shapes.with_air(fm.Grid(SIZE, CELLS)), "a Grid needs no air"),
        (lambda: film().m.function, "on a Grid has no DOLFINx function"),
        (lambda: film().m.at((-5.9 * NM, 0, 0)), "lies outside"),
    ],
)
def test_what_a_grid_cannot_do_is_refused(make, message):
    with pytest.raises(fm.InputError, match=message):
        make()


def applied(mesh, H, Ms=MS):
    system = fm.System(mesh, Ms, m=(1, 0, 0))
    system.add(fm.Zeeman(H=H))
    return system.field()


def test_values_between_the_centres_are_of_second_order_up_to_faces_and_kinks():
    def H(x):
        return 1e4 * np.array([*twisted(x)[:2], np.abs(x[2]) / NM])

    points = np.random.default_rng(0).uniform(-0.6, 0.6, (200, 3)).clip(-0.5, 0.5) * SIZE
    errors, regions = [], {"low": lambda x: x[2] < 0, "high": lambda x: x[2] > 0}
    for n in (4, 8, 16):
        field = applied(fm.Grid(SIZE, (n, n, n), regions=regions), H)
        errors.append(np.abs(field.at(points) - H(points.T).T).max())
    assert order([4, 2, 1], errors) == pytest.approx(2, abs=0.15)
    centres, values = field.gather()
    assert np.array_equal(field.at(centres), values)


def test_a_state_moves_between_a_grid_and_a_mesh():
    cells = fm.Grid.stack({"disc": 3 * NM}, radius=6 * NM, h=NM / 2, staircase=True)
    grid = fm.System(cells, MS, m=twisted)
    mesh = fm.System(fm.shapes.cylinder(6 * NM, 3 * NM, 0.8 * NM), MS, m=grid.m)
    grid.m = mesh.m
    for points, m in (mesh.m.gather(), grid.m.gather()):
        exact = np.transpose(twisted(points.T))
        errors = np.abs(m - exact / np.linalg.norm(exact, axis=1, keepdims=True))
        assert errors.max() < 0.1  # At the rim, nodes lie up to a cell outside the staircase.
        assert np.median(errors) < 0.002


def test_a_skyrmion_has_a_whole_charge_on_any_axis():
    for axis in np.eye(3):
        size, ball = 40 * NM - 36 * NM * axis, {"disc": lambda x: (x * x).sum(axis=0) < 4e-16}
        system = fm.System(fm.Grid(size, h=2 * NM, regions=ball), MS)
        system.m = fm.states.skyrmion(6 * NM, axis=axis)
        assert fm.skyrmion_number(system, normal=axis) == pytest.approx(-1, abs=1e-4)


def ovf_text(path, values, title="Oxs_MinDriver::Magnetization"):
    """An OVF file as OOMMF writes it, with its corner at the origin."""
    head = ["OOMMF OVF 2.0", "Segment count: 1", "Begin: Segment", "Begin: Header"]
    head += [f"Title: {title}", "meshunit: m", "meshtype: rectangular", "valuedim: 3"]
    for axis, n, side in zip("xyz", CELLS, SIZE, strict=True):
        head += [f"{axis}nodes: {n}", f"{axis}stepsize: {side / n:g}", f"{axis}min: 0"]
    head += ["valueunits: A/m A/m A/m", "End: Header", "Begin: Data Text"]
    rows = "".join(" ".join(map(repr, row)) + "\n" for row in values.tolist())
    if WORLD.rank == 0:
        path.write_text("".join(f"# {line}\n" for line in head) + rows + "# End: Data Text\n")
    WORLD.Barrier()
    return path


def ovf_values(path):
    data = path.read_bytes().split(b"Data Binary 8\n")[1]
    return np.frombuffer(data, "<f8", 181)[1:].reshape(-1, 3)


def test_an_ovf_file_comes_back_exactly_with_its_empty_cells(folder):
    M = np.random.default_rng(1).normal(size=(60, 3)) * MS
    M[[0, 1, 5, 11, 17, 23, 29, 35, 41, 47, 53, 59, 20]] = 0
    path, full = ovf_text(folder / "in.omf", M), M.any(axis=1)
    own = fm.Grid.read(path)
    assert (own.cells, own.bounds.tolist()) == (CELLS, [[0, 0, 0], pytest.approx(SIZE)])
    for grid in (fm.Grid(SIZE, CELLS), own):
        field = fm.Field.read(path, grid)
        assert np.array_equal(field.gather()[1], M)
        field.save(folder / "out.ovf")
        assert np.array_equal(ovf_values(folder / "out.ovf"), M)
    fm.System(own, MS, m=field).m.save(folder / "m.ovf")
    m = ovf_values(folder / "m.ovf")
    assert m[full] == pytest.approx(M[full] / np.linalg.norm(M[full], axis=1, keepdims=True))
    assert not m[~full].any()
    grid = fm.Grid(SIZE, CELLS)
    with pytest.warns(fm.FemagWarning, match="13 cells are empty in the file"):
        fm.System(grid, MS, m=fm.Field.read(path, grid))
    antenna = fm.Grid.read(ovf_text(folder / "H.ohf", M, "Field"))
    assert antenna.volume() == pytest.approx(SIZE.prod())


@pytest.mark.parametrize("ending", ["vti", "vtu", "xdmf", "ovf"])
def test_a_saved_field_is_read_back_on_the_grid_and_on_a_mesh(folder, ending):
    system = film()
    system.m.save(path := folder / f"m.{ending}")
    again = fm.System(system.mesh, disc, m=fm.Field.read(path, system.mesh))
    assert again.m.gather()[1] == pytest.approx(system.m.gather()[1], abs=1e-15)
    mesh = fm.shapes.box((3 * NM, 3 * NM, 2 * NM), (3, 3, 2))
    found = fm.System(mesh, MS, m=fm.Field.read(path, mesh)).m.average()
    assert found == pytest.approx(fm.System(mesh, MS, m=twisted).m.average(), abs=0.05)


def test_snapshots_are_image_data_that_vtk_reads(folder):
    system = film()
    fm.evolve(system, 2e-12, snapshots=1e-12, output=folder)
    points, m = system.m.gather()
    assert np.array_equal(fm.Field.read(folder, system.mesh).gather()[1], m)
    assert fm.Grid.read(folder).volume() == pytest.approx(len(m) * system.mesh.h.prod())
    fm.animate(folder, folder / "m.gif")
    if WORLD.size > 1:
        return
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkCellCenters
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    reader, centres = vtkXMLImageDataReader(), vtkCellCenters()
    reader.SetFileName(str(folder / "snapshots/000002.vti"))
    centres.SetInputConnection(reader.GetOutputPort())
    centres.Update()
    visible = centres.GetOutput()
    assert vtk_to_numpy(visible.GetPoints().GetData()) == pytest.approx(points, abs=1e-16)
    assert np.array_equal(vtk_to_numpy(visible.GetPointData().GetArray("m")), m)
    assert cli.main(["plot", str(folder), "--field", "m"]) == 0
    fm.evolve(film(), 1e-12, output=folder)  # A new run moves all of the old one aside.
    assert len(list(folder.parent.glob(f"{folder.name}.old1/**/*.vti"))) == 4


def test_a_picture_shows_each_cell(folder):
    field = applied(fm.Grid(SIZE, CELLS), lambda x: 1e4 * x / NM, disc)
    section = sections.slice_of(field, z=NM)
    centres = section.corners.reshape(-1, 6, 3)
    assert section.values[::2, 0, :2] == pytest.approx(
        1e4 * (centres[:, 0] + centres[:, 2])[:, :2] / 2 / NM, abs=1e-6
    )
    assert section.values[..., 2] == pytest.approx(0.75e4)
    field.plot(folder / "H.png", component="x")
    assert (folder / "H.png").stat().st_size > 1000


def test_a_run_resumes_and_ranks_agree(folder):
    whole = fm.evolve(film(comm=MPI.COMM_SELF), 1e-11, every=1e-12)
    assert means(fm.evolve(film(), 1e-11, every=1e-12)) == pytest.approx(means(whole), abs=1e-9)
    fm.evolve(film(), 4e-12, every=1e-12, output=folder)
    resumed = fm.evolve(film(), 1e-11, every=1e-12, output=folder, resume=True)
    assert means(resumed) == pytest.approx(means(whole), abs=2e-4)
    with pytest.raises(fm.InputError, match="another mesh"):
        fm.evolve(film(center=(0, 0, NM)), 2e-11, output=folder, resume=True)


@pytest.mark.parametrize("cells", [(1, 1, 1), (3, 2, 1)])
def test_the_static_drivers_find_a_small_boxs_closed_forms(cells, folder):
    size = np.array([3, 2, 1]) * NM
    system, N = fm.System(fm.Grid(size, cells), MS, 0.01, GAMMA, (1, 0.2, 0.1)), aharoni(size)
    system.add(fm.Exchange(A), fm.Demag())
    fm.minimize(system)
    modes = fm.eigenmodes(system, 1)
    kittel = GAMMA * MS * np.sqrt((N[1] - N[0]) * (N[2] - N[0])) / (2 * np.pi)
    assert modes.frequencies[0] == pytest.approx(kittel, rel=2e-3)
    modes.modes[0].save(folder / "mode.vti")
    stored = fm.Field.read(folder / "mode.vti", system.mesh)
    assert np.array_equal(stored.gather()[1], modes.modes[0].gather()[1])
    path = fm.energy_path(system, [(1, 0, 0), (0, 1, 0.3), (-1, 0, 0)], output=folder / "path")
    assert path.barrier / (MU0 * MS**2 / 2 * size.prod()) == pytest.approx(N[1] - N[0], rel=2e-3)
    system.m, anisotropy = (1, 0, 0), MS * (N[1] - N[0])
    H = np.outer(np.linspace(0, -0.6, 61) * anisotropy, (1, 1, 0)) / np.sqrt(2)
    assert np.argmax(fm.hysteresis(system, H=H)["mx"] < -0.5) in (50, 51)
