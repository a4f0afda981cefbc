"""Files as VTK, DOLFINx, Gmsh and OOMMF themselves write them."""

import contextlib
import re

import dolfinx
import h5py
import mesh_files
import meshio
import numpy as np
import pytest
from helpers import MS, MU0, NM, WORLD
from mesh_files import TEXT, counted, fill, labels, rows, sample
from test_fields import SIZE, linear, linear_field, ovf_file
from test_readers import SAMPLE, assert_is
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkStringArray

import femag as fm
from femag.mesh import gmsh_model


def named(name, values):
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    return array


@pytest.fixture(scope="module")
def unstructured(tmp_path_factory):
    path, mesh = tmp_path_factory.mktemp("vtk") / "a.vtu", mesh_files.as_meshio(SAMPLE)
    mesh.point_data["my field"] = np.transpose(linear(NM * SAMPLE.points.T))
    meshio.write(path, mesh)
    reader = vtkIOXML.vtkXMLUnstructuredGridReader(file_name=str(path))
    reader.Update()
    note = vtkStringArray(name="note")
    note.InsertNextValue("some text")
    reader.GetOutput().GetFieldData().AddArray(note)
    reader.GetOutput().GetPoints().GetData().GetRange(-1)  # This adds METADATA.
    return reader.GetOutput()


def write(kind, data, path, settings):
    writer = kind(file_name=str(path))
    writer.SetInputData(data)
    for setting in settings.split():
        name, _, value = setting.partition("=")
        getattr(writer, f"Set{name}")(*([int(value)] if value else []))
    assert writer.Write()


@pytest.mark.parametrize(
    "settings",
    [
        "DataModeToAscii",
        "DataModeToBinary CompressorTypeToNone",
        "DataModeToBinary CompressorTypeToLZ4 BlockSize=64",
        "CompressorTypeToLZMA HeaderTypeToUInt64",
        "CompressorTypeToNone ByteOrderToBigEndian",
        "EncodeAppendedData=0 CompressorTypeToLZ4",
        "EncodeAppendedData=0 CompressorTypeToNone",
        "FileTypeToASCII",
        "FileTypeToBinary",
        "FileTypeToASCII FileVersion=42",
        "FileTypeToBinary FileVersion=42",
    ],
)
def test_vtks_own_files_are_read(tmp_path, unstructured, settings):
    path, legacy = tmp_path / "a", "FileType" in settings
    kind = (
        vtkIOLegacy.vtkUnstructuredGridWriter if legacy else vtkIOXML.vtkXMLUnstructuredGridWriter
    )
    write(kind, unstructured, path, settings)
    path.write_bytes(whole := path.read_bytes().removesuffix(b"\n"))
    assert_is(fm.Mesh.read(path, 1), "vtk")
    points, values = fm.Field.read(path, fm.Mesh.read(path, NM), name="my field", unit=NM).gather()
    assert values == pytest.approx(np.transpose(linear(points.T)))
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(fm.InputError, match="truncated"):
        fm.Mesh.read(path, 1)


def test_a_vtu_keeps_all_its_pieces_and_counts_them(tmp_path):
    pieces = []
    for tag in (1, 2):
        cells = SAMPLE.cells[SAMPLE.tags == tag]
        mesh = meshio.Mesh(SAMPLE.points, [("tetra", cells)], cell_data={"region": [[tag] * 6]})
        meshio.write(tmp_path / "a.vtu", mesh)
        head, piece, tail = re.split("(?=<Piece)|(?<=</Piece>)", (tmp_path / "a.vtu").read_text())
        pieces.append(piece)
    (tmp_path / "a.vtu").write_text(text := head + "".join(pieces) + tail)
    mesh = fm.Mesh.read(tmp_path / "a.vtu", 1)
    assert (mesh.num_nodes, mesh.num_bodies) == (12, 1)
    assert [mesh.volume(1), mesh.volume(2)] == pytest.approx([SAMPLE.volume(1), SAMPLE.volume(2)])
    (tmp_path / "a.vtu").write_text(text.replace('Cells="6"', 'Cells="5"', 1))
    with pytest.raises(fm.InputError, match="holds 6 values, but 5 are announced$"):
        fm.Mesh.read(tmp_path / "a.vtu", 1)


