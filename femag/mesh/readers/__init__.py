"""Mesh files. The content tells the format, since endings such as .inp and .mesh mislead."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from femag.core import text
from femag.core.errors import InputError
from femag.mesh.data import MeshData
from femag.mesh.readers import (
    abaqus,
    comsol,
    dataset,
    exodus,
    fenics,
    finley,
    gmsh_file,
    medit,
    meshio_file,
    netgen,
    nmag,
    patran,
    tetgen,
    unv,
    vtk_legacy,
    vtk_xml,
    xdmf,
)
from femag.mesh.readers.source import Source

_NUMBER = r"[-+]?[\d.]+(?:[eEdD][-+]?\d+)?"
_COMMENTS = r"\s*(?:#.*\n\s*)*"
#: How each text format starts. The first match decides.
_SIGNATURES = {
    "Gmsh": r"\s*(?:\$Comments(?s:.*?)\$EndComments\s*)?\$(?:MeshFormat|NOD)\b",
    "VTK": r"\s*# vtk DataFile",
    "VTU": r"\s*<(?s:.*?)(?<=<)VTKFile",
    "XDMF": r"\s*<(?s:.*?)(?<=<)Xdmf",
    "DOLFIN XML": r"\s*<(?s:.*?)(?<=<)dolfin",
    "Nmag": r"\s*# PYFEM",
    "OVF": r"(?i)\s*#\s*OOMMF",
    "Netgen .vol": _COMMENTS + r"mesh3d\b",
    "UNV": r"\s*-1 *\n\s*\d+",
    "Abaqus": r"(?i)\s*(?:\*\*.*\n\s*)*\*(?:heading|node|part|preprint|include)",
    "Tecplot": "(?i)" + _COMMENTS + r"(?:title|variables|filetype)\s*=",
    "Medit": _COMMENTS + "MeshVersionFormatted",
    "Finley": r"(?i)(?:.*\n)?\s*3D-Nodes\s+\d+",
    "COMSOL": _COMMENTS
    + r"0[ \t]+1\b.*\n"
    + _COMMENTS
    + r"\d+\b.*\n"
    + _COMMENTS
    + r"\d+ [A-Za-z]",
    "Patran": r"\s*2[56](?:[ \t]+\d+){8}[ \t]*\n",
    "AVS UCD": _COMMENTS + r"\d+(?:[ \t]+\d+){4}[ \t]*\n",
    "Netgen neutral": _COMMENTS + rf"\d+\s*\n\s*{_NUMBER}(?:[ \t]+{_NUMBER}){{2}}[ \t]*\n",
}
#: The formats that can hold fields too.
LOADERS: dict[str, Callable[[Source], dataset.Dataset | dataset.Lattice]] = {
    "VTK": vtk_legacy.load,
    "VTU": vtk_xml.load,
    "XDMF": xdmf.load,
    "MED": meshio_file.load_med,
    "AVS UCD": meshio_file.load_ucd,
    "Tecplot": meshio_file.load_tecplot,
}
_READERS: dict[str, Callable[[Source], MeshData]] = {
    "Gmsh": gmsh_file.read_msh,
    "UNV": unv.read,
    "XDMF": xdmf.read,
    "DOLFIN XML": fenics.read_xml,
    "Nmag": nmag.read_text,
    "Nmag HDF5": lambda source: nmag.read_hdf5(source.hdf5),
    "Netgen .vol": netgen.read_vol,
    "Netgen neutral": netgen.read_neutral,
    "Abaqus": abaqus.read,
    "Medit": medit.read,
    "Medit binary": lambda source: dataset.to_mesh(meshio_file.load_medit(source)),
    "TetGen": tetgen.read,
    "COMSOL": comsol.read,
    "Patran": patran.read,
    "Finley": finley.read,
    "Exodus": exodus.read_netcdf,
    "Exodus HDF5": lambda source: exodus.read(source.hdf5),
}


def identify(source: Source) -> str:
    """Return the name of a file's format."""
    if source.head.startswith(b"CDF"):
        return "Exodus"
    if source.head.startswith(b"\x89HDF"):
        file = source.hdf5
        for key, name in (
            ("ENS_MAA/", "MED"),
            ("mesh/simplices", "Nmag HDF5"),
            ("connect1", "Exodus HDF5"),
        ):
            if any(path.startswith(key) for path in file):
                return name
        raise InputError(
            "this HDF5 file is no MED, Nmag or Exodus mesh; if it has an .xdmf file, give that"
        )
    if re.match(rb"\x01\0\0\0[\x01-\x04]\0\0\0|\0\0\0\x01\0\0\0[\x01-\x04]", source.head):
        return "Medit binary"
    if source.path.suffix.lower() == ".mphbin":
        raise InputError("this is COMSOL's binary format; export the mesh as .mphtxt")
    head = text.plain_line_ends(source.head.decode(errors="replace"))
    # TetGen's files are bare numbers, and are found by their names in any case.
    if tetgen.ENDING.search(source.path.name) and re.match(_COMMENTS + r"\d+[ \t,]+\d", head):
        return "TetGen"
    for name, pattern in _SIGNATURES.items():
        if re.match(pattern, head):
            return name
    if re.search(r"SetFactory|\b(Point|Box|Mesh\.\w+|Physical \w+|Volume)\s*[(=]", head):
        raise InputError(
            "this looks like a Gmsh geometry script, not a mesh. Mesh it with `gmsh -3`, or, if "
            "you trust it, with Mesh.from_geo"
        )
    known = ", ".join(
        dict.fromkeys(re.sub(" HDF5| binary", "", name) for name in [*_READERS, *LOADERS])
    )
    raise InputError(
        f"the format is unknown: it starts with {head.strip()[:30]!r}. femag reads {known}"
    )


@contextmanager
def parsing(name: str, source: Source) -> Iterator[None]:
    """Report what a parser trips over as the file's fault."""
    try:
        yield
    except InputError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        OverflowError,
        OSError,
        MemoryError,
    ) as error:
        is_text = b"\0" not in source.head
        cut = is_text and not source.content.rstrip(b" \t").endswith((b"\n", b"\r", b">"))
        fault = "is damaged, or uses a part of the format that femag does not know"
        if cut:
            fault = "ends within a line, and so may be truncated"
        raise InputError(f"this {name} file {fault} ({type(error).__name__}: {error})") from error


def read(path: Path) -> MeshData:
    """Read a mesh file."""
    source = Source(path)
    name = identify(source)
    if name == "OVF":
        raise InputError("this is an OVF field on a grid, not a mesh; use Field.read(path, mesh)")
    with parsing(name, source):
        return (
            _READERS[name](source) if name in _READERS else dataset.to_mesh(LOADERS[name](source))
        )
