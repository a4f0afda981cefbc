"""A term: named parameters, which it turns into operators when it is bound to a magnet."""

import inspect
import re
from collections.abc import Callable, Mapping
from enum import Enum, auto
from functools import wraps
from typing import Any, ClassVar, NoReturn

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.foreign_names import CallError, explains_keywords
from femag.core.types import Array
from femag.discretisation.stack import On, Stack, require_known
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.model import sublattices, units
from femag.model.contribution import Contribution
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Settings


class WithMs(Enum):
    """What stays the same in a term when Ms changes."""

    #: Its energy or its torque, so that its field falls as 1 / Ms.
    FORCE = auto()
    #: Its field.
    FIELD = auto()
    #: Its field and its energy, as functions of the moment Ms m.
    MOMENT = auto()


class _On:
    """A term's `on`, as a name or a tuple of them."""

    def __get__(self, term: "Term | None", owner: type | None = None) -> Any:
        if term is None:
            return self
        names = term.chosen_sublattices()
        if names is None and "on" in vars(term):
            return vars(term)["on"]
        return names[0] if names and len(names) == 1 else names

    def __set__(self, term: "Term", value: object) -> None:
        is_users = not type(term).__module__.startswith("femag.")
        if is_users and not isinstance(value, str | tuple | list | None):
            vars(term)["on"] = value  # The class uses that name for something of its own.
            return
        changes = vars(term).get("_changes", 0) + 1
        vars(term).update(_on=sublattices.check_on(value), _changes=changes)


def _taking_on(init: Callable[..., None]) -> Callable[..., None]:
    """Let the constructor of a user's class take `on=`, though it does not name it."""
    if "on" in inspect.signature(init).parameters:
        return init

    @wraps(init)
    def with_on(self: "Term", *values: object, **named: object) -> None:
        is_given = "on" in named and "on" not in self.declared_settings()
        on = named.pop("on") if is_given else None
        init(self, *values, **named)
        if is_given:
            self.on = sublattices.check_on(on)

    return with_on


class Term(Settings):
    """A contribution to the effective field. Its `name` labels its table column, `E_<name>`.

    Its `on` names the sublattices on which it acts; by default those are all.
    """

    keeps_magnet: ClassVar[bool] = False
    frees_length: ClassVar[bool] = False
    makes_up_for_Ms: ClassVar[bool] = False
    with_Ms: ClassVar[WithMs] = WithMs.FORCE
    _on: tuple[str, ...] | None = None
    on = _On()

    def __init_subclass__(cls) -> None:
        if "__init__" not in vars(cls):
            return
        if cls.__module__.startswith("femag."):
            cls.__init__ = explains_keywords(cls.__init__)  # type: ignore[method-assign]
        else:
            cls.__init__ = _taking_on(cls.__init__)  # type: ignore[method-assign]

    def __add__(self, other: object) -> NoReturn:
        raise CallError("terms are not summed with +; write system.add(first, second, ...)")

    def __init__(self, *values: object, name: str | None = None, **named: object) -> None:
        if name is not None and (not isinstance(name, str) or not name):
            raise InputError(f"name must be some text, not {checks.show(name)}")
        self.name = name or re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()
        if "on" not in self.declared_settings():  # A user's parameter may have that name.
            self._on = sublattices.check_on(named.pop("on", None))
        super().__init__(*values, **named)

    def chosen_sublattices(self) -> tuple[str, ...] | None:
        """Return the names in `on`, if there are any."""
        return self._on

    def layers_in(self, magnet: Magnet) -> tuple[int, ...] | None:
        """Return the numbers of the sublattices on which it acts; `None` if those are all."""
        for name in self._on or ():
            require_known(name, magnet.names)
        chosen = tuple(k for k, name in enumerate(magnet.names) if name in (self._on or ()))
        return chosen if 0 < len(chosen) < len(magnet.names) else None

    def cells_in(self, magnet: Magnet) -> Array:
        """Return the mask of those sublattices' cells."""
        layers = self.layers_in(magnet)
        if layers is None or not isinstance(magnet.domain, Stack):
            return np.ones(len(magnet.Ms), bool)
        return np.isin(magnet.domain.layer_of_cells, layers)

    def _only_on(self, value: CoefficientLike, magnet: Magnet) -> CoefficientLike:
        """Return a coefficient that is zero on the other sublattices."""
        return value if self.layers_in(magnet) is None else {On(self._on or ()): value}

    def __repr__(self) -> str:
        plain = super().__repr__()
        return plain if self._on is None else f"{plain[:-1]}, on={checks.show(self.on)})"

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Build the term's operators. It is called again when a parameter or Ms has changed."""
        raise NotImplementedError

    def faces_cut_on(self, magnet: Magnet) -> Array | None:
        """Return the faces at which the term takes the place of direct exchange, if it may."""
        return None

    def stiffness_on(self, magnet: Magnet) -> Array | None:
        """Return its exchange stiffness along x, y and z, in each cell or in all, if it has one."""
        return None

    def companions(self) -> list["Term"]:
        """Return the terms that it brings into its system."""
        return []

    def provides(self, owner: object) -> bool:
        """Tell whether the live results of an object come from this term."""
        return owner is self

    def _coefficient(self, key: str, magnet: Magnet, density: Array | None = None) -> Coefficient:
        """Return a parameter on the magnet. Its nodal values are weighted by Ms, or `density`."""
        parameter: Parameter = getattr(type(self), key)
        value = units.convert_fields(parameter.prepare(vars(self)[key]), parameter.unit)
        value = self._only_on(value, magnet)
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
    return any(is_zero(values[key]) and not is_zero(p.default) for key, p in parameters.items())


def is_zero(value: object) -> bool:
    """Tell whether a parameter is given as the number zero."""
    if isinstance(value, Mapping | tuple):
        return all(map(is_zero, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, int | float | np.number | np.ndarray) and not np.any(value)
