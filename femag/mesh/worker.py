"""A Gmsh model as plain lists and arrays.

Run as a script, it reads one file in a process of its own, where a crash or a runaway allocation
of Gmsh's harms nothing. So this module imports nothing of femag.
"""

import contextlib
import os
import pickle
import resource
import sys
from typing import Any


def dump(model: Any) -> dict[str, Any]:
    """Return the nodes, the physical groups, and the elements of volumes and grouped surfaces."""
    groups = [
        (
            dim,
            tag,
            model.getPhysicalName(dim, tag),
            list(model.getEntitiesForPhysicalGroup(dim, tag)),
        )
        for dim, tag in model.getPhysicalGroups()
        if dim >= 2
    ]
    surfaces = {(2, entity) for dim, _, _, entities in groups if dim == 2 for entity in entities}
    elements = {}
    for dim, entity in [*model.getEntities(3), *surfaces]:
        elements[dim, entity] = [
            (name, corners, labels, nodes)
            for kind, labels, nodes in zip(*model.mesh.getElements(dim, entity), strict=True)
            for name, *_, corners in [model.mesh.getElementProperties(kind)]
        ]
    return {"nodes": model.mesh.getNodes()[:2], "groups": groups, "elements": elements}


def _main(source: str, target: str) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    with contextlib.suppress(OSError, ValueError), open("/proc/self/statm") as pages:
        limit = int(pages.read().split()[0]) * resource.getpagesize()
        limit += (400 << 20) + 60 * os.path.getsize(source)
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    try:
        gmsh.merge(source)
        result: Any = dump(gmsh.model)
    except Exception as error:  # Gmsh raises nothing more specific.
        result = str(error).replace(source, "the file")
    with open(target, "wb") as file:
        pickle.dump(result, file)


if __name__ == "__main__":
    _main(*sys.argv[1:])
