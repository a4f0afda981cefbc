"""The disk cache of compiled code. It needs no locks, which cluster file systems often lack.

An entry is one file, which appears by a rename when it is whole, and starts with its checksum. A
damaged entry counts as missing, so it is compiled and written again.
"""

import hashlib
import os
import sys
import tempfile
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

from femag.core.log import logger

_CHECKSUM_BYTES = 32
#: An installation may bring entries along, which are only read.
INSTALLED = Path(sys.prefix, "share", "femag", "cache")


@cache
def cache_folder() -> Path | None:
    """Return the first writable one of the folders that may hold compiled code."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    candidates = [home / "femag", Path(tempfile.gettempdir()) / f"femag-{os.getuid()}"]
    if chosen := os.environ.get("FEMAG_CACHE"):
        candidates.insert(0, Path(chosen).absolute())
    for folder in candidates:
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.stat().st_uid == os.getuid():
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


@cache
def announce_compiling() -> None:
    """Say, once, why this run waits."""
    logger.info("compiling code that this machine has not run yet; later runs take it from disk")


def digest(*parts: object) -> str:
    """Return a name for an entry that depends on all the parts."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def load(name: str, folder: Path | None = None) -> bytes | None:
    """Return an entry's content, or `None` if it is missing or damaged."""
    for place in [folder] if folder else filter(None, [cache_folder(), INSTALLED]):
        with suppress(OSError):
            stored = (place / name).read_bytes()
            content = stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(content).digest() == stored[:_CHECKSUM_BYTES]:
                return content
    return None


def store(name: str, content: bytes, folder: Path | None = None) -> None:
    """Write an entry. A full or a read-only disk only costs the next run a compilation."""
    if (folder := folder or cache_folder()) is None:
        return
    partial = folder / f"{name}.{uuid.uuid4().hex}.partial"
    with suppress(OSError):
        try:
            partial.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(folder / name)
        finally:
            partial.unlink(missing_ok=True)
