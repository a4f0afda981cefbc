"""The checkpoints of a result folder: the latest, the one before, and the end of each call."""

from pathlib import Path

from femag.core.errors import InputError
from femag.core.parallel import Comm, collective
from femag.formats.checkpoint import Checkpoint, DamagedError
from femag.formats.files import writing
from femag.formats.stored.checkpoints import with_present_notes
from femag.output import ownership
from femag.output.rewinding import Keeper, copy_whole

#: From the newest to the oldest.
NAMES = ("checkpoint.new.npz", "checkpoint.npz", "checkpoint.previous.npz")


class Checkpoints:
    """Those in one folder. Only rank 0 calls anything here but `write`."""

    def __init__(self, folder: Path) -> None:
        self.path = folder

    def write(self, comm: Comm, checkpoint: Checkpoint, keep_as: int | None) -> None:
        """Write a checkpoint, and keep the one before. `keep_as` numbers a lasting copy."""
        fresh, latest, previous = (self.path / name for name in NAMES)
        if keep_as is not None:
            checkpoint.write(comm, self._end_of(keep_as))
        checkpoint.write(comm, fresh)
        with collective(comm), writing(latest):
            if comm.rank == 0:
                if latest.exists():
                    latest.replace(previous)
                fresh.replace(latest)

    def _newest(self) -> tuple[str, Checkpoint | None, list[str]]:
        """Return the newest whole checkpoint with its name, and what is wrong with newer ones."""
        damaged: list[str] = []
        for name in NAMES:
            if (self.path / name).exists():
                try:
                    return name, Checkpoint.read(self.path / name), damaged
                except DamagedError as error:
                    damaged.append(str(error))
        return "", None, damaged

    def latest(self) -> Checkpoint | None:
        """Return the newest checkpoint that is whole, if there is any."""
        _, found, damaged = self._newest()
        if found is not None:
            found.notes["damaged"] = damaged
            return self._with_present_notes(found)
        if damaged:
            raise InputError(f"{damaged[0]}, and no earlier one is whole; run without resume=True")
        return None

    def _end_of(self, call: int) -> Path:
        return self.path / f"checkpoint.call{call}.npz"

    def finished(self, call: int) -> Checkpoint | None:
        """Return the checkpoint at the end of an earlier call, if it was kept."""
        path = self._end_of(call)
        return self._with_present_notes(Checkpoint.read(path)) if path.exists() else None

    def _with_present_notes(self, found: Checkpoint) -> Checkpoint:
        return with_present_notes(found, self.path, self._end_of(found.notes["call"]))

    def forget_calls(self, first: int, keeper: Keeper) -> None:
        """Make the end of the call before `first` the latest checkpoint, and a lasting one."""
        end = self._end_of(first - 1)
        name, latest, _ = self._newest()
        if latest is not None and latest.notes["call"] < first:
            copy_whole(self.path / name, end)
            return
        for name in NAMES:
            if (self.path / name).exists():
                keeper.take(self.path / name)
        copy_whole(end, self.path / "checkpoint.npz")
        for call, path in ownership.files_of_calls(self.path):
            if call >= first:
                keeper.take(path)
