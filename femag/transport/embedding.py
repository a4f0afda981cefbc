"""How the magnet lies in the conductors: m goes one way, and the absorbed spin the other."""

from typing import NamedTuple

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.discretisation import seams
from femag.discretisation.links import Links
from femag.discretisation.transfer import Transfer
from femag.linalg import vectors
from femag.linalg.vectors import crossing
from femag.operators.transport import Material
from femag.transport import thin_layers
from femag.transport.composition import Composition

#: Sublattices count as collinear up to this mean square of their sines against the axis.
_COLLINEAR = 0.03


class Orientation(NamedTuple):
    """The sublattices' axis, their net m, and each one's m, at the carrier's nodes."""

    axis: Array
    net: Array
    each: Array


class Embedding:
    """The maps between the two, through a `carrier`: the conductors, cut wherever either jumps.

    `sandwiches` are the thin layers between two magnets, each with its cells and its links.
    """

    def __init__(
        self,
        composition: Composition,
        material: Material,
        precession: Array,
        sandwiches: list[tuple[Array, Links]],
    ) -> None:
        """`precession` is the rate about each sublattice's m, were that the only one."""
        self.composition = composition
        magnet = composition.body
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
        rates = np.column_stack([precession, material.dephasing])
        self._domain, self._cell_rates = domain, rates
        self._rates = carrier.lump(carrier.take_cells(domain, rates))
        own = rates * ~material.collinear[:, None]
        self._pumping_rates = carrier.lump(carrier.take_cells(domain, own))
        #: Whether any spin is absorbed in the bulk, and whether any can be pumped there.
        self.absorbs, self.pumps = (anywhere(domain.comm, v.any()) for v in (rates, own))
        self.precesses = anywhere(domain.comm, precession.any())
        diffusion = domain.lump(material.D0 / np.cbrt(6 * domain.cell_volumes) ** 2)
        about_the_axis = np.abs(material.precession) + material.dephasing
        self._tied = (domain.lump(about_the_axis) > 20 * diffusion)[:, None]
        self._shares = self._from_magnet(np.ascontiguousarray(composition.shares.T)).T
        self._about_the_axis = carrier.lump(carrier.take_cells(domain, material.precession))
        #: The weights of the places at which only the axis of the sublattices counts.
        self._by_axis = magnet.lump(
            magnet.take_cells(domain, material.collinear | (material.amr != 0))
        )

    def _carried(self, values: Array) -> Array:
        return self._from_magnet(values) * self._polarised[:, None]

    def spread(self, m: Array) -> Orientation:
        """Return the magnet's m at the carrier's nodes."""
        composition = self.composition
        net = composition.mean(m)
        own = self._carried(net)
        axis = self._carried(composition.axis(m)) if composition.is_mixed else own
        each = (
            np.array([*map(self._carried, composition.each(m))])
            if composition.is_mixed
            else own[None]
        )
        if self._across:
            blended = self._from_magnet(thin_layers.blended(net, self._across))
            axis, own = (np.where(self._blended, blended, values) for values in (axis, own))
        return Orientation(axis, own, each)

    def require_collinear(self, m: Array) -> None:
        """Refuse sublattices that are not, where the model needs that."""
        if not self.composition.is_mixed:
            return
        spread = self.composition.spread_about_the_axis(m)
        sums = total(self._domain.comm, np.array([self._by_axis @ spread, self._by_axis.sum()]))
        if sums[0] > _COLLINEAR * sums[1]:
            raise InputError(
                "the sublattices of a conductor are not collinear. Its spin then has no single "
                "axis, so give it lambda_phi or lambda_J, and no amr"
            )

    def beyond_the_axis(self, orientation: Orientation) -> Array | None:
        """Return the matrices by which the conductors' nodes lose more spin than about the axis."""
        if not (self.composition.is_mixed and self.absorbs):
            return None
        axis, net, each = orientation
        turning = self._rates[:, :1] * net - self._about_the_axis[:, None] * axis
        squares = np.einsum("kn,kna,knb->nab", self._shares, each, each)
        dephasing = self._pumping_rates[:, 1:, None] * (axis[:, :, None] * axis[:, None] - squares)
        matrices = crossing(turning) + dephasing
        return self._from_conductor.transposed(matrices.reshape(-1, 9)).reshape(-1, 3, 3)

    def carried(self, pumped: Array | None) -> Array | None:
        """Return a pumped potential at the carrier's nodes, if the magnet's bulk pumps."""
        if pumped is None or not self.pumps:
            return None
        return self._from_magnet(self.composition.mean(pumped))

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
        composition = self.composition
        amounts = self._from_magnet.transposed(both.reshape(-1, 6))[None]
        if pumped is not None:
            rates = self._from_magnet.transposed(self._pumping_rates)
            own = rates[:, :, None] * composition.each(pumped)[:, :, None]
            amounts = amounts - own.reshape(*own.shape[:2], 6)
        sums = composition.shared(amounts)
        return sums[:, :3].copy(), sums[:, 3:].copy()

    def emitted(self, orientation: Orientation, pumped: Array) -> Array:
        """Return the spin that the magnet's motion feeds into each of the conductors' nodes."""
        rates = self._pumping_rates
        amounts = np.zeros(orientation.net.shape)
        potentials = map(self._from_magnet, self.composition.each(pumped))
        for share, m, own in zip(self._shares, orientation.each, potentials, strict=True):
            amounts += share[:, None] * (rates[:, :1] * vectors.cross(own, m) + rates[:, 1:] * own)
        return self._from_conductor.transposed(amounts)
