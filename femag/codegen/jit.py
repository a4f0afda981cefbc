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
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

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
