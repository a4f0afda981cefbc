"""Coefficients: constants, dicts by region, fields, and functions of x and t."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import anywhere, collective
from femag.core.types import Array
from femag.fem.domain import Domain
from femag.fem.field import Field

type Shape = tuple[int, ...]
#: What a user may pass: a constant, `{region: coefficient}`, a `Field`, or a function of x and t.
type CoefficientLike = Any

#: The shape of a 3×3 tensor for which a plain number stands for a multiple of the identity.
ISOTROPIC_OR_TENSOR: Shape = (-3, -3)

#: Functions of x and t are watched for pulses at this many points on each rank.
_WATCHED_POINTS = 1000


class Function:
    """A user's function, with the checks of what it takes and returns."""

    def __init__(self, name: str, function: Callable[..., Any], shape: Shape) -> None:
        self.name, self.function, self.shape = name, function, tuple(map(abs, shape))
        self._promote = shape == ISOTROPIC_OR_TENSOR
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            parameters = []
        self._by_position = any(p.kind is p.POSITIONAL_ONLY for p in parameters)
        self._names = [p.name for p in parameters if p.name in ("x", "t")]
        others = [
            p.name
            for p in parameters
            if p.name not in self._names
            and p.default is p.empty
            and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ]
        if others or not self._names:
            raise InputError(
                f"{name} is a function of ({', '.join(p.name for p in parameters)}); its "
                "parameters must be named x, t or both, as in `lambda x, t: ...`"
            )
        self.of_x, self.of_t = "x" in self._names, "t" in self._names

    def raw(self, x: Array | None, t: float) -> Any:
        """Call it, with no check."""
        given = {name: x if name == "x" else t for name in self._names}
        value = self.function(*given.values()) if self._by_position else self.function(**given)
        if self._promote and not isinstance(value, tuple | list) and np.ndim(value) < 2:
            return np.multiply.outer(np.eye(3), value)
        return value

    def __call__(self, x: Array | None, t: float) -> Array:
        """Return (n, *shape) values at (3, n) points, or one value if it does not take x."""
        if x is None or not self.of_x:
            return checks.array(f"{self.name} at t = {t:.6g} s", self.raw(None, t), self.shape)
        n = x.shape[1]
        result = np.empty((n, *self.shape))
        if n:
            self._fill(result, self.raw(x, t), n)
        if not np.isfinite(result).all():
            where = x[:, np.argwhere(~np.isfinite(result))[0, 0]]
            when = f", t = {t:.6g} s" if self.of_t else ""
            raise InputError(
                f"{self.name} is NaN or infinite at x = {checks.show(where)} m{when}; "
                "make the function finite everywhere"
            )
        return result

    def _fill(self, out: Array, value: Any, n: int) -> None:
        listed = isinstance(value, tuple | list) or np.ndim(value) > 0
        if out.ndim > 1 and listed and len(value) == out.shape[1]:
            for i, component in enumerate(value):
                self._fill(out[:, i], component, n)
            return
        if out.ndim == 1 and not isinstance(value, tuple):
            value = np.asarray(value)
            if value.dtype.kind in "biuf" and value.shape in ((), (n,), (1, n)):
                out[:] = value
                return
        parts = " × ".join(map(str, self.shape))
        wanted = f"{parts} components, each a real number" if parts else "a real number"
        raise InputError(
            f"{self.name} must return {wanted} or an array of shape ({n},) for x of shape "
            f"(3, {n}), but gave {checks.show(value)}"
        )


def check(name: str, value: CoefficientLike, shape: Shape) -> Any:
    """Check all that needs no mesh. Returns arrays, `Function`s and fields, or a dict of them."""
    if isinstance(value, Mapping):
        return {key: check(f"{name}[{key!r}]", item, shape) for key, item in value.items()}
    if callable(value):
        return Function(name, value, shape)
    if shape == ISOTROPIC_OR_TENSOR:
        shape = (3, 3)
        if isinstance(value, Field) and value._values.ndim == 1:
            tensors = np.multiply.outer(value._values, np.eye(3))
            return Field(value._domain, tensors, value.name, value.unit, value._cellwise)
        if not isinstance(value, Field | tuple | list) and np.ndim(value) == 0:
            return checks.number(name, value) * np.eye(3)
    if isinstance(value, Field):
        if value._values.shape[1:] != shape or value._values.dtype.kind == "c":
            raise InputError(f"{name} must be real and of shape {shape}, but is {value!r}")
        return value
    return checks.array(name, value, shape)


