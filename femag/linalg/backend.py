"""The switch between femag's compiled kernels and their reference, PETSc."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_petsc_only = os.environ.get("FEMAG_PETSC_ONLY", "") not in ("", "0")


def is_petsc_only() -> bool:
    """Tell whether the reference path is chosen."""
    return _petsc_only


@contextmanager
def petsc_only(enabled: bool = True) -> Iterator[None]:
    """Within `with fm.petsc_only():`, run every matrix product and solve through PETSc's objects.

    Values then cross between ranks by DOLFINx's scatter. This is the slower reference for femag's
    compiled kernels. It gives the same results, to rounding or to the linear solvers' tolerance.
    The environment variable `FEMAG_PETSC_ONLY=1` switches it on for a whole script.

    - `enabled`: `False` switches it off within the block.
    """
    global _petsc_only
    before, _petsc_only = _petsc_only, bool(enabled)
    try:
        yield
    finally:
        _petsc_only = before
