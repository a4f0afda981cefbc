"""Checkpoints: a NumPy archive of nodal arrays in the mesh's own order, with notes in JSON."""

import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import Comm, collective, largest, look_up
from femag.core.types import Array, Notes
from femag.discretisation.domain import Domain
from femag.formats import shared_archive
from femag.formats.files import atomic
from femag.formats.shared_archive import Member

#: Format 2 is format 1 with an adapted mesh among its arrays, and is written only for those.
FORMAT = 2
#: From so many nodes on, each rank writes and reads its own rows. The file is the same.
MIN_SHARED = 100_000


class DamagedError(InputError):
    """A checkpoint that does not pass its checksums."""


@dataclass
class Checkpoint:
    """Notes, which all ranks hold, and arrays: whole on rank 0, or in rows on all if `shared`."""

    notes: Notes
    arrays: dict[str, Array]
    shared: bool = False
    #: The file, and where its large arrays lie, until the ranks `fetch` them.
    unread: tuple[Path, dict[str, Member]] | None = None

    @classmethod
    def of(cls, notes: Notes, fields: dict[str, tuple[Domain, Array]]) -> "Checkpoint":
        """Make one of the values at some domains' owned nodes."""
        comm = next(iter(fields.values()))[0].comm
        shared = comm.size > 1 and any(d.global_size >= MIN_SHARED for d, _ in fields.values())
        arrays: dict[str, Array] = {}
        for name, (domain, values) in fields.items():
            homes = domain.ids * comm.size // (1 + int(largest(comm, domain.ids.max(initial=0))))
            leaving = (homes * shared == rank for rank in range(comm.size))
            parts = comm.alltoall([(domain.ids[some], values[some]) for some in leaving])
            ids, rows = (np.concatenate(part) for part in zip(*parts, strict=True))
            arrays |= {f"{name}.ids": np.sort(ids), name: rows[np.argsort(ids)]}
        return cls(notes, arrays, shared)

    @staticmethod
    def fetch(comm: Comm, found: "Checkpoint | None") -> "Checkpoint | None":
        """Give all ranks what rank 0 has `read`. Each reads its own rows of the large arrays."""
        about = comm.bcast(found and (found.notes, found.unread))
        if about is None:
            return None
        arrays = {} if found is None else found.arrays
        notes, (path, large) = about
        small = comm.bcast({name: rows[:0] for name, rows in arrays.items()})
        with collective(comm):
            large = {name: shared_archive.read_rows(comm, path, at) for name, at in large.items()}
        return Checkpoint(notes, small | arrays | large)

    def look_up(self, name: str, domain: Domain) -> tuple[Array, Array]:
        """Return stored values for a domain's owned nodes, and the mask of those that it has."""
        return look_up(domain.comm, self.arrays[f"{name}.ids"], self.arrays[name], domain.ids)

    def write(self, comm: Comm, path: Path) -> None:
        """Write it. All ranks must call this."""
        notes = np.frombuffer(json.dumps({"format": 1, **self.notes}).encode(), np.uint8)
        if self.shared:
            shared_archive.write(
                comm, path, {"notes": notes[: 0 if comm.rank else None]} | self.arrays
            )
            return
        with collective(comm):
            if comm.rank == 0:
                with atomic(path, sync=True) as file:
                    np.savez(file, allow_pickle=False, notes=notes, **self.arrays)

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        """Check one on rank 0, and read all but its large arrays."""
        try:
            with open(path, "rb") as file:
                archive = zipfile.ZipFile(file)
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("a checksum is wrong")
                large = {
                    name: at
                    for name, at in shared_archive.members(archive).items()
                    if at.shape[0] >= MIN_SHARED and name != "notes"
                }
                file.seek(0)
                stored = np.load(file, allow_pickle=False)
                arrays = {name: stored[name] for name in stored if name not in large}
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
        return cls(notes, arrays, unread=(path, large))
