"""The exchange between two surfaces, `-J m1·m2 - J2 (m1·m2)²` per area."""

import numpy as np

from femag.core.checks import show
from femag.core.errors import InputError
from femag.core.parallel import anywhere
from femag.discretisation.overlap import Overlap
from femag.fields.coefficients import Coefficient
from femag.model import advice
from femag.model.contribution import Contribution
from femag.model.magnet import Magnet
from femag.terms.pairs import Coupling
from femag.terms.prying import PryingCoupling


def check_pair(name: str, value: object) -> None:
    """Refuse what does not name two sides."""
    if not isinstance(value, tuple | list) or len(value) != 2 or value[0] == value[1]:
        raise InputError(f"{name} must name two different regions or surfaces, not {show(value)}")


def couple(
    owner: str,
    magnet: Magnet,
    overlap: Overlap,
    J: Coefficient,
    J2: Coefficient,
    first: object,
) -> Contribution:
    """Return the coupling of two sides, whose constants are read on the `first` one.

    A constant bilinear one becomes a matrix.
    """
    for c in (J, J2):
        acts = c.is_zero or c.varies or anywhere(magnet.comm, c.cells()[overlap.cells].any())
        if not acts and c.by_region:
            raise InputError(f"{owner}: {c.name} is zero in {show(first)}, where it is read")
        read = np.bincount(overlap.cells, minlength=len(magnet.Ms)) > 0
        advice.warn_if_idle(owner, c, cells=read)
    is_plain = J2.is_zero and not J.varies
    # A grid extrapolates m to the surface of a layer that is more than one cell deep.
    deep = magnet.domain.node_depth and anywhere(
        magnet.comm, np.any([w[:, 1:] for w in overlap.weights])
    )
    holds = is_plain and not anywhere(magnet.comm, (J.cells()[overlap.cells] < 0).any())
    if deep and not holds:
        return PryingCoupling(magnet, overlap, J, J2)
    coupling = Coupling(magnet, overlap, J, J2)
    return coupling.as_linear() if is_plain else coupling
