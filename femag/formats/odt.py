"""OOMMF's data tables."""

import re
from collections import Counter
from dataclasses import dataclass, field

from femag.core.errors import InputError
from femag.formats.foreign_tables import Parsed, join
from femag.formats.table_cells import Line, columns_of
from femag.formats.table_headers import is_comment, label


@dataclass
class _Table:
    #: The words of the lines `Columns` and `Units`, which may come in either order.
    headings: dict[str, list[str]] = field(default_factory=dict)
    rows: list[Line] = field(default_factory=list)

    def parsed(self) -> Parsed:
        names = self.headings["columns"]
        units = self.headings.get("units", [""] * len(names))
        if len(units) != len(names):
            raise InputError(f"it has {len(units)} units for {len(names)} columns")
        for row in self.rows:
            if len(row.cells) != len(names):
                raise InputError(
                    f"line {row.number}: {len(row.cells)} values, where {len(names)} should be"
                )
        labelled = label(names, units)[0]
        columns = columns_of(self.rows, len(names), ".")
        return Parsed(dict(zip(labelled, columns, strict=True)), labelled)


def is_odt(content: str) -> bool:
    """Tell whether a text is in this format."""
    return re.match(r"\s*#\s*(ODT|Table Start)", content) is not None


def parse(content: str) -> Parsed:
    """Read a file. Several tables in it are joined, with NaN where one lacks a column."""
    tables = [_Table()]
    for number, line in enumerate(re.sub(r"\\\n#?", " ", content).split("\n"), start=1):
        if re.match(r"(?i)\s*#\s*Table\s*Start", line):
            tables.append(_Table())
        elif found := re.match(r"(?i)\s*#\s*(Columns|Units):(.*)", line):
            key = found[1].lower()
            if tables[-1].rows or key in tables[-1].headings:
                tables.append(_Table())
            words = re.findall(r'\{([^}]*)\}|"([^"]*)"|(\S+)', found[2])
            tables[-1].headings[key] = ["".join(word) for word in words]
        elif line.strip() and not is_comment(line):
            tables[-1].rows.append(Line(number, line))
    # OOMMF ends every row, so a last one without an end may lack digits.
    cut = bool(tables[-1].rows) and not re.search(r"(\n|Table End)\s*$", content)
    if cut:
        tables[-1].rows.pop()
    tables = [table for table in tables if table.rows or "columns" in table.headings]
    if not tables or not all("columns" in table.headings for table in tables):
        raise InputError("it holds no table, or rows without a line `# Columns:` above them")
    whole = join([table.parsed() for table in tables])
    short = {name: name.rpartition(":")[2].replace("Simulation time", "t") for name in whole.units}
    counts = Counter(short.values())
    whole.aliases = {
        word: name for name, word in short.items() if counts[word] == 1 and word not in whole.units
    }
    whole.cut = cut
    return whole
