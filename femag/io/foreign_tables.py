"""Other programs' tables: lines of numbers under a header of any usual kind, or under none."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array

#: Each column's unit, the rows, whether a last row was cut short, and other names of columns.
type Parsed = tuple[dict[str, str], Array, bool, dict[str, str]]
type Line = tuple[int, str]

_COMMENT = re.compile(r'\s*"?\s*[#%]+\s*')
_IN_BRACKETS = r"\(([^()]*(?:\([^()]*\)[^()]*)*)\)|\[([^\[\]]*)\]|<([^<>]*)>"
_UNIT = re.compile(
    rf"{_IN_BRACKETS}|1|-|%|a\.u\.|deg|rad|(?:[fpnuµmckMGT]?(?:s|m|A|T|J|V|K|Hz|Oe|G|Ω|Ohm|eV|emu)"
    r"(?:\^?-?\d|[²³])?[/*· ]?)*"
)
_DATE = re.compile(r"(\d{4})[/-](\d\d)[/-](\d\d)(?:[-T ](\d\d):(\d\d)(?::(\d\d))?)?")
_ERROR = re.compile(r'[\s"]*#(N/A|[A-Z/0]+[!?])')
_MISSING = ("", "{}", "#N/A", "N/A", "NA")


def _number(cell: str, comma: bool) -> float | None:
    """Return a cell's value, or `None` if it is text. A date becomes seconds since 1970."""
    if cell in _MISSING:
        return np.nan
    plain = cell.replace(",", ".") if comma and "." not in cell else cell
    with suppress(ValueError):
        if "_" not in plain:
            return float(plain.replace("−", "-").replace("D", "E").replace("d", "e"))
    with suppress(ValueError):
        if date := _DATE.fullmatch(cell):
            year, month, day, hour, minute, second = map(int, date.groups("0"))
            return datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
    return None


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [a or b for a, b in re.findall(r'"([^"]*)"|(\S+)', line)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]


def _separator(lines: list[Line]) -> str | None:
    """Return what parts the cells in the last lines; `None` for blanks."""
    sample = [re.sub(r'"[^"]*"', "0", line) for _, line in lines[-3:]]
    for separator in ";\t,":
        if separator in "".join(sample):
            blanks = any(re.search(r"\d +[-+.\d]", _DATE.sub("0", line)) for line in sample[-1:])
            return None if separator == "\t" and blanks and len(lines) > 1 else separator
    return None


def _headings(line: str, separator: str | None) -> Iterator[list[str]]:
    """Yield the ways to cut a line into the cells of a header."""
    if _COMMENT.match(line):
        line = re.sub(r"^(columns|units):\s*", "", _COMMENT.sub("", line, 1), flags=re.IGNORECASE)
    if separator is not None:
        yield _split(line, separator)
    line = line.strip()
    yield [line]
    yield from (_split(line, other) for other in "\t;," if other in line)
    yield re.split(r"\s{2,}", line)
    yield [found[0] for found in re.finditer(rf"\S+(?:\s+(?:{_IN_BRACKETS}))?", line)]
    yield _split(line, None)


def _bare(unit: str) -> str:
    found = re.fullmatch(_IN_BRACKETS, unit)
    return "".join(found.groups("")).strip() if found else unit


