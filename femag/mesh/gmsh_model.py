"""Meshes from Gmsh models, and private Gmsh models that leave the user's alone."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from femag.core.checks import show
from femag.core.errors import FemagError, InputError
from femag.core.types import Array
from femag.mesh.data import Group, MeshData, other_cells
from femag.mesh.worker import dump

_STDERR = 2


def import_gmsh() -> Any:
    """Import Gmsh, or say what it lacks."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise FemagError(
            f"Gmsh does not load ({error}). Run `pip install gmsh`, and on Debian or Ubuntu "
            "`apt-get install libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 "
            "libgomp1`"
        ) from error
    return gmsh


def _start(gmsh: Any) -> None:
    """Start Gmsh, without what it writes to the standard error.

    PyPI's Gmsh holds a PETSc of its own, which meshing does not use. That takes Open MPI's library
    for two MPIs, and prints an error at each start.
    """
    own = os.dup(_STDERR)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), _STDERR)
            gmsh.initialize(readConfigFiles=False, interruptible=False)
    finally:
        os.dup2(own, _STDERR)
        os.close(own)


@contextmanager
def private_model(options: dict[str, float] | None = None) -> Iterator[Any]:
    """Yield the gmsh module with a fresh, silent model, and restore the user's afterwards."""
    gmsh = import_gmsh()
    ours = not gmsh.isInitialized()
    if ours:
        _start(gmsh)
    current = gmsh.model.getCurrent()
    options = {"General.Terminal": 0, **(options or {})}
    before = {key: gmsh.option.getNumber(key) for key in options}
    try:
        for key, value in options.items():
            gmsh.option.setNumber(key, value)
        gmsh.model.add("femag")
        yield gmsh
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for key, value in before.items():
                gmsh.option.setNumber(key, value)


def extract(model: Any) -> MeshData:
    """Copy the tetrahedra and the physical groups of a meshed model."""
    if not hasattr(model, "getPhysicalGroups"):
        raise InputError(f"model must be gmsh.model, not {show(model)}")
    if not import_gmsh().isInitialized():
        raise InputError("Gmsh holds no model; call from_gmsh before gmsh.finalize()")
    return from_dump(dump(model))


def from_dump(model: dict[str, Any]) -> MeshData:
    """Make a mesh of what `worker.dump` returns."""
    tags, coordinates = model["nodes"]
    order = np.argsort(tags)
    tags, points = tags[order], np.reshape(coordinates, (-1, 3))[order]

    def simplices(dim: int, entity: int) -> tuple[Array, Array]:
        labels, rows = [np.empty(0, np.uint64)], [np.empty((0, dim + 1), np.uint64)]
        for name, corners, elements, nodes in model["elements"][dim, entity]:
            if corners == dim + 1:
                labels.append(elements)
                rows.append(nodes.reshape(len(elements), -1)[:, :corners])
            elif dim == 3:
                kind = name.split()[0].lower().replace("prism", "wedge (prism)")
                raise other_cells(kind, len(elements), f"element {elements[0]}")
        return np.concatenate(labels), np.searchsorted(tags, np.concatenate(rows))

    volumes = {entity: simplices(3, entity) for dim, entity in model["elements"] if dim == 3}
    labels = np.concatenate([np.empty(0, np.uint64), *(v[0] for v in volumes.values())])
    cells = np.concatenate([np.empty((0, 4), np.int64), *(v[1] for v in volumes.values())])
    ends = np.cumsum([len(volume[0]) for volume in volumes.values()], dtype=np.int64)
    numbers = dict(zip(volumes, np.split(np.arange(len(cells)), ends), strict=False))
    data = MeshData(points, cells, cell_labels=labels)
    for dim, tag, name, entities in model["groups"]:
        members = [numbers[e] if dim == 3 else simplices(2, e)[1] for e in entities]
        if members:
            groups = data.regions if dim == 3 else data.surfaces
            groups[tag] = Group(name or None, np.concatenate(members))
    return data
