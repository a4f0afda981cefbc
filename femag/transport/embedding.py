"""How the magnet lies in the conductors: m goes one way, and the absorbed spin the other."""

import numpy as np

from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.discretisation import seams
from femag.discretisation.domain import Domain
from femag.discretisation.links import Links
from femag.discretisation.transfer import Transfer
from femag.linalg import vectors
from femag.operators.transport import Material
from femag.transport import thin_layers


class Embedding:
    """The maps between the two, through a `carrier`: the conductors, cut wherever either jumps.

    `sandwiches` are the thin layers between two magnets, each with its cells and its links.
    """

    def __init__(
        self, magnet: Domain, material: Material, sandwiches: list[tuple[Array, Links]]
    ) -> None:
        domain, self._across = material.domain, [links for _, links in sandwiches]
        apart = seams.union(domain, magnet)
        cells = np.any([np.zeros(len(domain.cells), bool), *(c for c, _ in sandwiches)], axis=0)
        if sandwiches:
            apart = seams.isolating(domain, cells, apart)
        self.carrier = carrier = domain.cut(apart)

        def nodes(mask: Array) -> Array:
            return carrier.lump(carrier.take_cells(domain, mask * 1.0)) > 0

        self._polarised, self._blended = nodes(material.polarised), nodes(cells)[:, None]
        # The nodes of an interface layer take m from the magnet's nearest node.
        self._from_magnet = Transfer(magnet, carrier, nearest_for=self._polarised)
        self._from_conductor = Transfer(domain, carrier)
        self._one_side = np.asarray if carrier is domain else Transfer(carrier, domain)
        rates = np.column_stack([material.precession, material.dephasing])
        self._domain, self._cell_rates = domain, rates
        self._rates = carrier.lump(carrier.take_cells(domain, rates))
        own = rates * ~material.collinear[:, None]
        self._pumping_rates = carrier.lump(carrier.take_cells(domain, own))
        #: Whether any spin is absorbed in the bulk, and whether any can be pumped there.
        self.absorbs, self.pumps = (anywhere(domain.comm, v.any()) for v in (rates, own))
        diffusion = domain.lump(material.D0 / np.cbrt(6 * domain.cell_volumes) ** 2)
        self._tied = (domain.lump(np.abs(rates).sum(axis=1)) > 20 * diffusion)[:, None]

    def spread(self, m: Array) -> Array:
        """Return the magnet's m at the carrier's nodes."""
        own = self._from_magnet(m) * self._polarised[:, None]
        if not self._across:
            return own
        return np.where(self._blended, self._from_magnet(thin_layers.blended(m, self._across)), own)

    def carried(self, pumped: Array | None) -> Array | None:
        """Return a pumped potential at the carrier's nodes, if the magnet's bulk pumps."""
        return self._from_magnet(pumped) if pumped is not None and self.pumps else None

    def ties(self, spread: Array) -> Array:
        """Return m at the conductors' nodes where the spin is tied to it, and zero elsewhere."""
        return self._one_side(spread) * self._tied

    def absorbed(self, x: Array, hidden: Array | None, pumped: Array | None) -> tuple[Array, Array]:
        """Return ∫ x / τ_J and ∫ x / τ_φ around each of the magnet's nodes, for the spin in x.

        `hidden` is what fitted cells have beyond x.
        """
        spin = self._from_conductor(x)[:, :3]
        both = self._rates[:, :, None] * spin[:, None]
        if hidden is not None:
            amounts = self._cell_rates[:, None, :, None] * hidden[:, :, None]
            carrier = self.carrier
            both += carrier.gather_sum(carrier.cells, carrier.take_cells(self._domain, amounts))
        if pumped is not None:
            both -= self._pumping_rates[:, :, None] * self._from_magnet(pumped)[:, None]
        sums = self._from_magnet.transposed(both.reshape(-1, 6))
        return sums[:, :3].copy(), sums[:, 3:].copy()

    def emitted(self, spread: Array, pumped: Array) -> Array:
        """Return the spin that the magnet's motion feeds into each of the conductors' nodes."""
        own, rates = self._from_magnet(pumped), self._pumping_rates
        amounts = rates[:, :1] * vectors.cross(own, spread) + rates[:, 1:] * own
        return self._from_conductor.transposed(amounts)
