"""What a discretisation needs to estimate the error of the energy, and what it finds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from femag.core.types import Array
from femag.operators.sampled_formula import Formula


@dataclass
class LocalEnergy:
    """An energy density of the volume, with its parameters in each cell."""

    formula: Formula
    parameters: Mapping[str, Array]
    is_exchange: bool
    #: Each cell's A, if the density is A |∇m|², which then needs no formula.
    A: Array | None = None
    #: The numbers of the sublattices on which it acts; `None` for all.
    layers: tuple[int, ...] | None = None

    @property
    def has_gradients(self) -> bool:
        """Whether it holds derivatives of m."""
        return any(self.formula.slots)

    def at(self, cells: slice, x: Array, slots: Mapping[int, Array]) -> Array:
        """Return it at a point of each of some cells. The `slots` are m and its derivatives."""
        known = {key: values[cells] for key, values in self.parameters.items()} | {"x": x}
        return np.asarray(self.formula.evaluate([self.formula.energy], slots, known)[0])


@dataclass
class Energies:
    """A state with all that has an energy. Cell values and nodal ones are this rank's."""

    m: Array
    Ms: Array
    #: The exchange stiffness along x, y and z in each cell.
    stiffness: Array
    local: list[LocalEnergy]
    #: The nodal field of demag, if there is one, and that of all further terms with no formula.
    demag: Array | None
    others: Array
    #: Whether demag undoes the smoothing of linear elements.
    sharpened: bool
    #: The faces across which m jumps, and whether its slope may jump between the mesh's parts.
    cuts: Array | None
    kinks: bool
    #: The net moment of each cell's sublattices, over the sum of their moments.
    uncompensated: Array | float = 1.0


@dataclass
class CellErrors:
    """What each cell adds to the error, in J."""

    #: The discrete energy less the true one. Neighbours' values largely cancel; the sum counts.
    excess: Array
    #: A size of the error that is never negative, and is smooth from cell to cell.
    indicator: Array
    #: Gives the shares of that which are due to the cell's extent along x, y and z.
    shares: Callable[[], Array]
    #: The volume, in m³, that the cell's flat faces cut off the true solid.
    cut_off: Array
    #: The exchange energy.
    exchange: Array


def film_factor(x: Array | float) -> Array:
    """Return the demagnetising factor of a wave along its k, in a film where kt = x."""
    return np.asarray(1 + np.expm1(-x) / x)
