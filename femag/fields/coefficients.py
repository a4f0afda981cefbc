"""Coefficients: constants, dicts by region, fields, and functions of x and t."""

import math
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from inspect import isfunction
from types import MappingProxyType
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from femag.core import checks
from femag.core.attached import Attached
from femag.core.errors import InputError, warn
from femag.core.parallel import SAME_ON_ALL, anywhere, collective, concatenate, differs
from femag.core.pointwise import same_random_numbers
from femag.core.types import Array
from femag.device import forms
from femag.discretisation import stack
from femag.discretisation.domain import Domain, from_corners
from femag.fields.dolfinx_functions import as_function_of_x
from femag.fields.field import Field
from femag.fields.functions import ISOTROPIC_OR_TENSOR, Function, Shape
from femag.fields.live import Live
from femag.linalg import vectors
from femag.mesh.selection import Region

#: What a user may pass: a constant, `{region: coefficient}`, a `Field`, or a function of x and t.
type CoefficientLike = Any

type Checked = Array | Function | Field | Live | dict[Region, Checked]

#: A function of x and t is watched for pulses in so many sums over all the rank's points.
_CHANNELS = 256
#: A device takes up to so many functions of t in one coefficient.
_MOST_WAVEFORMS = 16

_FILLED = Attached[Array]("the filled cells")


def check(name: str, value: CoefficientLike, shape: Shape) -> Checked:
    """Check all that needs no mesh. Returns arrays, `Function`s and fields, or a dict of them."""
    if isinstance(value, Mapping):
        return {key: check(f"{name}[{key!r}]", item, shape) for key, item in value.items()}
    if callable(value):
        return Function(name, as_function_of_x(value), shape)
    if isinstance(value, Live):
        if shape not in ((), ISOTROPIC_OR_TENSOR):
            raise InputError(f"{name} is no scalar, so it cannot follow the live field {value!r}")
        return value
    if shape == ISOTROPIC_OR_TENSOR:
        shape = (3, 3)
        if isinstance(value, Field) and value.values.ndim == 1:
            tensors = np.multiply.outer(value.values, np.eye(3))
            return Field(value.domain, tensors, value.name, value.unit, value.cellwise)
        if not isinstance(value, Field | tuple | list) and np.ndim(value) == 0:
            return checks.number(name, value) * np.eye(3)
    if isinstance(value, Field):
        if value.values.shape[1:] != shape or value.values.dtype.kind == "c":
            raise InputError(f"{name} must be real and of shape {shape}, but is {value!r}")
        return value
    return checks.array(name, value, shape)


def _repeated(value: CoefficientLike, domain: Domain) -> CoefficientLike:
    """Return a coefficient with each of `fm.states` in the form that fits a periodic domain."""
    if not domain.lattice:
        return value
    if isinstance(value, Mapping):
        return {key: _repeated(item, domain) for key, item in value.items()}
    repeated = vars(value).get("repeated") if isfunction(value) else None
    return repeated(domain.mesh) if repeated else value


