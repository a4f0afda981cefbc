"""A term: named parameters, which it turns into operators when it is bound to a magnet."""

import re
from collections.abc import Mapping
from typing import ClassVar, NoReturn

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.foreign_names import CallError, explains_keywords
from femag.core.types import Array
from femag.fields.coefficients import Coefficient
from femag.model import units
from femag.model.contribution import Contribution
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Settings


class Term(Settings):
    """A contribution to the effective field. Its `name` labels its table column, `E_<name>`."""

    keeps_magnet: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("femag.") and "__init__" in vars(cls):
            cls.__init__ = explains_keywords(cls.__init__)  # type: ignore[method-assign]

    def __add__(self, other: object) -> NoReturn:
        raise CallError("terms are not summed with +; write system.add(first, second, ...)")

    def __init__(self, *values: object, name: str | None = None, **named: object) -> None:
        if name is not None and (not isinstance(name, str) or not name):
            raise InputError(f"name must be some text, not {checks.show(name)}")
        self.name = name or re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()
        super().__init__(*values, **named)

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Build the term's operators. It is called again when a parameter or Ms has changed."""
        raise NotImplementedError

    def faces_cut_on(self, magnet: Magnet) -> Array | None:
        """Return the faces at which the term takes the place of direct exchange, if it may."""
        return None

    def stiffness_on(self, magnet: Magnet) -> Array | None:
        """Return its exchange stiffness along x, y and z, in each cell or in all, if it has one."""
        return None

    def provides(self, owner: object) -> bool:
        """Tell whether the live results of an object come from this term."""
        return owner is self

    def _coefficient(self, key: str, magnet: Magnet, density: Array | None = None) -> Coefficient:
        """Return a parameter on the magnet. Its nodal values are weighted by Ms, or `density`."""
        parameter: Parameter = getattr(type(self), key)
        value = units.convert_fields(parameter.prepare(vars(self)[key]), parameter.unit)
        weights = magnet.Ms if density is None else density
        coefficient = Coefficient(
            key, value, parameter.shape, magnet.domain, weights, parameter.direction
        )
        if type(self).__module__.startswith("femag."):
            units.advise_size(coefficient, parameter.unit, self._scale())
        return coefficient

    def _scale(self) -> float:
        """Return the plain number that multiplies the term's parameters, or 0 if it is unknown."""
        return 1.0


def is_switched_off(term: Term) -> bool:
    """Tell whether a parameter that is not zero by default is given as zero."""
    values = term.given_values()
    parameters = term.given_parameters()
    return any(_is_zero(values[key]) and not _is_zero(p.default) for key, p in parameters.items())


def _is_zero(value: object) -> bool:
    if isinstance(value, Mapping | tuple):
        return all(map(_is_zero, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, int | float | np.number | np.ndarray) and not np.any(value)
