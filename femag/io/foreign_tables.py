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
from femag.io import table_headers
from femag.io.table_cells import EMPTY, GAP, NUMBER, TEXT, Line, columns_of, separator_of, split
from femag.io.table_headers import Header, is_comment, is_unit, label, uncommented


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

    def is_tabular(self) -> bool:
        """Tell rows of data from a list of settings, whose lines each name a value."""
        if any(_starts_with_number(row) for row in self.rows):
            return self.width > 1
        alike = len({len(row.cells) for row in self.rows}) == 1
        return alike and len(self.numeric) > 1 and self.find_header() is not None


def _starts_with_number(line: Line) -> bool:
    return line.kinds.lstrip(EMPTY + GAP).startswith(NUMBER)


def _is_row(line: Line) -> bool:
    if is_comment(line.text) or (
        TEXT in line.kinds and all(map(is_unit, filter(None, line.cells)))
    ):
        return False
    return NUMBER in line.kinds


def _blocks(lines: list[Line]) -> list[_Block]:
    """Part the lines wherever something stands between two rows."""
    blocks: list[_Block] = []
    above: list[Line] = []
    for line in lines:
        if not _is_row(line):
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
            first, end = fits.index(True), len(fits) - fits[::-1].index(True)
            block.above += block.rows[:first]
            block.rows = block.rows[first:end]
    return blocks


def _with_data(blocks: list[_Block], header_line: int | None) -> list[_Block]:
    """Return the blocks of data, with the settings before and after them left out."""
    tabular = [block for block in blocks if block.is_tabular()]
    last = (tabular or blocks)[-1]
    data = [
        block
        for block in blocks
        if block.is_tabular() or (block.width, block.numeric) == (last.width, last.numeric)
    ]
    headed = next((block for block in data if _new_header(block, None, data[0])), data[0])
    early = [row for block in data[: data.index(headed)] for row in block.rows]
    if header_line is None and early and not any(TEXT in row.kinds for row in early):
        raise InputError(
            f"line {early[0].number}: numbers stand above the names of the columns; to leave them "
            "out, pass the number of the line with the names as header="
        )
    first = 0 if header_line is not None else blocks.index(headed)
    end = blocks.index(data[-1]) + 1
    for block in blocks[end:]:
        if block.find_header() is not None:
            warn(f"the lines from {block.rows[0].number} on, below the table, are left out")
    kept = blocks[first:end]
    # Settings may stand between the names and the rows.
    if first and kept[0].find_header() is None:
        kept[0].above[:0] = [line for block in blocks[:first] for line in block.above]
    return kept


def _new_header(block: _Block, before: Header | None, first: _Block) -> Header | None:
    """Return the header of a block, unless what stands above it is only a remark among rows."""
    header = block.find_header()
    if header is None or block is first or block.width != first.width:
        return header
    lines = [line for line in block.above if line.number <= header.line]
    given = [name for name in header.names if name]
    if not all(is_comment(line.text) for line in lines):
        is_cut = (lines[-1].separator or "") in lines[-1].text
        return (
            header
            if (is_cut and len(set(given)) > 1) or (before and before.names == header.names)
            else None
        )
    known = before is not None and bool(set(given) & set(before.names))
    if known or any(label(header.names, header.units)[0].values()) or "\t" in lines[-1].text:
        return header
    if before is not None and len(given) > 1 and all(len(name) < 4 for name in given):
        warn(f"line {header.line} is read as a remark, though it could name other columns")
    return None


def _joined_by_header(blocks: list[_Block], header_line: int | None) -> list[_Block]:
    """Give each block its header, or else add its rows to the block before."""
    first = blocks[0]
    first.header = first.find_header(header_line)
    if first.header is None:
        _require_no_names(first, header_line)
    tables = [first]
    for block in blocks[1:]:
        block.header = _new_header(block, tables[-1].header, tables[-1])
        if block.header is None:
            tables[-1].rows += _among_rows(block.above, tables[-1]) + block.rows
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
        if is_comment(line.text) or len(line.cells) <= max(table.numeric):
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


def parse(content: str, header: int | None, decimal: str | None) -> Parsed:
    """Read a table from a file's text. `header` is the number of the line with its names."""
    numbered = list(enumerate(content.split("\n"), start=1))
    # Quantum Design's instruments mark where their settings end.
    start = header or next((n + 1 for n, text in numbered if text.strip(' \t,;"') == "[Data]"), 1)
    numbered = [
        (number, text)
        for number, text in numbered[start - 1 :]
        if text.strip(' \t,;"') and not re.fullmatch(r'"?sep=."?', text.strip())
    ]
    texts = [text for _, text in numbered]
    separator = separator_of([text for text in texts if not is_comment(text)] or texts)
    lines = [Line(number, text, separator) for number, text in numbered]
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
    tables = _joined_by_header(_with_data(blocks, header), header)
    last = tables[-1]
    below = [line for line in lines if line.number > last.rows[-1].number]
    gaps = [
        line for line in below if all(line.kinds[k : k + 1] in EMPTY + GAP for k in last.numeric)
    ]
    last.rows += _among_rows([line for line in gaps if GAP in line.kinds], last)
    whole = join([_table_of(table, decimal) for table in tables])
    whole.cut = cut
    return whole
