"""Exchange across grain boundaries, and other interfaces at which m may jump."""

from collections.abc import Sequence

import numpy as np

from femag.core.checks import show
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, largest
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.stack import Stack
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.mesh import selection
from femag.mesh.selection import Region
from femag.model.contribution import Contribution
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Setting
from femag.model.sublattices import Names
from femag.model.term import Term
from femag.terms import facing_sublattices
from femag.terms.coupling import check_pair, couple

#: In J/m². Two atomic planes of iron are coupled by about 0.3.
_HUGE = 0.5


class InterfaceExchange(Term):
    """The coupling `-J m1·m2` per area, where the system's `separate` regions touch.

    A boundary phase of the width d and the exchange stiffness A' acts as J = 2 A' / d. J = 0 leaves
    the regions uncoupled, and a J far above A over the cell size joins them.

    - `J` (J/m²): the constant. It is read in the first region of `between`; without that, it is
      the mean of the two sides.
    - `between`: two regions; by default, all separated interfaces are coupled.
    - `on`: two sublattices, to join the first in the first region with the second in the second.
      Otherwise a sublattice on both sides is joined with itself, and those on one side only with
      those on the other side only. Different sublattices need no `separate`.
    """

    J = Parameter("J/m^2")
    between = Setting(check_pair, default=None)

    def __init__(
        self,
        J: CoefficientLike,
        between: tuple[Region, Region] | None = None,
        *,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        super().__init__(J, between, name=name, on=on)

    def _scale(self) -> float:
        return 0.0  # A grain boundary may be far stiffer than other interfaces.

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Pair the two sides of the seams."""
        domain = magnet.domain
        between = self.between
        names = self.chosen_sublattices()
        if between is not None and all(_is_sublattice(magnet, key) for key in between):
            names = between
            between = None
        pieces = facing_sublattices.in_pieces(domain) if isinstance(domain, Stack) else domain
        overlap = pieces.overlap(*_sides(pieces, between))
        if isinstance(domain, Stack):
            ends = domain.faces.outer | domain.faces.seams
            is_directed = between is not None
            overlap = facing_sublattices.between_sublattices(
                domain, overlap, names, ends, is_directed
            )
        if overlap.area == 0:
            raise _nothing_to_couple(between, names)
        if between is None:  # Each face is met from both its sides.
            overlap.areas = overlap.areas / 2
        J, J2 = self._coefficient("J", magnet), Coefficient("J2", 0, (), domain)
        if (most := largest(magnet.comm, np.abs(J.cells(magnet.t)).max(initial=0))) >= _HUGE:
            warn(
                f"J = {most:.3g} J/m^2 is stiffer than any crystal, and may be in mJ/m² or erg/cm²"
            )
        where = "the separate regions" if between is None else between[0]
        return couple("InterfaceExchange", magnet, overlap, J, J2, where)


def _is_sublattice(magnet: Magnet, key: object) -> bool:
    return key in magnet.names and not selection.tags_of(magnet.mesh.regions, key)


def _sides(domain: Domain, between: tuple[Region, Region] | None) -> tuple[Array, Array]:
    """Return the seams, as each of two regions has them."""
    first = second = domain.faces.seams
    if between is not None:
        a, b = (domain.region(region) for region in between)
        if anywhere(domain.comm, (a & b).any()):
            raise InputError(f"InterfaceExchange: the regions {show(between)} overlap")
        first, second = (first & domain.faces.free_between(*pair) for pair in ((a, b), (b, a)))
    if not anywhere(domain.comm, first.any()):
        raise _nothing_to_couple(between, None)
    return first, second


def _nothing_to_couple(between: object, names: Sequence[str] | None) -> InputError:
    which = "regions" if between is None else f"regions {show(between)}"
    lacking = f", or lack the sublattices {show(names)} on their two sides" * bool(names)
    return InputError(
        f"InterfaceExchange has nothing to couple: the {which} do not touch, or are not "
        f"separate{lacking}. Each side must be a region of the mesh. Pass separate=True to "
        "System; across a spacer or a gap, use fm.RKKY"
    )
