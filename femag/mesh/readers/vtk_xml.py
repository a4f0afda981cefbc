"""VTK's XML files: `.vtu`, `.vti`, `.vtr` and `.vts`, their parallel forms, and `.pvd`."""

import binascii
import lzma
import math
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import pairwise
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from femag.core.errors import InputError
from femag.core.text import decode
from femag.core.types import Array
from femag.mesh.readers import vtk_cells
from femag.mesh.readers.dataset import Dataset, Lattice, join, require_count
from femag.mesh.readers.source import Source, require_size

_TYPES = {f"Float{8 * size}": f"f{size}" for size in (4, 8)} | {
    f"{name}{8 * size}": f"{code}{size}"
    for name, code in (("Int", "i"), ("UInt", "u"))
    for size in (1, 2, 4, 8)
}
_KINDS = ("UnstructuredGrid", "ImageData", "RectilinearGrid", "StructuredGrid")


def _lz4(block: bytes, size: int) -> bytes:
    import lz4.block

    try:
        return bytes(lz4.block.decompress(block, uncompressed_size=size))
    except lz4.block.LZ4BlockError as error:
        raise ValueError(error) from None


_DECOMPRESSORS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda block, size: zlib.decompressobj().decompress(block, size + 1),
    "vtkLZMADataCompressor": lambda block, size: lzma.LZMADecompressor().decompress(
        block, size + 1
    ),
    "vtkLZ4DataCompressor": _lz4,
}


def _base64(text: bytes) -> bytes:
    """Decode text in which a header and its data may each have their own padding."""
    return b"".join(binascii.a2b_base64(part + b"==") for part in re.split(rb"=[=\s]*", text))


class _File:
    """One file's XML, and the data that is appended to it."""

    def __init__(self, source: Source) -> None:
        self.source, content, self._appended = source, source.content.lstrip(), b""
        if b"</VTKFile>" not in content[-4096:]:
            raise InputError("the file is truncated: it does not end with </VTKFile>")
        self._encoded = False
        if found := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            self._appended = content[found.end() : content.rfind(b"</AppendedData>")]
            content, self._encoded = (
                content[: found.start()] + b"</VTKFile>",
                b"raw" not in found[1],
            )
        try:
            self.root = fromstring(re.sub(r"<\?xml.*?\?>", "", decode(content), count=1))
        except ParseError as error:
            raise InputError(f"the XML is damaged: {error}") from None
        self.kind = self.root.get("type", "")
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = np.dtype(self._order + _TYPES[self.root.get("header_type", "UInt32")])
        offsets = {int(item.attrib["offset"]) for item in self.root.iterfind(".//*[@offset]")}
        bounds = [*sorted(offsets), len(self._appended)]
        self._ends = dict(pairwise(bounds))

    def _unpacked(self, data: bytes, what: str) -> bytes:
        width, compressor = self._header.itemsize, self.root.get("compressor")
        first = int(np.frombuffer(data, self._header, 1)[0])
        if not compressor:
            require_count(f"{what}, in bytes,", len(data[width : width + first]), first)
            return data[width : width + first]
        if compressor not in _DECOMPRESSORS:
            raise InputError(f"its compressor, {compressor}, is none of zlib, LZ4 and LZMA")
        _, full, last, *packed = np.frombuffer(data, self._header, 3 + first).tolist()
        sizes = [*[full] * (first - 1), last or full][:first]
        require_size(sum(sizes), len(self.source.content))
        ends = np.cumsum([width * (3 + first), *packed]).tolist()
        try:
            blocks = [
                _DECOMPRESSORS[compressor](data[start:end], size)
                for (start, end), size in zip(pairwise(ends), sizes, strict=True)
            ]
        except (zlib.error, lzma.LZMAError, ValueError) as error:
            raise InputError(f"{what} is damaged: {error}") from None
        require_count(f"{what}, in bytes,", sum(map(len, blocks)), sum(sizes))
        return b"".join(blocks)

    def array(self, item: Element | None, rows: int | None = None, width: int = 1) -> Array:
        """Return a `DataArray`, which must have that many `rows` if they are given."""
        if item is None:
            raise InputError("the file lacks its points, its cells or its coordinates")
        what, kind = f"the array {item.get('Name', '')!r}", np.dtype(_TYPES[item.attrib["type"]])
        text = " ".join([item.text or "", *(child.tail or "" for child in item)])
        if (form := item.get("format", "ascii").lower()) == "ascii":
            values = np.array(text.split(), float).astype(kind)
        else:
            if form == "appended":
                start = int(item.attrib["offset"])
                data = self._appended[start : self._ends[start]]
                data = _base64(data) if self._encoded else data
            else:
                data = _base64(text.encode())
            data = data and self._unpacked(data, what)
            values = np.frombuffer(data, self._order + kind.str[1:]).astype(kind)
        width = int(item.get("NumberOfComponents") or width)
        if rows is not None:
            require_count(what, len(values), rows * width)
        return values if width == 1 else values.reshape(-1, width)

    def arrays(self, holder: Element | None, rows: int | None) -> dict[str, Array]:
        """Return the numeric arrays under an element, by their names."""
        return {
            item.get("Name", "unnamed"): self.array(item, rows)
            for item in ([] if holder is None else holder)
            if item.get("type") in _TYPES
        }


