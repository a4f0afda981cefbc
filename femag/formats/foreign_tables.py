"""Other programs' tables: blocks of rows, each under a header of any usual kind, or under none.

A line with a number in a cell of its own is a row, and never a header. So no datum can become a
name. Such lines are left out only where they plainly describe the measurement, as "Mass,5.2" does.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from femag.core.errors import InputError, warn
from femag.core.types import Array
from femag.formats import table_headers
from femag.formats.table_cells import (
    EMPTY,
    GAP,
    NUMBER,
    TEXT,
    Line,
    columns_of,
    separator_of,
    split,
)
from femag.formats.table_headers import Header, is_comment, is_unit, label, uncommented

#: A spreadsheet's heading whose unit stands in a second line of its cell.
_WRAPPED = re.compile(r'("[^"\n]*)\n([(\[][^"\n]*")')


@dataclass
class Parsed:
    """A table's columns and units, whether a last row was cut short, and other names of columns."""

    columns: dict[str, Array]
    units: dict[str, str]
    cut: bool = False
    aliases: dict[str, str] = field(default_factory=dict)


@dataclass
class _Block:
    """Rows that follow each other, and the other lines since the rows before."""

    above: list[Line]
    rows: list[Line]
    header: Header | None = None

    @cached_property
    def width(self) -> int:
        """The number of columns. Remarks may make some rows longer than others."""
        return max(len(self.rows[0].cells), *(len(row.kinds.rstrip(EMPTY)) for row in self.rows))

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold a number."""
        patterns = {row.kinds for row in self.rows}
        return sorted({k for kinds in patterns for k, kind in enumerate(kinds) if kind == NUMBER})

    def find_header(self, at: int | None = None) -> Header | None:
        """Return the header among the lines above, if one fits."""
        return table_headers.find(self.above, self.width, self.numeric, at)

    @cached_property
    def numbers_first(self) -> bool:
        """Whether a row starts with a number, as none in a list of settings does."""
        return any(_starts_with_number(row) for row in self.rows)


def _starts_with_number(line: Line) -> bool:
    return line.kinds.lstrip(EMPTY + GAP).startswith(NUMBER)


def _rows_among(lines: list[Line]) -> set[int]:
    """Return the numbers of the lines that hold a number. A unit may be 1, and is none."""
    rows = set()
    below = ""
    for line in reversed(lines):
        if NUMBER not in line.kinds or is_comment(line.text):
            continue
        over_numbers = (TEXT, NUMBER) in zip(line.kinds, below, strict=False)
        if not (over_numbers and all(map(is_unit, filter(None, line.cells)))):
            rows.add(line.number)
            below = line.kinds
    return rows


def _blocks(lines: list[Line]) -> list[_Block]:
    """Part the lines wherever something stands between two rows."""
    blocks: list[_Block] = []
    above: list[Line] = []
    rows = _rows_among(lines)
    for line in lines:
        if line.number not in rows:
            above.append(line)
        elif above or not blocks:
            blocks.append(_Block(above, [line]))
            above = []
        else:
            blocks[-1].rows.append(line)
    for block in blocks:
        # A sentence just above or below the rows may hold a number, as "End of run 3" does.
        shapes = Counter((len(row.cells), _starts_with_number(row)) for row in block.rows)
        width, numbers_first = max(shapes, key=lambda shape: (shape[1], shapes[shape]))
        fits = [len(row.cells) == width or _starts_with_number(row) for row in block.rows]
        if numbers_first:
            first = fits.index(True)
            end = len(fits) - fits[::-1].index(True)
            block.above += block.rows[:first]
            block.rows = block.rows[first:end]
    return blocks


def _after_settings(blocks: list[_Block]) -> list[_Block]:
    """Leave out the blocks that describe the measurement. From the first of data on, all count."""
    first = 0
    for later, block in enumerate(blocks):
        earlier = blocks[first]
        if earlier.numbers_first and earlier.width > 1:
            break
        if later > first and _ends_settings(block, blocks[first:later]):
            first = later
    if blocks[first].find_header() is None:  # Settings may stand between the names and the rows.
        blocks[first].above[:0] = [line for block in blocks[:first] for line in block.above]
    return blocks[first:]


def _ends_settings(block: _Block, earlier: list[_Block]) -> bool:
    """Tell whether a block starts the table, so that the earlier ones are no part of it."""
    start = earlier[0]
    names = start.find_header()
    header = block.find_header()
    if start.numbers_first:  # It is one column, or a count above the table.
        return block.width > 1
    if header is None:
        return block.numbers_first or (names is None and block.width != start.width)
    if names is None:
        return True
    if set(names.names) & set(header.names) - {""}:
        return False
    is_table = len(start.numeric) > 1 and len({len(row.cells) for row in start.rows}) == 1
    if not is_table and (block.numbers_first or block.width != start.width):
        return True
    if is_table or len(block.rows) <= 3 * sum(len(other.rows) for other in earlier):
        return False
    warn(
        f"the lines above line {header.line} are taken for settings, and left out; if they are "
        f"rows, pass header={names.line}"
    )
    return True


def _new_header(block: _Block, table: _Block) -> Header | None:
    """Return a block's header, unless what stands above it is a remark or a row of the table."""
    header = block.find_header()
    known = set(table.header.names if table.header else ()) - {""}
    if header is None or block.width != table.width or set(header.names) - {""} == known:
        return header
    lines = [line for line in block.above if line.number <= header.line]
    is_remark = all(is_comment(line.text) for line in lines)
    units = label(header.names, header.units)[0]
    names = [name for name in units if not name.startswith("column_")]
    if len(set(header.names)) == 1 or (lines[-1].separator or "") not in lines[-1].text:
        return None
    if any(map(is_unit, units.values())) or (is_remark and "\t" in lines[-1].text):
        return header
    # Symbols are short, and names start with a capital, while remarks are in plain words.
    known = set(label(list(known), [""] * len(known))[0])
    plausible = all(name in known or len(name) < 4 or not name.islower() for name in names)
    shared = bool(known & set(names))
    if is_remark:
        if plausible and not shared and known and all(len(name) < 4 for name in names):
            warn(f"line {header.line} is read as a remark, though it could name other columns")
        return header if plausible and shared else None
    if shared or block.numeric != table.numeric or (plausible and table.numbers_first):
        return header
    if not table.numbers_first:  # It starts with a word, as the rows do.
        return None
    taken = "the names of further columns" if lines[-1].separator else "a remark"
    warn(f"line {header.line} may be a remark or a header, and is read as {taken}")
    return header if lines[-1].separator else None


