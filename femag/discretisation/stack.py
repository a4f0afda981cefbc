"""The sublattices of a crystal as one domain: a stack of layers that lie in the same space.

Each layer is the domain of one sublattice. A nodal array of the stack has one layer's rows after
another's, and so has an array of cell values. Solvers thus see a single, larger magnet.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from femag.core.attached import Attached
from femag.core.errors import InputError
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.faces import Faces
from femag.discretisation.transfer import Transfer
from femag.linalg.halo import Halo, gatherer
from femag.linalg.layout import Layout
from femag.mesh import selection

_STACKS = Attached[weakref.WeakValueDictionary[tuple[object, ...], "Stack"]]("the stacks in use")


@dataclass(frozen=True)
class On:
    """Some sublattices, as a key of a coefficient's dict."""

    names: tuple[str, ...]

    def __repr__(self) -> str:
        return f"sublattice {', '.join(self.names)}"


def _slices(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]


class Stack(Domain):
    """Two or more named layers. A region may also be given by a layer's name."""

    def __init__(self, layers: Mapping[str, Domain]) -> None:
        self.names = tuple(layers)
        self._layers = tuple(layers.values())
        first = self._layers[0]
        count = len(layers)
        self.mesh = first.mesh
        self.lattice = first.lattice
        self.apart = first.apart
        vars(self)["node_depth"] = first.node_depth
        self.whole = any(layer.whole for layer in self.layers)
        #: Each layer's rows of a nodal array, and of an array of cell values.
        self.rows = _slices(layer.size for layer in self.layers)
        self.cell_rows = _slices(len(layer.cells) for layer in self.layers)
        ids = [count * layer.ids + k for k, layer in enumerate(self.layers)]
        Layout.__init__(self, first.comm, np.concatenate(ids))

        ghosts = [layer.numbers[layer.size :] for layer in self.layers]
        numbers = np.concatenate([self.renumbered(k, own) for k, own in enumerate(ghosts)])
        self.halo = Halo(self, numbers)
        self.numbers = np.append(self.own_numbers, numbers)
        #: For each layer, the places of its nodes among those of the stack.
        self.nodes = [
            np.r_[rows, self.size + own.start : self.size + own.stop].astype(np.int32)
            for rows, own in zip(self.rows, _slices(map(len, ghosts)), strict=True)
        ]
        self.cells = np.concatenate([self.nodes[k][own.cells] for k, own in enumerate(self.layers)])
        self.points = self._of_nodes([layer.points for layer in self.layers])
        self.parent = self._joined(lambda layer: layer.parent)
        self.cell_ids = count * self._joined(lambda layer: layer.cell_ids) + self.layer_of_cells
        self.cell_volumes = self._joined(lambda layer: layer.cell_volumes)
        self.volumes = self._joined(lambda layer: layer.volumes)

    @classmethod
    def of_layers(cls, layers: Mapping[str, Domain]) -> Stack:
        """Return the stack of some domains: the same object, for as long as it is used."""
        mesh = next(iter(layers.values())).mesh
        alive = _STACKS.of(mesh, weakref.WeakValueDictionary)
        key = tuple((name, id(layer)) for name, layer in layers.items())
        stack = alive.get(key)
        if not all(mesh.comm.allgather(stack is not None)) or stack is None:
            stack = alive[key] = cls(layers)
        return stack

    # Between the stack and its layers.

    @property
    def layers(self) -> tuple[Domain, ...]:
        """The domain of each sublattice."""
        return self._layers

    @cached_property
    def layer_of_cells(self) -> Array:
        """The number of each cell's layer."""
        counts = [len(layer.cells) for layer in self.layers]
        return np.repeat(np.arange(len(counts), dtype=np.int32), counts)

    @cached_property
    def footprint(self) -> Domain:
        """The plain domain of the cells that have any sublattice."""
        return self.layers[0].joined(*self.layers[1:])

    def index(self, name: object) -> int:
        """Return the number of a sublattice."""
        require_known(name, self.names)
        return self.names.index(str(name))

    def _joined(self, values: Callable[[Domain], Array]) -> Array:
        return np.concatenate([values(layer) for layer in self.layers])

    def _of_nodes(self, values: Sequence[Array]) -> Array:
        """Join the layers' values at all their nodes, ghosts included."""
        joined = np.empty((len(self.numbers), *values[0].shape[1:]), values[0].dtype)
        for nodes, own in zip(self.nodes, values, strict=True):
            joined[nodes] = own
        return joined

    def renumbered(self, k: int, numbers: Array) -> Array:
        """Return the stack's numbers for some of a layer's."""
        layer = self.layers[k]
        before = sum(np.diff(lower.ranges) for lower in self.layers[:k])
        shifts = self.ranges[:-1] + before - layer.ranges[:-1]
        return np.asarray(numbers + shifts[layer.owners(numbers)])

    def unknowns_on(self, domain: Domain, k: int) -> tuple[Array, Array]:
        """Return a layer's unknown at each of a plain domain's, by its number in the stack.

        That is -1 where they have no cell in common. With the numbers come the lattice vectors
        from those unknowns to the domain's, which may be periodic images of them.
        """
        layer = self.layers[k]
        numbers = self.own_numbers[self.rows[k]]
        if domain is layer:
            return numbers, np.zeros((len(numbers), 3))
        found = Transfer(layer, domain)(np.column_stack([numbers, layer.positions]))
        present = domain.lump(1.0 * domain.shared_cells(layer)) > 0
        shifts = self.lattice.steps(domain.positions - found[:, 1:]) * self.lattice.periods
        return np.where(present, found[:, 0], -1).astype(np.int64), shifts

    def block_diagonal[M: (sp.csr_array, sp.bsr_array)](self, matrices: Sequence[M]) -> M:
        """Join the layers' row matrices."""
        kind = np.int32 if max(self.global_size, sum(m.nnz for m in matrices)) < 2**31 else np.int64
        columns = [self.renumbered(k, own.indices).astype(kind) for k, own in enumerate(matrices)]
        counts = np.concatenate([[0], *(np.diff(own.indptr) for own in matrices)])
        data = np.concatenate([own.data for own in matrices])
        rows, width = getattr(matrices[0], "blocksize", (1, 1))
        parts = data, np.concatenate(columns), np.cumsum(counts).astype(kind)
        return type(matrices[0])(parts, shape=(rows * self.size, width * self.global_size))

    def summed(self, values: Array) -> Array:
        """Add up the layers' cell values in the cells of the `footprint`."""
        pairs = zip(self.layers, self.cell_rows, strict=True)
        return np.sum([self.footprint.take_cells(own, values[rows]) for own, rows in pairs], axis=0)

    def least(self, values: Array) -> Array:
        """Return the least of the layers' values in each cell of the `footprint`."""
        on_mesh = np.full(len(self.mesh.local.ids), np.inf)
        np.minimum.at(on_mesh, self.parent, values)
        return on_mesh[self.footprint.parent]

    # What a domain offers.

    @cached_property
    def probes(self) -> Array:
        """The places at which the unknowns read a function of x."""
        return self._joined(lambda layer: layer.probes)

    @cached_property
    def cell_probes(self) -> Array:
        """The places at which the cells read a function of x."""
        return self._joined(lambda layer: layer.cell_probes)

    @cached_property
    def centroids(self) -> Array:
        """The centres of the cells."""
        return self._joined(lambda layer: layer.centroids)

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper corner of the whole crystal's bounding box."""
        return self.footprint.bounds

    @cached_property
    def bodies(self) -> tuple[int, Array]:
        """The number of connected pieces of all layers, and the piece of each node."""
        counts, pieces = zip(*(layer.bodies for layer in self.layers), strict=True)
        firsts = np.cumsum([0, *counts])
        return int(firsts[-1]), self._of_nodes([own + firsts[k] for k, own in enumerate(pieces)])

    def region(self, region: Any) -> Array:
        """Return the mask of the cells in a region, or in a sublattice."""
        if region is None:
            return super().region(None)
        return np.isin(labels(self), list(labels_of(self, region)))

    def lump(self, values: Array) -> Array:
        """Return the integral of a cell-wise constant times each unknown's shape function."""
        pairs = zip(self.layers, self.cell_rows, strict=True)
        return np.concatenate([layer.lump(values[rows]) for layer, rows in pairs])

    def take_cells(self, other: Domain, values: Array) -> Array:
        """Give each layer a plain domain's cell values."""
        return values if other is self else super().take_cells(other, values)

    def cell_sizes(self) -> Array:
        """Return each cell's extent along x, y and z."""
        return self._joined(lambda layer: layer.cell_sizes())

    @property
    def faces(self) -> _StackedFaces:
        """The faces of all layers' cells."""
        return _StackedFaces(self)

    def refuse(self, *_: object, **__: object) -> NoReturn:
        """Stand for all that needs a single value at each place."""
        raise InputError(
            f"this field has a value for each of the sublattices {list(self.names)}; take one, as "
            f"in field[{self.names[0]!r}], or the Néel vector, field.neel"
        )

    _number = locate = as_function = overlap = edges = tetrahedra = refuse


