"""The libraries that femag is written for: their check at import, and their versions."""

import gc
import importlib.util
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any

from femag.core.version import VERSION

_DOLFINX = "0.11"
_KEPT_BLOCKS = 16 << 20
_HOW = (
    "On Linux x86-64, install femag with its extra: pip install 'femag[fenicsx]'. Elsewhere, take "
    "DOLFINx from conda (conda env create --file environment.yml, in a clone), Spack or its "
    "official image."
)


@contextmanager
def without_collector() -> Iterator[None]:
    """Pause the search for garbage, which takes a fifth of an import's time and finds none."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            # These two move all objects among the old ones, which are searched only seldom.
            gc.freeze()
            gc.unfreeze()
        if was_on:
            gc.enable()


class _H5pyFirst:
    """Loads h5py just before DOLFINx, whose wheel brings an HDF5 after which h5py does not load."""

    def find_spec(self, name: str, *_: object) -> None:
        """Leave the search for the module to Python."""
        if name == "dolfinx":
            import h5py  # noqa: F401


def _missing(cause: object) -> ImportError:
    return ImportError(f"femag needs DOLFINx {_DOLFINX} with petsc4py and mpi4py ({cause}). {_HOW}")


def _require_real(scalar_type: Any) -> None:
    import numpy as np

    scalars = np.dtype(scalar_type)
    if scalars != np.float64:
        raise ImportError(
            f"femag needs a real, double-precision PETSc, and this one's scalars are {scalars}."
            " In the DOLFINx image, run `source dolfinx-real-mode`; with conda, install "
            "'petsc=*=real*'; on a cluster, load the real build."
        )


@without_collector()
def load_libraries() -> None:
    """Start MPI and PETSc, or raise one `ImportError`. DOLFINx waits until a `Mesh` needs it."""
    if "dolfinx" in sys.modules:
        load_dolfinx()
    elif importlib.util.find_spec("dolfinx") is None:
        raise _missing("No module named 'dolfinx'")
    else:
        sys.meta_path.insert(0, _H5pyFirst())
    try:
        from mpi4py import MPI  # noqa: F401  (MPI must start before PETSc loads)
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise _missing(error) from error
    _require_real(PETSc.ScalarType)
    # Once a large block has been freed, glibc keeps smaller ones for reuse. Otherwise each step's
    # arrays would go back to the system, and come anew page by page. This block is never touched.
    bytes(_KEPT_BLOCKS)


@cache
@without_collector()
def load_dolfinx() -> ModuleType:
    """Return DOLFINx, if it is the version and the build that femag needs."""
    try:
        import dolfinx
    except (ImportError, RuntimeError) as error:
        raise _missing(error) from error
    version = dolfinx.__version__
    if version.split(".")[:2] != _DOLFINX.split(".") and not os.environ.get("FEMAG_ANY_DOLFINX"):
        raise ImportError(
            f"femag needs DOLFINx {_DOLFINX}, and this is {version}, whose interface differs. "
            f"{_HOW} To try this one all the same, set FEMAG_ANY_DOLFINX=1."
        )
    _require_real(dolfinx.default_scalar_type)
    return dolfinx


class _OnDemand:
    """Stands for DOLFINx, which loads when the first of its names is used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools that merely inspect it must not load it.
            raise AttributeError(name)
        return getattr(load_dolfinx(), name)


if TYPE_CHECKING:
    import dolfinx as dolfinx
else:
    dolfinx = _OnDemand()


def versions() -> dict[str, str]:
    """Return the versions of femag and of the libraries in use."""
    found = dict(_versions())
    if "dolfinx" in sys.modules:
        found["dolfinx"] = load_dolfinx().__version__
    return found


@cache
def _versions() -> dict[str, str]:
    from petsc4py import PETSc

    found = {"python": platform.python_version(), "femag": VERSION}
    found["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    for package in ("numpy", "scipy", "numba", "mpi4py"):
        found[package] = importlib.import_module(package).__version__
    return found
