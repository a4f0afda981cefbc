"""How a user's function is known again in a later run of the script.

A signature has a hash of the function's code, and the values that this code reads from outside:
its constants, defaults, closure and globals, and those of the user's functions that it calls.
"""

import dis
import hashlib
import inspect
import math
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import partial
from itertools import islice
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType

import numpy as np

from femag.core.types import Notes
from femag.fields.field import Field

type _Entries = Iterator[tuple[str, object]]
type _Names = tuple[str, ...]
#: What has been looked into. Holding each object keeps its id from being used again.
type _Seen = dict[tuple[int, _Names], object]

#: A signature follows so many references in a row, and so many items of one container.
_MAX_DEPTH = 8
_MAX_ITEMS = 200
#: Byte code differs between Python's versions, so only that of one version is compared.
_CODE = f"code of {sys.implementation.cache_tag}"
LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class Change(Enum):
    """How a function differs from a stored one."""

    NONE = 0
    #: The same code reads other numbers, but only computed ones, which rounding may have changed.
    COMPUTED = 1
    #: It reads other values, as when a limit has been moved.
    VALUES = 2
    CODE = 3


class Signature:
    """A function, as it is when a call of a driver begins."""

    def __init__(self, function: object) -> None:
        self._function = function
        self._code, self._values = _read(function)

    def observe(self) -> None:
        """Forget the values that have changed since: they are its own memory, as a counter is."""
        now = _read(self._function)[1]
        self._values = {key: old for key, old in self._values.items() if now.get(key) == old}

    def notes(self) -> Notes:
        """Return what a checkpoint keeps of it."""
        self.observe()
        return {_CODE: self._code, "values": self._values}

    def change_from(self, stored: Notes) -> Change:
        """Compare it with stored `notes`."""
        if stored.get(_CODE, self._code) != self._code:
            return Change.CODE
        pairs = [(old, self._values.get(key, old)) for key, old in stored["values"].items()]
        changed = [(old, new) for old, new in pairs if not _is_same(old, new)]
        if not changed:
            return Change.NONE
        computed = all(_is_computed(old) or _is_computed(new) for old, new in changed)
        return Change.COMPUTED if computed else Change.VALUES


def names_in(function: FunctionType) -> _Names:
    """Return the attributes and the keys that a function's code spells out."""
    codes = _nested(function.__code__)
    words = (word for code in codes for word in (*code.co_names, *code.co_consts))
    return tuple(dict.fromkeys(word for word in words if isinstance(word, str)))


def _is_same(old: object, new: object) -> bool:
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-12)
    return old == new


def _is_computed(value: object) -> bool:
    """Tell whether a number has more digits than anyone types."""
    return isinstance(value, float) and not math.isclose(
        value, float(f"{value:.9g}"), rel_tol=1e-14
    )


def _read(function: object) -> tuple[str, Notes]:
    """Return the hash of the code, and the values by the names through which it reaches them."""
    code = hashlib.sha256()
    values = {}
    for key, item in _entries(function, "", (), 0, {}):
        if isinstance(item, bytes):
            code.update(item)
        else:
            values[key] = item
    return code.hexdigest()[:16], values


def _entries(value: object, key: str, names: _Names, depth: int, seen: _Seen) -> _Entries:
    """Yield the plain values within a value, and its code as bytes.

    `names` are the attributes and the keys that the code spells out.
    """
    if isinstance(value, Field):
        value = value.values
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list | tuple) and len(value) > _MAX_ITEMS:
        value = np.array([item for item in value if isinstance(item, int | float)], float)
    if value is None or isinstance(value, bool | int | float | str):
        yield key, value
    elif isinstance(value, PurePath):
        yield key, str(value)
    elif isinstance(value, np.ndarray):
        yield from _array_entries(value, key)
    elif (id(value), names) not in seen and depth < _MAX_DEPTH:
        seen[id(value), names] = value
        if isinstance(value, FunctionType) and is_users(value):
            names = names_in(value)
            for code in _nested(value.__code__):
                yield key, code.co_code + " ".join(code.co_names).encode()
        for name, part in parts_of(value, names):
            yield from _entries(part, f"{key}/{name}", names, depth + 1, seen)


def _array_entries(array: np.ndarray, key: str) -> _Entries:
    """Yield an array's size, and its overlap with a fixed pattern."""
    if array.dtype.kind in "biuf":
        numbers = np.nan_to_num(array.ravel().astype(float), posinf=1e30, neginf=-1e30)
        yield f"{key}/norm", float(np.linalg.norm(numbers))
        yield f"{key}/overlap", float(numbers @ np.cos(np.arange(len(numbers))))


def is_users(function: FunctionType) -> bool:
    """Tell whether a function belongs neither to femag nor to a library."""
    in_femag = (function.__module__ or "").partition(".")[0] == "femag"
    return not in_femag and not function.__code__.co_filename.startswith(LIBRARIES)


def _nested(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the functions defined within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def parts_of(value: object, names: _Names) -> _Entries:
    """Yield what a function, a container or an object refers to."""
    if isinstance(value, FunctionType):
        yield from _read_by(value) if is_users(value) else [("name", value.__qualname__)]
    elif isinstance(value, MethodType):
        yield "function", value.__func__
        attributes = getattr(getattr(value.__func__, "__code__", None), "co_names", ())
        yield from _attributes(value.__self__, attributes)
    elif isinstance(value, partial):
        yield from (("function", value.func), ("args", value.args), ("keywords", value.keywords))
    elif isinstance(value, Mapping):
        keys = (key for key in value if isinstance(key, str | int))
        read = [name for name in names if name in value] or islice(keys, _MAX_ITEMS)
        yield from ((str(key), value[key]) for key in read)
    elif isinstance(value, list | tuple):
        yield from ((str(index), item) for index, item in enumerate(value))
        yield from _attributes(value, names)
    elif type(value).__module__.partition(".")[0] != "femag":  # The model is compared elsewhere.
        yield from _attributes(value, names)
        if callable(value) and isinstance(call := type(value).__call__, FunctionType):
            yield "call", MethodType(call, value)


def _read_by(function: FunctionType) -> _Entries:
    code = function.__code__
    constants = [c for part in _nested(code) for c in part.co_consts if not isinstance(c, CodeType)]
    yield "constants", constants
    yield "defaults", function.__defaults__
    yield "keyword defaults", function.__kwdefaults__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            content = cell.cell_contents
        except ValueError:  # The script has not yet given this name a value.
            continue
        yield name, content
    steps = (step for part in _nested(code) for step in dis.get_instructions(part))
    for name in dict.fromkeys(step.argval for step in steps if step.opname == "LOAD_GLOBAL"):
        if name in function.__globals__:
            yield name, function.__globals__[name]


def _attributes(owner: object, names: _Names) -> _Entries:
    """Yield an object's attributes of these names, without running any of its properties."""
    for name in names:
        attribute = inspect.getattr_static(owner, name, None)
        if isinstance(attribute, FunctionType) and not inspect.ismodule(owner):
            yield name, MethodType(attribute, owner)
        elif inspect.ismemberdescriptor(attribute):  # A slot.
            yield name, getattr(owner, name, None)
        elif attribute is not None:
            yield name, attribute
