"""Corrections to the field of a linear potential. They keep the operator symmetric."""

import numpy as np
import scipy
import scipy.sparse as sp

from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.discretisation.transfer import nearest
from femag.fem.magnetostatics.sharpening import INVERSE, Sharpening
from femag.fem.magnetostatics.uniform import UniformStates
from femag.fem.p1 import P1Domain
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator, local_product
from femag.operators.uniform_states import responses, symmetric

#: Bodies are neighbours within this many times the size of their cells.
_NEIGHBOURHOOD = 3.0


class Corrected:
    """A plain demag operator, sharpened, and made exact for the uniform states of each body.

    What a body's uniform states lack in the body itself goes into one tensor for each node. What
    they lack in a neighbouring body is driven by this one's mean m. With meshed
    `air`, most of the lack is the air's and not local, so it is treated as such.
    """

    def __init__(
        self, domain: P1Domain, Ms: Array, moments: Array, plain: Operator, air: bool
    ) -> None:
        self._plain, self._sharpen = plain, Sharpening(domain, Ms, moments, INVERSE)
        states, reach = UniformStates(domain, Ms), _NEIGHBOURHOOD * _cell_sizes(domain)
        # Bodies that are far apart hardly disturb each other, so they are worked out together.
        colours = _colours(domain, reach)
        colour = colours[domain.bodies[1]]
        own_exact, own_missing = np.zeros((2, domain.size, 3, 3))
        parts = []
        for c in range(colours.max() + 1):
            member = colour[: domain.size] == c
            exact = states.forces(colour[domain.cells[:, 0]] == c) / moments[:, None, None]
            missing = exact - responses(self._sharpened, member)
            own_exact[member], own_missing[member] = exact[member], missing[member]
            if colours.any():  # Of the bodies with this colour, the nearest is the cause.
                cause = nearest(domain, member, domain.positions)(domain.bodies[1][: domain.size])
                parts.append(_by_body(domain, cause, missing * ~member[:, None, None]))
        local = LinearField.from_tensors(domain, symmetric(own_missing))
        self._additions: list[Operator] = [_LowRank(domain, moments, own_missing) if air else local]
        if parts:
            self._additions.append(_Mutual(domain, moments, sum(parts[1:], parts[0])))
        #: The field if each node's whole body had that node's m.
        self.local = LinearField.from_tensors(domain, symmetric(own_exact))

    def _sharpened(self, m: Array) -> Array:
        return self._sharpen(self._plain(self._sharpen(m)))

    def __call__(self, m: Array) -> Array:
        """Return the field."""
        field = self._sharpened(m)
        for addition in self._additions:
            field += addition(m)
        return field


def _cell_sizes(domain: P1Domain) -> Array:
    """Return, for each node, the mean of the longest side of its cells' bounding boxes."""
    return domain.lump(domain.cell_sizes().max(axis=1)) / domain.volumes


def _colours(domain: P1Domain, reach: Array) -> Array:
    """Give each body one of few numbers, so that no two neighbours have the same."""
    (count, body), points = domain.bodies, domain.positions
    ends = np.full((count, 6), -np.inf)
    np.maximum.at(ends, body[: domain.size], np.hstack([-points, points]) + reach[:, None] / 2)
    ends = largest(domain.comm, ends)
    low, high, colours = -ends[:, :3], ends[:, 3:], np.full(count, -1)
    centres, sides = (low + high) / 2, (high - low).max(axis=1)
    near = scipy.spatial.KDTree(centres).query_ball_point(
        centres, (sides + sides.max()) / 2, p=np.inf
    )
    for b, others in enumerate(map(np.array, near)):
        overlap = ((low[others] < high[b]) & (high[others] > low[b])).all(axis=1)
        colours[b] = np.setdiff1d(np.arange(len(others)), colours[others[overlap]])[0]
    return colours


class _Mutual:
    """What a body's uniform states lack in the others, driven by that body's mean m.

    This is the symmetric update of lowest rank, so any pattern of uniform bodies is exact.
    """

    def __init__(self, domain: P1Domain, moments: Array, missing: sp.csr_array) -> None:
        count, body = domain.bodies
        self._comm, self._moments = domain.comm, np.repeat(moments, 3)
        whole = total(domain.comm, np.bincount(body[: domain.size], moments, count))
        shares = np.multiply.outer(1 / whole[body[: domain.size]], np.eye(3))
        spread = _by_body(domain, body[: domain.size], shares)
        self._missing, self._spread, self._members = map(
            _BothWays, (missing, spread, spread.sign())
        )

    def __call__(self, m: Array) -> Array:
        missing, spread, members, moments = (
            self._missing,
            self._spread,
            self._members,
            self._moments,
        )
        parts = [matrix.to_bodies(moments * m.ravel()) for matrix in (spread, missing)]
        means, back = total(self._comm, np.array(parts))
        field = missing.to_nodes(means)
        # The bodies' means would meet each other twice.
        twice = members.to_bodies(moments * field)
        twice = total(self._comm, twice + missing.to_bodies(moments * members.to_nodes(means)))
        return (field + spread.to_nodes(back - twice / 2)).reshape(-1, 3)


class _BothWays:
    """A matrix from one vector for each body to the nodes, and its transpose."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.to_nodes, self.to_bodies = local_product(matrix), local_product(matrix.T)


def _by_body(domain: P1Domain, bodies: Array, blocks: Array) -> sp.csr_array:
    """Return the matrix from one vector for each body to the nodes, with one block in each row."""
    shape, rows = (3 * domain.size, 3 * domain.bodies[0]), np.arange(domain.size + 1)
    return sp.bsr_array((blocks, bodies, rows), shape=shape, blocksize=(3, 3)).tocsr()


class _LowRank:
    """Nyström's approximation, within each body, of the operator that coarse air leaves out.

    That operator is definite. From its action on the uniform states this follows as the least
    that it can be, so a state without charges, such as a vortex, gets no false energy.
    """

    def __init__(self, domain: P1Domain, moments: Array, missing: Array) -> None:
        (count, body), n = domain.bodies, domain.size
        self._comm, self._moments = domain.comm, np.repeat(moments, 3)
        self._missing = _BothWays(_by_body(domain, body[:n], missing))
        sums = np.zeros((count, 3, 3))
        np.add.at(sums, body[:n], moments[:, None, None] * missing)
        self._inverses = np.linalg.pinv(symmetric(total(self._comm, sums)), 1e-4, hermitian=True)

    def __call__(self, m: Array) -> Array:
        overlaps = total(self._comm, self._missing.to_bodies(self._moments * m.ravel()))
        weights = self._inverses @ overlaps.reshape(-1, 3, 1)
        return self._missing.to_nodes(weights.ravel()).reshape(-1, 3)
