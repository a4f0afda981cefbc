"""The curves on which m has a given direction, and how they link."""

from functools import reduce
from itertools import product

import numpy as np
import scipy

from femag.codegen.elementary import atan2
from femag.codegen.jit import inline, kernel
from femag.core.parallel import Comm, concatenate, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.wrapping import modulo
from femag.mesh.data import FACES
from femag.textures import zeros
from femag.textures.welding import welded


class Preimages:
    """Those of an m that is linear in tetrahedra. They end only at the boundary or where m = 0."""

    def __init__(self, domain: Domain, m: Array) -> None:
        self._domain = domain
        self._cells = domain.tetrahedra()
        self._m = domain.halo.extend(welded(domain, m, np.ones(len(domain.cells), bool)))

    def of(self, direction: Array) -> Array:
        """Return the (n, 2, 3) ends of the straight pieces of a preimage, on every rank.

        They point along the emergent field F, whose z component is `m·(∂x m × ∂y m)`.
        """
        domain = self._domain
        w = self._m @ zeros.plane(direction)
        along = self._m @ direction
        signs = reduce(np.bitwise_or, zeros.signs(w).take(self._cells).T)
        faces = self._cells[signs == zeros.ALL_SIGNS][:, FACES]
        corners = np.concatenate([domain.points[faces], along[faces][..., None]], axis=-1)
        winding, x = zeros.in_triangles(w[faces], corners)
        # The opposite direction has the same zeros.
        kept = winding.any(axis=1) & (winding.sum(axis=1) == 0) & (x[..., 3].sum(axis=1) > 0)
        ends = np.column_stack([winding.argmin(axis=1), winding.argmax(axis=1)])
        pieces = np.take_along_axis(x[..., :3], ends[..., None], axis=1)[kept]
        return concatenate(domain.comm, pieces / domain.mesh.summary.scale)


def unwrapped(pieces: Array, periods: Array) -> Array | None:
    """Return a periodic cell's pieces, moved so as to form closed curves; `None` if they cannot."""
    if not len(pieces):
        return pieces
    starts, ends = (modulo(pieces[:, end], periods) for end in (0, 1))
    gaps, following = scipy.spatial.KDTree(starts, boxsize=periods).query(ends)
    if gaps.max() > 1e-6:
        return None
    steps = np.rint((pieces[:, 1] - pieces[following, 0]) / np.where(periods, periods, np.inf))
    image = np.zeros((len(pieces), 3))
    seen = np.zeros(len(pieces), bool)
    for first in range(len(pieces)):
        piece = first
        here = image[first].copy()
        while not seen[piece]:
            seen[piece] = True
            image[piece] = here
            here = here + steps[piece]
            piece = following[piece]
        if (here != image[piece]).any():  # The curve has come to its own image.
            return None
    return pieces + (image * periods)[:, None]


def linking_with_images(comm: Comm, first: Array, second: Array, periods: Array) -> float:
    """Return the linking number of closed curves with all the images of some others."""
    if not (len(first) and len(second)):
        return 0.0
    # Curves whose boxes do not meet are not linked.
    a, b = (np.array([c.min(axis=(0, 1)), c.max(axis=(0, 1))]) for c in (first, second))
    low, high = (a - b[::-1]) / np.where(periods, periods, np.inf)
    images = product(*map(range, np.ceil(low).astype(int), np.floor(high).astype(int) + 1))
    return sum((linking_number(comm, first, second + periods * image) for image in images), 0.0)


def linking_number(comm: Comm, first: Array, second: Array) -> float:
    """Return Gauss's integral `∫∫ (x - y)·(dx × dy) / (4π |x - y|³)` over two sets of pieces."""
    share = np.ascontiguousarray(first[comm.rank :: comm.size])
    return float(total(comm, _gauss(share, np.ascontiguousarray(second.reshape(-1, 6).T))))


@kernel
def _gauss(first: Array, second: Array) -> float:
    """For two straight pieces, x - y sweeps a parallelogram, and Gauss's integral is the solid
    angle of that.
    """
    result = 0.0
    for i in range(len(first)):
        ax, ay, az = first[i, 0]
        bx, by, bz = first[i, 1]
        for j in range(second.shape[1]):
            p = ax - second[0, j], ay - second[1, j], az - second[2, j]
            q = ax - second[3, j], ay - second[4, j], az - second[5, j]
            r = bx - second[3, j], by - second[4, j], bz - second[5, j]
            s = bx - second[0, j], by - second[1, j], bz - second[2, j]
            result += _solid_angle(p, q, r) + _solid_angle(p, r, s)
    return result / (4 * np.pi)


@inline
def _solid_angle(a: tuple[float, ...], b: tuple[float, ...], c: tuple[float, ...]) -> float:
    volume = a[0] * (b[1] * c[2] - b[2] * c[1]) + a[1] * (b[2] * c[0] - b[0] * c[2])
    volume += a[2] * (b[0] * c[1] - b[1] * c[0])
    ra = np.sqrt(_dot(a, a))
    rb = np.sqrt(_dot(b, b))
    rc = np.sqrt(_dot(c, c))
    return 2 * atan2(volume, ra * rb * rc + ra * _dot(b, c) + rb * _dot(c, a) + rc * _dot(a, b))


@inline
def _dot(a: tuple[float, ...], b: tuple[float, ...]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
