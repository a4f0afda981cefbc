"""What the function that gave m holds between the nodes, such as a skyrmion within one cell."""

import numpy as np

from femag.core.errors import warn
from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.fields.coefficients import Coefficient
from femag.linalg import vectors
from femag.model.magnet import Magnet
from femag.operators.factory import operators_on

_MOST_SAMPLES = 1e6
#: A cell hides something if m inside it leaves the range at its nodes by this much, which is 30°.
_BEYOND = 0.5
_NOTHING = 1e-6
#: The multiples of these fall evenly in the unit cube. The base is the real root of x⁴ = x + 1.
_STRIDES = 1.2207440846057594 ** -np.arange(1.0, 4)


def hiding_cells(magnet: Magnet, lengths: Array) -> Array:
    """Return the mask of the cells that hide a texture as large as each one's `lengths`."""
    domain = magnet.domain
    hiding = np.zeros(len(lengths), bool)
    if magnet.texture is None:
        return hiding
    function = Coefficient("m", magnet.texture, (3,), domain, magnet.Ms, direction=True)
    if not any(piece.of_x for piece in function.pieces):
        return hiding
    counts = np.maximum(domain.cell_sizes() / lengths[:, None], 1).prod(axis=1)
    share = min(_MOST_SAMPLES / total(domain.comm, counts.sum()), 1)
    cells = np.repeat(np.arange(len(counts)), counts := (share * counts).astype(int))
    numbers = np.arange(len(cells)) - (np.cumsum(counts) - counts)[cells]
    # Three sorted numbers cut the unit interval into the weights of four corners.
    weights = np.diff(np.sort(np.outer(numbers + 1, _STRIDES) % 1), prepend=0, append=1)
    x = np.einsum("nc,nck->nk", weights, domain.corners(cells).reshape(-1, 4, 3))
    means = vectors.normalise(domain.cell_means(magnet.m) + 1e-9)
    m = _read(function, cells, x, magnet.t)
    steps = operators_on(domain).largest_steps(magnet.m, None)
    sizes = np.linalg.norm(m, axis=1)
    gaps = np.linalg.norm(m - sizes[:, None] * means[cells], axis=1)
    odd = np.flatnonzero(gaps > sizes * (steps[cells] + _BEYOND))
    # What a second reading does not repeat is noise, which no mesh resolves.
    changes = np.linalg.norm(_read(function, cells[odd], x[odd], magnet.t) - m[odd], axis=1)
    hiding[cells[odd[changes < _NOTHING * sizes[odd]]]] = True
    if share < 1 and not anywhere(domain.comm, hiding.any() or (steps > _NOTHING).any()):
        warn(
            f"m is a function of x, but is uniform at all nodes and at {_MOST_SAMPLES:.0f} points "
            "between them. If it holds a small texture, put a node or smaller cells there"
        )
    return hiding


def _read(function: Coefficient, cells: Array, x: Array, t: float) -> Array:
    m = np.zeros(x.shape)
    for which, values in function.samplers(cells, x):
        m[which] = values(t) if callable(values) else values
    return m
