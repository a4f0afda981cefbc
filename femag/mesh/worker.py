"""What Gmsh, meshio and h5py read, as plain lists and arrays.

Run as a script, it reads one file in a process of its own, where a crash, an exit or a runaway
allocation of theirs harms nothing. So this module imports nothing of femag.
"""

import contextlib
import importlib
import io
import pickle
import resource
import sys
from pathlib import Path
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


def _totals(model: Any) -> dict[str, Any]:
    """Count all elements, and list the triangles by their numbers."""
    triangles, count = [], 0
    for kind, labels, nodes in zip(*model.mesh.getElements(), strict=True):
        _, dim, *_, corners = model.mesh.getElementProperties(kind)
        count += len(labels)
        if (dim, corners) == (2, 3):
            triangles.append((labels, nodes.reshape(len(labels), -1)[:, :3]))
    return {"count": count, "triangles": triangles}


class _Guarded(io.StringIO):
    """Text that fails when it is read past its end, where some of meshio's readers would loop."""

    ends = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        line = super().readline(size)
        self.ends += not line
        if self.ends > 3:
            raise EOFError("the file ends too early")
        return line


def _datasets(source: str) -> dict[str, Any]:
    import h5py

    found: dict[str, Any] = {}

    def visit(path: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iufS":
            found[path] = item[()]
            texts = {key: item.attrs[key] for key in item.attrs if key.islower()}
            found.update({f"{path}@{k}": v for k, v in texts.items() if isinstance(v, str | bytes)})

    with h5py.File(source) as file:
        file.visititems(visit)
    return found


def _families(listed: Any) -> dict[int, list[bytes]]:
    """Return the names of each MED family's groups. meshio's own function fails on accents."""
    return {
        int(family.attrs["NUM"]): [
            row.tobytes().split(b"\0")[0].strip() for row in family["GRO/NOM"][()]
        ]
        for family in listed.values()
        if "GRO" in family
    }


def _reader(kind: str) -> Any:
    if kind == "gmsh":
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        return lambda source: gmsh.merge(source) or dump(gmsh.model) | _totals(gmsh.model)
    importlib.import_module("h5py")
    if kind == "hdf5":
        return _datasets
    module = importlib.import_module(f"meshio.{kind}")
    if kind == "med":
        module._med._read_families = _families  # noqa: SLF001  (meshio's internals)

    def read(source: str) -> dict[str, Any]:
        text = _Guarded(Path(source).read_text("utf-8")) if kind in ("avsucd", "tecplot") else None
        mesh = module.read(text or source)
        arrays = {
            key: getattr(mesh, key) for key in ("points", "point_data", "cell_data", "field_data")
        }
        cells = [(block.type, block.dim, block.data) for block in mesh.cells]
        return arrays | {"cells": cells, "families": getattr(mesh, "cell_tags", None)}

    return read


def _main(kind: str, source: str, target: str, allowance: str) -> None:
    read = _reader(kind)
    with contextlib.suppress(OSError, ValueError), open("/proc/self/statm") as pages:
        limit = int(pages.read().split()[0]) * resource.getpagesize() + int(allowance)
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    try:
        result = read(source)
    except MemoryError:
        result = "it asks for far more memory than its size explains"
    except (Exception, SystemExit) as error:
        result = str(error).replace(source, "the file") or type(error).__name__
    with open(target, "wb") as file:
        pickle.dump(result, file)


if __name__ == "__main__":
    _main(*sys.argv[1:])
