"""What all terms share: a name, and parameters that can be reassigned."""

import re
from collections.abc import Callable, Mapping
from operator import attrgetter
from types import FunctionType
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.fem import coefficients
from femag.fem.coefficients import Coefficient
from femag.fem.contribution import Contribution
from femag.fem.functions import Shape
from femag.mesh.selection import Surface
from femag.system import System
from femag.terms import units


class _Required:
    def __repr__(self) -> str:
        return "<required>"


_REQUIRED: Any = _Required()
_CODE = ("co_code", "co_consts", "co_names")


class Setting:
    """An attribute of a term that is checked when set, and makes the term's operators stale."""

    def __init__(
        self, check: Callable[[str, Any], Any] | None = None, default: Any = _REQUIRED
    ) -> None:
        self._check, self.default = check, default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, term: Any, owner: type | None = None) -> Any:
        return self if term is None else term._values[self.name]

    def __set__(self, term: Any, value: Any) -> None:
        if self._check is not None and not (value is None and self.default is None):
            self._check(self.name, value)
        term._values[self.name] = coefficients.frozen(value)
        term._changes += 1


class Parameter(Setting):
    """A parameter of a term, which takes any coefficient.

    `unit` is its SI unit and `shape` that of one value. A `direction` is normalised.
    """

    def __init__(
        self, unit: str, shape: Shape = (), *, default: Any = _REQUIRED, direction: bool = False
    ) -> None:
        self.unit, self.direction = unit, direction
        self.shape = (3,) if direction and not shape else shape
        super().__init__(self._check_value, default)

    def prepare(self, value: Any) -> Any:
        """Turn the short forms that a parameter may have into a plain coefficient."""
        return value

    def _check_value(self, name: str, value: Any) -> None:
        checked = coefficients.check(name, self.prepare(value), self.shape)
        units.advise_fields(name, checked, self.unit, self.direction)
        if self.direction and self.shape == (3,) and hasattr(checked, "dtype"):
            checks.direction(name, checked)


class Alternative(Parameter):
    """One of several ways to give the same thing: setting it clears the `others`."""

    def __init__(self, unit: str, shape: Shape = (), *, others: tuple[str, ...]) -> None:
        super().__init__(unit, shape, default=None)
        self._others = others

    def __set__(self, term: Any, value: Any) -> None:
        if value is not None:
            super().__set__(term, value)
            term._values.update({key: None for key in self._others if key != self.name})
        elif term._values.setdefault(self.name, None) is not None:
            raise InputError(f"{self.name} cannot be None; assign zero to switch it off")


class Settings:
    """An object whose `Setting`s are its constructor's arguments, in their order."""

    def __init__(self, *values: Any, **named: Any) -> None:
        kind, settings = type(self).__name__, self._settings()
        self._values: dict[str, Any] = {}
        self._changes = 0
        given = dict(zip(settings, values, strict=False))
        if len(values) > len(settings) or given.keys() & named.keys():
            raise InputError(f"{kind} takes each of {', '.join(settings)} once")
        for key in named:
            checks.choice(f"parameter of {kind}", key, settings)
        for key, setting in settings.items():
            if (value := (given | named).get(key, setting.default)) is _REQUIRED:
                raise InputError(f"{kind} needs {key}")
            setattr(self, key, value)

    def __setattr__(self, key: str, value: Any) -> None:
        # A misspelt parameter would be silently without effect. Users' classes may keep more.
        ours = type(self).__module__.startswith("femag.")
        if ours and key != "name" and not key.startswith("_") and not hasattr(type(self), key):
            checks.choice(f"parameter of {type(self).__name__}", key, self._settings())
        super().__setattr__(key, value)

    @classmethod
    def _settings(cls) -> dict[str, Setting]:
        members = {key: item for base in reversed(cls.__mro__) for key, item in vars(base).items()}
        return {key: item for key, item in members.items() if isinstance(item, Setting)}

    def _revision(self) -> object:
        """Return something that changes whenever a setting does, at any depth."""
        return self._changes, _revisions(self._values)

    def __repr__(self) -> str:
        given = [f"{k}={checks.show(v)}" for k, v in self._values.items() if v is not None]
        return f"{type(self).__name__}({', '.join(given)})"


