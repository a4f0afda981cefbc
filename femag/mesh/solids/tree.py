"""Constructive solid geometry: a solid is a tree of booleans, whose leaves are simple bodies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from femag.core.types import Array

#: For so few solids, sorting the points to ask would cost more than it saves.
_FEW = 4
#: A tree as plain tuples and arrays, from which `kernel.build` makes it in OpenCASCADE.
type Recipe = tuple[Any, ...]


def apply(matrix: Array, x: Array) -> Array:
    """Map (n, 3) points by a 4 × 4 affine matrix."""
    return x @ matrix[:3, :3].T + matrix[:3, 3]


def stretch(factors: Any) -> Array:
    """Return the affine matrix that scales by one factor, or by one along each axis."""
    return np.diag(np.append(np.broadcast_to(factors, 3), 1.0))


def shift(vector: Array) -> Array:
    """Return the affine matrix of a translation."""
    matrix = np.eye(4)
    matrix[:3, 3] = vector
    return matrix


def span(points: Array) -> Array:
    """Return the lower and the upper corner of the box around some points."""
    return np.array([points.min(axis=0), points.max(axis=0)])


class Node(ABC):
    """A set of points in space."""

    #: How many booleans lie within each other in it, and how many simple bodies it is made of.
    levels = 0
    bodies = 1

    @property
    @abstractmethod
    def hull(self) -> Array:
        """The corners of a box that holds it. After a cut, there may be room to spare."""

    @abstractmethod
    def contains(self, x: Array) -> Array:
        """Tell which of the (n, 3) points lie within."""

    @abstractmethod
    def mapped(self, matrix: Array) -> Node:
        """Return its image under an affine map."""

    @abstractmethod
    def leaves(self) -> Iterator[Leaf]:
        """Yield the simple bodies that it is made of."""

    @abstractmethod
    def recipe(self, unit: float, shared: dict[Any, Recipe]) -> Recipe:
        """Describe it in a unit of length. `shared` keeps what several nodes have in common."""


@dataclass(frozen=True, eq=False)
class Leaf(Node):
    """A body in coordinates of its own, and the affine map from those to metres."""

    matrix: Array = field(default_factory=lambda: np.eye(4), kw_only=True)

    @abstractmethod
    def holds(self, x: Array) -> Array:
        """Tell which points, in its own coordinates, lie within."""

    @abstractmethod
    def extremes(self) -> Array:
        """Return points in metres, among which are its outermost along each axis."""

    @cached_property
    def hull(self) -> Array:
        """The box around its extreme points."""
        return span(self.extremes())

    def contains(self, x: Array) -> Array:
        """Ask in its own coordinates."""
        return self.holds((x - self.matrix[:3, 3]) @ np.linalg.inv(self.matrix[:3, :3]).T)

    def mapped(self, matrix: Array) -> Leaf:
        """Compose the maps."""
        return replace(self, matrix=matrix @ self.matrix)

    def leaves(self) -> Iterator[Leaf]:
        """Yield itself."""
        yield self

    def placement(self, unit: float) -> Array:
        """Return the map from its own coordinates to a unit of length."""
        return stretch(1 / unit) @ self.matrix


@dataclass(frozen=True, eq=False)
class Boolean(Node):
    """The "union" or the "intersection" of some nodes, or the "difference" of the first."""

    operation: str
    operands: tuple[Node, ...]
    levels: int
    bodies: int

    @cached_property
    def hull(self) -> Array:
        """The box that follows from those of the operands."""
        low, high = np.array([node.hull for node in self.operands]).transpose(1, 0, 2)
        if self.operation == "union":
            return np.array([low.min(axis=0), high.max(axis=0)])
        if self.operation == "intersection":
            return np.array([low.max(axis=0), high.min(axis=0)])
        return self.operands[0].hull

    def contains(self, x: Array) -> Array:
        """Combine the answers of the operands."""
        if self.operation == "union":
            return last_holder(self.operands, x) >= 0
        first, *others = self.operands
        inside = first.contains(x)
        if self.operation == "difference":
            inside[inside] = last_holder(tuple(others), x[inside]) < 0
        else:
            for node in others:
                inside[inside] = node.contains(x[inside])
        return inside

    def mapped(self, matrix: Array) -> Boolean:
        """Map the operands."""
        return replace(self, operands=tuple([node.mapped(matrix) for node in self.operands]))

    def leaves(self) -> Iterator[Leaf]:
        """Yield those of the operands."""
        for node in self.operands:
            yield from node.leaves()

    def recipe(self, unit: float, shared: dict[Any, Recipe]) -> Recipe:
        """Name the operation and its operands."""
        return "boolean", self.operation, [node.recipe(unit, shared) for node in self.operands]


def combine(operation: str, *operands: Node) -> Node:
    """Return a boolean of nodes. Chains such as a - b - c become one, so that trees stay low."""
    bodies = sum(node.bodies for node in operands)
    flat: list[Node] = []
    levels = 0
    for place, node in enumerate(operands):
        same = "union" if operation == "difference" and place else operation
        if isinstance(node, Boolean) and node.operation == same:
            flat += node.operands
            levels = max(levels, node.levels)
        else:
            flat.append(node)
            levels = max(levels, node.levels + 1)
    return flat[0] if len(flat) == 1 else Boolean(operation, tuple(flat), levels, bodies)


def last_holder(nodes: tuple[Node, ...], x: Array) -> Array:
    """Return for each point the place of the last node that holds it, or -1."""
    holder = np.full(len(x), -1, np.int32)
    if not len(x):
        return holder
    if len(nodes) <= _FEW:
        for place, node in enumerate(nodes):
            low, high = node.hull
            within = [(x[:, k] >= low[k]) & (x[:, k] <= high[k]) for k in range(3)]
            asked = np.flatnonzero(within[0] & within[1] & within[2])
            if len(asked):
                holder[asked[node.contains(x.take(asked, axis=0))]] = place
        return holder
    axis = np.argmax([np.ptp(x[:, k]) for k in range(3)])
    order = np.argsort(x[:, axis], kind="stable")
    columns = np.ascontiguousarray(x[order].T)
    for place, node in enumerate(nodes):  # Each is asked only about the points in its box.
        start, stop = np.searchsorted(columns[axis], node.hull[:, axis])
        near, (low, high) = columns[:, start:stop], node.hull[:, :, None]
        asked = order[start:stop][((near >= low) & (near <= high)).all(axis=0)]
        if len(asked):
            holder[asked[node.contains(x[asked])]] = place
    return holder
