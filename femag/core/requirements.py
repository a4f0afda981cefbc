"""The libraries that femag is written for: their check at import, and their versions."""

import gc
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from femag.core.version import VERSION

_DOLFINX = "0.11"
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
        if was_on:
            gc.enable()


@without_collector()
def load_libraries() -> None:
    """Import h5py, MPI, DOLFINx and PETSc in the order that works, or raise one `ImportError`."""
    if "dolfinx" not in sys.modules:
        # The DOLFINx wheel brings another HDF5, after which h5py no longer loads.
        import h5py  # noqa: F401

    try:
        import numpy as np
        from mpi4py import MPI  # noqa: F401  (MPI must start before DOLFINx loads)

        import dolfinx  # isort: skip
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"femag needs DOLFINx {_DOLFINX} with petsc4py and mpi4py ({error}). {_HOW}"
        ) from error
    version = dolfinx.__version__
    if version.split(".")[:2] != _DOLFINX.split(".") and not os.environ.get("FEMAG_ANY_DOLFINX"):
        raise ImportError(
            f"femag needs DOLFINx {_DOLFINX}, and this is {version}, whose interface differs. "
            f"{_HOW} To try this one all the same, set FEMAG_ANY_DOLFINX=1."
        )
    for scalars in (np.dtype(PETSc.ScalarType), np.dtype(dolfinx.default_scalar_type)):
        if scalars != np.float64:
            raise ImportError(
                f"femag needs a real, double-precision PETSc, and this one's scalars are {scalars}."
                " In the DOLFINx image, run `source dolfinx-real-mode`; with conda, install "
                "'petsc=*=real*'; on a cluster, load the real build."
            )


@cache
def versions() -> dict[str, str]:
    """Return the versions of femag and of what it stands on."""
    from importlib import metadata

    import dolfinx
    from petsc4py import PETSc

    found = {"python": platform.python_version(), "dolfinx": dolfinx.__version__}
    found["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    found["femag"] = VERSION
    for package in ("numpy", "scipy", "numba", "mpi4py"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found
