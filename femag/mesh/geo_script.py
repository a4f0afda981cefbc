"""Meshing a Gmsh geometry script, and where the result differs from what Gmsh would save."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from femag.core.errors import InputError
from femag.mesh import gmsh_model
from femag.mesh.data import MeshData

#: In metres: no magnet is wider.
_ABSURD = 1e-3
#: The options that only act when Gmsh saves a mesh.
_SAVING = {"Mesh.ScalingFactor": 1.0, "Mesh.SaveAll": 0.0}


def _reset_parser(gmsh: Any) -> None:
    """After a syntax error, Gmsh's parser trips over what is left of it in the next file."""
    with tempfile.TemporaryDirectory() as folder:
        (blank := Path(folder, "blank.geo")).write_text("\n")
        for _ in range(100):
            with suppress(Exception):
                gmsh.merge(str(blank))
                return


def mesh(path: Path, unit: float) -> MeshData:
    """Run a script and mesh it."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    with gmsh_model.private_model(_SAVING) as gmsh:
        try:
            gmsh.merge(str(path))
            gmsh.model.mesh.generate(3)
        except Exception as error:  # Gmsh raises nothing more specific.
            _reset_parser(gmsh)
            raise InputError(f"{path}: Gmsh cannot mesh it: {error}") from None
        data, grouped = gmsh_model.extract(gmsh.model), bool(gmsh.model.getPhysicalGroups())
        factor, save_all = (gmsh.option.getNumber(key) for key in _SAVING)
    tagged = np.zeros(len(data.cells), bool)
    for group in data.regions.values():
        tagged[group.members] = True
    if grouped and not save_all and not tagged.all():
        data.warnings.append(
            f"{(~tagged).sum()} of the {len(tagged)} cells of {path.name} are in no Physical "
            "Volume. Gmsh leaves such cells out of the mesh that it saves; here they are kept, as "
            "region 0. Delete those volumes, or put them in a group"
        )
    if factor != 1 and len(data.cells):
        # Scripts that left the factor to `unit` keep their mesh. Without either, it is absurd.
        if np.ptp(data.points, axis=0).max() * unit > _ABSURD:
            data.points = data.points * factor
            if unit != 1:
                data.warnings.append(
                    f"{path.name} sets Mesh.ScalingFactor = {factor:g}. It is applied on top of "
                    f"unit = {unit:g} m, since the mesh would be over a millimetre wide without it"
                )
        else:
            data.warnings.append(
                f"{path.name} sets Mesh.ScalingFactor = {factor:g}, which Gmsh applies when it "
                f"saves a mesh. It is not applied here: unit = {unit:g} m is the length of the "
                f"script's own unit. For the saved mesh's size, pass unit={unit * factor:g}"
            )
    return data
