"""XDMF, as DOLFINx, DOLFIN, meshio and ParaView write it.

The first grid with tetrahedra is the mesh. Other grids tag its cells or faces, or hold its fields.
"""

import math
import re
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.data import MeshData, other_cells, positions, split_by_tag
from femag.mesh.readers import dataset, vtk_cells
from femag.mesh.readers.dataset import Dataset, require_count
from femag.mesh.readers.source import Source

#: For the codes in a mixed topology: VTK's type, and the nodes, or 0 where a count follows.
_MIXED = {1: (1, 0), 2: (3, 0), 3: (7, 0), 4: (5, 3), 5: (9, 4), 6: (10, 4), 7: (14, 5), 8: (13, 6)}
_MIXED |= {9: (12, 8), 34: (21, 3), 35: (28, 9), 36: (22, 6), 37: (23, 8), 38: (24, 10)}
_KINDS = {"int": "i", "uint": "u", "char": "i", "uchar": "u"}


def kind_of(topology: Element) -> str:
    """Return the name of its cells, in lower case."""
    return (topology.get("TopologyType") or topology.get("Type") or "").lower()


class File:
    """The XML, and the arrays to which it refers."""

    def __init__(self, source: Source) -> None:
        try:
            self.root = fromstring(re.sub(r"<\?xml.*?\?>|<!DOCTYPE[^>]*>", "", source.text))
        except ParseError as error:
            fault = "damaged" if "</Xdmf>" in source.text[-200:] else "truncated"
            raise InputError(f"the XML is {fault}: {error}") from None
        self._folder, self._files = source.path.parent, dict[str, Source]()
        self.grids = [g for g in self.root.iter("Grid") if g.get("GridType") != "Collection"]

    def _source(self, name: str) -> Source:
        if not (path := self._folder / name).is_file():
            raise InputError(f"its data file {name} is missing; it must lie beside it")
        return self._files.get(name) or self._files.setdefault(name, Source(path))

    def numbers(self, item: Any) -> Array:
        """Return a `DataItem`."""
        if reference := item.get("Reference"):
            path = (item.text if reference == "XML" else reference).strip()
            item = self.root.find("." + path.removeprefix("/Xdmf"))
        if (form := item.get("ItemType", "Uniform")) != "Uniform":
            raise InputError(f"femag reads no DataItem of the type {form}")
        shape = [int(n) for n in item.get("Dimensions", "").split()]
        number = (item.get("NumberType") or item.get("DataType") or "Float").lower()
        kind, form = _KINDS.get(number, "f"), item.get("Format", "XML")
        if form == "XML":
            values = np.array((item.text or "").split(), float)
            values = values if kind == "f" else values.astype(np.int64)
        elif form == "Binary":
            size = item.get("Precision", "1" if "char" in number else "4")
            dtype = f"{'>' if item.get('Endian') == 'Big' else '<'}{kind}{size}"
            content = self._source(item.text.strip()).path.read_bytes()[int(item.get("Seek", 0)) :]
            values = np.frombuffer(content, dtype)[: math.prod(shape)]
        else:
            name, _, inner = item.text.strip().partition(":")
            if (found := self._source(name).hdf5.get(inner.lstrip("/"))) is None:
                raise InputError(f"its data file {name} has no dataset {inner}")
            values = np.asarray(found)
        if shape:
            require_count(f"a DataItem of the dimensions {shape}", values.size, math.prod(shape))
        return values.reshape(shape or values.shape)

    def points(self, geometry: Element) -> Array:
        """Return a `Geometry` as (n, 3) coordinates."""
        parts = [self.numbers(item) for item in geometry.findall("DataItem")]
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if kind == "X_Y_Z":
            return np.column_stack([part.ravel() for part in parts])
        points = parts[0].reshape(-1, 2 if kind == "XY" else 3)
        return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    def attributes(self, grid: Element, centre: str) -> dict[str, Array]:
        """Return a grid's arrays on nodes or on cells."""
        return {
            found.get("Name", "unnamed"): self.numbers(found.find("DataItem"))
            for found in grid.findall("Attribute")
            if found.get("Center", "Node") == centre and found.get("ItemType") is None
        }

    def cells(self, grid: Element) -> Dataset:
        """Return a grid's tetrahedra and triangles with their arrays, but no points."""
        topology: Any = grid.find("Topology")
        kind = kind_of(topology)
        if "mesh" in kind:
            raise InputError(f"the grid is a {kind}, and so has no tetrahedra")
        listed = self.numbers(topology.find("DataItem")).astype(np.int64)
        if kind == "mixed":
            types, ends, nodes = _unmix(listed.ravel())
        else:
            usual = int(re.sub(r"\D", "", kind) or {"tet": 4, "tri": 3}.get(kind[:3], 1))
            width = listed.shape[1] if listed.ndim > 1 else usual
            count, nodes = listed.size // width, listed.ravel()
            if kind.startswith(("hex", "wedge", "pyramid", "polyhedron")):
                raise other_cells(kind, count, f"in the grid {grid.get('Name')!r}")
            types = np.full(count, {"tet": 10, "tri": 5}.get(kind[:3], 0))
            ends = width * np.arange(1, count + 1)
        if announced := topology.get("NumberOfElements"):
            require_count("the topology", len(types), int(announced))
        on_cells = self.attributes(grid, "Cell")
        for name, values in on_cells.items():
            require_count(f"the array {name!r}", len(values), len(types))
        nodes = nodes - int(topology.get("BaseOffset", 0))
        return vtk_cells.unstructured(np.empty((0, 3)), types, ends, nodes, {}, on_cells)

    def piece(self, grid: Element) -> Dataset:
        """Return a grid with its own points, or with the first that the file has."""
        piece, geometry = self.cells(grid), grid.find("Geometry")
        geometry = self.root.find(".//Geometry") if geometry is None else geometry
        if geometry is None:
            raise InputError("the file has no Geometry")
        piece.points, piece.on_points = self.points(geometry), self.attributes(grid, "Node")
        return piece

    def mesh(self) -> tuple[Dataset, list[Element]]:
        """Return the mesh, and the grids that come after those that make it."""
        grids = [
            grid
            for grid in self.grids
            if (found := grid.find("Topology")) is not None
            and not kind_of(found).startswith(("tri", "quad", "polyl", "polyv", "polyg", "edge"))
        ]
        if not grids:
            raise InputError("the mesh has no tetrahedra: it is empty or only a surface")
        own = grids[:1]
        for parent in self.root.iter("Grid"):
            if parent.get("CollectionType") == "Spatial" and grids[0] in list(parent):
                own = [grid for grid in grids if grid in list(parent)]
        whole = dataset.join([self.piece(grid) for grid in own])
        whole.notes |= {key: np.array(pair) for key, pair in self.names().items()}
        return whole, [grid for grid in self.grids if grid not in own]

    def names(self) -> dict[str, tuple[int, int]]:
        """Return the tag and the dimension of each group that meshio has named."""
        found = {}
        for note in self.root.iter("Information"):
            with suppress(ParseError, KeyError, ValueError):
                for entry in fromstring(note.text or ""):
                    found[entry.attrib["key"]] = int(entry.text or ""), int(entry.attrib["dim"])
        return found

    def is_on(self, grid: Element, mesh: Dataset) -> bool:
        """Tell whether a grid has the mesh's points."""
        geometry = grid.find("Geometry")
        return geometry is None or np.array_equal(self.points(geometry), mesh.points)