def _joined_by_header(blocks: list[_Block], header_line: int | None) -> list[_Block]:
    """Give each block its header, or else add its rows to the block before."""
    first = blocks[0]
    first.header = first.find_header(header_line) or table_headers.find(
        first.above[-1:], first.width, first.numeric, header_line, spare=True
    )
    if first.header is None:
        _require_no_names(first, header_line)
    tables = [first]
    for block in blocks[1:]:
        table = tables[-1]
        is_summary = table.numbers_first and not block.numbers_first and block.width != table.width
        if is_summary and block.find_header() is None:
            continue
        block.header = _new_header(block, table)
        if block.header is None:
            table.rows += _among_rows(block.above, table) + block.rows
        elif table.header is None:
            raise InputError(
                f"line {table.rows[0].number}: numbers stand above the names of the columns; to "
                f"leave them out, pass header={block.header.line}"
            )
        else:
            tables.append(block)
    for table in tables:
        if table.header is not None:
            below = [line for line in table.above if line.number > table.header.line]
            table.rows[:0] = _among_rows(below, table)
    return [_Block(table.above, table.rows, table.header) for table in tables]


def _among_rows(lines: list[Line], table: _Block) -> list[Line]:
    """Return those lines without a number that are rows all the same, and not remarks."""
    rows = []
    for line in lines:
        if len(line.cells) <= max(table.numeric):
            continue
        if table.numbers_first and line.separator is None and GAP not in line.kinds:
            continue
        if is_comment(line.text):  # A sample may be called #1.
            is_row = all(line.kinds[k] == NUMBER for k in table.numeric)
            rows += [line] * (is_row and not table.numbers_first and line.text[1] != " ")
            continue
        filled = [k for k, kind in enumerate(line.kinds) if kind != EMPTY]
        # A spreadsheet pads a remark, or a rule of dashes, with empty cells.
        padded = len(filled) == 1 < table.width and line.kinds[filled[0]] == TEXT
        unnamed = table.header is None or not any(table.header.names[filled[0] :][:1])
        if padded and (filled[0] in table.numeric or unnamed):
            continue
        if line.text.strip(' \t,;"-=_') and (line.separator or len(line.cells) == table.width):
            rows.append(line)
    return rows


