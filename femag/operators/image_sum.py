"""The field of a periodic cell's charges and of all their images.

The images in a block around the cell are summed as free charges. The field of the rest is smooth
in the cell, so for it the charges are moved to a few Chebyshev nodes. The rest is the sum of
`coulomb/lattice/gaussians.py` over all images, less that over the block.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev

from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.coulomb.integrals.charges import Charges, point_charges
from femag.coulomb.lattice.gaussians import Gaussians
from femag.coulomb.treecode import fast_sum
from femag.discretisation.domain import Domain

type Parts = Callable[[], Iterable[Charges]]

#: The error of the rest, as a share of its own size.
_TOL = 1e-8
#: The block reaches at least this many cell sizes, so that the elements' Gauss rules hold beyond.
_CELLS = 4
#: It grows until the charges need at most so many Chebyshev nodes: in all, and along one axis.
_MOST_NODES = 6000
_MOST_ALONG = 200
#: exp(-x²) is nothing beyond this.
_TAIL = 6.0
#: The block's sum is asked for no less an error than this, however much the rest cancels it.
_FINEST = 1e-7
#: Elements, and points, are handled in chunks of about this many.
_ELEMENTS = 100_000
_POINTS = 2000


def field(
    domain: Domain, parts: Parts, x: Array, scale: float, derivative: int, tol: float
) -> Array:
    """Return ∂ᵏH/∂zᵏ at (n, 3) points, of charges whose corners are in units of `scale`.

    In three periodic directions, the mean field is zero.
    """
    comm = domain.comm
    lattice = domain.lattice
    if not lattice:
        return fast_sum.field(comm, parts, x / scale, derivative, tol) / scale**derivative
    x = lattice.wrap(x) / scale
    box = domain.bounds / scale
    periods = lattice.periods / scale
    least = _CELLS * largest(comm, domain.cell_sizes().max(initial=0)) / scale
    counts, orders = _block(box[1] - box[0], periods, least)
    nodes = [
        box[:, k].mean() + np.ptp(box[:, k]) / 2 * chebyshev.chebpts1(orders[k]) for k in range(3)
    ]
    charges = total(comm, _on_nodes(parts(), box, orders))
    rest = _beyond_block(charges, nodes, periods, counts, x, derivative)
    images = partial(_images, parts, lattice.translations(counts * lattice.periods) * periods)
    near = fast_sum.field(comm, images, x, derivative, tol / 4)
    # The field of the block's rim cancels in the sum, and high above a film it is most of it.
    share = comm.bcast(np.abs(near + rest).max() / max(np.abs(near).max(), 1e-300))
    if 0 < share < 0.25 and tol / 4 > _FINEST:
        near = fast_sum.field(comm, images, x, derivative, max(tol * share, _FINEST))
    result: Array = (near + rest) / scale**derivative
    return result


def _block(sides: Array, periods: Array, least: float) -> tuple[Array, list[int]]:
    """Return the block's images to each side, and the numbers of Chebyshev nodes, by axis."""
    reach = max(periods[periods > 0].min(), least)
    while True:
        counts = np.ceil(reach / np.where(periods > 0, periods, np.inf) - 1e-9).astype(int)
        gap = (counts * periods)[periods > 0].min()
        orders = np.ceil(1 - np.log(_TOL) / np.arcsinh(2 * gap / sides)).astype(int)
        if orders.prod() <= _MOST_NODES and orders.max() <= _MOST_ALONG:
            return counts, orders.tolist()
        reach = 1.25 * gap


def _images(parts: Parts, shifts: Array) -> Iterator[Charges]:
    """Yield the charges at each of some shifts."""
    for part in parts():
        count = min(1 + len(shifts) * len(part.corners) // _ELEMENTS, len(shifts))
        for some in np.array_split(shifts, count):
            yield part._replace(
                corners=np.concatenate([part.corners + shift for shift in some]),
                density=np.tile(part.density, (len(some), 1)),
                measures=np.tile(part.measures, len(some)),
            )


def _on_nodes(parts: Iterable[Charges], box: Array, orders: list[int]) -> Array:
    """Return charges on the Chebyshev nodes of a box that have the same far field."""
    moments = np.zeros(orders)
    for part in parts:
        for first in range(0, len(part.corners), _POINTS):
            y, q = point_charges(part, first, min(first + _POINTS, len(part.corners)))
            places = (2 * y.T - box.sum(axis=0)) / (box[1] - box[0])
            a, b, c = (chebyshev.chebvander(places[:, k], orders[k] - 1) for k in range(3))
            across = (b[:, :, None] * c[:, None]).reshape(len(a), -1)
            moments += ((a.T * q) @ across).reshape(orders)
    inverses = (np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(n), n - 1)) for n in orders)
    return np.asarray(np.einsum("abc,ai,bj,ck->ijk", moments, *inverses, optimize=True))


def _beyond_block(
    charges: Array, nodes: list[Array], periods: Array, counts: Array, x: Array, derivative: int
) -> Array:
    """Return ∂ᵏH/∂zᵏ of the images outside the block, for charges on a product of nodes."""
    lines, places = zip(*(np.unique(column, return_inverse=True) for column in x.T), strict=True)
    on_grid = np.prod([float(len(line)) for line in lines]) <= 4 * len(x)
    if not on_grid and len(x) > _POINTS:
        rest = partial(_beyond_block, charges, nodes, periods, counts, derivative=derivative)
        return np.concatenate([rest(some) for some in np.array_split(x, 1 + len(x) // _POINTS)])
    arms = [line[:, None] - node for line, node in zip(lines, nodes, strict=True)]
    longest = max(periods.max(), *(np.abs(arm).max() for arm in arms))
    gap = (counts * periods)[periods > 0].min()
    result = np.zeros(x.shape)
    for term in Gaussians.between(_TOL / longest, _TAIL / gap).each():
        along_axes = zip(arms, periods, counts, (0, 0, derivative), strict=True)
        whole, block = zip(*(_sums(term, *given) for given in along_axes), strict=True)
        for sign, sums in (1, whole), (-1, block):
            for axis in range(3):
                a, b, c = (sums[k][int(k == axis)] for k in range(3))
                if on_grid:
                    values = np.tensordot(a, b @ (charges @ c.T), 1)[places]
                else:
                    across = np.tensordot(a[places[0]], charges, 1)
                    values = ((b[places[1], None] @ across)[:, 0] * c[places[2]]).sum(axis=1)
                result[:, axis] -= sign * term.weights[0] * values
    return result


def _sums(term: Gaussians, x: Array, period: float, count: int, order: int) -> tuple[Array, Array]:
    """Return a Gaussian's derivatives of an order and the next: over all images, and the block."""

    def derivatives(places: Array, repeat: float) -> Array:
        found = term.along(places.ravel(), 0, repeat, 0, order + 2)[order:, 0]
        return found.real.reshape(2, *places.shape)

    images = x[..., None] + period * np.arange(-count, count + 1)
    return derivatives(x, period), derivatives(images, 0).sum(axis=-1)
