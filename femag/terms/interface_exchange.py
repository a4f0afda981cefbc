"""Exchange across grain boundaries, and other interfaces at which m may jump."""

import numpy as np

from femag.core.checks import show
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, largest
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.mesh.selection import Region
from femag.model.contribution import Contribution
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Setting
from femag.model.term import Term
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
    """

    J = Parameter("J/m^2")
    between = Setting(check_pair, default=None)

    def __init__(
        self,
        J: CoefficientLike,
        between: tuple[Region, Region] | None = None,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(J, between, name=name)

    def _scale(self) -> float:
        return 0.0  # A grain boundary may be far stiffer than other interfaces.

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Pair the two sides of the seams."""
        domain = magnet.domain
        first = second = domain.faces.seams
        if self.between is not None:
            a, b = (domain.region(region) for region in self.between)
            if anywhere(magnet.comm, (a & b).any()):
                raise InputError(f"InterfaceExchange: the regions {show(self.between)} overlap")
            first, second = (first & domain.faces.free_between(*pair) for pair in ((a, b), (b, a)))
        if not anywhere(magnet.comm, first.any()):
            which = "regions" if self.between is None else f"regions {show(self.between)}"
            raise InputError(
                f"InterfaceExchange has nothing to couple: the {which} do not touch, or are not "
                "separate. Pass separate=True to System; across a spacer or a gap, use fm.RKKY"
            )
        overlap = domain.overlap(first, second)
        if self.between is None:  # Each face is met from both its sides.
            overlap.areas = overlap.areas / 2
        J, J2 = self._coefficient("J", magnet), Coefficient("J2", 0, (), domain)
        if (most := largest(magnet.comm, np.abs(J.cells(magnet.t)).max(initial=0))) >= _HUGE:
            warn(
                f"J = {most:.3g} J/m^2 is stiffer than any crystal, and may be in mJ/m² or erg/cm²"
            )
        where = "the separate regions" if self.between is None else self.between[0]
        return couple("InterfaceExchange", magnet, overlap, J, J2, where)
