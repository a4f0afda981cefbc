"""The profile of m along a wire, and the walls in it."""

import numpy as np
import scipy.sparse as sp

from femag.core.checks import show
from femag.core.errors import InputError
from femag.core.parallel import concatenate, largest, total
from femag.core.types import Array
from femag.discretisation.domain import Domain

#: Nodes are pooled in slices, of which a cell has this many.
_SLICES = 8
#: The directions of two domains differ by at least this, which is 53°.
_CONTRAST = 0.9
#: The mean of m over a domain's cross-section is at least this long.
_ORDER = 0.6
#: The fit reads m up to this many wall parameters from the wall.
_REACH = 16.0
#: The wall itself ends within this many.
_PLATEAU = 4.0
_MAX_STEPS = 200


class Wire:
    """Some cells of a domain, in thin slices across an axis: by default, their longest side."""

    def __init__(self, domain: Domain, cells: Array, axis: Array | None) -> None:
        self._comm = domain.comm
        volumes = domain.lump(cells.astype(float))
        nodes = np.flatnonzero(volumes)
        places = domain.positions
        lattice = domain.lattice
        if lattice:  # An unknown on joined faces has cells at both.
            shares = cells * domain.cell_volumes / domain.cells.shape[1]
            moved = domain.gather_sum(
                domain.cells, domain.offsets[domain.cells] * shares[:, None, None]
            )
            places = places + moved / np.maximum(volumes, 1e-300)[:, None]
        x = places[nodes]
        volumes = volumes[nodes]
        sizes = total(self._comm, cells @ domain.cell_sizes()) / total(self._comm, cells.sum())
        corners = domain.corners(cells) if lattice else x
        ends = largest(self._comm, np.stack([-corners, corners]).max(axis=1, initial=-np.inf))
        closed = (lattice.periods > 0) & (ends.sum(axis=0) + 1.01 * sizes > lattice.periods)
        if axis is None:
            sides = np.where(closed, lattice.periods, ends.sum(axis=0))
            axis = np.eye(3)[np.argmax(sides >= 0.99 * sides.max())]  # A meshed disc is a tie.
        self.axis = axis
        self._h = float(np.linalg.norm(sizes * axis))
        self._lattice = lattice
        self._period = float(np.abs(axis) @ (lattice.periods * closed))
        if self._period:
            if np.abs(axis).max() < 1 - 1e-9:
                raise InputError(
                    f"in a cell that is periodic along {lattice.letters}, the axis of a wire must "
                    f"be 'x', 'y' or 'z', not {show(axis)}"
                )
            # The nodes on both joined faces make the first slice.
            k = int(np.abs(axis).argmax())
            hair = self._h / (2 * _SLICES)
            first = -ends[0, k] if axis[k] > 0 else ends[1, k]
            along = ((domain.positions[nodes, k] - first) * axis[k] + hair) % self._period - hair
            places[nodes, k] = x[:, k] = first + along * axis[k]
        start = -largest(self._comm, (-x @ axis).max(initial=-np.inf))
        index = np.rint((x @ axis - start) * _SLICES / self._h).astype(np.int64)
        filled = np.unique(concatenate(self._comm, np.unique(index)))
        entries = volumes, (np.searchsorted(filled, index), nodes)
        self._integrate = sp.csr_array(entries, (len(filled), domain.size))
        self._volumes = total(self._comm, self._integrate.sum(axis=1))
        self._centres = self._means(places)
        self._slices = np.arange(len(filled))
        if self._period:  # With an image on either side, no wall is near an end.
            images = np.repeat([-1, 0, 1], len(filled))
            self._slices = np.tile(self._slices, 3)
            self._centres = self._centres[self._slices] + np.outer(images * self._period, axis)
            filled = filled[self._slices] + images * round(self._period * _SLICES / self._h)
        self._s = self._centres @ axis
        #: The first slice of each section, which is a cell long.
        self._sections = np.unique((filled + _SLICES // 2) // _SLICES, return_index=True)[1]

    def _means(self, values: Array) -> Array:
        return total(self._comm, self._integrate @ values) / self._volumes[:, None]

    def wall(self, m: Array, near: Array | None) -> Array | None:
        """Return the centre of the wall that is nearest to a point, or to the wire's middle."""
        m = self._means(m)[self._slices]
        ends = self._s[[0, -1]]
        sums = np.column_stack([m, self._s, np.ones(len(m))]) * self._volumes[self._slices, None]
        sums = np.add.reduceat(sums, self._sections)
        places, widths = _crossings(sums[:, 3] / sums[:, 4], sums[:, :3] / sums[:, 4:])
        limits = np.concatenate([ends[:1], (places[1:] + places[:-1]) / 2, ends[1:]])
        if self._period:
            near = self._lattice.centre if near is None else self._lattice.wrap(near)
        distances = np.abs(places - (ends.mean() if near is None else near @ self.axis))
        for k in np.argsort(distances):
            if self._period and distances[k] > self._period / 2 + self._h:
                break
            centre = self._fit(m, places[k], widths[k], *limits[k : k + 2])
            if centre is not None:
                return centre
        return None

    def _fit(self, m: Array, place: float, width: float, low: float, high: float) -> Array | None:
        """Fit `tanh((s - place) / width)` to the part of m in which the two domains differ.

        The steps are Newton's. Each reads the domains anew, equally far on both sides of
        the wall, so that its tails cancel. All weights are smooth, and so is the track of a wall.
        """
        h = self._h
        for _ in range(_MAX_STEPS):
            reach = min(_REACH * max(width, h / 2), min(place - low, high - place) + h / 2)
            part = slice(*np.searchsorted(self._s, [place - reach, place + reach]))
            s = self._s[part] - place
            volumes = self._volumes[self._slices[part]]
            far = volumes * np.sin(np.pi * np.maximum(np.abs(s) / reach - 0.3, 0) / 0.7) ** 2
            sides = np.stack([far * (s < 0), far * (s > 0)])
            if not sides.any(axis=1).all():
                return None
            sides /= sides.sum(axis=1)[:, None]
            before, after = sides @ m[part]
            step = after - before
            contrast = step @ step
            if contrast < 0.1 * _CONTRAST**2:
                return None
            # The part of m along the step, scaled to agree with the model in both domains.
            model = np.tanh(s / width)
            left, right = sides @ model
            u = left + (right - left) * (m[part] - before) @ step / contrast
            weights = volumes * np.cos(np.pi / 2 * s / reach) ** 2
            slopes = (model**2 - 1) * np.stack([np.ones(len(s)), s / width])
            # The place leaves equal areas on both sides, so a bowed wall is at its mean.
            plateau = volumes * np.exp(-((s / min(_PLATEAU * width, 0.7 * reach)) ** 6))
            tests = np.stack([-plateau, weights * slopes[1]])
            matrix = tests @ slopes.T + 1e-12 * weights.sum() * np.eye(2)
            move, growth = np.linalg.solve(matrix, tests @ (u - model)).clip(-0.5, 0.5)
            place = place + move * width
            former = width
            width = max(width * np.exp(growth), h / 4)
            if abs(move) + abs(width / former - 1) < 1e-7:
                break
        lengths = np.linalg.norm([before, after], axis=1)
        if lengths.min() < _ORDER or contrast < _CONTRAST**2 * lengths.prod():
            return None
        weights = volumes * (1 - model**2)
        centre: Array = weights @ self._centres[part] / weights.sum()
        return centre + (place - centre @ self.axis) * self.axis


def _crossings(s: Array, m: Array) -> tuple[Array, Array]:
    """Return the rough places and widths of the walls in a profile of m."""
    # The section that is least like the mean, and the one least like that, lie in two domains.
    first = m[np.argmax(((m - m.mean(axis=0)) ** 2).sum(axis=1))]
    second = m[np.argmax(((m - first) ** 2).sum(axis=1))]
    step = second - first
    contrast = step @ step
    if contrast < (_CONTRAST * _ORDER) ** 2:
        return np.zeros(0), np.zeros(0)
    u = (2 * m - first - second) @ step / contrast
    # A wall leads all the way from one to the other. Noise about u = 0 does not.
    clear = np.flatnonzero(np.abs(u) > 0.5)
    turns = np.flatnonzero(u[clear[:-1]] * u[clear[1:]] < 0)
    i = clear[turns]
    j = clear[turns + 1]
    widths = (s[j] - s[i]) / np.abs(u[j] - u[i])
    return s[i] + np.abs(u[i]) * widths, widths