@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize("on_cells", [False, True])
@pytest.mark.parametrize("uniform", [False, True])
def test_vtks_grids_are_read_as_fields(tmp_path, legacy, on_cells, uniform):
    axes = [np.linspace(-side, side, n) for side, n in zip(SIZE, (6, 5, 7), strict=True)]
    if uniform:
        grid = model.vtkImageData(origin=-SIZE, spacing=[axis[1] - axis[0] for axis in axes])
        kinds = vtkIOXML.vtkXMLImageDataWriter, vtkIOLegacy.vtkStructuredPointsWriter
    else:
        grid, axes[0][2] = model.vtkRectilinearGrid(), -NM
        for axis, name in zip(axes, "XYZ", strict=True):
            getattr(grid, f"Set{name}Coordinates")(named(name, axis))
        kinds = vtkIOXML.vtkXMLRectilinearGridWriter, vtkIOLegacy.vtkRectilinearGridWriter
    grid.SetDimensions(6, 5, 7)
    axes = [(axis[1:] + axis[:-1]) / 2 for axis in axes] if on_cells else axes
    values = np.transpose(linear(np.meshgrid(*axes, indexing="ij")), (3, 2, 1, 0)).reshape(-1, 3)
    (grid.GetCellData() if on_cells else grid.GetPointData()).AddArray(named("H", values))
    write(kinds[legacy], grid, tmp_path / "a", "FileTypeToBinary" * legacy)
    points, H = fm.Field.read(tmp_path / "a", fm.shapes.box(SIZE, (3, 3, 3))).gather()
    assert pytest.approx(np.transpose(linear(points.T)), rel=1e-4, abs=0.1) == H


@pytest.mark.parallel
@pytest.mark.parametrize("ending", ["xdmf", "pvd"])
def test_dolfinxs_own_output_is_read(folder, ending):
    box, path = (
        dolfinx.mesh.create_box(WORLD, [-SIZE / 2, SIZE / 2], (3, 2, 2)),
        folder / f"H.{ending}",
    )
    H = dolfinx.fem.Function(dolfinx.fem.functionspace(box, ("Lagrange", 1, (3,))), name="H")
    K = dolfinx.fem.Function(dolfinx.fem.functionspace(box, ("DG", 0)), name="K")
    K.interpolate(lambda x: x[0] / NM + 0.1)
    with (dolfinx.io.XDMFFile if ending == "xdmf" else dolfinx.io.VTKFile)(
        WORLD, path, "w"
    ) as file:
        file.write_mesh(box)
        WORLD.Barrier()
        for t in (0.0, 1.0):
            H.interpolate(lambda x, t=t: t * np.array(linear(x)))
            for functions in (H, K) if ending == "xdmf" else [[H, K]]:
                file.write_function(functions, t)
    WORLD.Barrier()
    mesh = fm.Mesh.read(path, 1)
    assert (mesh.num_nodes, mesh.num_cells, mesh.num_bodies) == (36, 72, 1)
    points, values = fm.Field.read(path, mesh).gather()
    assert values == pytest.approx(np.transpose(linear(points.T)))
    points, values = fm.Field.read(path, mesh, name="K").gather()
    assert values == pytest.approx(points[:, 0] / NM + 0.1)


@pytest.mark.parametrize("binary", [False, True])
def test_msh_2_goes_by_each_elements_physical_tag(tmp_path, binary):
    mesh = mesh_files.as_meshio(SAMPLE, "gmsh:physical")
    mesh.cell_data["gmsh:physical"][1][:2] = 8
    mesh.cell_data["gmsh:geometrical"] = [tags * 0 + 1 for tags in mesh.cell_data["gmsh:physical"]]
    meshio.write(tmp_path / "a.msh", mesh, "gmsh22", binary=binary)
    read = fm.Mesh.read(tmp_path / "a.msh", 1)
    assert [read.volume(1), read.volume(2)] == pytest.approx([SAMPLE.volume(1), SAMPLE.volume(2)])
    assert [read.area(8), read.area(7)] == pytest.approx([SAMPLE.volume(1), SAMPLE.volume(2)])


