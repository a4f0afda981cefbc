"""Interlayer exchange."""

from typing import cast

from femag.core.checks import show
from femag.core.errors import InputError
from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.stack import Stack
from femag.fields.coefficients import CoefficientLike
from femag.mesh import selection
from femag.mesh.selection import Region, Surface
from femag.model.contribution import Contribution
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Setting
from femag.model.sublattices import Names
from femag.model.term import Term
from femag.terms import facing_sublattices
from femag.terms.coupling import check_pair, couple


class RKKY(Term):
    """Interlayer exchange, `-J m1·m2 - J2 (m1·m2)²` per area.

    The two sides couple where they face each other across a spacer or a gap, along the first one's
    normal. Their meshes need not match. Two regions may also touch, if the system has them
    `separate`. On a `Grid` they need not be: the coupling takes the place of their exchange.

    - `J`, `J2` (J/m²): the bilinear and the biquadratic constant, read in the first side's cells.
    - `between`: two regions or two surfaces. A tag of both a region and a surface is the region.
    - `on`: the sublattices that it joins, as for `InterfaceExchange`.
    """

    J = Parameter("J/m^2")
    between = Setting(check_pair)
    J2 = Parameter("J/m^2", default=0)

    def __init__(
        self,
        J: CoefficientLike,
        between: tuple[Region | Surface, Region | Surface],
        J2: CoefficientLike = 0,
        *,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        super().__init__(J, between, J2, name=name, on=on)

    def _cells(self, domain: Domain, key: Region | Surface) -> Array | None:
        """Return the cells of a side, if it is given as a region."""
        members = key if isinstance(key, tuple) else (key,)
        if not all(selection.tags_of(domain.mesh.regions, member) for member in members):
            return None
        if not anywhere(domain.comm, (cells := domain.region(cast(Region, key))).any()):
            raise InputError(f"RKKY: region {show(key)} is not magnetic; name the two magnets")
        return cells

    def _touching(self, domain: Domain) -> Array | None:
        first, second = (self._cells(domain, key) for key in self.between)
        if first is None or second is None:
            return None
        return domain.faces.free_between(first, second) | domain.faces.free_between(second, first)

    def faces_cut_on(self, magnet: Magnet) -> Array | None:
        """Return the faces at which the two regions touch, as far as m can jump there."""
        touching = self._touching(magnet.domain)
        return None if touching is None else touching & self.cells_in(magnet)[:, None]

    def _side(self, magnet: Magnet, domain: Domain, key: Region | Surface) -> Array:
        if (cells := self._cells(domain, key)) is not None:
            touching = self._touching(domain)
            return cells[:, None] & (
                domain.faces.outer if touching is None else domain.faces.outer | touching
            )
        try:
            magnet.faces(key)
        except InputError as error:
            regions = [name or tag for tag, name in magnet.mesh.regions.items()]
            raise InputError(f"RKKY: {error}; the mesh's regions are {regions}") from None
        return domain.faces.on(key) & domain.faces.outer

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Pair the two surfaces. A constant bilinear coupling becomes a matrix."""
        domain = magnet.domain
        pieces = facing_sublattices.in_pieces(domain) if isinstance(domain, Stack) else domain
        first, second = (self._side(magnet, pieces, key) for key in self.between)
        if anywhere(magnet.comm, (first & second).any()):
            raise InputError(f"RKKY: the two sides of between={show(self.between)} overlap")
        overlap = pieces.overlap(first, second)
        if isinstance(domain, Stack):
            cuts = self.faces_cut_on(magnet)
            ends = domain.faces.outer if cuts is None else domain.faces.outer | cuts
            names = self.chosen_sublattices()
            overlap = facing_sublattices.between_sublattices(domain, overlap, names, ends, True)
        if overlap.area == 0:
            raise InputError(
                f"RKKY: the surfaces of between={show(self.between)} do not face each other across "
                "a spacer or a gap. Layers that touch have one m there; give them as regions, and "
                "pass separate=True to System"
            )
        J, J2 = self._coefficient("J", magnet), self._coefficient("J2", magnet)
        return couple("RKKY", magnet, overlap, J, J2, self.between[0])
