"""What no rank holds whole, against the same on one rank; and operators that are kept on disk."""

import dolfinx
import meshio
import numpy as np
import pytest
from helpers import MS, NM, WORLD, A, twisted, whole_arrays
from mpi4py import MPI

import femag as fm
from femag import cli
from femag.coulomb.hmatrix import hmatrix
from femag.coulomb.near import element_pairs
from femag.coulomb.treecode import potential
from femag.formats import checkpoint
from femag.formats.stored import shapes as former_shapes
from femag.mesh import export, generate, validate
from femag.mesh import mesh as mesh_module
from femag.mesh.readers import xdmf_chunks

pytestmark = pytest.mark.parallel


@pytest.fixture
def never_whole(monkeypatch):
    """Return a function after which ranks fail if rank 0 is asked to clean a whole mesh."""
    monkeypatch.setattr(xdmf_chunks, "MIN_CELLS", 1)
    return lambda: WORLD.size > 1 and monkeypatch.setattr(mesh_module, "clean", None)


def assert_alike(shared, alone):
    for key in ("nodes", "cells", "bodies", "regions", "surfaces", "parts", "fingerprint"):
        assert getattr(shared.summary, key) == getattr(alone.summary, key)
    assert np.array_equal(shared.bounds, alone.bounds)
    own, every = shared.local, alone.local
    rows = np.argsort(every.ids)[own.ids]
    for key in ("part", "neighbours", "neighbour_part"):
        assert np.array_equal(getattr(own, key), getattr(every, key)[rows])
    assert np.array_equal(own.points[own.cells], every.points[every.cells[rows]])
    for tag in alone.surfaces:
        assert shared.area(tag) == pytest.approx(alone.area(tag), rel=1e-12, abs=0)
    assert abs(len(own.ids) - alone.num_cells / WORLD.size) <= 2


@pytest.mark.parametrize(
    "make",
    [
        lambda **comm: fm.shapes.box((14 * NM, 9 * NM, NM), (7, 4, 1), **comm),
        lambda **comm: fm.shapes.box((9 * NM, NM, 30 * NM), (5, 1, 9), **comm),
        lambda **comm: fm.shapes.box((NM, NM, NM), (1, 1, 1), **comm),
        lambda **comm: fm.shapes.stack({"a": NM, "b": 3 * NM}, (9 * NM, 5 * NM), h=2 * NM, **comm),
    ],
)
def test_ranks_build_a_box_in_chunks(make, never_whole):
    alone = make(comm=MPI.COMM_SELF)
    never_whole()
    assert_alike(make(), alone)


def write_by_meshio(path, points, cells, **tags):
    if WORLD.rank == 0:
        meshio.write(path, meshio.Mesh(points, [("tetra", cells)], cell_data=tags))
    WORLD.Barrier()
    return path


@pytest.mark.parametrize("shape", ["spheres", "disc"])
def test_ranks_read_their_own_rows_of_xdmf(shape, folder, never_whole):
    if shape == "disc":
        mesh = fm.shapes.cylinder(12 * NM, 4 * NM, 2 * NM, comm=MPI.COMM_SELF)
    else:
        mesh = fm.shapes.sphere(4 * NM, 2 * NM, comm=MPI.COMM_SELF)
    points, cells = whole_arrays(mesh)[:2]
    if shape == "spheres":
        points, cells = (
            np.vstack([points, points + 9]),
            np.vstack([cells, cells[:, ::-1] + len(points)]),
        )
    tags = 3 + 4 * (points[cells].mean(axis=1)[:, 2] > 0)
    path = write_by_meshio(folder / "mesh.xdmf", points, cells, material=[tags])
    alone = fm.Mesh.read(path, NM, comm=MPI.COMM_SELF)
    never_whole()
    assert_alike(fm.Mesh.read(path, NM), alone)
    assert (alone.num_bodies, [*alone.regions]) == (1 + (shape == "spheres"), [3, 7])


def test_ranks_read_dolfinxs_tags_of_cells_and_faces(folder, never_whole):
    mesh = dolfinx.mesh.create_unit_cube(WORLD, 4, 3, 2)
    mesh.topology.create_connectivity(2, 3)
    with dolfinx.io.XDMFFile(WORLD, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dim, marked in (3, lambda x: x[0] < 0.51), (2, lambda x: np.isclose(x[0] % 0.5, 0)):
            tags = dolfinx.mesh.meshtags(
                mesh, dim, dolfinx.mesh.locate_entities(mesh, dim, marked), dim
            )
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, mesh.geometry)
    alone = fm.Mesh.read(folder / "mesh.xdmf", NM, comm=MPI.COMM_SELF)
    never_whole()
    assert_alike(shared := fm.Mesh.read(folder / "mesh.xdmf", NM), alone)
    assert (shared.volume(3) / NM**3, shared.area(2) / NM**2) == pytest.approx((0.5, 3))