@pytest.mark.parametrize("system", "CS")
def test_abaqus_nodes_in_other_coordinates_and_surfaces_of_whole_elements(tmp_path, system):
    s = sample()
    x, y, z = s.points.T
    r, theta = np.hypot(x, y), np.degrees(np.arctan2(y, x))
    s.points = np.transpose(
        (r, theta, z) if system == "C" else (np.hypot(r, z), theta, np.degrees(np.arctan2(z, r)))
    )
    text = TEXT["abaqus"](s).replace("*Node", f"*Node, system={system}")
    (tmp_path / "a.inp").write_text(text + "*Surface, name=skin\nright,\n")
    mesh, length = fm.Mesh.read(tmp_path / "a.inp", 1), SAMPLE.volume(2) / 2
    assert [mesh.volume(), mesh.area("bottom")] == pytest.approx([6, 6])
    assert mesh.area("skin") == pytest.approx(2 + 6 * length)


@pytest.mark.parametrize("first", [0, 1])
def test_tetgens_files_are_read_together(tmp_path, first):
    s = SAMPLE
    for ending, head, columns in (
        ("node", "3 0 0", [s.points]),
        ("ele", "4 1", [s.cells + first, s.tags]),
        ("face", "1", [s.triangles + first, fill(s.bottom, 7)]),
    ):
        text = counted(labels(columns[0], first), *columns).replace("\n", f" {head} # counts\n", 1)
        (tmp_path / f"a.1.{ending}").write_text(text)
    for ending in ("node", "ele"):
        assert_is(fm.Mesh.read(tmp_path / f"a.1.{ending}", 1), "tetgen")
    (tmp_path / "a.1.ele").write_text("13 4 0\n" + rows(labels(s.cells), s.cells + first))
    with pytest.raises(fm.InputError, match="a.1.ele: 13 entries are announced, but 12"):
        fm.Mesh.read(tmp_path / "a.1.node", 1)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("côté", "utf-8"), ("côté", "latin-1"), ("магнит", "cp1251"), ("磁性層", "cp932")],
)
def test_med_names_may_be_in_any_script(tmp_path, name, encoding):
    def rename(path, item):
        if path.endswith("GRO/NOM") and item[0].tobytes().startswith(b"left"):
            item[0] = np.frombuffer(name.encode(encoding).ljust(80, b"\0"), np.int8)

    (tmp_path / "a.med").write_bytes(mesh_files.med(SAMPLE))
    with h5py.File(tmp_path / "a.med", "r+") as file:
        file.visititems(rename)
    assert fm.Mesh.read(tmp_path / "a.med", 1).volume(name) == pytest.approx(SAMPLE.volume(1))


GEO = 'SetFactory("OpenCASCADE");\nBox(1) = {0, 0, 0, 3, 2, 1};\nMesh.MeshSizeMin = 2;\n'


def test_from_geo_says_where_it_differs_from_the_saved_mesh(tmp_path):
    def volume(text, unit=NM):
        (tmp_path / "a.geo").write_text(text)
        return fm.Mesh.from_geo(tmp_path / "a.geo", unit).volume() / NM**3

    assert volume(GEO + "Mesh.ScalingFactor = 1e-9;\n", unit=1) == pytest.approx(6)
    with pytest.warns(fm.FemagWarning, match="ScalingFactor = 2.* pass unit=2e-09"):
        assert volume(GEO + "Mesh.ScalingFactor = 2;\n") == pytest.approx(6)
    with pytest.warns(fm.FemagWarning, match="in no Physical Volume"):
        volume(GEO + "Box(2) = {5, 0, 0, 1, 1, 1};\nPhysical Volume(1) = {1};\n")
    for bad in (
        "Point(1) = {0, 0, 0} x;\n",
        "For i In {0:2}\nBox(1 = {0};\n",
        "a b;\n" * 40,
        "x =",
    ):
        for users_session in (False, True):
            with gmsh_model.private_model() if users_session else contextlib.nullcontext():
                with pytest.raises(fm.InputError, match="Gmsh cannot mesh it"):
                    volume(bad + GEO * (bad != "x ="))
                assert volume(GEO) == pytest.approx(6)


