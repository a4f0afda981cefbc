"""Every mesh format, as people save it, and as it gets damaged."""

import contextlib
import gzip
import tracemalloc
import warnings

import dolfinx
import mesh_files
import meshio
import numpy as np
import pytest
from helpers import WORLD
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import BINARY, OWN, TEXT, content, sample

import femag as fm
from femag.mesh import gmsh_model
from femag.mesh.readers import source

SAMPLE = sample()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Read bytes from a file whose name says nothing true."""
    path = tmp_path_factory.mktemp("un dossier é") / "maillage é.geo"

    def work(data):
        path.write_bytes(data)
        return fm.Mesh.read(path, unit=1)

    return work


def assert_is(mesh, kind, s=SAMPLE):
    assert (mesh.num_nodes, mesh.num_cells) == (len(s.points) - 1, len(s.cells))
    regions = {"abaqus": (2, 3), "med": (-1, -2)}.get(kind, (1, 2))
    assert [mesh.volume(tag) for tag in regions] == pytest.approx([s.volume(1), s.volume(2)])
    assert mesh.volume() == pytest.approx(6)
    if kind in ("vol", "abaqus", "unv", "gmsh2", "fly", "patran", "comsol", "comsol2"):
        assert [mesh.regions[tag] for tag in regions] == ["côté gauche", "right"]
        assert list(mesh.surfaces.values()) == ["bottom"]
    areas = [mesh.area(tag) for tag in mesh.surfaces]
    assert areas == pytest.approx([] if kind in mesh_files.WITHOUT_SURFACE else [6])
    if areas:
        assert mesh.area((*mesh.surfaces, lambda x: x[2] == 0)) == pytest.approx(6)


@pytest.mark.parametrize("kind", [*TEXT, *BINARY])
def test_each_format_is_found_by_its_content_and_refused_when_cut(read, kind):
    whole = content(kind, SAMPLE)
    assert_is(read(gzip.compress(whole)), kind)
    with pytest.raises(fm.InputError, match="maillage.*truncated"):
        read(whole[: int(0.55 * len(whole))])


@pytest.mark.parametrize("kind", TEXT)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_from_windows_is_read(read, kind, encoding):
    assert_is(read(TEXT[kind](SAMPLE).replace("\n", "\r\n").encode(encoding)), kind)


@pytest.mark.parametrize("kind", [*OWN, "exodus"])
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(2, 3), st.integers(1, 2), st.integers(1, 2)),
)
def test_any_mesh_comes_back_as_written(read, kind, seed, shape):
    s = sample(seed, shape)
    assert_is(read(content(kind, s)), kind, s)


@pytest.mark.parametrize("kind", [*OWN, "exodus"])
@given(
    place=st.floats(0, 1),
    junk=st.sampled_from([b"", b"\n", b"x", b"-1", b"99999999999", b"nan", b"\0"]),
    cut=st.integers(0, 30),
)
def test_damage_gives_a_mesh_or_an_input_error(read, kind, place, junk, cut):
    whole = content(kind, SAMPLE)
    at = int(place * len(whole))
    with contextlib.suppress(fm.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert read(whole[:at] + junk + whole[at + cut :]).volume() > 0


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("neutral", "13\n", "13000000000\n", "line 1: 13000000000 points are announced"),
        ("nmag", "\n12\n", "\n11\n", "line 28: the count of the surface elements"),
        ("vol", "points\n13", "points\n12", "more than the announced 12 points"),
        ("gmsh2", "$Nodes\n13", "$Nodes\n1300000000", r"\$Nodes announces 1300000000"),
        ("gmsh2", "$Elements\n16", "$Elements\n15", "announces 15 entries, but holds 16"),
        ("ucd", "13 12", "13 1200000000", "1200000000 cells are announced"),
        ("tecplot", "N=13", "N=1300000000", "announces 1300000000"),
        ("dolfin", 'cells size="12"', 'cells size="13"', "13 tetrahedron elements are announced"),
        ("abaqus", "C3D4", "C3D8R", "line 19: the mesh has 12 hexahedron cells"),
        ("abaqus", "1, 6, 1\n", "1, 6000000000, 1\n", "more elements than the file can hold"),
        ("abaqus", "*Heading", "*Include, input=other.inp", "one flat file"),
        ("abaqus", "C3D4", "SC8R", r"12 hexahedron \(SC8R\) cells"),
        (
            "abaqus",
            "*Surface",
            "*NMAP, NSET=a, TYPE=SCALE\n0,0,0\n2,2,2\n*Surface",
            "NMAP makes or moves",
        ),
        ("abaqus", ", S", ", Q", "names the face Q"),
        ("ucd", "13 12", "13 11", "11 cells are announced, but the file holds 13 and 12"),
        ("tecplot", "E=12", "E=11", "damaged"),
        ("neutral", "\n4\n7", "\n3\n7", "more surface elements follow"),
        ("medit", "Tetrahedra\n12", "Tetrahedra\n11", "11 tetrahedra .* 12 follow: the count is"),
        ("medit", "Edges 1\n1 2 0", "Prisms 1\n1 2 3 4 5 6 0", "1 wedge cells"),
        ("fly", "Tet4 12", "Tet4 13", "13 entries .* 12 follow: the count is wrong"),
        ("patran", "13      16", "13      17", "17 elements are announced.* 13 and 16$"),
        ("patran", "2       3       5", "2       3       8", "hexahedron cells"),
        ("comsol", "3 tet", "5 prism", "12 wedge cells"),
        ("comsol", "4 Mesh", "5 Geom3", "COMSOL's 'Geom3'; export the mesh"),
        ("unv", "\n3 111", "\n3 112", "wedge cells, the first being element 3"),
        ("vol", "\n2 4 ", "\n2 6 1 2 ", "6 wedge cells"),
    ],
)
def test_a_fault_is_named_with_its_place(read, kind, old, new, message):
    text = TEXT[kind](SAMPLE)
    assert old in text
    with pytest.raises(fm.InputError, match=message):
        read(text.replace(old, new, -1 if kind == "vol" else 1).encode())


def test_meshes_without_only_tetrahedra_are_refused(read):
    def vtu(*cells):
        mesh = meshio.Mesh(SAMPLE.points, list(cells))
        return mesh_files.on_disk(lambda path: meshio.write(path, mesh), "mesh.vtu")

    with pytest.raises(fm.InputError, match="1 hexahedron cells, the first being cell 12"):
        read(vtu(("tetra", SAMPLE.cells), ("hexahedron", [np.arange(8)])))
    with pytest.raises(fm.InputError, match="no tetrahedra.*only a surface"):
        read(vtu(("triangle", SAMPLE.triangles)))
    twice = sample()
    twice.cells[1] = twice.cells[0]
    with pytest.raises(fm.InputError, match="tetrahedron 2 .* duplicate of tetrahedron 1"):
        read(content("gmsh2", twice))


def test_second_order_cells_and_a_group_named_boundary(read, tmp_path):
    with gmsh_model.private_model({"Mesh.ElementOrder": 2, "Mesh.MeshSizeMin": 1}) as gmsh:
        gmsh.model.occ.addBox(0, 0, 0, 3, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1], name="box")
        gmsh.model.addPhysicalGroup(2, [1], name="boundary")
        gmsh.model.mesh.generate(3)
        for ending in ("msh", "unv", "inp", "vtk"):
            gmsh.write(str(tmp_path / f"box.{ending}"))
    for ending in ("unv", "inp", "vtk", "msh"):
        mesh = read((tmp_path / f"box.{ending}").read_bytes())
        assert [mesh.volume(), mesh.area(mesh.boundary)] == pytest.approx([6, 22])
    with pytest.warns(fm.FemagWarning, match="mesh.boundary"):
        assert mesh.area("boundary") == pytest.approx(2)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
def test_dolfinxs_own_xdmf_keeps_its_tags(folder):
    cube = dolfinx.mesh.create_unit_cube(WORLD, 2, 2, 2)
    cube.topology.create_connectivity(2, 3)
    with dolfinx.io.XDMFFile(WORLD, folder / "cube.xdmf", "w") as file:
        file.write_mesh(cube)
        for dim, limit in ((3, 0.6), (2, 0.1)):
            found = dolfinx.mesh.locate_entities(cube, dim, lambda x, limit=limit: x[0] < limit)
            tags = dolfinx.mesh.meshtags(cube, dim, found, np.full(len(found), dim, np.int32))
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, cube.geometry)
    mesh = fm.Mesh.read(folder / "cube.xdmf", 1)
    assert [mesh.volume(3), mesh.area(2)] == pytest.approx([0.5, 1])
    with pytest.raises(fm.InputError, match="missing.msh: cannot read the file: No such file"):
        fm.Mesh.read(folder / "missing.msh", 1)


def test_gmsh_is_never_given_a_script(tmp_path):
    script = f'Printf("ran") > "{tmp_path}/ran";\nPoint(1) = {{0, 0, 0}};\n'
    (tmp_path / "script.msh").write_text(script + TEXT["gmsh2"](SAMPLE))
    with pytest.raises(fm.InputError, match="geometry script"):
        fm.Mesh.read(tmp_path / "script.msh", 1)
    (tmp_path / "mesh.msh").write_text(TEXT["gmsh2"](SAMPLE) + script)
    (tmp_path / "mesh.msh.opt").write_text(script)
    assert_is(fm.Mesh.read(tmp_path / "mesh.msh", 1), "gmsh2")
    assert not (tmp_path / "ran").exists()


def test_a_file_past_the_size_limit_is_refused_in_little_memory(read, tmp_path):
    with open(tmp_path / "huge.msh", "wb") as file:
        file.truncate(source.MAX_BYTES + 1)
    bomb = gzip.compress(b"$MeshFormat\n") + gzip.compress(bytes(1 << 24)) * 20
    tracemalloc.start()
    with pytest.raises(fm.InputError, match="size limit of 8 GiB"):
        fm.Mesh.read(tmp_path / "huge.msh", 1)
    with pytest.raises(fm.InputError, match="size limit"):
        read(bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7
