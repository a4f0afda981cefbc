"""Which files in a result folder femag has written. It deletes or moves no others."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, takewhile
from pathlib import Path

from femag.formats import record, records, series, vtk
from femag.formats.checkpoint import Checkpoint, DamagedError

#: The mesh goes to the first of these that is free, and has its format's ending.
MESH_NAMES = ("mesh.vtu", "mesh.femag.vtu", "mesh.vti", "mesh.femag.vti")
#: The endings of the snapshots that have no pieces.
_WHOLE = (".vtu", ".vti")
_CHECKPOINT = re.compile(r"checkpoint(\.new|\.previous|\.call\d+)?\.npz")
_OF_A_CALL = re.compile(r"checkpoint\.call(\d+)\.npz|path\.call(\d+)\.tsv")
_SNAPSHOT = re.compile(r"(\.)?(\d{6,})(_\d+)?\.(?:p?vtu|vti)(?(1)\.[0-9a-f]{8}\.partial)")


def _head(path: Path) -> bytes:
    with suppress(OSError), open(path, "rb") as file:
        return file.read(1024)
    return b"?"


def _is_table(path: Path) -> bool:
    return b"# femag table" in _head(path)[:30]


def _is_field(path: Path) -> bool:
    head = _head(path)
    return b'"femag_format"' in head or head.startswith(vtk.HEAD.format(vtk.PIECES).encode())


def _is_checkpoint(path: Path) -> bool:
    with suppress(DamagedError):
        return "driver" in Checkpoint.read(path).notes
    return False


def snapshot_files(
    folder: Path, first: int = 0, sure: bool = True
) -> Iterator[tuple[int, list[Path]]]:
    """Yield the numbers of the snapshots from `first` on, and femag's files of each.

    A field that a user has saved among them is neither listed nor has a time. Nor has a snapshot
    of version 0.1 whose list is lost, so without `sure` such files count.
    """
    by_number = defaultdict(list)
    for path in folder.glob("snapshots/*"):
        if found := _SNAPSHOT.fullmatch(path.name):
            by_number[int(found[2])].append(path)
    listed = {Path(name).stem for _, name in series.read(folder / "snapshots.pvd")}
    last = max((int(stem) for stem in listed if stem.isdigit()), default=-1)
    for number in takewhile(lambda n: n in by_number or n <= last, count(first)):
        files = [p for p in by_number[number] if p.suffix == ".partial" or _is_field(p)]
        if any(path.stem == f"{number:06d}" and path.suffix in _WHOLE for path in files):
            files = [path for path in files if "_" not in path.name]
            if sure and f"{number:06d}" not in listed:
                files = [p for p in files if p.suffix not in _WHOLE or vtk.time_of(p) is not None]
        if files:
            yield number, files


def is_series(path: Path) -> bool:
    """Tell whether a `.pvd` file is femag's list of snapshots, or what a crash has left of it."""
    names = [name for _, name in series.read(path)]
    if not names:
        return vtk.HEAD.format("Collection").encode().startswith(_head(path).rstrip(b"\0")[:100])
    return all(re.fullmatch(r"snapshots/\d{6,}\.(p?vtu|vti)", name) for name in names)


def files_of_calls(folder: Path) -> list[tuple[int, Path]]:
    """Return the files that keep the end of one call, each with that call's number."""
    return [
        (int(found[1] or found[2]), path)
        for path in folder.glob("*.call*")
        if (found := _OF_A_CALL.fullmatch(path.name)) and (found[1] or _is_table(path))
    ]


def _rewound(folder: Path, run: str) -> list[Path]:
    """Return the files that the resumes of a run have kept."""
    subfolders = (path for path in folder.glob("rewound*") if path.name[7:].isdigit())
    ours = (path for path in subfolders if (record.load(path / "run.json") or {}).get("id") == run)
    return [file for path in ours for file in results(path)]


def results(folder: Path) -> list[Path]:
    """Return femag's files: the checkpoints first, and the record last."""
    notes = folder / "run.json"
    recorded = record.load(notes)
    checkpoints = [
        path
        for path in folder.glob("checkpoint*.npz")
        if _CHECKPOINT.fullmatch(path.name) and (recorded or _is_checkpoint(path))
    ]
    table, path_table = folder / "table.tsv", folder / "path.tsv"
    damaged = b'"format": 1' in _head(notes)[:20] or not _head(notes).strip(b"\0")
    ran = bool(recorded or checkpoints or (damaged and _is_table(table)))
    mesh = folder / (recorded or {}).get("mesh file", MESH_NAMES[0])
    known = {
        folder / "snapshots.pvd": ran and is_series(folder / "snapshots.pvd"),
        table: ran or _is_table(table),
        path_table: _is_table(path_table),
        mesh: ran and mesh.name in MESH_NAMES and _is_field(mesh),
        notes: bool(recorded) or (ran and damaged),
    }
    snapshots = [path for _, files in snapshot_files(folder) for path in files] if ran else []
    snapshots += records.listed(folder) if ran else []
    paths = [path for _, path in files_of_calls(folder) if path.suffix == ".tsv"]
    rewound = _rewound(folder, recorded["id"]) if recorded else []
    others = [path for path, ours in known.items() if ours and path.is_file()]
    return checkpoints + snapshots + paths + rewound + others
