"""The open-boundary Poisson problem on meshed air: cut off, or mapped onto a shell."""

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl

from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, concatenate
from femag.core.types import Array, Options
from femag.discretisation.transfer import Transfer
from femag.fem import assemble, poisson
from femag.fem.p1 import P1Domain
from femag.linalg import sparse
from femag.mesh import selection

_HELP = "fm.shapes.with_air(mesh{}) adds what it needs"


class MeshedAir:
    """Takes the magnet's load to the potential that is zero on the boundary of the whole mesh.

    With `shell`, the spherical shell of the region "shell", from R1 to R2, stands for all space
    beyond R1, by the map r' = R1 (R2 - R1) / (R2 - r).
    """

    def __init__(self, magnet: P1Domain, shell: bool, options: Options) -> None:
        mesh = magnet.mesh
        whole = P1Domain.everywhere(mesh)
        outer = whole.faces.weights(whole.faces.outer) > 0
        self._to_magnet, self._to_whole = Transfer(whole, magnet), Transfer(magnet, whole)
        if anywhere(mesh.comm, outer[self._to_whole.found].any()):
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
        return self._to_magnet(self._solve(self._to_whole(load)))


def _shell_stiffness(whole: P1Domain, magnet: P1Domain) -> sp.csr_array:
    mesh, hint = whole.mesh, _HELP.format(", shell=True")
    if not selection.tags_of(mesh.regions, "shell"):
        raise InputError(f"method='shell' needs a region named 'shell'; {hint}")
    cells = whole.region("shell")
    faces = (cells[:, None] & ~whole.faces.outer & ~whole.faces.beyond(cells), whole.faces.outer)
    scale = mesh.summary.scale
    inner, outer = (
        concatenate(whole.comm, whole.points[np.unique(whole.faces.nodes(f))]) / scale
        for f in faces
    )
    centre = np.linalg.lstsq(np.insert(2 * outer, 3, 1, axis=1), (outer**2).sum(axis=1))[0][:3]
    radii = [np.linalg.norm(points - centre, axis=1) for points in (inner, outer)]
    if anywhere(whole.comm, magnet.region("shell").any()) or any(
        not len(r) or np.ptp(r) > 1e-3 * r.max() for r in radii
    ):
        raise InputError(f"the region 'shell' must be air between two concentric spheres; {hint}")
    R1, R2 = (float(r.max()) * scale for r in radii)
    c, product, end = (
        dolfinx.fem.Constant(whole.dolfinx_mesh, v) for v in (centre * scale, R1 * (R2 - R1), R2)
    )
    x = ufl.SpatialCoordinate(whole.dolfinx_mesh) - c
    r = ufl.sqrt(ufl.dot(x, x))
    du, dv = (ufl.grad(f(whole.space())) for f in (ufl.TrialFunction, ufl.TestFunction))
    radial, plain = ufl.dot(du, x) * ufl.dot(dv, x) / r**2, ufl.dot(du, dv)
    mapped = product * (radial / r**2 + (plain - radial) / (end - r) ** 2)
    rule = {"quadrature_degree": 2}
    forms = (mapped * whole.dx(rule, cells), plain * whole.dx(rule, ~cells))
    within, without = (assemble.rows(whole, form) for form in forms)
    return sparse.prune(within + without)
