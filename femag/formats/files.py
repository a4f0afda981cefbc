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


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield the name for a library's writer, whose file takes the place of `path` once complete."""
    partial = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    with writing(path):
        try:
            yield partial
            os.replace(partial, path)
        finally:
            with suppress(OSError):
                partial.unlink()


def insert_before_tail(path: Path, content: bytes, tail: bytes) -> bool:
    """Insert text before a file's closing lines, in one write. Returns False if they are others.

    A file that lists things thus grows at a cost that does not depend on its length.
    """
    if not path.is_file() or (at := path.stat().st_size - len(tail)) < 0:
        return False
    with writing(path), open(path, "r+b", buffering=0) as file:
        if os.pread(file.fileno(), len(tail), at) != tail:
            return False
        try:
            data = content + tail
            end = at
            while data:
                written = os.pwrite(file.fileno(), data, end)
                data = data[written:]
                end = end + written
        except OSError:
            file.truncate(at + len(tail))
            os.pwrite(file.fileno(), tail, at)
            raise
    return True
