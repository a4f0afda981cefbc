"""Meshes from Gmsh models, and private Gmsh models that leave the user's alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from femag.core.errors import FemagError, InputError
from femag.core.types import Array
from femag.mesh.data import Group, MeshData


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


@contextmanager
def private_model(options: dict[str, float] | None = None) -> Iterator[Any]:
    """Yield the gmsh module with a fresh, silent model, and restore the user's afterwards."""
    gmsh = import_gmsh()
    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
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
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    tags, points = tags[order], np.reshape(coordinates, (-1, 3))[order]

    def simplices(dim: int, entity: int) -> tuple[Array, Array]:
        labels, rows = [np.empty(0, np.uint64)], [np.empty((0, dim + 1), np.uint64)]
        for kind, elements, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            name, *_, corners = model.mesh.getElementProperties(kind)
            if corners == dim + 1:
                labels.append(elements)
                rows.append(nodes.reshape(len(elements), -1)[:, :corners])
            elif dim == 3:
                raise InputError(
                    f"element {elements[0]} is a {name.split()[0].lower()} ({len(elements)} in "
                    f"volume {entity}); femag takes tetrahedra only, so do not recombine"
                )
        return np.concatenate(labels), np.searchsorted(tags, np.concatenate(rows))

    volumes = {entity: simplices(3, entity) for _, entity in model.getEntities(3)}
    labels = np.concatenate([np.empty(0, np.uint64), *(v[0] for v in volumes.values())])
    cells = np.concatenate([np.empty((0, 4), np.int64), *(v[1] for v in volumes.values())])
    ends = np.cumsum([len(volume[0]) for volume in volumes.values()], dtype=np.int64)
    numbers = dict(zip(volumes, np.split(np.arange(len(cells)), ends), strict=False))
    data = MeshData(points, cells, cell_labels=labels)
    for dim, tag in model.getPhysicalGroups():
        name = model.getPhysicalName(dim, tag) or None
        entities = model.getEntitiesForPhysicalGroup(dim, tag)
        if dim == 3 and len(entities):
            data.regions[tag] = Group(name, np.concatenate([numbers[e] for e in entities]))
        elif dim == 2 and len(entities):
            data.surfaces[tag] = Group(name, np.concatenate([simplices(2, e)[1] for e in entities]))
    return data
