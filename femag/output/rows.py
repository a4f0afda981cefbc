"""The columns that drivers record for a state."""

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import shared_failure, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.model.contribution import Row
from femag.model.effective_field import EffectiveField, SlowValues
from femag.model.magnet import State
from femag.model.system import System
from femag.output.columns import Columns, parse


class Rows:
    """Makes rows: ⟨m⟩, the energies, the terms' own columns, the user's, and ⟨M⟩."""

    def __init__(self, system: System, columns: Columns | None, along: Array | None = None) -> None:
        self._system, self._columns, self._user = system, columns, parse(system, columns)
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
        self._weights, self._volume = (magnet.domain.volumes, field.moments), magnet.totals()[1]

    @timed("output: rows")
    def __call__(
        self, state: State, first: Row, slow: SlowValues | None = None, last: Row | None = None
    ) -> Row:
        """Return the row of a state, after the columns `first`, and with the driver's `last`.

        `slow` holds the slow terms' values, interpolated, which saves their evaluation.
        """
        magnet = self._system.magnet
        means, M = total(
            magnet.comm, np.array([w @ state.m for w in self._weights]) / self._volume
        ).tolist()
        row = first | {name: (v, "1") for name, v in zip(("mx", "my", "mz"), means, strict=True)}
        energies = self._field.energies(state, slow)
        row["E"] = (sum(energies.values()), "J")
        row |= {f"E_{label}": (energy, "J") for label, energy in energies.items()}
        row |= self._field.columns(state, slow) | (last or {})
        for column in self._user:
            with magnet.showing(state), shared_failure(magnet.comm, f"the column {column.name!r}"):
                values = column(self._system)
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

    def name_of(self, column: str) -> str:
        """Return the name of a column of M, which gives way to one of the user's."""
        return f"{column}_2" if any(own.name == column for own in self._user) else column