def frozen(value: Any) -> Any:
    """Return a copy that cannot be changed in place, since femag would not notice that."""
    if isinstance(value, Mapping):
        return MappingProxyType({key: frozen(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return tuple(frozen(item) for item in value)
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return value


@dataclass
class _Piece:
    cells: Array
    value: Array | Function | Field


class Coefficient:
    """A coefficient on a domain. Nodal values are averages of the cells' with `density`."""

    def __init__(
        self,
        name: str,
        value: CoefficientLike,
        shape: Shape,
        domain: Domain,
        density: Array | float = 1.0,
    ) -> None:
        self.name, self.domain, self._density = name, domain, density
        self.shape = tuple(map(abs, shape))
        self._pieces = self._flatten(check(name, value, shape), np.ones(len(domain.cells), bool))
        #: Whether it depends on t.
        self.varies = any(isinstance(p.value, Function) and p.value.of_t for p in self._pieces)
        self._fields: dict[tuple[int, bool], Array] = {}

    def _flatten(self, value: Any, cells: Array) -> list[_Piece]:
        if not isinstance(value, dict):
            return [_Piece(cells, value)]
        pieces, covered = [], np.zeros(len(cells), bool)
        for region, item in value.items():
            try:
                inside = cells & self.domain.region(region)
            except InputError as error:
                raise InputError(f"{self.name}: {error}") from None
            if anywhere(self.domain.comm, (inside & covered).any()):
                raise InputError(
                    f"{self.name} is given twice for the cells of region {region!r}, which "
                    "overlaps an earlier key of the dict; name each cell once"
                )
            covered |= inside
            pieces += self._flatten(item, inside)
        return pieces

    def _evaluate(self, piece: _Piece, where: Any, x: Array | None, t: float, cell: bool) -> Array:
        value = piece.value
        if isinstance(value, Field):
            if (id(value), cell) not in self._fields:
                self._fields[id(value), cell] = value._on(self.domain, cell)
            return self._fields[id(value), cell][where]
        if not isinstance(value, Function):
            return value
        if not value.of_x:
            return value(None, t)
        with collective(self.domain.comm):
            return value(x, t)

    def _points(self, piece: _Piece, points: Callable[[], Array]) -> Array | None:
        if not (isinstance(piece.value, Function) and piece.value.of_x):
            return None
        return np.ascontiguousarray(points().T)

    def cells(self, t: float = 0.0) -> Array:
        """Return the value at the centre of each cell."""
        result = np.zeros((len(self.domain.cells), *self.shape))
        for piece in self._pieces:
            x = self._points(piece, lambda: self.domain.centroids[piece.cells])  # noqa: B023
            result[piece.cells] = self._evaluate(piece, piece.cells, x, t, True)
        return result

    @cached_property
    def _shares(self) -> list[tuple[_Piece, Any, Array, Array | None]]:
        """For each piece: its nodes, its share of each, and their coordinates."""
        domain, shares = self.domain, []
        whole = domain.lump(np.ones(len(domain.cells)) * self._density)
        for piece in self._pieces:
            share = domain.lump(piece.cells * self._density) / np.where(whole > 0, whole, 1)
            nodes = slice(None) if share.all() else np.flatnonzero(share)
            x = self._points(piece, lambda: domain.points[: domain.size][nodes])  # noqa: B023
            shares.append((piece, nodes, share[nodes].reshape(-1, *[1] * len(self.shape)), x))
        return shares

    def nodes(self, t: float = 0.0) -> Array:
        """Return the value at each owned node."""
        result = np.zeros((self.domain.size, *self.shape))
        for piece, nodes, share, x in self._shares:
            value = self._evaluate(piece, nodes, None if x is None else x.copy(), t, False)
            result[nodes] += share * value
        return result

    def directions(self, t: float = 0.0) -> Array:
        """Return unit vectors at the nodes. Where regions' vectors cancel, the first one wins."""
        result, first = np.zeros((2, self.domain.size, 3))
        for piece, nodes, _, x in reversed(self._shares):
            value = self._evaluate(piece, nodes, None if x is None else x.copy(), t, False)
            length = np.linalg.norm(value, axis=-1, keepdims=True)
            value = value / np.where(length > 0, length, 1)
            result[nodes] += value
            first[nodes] = np.where(length > 0, value, first[nodes])
        cancelled = np.linalg.norm(result, axis=1) < 1e-6
        result[cancelled] = first[cancelled]
        length = np.linalg.norm(result, axis=1, keepdims=True)
        with collective(self.domain.comm):
            if len(zero := np.flatnonzero(length == 0)):
                raise InputError(
                    f"{self.name} is the zero vector at x = "
                    f"{checks.show(self.domain.points[zero[0]])} m; give a direction everywhere "
                    "in the magnet (a region left out of a dict gets zero)"
                )
        return result / length

    def support(self) -> Array:
        """Return the mask of the cells in which it may be other than zero, at any time."""
        mask = self.cells().reshape(len(self.domain.cells), int(np.prod(self.shape))).any(axis=1)
        for piece in self._pieces:
            if isinstance(piece.value, Function) and piece.value.of_t:
                mask |= piece.cells
        return mask

    @property
    def is_zero(self) -> bool:
        """Whether it is given as the constant zero everywhere."""
        return all(isinstance(p.value, np.ndarray) and not p.value.any() for p in self._pieces)

    def signals(self) -> list["Signal"]:
        """Return cheap views of the parts that change in time."""
        points = self.domain.points
        x = np.ascontiguousarray(points[:: 1 + len(points) // _WATCHED_POINTS].T)
        result = []
        for piece in self._pieces:
            if isinstance(piece.value, Function) and piece.value.of_t:
                if piece.value.of_x and not piece.cells.all():
                    inside = points[np.unique(self.domain.cells[piece.cells])]
                    near = inside[:: 1 + len(inside) // _WATCHED_POINTS]
                    result.append(Signal(piece.value, np.ascontiguousarray(near.T)))
                else:
                    result.append(Signal(piece.value, x if piece.value.of_x else None))
        return result


@dataclass
class Signal:
    """A function of time that the integrators watch for pulses, at the points `x` if it takes x."""

    function: Function
    x: Array | None

    def sample(self, times: Array) -> Array:
        """Return one row of numbers for each time."""
        if self.x is None:
            try:
                values = np.array([self.function.raw(None, t) for t in times.tolist()], float)
            except ValueError:
                values = np.array(np.nan)
            if np.isfinite(values).all():
                return values.reshape(len(times), -1)
        return np.array([self.function(self.x, t).ravel() for t in times.tolist()])
