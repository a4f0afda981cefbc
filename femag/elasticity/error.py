"""The error that the cells leave in the elastic energy, from the jumps of the traction."""

import numpy as np

from femag.core.types import Array
from femag.elasticity import tensors
from femag.elasticity.deformation import Deformation

#: A jump t across a face of the area A, on a cell of the height h, costs about this × A h t² / C44.
#: The factors go by the number of a cell's nodes. They are fitted to refined cells.
_FACTORS = {4: 0.035, 8: 0.05, 10: 0.04}


def cell_errors(deformation: Deformation, m: Array, t: float) -> tuple[Array, Array]:
    """Return, for each of the body's cells, the energy's excess and the elastic energy, in J."""
    medium = deformation.medium
    faces = medium.body.faces
    strains, stresses = deformation.at_faces(m, t)
    every = np.ones(strains.shape[:2], bool)
    vectors = faces.vectors(every).reshape(*every.shape, 3)
    areas = np.linalg.norm(vectors, axis=2)
    normals = vectors / np.maximum(areas, 1e-300)[..., None]
    own = (tensors.as_matrices(stresses) @ normals[..., None])[..., 0]
    own -= deformation.boundaries.tractions(t)
    # Of the faces of the cell beyond, the shared one has the opposite normal.
    shared = np.einsum("cfgi,cfi->cfg", faces.beyond(normals), normals).argmin(axis=2)
    other = np.take_along_axis(faces.beyond(own), shared[..., None, None], axis=2)[:, :, 0]
    jumps = (own + other) * ~deformation.boundaries.held_faces
    squares = (jumps**2).sum(axis=2) * np.where(faces.outer, 1, 1 / 2)
    weights = areas * faces.heights(every).reshape(areas.shape)
    shear = np.trace(medium.C[:, :5, :5], axis1=1, axis2=2) / 10
    errors = _FACTORS[medium.nodes.cells.shape[1]] * (weights * squares).sum(axis=1) / shear
    energies = (strains * (strains @ medium.C)).sum(axis=2).mean(axis=1) / 2
    return errors, energies * medium.body.cell_volumes