def _files(source: Source, depth: int = 0) -> Iterator[_File]:
    """Yield the files that hold the data: of a collection, those of its last time."""
    file = _File(source)
    if file.kind in _KINDS:
        yield file
        return
    if depth > 1 or file.kind not in ("Collection", *(f"P{kind}" for kind in _KINDS)):
        raise InputError(
            f"this VTK file holds {file.kind}; save it as one .vtu file with tetrahedra"
        )
    names = [piece.attrib["Source"] for piece in file.root.iter("Piece")]
    if listed := list(file.root.iter("DataSet")):
        last = [entry for entry in listed if entry.get("timestep") == listed[-1].get("timestep")]
        names = list({entry.get("part"): entry.attrib["file"] for entry in last}.values())
    for name in names:
        try:
            yield from _files(Source(source.path.parent / name), depth + 1)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None


def _piece(file: _File, piece: Element) -> Dataset:
    points, cells = (int(piece.attrib[f"NumberOf{key}"]) for key in ("Points", "Cells"))
    if not points and not cells:
        return Dataset(np.empty((0, 3)), np.empty((0, 4), np.int64), np.empty((0, 3), np.int64))
    types, ends, nodes = (
        file.array(piece.find(f"Cells/DataArray[@Name='{name}']"), rows).ravel()
        for name, rows in (("types", cells), ("offsets", cells), ("connectivity", None))
    )
    dataset = vtk_cells.unstructured(
        file.array(piece.find("Points/DataArray"), points, 3),
        types,
        ends,
        nodes,
        file.arrays(piece.find("PointData"), points),
        file.arrays(piece.find("CellData"), cells),
    )
    dataset.notes = file.arrays(file.root.find("*/FieldData"), None)
    return dataset


def _grid(pieces: list[tuple[_File, Element]]) -> Dataset | Lattice:
    extents = np.array([piece.attrib["Extent"].split() for _, piece in pieces], np.int64)
    low, sizes = extents[:, ::2].min(axis=0), extents[:, 1::2] - extents[:, ::2] + 1
    points = extents[:, 1::2].max(axis=0) - low + 1
    whole = vtk_cells.shapes(points)
    if sizes.min() < 1 or points.prod(dtype=float) > sizes.prod(axis=1, dtype=float).sum():
        raise InputError("the pieces do not fill the grid's extent")
    axes: list[Array] = []
    named: list[dict[str, Array]] = [{}, {}]
    places = None
    for (file, piece), start, size in zip(pieces, extents[:, ::2] - low, sizes, strict=True):
        for arrays, tag, shape, full in zip(
            named, ("PointData", "CellData"), vtk_cells.shapes(size), whole, strict=True
        ):
            part = tuple(slice(first, first + n) for first, n in zip(start, shape, strict=True))
            for name, values in file.arrays(piece.find(tag), math.prod(shape)).items():
                values = vtk_cells.on_grid(values, shape)
                arrays.setdefault(name, np.full((*full, values.shape[3]), np.nan))[part] = values
        if file.kind == "StructuredGrid":
            own = file.array(piece.find("Points/DataArray"), math.prod(size), 3)
            places = np.zeros((*points, 3)) if places is None else places
            places[*map(slice, start, start + size)] = vtk_cells.on_grid(own, tuple(size))
            continue
        if not any(named):
            raise InputError("the grid holds no field")
        axes = axes or [np.zeros(n) for n in points]
        for k, axis in enumerate(axes):
            if file.kind == "RectilinearGrid":
                item = piece.findall("Coordinates/DataArray")[k]
                axis[start[k] : start[k] + size[k]] = file.array(item, size[k])
    if (image := pieces[0][0].root.find("ImageData")) is not None:
        origin, spacing, direction = (
            np.array(image.get(key, default).split(), float)
            for key, default in (("Origin", "0 0 0"), ("Spacing", "1 1 1"), ("Direction", ""))
        )
        if direction.size and not np.allclose(direction, np.eye(3).ravel()):
            raise InputError("the grid is rotated by its Direction; resample it along x, y and z")
        axes = [origin[k] + spacing[k] * (low[k] + np.arange(points[k])) for k in range(3)]
    grid = (
        vtk_cells.lattice(axes, *named) if places is None else vtk_cells.structured(places, *named)
    )
    file = pieces[0][0]
    grid.notes = file.arrays(file.root.find("*/FieldData"), None)
    return grid


def load(source: Source) -> Dataset | Lattice:
    """Read a file with all its pieces."""
    pieces = [(file, piece) for file in _files(source) for piece in file.root.iter("Piece")]
    if pieces and pieces[0][0].kind != "UnstructuredGrid":
        return _grid(pieces)
    return join([_piece(*piece) for piece in pieces])
