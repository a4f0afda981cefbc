"""The device itself: finding it, and placing arrays and forms in its memory."""

import os
import weakref
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from femag.core.errors import InputError, OutOfMemoryError
from femag.core.types import Array
from femag.device import evaluation, forms, sparse, transforms
from femag.device.forms import Form

type Signals = list[Callable[[float], Array]]

#: The cards that are in use, by JAX's devices.
_OPEN: dict[Any, "Card"] = {}


def open_card(name: str, number: int = 0, cache_folder: Path | None = None) -> "Card":
    """Return one of the devices of a kind. Beyond the last, the numbers begin again."""
    # JAX would take most of each card at once, and leave none for other ranks or programs.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    try:
        devices = jax.devices(name)
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {name.upper()} ({error}). Check that nvidia-smi shows a card, and that "
            "femag is installed with its extra: pip install 'femag[gpu]'. To run without one, "
            "leave out use_device and FEMAG_DEVICE"
        ) from None
    if name == "gpu" and cache_folder and not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder / "jax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    device = devices[number % len(devices)]
    return _OPEN.setdefault(device, Card(device))


def card_of(array: jax.Array) -> "Card":
    """Return the card on which an array lies."""
    return _OPEN[array.device]


class Card:
    """A GPU, or the CPU in its place."""

    def __init__(self, device: Any) -> None:
        self._device = device
        self.name = f"{device.platform.upper()} {device.id} ({device.device_kind})"
        #: The arrays that have gone to the card, and that have come back, but for single numbers.
        self.sent = self.fetched = 0
        self._kept: dict[tuple[int, object], Any] = {}

    def __deepcopy__(self, memo: object) -> "Card":
        return self

    def free_bytes(self) -> float:
        """Return the memory that JAX may still take."""
        known = self._device.memory_stats() or {"bytes_limit": np.inf, "bytes_in_use": 0}
        return float(known["bytes_limit"] - known["bytes_in_use"])

    def require(self, size: float) -> None:
        """Refuse to go on if so many more bytes do not fit."""
        free = self.free_bytes()
        if size > free:
            raise OutOfMemoryError(
                f"this system needs at least {size / 1e9:.3g} GB more on {self.name}, where "
                f"{free / 1e9:.3g} GB are free; use larger cells or a larger card, or run on the "
                "host with use_device(None)"
            )

    def put(self, values: Array) -> jax.Array:
        """Copy an array to the card."""
        self.require(values.nbytes)
        self.sent += 1
        # On the CPU, JAX would share the array, and keep it alive.
        copy = True if self._device.platform == "cpu" else None
        return jax.device_put(np.array(values, order="C", copy=copy), self._device)

    def get(self, values: jax.Array) -> Array:
        """Copy an array to the host."""
        self.fetched += 1
        pinned = values.sharding.with_memory_kind("pinned_host")  # That is eight times as quick.
        return np.array(jax.device_put(values, pinned), order="C")

    def kept[T](self, source: object, key: object, make: Callable[[], T]) -> T:
        """Return what is made of an object that never changes, for as long as that lives."""
        entry = id(source), key
        if entry not in self._kept:
            self._kept[entry] = make()
            weakref.finalize(source, self._kept.pop, entry)
        found: T = self._kept[entry]
        return found

    def place(self, form: Form, signals: Signals | None = None) -> Form:
        """Return a form with its arrays on the card. Its functions of time join the `signals`."""
        sizes = [0]

        def placed(part: Any) -> Any:
            if isinstance(part, tuple):
                return tuple(map(placed, part))
            if isinstance(part, np.ndarray):
                return self.put(part.astype(np.int32) if part.dtype.kind in "iu" else part)
            if isinstance(part, forms.Signal):
                assert signals is not None
                signals.append(part.function)
                sizes.append(sizes[-1] + part.count)
                return evaluation.Numbers(sizes[-2], part.count)
            if isinstance(part, forms.Sparse | forms.OnSplines | forms.Convolution):
                return self.kept(part, "placed", lambda: laid_out(part))
            return with_members_placed(part)

        def laid_out(part: forms.Sparse | forms.OnSplines | forms.Convolution) -> Form:
            if isinstance(part, forms.Sparse):
                return sparse.placed(part, self.put)
            if isinstance(part, forms.OnSplines):
                return transforms.Splines.of(part, placed(part.between), self.put)
            return with_members_placed(transforms.in_order_of_use(part))

        def with_members_placed(part: Any) -> Form:
            names = [member.name for member in fields(part) if not member.metadata]
            result: Form = replace(part, **{name: placed(getattr(part, name)) for name in names})
            return result

        result: Form = placed(form)
        return result
