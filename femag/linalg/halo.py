"""The exchange of nodal values between ranks."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from femag.core.parallel import anywhere, require_present
from femag.core.requirements import dolfinx
from femag.core.types import Array
from femag.device.forms import IDENTITY, Form, Sparse, Take
from femag.linalg import backends
from femag.linalg.layout import Layout

_OPERATIONS: dict[np.ufunc, MPI.Op] = {np.add: MPI.SUM, np.maximum: MPI.MAX}
#: The MPI tag with which DOLFINx finds each rank's neighbours.
_TAG = 30611


class Halo:
    """Ghosts: a fixed list of unknowns whose values this rank reads, by a PETSc star forest.

    A ghost mostly belongs to another rank. It may also repeat one of this rank's own unknowns,
    as the periodic image of a node does. All ranks must call each method together.
    """

    def __init__(self, layout: Layout, numbers: Array) -> None:
        self._layout = layout.bare()  # A domain owns its halo, so that must not own the domain.
        self._numbers = numbers
        self.size = len(numbers)
        self._forest: PETSc.SF | None = None
        if anywhere(layout.comm, self.size):
            owners = layout.owners(numbers)
            roots = np.column_stack([owners, numbers - layout.ranges[owners]])
            self._forest = PETSc.SF().create(layout.comm)
            self._forest.setGraph(layout.size, None, roots.astype(PETSc.IntType))
            self._forest.setUp()

    def ghosts(self, owned: Array, out: Array | None = None) -> Array:
        """Return the ghosts' values."""
        out = np.empty((self.size, *owned.shape[1:]), owned.dtype) if out is None else out
        if self._forest is None:
            return out
        require_present(self._layout.comm)
        if self._by_dolfinx:
            out[:] = self._scatter.forward(owned)
        elif owned.dtype == bool:  # PETSc moves no single bytes.
            out[:] = self.ghosts(owned.astype(np.int32))
        else:
            arguments = (
                _row_type(owned.dtype, owned.shape[1:]),
                np.ascontiguousarray(owned),
                out,
                MPI.REPLACE,
            )
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)
        return out

    def extend(self, owned: Array) -> Array:
        """Return the owned values followed by the ghosts'; `owned` itself if no rank has any."""
        if self._forest is None:
            return owned
        result = np.empty((len(owned) + self.size, *owned.shape[1:]), owned.dtype)
        result[: len(owned)] = owned
        self.ghosts(owned, result[len(owned) :])
        return result

    def accumulate(self, extended: Array, combine: np.ufunc = np.add) -> Array:
        """Return the owned values, with every rank's ghost values added, or the largest taken."""
        count = len(extended) - self.size
        owned, ghosts = extended[:count].copy(), np.ascontiguousarray(extended[count:])
        if self._forest is None:
            return owned
        if self._by_dolfinx and combine is np.add:
            return owned + self._scatter.reverse(ghosts)
        arguments = _row_type(owned.dtype, owned.shape[1:]), ghosts, owned, _OPERATIONS[combine]
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)
        return owned

    def forms(self) -> tuple[Form, Form]:
        """Return `extend` and `accumulate` on one rank, where ghosts are periodic images."""
        if not self.size:
            return IDENTITY, IDENTITY
        places = np.append(np.arange(self._layout.size), self._numbers)
        return Take(places), Sparse.adding(places, self._layout.size)

    @property
    def _by_dolfinx(self) -> bool:
        return backends.current().choose(tuned=False, plain=True)

    @cached_property
    def _scatter(self) -> _DolfinxScatter:
        return _DolfinxScatter(self._layout, self._numbers)


@cache
def _row_type(kind: np.dtype, shape: tuple[int, ...]) -> MPI.Datatype:
    """Return the MPI type of one row of an array."""
    count = int(np.prod(shape))
    if kind == np.complex128:
        return _row_type(np.dtype(float), (2 * count,))
    entry = {"float64": MPI.DOUBLE, "float32": MPI.FLOAT, "int32": MPI.INT, "int64": MPI.INT64_T}[
        kind.name
    ]
    return entry if count == 1 else entry.Create_contiguous(count).Commit()


def index_map(layout: Layout, numbers: Array) -> tuple[dolfinx.common.IndexMap, Array]:
    """Return DOLFINx's map of the owned unknowns and some more, and those ones' places in it."""
    remote = layout.owners(numbers) != layout.comm.rank
    ghosts, which = np.unique(numbers[remote].astype(np.int64), return_inverse=True)
    places = numbers - layout.offset
    places[remote] = layout.size + which
    owners = layout.owners(ghosts).astype(np.int32)
    return dolfinx.common.IndexMap(layout.comm, layout.size, ghosts, owners, _TAG), places


class _DolfinxScatter:
    """The same exchange through DOLFINx's ghosted vectors."""

    def __init__(self, layout: Layout, numbers: Array) -> None:
        self._size, (self._map, self._places) = layout.size, index_map(layout, numbers)
        self._vectors: dict[tuple[int, bool], dolfinx.la.Vector] = {}

    def _vector(self, values: Array) -> tuple[dolfinx.la.Vector, Array]:
        shape = values.shape[1:]
        width, is_complex = key = int(np.prod(shape)), values.dtype.kind == "c"
        if key not in self._vectors:
            kind = np.complex128 if is_complex else np.float64
            self._vectors[key] = dolfinx.la.vector(self._map, width, kind)
        return self._vectors[key], self._vectors[key].array.reshape(-1, *shape)

    def forward(self, owned: Array) -> Array:
        vector, rows = self._vector(owned)
        rows[: self._size] = owned
        vector.scatter_forward()
        return rows[self._places]

    def reverse(self, ghosts: Array) -> Array:
        vector, rows = self._vector(ghosts)
        rows[:] = 0
        np.add.at(rows, self._places, ghosts)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return rows[: self._size]


def unsigned(indices: Array) -> Array:
    """Return indices for which numba checks no sign. Those of 32 bits are not copied."""
    return np.ascontiguousarray(indices, np.int32).view(np.uint32)


def localise(layout: Layout, *columns: Array) -> tuple[Halo, list[Array]]:
    """Return the halo that global columns need, and the columns as indices into its extension."""
    if layout.comm.size == 1:
        return Halo(layout, np.empty(0, np.int64)), [unsigned(c) for c in columns]
    mine = [(c >= layout.offset) & (c < layout.offset + layout.size) for c in columns]
    ghosts = np.unique(np.concatenate([c[~own] for c, own in zip(columns, mine, strict=True)]))
    result = []
    for c, own in zip(columns, mine, strict=True):
        local = (c - layout.offset).astype(np.uint32)
        local[~own] = layout.size + np.searchsorted(ghosts, c[~own])
        result.append(local)
    return Halo(layout, ghosts), result


def gatherer(layout: Layout, numbers: Array) -> Callable[[Array], Array]:
    """Return the map from nodal values to those of the unknowns with these numbers."""
    halo, (places,) = localise(layout, numbers)
    return lambda owned: halo.extend(owned)[places]
