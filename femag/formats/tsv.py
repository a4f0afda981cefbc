"""The file format of tables: two comment lines, a line of names, and tab-separated numbers.

Format 2 is written only for a table with text or complex numbers. Its third comment line has the
kind of each column.
"""

import csv
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from femag.core import checks, text
from femag.core.errors import InputError
from femag.core.types import Array

FORMAT = 2
_KINDS = {"f": "real", "c": "complex", "U": "text"}
_ESCAPES = {"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"}
_WHOLE_NUMBER = re.compile(r"-?\d\.\d{16}e[+-]\d\d+|nan|-?inf")


def _escape(name: str) -> str:
    """Keep a name one cell of text: a spreadsheet would run one that starts like a formula."""
    name = name.translate(str.maketrans(_ESCAPES))
    name = "'" * (name[:1] in "=+-@' ") + name
    return '"' + name.replace('"', '""') + '"' if re.search(r'["#]|\s$', name) else name


def _unescape(cell: str) -> str:
    plain = {escaped: character for character, escaped in _ESCAPES.items()}
    return re.sub(r"\\[\\tnr]", lambda found: plain[found[0]], cell.removeprefix("'"))


#: What reads a cell of each kind of column. Real numbers are the rule.
_READERS: dict[str, Callable[[str], object]] = {"text": _unescape, "complex": complex}


def header(units: dict[str, str]) -> bytes:
    """Return the lines above the numbers."""
    names, listed = ("\t".join(map(_escape, words)) for words in (units, units.values()))
    return f"# femag table, format 1\n# units: {listed}\n{names}\n".encode()


def lines(rows: Iterable[Iterable[float]]) -> bytes:
    """Return rows, with all the digits of a float64."""
    return "".join("\t".join([f"{value:.16e}" for value in row]) + "\n" for row in rows).encode()


def text_of(columns: dict[str, Array], units: dict[str, str]) -> bytes:
    """Return a whole table's file."""
    kinds = [_KINDS[values.dtype.kind] for values in columns.values()]
    if set(kinds) == {"real"}:
        return header(units) + lines(np.column_stack(list(columns.values())).tolist())
    _, listed, names, _ = header(units).decode().split("\n")
    head = ["# femag table, format 2", listed, "# kinds: " + "\t".join(kinds), names]
    cells = [
        [_escape(value) if kind == "text" else f"{value:.16e}" for value in values.tolist()]
        for kind, values in zip(kinds, columns.values(), strict=True)
    ]
    return "".join(
        f"{line}\n" for line in [*head, *map("\t".join, zip(*cells, strict=True))]
    ).encode()


def read(path: Path) -> tuple[dict[str, str], Array, bool]:
    """Return `{name: unit}`, the rows, and whether a last row that was cut short is left out."""
    try:
        content = text.decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    columns, units, cut = parse(content, path)
    return units, np.column_stack(list(columns.values())), cut


def is_own(content: str) -> bool:
    """Tell whether a text is in this format, and has not been saved anew with commas."""
    found = re.search(r'^"?# units: .*', content[:100_000], re.MULTILINE)
    if found is None:
        return False
    return "\t" in found[0] or ("# femag table" in content[:30] and not re.search("[,;]", found[0]))


def parse(content: str, path: Path) -> tuple[dict[str, Array], dict[str, str], bool]:
    """Return the columns of a file's text, their units, and whether the last row was cut short."""
    version = re.search(r"# femag table, format (\d+)", content[:200])
    if version and int(version[1]) > FORMAT:
        raise InputError(f"{path} has table format {version[1]}; upgrade femag to read it")
    names: list[str] = []
    units: list[str] = []
    readers: list[Callable[[str], object]] = []
    rows = []
    cut = False
    all_lines = content.split("\n")
    for number, line in enumerate(all_lines, start=1):
        if not line.strip(' \t"'):
            continue
        cells = (
            next(csv.reader([line.strip()], delimiter="\t"))
            if '"' in line
            else line.strip().split("\t")
        )
        if line.lstrip().startswith(("#", '"# units:', '"# femag table')):
            if cells[0].startswith("# units:"):
                units = [_unescape(cell.strip()) for cell in [cells[0][8:], *cells[1:]]]
            elif cells[0].startswith("# kinds:"):
                kinds = [cells[0][8:].strip(), *cells[1:]]
                readers = [_READERS.get(kind, float) for kind in kinds]
        elif not names:
            names = [_unescape(cell if '"' in line else cell.strip()) for cell in cells]
            if len(set(names)) < len(names) or all(map(_is_number, names)):
                raise InputError(f"{path}, line {number}: this must name each column once")
            readers = readers if len(readers) == len(names) else [float] * len(names)
        elif (
            version
            and number == len(all_lines)
            and (len(cells) < len(names) or not _is_whole(cells[-1], readers[-1]))
        ):
            cut = True
        elif len(cells) != len(names):
            raise InputError(
                f"{path}, line {number}: {len(cells)} values stand under {len(names)} column "
                "names; a table is separated by tabs"
            )
        else:
            try:
                rows.append([read(cell) for read, cell in zip(readers, cells, strict=True)])
            except ValueError:
                wrong = checks.show(
                    next(
                        c
                        for c, r in zip(cells, readers, strict=True)
                        if r is not _unescape and not _is_number(c, r)
                    )
                )
                raise InputError(
                    f"{path}, line {number}: {wrong} is no number; use a decimal point, and tabs "
                    "between the columns"
                ) from None
    if not names:
        raise InputError(f"{path} holds no table")
    units = units if len(units) == len(names) else [""] * len(names)
    columns: dict[str, Array] = {
        name: np.array([row[k] for row in rows]) for k, name in enumerate(names)
    }
    return columns, dict(zip(names, units, strict=True)), cut


def _is_whole(cell: str, read: Callable[[str], object]) -> bool:
    """Tell whether a file's last cell has kept all its digits."""
    return read is not float or _WHOLE_NUMBER.fullmatch(cell) is not None


def _is_number(cell: str, read: Callable[[str], object] = float) -> bool:
    try:
        read(cell)
    except ValueError:
        return False
    return True
