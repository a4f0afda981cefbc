"""The zone of equal cells around a wall or a core, and how its border of larger cells brakes that.

Larger cells change the energy of the texture's tail. That is far too little to show in the whole
error, but a free wall needs no more to be slowed, stopped or turned back.
"""

from dataclasses import dataclass

import numpy as np

from femag.adaptation.estimate import Errors
from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.linalg import vectors
from femag.mesh.refinement.demands import lies_across_layers, widths
from femag.mesh.refinement.refiner import Refiner
from femag.model.magnet import Magnet

#: A cell belongs to the border if it is larger than the zone's cells by this many bisections.
_BISECTIONS = 0.85
#: It must not be larger by more than this factor.
_WIDEST = 4.5
#: A border cell's error counts once it has grown by this factor, as it does when a tail comes near.
_GROWTH = 2.0


@dataclass
class Zone:
    """The state `m` for which a mesh was made with some `margin`, and its errors on the border."""

    m: Array
    margin: float
    border: Array
    errors: Array

    @staticmethod
    def of(magnet: Magnet) -> "Zone | None":
        """Return the zone of a magnet's mesh, if that was made with one."""
        zone: Zone | None = magnet.memory.zone
        return zone

    @classmethod
    def mark(cls, magnet: Magnet, errors: Errors, margin: float) -> None:
        """Note that the mesh has been made for the present state, which has these errors."""
        domain = magnet.domain
        refiner = Refiner.of(magnet.mesh)
        sizes = widths(domain.cell_sizes(), domain.cell_volumes, refiner.axis)
        dimension = refiner.dimension
        axis = refiner.axis
        if axis is not None and lies_across_layers(
            total(magnet.comm, errors.relative @ errors.shares()), axis
        ):
            dimension = 1
            sizes = domain.cell_sizes()[:, axis]
        weights = errors.cells.exchange**2 / domain.cell_volumes
        above, below = total(magnet.comm, np.array([weights @ np.log(sizes), weights.sum()]))
        ratios = sizes / np.exp(above / (below or 1))
        border = np.flatnonzero((ratios > 2 ** (_BISECTIONS / dimension)) & (ratios < _WIDEST))
        magnet.memory.zone = cls(magnet.m, margin, border, errors.cells.indicator[border])

    def change(self, magnet: Magnet) -> float:
        """Return the largest change of m since then. It is 1 when a wall has gone its own width."""
        return float(largest(magnet.comm, vectors.longest(magnet.m - self.m)))

    def load(self, magnet: Magnet, errors: Errors) -> float:
        """Return about the work, in J, that the texture has done against the border."""
        grown = np.maximum(errors.cells.indicator[self.border] - _GROWTH * self.errors, 0)
        return float(total(magnet.comm, grown.sum()))
