"""The choice of a device. JAX is loaded only once one is chosen."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from typing import TYPE_CHECKING

from mpi4py import MPI

from femag.core import checks
from femag.core.cache import cache_folder
from femag.core.errors import InputError
from femag.core.parallel import Comm
from femag.linalg import backends

if TYPE_CHECKING:
    from femag.device.cards import Card

_NAMES = ("gpu", "cpu")
#: The name that `use_device` has set, and before that the environment's. The host has none.
_chosen = [os.environ.get("FEMAG_DEVICE") or None]


def use_device(name: str | None) -> AbstractContextManager[object]:
    """Run on a device from now on, or only within the block of `with fm.use_device(name):`.

    `evolve`, `minimize` and the sweeps of a field then keep m there. The environment variable
    `FEMAG_DEVICE` makes the same choice for a whole script.

    - `name`: "gpu"; or "cpu" for the same code without a GPU; or `None` for femag's own kernels.
    """
    if name is not None:
        _card(checks.choice("name", name, _NAMES))
    undo = ExitStack()
    undo.callback(_chosen.__setitem__, 0, _chosen[0])
    _chosen[0] = name
    return undo


@cache
def _card(name: str) -> Card:
    try:
        from femag.device.cards import open_card
    except ImportError as error:
        raise InputError(
            f"the device {name!r} needs JAX ({error}); install femag with its extra: "
            "pip install 'femag[gpu]'"
        ) from None
    return open_card(name, MPI.COMM_WORLD.rank, cache_folder())


def is_chosen() -> bool:
    """Tell whether a device is to be used."""
    return _chosen[0] is not None


def has_started() -> bool:
    """Tell whether a device has been used. Its threads would be missing in a forked process."""
    return bool(_card.cache_info().currsize)


def current(comm: Comm) -> Card | None:
    """Return the card for a system on some ranks, or `None` if it is to run on the host."""
    if _chosen[0] is None:
        return None
    name = checks.choice("FEMAG_DEVICE", _chosen[0], _NAMES)
    if comm.size > 1:
        raise InputError(
            f"one system cannot be spread over several cards, and this one lies on {comm.size} "
            f"ranks with the device {name!r}. Run the script without mpirun; or choose the device "
            "before calling fm.sweep, which then gives every rank a card and runs of its own"
        )
    if backends.current().choose(tuned=False, plain=True):
        raise InputError(f"petsc_only runs on the host, so it cannot go with the device {name!r}")
    return _card(name)
