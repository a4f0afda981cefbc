"""Mesh files."""

from pathlib import Path

from femag.mesh.data import MeshData
from femag.mesh.readers import gmsh_file


def read(path: Path) -> MeshData:
    """Read a mesh file."""
    return gmsh_file.read_msh(path.read_bytes())
