"""Compiled kernels, kept in femag's disk cache."""

import inspect
import os
import pickle
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from femag.core import cache as disk
from femag.core.version import VERSION

# Every fast-math flag but "nnan" and "ninf": a NaN must survive to be reported.
_FLAGS = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: dict[str, Any] = {"fastmath": _FLAGS, "error_model": "numpy", "nogil": True}


_IMPORT = re.compile(r"from (femag[\w.]*) import (\([^)]*\)|.*)")
_PACKAGE = Path(__file__).parents[1]


@cache
def _source(module: str) -> str | None:
    """Return the text of a module, if there is one of that name."""
    if not module.startswith("femag."):
        return inspect.getsource(sys.modules[module])
    path = os.path.join(_PACKAGE, *module.split(".")[1:])
    for file in (f"{path}.py", os.path.join(path, "__init__.py")):
        if os.path.isfile(file):
            return Path(file).read_text("utf-8")
    return None


@cache
def _imports(module: str) -> list[str]:
    """Return the modules of femag that a module's text imports."""
    found: list[str] = []
    for package, listed in _IMPORT.findall(_source(module) or ""):
        names = re.findall(r"[\w.]+", listed)
        found += [package, *(f"{package}.{name}" for name in names if name.islower())]
    return [name for name in found if name.startswith("femag.") and _source(name) is not None]


@cache
def _digest(source: str | None) -> str:
    return disk.digest(source)


@cache
def _fingerprint(module: str) -> str:
    """Hash femag's version, a module, and all of femag that it imports, at any remove.

    A kernel may have compiled in any function or constant of those.
    """
    used, waiting = set(), [module]
    while waiting:
        name = waiting.pop()
        if name not in used:
            used.add(name)
            waiting += _imports(name)
    return disk.digest(VERSION, [_digest(_source(name)) for name in sorted(used)])


class _Cache(NullCache):
    """Takes the place of numba's cache, whose numbered files two processes can mix up.

    It also loads a kernel without first importing all of numba's compiler.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__qualname__

    def _entry(self, signature: object, codegen: Any) -> str:
        versions = numba.__version__, sys.version_info[:2], sorted(_FLAGS)
        # Numba by itself would miss a change in a helper from another file.
        source = _fingerprint(self._module)
        digest = disk.digest(str(signature), codegen.magic_tuple(), versions, source)
        return f"kernels/{self._module}.{self._name}-{digest}.nbc"

    def load_overload(self, signature: object, context: Any) -> Any:
        if (content := disk.load(self._entry(signature, context.codegen()))) is None:
            disk.announce_compiling()
            return None
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(content))  # noqa: SLF001  (numba's)

    def save_overload(self, signature: object, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            content = serialize.dumps(result._reduce())  # noqa: SLF001
            disk.store(self._entry(signature, result.codegen), content)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function with numba on its first call, and keep the result on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    compiled._cache = _Cache(function)  # noqa: SLF001
    return cast(F, compiled)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a helper into the kernels that call it, so that their loops vectorise.

    It cannot allocate, and so counts no references, which would cost more than its work.
    """
    return cast(F, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))


def helper[F: Callable[..., Any]](function: F) -> F:
    """Do the same for a long one, which is compiled once and called."""
    return cast(F, numba.njit(_nrt=False, **_OPTIONS)(function))
