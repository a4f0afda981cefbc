"""The columns that drivers record for a state."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import shared_failure, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.model.contribution import Row
from femag.model.effective_field import SlowValues
from femag.model.magnet import State
from femag.model.system import System

type Columns = Mapping[str, Callable[[System], ArrayLike]]


class Rows:
    """Makes rows: ⟨m⟩, the energies, the terms' own columns, the user's, and ⟨M⟩."""

    def __init__(self, system: System, columns: Columns | None, along: Array | None = None) -> None:
        self._system, self._user = system, {} if columns is None else columns
        if not isinstance(self._user, Mapping) or not all(
            isinstance(name, str) and name and callable(item) for name, item in self._user.items()
        ):
            raise InputError(
                f"columns must be a dict {{name: function(system)}}, not {checks.show(columns)}"
            )
        self._field, magnet = system.bound_terms(), system.magnet
        self._weights, self._volume = (magnet.domain.volumes, magnet.moments), magnet.totals()[1]
        #: The directions of the columns of M.
        self._axes = dict(zip(("Mx", "My", "Mz"), np.eye(3), strict=True))
        self._axes |= {} if along is None else {"M": along}

    @timed("output: rows")
    def __call__(self, state: State, first: Row, slow: SlowValues | None = None) -> Row:
        """Return the row of a state, after the columns `first`.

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
        row |= self._field.columns(state, slow)
        for name, function in self._user.items():
            with magnet.showing(state), shared_failure(magnet.comm, f"the column {name!r}"):
                values = _numbers(name, function(self._system))
            for key, value in values.items():
                if key in row:
                    raise InputError(f"columns: the name {key!r} is taken; choose another one")
                row[key] = (value, "")
        for name, axis in self._axes.items():
            row[self.name_of(name)] = (float(axis @ M), "A/m")
        return row

    def name_of(self, column: str) -> str:
        """Return the name of a column of M, which gives way to one of the user's."""
        return f"{column}_2" if column in self._user else column


def _numbers(name: str, value: ArrayLike) -> dict[str, float]:
    values = np.asarray(value)
    if values.dtype.kind not in "biuf" or values.shape not in ((), (1,), (3,)):
        raise InputError(
            f"the column {name!r} must give a real number or three, not {checks.show(value)}"
        )
    if values.size == 1:
        return {name: float(values.item())}
    return {f"{name}_{axis}": float(part) for axis, part in zip("xyz", values, strict=True)}
