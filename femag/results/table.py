"""Tables of results."""

from __future__ import annotations

import html
from collections.abc import Iterator, KeysView, Mapping
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.errors import FemagError, InputError, warn
from femag.core.types import Array, FilePath
from femag.formats import foreign_tables, odt, records, tsv
from femag.formats.files import atomic
from femag.mesh.readers.source import Source
from femag.pictures import figures
from femag.results import folding

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


def by_columns(names: Mapping[str, str], rows: ArrayLike) -> dict[str, Array]:
    """Return rows as columns by their names."""
    return dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True))


def _as_column(name: str, given: ArrayLike) -> Array:
    """Return values as real numbers, unless they are complex ones or text."""
    values = np.array(given, ndmin=1)
    if values.dtype.kind in "OT":
        values = np.array(values.tolist())
    try:
        return values.astype({"U": str, "c": complex}.get(values.dtype.kind, float))
    except (TypeError, ValueError):
        raise InputError(
            f"the column {name!r} must hold numbers or text, not {checks.show(given)}"
        ) from None


def _parse(path: Path, header: int | None, decimal: str | None) -> foreign_tables.Parsed:
    """Read a file in whichever format it has."""
    try:
        content = Source(path).text
        if not tsv.is_own(content):
            if odt.is_odt(content):
                return odt.parse(content)
            return foreign_tables.parse(content, header, decimal)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return foreign_tables.Parsed(*tsv.parse(content, path))  # Its messages name the path already.


