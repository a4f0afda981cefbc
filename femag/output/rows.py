"""The columns that drivers record for a state."""

import numpy as np

from femag.core.errors import InputError, warn
from femag.core.parallel import shared_failure, total
from femag.core.timing import timed
from femag.core.types import Array, Notes, Row
from femag.model.effective_field import EffectiveField
from femag.model.slow_forces import SlowValues
from femag.model.state import State
from femag.model.system import System
from femag.output.books import RowBuffer
from femag.output.columns import Column, Columns, by_name, parse
from femag.output.means import mean_vectors
from femag.output.resume import ANEW
from femag.output.signature import Change, Signature

#: A column is another one if its last value differs by this share of its largest.
_OTHER_VALUE = 1e-3


class Rows:
    """Makes rows: ⟨m⟩, the energies, the terms' own columns, the user's, and ⟨M⟩."""

    def __init__(
        self, system: System, columns: Columns | None, signed: bool, along: Array | None = None
    ) -> None:
        """Take the user's columns. They are `signed` if a checkpoint is to know them again."""
        self._system, self._columns, self._user = system, columns, parse(system, columns)
        sources = by_name(columns) if signed else {}
        self._signatures = {name: Signature(source) for name, source in sources.items()}
        self._domain = system.magnet.domain
        self.use(system.bound_terms())
        #: The directions of the columns of M.
        self._axes = dict(zip(("Mx", "My", "Mz"), np.eye(3), strict=True))
        self._axes |= {} if along is None else {"M": along}

    def use(self, field: EffectiveField) -> None:
        """Take the system's terms, and the moments that they were built for."""
        self._field, magnet = field, field.magnet
        if magnet.domain is not self._domain:
            self._domain, self._user = magnet.domain, parse(self._system, self._columns)
        self._means = mean_vectors(magnet.domain)
        self._volume = magnet.totals()[1]

    @timed("output: rows")
    def __call__(
        self, state: State, first: Row, slow: SlowValues | None = None, last: Row | None = None
    ) -> Row:
        """Return the row of a state, after the columns `first`, and with the driver's `last`.

        `slow` holds the slow terms' values, interpolated, which saves their evaluation.
        """
        magnet = self._system.magnet
        moment = self._field.moments @ magnet.weighted(state.m, state.t)
        sums = [*(mean @ state.m for mean in self._means.values()), moment / self._volume]
        *means, M = total(magnet.comm, np.array(sums)).tolist()
        row = dict(first)
        for name, mean in zip(self._means, means, strict=True):
            row |= {name.format(axis): (v, "1") for axis, v in zip("xyz", mean, strict=True)}
        energies = self._field.energies(state, slow)
        row["E"] = (sum(energies.values()), "J")
        row |= {f"E_{label}": (energy, "J") for label, energy in energies.items()}
        row |= self._field.columns(state, slow) | (last or {})
        for column in self._user:
            values = self._evaluate(column, state)
            # A sweep has the applied field's columns already, and they may be asked for again.
            again = not column.gap and all(
                key in row and np.isclose(row[key][0], value) for key, (value, _) in values.items()
            )
            if not again and (taken := [key for key in values if key in row]):
                raise InputError(f"columns: the name {taken[0]!r} is taken; choose another one")
            row |= {} if again else values
        for name, axis in self._axes.items():
            row[self.name_of(name)] = (float(axis @ M), "A/m")
        return row

    def _evaluate(self, column: Column, state: State) -> Row:
        magnet = self._system.magnet
        with magnet.showing(state), shared_failure(magnet.comm, f"the column {column.name!r}"):
            return column(self._system)

    def notes(self) -> Notes:
        """Return what a checkpoint keeps, to know the user's columns again."""
        return {"own columns": {name: own.notes() for name, own in self._signatures.items()}}

    def warn_of_other_columns(self, notes: Notes, stored: RowBuffer, finished: bool) -> None:
        """Warn of columns that the stored rows lack for good, or have from another function."""
        magnet, known = self._system.magnet, notes.get("own columns")
        if known is None or notes["last_row"] not in (None, notes["t"]):
            return  # Only the state of the last row can show what a function gives.
        other = []
        for column in self._user:
            if column.name not in known:
                other += [column.name] * (finished and self._differs(column, stored))
                continue
            change = self._signatures[column.name].change_from(known[column.name])
            if magnet.comm.bcast(change) is not Change.NONE and self._differs(column, stored):
                other.append(column.name)
        if other:
            warn(
                f"the stored rows of this call do not have the columns {other} as they are now "
                f"defined. Those rows are kept as they are. {ANEW}"
            )

    def _differs(self, column: Column, stored: RowBuffer) -> bool:
        """Tell whether a column's value for the present state is not that in the last row."""
        table = dict(zip(stored.units, np.transpose(stored.rows), strict=True))
        values = self._evaluate(column, self._system.magnet.state)
        if not values.keys() <= table.keys():
            return True
        old = np.array([table[name] for name in values])
        new = [value for value, _ in values.values()]
        slack = _OTHER_VALUE * np.abs(old[np.isfinite(old)]).max(initial=0)
        same = np.allclose(new, old[:, -1], rtol=0, atol=slack, equal_nan=True)
        return not self._system.magnet.comm.bcast(same)

    def name_of(self, column: str) -> str:
        """Return the name of a column of M, which gives way to one of the user's."""
        return f"{column}_2" if any(own.name == column for own in self._user) else column