def test_ranks_read_what_convert_writes_of_a_large_mesh(folder, never_whole):
    if WORLD.rank == 0:
        plane = generate.rectangle(np.full(2, 4), np.full(2, 4))
        data = generate.name_faces(generate.extrude(plane, [("a", 1, 1), ("b", 2, 2)]), (0, 2))
        with open(folder / "mesh.msh", "wb") as file:
            export.write_gmsh(file, validate.clean(data, 1.0))
        assert cli.main(["convert", str(folder / "mesh.msh"), str(folder / "mesh.xdmf")]) == 0
    WORLD.Barrier()
    alone = fm.Mesh.read(folder / "mesh.xdmf", NM, comm=MPI.COMM_SELF)
    never_whole()
    assert_alike(shared := fm.Mesh.read(folder / "mesh.xdmf", NM), alone)
    assert (shared.volume(2) / NM**3, shared.area(1) / NM**2) == pytest.approx((32, 12))


@pytest.mark.usefixtures("never_whole")
def test_ranks_leave_a_faulty_or_disorderly_file_to_rank_0(folder):
    data = generate.extrude(generate.rectangle(np.ones(2), np.full(2, 3)), [(None, 1, 2)])
    points, cells, twice = (
        data.points,
        data.cells,
        np.vstack([data.cells, data.cells + len(data.points)]),
    )
    for shift, message in ((1, 0, 0), "coincide"), ((1, 0.1, 0), "touch"), ((0.7, 0, 0), "overlap"):
        path = write_by_meshio(
            folder / f"{message}.xdmf", np.vstack([points, points + shift]), twice
        )
        with pytest.warns(fm.FemagWarning, match=message):
            fm.Mesh.read(path, NM)
    path = write_by_meshio(folder / "twice.xdmf", points, np.vstack([cells, cells[20:21]]))
    with pytest.raises(fm.InputError, match="is repeated"):
        fm.Mesh.read(path, NM)
    disc = WORLD.bcast(former_shapes.pillar(7, [(None, 1, 1)], None))
    path = write_by_meshio(folder / "disc.xdmf", disc.points, disc.cells)
    assert_alike(fm.Mesh.read(path, NM), fm.Mesh.read(path, NM, comm=MPI.COMM_SELF))


def test_ranks_write_and_read_their_own_rows_of_a_checkpoint(folder, monkeypatch):
    def run(until, comm=None, **options):
        system = fm.System(
            fm.shapes.box((12 * NM, 6 * NM, NM), (6, 3, 1), comm=comm), MS, 0.1, m=twisted
        )
        system.add(fm.Exchange(A))
        fm.evolve(system, until, dt=1e-14, **options)
        return system.m.gather()[1]

    monkeypatch.setattr(checkpoint, "MIN_SHARED", 10)
    halfway, expected = run(5e-13, output=folder), run(1e-12, MPI.COMM_SELF)
    with np.load(folder / "checkpoint.npz") as stored:
        assert np.array_equal(stored["m"], halfway)
        assert stored["m.ids"].tolist() == list(range(56))
    WORLD.Barrier()
    assert run(1e-12, output=folder, resume=True) == pytest.approx(expected, abs=1e-9)
    assert not list(folder.glob(".*partial"))


@pytest.mark.parametrize("method", ["coulomb", "fredkin-koehler", "garcia-cervera-roma"])
def test_ranks_share_a_compressed_operator_to_its_tolerance(method):
    fields = []
    for comm, bem in (WORLD, "hmatrix"), (MPI.COMM_SELF, "dense"):
        mesh = fm.shapes.cylinder(45 * NM, 3 * NM, 3 * NM, comm=comm)
        system = fm.System(mesh, MS, m=twisted)
        system.add(fm.Demag(method, bem))
        fields.append(system.field().gather()[1] / MS)
    assert fields[0] == pytest.approx(fields[1], abs=3e-4)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("method", ["coulomb", "fredkin-koehler"])
def test_operators_are_kept_on_disk_for_the_same_magnet_alone(method, folder, monkeypatch):
    def field(Ms=MS, radius=9 * NM):
        system = fm.System(fm.shapes.cylinder(radius, 3 * NM, 3 * NM), Ms, m=twisted)
        system.add(fm.Demag(method))
        return system.field().values

    fresh, others = field(), [field(MS / 2), field(radius=9.001 * NM)]
    monkeypatch.setenv("FEMAG_OPERATORS", str(folder / "operators"))
    assert np.array_equal(field(), fresh)
    assert all(map(np.array_equal, [field(MS / 2), field(radius=9.001 * NM)], others))
    with monkeypatch.context() as broken:
        for module, name in (
            (hmatrix, "_build"),
            (element_pairs, "missed_potentials"),
            (potential, "_traverse"),
        ):
            broken.setattr(module, name, None)
        assert np.array_equal(field(), fresh)
    WORLD.Barrier()
    for path in (folder / "operators").iterdir() if WORLD.rank == 0 else ():
        path.write_bytes(path.read_bytes()[:-9])
    WORLD.Barrier()
    assert np.array_equal(field(), fresh)