class Table:
    """Named columns of numbers in SI units. `table["mx"]` is an array; `len(table)` counts rows.

    Every rank holds the whole table, and writes the same file, so none waits for another. A column
    of vectors is stored as `r_x`, `r_y` and `r_z`, and `table["r"]` has the shape (rows, 3).

    `table.records[name]` is m at the points of a driver's `record=`, as (rows, points, 3),
    and `table.record_points[name]` has those points. A result folder keeps both; `save` does not.

    - `columns`: `{name: values}`, all of one length. The values may be real, complex or text.
    - `units`: `{name: unit}`, which the table keeps as `table.units`.
    """

    def __init__(
        self,
        columns: Mapping[str, ArrayLike],
        units: Mapping[str, str] | None = None,
    ) -> None:
        self._data = {name: _as_column(name, values) for name, values in columns.items()}
        shapes = {values.shape for values in self._data.values()}
        if len(shapes) != 1 or len(*shapes) > 1:
            raise InputError(
                f"a table's columns must be lists of one length, not of shapes {shapes}"
            )
        #: Other names under which a column of another program's table is found.
        self._aliases: dict[str, str] = {}
        #: The unit of each column.
        self.units = {name: (units or {}).get(name, "") for name in self._data}
        self.records: dict[str, Array] = {}
        self.record_points: dict[str, Array] = {}
        #: dm/dt of the records that are lines, by which `dispersion` knows a folded wave.
        self.record_rates: dict[str, Array] = {}
        #: The same for the columns of ⟨m⟩ and `spectrum`.
        self.column_rates: dict[str, Array] = {}

    def _from_mx(self) -> list[str]:
        names = list(self._data)
        return names[names.index("mx") :] if "mx" in names else []

    def add_record(self, name: str, points: Array, values: Array) -> None:
        """Take a record, or its rates, by the name of its file."""
        if name == records.MEAN_RATE:
            rates = values.reshape(len(values), -1).T  # The other means follow that of m.
            self.column_rates = dict(zip(self._from_mx(), rates, strict=False))
        elif name.endswith(records.RATE):
            self.record_rates[name.removesuffix(records.RATE)] = values
        else:
            self.records[name] = values
            self.record_points[name] = points

    @classmethod
    def read(
        cls, path: FilePath, *, header: int | None = None, decimal: str | None = None
    ) -> Table:
        """Read a result folder's table, or another program's, whose units then stay.

        It knows those of mumax3, OOMMF, Nmag, magnum.np, Boris, NumPy and Origin, and CSV from
        spreadsheets and instruments. Where a file is ambiguous, an error asks for one of these:

        - `path`: a result folder or a file.
        - `header`: the number of the line with the names, from 1. Lines above it are left out.
        - `decimal`: the decimal mark, "." or ",". The other may then set thousands apart.
        """
        path = Path(path) / "table.tsv" if Path(path).is_dir() else Path(path)
        header = None if header is None else checks.count("header", header)
        decimal = None if decimal is None else checks.choice("decimal", decimal, (".", ","))
        parsed = _parse(path, header, decimal)
        if parsed.cut:
            warn(f"the last row of {path} is cut short, as after a kill, and is left out")
        table = cls(parsed.columns, parsed.units)
        table._aliases = parsed.aliases
        for file in records.listed(path.parent) if path.name == "table.tsv" else ():
            if records.is_cut(file) and not file.stem.endswith(records.RATE):
                warn(f"the record {file} is cut short, so its last rows are NaN")
            table.add_record(file.stem, *records.read(file, 0, len(table)))
        return table

    def save(self, path: FilePath) -> None:
        """Write the table as tab-separated text.

        - `path`: the file.
        """
        with atomic(Path(path)) as file:
            file.write(tsv.text_of(self._data, self.units))

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self._data)

    def keys(self) -> KeysView[str]:
        """Return the names of the columns, so that `dict(table)` works."""
        return self._data.keys()

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __getitem__(self, name: str) -> Array:
        parts = self._parts(name)
        if parts != [name]:
            return np.column_stack([self._data[part] for part in parts])
        return self._data[self._column(name)]

    def _parts(self, name: str) -> list[str]:
        """Return the columns that make up a vector, or else the name alone."""
        if isinstance(name, str) and name not in self._data and name not in self._aliases:
            numbered = list(takewhile(self._data.__contains__, (f"{name}_{i}" for i in count())))
            for parts in (*([f"{name}{gap}{k}" for k in "xyz"] for gap in ("_", "")), numbered):
                if parts and all(part in self._data for part in parts):
                    return parts
        return [name]

    def _column(self, name: str) -> str:
        name = self._aliases.get(name, name) if isinstance(name, str) else name
        return checks.choice("column", name, self._data)

    def __len__(self) -> int:
        return len(next(iter(self._data.values())))

    def to_pandas(self) -> DataFrame:
        """Return a pandas `DataFrame`, with the units in its `attrs`."""
        try:
            import pandas
        except ImportError:
            raise FemagError("to_pandas needs pandas; run `pip install pandas`") from None
        frame = pandas.DataFrame(self._data)
        frame.attrs["units"] = dict(self.units)
        return frame

    def spectrum(self, *columns: str, padding: int = 4) -> Table:
        """Return the amplitudes of columns over the frequency `f` in Hz.

        Each column loses its mean, and gets no window, as suits a ring-down.

        - `columns`: their names; by default those of ⟨m⟩, and of any Néel vector.
        - `padding`: zeros make the frequencies this many times finer than one over the duration.
        """
        t = self["t"]
        steps = np.diff(t)
        if len(t) > 2 and steps[-1] < steps[0] * (
            1 - 1e-6
        ):  # The row at `until` may be off the grid.
            t = t[:-1]
            steps = steps[:-1]
        if len(t) < 4 or not np.ptp(steps) < 1e-4 * steps.mean():
            raise InputError("a spectrum needs four rows or more, evenly spaced in t; set every=")
        length = checks.count("padding", padding) * len(t)
        unit = self.units[self._column("t")]
        if unit not in ("s", ""):
            raise InputError(f"a spectrum needs t in seconds, and this table has it in {unit}")
        result = {"f": np.fft.rfftfreq(length, steps.mean())}
        units = {"f": "Hz"}
        means = ["mx", "my", "mz", *(name for name in ("nx", "ny", "nz") if name in self._data)]
        for name in [p for column in columns for p in self._parts(column)] or means:
            values = self[name][: len(t)]
            if values.dtype.kind != "f":
                raise InputError(f"a spectrum is taken of real numbers, and {name!r} has none")
            result[name] = 2 * np.abs(np.fft.rfft(values - values.mean(), length)) / len(t)
            units[name] = self.units[self._column(name)]
        known = [name for name in result if name in self.column_rates]
        if known:
            pairs = np.array([(self[name], self.column_rates[name]) for name in known])
            folding.check_spectrum(pairs[:, 0, : len(t)], pairs[:, 1, : len(t)], steps.mean())
        return Table(result, units)

    def plot(
        self,
        *columns: str,
        x: str | None = None,
        path: FilePath | None = None,
        ax: Axes | None = None,
        title: str | None = None,
        cmap: str | None = None,
    ) -> Figure:
        """Draw columns, and return the Matplotlib figure. No display is needed.

        - `columns`: their names; by default mx, my and mz.
        - `x`: the column on the horizontal axis; by default the first.
        - `path`: where to save the picture, if anywhere.
        - `ax`: Matplotlib's axes to draw into, one for each unit.
        - `title`: a title.
        - `cmap`: one of Matplotlib's colour maps, for the lines.
        """
        numbers = [name for name, values in self._data.items() if values.dtype.kind != "U"]
        x = self._aliases.get("t", (numbers or self.columns)[0]) if x is None else x
        others = [name for name in numbers if name != x]
        means = [name for name in [*others, *self._aliases] if name in ("mx", "my", "mz")]
        names = [part for name in columns for part in self._parts(name)] or means or others
        curves = []
        for name in names:
            unit = self.units[self._column(name)]
            values = self[name]
            if values.dtype.kind == "c":
                curves += [(f"Re {name}", unit, values.real), (f"Im {name}", unit, values.imag)]
            else:
                curves.append((name, unit, values))
        figure = figures.curves((x, self.units[self._column(x)], self[x]), curves, ax, title, cmap)
        if path is not None:
            figures.save(figure, path)
        return figure

    def _cells(self) -> list[list[str]]:
        count = len(self)
        shown = range(count) if count <= 10 else [*range(5), None, *range(count - 5, count)]
        head = [
            f"{name} ({unit})" if unit not in ("", "1") else name
            for name, unit in self.units.items()
        ]
        formats = ["" if values.dtype.kind == "U" else ".6g" for values in self._data.values()]
        columns = [
            ["…" if row is None else format(values[row], form) for row in shown]
            for values, form in zip(self._data.values(), formats, strict=True)
        ]
        return [head, *map(list, zip(*columns, strict=True))]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in cells]
        return "\n".join([f"Table of {len(self)} rows", *lines])

    def _repr_html_(self) -> str:
        rows = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for i, row in enumerate(self._cells())
            for tag in ["td" if i else "th"]
        ]
        return (
            f"<table><caption>{len(self)} rows</caption><tr>{'</tr><tr>'.join(rows)}</tr></table>"
        )