def _revisions(value: Any) -> object:
    if isinstance(value, Mapping | tuple):
        return [
            _revisions(item) for item in (value if isinstance(value, tuple) else value.values())
        ]
    return value._revision() if isinstance(value, Settings) else None


class Term(Settings):
    """A contribution to the effective field. Its `name` labels its table column, `E_<name>`."""

    def __init__(self, *values: Any, name: str | None = None, **named: Any) -> None:
        if name is not None and (not isinstance(name, str) or not name):
            raise InputError(f"name must be some text, not {checks.show(name)}")
        self.name = name or re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()
        super().__init__(*values, **named)

    def _coefficient(self, key: str, system: System, density: Array | None = None) -> Coefficient:
        """Return a parameter on the magnet. Its nodal values are weighted by Ms, or `density`."""
        parameter = getattr(type(self), key)
        value, weights = (
            parameter.prepare(self._values[key]),
            system._Ms if density is None else density,
        )
        value = units.convert_fields(value, parameter.unit)
        coefficient = Coefficient(
            key, value, parameter.shape, system._domain, weights, parameter.direction
        )
        if type(self).__module__.startswith("femag."):
            units.advise_size(coefficient, parameter.unit, self._scale())
        return coefficient

    def _scale(self) -> float:
        """Return the plain number that multiplies the term's parameters, or 0 if it is unknown."""
        return 1.0

    def _cells_claimed(self, system: System) -> Array | None:
        """Return the cells in which a second term of this kind would count the same twice."""
        return None

    def _advise_beside(self, others: list[Any], system: System) -> None:
        for other in others:
            if type(other) is not type(self):
                continue
            if (mine := self._cells_claimed(system)) is not None:
                twice = anywhere(system.mesh.comm, (mine & other._cells_claimed(system)).any())
            else:
                twice = other.name == self.name and _same(other._values, self._values)
                twice = twice and not self._is_off()
            if twice:
                warn(
                    f"the system already has {other!r}, and a second {type(self).__name__} adds to "
                    "it, as after running a notebook cell again. Change the first one's "
                    "parameters, or take it out with system.remove"
                )
                return

    def _is_off(self) -> bool:
        """Tell whether a parameter that is not zero by default is given as zero."""
        return any(
            isinstance(setting, Parameter) and setting.default != 0 and _is_zero(self._values[key])
            for key, setting in self._settings().items()
        )

    def _bind(self, system: System) -> Contribution:
        raise NotImplementedError


def _is_zero(value: Any) -> bool:
    if isinstance(value, Mapping | tuple):
        return all(map(_is_zero, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, int | float | np.number | np.ndarray) and not np.any(value)


def _same(a: Any, b: Any) -> bool:
    """Compare parameters. Functions are the same if their code and what it captures are."""
    if isinstance(a, Settings) and type(a) is type(b):
        a, b = a._values, b._values
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if a is not b and isinstance(a, FunctionType) and isinstance(b, FunctionType):
        if a.__closure__ or b.__closure__:
            return False
        a, b = ((*attrgetter(*_CODE)(f.__code__), f.__defaults__) for f in (a, b))
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    return a is b or (
        isinstance(a, int | float | str | bytes | np.ndarray) and np.array_equal(a, b)
    )


def magnetic_faces(system: System, surface: Surface) -> Array:
    """Return the mask of the magnet's faces on a surface, which must touch the magnet."""
    faces = system._domain.surface(surface)
    if not anywhere(system.mesh.comm, faces.any()):
        raise InputError(
            f"the surface {checks.show(surface)} is empty on the magnet: it touches no cell with "
            "Ms > 0. For a magnet under a cap, use mesh.interface(magnet, cap)"
        )
    return faces
