"""A file's content, unpacked and decoded, within a size limit."""

import gzip
import zlib
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from femag.core import text
from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.readers import isolated

#: The largest file, after unpacking. A text mesh of ten million nodes has about 3 GiB.
MAX_BYTES = 8 << 30
#: Past `_SMALL` bytes, packed data may grow by this factor at most. Meshes grow by under 30.
MAX_RATIO, _SMALL = 200, 64 << 20
_HEAD = 1 << 16


def require_room(count: int, least: int, room: int, place: str) -> None:
    """Refuse a count of entries, of at least `least` bytes each, that `room` bytes cannot hold."""
    if not 0 <= count * least <= room:
        raise InputError(
            f"{place} announces {count} entries, which its {room} bytes cannot hold: the count "
            "is wrong, or the file is truncated"
        )


def require_size(size: int, packed: int) -> None:
    """Refuse data that is, or unpacks to, more than a mesh can be."""
    if size > MAX_BYTES:
        raise InputError(
            f"the file is too large: over the size limit of {MAX_BYTES / 2**30:.3g} GiB"
        )
    if size > max(_SMALL, MAX_RATIO * packed):
        raise InputError(
            f"the file unpacks to over {MAX_RATIO} times its size, which is past the size limit "
            "for packed data; no mesh does that"
        )


class Source:
    """A file that is read only as far as needed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            if path.exists() and not path.is_file():
                raise InputError("this is a folder or a device, not a file")
            self._size = path.stat().st_size
            with open(path, "rb") as file:
                self._packed = file.read(2) == b"\x1f\x8b"
        except OSError as error:
            raise InputError(f"cannot read the file: {error.strerror}") from None
        require_size(self._size, self._size)
        #: The first bytes, as UTF-8 if they are text.
        self.head = text.to_utf8(self._read(_HEAD))
        if not self.head.strip():
            raise InputError("the file is empty")

    def _read(self, count: int = -1) -> bytes:
        if not self._packed:
            with open(self.path, "rb") as file:
                return file.read(count)
        try:
            with gzip.open(self.path) as stream:
                size = 0
                while chunk := stream.read(
                    1 << 20
                ):  # A dry run, so that a refusal costs no memory.
                    size += len(chunk)
                    require_size(size, self._size)
                    if 0 <= count < size and size > _SMALL:
                        break
                stream.seek(0)
                return stream.read(count)
        except (OSError, EOFError, zlib.error) as error:
            fault = "truncated" if isinstance(error, EOFError) else "damaged"
            raise InputError(f"the gzip file is {fault}: {error}") from None

    @cached_property
    def content(self) -> bytes:
        """All the bytes, as UTF-8 if they have a byte-order mark."""
        return text.to_utf8(self._read())

    @cached_property
    def text(self) -> str:
        """The content as text."""
        return text.decode(self.content)

    @cached_property
    def hdf5(self) -> dict[str, Any]:
        """The datasets of an HDF5 file by their paths, and their attributes as "path@name".

        h5py reads them in a process of its own, where a damaged file can do no harm.
        """
        return isolated.read("hdf5", self.content)


class Lines:
    """A cursor over a text's lines, without the blank ones and the comments."""

    def __init__(self, content: str, comment: str = "#") -> None:
        every = content.split("\n")
        used = [
            i
            for i, line in enumerate(every)
            if (word := line.lstrip()) and not word.startswith(comment)
        ]
        self._numbers, self.lines = np.array(used) + 1, [every[i] for i in used]
        self.at = 0

    def error(self, message: str, offset: int = 0) -> InputError:
        """Return an error that names the line at the cursor."""
        return InputError(
            f"line {self._numbers[min(self.at + offset, len(self.lines) - 1)]}: {message}"
        )

    def _is_last(self, offset: int) -> bool:
        return self.at + offset >= len(self.lines) - 1

    def require_end(self, after: int, what: str) -> None:
        """Refuse more lines like the last of the `after` lines at the cursor."""
        end = self.at + after
        if after and end < len(self.lines):
            widths = {len(line.split()) for line in self.lines[end - 1 : end + 1]}
            if len(widths) == 1:
                raise self.error(f"more {what} follow than are announced", after)

    def counted(self, what: str) -> list[str]:
        """Read a count, and return that many lines after it without moving past them."""
        if self.at >= len(self.lines):
            raise self.error(f"the file is truncated: it ends before its {what}")
        if not (word := self.lines[self.at].strip()).isdigit():
            raise self.error(f"the count of the {what} should stand here, not {word[:40]!r}")
        if int(word) > (left := len(self.lines) - self.at - 1):
            raise self.error(
                f"{word} {what} are announced, but only {left} lines follow: the count is "
                "wrong, or the file is truncated"
            )
        self.at += 1
        return self.lines[self.at : self.at + int(word)]

    def table(self, lines: list[str], kind: type, widths: tuple[int, ...], what: str) -> Array:
        """Parse the lines at the cursor, which all have one of the `widths`, and move on."""
        table: Array
        try:
            table = (
                np.loadtxt(lines, kind, ndmin=2, comments=None)
                if lines
                else np.empty((0, widths[0]), kind)
            )
        except (ValueError, OverflowError):
            table = np.empty((0, 0))
        if table.shape[1] not in widths:
            width = len(lines[0].split())
            for i, line in enumerate(lines):
                try:
                    good = len(np.array(line.split(), kind)) == width and width in widths
                except (ValueError, OverflowError):
                    good = False
                if not good:
                    raise self.error(
                        f"{line.strip()[:60]!r} is none of the {what}, which have {widths[0]} "
                        "numbers each" + "; the file is truncated" * self._is_last(i),
                        i,
                    )
            raise self.error(f"the {what} from here on hold something that is no number")
        self.at += len(lines)
        return table
