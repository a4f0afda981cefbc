"""Taking a result folder back to a checkpoint. Whatever that cuts off is kept in a subfolder."""

import shutil
from functools import cached_property
from itertools import count
from pathlib import Path

from femag.core.log import logger
from femag.formats import series
from femag.formats.files import atomic_path, writing


class Keeper:
    """The subfolder `rewoundN` of a result folder. It is made when there is something to keep."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @cached_property
    def _path(self) -> Path:
        path = next(p for n in count(1) if not (p := self._folder / f"rewound{n}").exists())
        path.mkdir()
        if (record := self._folder / "run.json").exists():
            shutil.copy(record, path)
        logger.info("what came after the checkpoint is kept in %s", path)
        return path

    def _place_of(self, file: Path) -> Path:
        place = self._path / file.relative_to(self._folder)
        place.parent.mkdir(exist_ok=True)
        return place

    def copy(self, file: Path) -> None:
        """Keep a file as it is, before it is shortened."""
        with writing(self._folder):
            copy_whole(file, self._place_of(file))

    def take(self, file: Path) -> None:
        """Move a file out of the result folder."""
        with writing(self._folder):
            shutil.move(file, self._place_of(file))

    def list_snapshots(self, entries: list[tuple[float, str]]) -> None:
        """List the snapshots that it has taken, for ParaView."""
        with writing(self._folder):
            series.write(self._path / "snapshots.pvd", entries)


def copy_whole(source: Path, target: Path) -> None:
    """Copy a file, so that a kill leaves either all of the copy or none."""
    with atomic_path(target) as partial:
        shutil.copyfile(source, partial)
