"""The parameters of terms: attributes that are checked when set, and can be reassigned."""

from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

from femag.core import checks
from femag.core.errors import InputError
from femag.fields import coefficients
from femag.fields.coefficients import CoefficientLike
from femag.fields.functions import Shape
from femag.model import units


class _Required:
    def __repr__(self) -> str:
        return "<required>"


_REQUIRED = _Required()


class Setting:
    """An attribute of a term that is checked when set, and makes the term's operators stale."""

    def __init__(
        self, check: Callable[[str, Any], object] | None = None, default: object = _REQUIRED
    ) -> None:
        self._check = check
        self.default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, term: "Settings | None", owner: type | None = None) -> Any:
        return self if term is None else vars(term)[self.name]

    def __set__(self, term: "Settings", value: object) -> None:
        if self._check is not None and not (value is None and self.default is None):
            self._check(self.name, value)
        vars(term)[self.name] = coefficients.frozen(value)


class Parameter(Setting):
    """A parameter of a term, which takes any coefficient.

    - `unit`: its SI unit, as text.
    - `shape`: the shape of one value, such as (3,) or (3, 3).
    - `default`: its value if none is given.
    - `direction`: whether it is a vector that femag normalises.
    """

    def __init__(
        self, unit: str, shape: Shape = (), *, default: object = _REQUIRED, direction: bool = False
    ) -> None:
        self.unit = unit
        self.direction = direction
        self.shape = (3,) if direction and not shape else shape
        super().__init__(self._check_value, default)

    def prepare(self, value: CoefficientLike) -> CoefficientLike:
        """Turn the short forms that a parameter may have into a plain coefficient."""
        return value

    def _check_value(self, name: str, value: CoefficientLike) -> None:
        checked = coefficients.check(name, self.prepare(value), self.shape)
        units.advise_fields(name, checked, self.unit, self.direction)
        if self.direction and self.shape == (3,) and hasattr(checked, "dtype"):
            checks.direction(name, checked)


class Alternative(Parameter):
    """One of several ways to give the same thing: setting it clears the `others`."""

    def __init__(self, unit: str, shape: Shape = (), *, others: tuple[str, ...]) -> None:
        super().__init__(unit, shape, default=None)
        self._others = others

    def __set__(self, term: "Settings", value: object) -> None:
        if value is not None:
            super().__set__(term, value)
            vars(term).update({key: None for key in self._others if key != self.name})
        elif vars(term).setdefault(self.name, None) is not None:
            raise InputError(f"{self.name} cannot be None; assign zero to switch it off")


class Settings:
    """An object whose `Setting`s are its constructor's arguments, in their order.

    Its methods have long names, so that no parameter of a user's class hides one.
    """

    _changes = 0

    def __init__(self, *values: object, **named: object) -> None:
        kind = type(self).__name__
        settings = self.declared_settings()
        given = dict(zip(settings, values, strict=False))
        if len(values) > len(settings) or given.keys() & named.keys():
            raise InputError(f"{kind} takes each of {', '.join(settings)} once")
        for key in named:
            checks.choice(f"parameter of {kind}", key, settings)
        for key, setting in settings.items():
            value = (given | named).get(key, setting.default)
            if value is _REQUIRED:
                raise InputError(f"{kind} needs {key}")
            setattr(self, key, value)

    def __setattr__(self, key: str, value: object) -> None:
        # A misspelt parameter would be silently without effect. Users' classes may keep more.
        ours = type(self).__module__.startswith("femag.")
        if ours and key != "name" and not key.startswith("_") and not hasattr(type(self), key):
            checks.choice(f"parameter of {type(self).__name__}", key, self.declared_settings())
        super().__setattr__(key, value)
        if isinstance(getattr(type(self), key, None), Setting):
            self._changes += 1

    @classmethod
    def declared_settings(cls) -> dict[str, Setting]:
        """Return the settings by their names."""
        return _declared(cls)

    def given_values(self) -> dict[str, Any]:
        """Return each setting's value as it was given."""
        return {key: vars(self)[key] for key in self.declared_settings()}

    def given_parameters(self) -> dict[str, Parameter]:
        """Return those settings that are coefficients, and are not `None`."""
        settings = self.declared_settings().items()
        return {k: s for k, s in settings if isinstance(s, Parameter) and vars(self)[k] is not None}

    def settings_revision(self) -> object:
        """Return something that changes whenever a setting does, at any depth."""
        return self._changes, _revisions(self.given_values())

    def __repr__(self) -> str:
        given = [f"{k}={checks.show(v)}" for k, v in self.given_values().items() if v is not None]
        return f"{type(self).__name__}({', '.join(given)})"


_DECLARED = WeakKeyDictionary[type, dict[str, Setting]]()


def _declared(kind: type) -> dict[str, Setting]:
    if kind not in _DECLARED:
        members = {key: item for base in reversed(kind.__mro__) for key, item in vars(base).items()}
        _DECLARED[kind] = {key: item for key, item in members.items() if isinstance(item, Setting)}
    return _DECLARED[kind]


def _revisions(value: object) -> object:
    if isinstance(value, Mapping):
        value = tuple(value.values())
    if isinstance(value, tuple):
        return [_revisions(item) for item in value]
    return value.settings_revision() if isinstance(value, Settings) else None