def ovf(path, values, *lines):
    head = "".join(f"# {line}\n" for line in lines).encode()
    if WORLD.rank == 0:
        path.write_bytes(ovf_file(values).replace(b"# Begin: Data", head + b"# Begin: Data"))
    WORLD.Barrier()
    return path


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("unit", "key", "factor"),
    [
        ("kA/m", "H", 1e3),
        ("mT", "B", 1e-3 / MU0),
        ("T", "B", 1 / MU0),
        ("Oe", "H", 1e3 / 4 / np.pi),
    ],
)
@pytest.mark.parametrize("title", ["H_ext", "antenna"])
def test_an_applied_field_keeps_its_zeros_and_its_unit(folder, unit, key, factor, title):
    values, mesh = np.zeros((10, 1, 1, 3)), fm.shapes.box((20 * NM, 2 * NM, 2 * NM), (10, 1, 1))
    values[2:4, ..., 1] = 5
    path = ovf(folder / "a.omf", values, f"Title: {title}", f"valueunits: {unit} {unit} {unit}")
    system = fm.System(mesh, MS, m=fm.Field.read(path, mesh))
    assert system.m.average() == pytest.approx([0, 1, 0])
    system.add(fm.Zeeman(**{key: fm.Field.read(path, mesh)}))
    system.field().save(folder / "b.ovf", cells=(20, 1, 1))
    for H in (system.field(), fm.Field.read(folder / "b.ovf", mesh)):
        assert H.average() == pytest.approx([0, factor, 0])
        assert not H.at((8 * NM, 0, 0)).any()


@pytest.mark.parallel
@pytest.mark.parametrize("own", [True, False])
def test_the_zeros_outside_a_body_do_not_dilute_its_field(folder, own):
    disc = fm.shapes.cylinder(5 * NM, 2 * NM, NM)
    system = fm.System(disc, MS, m=(1, 0, 0))
    system.add(fm.Zeeman(H=(0, 0, 1e4)))
    system.field().save(path := folder / "H.ovf", cells=(9, 9, 1))
    if not own and WORLD.rank == 0:
        path.write_bytes(path.read_bytes().replace(b"minus zero", b"zero"))
    assert fm.Field.read(path, disc).gather()[1][:, 2] == pytest.approx(1e4)


def test_a_segment_is_chosen_or_named(tmp_path):
    mesh, path = fm.shapes.box((2 * NM,) * 3, (1, 1, 1)), tmp_path / "a.ovf"
    path.write_bytes(b"".join(ovf_file(np.full((1, 1, 1, 3), k)) for k in (1.0, 2.0)))
    with pytest.warns(fm.FemagWarning, match="2 segments, and the first is read"):
        assert fm.Field.read(path, mesh).average()[0] == pytest.approx(1)
    assert fm.Field.read(path, mesh, segment=1).average()[0] == pytest.approx(2)
    with pytest.raises(fm.InputError, match="no segment 2"):
        fm.Field.read(path, mesh, segment=2)


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_an_irregular_ovf_is_interpolated(tmp_path, jitter):
    random = np.random.default_rng(0)
    points = (np.indices((7, 6, 5)).reshape(3, -1).T - [3, 2.5, 2]) * 2 * NM
    points = random.permutation(points + jitter * NM * random.uniform(-1, 1, points.shape))
    (tmp_path / "a.ohf").write_text(
        f"# OOMMF: irregular mesh v1.0\n# meshunit: m\n# pointcount: {len(points)}\n"
        f"# Begin: Data Text\n{rows(points, np.transpose(linear(points.T)))}# End: Data Text\n"
    )
    mesh = fm.shapes.box(SIZE, (3, 3, 3))
    H = fm.Field.read(tmp_path / "a.ohf", mesh)
    assert H.gather()[1] == pytest.approx(linear_field(mesh).gather()[1], abs=1e-6)