def frozen(value: Any) -> Any:
    """Return a copy that cannot be changed in place, since femag would not notice that."""
    if isinstance(value, Mapping):
        return MappingProxyType({key: frozen(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return tuple(frozen(item) for item in value)
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return as_function_of_x(value)


@dataclass
class Piece:
    """One value of a coefficient, with the indices of the cells in which it holds."""

    cells: Array
    value: Array | Function | Field | Live

    @property
    def of_x(self) -> bool:
        """Whether it is a function of x."""
        return isinstance(self.value, Function) and self.value.of_x

    @property
    def of_t(self) -> bool:
        """Whether it changes in time."""
        value = self.value
        return isinstance(value, Live) or (isinstance(value, Function) and value.of_t)


def _group(labels: Array, count: int) -> list[Array]:
    """Return the places of each label from 0 to `count` - 1, in ascending order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count + 1)))[1:-1]


class Coefficient:
    """A coefficient on a domain. Nodal values are averages of the cells' with `density`.

    In a `direction`, the empty cells of a grid file do not count.
    """

    def __init__(
        self,
        name: str,
        value: CoefficientLike,
        shape: Shape,
        domain: Domain,
        density: Array | float = 1.0,
        direction: bool = False,
    ) -> None:
        self.name = name
        self.domain = domain
        self._density = density
        self.shape = tuple(map(abs, shape))
        self.is_direction = direction
        self.by_region = isinstance(value, Mapping)
        #: The piece of each cell, or -1.
        self._piece_of, self.pieces = self._deal(check(name, _repeated(value, domain), shape))
        for piece in self.pieces:
            field = piece.value
            if isinstance(field, Field):
                piece.value = (field.as_direction if direction else field.as_vector) or field
                if anywhere(field.domain.comm, not np.isfinite(field.values).all()):
                    raise InputError(f"{name} is a field that holds NaN or infinity: {field!r}")
                is_plain = field.domain is not domain and len(field.domain.layers) == 1
                if field.mesh is domain.mesh and is_plain and not direction:
                    # Beyond its cells a field is zero, also at the nodes that they share.
                    covered = domain.shared_cells(field.domain)[piece.cells]
                    self._piece_of[piece.cells[~covered]] = -1
                    piece.cells = piece.cells[covered]
        #: Whether it depends on t.
        self.varies = any(piece.of_t for piece in self.pieces)
        #: Whether it follows the system's state, and so may change at one and the same t.
        self.is_live = any(isinstance(piece.value, Live) for piece in self.pieces)
        self._fields: dict[tuple[int, bool], Array] = {}
        self._signals: dict[bool, list[Signal]] = {}
        for piece in self.pieces if domain.comm.size > 1 else ():
            if isinstance(piece.value, np.ndarray) and differs(domain.comm, piece.value):
                piece.value = domain.comm.bcast(piece.value)
                warn(f"{name} differs between the MPI ranks, so rank 0's is used; {SAME_ON_ALL}")
            elif isinstance(piece.value, Function) and not piece.of_t:
                self.compare_ranks(piece, [0.0])

    def refuse_live(self) -> None:
        """Refuse a live field, where that would depend on this coefficient in turn."""
        if self.is_live:
            raise InputError(
                f"{self.name} cannot follow a live field; for a snapshot, use its .now()"
            )

    def compare_ranks(self, piece: Piece, times: list[float]) -> None:
        """Warn if the ranks' functions give different values for the same arguments."""
        function = piece.value
        comm = self.domain.comm
        if comm.size == 1 or not isinstance(function, Function):
            return
        own = self.domain.centroids[piece.cells]
        x = concatenate(comm, own[:: 1 + len(own) * comm.size // 64]).T.copy()
        values = np.zeros(0)
        with same_random_numbers(function.function), suppress(Exception):
            first, again = (np.array([function(x, t) for t in times]) for _ in range(2))
            values = first if np.array_equal(first, again) else values  # Noise may differ.
        if not anywhere(comm, not values.size) and differs(comm, values):
            warn(f"the function for {self.name} differs between the MPI ranks; {SAME_ON_ALL}")

    def _deal(self, value: Checked) -> tuple[Array, list[Piece]]:
        """Deal the cells out by their parts, so that a thousand grains cost as much as one."""
        domain = self.domain
        parts = stack.labels(domain)
        if not isinstance(value, dict):
            return -(parts < 0).astype(np.int8), [Piece(_filled_cells(domain), value)]
        present = np.flatnonzero(np.bincount(parts[_filled_cells(domain)]))
        present = concatenate(domain.comm, present)
        flat = list(self._flatten(value, set(present.tolist())))
        table = np.full(present.max(initial=0) + 2, -1, np.int32)  # The last is for empty cells.
        for number, (inside, _) in enumerate(flat):
            table[list(inside)] = number
        groups = _group(table[parts], len(flat))
        return table[parts], [Piece(g, item) for g, (_, item) in zip(groups, flat, strict=True)]

    def _flatten(
        self, value: Checked, parts: set[int]
    ) -> Iterator[tuple[set[int], Array | Function | Field | Live]]:
        if not isinstance(value, dict):
            yield parts, value
            return
        covered: set[int] = set()
        for region, item in value.items():
            try:
                named = parts if region is None else stack.labels_of(self.domain, region)
            except InputError as error:
                raise InputError(f"{self.name}: {error}") from None
            inside = parts & named
            if inside & covered:
                raise InputError(
                    f"{self.name} is given twice for the cells of region {region!r}, which "
                    "overlaps an earlier key of the dict; name each cell once"
                )
            covered |= inside
            yield from self._flatten(item, inside)

    def _evaluate(
        self, piece: Piece, where: Array | slice, x: Array | None, t: float, cell: bool
    ) -> Array:
        value = piece.value
        if isinstance(value, Field):
            if (id(value), cell) not in self._fields:
                self._fields[id(value), cell] = value.values_on(self.domain, cell)
            return self._fields[id(value), cell][where]
        if isinstance(value, Live):
            values = value.values_at(self.domain, cell, where)
            if anywhere(self.domain.comm, not np.isfinite(values).all()):
                raise InputError(f"{self.name} = {value!r} has become NaN or infinite")
            return np.multiply.outer(values, np.eye(3)) if self.shape else values
        if not isinstance(value, Function):
            return value
        if not value.of_x:
            return value(None, t)
        with collective(self.domain.comm):
            return value(x, t)

    def _points(self, piece: Piece, points: Callable[[], Array]) -> Array | None:
        if not piece.of_x:
            return None
        return np.ascontiguousarray(points().T)

    def cells(self, t: float = 0.0) -> Array:
        """Return the value at the centre of each cell."""
        result = np.zeros((len(self.domain.cells), *self.shape))
        for piece in self.pieces:
            x = self._points(piece, lambda: self.domain.cell_probes[piece.cells])  # noqa: B023
            where = slice(None) if len(piece.cells) == len(result) else piece.cells
            result[where] = self._evaluate(piece, where, x, t, True)
        return result

    def samplers(
        self, cells: Array, points: Array
    ) -> Iterator[tuple[Array, Array | Callable[[float], Array]]]:
        """Yield each piece's share of the `points`, which lie in `cells`, and its values there.

        Values that change come as a function of t.
        """
        groups = _group(self._piece_of[cells], len(self.pieces))
        for piece, which in zip(self.pieces, groups, strict=True):
            x = np.ascontiguousarray(points[which].T) if piece.of_x else None
            value = partial(self._evaluate, piece, cells[which], x, cell=True)
            yield which, value if piece.of_t else value(0.0)

    @cached_property
    def _shares(self) -> list[tuple[Piece, Array | slice, Array, Array | None]]:
        """For each piece: its nodes, its share of each, and their coordinates."""
        domain = self.domain
        shares = []
        weights = np.ones(len(domain.cells)) * self._density
        whole = domain.lump(weights)
        if self.by_region or anywhere(domain.comm, self._piece_of.any()):
            owners, labels, amounts = _lump_by_label(domain, self._piece_of, weights)
        else:
            owners = np.flatnonzero(whole)
            labels = np.zeros(len(owners), int)
            amounts = whole[owners]
        for piece, rows in zip(self.pieces, _group(labels, len(self.pieces)), strict=True):
            nodes = slice(None) if len(rows) == domain.size else owners[rows]
            share = amounts[rows] / whole[nodes]
            x = self._points(piece, lambda: domain.probes[nodes])  # noqa: B023
            shares.append((piece, nodes, share.reshape(-1, *[1] * len(self.shape)), x))
        return shares

    def nodes(self, t: float = 0.0) -> Array:
        """Return the value at each owned node."""
        result = np.zeros((self.domain.size, *self.shape))
        for piece, nodes, share, x in self._shares:
            value = self._evaluate(piece, nodes, x, t, False)
            result[nodes] += share * value
        return result

    def waveforms(self) -> list[tuple[Piece, Callable[[float], Array]]] | None:
        """Return the pieces that change in time, with their functions of t.

        It is `None` if any depends on more than t, or if there are very many.
        """
        varying = [piece for piece in self.pieces if piece.of_t]
        if self.is_live or len(varying) > _MOST_WAVEFORMS or any(p.of_x for p in varying):
            return None
        return [(piece, partial(cast(Function, piece.value), None)) for piece in varying]

    def nodal_form(
        self, check: Callable[[Array, float], None] = lambda *_: None
    ) -> forms.Form | None:
        """Return `nodes` as a form of t, if it has `waveforms`. Their values go through `check`."""

        def checked(function: Callable[[float], Array], t: float) -> Array:
            value = function(t)
            check(value, t)
            return value

        waveforms = self.waveforms()
        if waveforms is None:
            return None
        count = math.prod(self.shape)
        signals = {id(p): forms.Signal(partial(checked, f), count) for p, f in waveforms}
        steady = np.zeros((self.domain.size, *self.shape))
        parts = []
        for piece, nodes, share, x in self._shares:
            if piece.of_t:
                pattern = np.zeros(self.domain.size)
                pattern[nodes] = share.ravel()
                parts.append((pattern, signals[id(piece)]))
            else:
                steady[nodes] += share * self._evaluate(piece, nodes, x, 0.0, False)
        return forms.waveforms(steady, parts)

    def dot_in_cells(self, m: Array, t: float) -> Array:
        """Return each cell's mean of m times the vector, with its region's value at its nodes."""
        result = np.zeros(len(self.domain.cells))
        for piece, nodes, _, x in self._shares:
            products = np.zeros(self.domain.size)
            products[nodes] = (m[nodes] * self._evaluate(piece, nodes, x, t, False)).sum(axis=1)
            result[piece.cells] = self.domain.cell_means(products)[piece.cells]
        return result

    def directions(self, t: float = 0.0) -> Array:
        """Return unit vectors at the nodes. Where regions' vectors cancel, the first one wins."""
        result, first = np.zeros((2, self.domain.size, 3))
        for piece, nodes, _, x in reversed(self._shares):
            value = self._evaluate(piece, nodes, x, t, False)
            length = np.linalg.norm(value, axis=-1, keepdims=True)
            value = value / np.where(length > 0, length, 1)
            result[nodes] += value
            first[nodes] = np.where(length > 0, value, first[nodes])
        cancelled = np.linalg.norm(result, axis=1) < 1e-6
        result[cancelled] = first[cancelled]
        length = np.linalg.norm(result, axis=1, keepdims=True)
        with collective(self.domain.comm):
            zero = np.flatnonzero(length == 0)
            if len(zero):
                raise InputError(
                    f"{self.name} is the zero vector at x = "
                    f"{checks.show(self.domain.points[zero[0]])} m; give a direction everywhere "
                    "in the magnet. A region left out of a dict gets zero, and so does a point "
                    "midway between opposite vectors of a field from another mesh"
                )
        return result / length

    def given_cells(self) -> Array:
        """Return the mask of the cells for which the user has given a value."""
        mask = np.zeros(len(self.domain.cells), bool)
        for piece in self.pieces:
            mask[piece.cells] = True
        return mask

    def support(self) -> Array:
        """Return the mask of the cells in which it may be other than zero, at any time."""
        mask = self.cells().reshape(len(self.domain.cells), int(np.prod(self.shape))).any(axis=1)
        for piece in self.pieces:
            if piece.of_t:
                mask[piece.cells] = True
        return mask

    @property
    def is_zero(self) -> bool:
        """Whether it is given as the constant zero everywhere."""
        return all(isinstance(p.value, np.ndarray) and not p.value.any() for p in self.pieces)

    def signals(self, nodal: bool = False) -> list["Signal"]:
        """Return views of the parts that change in time. A `nodal` one is read at nodes alone."""
        if nodal not in self._signals:
            varying = (p for p in self.pieces if isinstance(p.value, Function) and p.of_t)
            self._signals[nodal] = [self._signal(piece, nodal) for piece in varying]
        return self._signals[nodal]

    def _signal(self, piece: Piece, nodal: bool) -> "Signal":
        assert isinstance(piece.value, Function)
        if not piece.of_x:
            return Signal(piece.value, None, weakref.proxy(self), piece)
        domain = self.domain
        points = domain.cell_probes[piece.cells]
        if not domain.node_depth:  # On a grid, the cells are the nodes.
            nodes = domain.points[np.unique(domain.cells[piece.cells])]
            points = nodes if nodal else np.vstack([nodes, points])
        return Signal(piece.value, np.ascontiguousarray(points.T), weakref.proxy(self), piece)


@dataclass
class Signal:
    """A function of time that the integrators watch for pulses, at the points `x` if it takes x."""

    function: Function
    x: Array | None
    coefficient: Coefficient
    piece: Piece
    #: Whether it has been seen to be other than zero where it is read.
    reaches_its_cells: bool = False

    def sample(self, times: Array) -> Array:
        """Return one row of numbers for each time."""
        if self.x is None:
            try:
                values = np.array([self.function.raw(None, t) for t in times.tolist()], float)
            except ValueError:
                values = np.array(np.nan)
            if np.isfinite(values).all():
                return values.reshape(len(times), -1)
        return np.array([self._summed(self.function(self.x, t)) for t in times.tolist()])

    def _summed(self, values: Array) -> Array:
        """Return a few sums in which every point has its part."""
        if self.x is None or self.x.shape[1] <= _CHANNELS:
            return values.ravel()
        return np.asarray(self._channels @ values.reshape(len(values), -1)).ravel()

    @cached_property
    def _channels(self) -> sp.csr_array:
        """Each point's weight in its sum. They are uneven, so that no pattern cancels."""
        assert self.x is not None
        points = np.arange(self.x.shape[1])
        weights = 1 + vectors.random_vectors(points, 8)[:, 0] / 2
        return sp.csr_array((weights, (points * _CHANNELS // len(points), points)))


def _filled_cells(domain: Domain) -> Array:
    """Return the indices of the cells in any region: all, but for a grid's empty ones."""
    return _FILLED.of(domain, lambda: np.flatnonzero(domain.region(None)).astype(np.int32))


def _lump_by_label(domain: Domain, labels: Array, values: Array) -> tuple[Array, Array, Array]:
    """Return `lump` of each label's cells alone: its unknown, label and amount where not zero.

    They are in the order of the unknowns. Cells with a negative label are left out.
    """
    shares = (values * domain.cell_volumes / domain.cells.shape[1])[:, None]
    left = np.broadcast_to(labels[:, None] + 1, domain.cells.shape)
    labelled = []
    lumps = []
    while anywhere(domain.comm, left.any()):  # Once for each label that meets at a node.
        highest = from_corners(domain, left)
        taken = left == domain.halo.extend(highest)[domain.cells]
        labelled.append(highest - 1)
        lumps.append(domain.gather_sum(domain.cells, shares * (taken & (left > 0))))
        left = left * ~taken
    label, amount = (np.reshape(a, (len(a), domain.size)).T for a in (labelled, lumps))
    return np.nonzero(amount)[0], label[amount != 0], amount[amount != 0]