class _StackedFaces(Faces[Stack]):
    """No face joins two layers."""

    def _each(self, name: str, *cell_values: Array) -> list[Array]:
        stack = self._domain
        return [
            getattr(layer.faces, name)(*(values[rows] for values in cell_values))
            for layer, rows in zip(stack.layers, stack.cell_rows, strict=True)
        ]

    def _find_outer(self) -> Array:
        return np.concatenate([layer.faces.outer for layer in self._domain.layers])

    def beyond(self, values: Array) -> Array:
        return np.concatenate(self._each("beyond", values))

    def nodes(self, faces: Array) -> Array:
        pairs = zip(self._domain.nodes, self._each("nodes", faces), strict=True)
        return np.concatenate([places[nodes] for places, nodes in pairs])

    def vectors(self, faces: Array) -> Array:
        return np.concatenate(self._each("vectors", faces))

    def centres(self, faces: Array) -> Array:
        return np.concatenate(self._each("centres", faces))

    def heights(self, faces: Array) -> Array:
        return np.concatenate(self._each("heights", faces))

    def share_an_edge(self, first: Array, second: Array) -> bool:
        return any(self._each("share_an_edge", first, second))

    def free_between(self, first: Array, second: Array) -> Array:
        return np.concatenate(self._each("free_between", first, second))


