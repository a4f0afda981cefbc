"""Keeping the costly parts of demag's set-up on disk, in the folder that FEMAG_OPERATORS names.

An entry is named by a hash of all that went into it, femag's code included, so none can be stale.
"""

import hashlib
import io
import os
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

import numpy as np

from femag.core import cache as disk
from femag.core.errors import InputError
from femag.core.types import Array


@cache
def _code() -> bytes:
    root = Path(__file__).parents[1]
    files = sorted(root.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()


def _stir_in(digest: "hashlib._Hash", value: object) -> None:
    if isinstance(value, np.ndarray):
        digest.update(f"{value.dtype}{value.shape}".encode())
        digest.update(np.ascontiguousarray(value).data)
    elif isinstance(value, tuple | list):
        digest.update(f"[{len(value)}".encode())
        for item in value:
            _stir_in(digest, item)
    else:
        digest.update(f"{value!r},".encode())


def kept(name: str, inputs: object, compute: Callable[[], Iterable[Array]]) -> list[Array]:
    """Return the arrays that `compute` makes of the `inputs`: arrays and numbers, in sequences."""
    given = os.environ.get("FEMAG_OPERATORS")
    if not given:
        return list(compute())
    folder = Path(given).expanduser()
    digest = hashlib.sha256(_code())
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"FEMAG_OPERATORS={given} is no folder: {error.strerror}") from None
    _stir_in(digest, inputs)
    entry = f"{name}-{digest.hexdigest()[:32]}.operator"
    content = disk.load(entry, folder)
    if content is not None:
        return list(np.load(io.BytesIO(content)).values())
    stream = io.BytesIO()
    arrays = list(compute())
    np.savez(stream, *arrays)
    disk.store(entry, stream.getvalue(), folder)
    return arrays
