"""The names and the units of a table's columns, from the lines above its rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from femag.formats.table_cells import ERROR, NUMBER, TEXT, Line, kind_of, narrow, split

_COMMENT = re.compile(rf'\s*"?\s*(?!{ERROR})[#%]+\s*')
_IN_BRACKETS = r"\(([^()]*(?:\([^()]*\)[^()]*)*)\)|\[([^\[\]]*)\]|<([^<>]*)>"
_SYMBOL = r"[fpnuµμmckMGT]?(?:Hz|Oe|Ohm|ohm|eV|emu|erg|mol|Wb|Pa|rad|sec|[smgATJVKGΩWN])"
_POWER = r"(?:\^?-?\d|[²³])?"
_UNIT = re.compile(
    rf"{_IN_BRACKETS}|1|-|%|°C?|Å|deg\w*|min|dBm?|counts|Am\^?[2²]|[µμu]_?B(?:/.*)?|a\.u\.|arb\b.*"
    r"|(?i:(?:second|tesla|volt|amp|ampere|ohm|kelvin|oersted|meter|metre)s?|gauss|hertz)"
    rf"|(?:1/)?{_SYMBOL}{_POWER}(?:[*· ]?{_SYMBOL}{_POWER}){{0,2}}(?:/.+)?"
)
#: Units that are as likely to be names, as T and m are, or Hz and Ms.
_NAME_TOO = re.compile(r".|Hz|[MGT]s|[AJTVKN]s|[mM][smT]?\d")
#: Boris heads a quantity with its unit, its mesh, and maybe the rectangle that it is taken over.
_BORIS = re.compile(r"(.+?) (\([^()]*\)) (<[^<>]*>)(?: \([^()]*;[^()]*\))?")


@dataclass
class Header:
    """The names and the units of some columns, and the last line that belongs to them."""

    names: list[str]
    units: list[str]
    line: int


def is_comment(text: str) -> bool:
    """Tell whether a line starts as a comment does."""
    return _COMMENT.match(text) is not None


def uncommented(text: str) -> str:
    """Return a line without what marks it as a comment, or as one of names or units."""
    found = _COMMENT.match(text)
    if found:
        return re.sub(r"(?i)^(columns|units):\s*", "", text[found.end() :])
    return text


def is_unit(cell: str) -> bool:
    """Tell whether a cell looks like a unit."""
    return _UNIT.fullmatch(cell) is not None and cell != "N/A"


def _cuts(line: Line) -> Iterator[list[str]]:
    """Yield the ways to cut a line into the cells of a header."""
    text = uncommented(line.text)
    if line.separator is not None:
        yield split(text, line.separator)
    text = text.strip()
    yield [text]
    yield from (split(text, other) for other in "\t;," if other in text)
    yield re.split(r"\s{2,}", text)
    yield [found[0] for found in re.finditer(rf"\S+(?:\s+(?:{_IN_BRACKETS}))?", text)]
    yield split(text, None)


def _with_components(cells: list[str], numeric: list[int]) -> list[str]:
    """Name the three columns of each vector that has one heading, with a unit, for them all."""
    cells = cells + [""] * (max(numeric, default=0) + 1 - len(cells))
    matches = [_BORIS.fullmatch(cell) for cell in cells]
    quantities = [found[1] for found in matches if found]
    named = list(cells)
    for k, (cell, found) in enumerate(zip(cells, matches, strict=True)):
        if found:
            mesh = f" {found[3]}" if quantities.count(found[1]) > 1 else ""
            named[k] = cell = f"{found[1]}{mesh} {found[2]}"
        spans = cells[k + 1 : k + 3] == ["", ""] and {k, k + 1, k + 2} <= set(numeric)
        parts = re.fullmatch(r"(.+?) (\([^()]*\))", cell)
        if spans and parts and (found or is_unit(parts[2][1:-1])):
            named[k : k + 3] = [f"{parts[1]}_{axis} {parts[2]}" for axis in "xyz"]
    return named


def _fitted(line: Line, width: int, numeric: list[int], spare: bool) -> list[str] | None:
    """Return a line as one cell for each column, if it can be cut so.

    With `spare`, it may name further columns, which the rows leave out since they are empty.
    """
    for way, cells in enumerate(_cuts(line)):
        if way > 1 and line.separator and line.separator in line.text:
            break
        is_parameter = "=" in cells
        too_many = any(cells[width:]) and not (spare and way == 0)
        uncut = len(cells) == 1 < width and "  " in cells[0]
        if is_parameter or too_many or uncut:
            continue
        # A spreadsheet may leave out the empty cells at the end of a line.
        if way == 0 and line.separator and len(cells) > 1:
            vectors = _with_components(cells, numeric)
            cells = vectors if all(vectors[len(cells) :]) else cells
        if len(cells) > max(numeric, default=width - 1):
            return (cells + [""] * width)[:width]
    return None


def _can_name(cells: list[str], numeric: list[int]) -> bool:
    """Tell whether cells can be names. A title fills a row too, but with empty cells."""
    words = [cell for cell in cells if cell and kind_of(cell) != NUMBER]
    over_numbers = any(kind_of(cells[k]) == TEXT for k in numeric) or not numeric
    return over_numbers and len(words) > (len(numeric) > 1)


def _are_units(line: Line, cells: list[str], numeric: list[int]) -> bool:
    if numeric and not any(cells[k] for k in numeric):
        return False
    given = [cell for cell in cells if cell]
    units = [cell for cell in given if is_unit(cell)]
    if any(not _NAME_TOO.fullmatch(unit) for unit in units):
        return 2 * len(units) >= len(given)
    # Under a title in a comment, letters such as T and m are more likely names.
    letters = all(re.fullmatch("[A-Zm]", cell) for cell in cells)
    remark = is_comment(line.text) and "units" not in line.text.lower()
    return units == given and not (letters and remark)


def find(
    above: list[Line], width: int, numeric: list[int], at: int | None = None, spare: bool = False
) -> Header | None:
    """Find the header of some rows, which have numbers in the `numeric` of their columns.

    The names are those in the line `at`, or above a line of units, or else the last that differ.
    Between the units and the rows may stand remarks on each column, as Origin writes them.
    """
    fitting = [(line, cells) for line in above if (cells := _fitted(line, width, numeric, spare))]
    naming = [k for k, (_, cells) in enumerate(fitting) if _can_name(cells, numeric)]
    if at is not None:
        naming = [k for k, (line, _) in enumerate(fitting) if line.number == at]
    # femag's own table has its units above its names, also once a spreadsheet has saved it.
    own = [cells for line, cells in fitting if re.match(r'"?# units:', line.text)]
    if own and naming and not is_comment(fitting[naming[-1]][0].text):
        line, names = fitting[naming[-1]]
        return Header(names, own[-1], line.number)
    if not naming:
        return None
    worded = [line for line, cells in fitting if any(kind_of(cells[k]) == TEXT for k in numeric)]
    last = max(line.number for line in [*worded, fitting[naming[-1]][0]])
    over_units = [
        k for k in naming if k + 1 < len(fitting) and _are_units(*fitting[k + 1], numeric)
    ]
    over_units = [k for k in over_units if k - 1 not in over_units or _is_sure(fitting[k + 1][1])]
    if over_units:
        k = over_units[-1]
        line, units = fitting[k + 1]
        return Header(fitting[k][1], [_bare(unit) for unit in units], max(last, line.number))
    distinct = [k for k in naming if len(set(filter(None, fitting[k][1]))) > 1]
    likely = [k for k in distinct if not _are_remarks(fitting[k][1])]
    k = (likely or distinct or naming)[-1]
    return Header(fitting[k][1], [""] * width, last)


def _are_remarks(cells: list[str]) -> bool:
    """Tell whether cells say the same of each column, as "sample A" and "sample B" do."""
    starts = {cell.split()[0] for cell in cells if cell}
    return len(starts) == 1 and all(" " in cell and "(" not in cell for cell in cells if cell)


def _is_sure(units: list[str]) -> bool:
    return any(is_unit(unit) and not _NAME_TOO.fullmatch(unit) for unit in units)


def _bare(unit: str) -> str:
    found = re.fullmatch(_IN_BRACKETS, unit)
    return "".join(found.groups("")).strip() if found else unit


def label(names: list[str], units: list[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Return each column's unit by a name of its own, and the headings that differ from those."""
    labelled: dict[str, str] = {}
    aliases: dict[str, str] = {}
    for place, (heading, unit) in enumerate(zip(names, units, strict=True), start=1):
        name = heading or f"column_{place}"
        # Without a blank, brackets are as likely an index or an argument, as in m[0] or E(t).
        found = re.fullmatch(rf"(.+?)(\s*)({_IN_BRACKETS})", narrow(name))
        if found:
            inner = _bare(found[3])
            is_its_unit = found[2] or not inner or (is_unit(inner) and not inner.isdigit())
            if is_its_unit and unit in ("", inner):
                name = name[: found.end(1)]
                unit = inner
        unique = name
        repeat = 1
        while unique in labelled:
            repeat += 1
            unique = f"{name}_{repeat}"
        labelled[unique] = unit
        aliases.setdefault(heading, unique)
    return labelled, {key: name for key, name in aliases.items() if key not in labelled}
