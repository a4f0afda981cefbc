"""`run.json`: the versions, the mesh, and what each call was asked to do."""

import json
import uuid
from contextlib import suppress
from pathlib import Path

from femag.core.types import Notes
from femag.formats.files import atomic, insert_before_tail

FORMAT = 1
_TAIL = b"\n ]\n}"


def _text(value: Notes) -> bytes:
    return json.dumps(value, indent=1, ensure_ascii=False).encode()


def load(path: Path) -> Notes | None:
    """Return a file's content, if it is a whole record of femag's."""
    with suppress(OSError, ValueError):
        found = json.loads(path.read_bytes())
        if isinstance(found, dict) and {"format", "id", "calls"} <= found.keys():
            return found
    return None


class Record:
    """A record, which only grows: a resumed call keeps what it was first asked."""

    def __init__(self, path: Path, about: Notes) -> None:
        """Go on with the file at `path`, or begin one that tells `about` the run."""
        self._path = path
        self._about = load(path) or {"format": FORMAT, "id": uuid.uuid4().hex, **about}
        self.calls: list[Notes] = self._about.pop("calls", [])

    def _write(self) -> None:
        with atomic(self._path) as file:
            file.write(_text(self._about | {"calls": self.calls}))

    def _with_versions(self, entry: Notes, versions: dict[str, str]) -> Notes:
        return entry if versions == self._about.get("versions") else entry | {"versions": versions}

    def begin_call(self, number: int, call: Notes, versions: dict[str, str]) -> None:
        """Note a call. Later ones, whose rows a resume has dropped, are dropped too."""
        call = self._with_versions(call, versions)
        appending = 0 < number == len(self.calls)
        self.calls[number:] = [{}] * (number - len(self.calls)) + [call]
        lines = b",\n  " + _text(call).replace(b"\n", b"\n  ")
        if not (appending and insert_before_tail(self._path, lines, _TAIL)):
            self._write()

    def resume_call(self, number: int, call: Notes, versions: dict[str, str]) -> None:
        """Note that a call goes on from a checkpoint, and with which arguments."""
        self.calls[number + 1 :] = [{} for _ in range(number + 1 - len(self.calls))]
        resumed = self.calls[number].get("resumed", [])
        self.calls[number] = self.calls[number] | {
            "resumed": [*resumed, self._with_versions(call, versions)]
        }
        self._write()
