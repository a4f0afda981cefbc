"""The columns that drivers record for a state."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import shared_failure, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.fem.contribution import Cost
from femag.system import System

type Columns = Mapping[str, Callable[[System], Any]]
type Row = dict[str, tuple[float, str]]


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
        self._parts = dict(zip(system._labels(), system._parts(), strict=True))
        volumes = system._domain.volumes
        volume = total(system.mesh.comm, volumes.sum())
        self._shares = np.array([volumes, system._moments]) / volume
        #: The directions of the columns of M.
        self._axes = dict(zip(("Mx", "My", "Mz"), np.eye(3), strict=True))
        self._axes |= {} if along is None else {"M": along}
        self._layout: dict[str, Row] = {}

    @timed("output: rows")
    def __call__(self, first: Row, slow: tuple[list[Array], Array] | None = None) -> Row:
        """Return the row of the system's state, after the columns `first`.

        `slow` holds the slow terms' values, interpolated, which saves their evaluation.
        """
        system = self._system
        m, t = system._m, system.t
        means, M = total(system.mesh.comm, self._shares @ m).tolist()
        row = first | {name: (v, "1") for name, v in zip(("mx", "my", "mz"), means, strict=True)}
        energies: Row = {}
        extra: Row = {}
        fields, numbers = (
            (iter(()), iter(())) if slow is None else (iter(slow[0][1:]), iter(slow[1]))
        )
        for label, part in self._parts.items():
            field = next(fields, None) if part.cost is Cost.SLOW else None
            if part.has_energy:
                exact = slow is None or field is None
                energy = part.energy(m, t) if exact else part.energy_near(m, t, slow[0][0], field)  # type: ignore[index, arg-type]
                energies[f"E_{label}"] = (energy, "J")
            if field is None or label not in self._layout:
                self._layout[label] = part.columns(m, t)
            own = self._layout[label]
            if field is not None:
                own = {name: (float(next(numbers)), unit) for name, (_, unit) in own.items()}
            own = own | part.derived({name: value for name, (value, _) in own.items()})
            extra |= {f"{name}_{label}" if name in extra else name: v for name, v in own.items()}
        row |= {"E": (sum(value for value, _ in energies.values()), "J")} | energies | extra
        for name, function in self._user.items():
            with shared_failure(system.mesh.comm, f"the column {name!r}"):
                values = _numbers(name, function(system))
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


def _numbers(name: str, value: Any) -> dict[str, float]:
    values = np.asarray(value)
    if values.dtype.kind not in "biuf" or values.shape not in ((), (1,), (3,)):
        raise InputError(
            f"the column {name!r} must give a real number or three, not {checks.show(value)}"
        )
    if values.size == 1:
        return {name: float(values.item())}
    return {f"{name}_{axis}": float(part) for axis, part in zip("xyz", values, strict=True)}