def _require_no_names(block: _Block, header_line: int | None) -> None:
    """Refuse rows without a header, if a line above them is plainly meant as one."""
    row = block.rows[0]
    if header_line is not None:
        raise InputError(f"line {header_line} does not name the {block.width} columns below it")
    plain = [line for line in block.above if not is_comment(line.text)]
    if plain and row.separator:
        count = len([cell for cell in plain[-1].cells if cell])
        decimals = all(re.fullmatch(r"-?\d+,\d+\s*", row.text) for row in block.rows)
        if count > 1 or (decimals and "," not in plain[-1].text):
            raise InputError(
                f"line {row.number}: {len(block.numeric)} values stand under {count} names"
            )
    has_words = any(row.kinds[k : k + 1] == TEXT for k in block.numeric)
    if has_words and not any(TEXT in other.kinds for other in block.rows[1:]):
        raise InputError(
            f"line {row.number} holds both words and numbers, so it may be a row or the names "
            f"of the columns; if it is the names, pass header={row.number}"
        )


def _is_cut(row: Line, above: Line) -> bool:
    """Tell whether a program's last row, which has no line end, has lost cells or digits."""
    exponent = r"e[-+]\d\d+$"
    if len(row.cells) < len(above.kinds.rstrip(EMPTY + TEXT)):
        return True
    last = row.cells[-1]
    if re.fullmatch(r"[-+]|[-+]?[\d.]+[eE][-+]?", last):
        return True
    return bool(re.search(exponent, above.cells[-1]) and not re.search(exponent, last)) and (
        last not in ("0", "")
    )


def _close(table: _Block, below: list[Line]) -> None:
    """Add the last rows that hold no number, and leave out a closing line that holds one."""
    if table.numbers_first:
        below = [
            line for line in below if TEXT not in (line.kinds[k : k + 1] for k in table.numeric)
        ]
    table.rows += _among_rows(
        [line for line in below if line.separator or GAP in line.kinds], table
    )
    *others, last = table.rows
    worded = [k for k, kind in enumerate(last.kinds) if kind == TEXT and k in table.numeric]
    alone = not any(row.kinds[k : k + 1] == TEXT for k in worded for row in others)
    if worded and others and alone and table.numbers_first:
        warn(f"line {last.number} has words in place of numbers, and is left out as a remark")
        table.rows.pop()


def _table_of(block: _Block, decimal: str | None) -> Parsed:
    # A row may lack remarks at its end, or cells that the first row leaves empty.
    first = block.rows[0]
    least = len(first.kinds.rstrip(EMPTY + TEXT)) if first.separator else len(first.cells)
    most = len(block.header.names) if block.header else len(first.cells)
    for row in block.rows:
        if len(row.cells) < least or NUMBER in row.kinds[most:]:
            raise InputError(f"line {row.number}: {len(row.cells)} values, where {most} should be")
    columns = columns_of(block.rows, block.width, decimal)
    header = block.header or Header([], [], 0)
    names, units = ((words + [""] * block.width) for words in (header.names, header.units))
    used = [
        k
        for k, values in enumerate(columns)
        if names[k] or values.dtype.kind == "U" or not np.isnan(values).all()
    ] or list(range(block.width))
    labelled, aliases = label([names[k] for k in used], [units[k] for k in used])
    named = dict(zip(labelled, (columns[k] for k in used), strict=True))
    return Parsed(named, labelled, aliases=aliases)


