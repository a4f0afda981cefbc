"""Each rank's chunk of a large XDMF mesh, from its own rows of the HDF5 arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import Comm, anywhere, ask_homes
from femag.core.types import Array
from femag.mesh.chunks import UNTAGGED, Chunk
from femag.mesh.readers import dataset, xdmf
from femag.mesh.readers.source import Source

#: Rank 0 reads a mesh with fewer cells by itself.
MIN_CELLS = 200_000


class _Rows:
    """This rank's rows of a file's arrays."""

    def __init__(self, comm: Comm, path: Path) -> None:
        self._comm, self._folder = comm, path.parent

    @contextmanager
    def _open(self, item: Any) -> Iterator[Any]:
        import h5py

        if item.get("Format") != "HDF" or item.get("ItemType", "Uniform") != "Uniform":
            raise ValueError("the array is not a plain one in HDF5")
        name, _, inner = item.text.strip().partition(":")
        with h5py.File(self._folder / name, "r", locking=False) as file:
            found = file[inner]
            if found.size != np.prod([int(n) for n in item.get("Dimensions").split()]):
                raise ValueError("the array has another size")
            yield found

    def __call__(self, parent: Any, width: int, least: int = 0) -> Array:
        """Read the only `DataItem` of an element, which must have `least` rows of this width."""
        (item,), comm = parent.findall("DataItem"), self._comm
        with self._open(item) as found:
            if (count := len(found)) < least or found.size != count * width:
                raise ValueError("the array has another shape")
            rows = found[count * comm.rank // comm.size : count * (comm.rank + 1) // comm.size]
        return np.asarray(rows).reshape(-1, width)

    def cells(self, grid: Element, width: int, least: int = 0) -> Array:
        """Read a grid's tetrahedra or triangles."""
        topology: Any = grid.find("Topology")
        if topology.get("BaseOffset") or not xdmf.kind_of(topology).startswith(
            ("tri", "tet")[width - 3]
        ):
            raise ValueError("the cells are of another kind")
        return self(topology, width, least).astype(np.int64)

    def tags(self, grid: Element, count: int) -> tuple[str, Array] | None:
        """Read a grid's only array on its cells, if it has one."""
        if not (arrays := [a for a in grid.findall("Attribute") if a.get("Center") == "Cell"]):
            return None
        (array,) = arrays
        if (tags := self(array, 1).ravel()).dtype.kind not in "iu" or len(tags) != count:
            raise ValueError("the array holds no tags")
        return array.get("Name", "unnamed"), tags.astype(np.int64)


def _read(comm: Comm, path: Path) -> tuple[Chunk, Array | None]:
    """Return the chunk, and rows of (four nodes, tag) if the file lists its tagged cells apart."""
    if b"<Xdmf" not in (source := Source(path)).head:
        raise ValueError("the file is not XDMF")
    file, rows = xdmf.File(source), _Rows(comm, path)
    first, *later = file.grids
    geometry: Any = first.find("Geometry")
    if file.root.find(".//Grid[@CollectionType='Spatial']") is not None:
        raise ValueError("the mesh is in pieces")
    cells, none, listed = rows.cells(first, 4, MIN_CELLS), np.empty((0, 4), np.int64), None
    points = rows(geometry, 3).astype(float)
    chunk = Chunk(points, cells, np.full(len(cells), UNTAGGED), none[:, :3], none[:, 0])
    if (own := rows.tags(first, len(cells))) is not None:
        if dataset.NOT_TAGS.search(own[0]):
            raise ValueError("the array may hold no tags")
        chunk.tags = own[1]
        chunk.regions = {
            int(tag): key for key, (tag, dim) in file.names().items() if dim == 3 and not later
        }
    seen = set() if own is None else {4}
    for grid in (grid for grid in later if grid.find("Topology") is not None):
        width = 3 + xdmf.kind_of(grid.findall("Topology")[0]).startswith("tet")
        members = rows.cells(grid, width)
        tags = rows.tags(grid, len(members))
        if tags is None or width in seen or grid.find("Geometry") is not None:
            raise ValueError("the grid is more than one of tags")
        seen.add(width)
        if width == 3:
            chunk.triangles, chunk.triangle_tags = members, tags[1]
        else:
            listed = np.column_stack([np.sort(members, axis=1), tags[1]])
    return chunk, listed


def read(comm: Comm, path: Path) -> Chunk | None:
    """Return this rank's chunk; `None` unless the file is large, sound and of a usual layout."""
    chunk: Chunk | None
    try:
        chunk, listed = _read(comm, path)
    except (InputError, ValueError, LookupError, AttributeError, TypeError, OSError, ImportError):
        chunk = listed = None
    if anywhere(comm, chunk is None) or chunk is None:
        return None
    if listed is not None:
        asked = np.column_stack([np.sort(chunk.cells, axis=1), chunk.tags])
        answers = ask_homes(comm, np.vstack([asked, listed]), _tags)
        chunk.tags = answers[: len(asked)]
        if anywhere(comm, (answers[len(asked) :] != UNTAGGED).any()):
            return None
    return chunk


def _tags(claims: Array) -> Array:
    """Swap the last columns of two rows with the same nodes: a cell, and then its tag."""
    order, answers = np.lexsort(claims.T[::-1]), claims[:, 4].copy()
    same = np.flatnonzero(~np.diff(claims[order, :4], axis=0).any(axis=1))
    answers[order[same]], answers[order[same + 1]] = (
        claims[order[same + 1], 4],
        claims[order[same], 4],
    )
    return answers
