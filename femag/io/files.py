"""Writing files so that a kill or a full disk never leaves half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from femag.core.errors import FemagError, InputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's errors in the block into one that names the file and the cause."""
    try:
        yield
    except (FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another path") from None
    except OSError as error:
        raise FemagError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def atomic(path: Path, sync: bool = False) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is complete."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(partial, "wb") as file:
                yield file
                if sync:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(partial, path)
        finally:
            with suppress(OSError):
                partial.unlink()
