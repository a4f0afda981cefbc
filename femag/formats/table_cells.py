"""The cells of other programs' tables: where a line parts, and what each cell holds."""

import csv
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property, partial

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array

#: The kinds of cell. A `GAP` says in words that a value is missing. A `NUMBER` is meant as one,
#: though it may yet prove unreadable.
EMPTY = " "
GAP = "?"
NUMBER = "0"
TEXT = "a"

_GAPS = {"{}", "#n/a", "n/a", "n.a.", "na", "null", "none", "-", "--", "---", "–", "—"}
_DATE = (
    r"(\d{4})[/-](\d\d)[/-](\d\d)(?:[-T ](\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(Z|[-+]\d\d:?\d\d)?)?"
)
#: What a spreadsheet shows in place of a number that it could not compute.
ERROR = r"#(?:N/A|[A-Z/0]+[!?])"
_DIGITS = r"(?!\d\d?\.\d\d?\.\d\d)[-+−]?(?:\d|[.,]\d)[\d.,'\s]*(?:[eE][-+−]?\d*|[dD][-+]?\d+)?"
_MEANT_AS_NUMBER = re.compile(rf"{_DIGITS}|{_DATE}|{ERROR}|(?i:[-+]?(?:nan|inf|infinity))")
#: What may set thousands apart beside a point or a comma: an apostrophe, or a blank of any width.
_APART = "' \u00a0\u2009\u202f"
#: By the decimal mark: the other mark, and a whole part whose thousands are set apart.
_GROUPED = {
    mark: (other, re.compile(rf"[-+−]?[1-9]\d{{0,2}}(?:[{other}{_APART}]\d{{3}})+(?:[{mark}]\d*)?"))
    for mark, other in (".,", ",.")
}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_BETWEEN_BLANKS = re.compile(r'"([^"]*)"|(\d{4}[/-]\d\d[/-]\d\d \d\d:\S+|\S+)')


def split(line: str, separator: str | None) -> list[str]:
    """Return a line's cells. The separator `None` stands for blanks."""
    if separator is None:
        return [quoted or bare for quoted, bare in _BETWEEN_BLANKS.findall(line)]
    cells = line.split(separator)
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def narrow(text: str) -> str:
    """Return text with ASCII in place of the full-width signs that East Asian keyboards give."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def kind_of(cell: str) -> str:
    """Return the kind of a cell."""
    if not cell:
        return EMPTY
    if cell.lower() in _GAPS:
        return GAP
    return NUMBER if _MEANT_AS_NUMBER.fullmatch(narrow(cell)) else TEXT


@dataclass
class Line:
    """A line of a file, with its number there."""

    number: int
    text: str
    separator: str | None = None

    @cached_property
    def cells(self) -> list[str]:
        """Its cells. Between blanks, a remark may follow them."""
        text = self.text if self.separator else re.sub(r"\s#\s.*", "", self.text)
        return split(text, self.separator)

    @cached_property
    def kinds(self) -> str:
        """One letter for each cell's kind."""
        return "".join(map(kind_of, self.cells))


def _numbers_between(line: str, separator: str | None) -> int:
    """Count the numbers into which a separator cuts a line; none if it does not part them."""
    cells = split(re.sub(r'"[^"]*"', "0", line), separator)
    # Then blanks part the numbers, and this sign stands within or among them.
    joined = any(re.fullmatch(r"[-+.,\deE]+(\s+[-+.,\deE]+)+", cell) for cell in cells)
    if len(cells) < 2 or (joined and separator != ";"):
        return 0
    return list(map(kind_of, cells)).count(NUMBER)


def separator_of(lines: list[str]) -> str | None:
    """Return what parts the cells in most of the last lines with numbers; `None` for blanks."""
    votes: list[str | None] = []
    for line in reversed(lines[-50:]):
        best = max("\t;,", key=partial(_numbers_between, line))
        votes += [s for s in (best, None) if _numbers_between(line, s)][:1]
    if not votes:  # There is one column, or no row yet.
        return next((s for s in ";\t," if s in "".join(lines[-1:])), None)
    return max([";", "\t", ",", None], key=votes[:3].count)


