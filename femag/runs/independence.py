"""Whether the runs of a sweep are independent, as they must be to run in copies of the process.

Copies would each draw the same numbers from a shared random generator. They would lose what they
add to a shared list, and would not wait for a file that an earlier run is to write.
"""

import gc
import hashlib
import inspect
import os
import pickle
import random
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from types import FunctionType, MethodType, ModuleType

import numpy as np
import psutil

from femag.core.cache import cache_folder
from femag.mesh.base import BaseMesh
from femag.mesh.solids.solid import Solid
from femag.output.signature import LIBRARIES, is_users, names_in, parts_of

_GENERATORS = (np.random.BitGenerator, np.random.SeedSequence, random.Random)
#: The clock of the file system may lag by so many seconds.
_TICK = 0.01
#: Each is told of every file that Python opens or renames, and whether that writes it.
_listeners: list[Callable[[str, bool], None]] = []


class SharedFileError(BaseException):
    """A run is about to use a file of another. No `except Exception` of a script may hide this."""


def shared_state(*roots: object) -> list[bytes] | None:
    """Return the state of all random generators of the process, and of all that the roots reach.

    Returns `None` if a part of that cannot be compared with a later state.
    """
    reached = _reached(random.getstate(), np.random.get_state(), *roots)  # noqa: NPY002
    if reached is None:
        return None
    gc.collect()  # A generator that is garbage must count in no state.
    objects = gc.get_objects()
    # The generator of the names of temporary files changes no result.
    names = (item for item in objects if type(item).__module__ == "tempfile")
    harmless = {id(part) for item in names for part in getattr(item, "__dict__", {}).values()}
    generators = [
        item
        for item in objects
        if issubclass(type(item), _GENERATORS)
        and id(item) not in harmless
        and not isinstance(item, random.SystemRandom)
    ]
    return reached + sorted(map(pickle.dumps, generators))


def _reached(*roots: object) -> list[bytes] | None:
    """Return the state of all that functions and values reach, to compare with a later one.

    Returns `None` if they reach what cannot be compared, such as a system or an open file. Meshes
    and solids never change, so they do not count.
    """
    pending: list[tuple[object, tuple[str, ...]]] = [(root, ()) for root in roots]
    seen: dict[object, object] = {}
    state = []
    while pending:
        value, names = pending.pop()
        if _is_constant(value) or (id(value), names) in seen:
            continue
        seen[id(value), names] = value
        if isinstance(value, FunctionType) and is_users(value):
            names = names_in(value)
        parts = [part for _, part in parts_of(value, names)]
        if isinstance(value, type):
            members = (item for key, item in vars(value).items() if _is_spelt_out(key, names))
            parts = [item for item in members if callable(item) or not hasattr(item, "__get__")]
        elif isinstance(value, MethodType):
            parts = [value.__func__, value.__self__]
        elif not isinstance(value, FunctionType | ModuleType | partial):
            try:
                state.append(hashlib.sha256(pickle.dumps(value)).digest())
                parts = [*filter(callable, parts), type(value)]  # Those are pickled by name only.
            except Exception:
                if not isinstance(value, list | tuple | dict):
                    return None
                state.append(b"%d items" % len(value))
        wrapped = inspect.getattr_static(value, "__wrapped__", None) if callable(value) else None
        parts += filter(callable, [wrapped])
        if isinstance(value, FunctionType) and is_users(value):
            parts += vars(value).values()
        elif isinstance(wrapped, FunctionType) and is_users(wrapped):
            parts += _cached_by(value)
        pending += [(part, names) for part in parts]
    return state


def _cached_by(wrapper: object) -> list[object]:
    """Return the results that a wrapper keeps, as those of `functools.cache` do."""
    stores = (part for part in gc.get_referents(wrapper) if isinstance(part, dict))
    return [item for store in stores for item in store.values()]


def _is_spelt_out(member: str, names: tuple[str, ...]) -> bool:
    return member in names or member in ("__init__", "__post_init__", "__call__")


def _is_constant(value: object) -> bool:
    """Tell whether it is a mesh, a solid, or a module or a class that is not the user's own."""
    module = sys.modules.get(value.__module__) if isinstance(value, type) else value
    if not isinstance(module, ModuleType):
        return isinstance(value, BaseMesh | Solid)
    file = getattr(module, "__file__", None) or LIBRARIES[0]
    is_library = module.__name__.partition(".")[0] == "femag" or file.startswith(LIBRARIES)
    return is_library and module.__name__ != "__main__"


@dataclass
class Files:
    """The files that a block has opened or changed, and those of them that it has changed."""

    used: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)


@contextmanager
def files_of_block() -> Iterator[Files]:
    """Collect a block's files, but for caches and for logs that were open before.

    Python is not told of what libraries such as Gmsh and HDF5 write. So the times of the files
    count too: of those that Python opens, and of all in the working folder.
    """
    folders = cache_folder(), os.environ.get("FEMAG_OPERATORS"), "/dev", "/proc", "/sys"
    caches = tuple(os.path.join(os.path.abspath(folder), "") for folder in folders if folder)
    caches += (os.path.join(tempfile.gettempdir(), "femag-"),)  # Each process has its own forms.
    logs = {file.path for file in psutil.Process().open_files()}
    files = Files()

    def counts(path: str) -> bool:
        return not (path.startswith(caches) or "__pycache__" in path or path in logs)

    def note(path: str, writes: bool) -> None:
        if counts(path):
            files.used.add(path)
            files.written.update([path] * writes)

    time.sleep(_TICK)  # What was written before then counts as earlier.
    start = time.time() - _TICK
    with _listening(note):
        yield files
    for path in filter(counts, files.used | set(map(os.path.abspath, os.listdir()))):
        if os.path.isfile(path) and os.path.getmtime(path) > start:
            files.written.add(path)
    # A file in a temporary folder, such as the mesher's, has gone with that folder.
    files.written = {path for path in files.written if os.path.isdir(os.path.dirname(path))}
    files.used |= files.written


@contextmanager
def files_refused(paths: set[str]) -> Iterator[None]:
    """Raise `SharedFileError` before a block opens any of some files."""

    def check(path: str, _writes: bool) -> None:
        if path in paths:
            raise SharedFileError(path)

    with _listening(check):
        yield


@contextmanager
def _listening(listener: Callable[[str, bool], None]) -> Iterator[None]:
    _install_hook()
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@cache
def _install_hook() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[object, ...]) -> None:
    if event == "open":
        path, _, flags = arguments
    elif event == "os.rename":
        path, flags = arguments[1], os.O_WRONLY
    else:
        return
    if _listeners and isinstance(path, str | bytes | os.PathLike) and isinstance(flags, int):
        for listener in _listeners:
            listener(os.path.abspath(os.fsdecode(path)), bool(flags & (os.O_WRONLY | os.O_RDWR)))