def _label(names: list[str], units: list[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Return each column's unit by a name of its own, and the headings that differ from those."""
    labelled, aliases = dict[str, str](), dict[str, str]()
    for i, (heading, unit) in enumerate(zip(names, units, strict=True)):
        name = heading or f"column_{i + 1}"
        found = re.fullmatch(rf"(.+?)(\s*)({_IN_BRACKETS})", name)
        # Without a blank, brackets are as likely an index or an argument, as in m[0] or E(t).
        if found and not unit:
            inner = _bare(found[3])
            if found[2] or (_UNIT.fullmatch(inner) and not inner.isdigit()):
                name, unit = found[1], inner
        unique, number = name, 1
        while unique in labelled:
            unique = f"{name}_{(number := number + 1)}"
        labelled[unique], aliases[heading] = unit, aliases.get(heading, unique)
    return labelled, {key: name for key, name in aliases.items() if key not in labelled}


def _lacks_exponent(cell: str, above: str) -> bool:
    """Tell whether a program's last number has lost the exponent that the one above it has."""
    whole = r"e[-+]\d\d+$"
    return bool(re.search(whole, above) and not re.search(whole, cell) and cell != "0")


def _rows(
    lines: list[Line], separator: str | None, path: Path, open_end: bool
) -> tuple[Array, bool]:
    """Parse lines of numbers. With an `open_end`, the last may be cut short."""
    cells = [_split(line, separator) for _, line in lines]
    width = len(cells[0]) if cells else 0
    flat = [cell for row in cells for cell in row if "," in cell or "." in cell]
    commas = [cell for cell in flat if "," in cell]
    # A decimal comma is taken only where it can be no separator of thousands.
    comma = separator is not None and len(commas) == len(flat)
    if separator != ";" and all(re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+", c) for c in commas):
        comma = False
    rows: list[list[float | None]] = []
    for (number, _), row in zip(lines, cells, strict=True):
        values = [_number(cell, comma) for cell in row]
        last = open_end and rows and number == lines[-1][0]
        if last and (len(row) < width or None in values or _lacks_exponent(row[-1], cells[-2][-1])):
            return np.array(rows), True
        if None in values:
            raise InputError(
                f"{path}, line {number}: {checks.show(row[values.index(None)])} is no number; use "
                "a decimal point, or semicolons between numbers with a decimal comma"
            )
        while len(row) > width and not row[-1]:
            row.pop()
        if len(row) != width and (len(row) > width or any(cells[0][len(row) :])):
            raise InputError(f"{path}, line {number}: {len(row)} values, where {width} should be")
        rows.append((values + [np.nan] * width)[:width])
    return np.array(rows, float).reshape(len(rows), width), False


def _oommf(content: str, path: Path) -> Parsed:
    """Read an ODT file. Several tables in it are joined, with NaN where one lacks a column."""
    tables: list[tuple[list[str], list[str], list[Line]]] = []
    for number, line in enumerate(re.sub(r"\\\n#?", " ", content).split("\n"), start=1):
        if found := re.match(r"\s*#\s*(Columns|Units):(.*)", line, re.IGNORECASE):
            words = ["".join(w) for w in re.findall(r'\{([^}]*)\}|"([^"]*)"|(\S+)', found[2])]
            if found[1].lower() == "columns":
                tables.append((words, [""] * len(words), []))
            elif tables:
                tables[-1][1][:] = words
        elif tables and line.strip() and not _COMMENT.match(line):
            tables[-1][2].append((number, line))
    if not tables:
        raise InputError(f"{path} holds no table: it has no line `# Columns:`")
    units, parts, cut = dict[str, str](), [], False
    for names, own, lines in tables:
        open_end = lines is tables[-1][2] and not re.search(r"(\n|Table End)\s*$", content)
        if open_end and lines:  # OOMMF ends every row, so this one may lack digits.
            lines, cut = lines[:-1], True
        rows = _rows(lines, None, path, False)[0]
        if len(own) != len(names) or (lines and rows.shape[1] != len(names)):
            raise InputError(f"{path}: its rows or units do not match its {len(names)} columns")
        labelled = _label(names, own)[0]
        units |= labelled
        parts.append(dict(zip(labelled, rows.reshape(-1, len(names)).T, strict=True)))
    blocks = [
        np.column_stack([part.get(name, np.nan * next(iter(part.values()))) for name in units])
        for part in parts
    ]
    short = {name: name.rpartition(":")[2].replace("Simulation time", "t") for name in units}
    counts = Counter(short.values())
    aliases = {
        word: name for name, word in short.items() if counts[word] == 1 and word not in units
    }
    return units, np.concatenate(blocks), cut, aliases


def parse(content: str, path: Path) -> Parsed:
    """Read a table from a file's text."""
    if re.match(r"\s*#\s*(ODT|Table Start)", content):
        return _oommf(content, path)
    lines = [
        (number, line)
        for number, line in enumerate(content.split("\n"), start=1)
        if line.strip(' \t,;"') and not re.fullmatch(r'"?sep=."?', line.strip())
    ]
    plain = [line for line in lines if not _COMMENT.match(line[1]) or _ERROR.match(line[1])]
    separator = _separator(plain or lines)

    def numeric(line: str) -> list[bool]:
        cells = [cell for cell in _split(line, separator) if cell]
        return [_number(cell, True) is not None for cell in cells]

    def under_names(i: int) -> bool:
        names = numeric(plain[i - 1][1]) if i else []
        return len(names) == len(numeric(plain[i][1])) > 1 and not any(names)

    first = next((i for i, (_, line) in enumerate(plain) if all(numeric(line))), len(plain))
    # A row that begins with a number, or stands under a header, is data even if it holds text.
    while (
        first
        and any(kinds := numeric(plain[first - 1][1]))
        and ((kinds[0] and len(kinds) > 1) or first == len(plain) > 1 or under_names(first - 1))
    ):
        first -= 1
    body = plain[first:]
    above = [line for number, line in lines if not body or number < body[0][0]]
    rows, cut = _rows(body, separator, path, open_end=not content.endswith("\n"))
    if not body:
        if len(plain) > 1 or not above or not (separator or _COMMENT.match(above[-1])):
            raise InputError(f"{path} holds no table: no line of it is a row of numbers")
        rows = np.empty((0, len(_split(_COMMENT.sub("", above[-1], 1), separator))))
    used = np.flatnonzero(~np.isnan(rows).all(axis=0))
    names, units = _header(above, separator, rows.shape[1], used)
    if not any(names) and first and separator:
        count = len([cell for cell in _split(plain[first - 1][1], separator) if cell])
        decimals = all(re.fullmatch(r"-?\d+,\d+\s*", line) for _, line in body)
        if count > 1 or (decimals and "," not in plain[first - 1][1]):
            raise InputError(
                f"{path}, line {plain[first][0]}: {len(used)} values stand under {count} names"
            )
    keep = [k for k in range(rows.shape[1]) if names[k] or k in used] or list(range(rows.shape[1]))
    labelled, aliases = _label([names[k] for k in keep], [_bare(units[k]) for k in keep])
    return labelled, rows[:, keep], cut, aliases


def _header(
    above: list[str], separator: str | None, width: int, used: Array
) -> tuple[list[str], list[str]]:
    """Find the names and the units among the lines above the numbers, from the last one up."""
    fitting, blank = [], [""] * width
    for line in reversed(above):
        for cells in _headings(line, separator):
            if "=" in cells:  # A parameter of the run.
                continue
            spare = width - len(cells) if separator and len(used) else 0
            if (
                not any(cells[width:])
                and len(cells) + spare >= width
                and used.max(initial=0) < len(cells)
            ):
                fitting.append((cells + blank)[:width])
                break
    # A title in a spreadsheet's first cell fills a row too, with empty cells.
    named = [sum(map(bool, cells)) > (len(used) > 1) for cells in fitting]
    if len(fitting) > 1 and named[1] and all(_UNIT.fullmatch(cell) for cell in fitting[0]):
        # Under a title in a comment, letters such as T and m are more likely names.
        letters = all(re.fullmatch("[A-Zm]", cell) for cell in fitting[0])
        if not (letters and _COMMENT.match(above[-1]) and "units" not in above[-1].lower()):
            return fitting[1], fitting[0]
    if not fitting or not named[0]:
        return blank, blank
    units_first = len(fitting) > 1 and any(re.match(r'"?# units:', line) for line in above)
    return fitting[0], fitting[1] if units_first else blank
