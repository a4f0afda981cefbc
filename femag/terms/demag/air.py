"""The open-boundary Poisson problem on meshed air: cut off, or mapped onto a shell."""

from typing import Any

import dolfinx
import numpy as np
import ufl

from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, concatenate
from femag.core.types import Array, Options
from femag.fem import assemble, poisson
from femag.fem.domain import Domain
from femag.mesh import selection

_HELP = "fm.shapes.with_air(mesh{}) adds what it needs"


class MeshedAir:
    """Takes the magnet's load to the potential that is zero on the boundary of the whole mesh.

    With `shell`, the spherical shell of the region "shell", from R1 to R2, stands for all space
    beyond R1, by the map r' = R1 (R2 - R1) / (R2 - r).
    """

    def __init__(self, magnet: Domain, shell: bool, options: Options) -> None:
        self._magnet, mesh = magnet, magnet.mesh
        self._whole = whole = Domain.everywhere(mesh)
        outer = whole.face_weights(whole.outer) > 0
        self._pick = whole.nearest(np.ones(whole.size, bool), magnet.points[: magnet.size])
        self._inside = np.flatnonzero(
            whole.lump(whole.take_cells(magnet, np.ones(len(magnet.cells))))
        )
        self._spread = magnet.nearest(np.ones(magnet.size, bool), whole.points[self._inside])
        if anywhere(mesh.comm, outer[self._inside].any()):
            raise InputError(
                "this demag method needs meshed air all around the magnet, cavities included, "
                "but the magnet reaches the mesh's boundary; "
                + _HELP.format(", shell=True" * shell)
            )
        reach = np.ptp(whole.bounds, axis=0).min() / np.ptp(magnet.bounds, axis=0).max()
        if not shell and reach < 2.5:
            warn(f"the air is only {reach:.2g} times as wide as the magnet; take 5 times or more")
        stiffness = _shell_stiffness(whole, magnet) if shell else poisson.stiffness(whole)
        self._solve = poisson.Poisson(whole, stiffness, outer, options)
        self.poissons = [self._solve]

    def __call__(self, load: Array) -> Array:
        """Return the potential on the magnet."""
        everywhere = np.zeros(self._whole.size)
        everywhere[self._inside] = self._spread(load)
        return self._pick(self._solve(everywhere))


def _shell_stiffness(whole: Domain, magnet: Domain) -> Any:
    mesh, hint = whole.mesh, _HELP.format(", shell=True")
    if not selection.tags_of(mesh.regions, "shell"):
        raise InputError(f"method='shell' needs a region named 'shell'; {hint}")
    cells = whole.region("shell")
    faces = (cells[:, None] & ~whole.outer & ~whole.beyond(cells), whole.outer)
    scale = mesh._summary.scale
    inner, outer = (
        concatenate(whole.comm, whole.points[np.unique(whole.triangles(f))]) / scale for f in faces
    )
    centre = np.linalg.lstsq(np.insert(2 * outer, 3, 1, axis=1), (outer**2).sum(axis=1))[0][:3]
    radii = [np.linalg.norm(points - centre, axis=1) for points in (inner, outer)]
    if anywhere(whole.comm, magnet.region("shell").any()) or any(
        not len(r) or np.ptp(r) > 1e-3 * r.max() for r in radii
    ):
        raise InputError(f"the region 'shell' must be air between two concentric spheres; {hint}")
    R1, R2 = (float(r.max()) * scale for r in radii)
    c, product, end = (
        dolfinx.fem.Constant(whole.dolfinx, v) for v in (centre * scale, R1 * (R2 - R1), R2)
    )
    x = ufl.SpatialCoordinate(whole.dolfinx) - c
    r = ufl.sqrt(ufl.dot(x, x))
    du, dv = (ufl.grad(f(whole.space())) for f in (ufl.TrialFunction, ufl.TestFunction))
    radial, plain = ufl.dot(du, x) * ufl.dot(dv, x) / r**2, ufl.dot(du, dv)
    mapped = product * (radial / r**2 + (plain - radial) / (end - r) ** 2)
    rule = {"quadrature_degree": 2}
    forms = (mapped * whole.dx(rule, cells), plain * whole.dx(rule, ~cells))
    within, without = (assemble.rows(whole, form) for form in forms)
    return assemble.prune(within + without)