def require_known(name: object, names: Sequence[str]) -> None:
    """Refuse what is not the name of one of some sublattices."""
    if not isinstance(name, str) or name not in names:
        known = f"the sublattices are {list(names)}" if names else "this system has no sublattices"
        raise InputError(f"unknown sublattice {name!r}; {known}")


def footprint(domain: Domain) -> Domain:
    """Return the plain domain of the cells that any domain covers."""
    return domain.footprint if isinstance(domain, Stack) else domain


def rows_of(domain: Domain, cellwise: bool = False) -> list[slice]:
    """Return each sublattice's rows of any domain's nodal arrays, or of its cell values."""
    if not isinstance(domain, Stack):
        return [slice(None)]
    return domain.cell_rows if cellwise else domain.rows


def shares_of_cells(domain: Domain) -> Array:
    """Return one over the number of sublattices that share each cell."""
    ones = np.ones(len(domain.cells))
    if not isinstance(domain, Stack):
        return ones
    return domain.take_cells(domain.footprint, 1 / domain.summed(ones))


def shares_of_volume(domain: Domain) -> Array:
    """Return each unknown's part of the crystal's volume. A cell's sublattices share it evenly."""
    return domain.lump(shares_of_cells(domain)) if isinstance(domain, Stack) else domain.volumes


def read_at(domain: Domain, numbers: Array, values: Array) -> Array:
    """Return a domain's nodal values at unknowns with these numbers, in an array of any shape."""
    found = gatherer(domain, numbers.ravel())(values)
    return found.reshape(*numbers.shape, *values.shape[1:])


# A coefficient's dict deals the cells out by their labels.


def _count_of_parts(domain: Domain) -> int:
    return 1 + max(part for parts in domain.mesh.summary.parts.values() for part in parts)


def labels(domain: Domain) -> Array:
    """Return each cell's label. Cells of the same regions and the same sublattice have the same."""
    if not isinstance(domain, Stack):
        return domain.parts
    return np.asarray(domain.parts + _count_of_parts(domain) * domain.layer_of_cells)


def labels_of(domain: Domain, key: Any) -> set[int]:
    """Return the labels of a region, or of sublattices. A name of both stands for the region."""
    if not isinstance(domain, Stack):
        is_all = isinstance(key, On)
        return set(range(_count_of_parts(domain))) if is_all else selection.parts(domain.mesh, key)
    if isinstance(key, tuple | list) and key:
        return set().union(*(labels_of(domain, member) for member in key))
    if key in domain.names and not selection.tags_of(domain.mesh.regions, key):
        key = On((key,))
    count = _count_of_parts(domain)
    if isinstance(key, On):
        return {count * domain.index(name) + part for name in key.names for part in range(count)}
    try:
        parts = selection.parts(domain.mesh, key)
    except InputError as error:
        raise InputError(f"{error}, and the sublattices are {list(domain.names)}") from None
    return {count * k + part for k in range(len(domain.names)) for part in parts}