def join(tables: list[Parsed]) -> Parsed:
    """Put tables one below the other. Where one lacks a column, that is NaN or empty."""
    whole = Parsed({}, {})
    for table in tables:
        for name, unit in table.units.items():
            known = whole.units.get(name) or unit
            if unit and unit != known:
                raise InputError(
                    f"the column {name!r} is in {known} under one header, and in {unit} under "
                    "another; save the two as separate files"
                )
            whole.units[name] = known
        whole.aliases |= table.aliases
    for name in whole.units:
        is_text = any(t.columns[name].dtype.kind == "U" for t in tables if name in t.columns)
        parts = []
        for table in tables:
            values = table.columns.get(
                name, np.full(len(next(iter(table.columns.values()))), np.nan)
            )
            if is_text and values.dtype.kind != "U":
                values = np.where(np.isnan(values), "", values.astype(str))
            parts.append(values)
        whole.columns[name] = np.concatenate(parts)
    return whole


def _without_rows(lines: list[Line]) -> Parsed:
    """Read the header of a table that has no row yet."""
    plain = [line for line in lines if not is_comment(line.text)]
    if not lines or len(plain) > 1 or not (lines[-1].separator or is_comment(lines[-1].text)):
        raise InputError("it holds no table: no line of it is a row of numbers")
    width = len(split(uncommented(lines[-1].text), lines[-1].separator))
    header = table_headers.find(lines, width, []) or Header([""] * width, [""] * width, 0)
    units, aliases = label(header.names, header.units)
    return Parsed({name: np.empty(0) for name in units}, units, aliases=aliases)


def _first_line(numbered: list[tuple[int, str]]) -> int:
    """Return where a table may start. Quantum Design and LabVIEW mark the end of their settings."""
    start = 1
    for number, text in numbered:
        word = text.strip(' \t,;"')
        if word == "[Data]":
            return number + 1
        if word == "***End_of_Header***":
            start = number + 1
        elif start > 1 and word.startswith("X_Value"):
            break
    return start


def parse(content: str, header: int | None, decimal: str | None) -> Parsed:
    """Read a table from a file's text. `header` is the number of the line with its names."""
    numbered = list(enumerate(_WRAPPED.sub(r"\1 \2", content).split("\n"), start=1))
    start = header or _first_line(numbered)
    numbered = [
        (number, text)
        for number, text in numbered[start - 1 :]
        if text.strip(' \t,;"') and not re.fullmatch(r'"?sep=."?', text.strip())
    ]
    texts = [text for _, text in numbered]
    separator = separator_of([text for text in texts if not is_comment(text)] or texts)
    lines = [Line(number, text, separator) for number, text in numbered]
    if lines and lines[0].cells == ["", *map(str, range(max(len(lines[0].cells) - 1, 2)))]:
        header = lines[0].number  # pandas numbers the columns that have no names.
    named = [line for line in lines[:1] if line.number == header]
    blocks = _blocks(lines[len(named) :])
    if not blocks:
        return _without_rows(lines)
    blocks[0].above[:0] = named
    rows = blocks[-1].rows
    open_end = not content.endswith("\n") and rows[-1] is lines[-1] and len(rows) > 1
    cut = open_end and _is_cut(rows[-1], rows[-2])
    if cut:
        rows.pop()
    tables = _joined_by_header(blocks if header else _after_settings(blocks), header)
    end = blocks[-1].rows[-1].number
    _close(tables[-1], [line for line in lines[: -1 if cut else None] if line.number > end])
    whole = join([_table_of(table, decimal) for table in tables])
    whole.cut = cut
    return whole
