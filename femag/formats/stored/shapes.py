"""The round meshes that `shapes` made up to version 0.2, on which runs of that time go on."""

from typing import Any

import numpy as np

from femag.core.types import Array
from femag.mesh import generate, gmsh_model
from femag.mesh.data import Group, MeshData


def ellipsoid(axes: Array) -> MeshData:
    """Return an ellipsoid with these semi-axes, in units of the cell size."""

    def build(occ: Any) -> None:
        ball = occ.addSphere(0, 0, 0, axes.min())
        if np.ptp(axes) > 0:
            occ.dilate([(3, ball)], 0, 0, 0, *axes / axes.min())

    data = generate.free_tetrahedra(build, min(1.0, axes.min()))
    data.regions = {1: Group(None, np.arange(len(data.cells)))}
    return generate.name_faces(data, ())


def pillar(
    radius: float, layers: list[tuple[str | None, float, int]], heights: Array | None
) -> MeshData:
    """Return a disc with edges of about 1, extruded as by `generate.extrude`."""
    with gmsh_model.private_model(generate.options(min(1.0, radius / 2))) as gmsh:
        gmsh.model.occ.addDisk(0, 0, 0, radius, radius)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        nodes = gmsh.model.mesh.getElementsByType(2)[1]
    order = np.argsort(tags)
    triangles = np.searchsorted(tags[order], nodes).reshape(-1, 3)
    plane = coordinates.reshape(-1, 3)[order, :2], np.sort(triangles, axis=1)
    return generate.name_faces(generate.extrude(plane, layers, heights), (2,))