def _value(cell: str, mark: str) -> float | None:
    """Return a cell's number, with that decimal mark, or `None`. A date gives seconds from 1970."""
    other, grouped = _GROUPED[mark]
    cell = narrow(cell)
    plain = re.sub(f"[{other}{_APART}]", "", cell) if grouped.fullmatch(cell) else cell
    if other not in plain:
        with suppress(ValueError):
            return float(plain.replace(mark, ".").replace("−", "-").lower().replace("d", "e"))
    date = re.fullmatch(_DATE, cell)
    if date:
        year, month, day, time, zone = date.groups("")
        with suppress(ValueError):
            moment = datetime.fromisoformat(f"{year}-{month}-{day}T{time or '00:00'}{zone}")
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return None


def _marks_shown(cells: Iterable[str]) -> dict[str, str]:
    """Return each decimal mark that some cell needs, with such a cell."""
    shown: dict[str, str] = {}
    for cell in cells:
        for mark, other in (".,", ",."):
            can_tell = mark not in shown and (mark in cell or cell.count(other) > 1)
            if can_tell and _value(cell, other) is None and _value(cell, mark) is not None:
                shown[mark] = cell
    return shown


def _is_doubtful(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark, as 10.000 is."""
    return re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell) is not None


def columns_of(rows: list[Line], width: int, decimal: str | None) -> list[Array]:
    """Return the columns of some rows: of text where most cells are text, and else of numbers."""
    columns = [[row.cells[k] if k < len(row.cells) else "" for row in rows] for k in range(width)]
    kinds = ["".join(row.kinds[k : k + 1] for row in rows) for k in range(width)]
    numeric = [k for k in range(width) if kinds[k].count(TEXT) <= kinds[k].count(NUMBER)]
    shown_in = {k: _marks_shown(columns[k]) for k in numeric}
    shown: dict[str, str] = {}
    for marks in shown_in.values():
        for mark, cell in marks.items():
            shown.setdefault(mark, cell)
    # Semicolons part the cells where commas are decimal marks.
    usual = "," if rows and rows[0].separator == ";" else "."
    mark = decimal or next(iter(shown), usual)
    result = []
    for k, cells in enumerate(columns):
        if k not in numeric:
            result.append(np.array(cells, str))
            continue
        sure = decimal is not None or mark in shown_in[k]
        values = []
        for row, cell in zip(rows, cells, strict=True):
            value = np.nan if not cell or cell.lower() in _GAPS else _value(cell, mark)
            if value is None and decimal is None and not _is_doubtful(cell):
                value = _value(cell, _GROUPED[mark][0])
            if value is None or (not sure and mark not in cell and _is_doubtful(cell)):
                raise InputError(f"line {row.number}: {_fault(cell, mark, shown)}")
            values.append(value)
        result.append(np.array(values, float))
    return result


def _fault(cell: str, mark: str, shown: dict[str, str]) -> str:
    """Say why a cell is not read as a number."""
    name = checks.show(cell)
    choose = "pass decimal='.' or decimal=','"
    if _is_doubtful(cell) and mark in shown:
        return (
            f"{name} is no number if {shown[mark]!r} is, unless it sets thousands apart; and "
            f"{shown[mark]!r} is no number if it does not. If it does, pass decimal={mark!r}"
        )
    if _is_doubtful(cell):
        return f"{name} is no number of certain size, since it may set thousands apart; {choose}"
    if _value(cell, _GROUPED[mark][0]) is not None:
        return f"{name} is no number with the decimal mark {mark!r}; pass the other"
    return f"{name} is no number, and most of its column are; mend it, or leave the cell empty"
