"""Other projects' files, which lie beside the project where they are at hand."""

import json
import warnings

import numpy as np
import pytest
from helpers import NM, ROOT

import femag as fm
from femag.formats import ovf

FILES = ROOT.parent / "shared" / "files"
MANIFEST = json.loads((FILES / "manifest.json").read_text()) if FILES.is_dir() else []
REFUSED = {
    "feellgood_repeated_tet_v22.msh": "repeated",
    "netgen_coil_mixed_cells.vol": "pyramid and wedge",
}


def entries(kind):
    return [pytest.param(entry, id=entry["file"]) for entry in MANIFEST if entry["kind"] == kind]


@pytest.mark.parametrize("entry", entries("mesh"))
def test_a_mesh_has_its_published_numbers(entry):
    if entry["file"] in REFUSED:
        with pytest.raises(fm.InputError, match=REFUSED[entry["file"]]):
            fm.Mesh.read(FILES / entry["file"], 1)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fm.FemagWarning)
        mesh = fm.Mesh.read(FILES / entry["file"], 1)
    assert ["touch" in str(w.message) for w in caught] == [True] * bool(entry["duplicate_nodes"])
    counts = (mesh.num_nodes, mesh.num_cells, mesh.num_bodies)
    assert counts == (entry["nodes"], entry["tetrahedra"], entry["bodies"])
    assert mesh.volume() == pytest.approx(entry["volume"], rel=1e-6)
    for region in entry["regions"]:
        key = region["name"] if region["tag"] is None else region["tag"]
        assert mesh.volume(key) == pytest.approx(region["volume"], rel=1e-6)
        assert region["tag"] is None or mesh.regions[key] == region["name"]
    groups = entry.get("surface_groups", [])
    assert mesh.surfaces == {group["tag"]: group["name"] for group in groups}
    assert [mesh.area(g["tag"]) for g in groups] == pytest.approx(
        [g["area"] for g in groups], rel=1e-6
    )


@pytest.mark.parametrize("entry", entries("magnetisation"))
def test_a_magnetisation_has_its_published_numbers(entry):
    values = ovf.parse((FILES / entry["file"]).read_bytes())[0].values
    assert list(values.shape[:3]) == entry["grid"]
    assert values[0, 0, 0] == pytest.approx(entry["first_value"], rel=1e-6)
    full = values[values.any(axis=3)]
    mean = (full / np.linalg.norm(full, axis=1, keepdims=True)).mean(axis=0)
    assert mean == pytest.approx(entry["mean_unit_vector"], abs=1e-6)
    mesh = fm.shapes.box(np.multiply(entry["grid"], NM), cells=entry["grid"])
    field = fm.Field.read(FILES / entry["file"], mesh, fit=True)
    assert field.average() == pytest.approx(full.mean(axis=0), abs=0.06 * np.abs(full).max())


at_hand = pytest.mark.skipif(not MANIFEST, reason="the other projects' files are not here")


@at_hand
@pytest.mark.parametrize(
    ("name", "shape", "column", "unit", "first"),
    [
        ("mumax3_table.txt", (10, 11), "E_total", "J", -3.7790484e-17),
        ("oommf_table.odt", (25, 18), "Oxs_TimeDriver::Simulation time", "s", 1e-12),
        ("nmag_table.ndt", (2, 42), "M_Py_0", "A/m", 700321.7658581),
    ],
)
def test_a_table_has_its_published_numbers(name, shape, column, unit, first):
    table = fm.Table.read(FILES / name)
    assert (len(table), len(table.columns), table.units[column]) == (*shape, unit)
    assert table[column][0] == pytest.approx(first, 1e-9, 0)


@at_hand
@pytest.mark.parametrize(
    ("name", "cells", "volumes"),
    [
        ("sfepy_medit.mesh", 12, {1: 1}),
        ("tetgen_octahedron.node", 1224, {100: 85.333}),
        ("tetgen_octahedron.ele", 1224, {100: 85.333}),
        ("made_two_pieces.vtu", 1232, {(1, 2): 600}),
        ("made_one_entity_v22.msh", 1232, {"hard": 200, "soft": 400}),
        ("nmag_sphere_binary.vtk", 2115, {0: 4114.585}),
    ],
)
def test_a_further_mesh_has_its_published_numbers(name, cells, volumes):
    mesh = fm.Mesh.read(FILES / name, 1)
    assert (mesh.num_cells, mesh.num_bodies) == (cells, 1)
    assert {key: mesh.volume(key) for key in volumes} == pytest.approx(volumes, rel=1e-5)


@at_hand
def test_further_fields_have_their_published_numbers():
    def mean(name, size, cells):
        return fm.Field.read(FILES / name, fm.shapes.box(np.multiply(size, NM), cells)).gather()[1]

    m = mean("neuralmag_s_state.vti", (500, 125, 3), (100, 25, 1))
    assert m.mean(axis=0) == pytest.approx([0.9642, 0.1327, 0.0001], abs=1e-4)
    M = mean("oommf_irregular.omf", (3, 3, 1), (3, 3, 1))
    assert M.mean(axis=0) == pytest.approx([3, 2, 3])  # Four rows of nodes around three of cells.
    wire = fm.shapes.box((100 * NM, 5 * NM, 5 * NM), (20, 1, 1))
    B = fm.Field.read(FILES / "made_antenna_mask.ovf", wire)
    assert (B.unit, *B.average()) == ("T", 0, pytest.approx(0.001), 0)
    sphere = fm.Mesh.read(FILES / "nmag_sphere_binary.vtk", NM)
    m = fm.Field.read(FILES / "nmag_sphere_binary.vtk", sphere, unit=NM)
    assert m.average() == pytest.approx([0.8146, 0.5508, -0.0001], abs=4e-4)
