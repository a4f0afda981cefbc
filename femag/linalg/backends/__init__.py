"""The back ends, of which one is in use. Terms are bound anew when that changes."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from femag.linalg.backends.compiled import Backend
from femag.linalg.backends.petsc import PetscBackend

_COMPILED = Backend()
_PETSC = PetscBackend()
#: The last one is in use.
_chosen = [_COMPILED if os.environ.get("FEMAG_PETSC_ONLY", "") in ("", "0") else _PETSC]


def current() -> Backend:
    """Return the one in use."""
    return _chosen[-1]


@contextmanager
def using(backend: Backend) -> Iterator[None]:
    """Use another one within a block."""
    _chosen.append(backend)
    try:
        yield
    finally:
        _chosen.pop()


def petsc_only(enabled: bool = True) -> AbstractContextManager[None]:
    """Within `with fm.petsc_only():`, run every matrix product and solve through PETSc's objects.

    Values then cross between ranks by DOLFINx's scatter. This is the slower reference for femag's
    compiled kernels. It gives the same results, to rounding or to the linear solvers' tolerance.
    The environment variable `FEMAG_PETSC_ONLY=1` switches it on for a whole script.

    - `enabled`: `False` switches it off within the block.
    """
    return using(_PETSC if enabled else _COMPILED)
