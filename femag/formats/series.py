"""The `.pvd` file that lists snapshots with their times, for ParaView."""

from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from femag.formats.files import atomic, insert_before_tail
from femag.formats.vtk import HEAD

_TAIL = b"</Collection>\n</VTKFile>\n"


def _line(t: float, name: str) -> bytes:
    return f'<DataSet timestep="{t!r}" file={quoteattr(name)}/>\n'.encode()


def write(path: Path, entries: list[tuple[float, str]]) -> None:
    """Write the whole list."""
    with atomic(path) as file:
        file.write(f"{HEAD.format('Collection')}<Collection>\n".encode())
        file.writelines([*(_line(*entry) for entry in entries), _TAIL])


def extend(path: Path, entries: list[tuple[float, str]]) -> None:
    """Add the last of the entries to a file that lists the others."""
    if len(entries) == 1 or not insert_before_tail(path, _line(*entries[-1]), _TAIL):
        write(path, entries)


def read(path: Path) -> list[tuple[float, str]]:
    """Return the times and the files. Of a damaged list, that is as much as is whole."""
    entries = []
    try:
        with open(path, "rb") as file:
            for _, entry in ElementTree.iterparse(file):
                if entry.tag == "DataSet":
                    entries.append((float(entry.get("timestep", 0)), entry.attrib["file"]))
    except (OSError, ElementTree.ParseError, KeyError, ValueError):
        pass
    return entries
