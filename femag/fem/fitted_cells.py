"""Tetrahedra that are fitted to the decay of spin; see `operators/spin_layers.py`.

In one dimension, the exact element is the plain one with two changes. Its lumped loss of spin has
the factor `mean_share`, and its diffusion has `passing_share`. Here those act along each cell's
normal, and the loss is lumped on the corners by how much their hat functions slope that way. In a
layered mesh, each upright line of nodes so becomes an exact stack of its own.
"""

import numpy as np

from femag.core.parallel import anywhere, concatenate
from femag.core.types import Array
from femag.fem.p1 import P1Domain
from femag.operators.spin_layers import (
    THICK,
    heights_along,
    layers_of,
    mean_share,
    passing_share,
)
from femag.operators.transport import TransportProblem

#: A sink on a thick conductor also drains a rim around itself, which is so many λ wide.
_RIM = 0.5
#: Straight lines widen a sink's sharp edge, so its nodes keep at most this share of a cell outside.
#: That number is from stripes on platinum, against cells that are a twelfth of λ wide.
_MOST_KEPT = 0.28


class FittedCells:
    """The factors on each cell's loss of spin at its corners, and on its diffusion."""

    def __init__(self, domain: P1Domain, problem: TransportProblem) -> None:
        self._domain = domain
        self._layers = layers = layers_of(problem)
        self._gradients = domain.gradients()
        self._slopes = np.einsum("cak,ck->ca", self._gradients, layers.normals)
        self._across_layers = layers.normals[:, :, None] * layers.normals[:, None]
        plain = ~problem.material.polarised
        self._shares = self._area_shares(plain & layers.layered)
        #: The cells that are fitted for the spin along m, or for all spin where there is no m.
        self.cells = layers.fitted | (self._shares != 1)
        self.corners, self.diffusion = self._factors(self.cells, layers.along, sideways=True)
        #: The same for the spin across m. Those factors are complex.
        self.cells_across = layers.fitted & ~plain & (layers.across != 0)
        self.corners_across, self.diffusion_across = self._factors(self.cells_across, layers.across)
        #: The tensor on the gradients in the spin Hall terms, which feed what the cell loses.
        self.hall = self._tensor(self._shares, mean_share(layers.along * layers.heights))
        self.hall[~(self.cells & plain & layers.layered)] = np.eye(3)

    def _tensor(self, across_layers: Array, within_layers: Array) -> Array:
        normal = self._across_layers
        return np.asarray((across_layers * normal.T + within_layers * (np.eye(3) - normal).T).T)

    def _factors(self, cells: Array, decay: Array, sideways: bool = False) -> tuple[Array, Array]:
        """Return the factors for a `decay` 1 / λ, in some cells.

        With `sideways`, a decay within the layers gets its exact length too.
        """
        layers, slopes = self._layers, np.abs(self._slopes)
        y = decay * layers.heights
        mean = mean_share(y)
        corners = 4 * (mean * self._shares / slopes.sum(axis=1))[:, None] * slopes
        diffusion = self._tensor(self._shares * passing_share(y), mean)
        for direction in _two_across(layers.normals) if sideways else ():
            wide = decay * heights_along(self._domain, direction)
            change = mean * (passing_share(wide) / mean_share(wide) - 1)
            diffusion += change[:, None, None] * direction[:, :, None] * direction[:, None]
        corners[~cells] = 1
        diffusion[~cells] = np.eye(3)
        return corners, diffusion

    def _area_shares(self, cells: Array) -> Array:
        """Return the factor on the area that each cell gives to its upright line of nodes.

        A line under the rim of a pillar would drain half of the cells outside, and in truth drains
        only the width `_RIM`. It leaves the rest of their area to the lines further out.
        """
        domain, layers = self._domain, self._layers
        shares = np.ones(len(cells))
        sizes = np.linalg.norm(self._gradients, axis=2).min(axis=1)
        wide = cells & (layers.along > THICK * sizes)
        for part in np.unique(concatenate(domain.comm, np.unique(domain.parts[wide]))):
            own = domain.parts == part
            for side in -1, 1:
                covered, is_own_line = self._under_interfaces(own, side)
                count = covered.sum(axis=1) - is_own_line
                rim = own & (count > 0) & (count < 3)
                slopes = np.einsum("ca,cak->ck", covered[rim], self._gradients[rim])
                kept = 2 * _RIM * np.linalg.norm(slopes, axis=1) / layers.along[rim].clip(1.0)
                kept = np.minimum(kept, _MOST_KEPT)
                rest = (3 - count[rim] * kept) / (3 - count[rim])
                shares[rim] = np.where(is_own_line[rim], kept, rest)
        return shares

    def _under_interfaces(self, cells: Array, side: int) -> tuple[Array, Array]:
        """Mark the corners whose line of nodes ends, on one side of some cells, in an interface.

        With them comes that mark for the line on which each cell has an edge.
        """
        domain, layers = self._domain, self._layers
        each = np.arange(len(cells))
        near = domain.cells[each, (side * self._slopes).argmax(axis=1)]
        far = domain.cells[each, (side * self._slopes).argmin(axis=1)]
        tensors = domain.halo.extend(layers.at_interfaces)[near]
        facing = np.einsum("cij,cij->c", tensors, self._across_layers)
        marked = cells & (facing > 1e-6 * np.trace(tensors, axis1=1, axis2=2))
        while True:
            ends = np.concatenate([near[marked], far[marked]])
            nodes = domain.halo.extend(domain.gather_sum(ends, np.ones(len(ends)))) > 0
            further = cells & nodes[near]
            if not anywhere(domain.comm, (further != marked).any()):
                return nodes[domain.cells] * 1.0, marked
            marked = further


def _two_across(normals: Array) -> tuple[Array, Array]:
    """Return two unit vectors across each normal, which are axes if that is one."""
    first = np.cross(normals, np.eye(3)[np.abs(normals).round(6).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return first, np.cross(normals, first)
