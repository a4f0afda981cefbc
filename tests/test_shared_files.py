"""Other projects' files, which lie beside the project where they are at hand."""

import json
import warnings

import numpy as np
import pytest
from helpers import NM, ROOT

import femag as fm
from femag.io import ovf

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
    values = ovf.parse((FILES / entry["file"]).read_bytes()).values
    assert list(values.shape[:3]) == entry["grid"]
    assert values[0, 0, 0] == pytest.approx(entry["first_value"], rel=1e-6)
    full = values[values.any(axis=3)]
    mean = (full / np.linalg.norm(full, axis=1, keepdims=True)).mean(axis=0)
    assert mean == pytest.approx(entry["mean_unit_vector"], abs=1e-6)
    mesh = fm.shapes.box(np.multiply(entry["grid"], NM), cells=entry["grid"])
    field = fm.Field.read(FILES / entry["file"], mesh, fit=True)
    assert field.average() == pytest.approx(full.mean(axis=0), abs=0.06 * np.abs(full).max())
