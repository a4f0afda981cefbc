"""Compiled kernels, kept in femag's disk cache."""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache

from femag.core import cache as disk

# Every fast-math flag but "nnan" and "ninf": a NaN must survive to be reported.
_FLAGS = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: dict[str, Any] = {"fastmath": _FLAGS, "error_model": "numpy", "nogil": True}


@cache
def _fingerprint(module: str) -> str:
    """Hash a module together with the femag modules whose kernels it inlines."""
    digest = hashlib.sha256(Path(inspect.getfile(sys.modules[module])).read_bytes())
    used = {
        value.__module__
        for value in vars(sys.modules[module]).values()
        if hasattr(value, "py_func") or hasattr(value, "_defn")
    }
    for other in sorted(used - {module}):
        digest.update(_fingerprint(other).encode())
    return digest.hexdigest()


class _Entries:
    """Stands in for numba's index of numbered files, which two processes can mix up."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__qualname__

    def _entry(self, key: tuple[Any, ...]) -> str:
        signature, machine = key[:2]
        versions = numba.__version__, sys.version_info[:2], sorted(_FLAGS)
        # Numba by itself would miss a change in a helper from another file.
        digest = disk.digest(str(signature), machine, versions, _fingerprint(self._module))
        return f"kernels/{self._module}.{self._name}-{digest}.nbc"

    def load(self, key: tuple[Any, ...]) -> Any:
        content = disk.load(self._entry(key))
        return None if content is None else pickle.loads(content)

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        disk.store(self._entry(key), serialize.dumps(data))


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function with numba on its first call, and keep the result on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    if (folder := disk.cache_folder()) is not None:
        config: Any = numba.config
        previous = config.CACHE_DIR
        config.CACHE_DIR = str(folder / "kernels")
        try:
            compiled._cache = store = FunctionCache(function)  # noqa: SLF001  (numba's internals)
            store._cache_file = _Entries(function)  # noqa: SLF001
        finally:
            config.CACHE_DIR = previous
    return cast(F, compiled)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a helper into the kernels that call it, so that their loops vectorise.

    It cannot allocate, and so counts no references, which would cost more than its work.
    """
    return cast(F, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))
