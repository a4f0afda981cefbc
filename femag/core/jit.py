"""Compiled kernels, with a disk cache that is safe for concurrent ranks and read-only installs."""

import fcntl
import hashlib
import inspect
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from numba.core.caching import FunctionCache

# Every fast-math flag but "nnan" and "ninf": a NaN must survive to be reported.
_FLAGS = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: dict[str, Any] = {"fastmath": _FLAGS, "error_model": "numpy", "nogil": True}


@cache
def cache_folder() -> Path | None:
    """Return the first writable one of the folders that may hold compiled code."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    candidates = [home / "femag", Path(tempfile.gettempdir()) / f"femag-{os.getuid()}"]
    if chosen := os.environ.get("FEMAG_CACHE"):
        candidates.insert(0, Path(chosen))
    for folder in candidates:
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.stat().st_uid == os.getuid():
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


@contextmanager
def locked(name: str) -> Iterator[bool]:
    """Hold a lock of the cache folder. Yields False where the file system has no locks."""
    with open(Path(cache_folder() or tempfile.gettempdir()) / f"{name}.lock", "a") as file:
        held = False
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
            held = True
        yield held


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


class _Cache(FunctionCache):
    """Numba's cache, which by itself misses a change in another file and races on its index."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (sig, codegen.magic_tuple(), _fingerprint(self._py_func.__module__))

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError), locked("kernels"):
            super().save_overload(sig, data)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function with numba on its first call, and keep the result on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    if (folder := cache_folder()) is not None:
        config: Any = numba.config
        previous = config.CACHE_DIR
        config.CACHE_DIR = str(folder / "kernels")
        try:
            compiled._cache = _Cache(function)
        finally:
            config.CACHE_DIR = previous
    return cast(F, compiled)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a helper into the kernels that call it, so that their loops vectorise.

    It cannot allocate, and so counts no references, which would cost more than its work.
    """
    return cast(F, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))
