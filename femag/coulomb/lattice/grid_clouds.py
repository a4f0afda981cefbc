"""The far field of clouds on a `NodeGrid`, and of all their periodic images: a convolution."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from femag.codegen.jit import kernel
from femag.core.parallel import Comm
from femag.core.types import Array
from femag.coulomb.lattice import gaussians
from femag.coulomb.lattice.gaussians import Gaussians
from femag.coulomb.lattice.node_grid import NodeGrid, sparse_stencils
from femag.device.forms import Form, Sparse
from femag.linalg.convolution import (
    Convolution,
    bloch_convolution,
    by_parts,
    even_convolution,
    strides_of,
)
from femag.linalg.half_spectra import fast_length

#: The largest t of the Gaussians, times the radius of the core.
_SHARPEST = 3.0
#: Beyond this many radii of the core, their sum equals 1/r.
_REACH = 1.3


class GridClouds:
    """The interaction of the clouds that the ranks own."""

    def __init__(self, comm: Comm, grid: NodeGrid, clouds: Array) -> None:
        index = grid.index(clouds)
        kinds, weights = grid.stencils(clouds)
        low = high = np.zeros(3, int)
        if len(index):
            low = (index.min(axis=0) - 1).clip(0)
            high = (index.max(axis=0) + 2).clip(0, grid.shape)
        self._comm = comm
        self._grid = grid
        self._box = (low, high)
        strides = strides_of(high - low)
        self._stencils = (index - low) @ strides, kinds, *sparse_stencils(weights, strides)
        self._convolve = (
            Convolution(*self._periodic(np.zeros(3)))
            if grid.periods.any()
            else even_convolution(comm, grid.shape, low, high, grid.potential)
        )
        #: Returns the potential of real charges at the nodes.
        self.product = self._around(self._convolve)

    def form(self) -> Form:
        """Return the product for a device, on one rank."""
        sites, kinds, starts, steps, weights = self._stencils
        counts = np.diff(starts)[kinds]
        ends = np.append(0, np.cumsum(counts))
        entries = np.repeat(starts[kinds] - ends[:-1], counts) + np.arange(ends[-1])
        shape = len(sites), int((self._box[1] - self._box[0]).prod())
        columns = np.repeat(sites, counts) + steps[entries]
        collect = sp.csr_array((weights[entries], columns, ends), shape)
        return Sparse.of(collect) @ self._convolve.form() @ Sparse.of(collect.T)

    def _around(self, convolve: Callable[[Array], Array]) -> Callable[[Array], Array]:
        shape = self._box[1] - self._box[0]
        deposit = partial(_deposit, *self._stencils, int(shape.prod()))
        collect = partial(_collect, *self._stencils)
        return lambda q: by_parts(collect, convolve(by_parts(deposit, q).reshape(shape)).ravel())

    def bloch(self, k: Array) -> Callable[[Array], Array]:
        """Return the product for complex charges with the factor exp(-i k·R) in the image at R."""
        k = gaussians.first_zone(self._grid.periods, k[self._grid.axes])
        if not k.any():
            return partial(by_parts, self.product)
        return self._around(bloch_convolution(*self._periodic(k), k * self._grid.steps))

    def _periodic(
        self, k: Array
    ) -> tuple[Comm, Array, list[int], Array, Array, Callable[[range], Array]]:
        """Return the arguments of the convolution for a wave vector."""
        grid = self._grid
        padded = [fast_length(2 * n - 1) for n in grid.shape.tolist()]
        lengths = np.where(grid.closed, np.rint(grid.periods / grid.steps), padded).astype(int)
        spectrum = partial(_spectrum, grid, lengths, k)
        return self._comm, grid.shape, lengths.tolist(), *self._box, spectrum


def _spectrum(grid: NodeGrid, lengths: Array, k: Array, waves: range) -> Array:
    """Return the transform of the endless sum: that of the Gaussians, and of the short rest."""
    size = max(*grid.shape * grid.steps, *grid.periods)
    terms = Gaussians.between(gaussians.WIDEST / size, _SHARPEST / grid.core)
    most = np.ceil(_REACH * grid.core / grid.steps).astype(int)
    near = [range(-n, n + 1) for n in np.where(grid.closed, most, most.clip(0, grid.shape - 1))]
    bells = (
        np.exp(-((np.outer(terms.t, r) * h) ** 2)) for r, h in zip(near, grid.steps, strict=True)
    )
    short = grid.potential(*near) - gaussians.combine(terms.weights, *bells)
    terms = terms.without_constants(grid.periods, k)
    factors = []
    for axis, (step, length) in enumerate(zip(grid.steps, lengths, strict=True)):
        count = length if grid.closed[axis] else grid.shape[axis]
        steps = gaussians.offsets(count, length)
        kept = waves if axis == 2 else range(length)
        phases = np.exp(1j * k[axis] * step * steps) * (np.abs(steps) < count)
        samples = terms.at_points(step * steps, axis, grid.periods, k) * phases
        factors.append(np.fft.fft(samples)[:, kept.start : kept.stop])
        angles = k[axis] * step - 2 * np.pi * np.array(kept) / length
        short = np.tensordot(short, np.exp(1j * np.outer(near[axis], angles)), (0, 0))
    return np.asarray(short.real + gaussians.combine(terms.weights, *(f.real for f in factors)))


@kernel
def _deposit(
    sites: Array, kinds: Array, starts: Array, steps: Array, weights: Array, size: int, q: Array
) -> Array:
    box = np.zeros(size)
    for i in range(len(sites)):
        k = np.uint64(starts[kinds[i]])
        while k < starts[kinds[i] + 1]:
            box[np.uint64(sites[i] + steps[k])] += weights[k] * q[i]
            k += np.uint64(1)
    return box


@kernel
def _collect(
    sites: Array, kinds: Array, starts: Array, steps: Array, weights: Array, box: Array
) -> Array:
    out = np.empty(len(sites))
    for i in range(len(sites)):
        value = 0.0
        k = np.uint64(starts[kinds[i]])
        while k < starts[kinds[i] + 1]:
            value += weights[k] * box[np.uint64(sites[i] + steps[k])]
            k += np.uint64(1)
        out[i] = value
    return out