def _unmix(listed: Array) -> tuple[Array, Array, Array]:
    types, sizes, keep, at = [], [], np.ones(len(listed), bool), 0
    while at < len(listed):
        kind, size = _MIXED.get(listed.item(at), (12, 8))
        head = 1 if size else 2
        size = size or max(listed.item(at + 1), 0)
        keep[at : at + head] = False
        types.append(kind)
        sizes.append(size)
        at += head + size
    return np.array(types), np.cumsum(sizes), listed[keep]


def load(source: Source) -> Dataset:
    """Read the mesh with its fields, each at the last time that has it."""
    file = File(source)
    whole, later = file.mesh()
    for grid in later:
        if grid.find("Attribute") is None:
            continue
        if grid.find("Topology") is None:
            on_cells = file.attributes(grid, "Cell")
        elif not len((own := file.cells(grid)).cells):
            continue
        elif not file.is_on(grid, whole):
            whole = file.piece(grid)
            continue
        else:
            on_cells = own.on_cells if np.array_equal(own.cells, whole.cells) else {}
        whole.on_points |= file.attributes(grid, "Node")
        whole.on_cells |= on_cells
    for name, values in whole.on_points.items():
        require_count(f"the array {name!r}", len(values), len(whole.points))
    return whole


def read(source: Source) -> MeshData:
    """Read the mesh, with the first tags of its cells and of its faces."""
    file = File(source)
    whole, later = file.mesh()
    if not later:
        return dataset.to_mesh(whole)
    data, tagged, others = MeshData(whole.points.astype(float), whole.cells), [whole], 0
    for grid in (grid for grid in later if grid.find("Topology") is not None):
        if file.is_on(grid, whole):
            tagged.append(file.cells(grid))
        else:
            others += 1
    if others:
        data.warnings.append(f"the file has {others} more grids on other nodes; the first is read")
    for grid_cells in tagged:
        tags, rows = next(iter(grid_cells.on_cells.values()), np.empty(0)), grid_cells.cells
        if not tags.size or tags.size != len(tags) or (tags % 1).any():
            continue
        tags, on_faces = np.split(tags.ravel(), [len(rows)])
        data.surfaces = data.surfaces or split_by_tag(on_faces, grid_cells.triangles)
        if len(rows) and not data.regions:
            both = np.sort(np.concatenate([data.cells, rows]), axis=1)
            key = np.unique(both.view("V32").ravel(), return_inverse=True)[1]
            data.regions = split_by_tag(
                tags, positions(key[: -len(rows)], key[-len(rows) :], "the tagged cell")
            )
    return data
