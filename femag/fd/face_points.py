"""The points at which a term on some faces is evaluated, and the m that it reads there."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from femag.core.types import Array
from femag.fd.cells import CellDomain
from femag.operators.contracts import Density


class FacePoints(NamedTuple):
    """An inner face is met from both its cells."""

    #: The cell that each point belongs to, and the node, ghost or not, whose parameters it takes.
    cells: Array
    materials: Array
    centres: Array
    normals: Array
    areas: Array
    #: The map from extended nodal values to m at the points, and where that is extrapolated.
    stencil: sp.csr_array
    is_extrapolated: Array


def face_points(domain: CellDomain, density: Density) -> FacePoints:
    """Return those of a density. All ranks must call this together.

    Where m runs on through a face, an energy pulls on the two sides as on springs side by side: in
    the ratio of their stiffnesses. So each side takes that share, of both sides' parameters.
    """
    faces = density.faces
    assert faces is not None
    domain.warn_if_stepped(faces)
    cells, sides = np.nonzero(faces)
    vectors = domain.faces.vectors(faces)
    areas = np.linalg.norm(vectors, axis=1)
    normals = vectors / areas[:, None]
    is_outer = domain.faces.outer[faces]
    nodes, weights = domain.surface_stencil(faces, is_outer | density.is_energy)
    areas = areas * np.where(is_outer, 1, 0.5)
    beyond = domain.links(density.cuts)[faces]
    twice = np.empty(0, int)
    if density.is_energy and density.stiffness is not None:
        stiffness = domain.halo.extend(domain.spread(density.stiffness))
        own = stiffness[cells, sides // 2]
        both = own + stiffness[beyond, sides // 2]
        twice = np.flatnonzero((beyond >= 0) & (own > 0) & (both > own))
        areas[twice] *= own[twice] / both[twice]
    points = np.append(np.arange(len(cells)), twice)
    parts = weights[points].ravel(), nodes[points].ravel(), 2 * np.arange(len(points) + 1)
    return FacePoints(
        cells[points],
        np.append(cells, beyond[twice]),
        domain.faces.centres(faces)[points],
        np.concatenate([normals, -normals[twice]]),
        areas[points],
        sp.csr_array(parts, (len(points), len(domain.points))),
        weights[points, 1] != 0,
    )
