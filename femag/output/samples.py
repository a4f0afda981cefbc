"""m at fixed points, for a driver's `record=`."""

import re
from collections.abc import Mapping
from itertools import product
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import require_alike, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.stack import Stack
from femag.fields.field import Field
from femag.formats.records import MEAN_RATE, RATE
from femag.model.magnet import Magnet
from femag.output.means import mean_vectors

type Record = Mapping[str, ArrayLike] | None

#: A point this many cell sizes outside still counts as inside: curved surfaces are faceted.
_SLACK = 0.05


class Samples:
    """Some named sets of points, each located once. With `rates`, dm/dt of lines and of ⟨m⟩ too."""

    def __init__(self, magnet: Magnet, record: Record, rates: bool) -> None:
        given = {} if record is None else record
        if not isinstance(given, Mapping) or not all(
            isinstance(name, str) and re.fullmatch(r"\w[\w .=+-]{0,99}", name) for name in given
        ):
            raise InputError(
                "record must be a dict such as {'line': np.linspace(start, end, 100)}, whose names "
                f"can serve as file names, not {checks.show(record)}"
            )
        self._domain = magnet.domain
        asked = {name: self._checked(name, points) for name, points in given.items()}
        #: The sublattice of each record; `None` for m itself, or the Néel vector.
        self._layers: dict[str, str | None] = dict.fromkeys(asked)
        self.given = dict(asked)
        for (name, points), layer in product(asked.items(), _names(magnet.domain)):
            if f"{name}_{layer}" in asked:
                raise InputError(f"record: the name '{name}_{layer}' is taken; choose another one")
            self._layers[f"{name}_{layer}"] = layer
            self.given[f"{name}_{layer}"] = points
        self.use(magnet)
        for name in asked:
            if not (self._places[name].distance <= _SLACK).any():
                raise InputError(f"record: no point of {name!r} lies in the magnet")
        lines = {name + RATE: x for name, x in self.given.items() if rates and _is_line(x)}
        self.given |= lines
        if rates:
            self.given[MEAN_RATE] = np.zeros((len(self._means), 3))
        #: The bytes that one row takes.
        self.size = sum(points.nbytes for points in self.given.values())

    def use(self, magnet: Magnet) -> None:
        """Locate the points, as is needed again on another mesh."""
        self._domain = magnet.domain
        self._means = list(mean_vectors(magnet.domain).values())
        shape = magnet.domain.size, 3
        self._places = {
            name: self._field(name, np.zeros(shape)).domain.locate(self.given[name].reshape(-1, 3))
            for name in self._layers
        }

    def _field(self, name: str, values: Array) -> Field:
        """Return the field that a record takes of the magnet's nodal values."""
        field = Field(self._domain, values, "m", "1")
        layer = self._layers[name]
        return field.order() if layer is None else cast(Field, field[layer])

    def _checked(self, name: str, value: ArrayLike) -> Array:
        title, domain = f"record[{name!r}]", self._domain
        try:
            axes = max(np.ndim(value), 1)
        except ValueError:
            axes = 2
        points = np.atleast_2d(checks.array(title, value, (*[-1] * (axes - 1), 3)))
        require_alike(domain.comm, **{title: points})
        slack, (low, high) = _SLACK * domain.mesh.summary.scale, domain.bounds
        outside = ((points < low - slack) | (points > high + slack)) & (domain.lattice.periods == 0)
        if len(beyond := points[outside.any(axis=-1)]):
            raise InputError(
                f"{title} has {len(beyond)} points, such as {checks.show(beyond[0])}, outside the "
                f"magnet, which spans {low} to {high}; points are in metres"
            )
        return points

    def __call__(self, m: Array, rate: Array | None) -> dict[str, Array]:
        """Return m at the points. It is NaN at those in a hole, or beside the magnet."""
        result = {}
        for name, points in self.given.items():
            if name == MEAN_RATE:
                means = [np.full(3, np.nan) if rate is None else w @ rate for w in self._means]
                result[name] = total(self._domain.comm, np.array(means))
                continue
            place = self._places[name.removesuffix(RATE)]
            nodal = rate if name.endswith(RATE) else m
            values = np.full((len(place.distance), 3), np.nan)
            if nodal is not None:
                values = self._field(name.removesuffix(RATE), nodal).sample(place)
                values[place.distance > _SLACK] = np.nan
            result[name] = values.reshape(points.shape)
        return result


def _names(domain: Domain) -> tuple[str, ...]:
    return domain.names if isinstance(domain, Stack) else ()


def _is_line(points: Array) -> bool:
    """Tell whether there are four or more, evenly spaced on a straight line."""
    if points.ndim != 2 or len(points) < 4:
        return False
    steps = np.diff(points, axis=0)
    return bool(np.ptp(steps, axis=0).max() < 1e-3 * np.linalg.norm(steps[0]))
