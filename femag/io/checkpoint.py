"""Checkpoints: a NumPy archive of nodal arrays in the mesh's own order, with notes in JSON."""

import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, look_up
from femag.core.types import Array, Notes
from femag.discretisation.domain import Domain
from femag.discretisation.transfer import nearest
from femag.io.files import atomic

FORMAT = 1


class DamagedError(InputError):
    """A checkpoint that does not pass its checksums."""


@dataclass
class Checkpoint:
    """Notes, which all ranks hold, and arrays, which only rank 0 does."""

    notes: Notes
    arrays: dict[str, Array]

    def put(self, name: str, domain: Domain, values: Array) -> None:
        """Store the values of a domain's owned nodes."""
        parts = domain.comm.gather((domain.ids, values))
        if parts is not None:
            ids, whole = (np.concatenate(part) for part in zip(*parts, strict=True))
            self.arrays |= {f"{name}.ids": np.sort(ids), name: whole[np.argsort(ids)]}

    def get(self, name: str, domain: Domain) -> Array:
        """Return stored values for a domain's owned nodes, on any number of ranks.

        Where `Ms` is a mask and the cells were cut otherwise, the magnet may have gained some
        nodes. Those take the nearest one's value.
        """
        shape = domain.comm.bcast(self.arrays[name].shape[1:] if self.arrays else None)
        ids = self.arrays.get(f"{name}.ids", np.empty(0, np.int64))
        values = self.arrays.get(name, np.empty((0, *shape)))
        values, known = look_up(domain.comm, ids, values, domain.ids)
        if anywhere(domain.comm, not known.all()):
            warn(
                "the checkpoint is of version 0.1, whose cells gave this mask of Ms a slightly "
                "different outline; the new nodes take their neighbours' values"
            )
            values[~known] = nearest(domain, known, domain.positions[~known])(values)
        return values

    def write(self, path: Path) -> None:
        """Write it, on rank 0."""
        notes = np.frombuffer(json.dumps({"format": FORMAT, **self.notes}).encode(), np.uint8)
        with atomic(path, sync=True) as file:
            np.savez(file, allow_pickle=False, notes=notes, **self.arrays)

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        """Read one, on rank 0."""
        try:
            with open(path, "rb") as file:
                if zipfile.ZipFile(file).testzip() is not None:
                    raise zipfile.BadZipFile("a checksum is wrong")
                file.seek(0)
                arrays = dict(np.load(file, allow_pickle=False))
            notes = json.loads(arrays.pop("notes").tobytes())
            version = int(notes["format"])
        except (
            OSError,
            ValueError,
            KeyError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise DamagedError(f"the checkpoint {path} is damaged ({error})") from None
        if version > FORMAT:
            raise InputError(f"{path} has checkpoint format {version}; upgrade femag to read it")
        return cls(notes, arrays)
