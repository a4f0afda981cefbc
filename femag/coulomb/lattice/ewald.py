"""The potential of `Clouds` and all their periodic images, split as by Ewald.

1/r is written as a sum of Gaussians. The wide ones are summed on a coarse grid. The rest has a
short range, and is stored as one symmetric H-matrix over the cell and its nearby images. Only the
images on one side are needed, since the other side gives the transpose.

Bloch's phases multiply only the input and the output, so one set-up serves every wave vector.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from femag.core.parallel import Comm, largest, total
from femag.core.types import Array
from femag.coulomb.clouds import CORE, DEGREE, Clouds, corners_of, turned
from femag.coulomb.hmatrix.dense import DenseClouds
from femag.coulomb.hmatrix.hmatrix import CloudMatrix
from femag.coulomb.lattice import gaussians, particle_mesh, splines
from femag.coulomb.lattice.gaussians import Gaussians
from femag.device.forms import Dense, Form, Sparse, Take
from femag.linalg import convolution

#: The short range is at least this many cores, so that the clouds are small beside the Gaussians.
_LEAST_RANGE = 8.0
#: The coarse grid has at most this many points for each cloud.
_POINTS_PER_CLOUD = 3
#: A small system may have this many points in any case.
_POINTS = 6000
#: Up to so many clouds, their images are summed once and for all, into one small matrix.
FEW = 600


class PeriodicClouds:
    """The interaction of the ranks' clouds, in a cell with `periods` that are zero if open.

    A `dense` one must lie on one rank.
    """

    def __init__(self, comm: Comm, values: Array, periods: Array, dense: bool, tol: float) -> None:
        corners = corners_of(comm, values)
        count = int(total(comm, values.shape[1]))
        self._axes = axes = convolution.best_order(corners[1] - corners[0])
        values = turned(values, axes)
        corners = corners[:, axes]
        periods = periods[axes]
        self._periods = periods
        self._count = values.shape[1]
        x = values[:3].T
        error = float(np.clip(tol, 1e-7, 1e-4))
        # The range in widths of the sharpest Gaussian, and the grid's step in those.
        widths = np.sqrt(-np.log(error))
        step = 1.4 * error ** (1 / splines.ORDER)
        width = _LEAST_RANGE * largest(comm, values[CORE].max(initial=0)) / widths
        sides = corners[1] - corners[0]
        most = max(_POINTS_PER_CLOUD * count, _POINTS)
        while abs(particle_mesh.layout(sides, periods, step * width)[2].prod(dtype=float)) > most:
            width *= 1.05
        # Bodies that are far apart couple weakly, and need wider Gaussians on the same grid.
        spacing = step * width
        gap = (periods - sides)[periods > 0].min()
        if gap > sides.max():
            width = max(width, 2 * gap / widths)
            spacing = max(spacing, step * width / 3)
        terms = Gaussians.between(gaussians.WIDEST / max(width, *sides, *periods), 1 / width)
        self._smooth = particle_mesh.ParticleMesh(comm, values, corners, periods, terms, spacing)
        self._sources, self._shifts = _images(x, corners, periods, widths * width)
        images = values[:, self._sources]
        images[:3] += self._shifts.T
        clouds = Clouds(np.hstack([values, images]), _screen(terms, widths * width))
        self._short = (
            DenseClouds(comm, clouds, len(x)) if dense else CloudMatrix(comm, clouds, len(x), tol)
        )
        #: Returns the potential of real charges at the nodes.
        self.product = self._operator(np.zeros(3))
        self._whole: Array | None = None
        if comm.size == 1 and count <= FEW:
            matrix = np.array([self.product(unit) for unit in np.eye(len(x))])
            self._whole = whole = (matrix + matrix.T) / 2
            self.product = whole.dot

    def form(self) -> Form:
        """Return the product for a device, on one rank."""
        if self._whole is not None:
            return Dense(self._whole)
        every = np.append(np.arange(self._count), self._sources)
        near = Sparse.adding(every, self._count) @ self._short.form() @ Take(every)
        return near + self._smooth.form()

    def bloch(self, k: Array) -> Callable[[Array], Array]:
        """Return the product for complex charges with the factor exp(-i k·R) in the image at R."""
        k = gaussians.first_zone(self._periods, k[self._axes])
        apply = self._operator(k)
        return apply if k.any() else partial(convolution.by_parts, apply)

    def _operator(self, k: Array) -> Callable[[Array], Array]:
        smooth = self._smooth.operator(k)
        count = self._count
        short = self._short.product
        phases = np.exp(-1j * self._shifts @ k) if k.any() else 1.0

        def apply(charges: Array) -> Array:
            every, far = np.append(charges, charges[self._sources] * phases), smooth(charges)
            near = convolution.by_parts(short, every)
            np.add.at(near, self._sources, near[count:] * np.conj(phases))
            return near[:count] + far

        return apply


def _images(x: Array, corners: Array, periods: Array, reach: float) -> tuple[Array, Array]:
    """Return the points that have an image on one side within reach, and the lattice vectors."""
    low, high = corners
    counts = ((high - low + reach) // np.where(periods > 0, periods, np.inf)).astype(int)
    shifts = np.array(list(product(*(range(-n, n + 1) for n in counts)))) * periods
    shifts = shifts[len(shifts) // 2 + 1 :]
    sources = [np.empty(0, int)]
    for shift in shifts:
        gaps = np.maximum(np.maximum(low - x - shift, x + shift - high), 0)
        sources.append(np.flatnonzero((gaps**2).sum(axis=1) < reach**2))
    return np.concatenate(sources), np.repeat(shifts, list(map(len, sources[1:])), axis=0)


def _screen(terms: Gaussians, reach: float) -> Array:
    """Return the `Clouds.screen` of some Gaussians."""
    u = np.cos(np.pi * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1))
    each = terms.weights * np.exp(-np.outer(reach**2 * (1 + u) / 2, terms.t**2))
    values = np.column_stack([each @ (-(terms.t**2)) ** n for n in range(3)])
    return np.append(reach, np.linalg.solve(np.vander(u), values).T)
