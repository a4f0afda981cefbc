"""Links: pairs of unknowns on the two sides of an interface, between which something flows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from femag.core.parallel import total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.transfer import Transfer
from femag.linalg.halo import localise
from femag.linalg.layout import Layout


class Links:
    """Pairs of unknowns, by their (n, 2) numbers. A side with the number -1 has no unknown.

    Each link stands for an area. `faces` says by which face of its cell the first side looks out,
    and `normals` in which direction, where that is needed.
    """

    def __init__(self, layout: Layout, numbers: Array, areas: Array, faces: Array) -> None:
        self.layout = layout
        self.numbers = numbers
        self.areas = areas
        self.faces = faces
        self.normals = np.zeros((len(areas), 3))
        present = np.flatnonzero(numbers.ravel() >= 0)
        self._halo, (columns,) = localise(layout, numbers.ravel()[present])
        shape = numbers.size, layout.size + self._halo.size
        self._read = sp.csr_array((np.ones(len(present)), (present, columns.astype(int))), shape)
        self._write = self._read.T.tocsr()

    def values(self, nodal: Array) -> Array:
        """Return nodal values at the links' two ends, as [link, side, ...]."""
        extended = self._halo.extend(nodal)
        shape = nodal.shape[1:]
        flat = extended.reshape(len(extended), int(np.prod(shape)))
        return (self._read @ flat).reshape(len(self.areas), 2, *shape)

    def integrate(self, values: Array) -> Array:
        """Add up values per area, which are given as [link, side, ...], on the unknowns."""
        shape = values.shape[2:]
        flat = (values.T * self.areas).T.reshape(self.numbers.size, int(np.prod(shape)))
        return self._halo.accumulate((self._write @ flat).reshape(-1, *shape))

    def add_to(self, matrix: PETSc.Mat, conductances: Array) -> None:
        """Add, for each link, a matrix per area between the unknowns of both its sides."""
        if len(self.areas):
            ends = np.ascontiguousarray(self.numbers, PETSc.IntType)
            entries = (conductances * self.areas[:, None, None]).reshape(len(ends), -1)
            matrix.setValuesBlockedRCV(ends, ends, np.ascontiguousarray(entries), addv=True)
        matrix.assemble()

    def make_room(self, matrix: PETSc.Mat) -> None:
        """Add the links' places to the pattern of an assembled matrix."""
        width = matrix.getBlockSize()
        own = PETSc.Mat().createAIJ(matrix.getSizes(), width, comm=matrix.comm)
        own.setUp()
        self.add_to(own, np.zeros((len(self.areas), 2 * width, 2 * width)))
        maps = matrix.getLGMap()
        matrix.axpy(1.0, own, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if maps[0].handle:
            matrix.setLGMap(*maps)
        own.destroy()


@dataclass
class Pairs:
    """The links between two sets of a domain's faces, with their geometry."""

    domain: Domain
    links: Links
    #: The map from values in the first side's cells to their mean over each link's area.
    mean: sp.csr_array
    #: The first side's outward normal, the height of its cell, and the distance between the faces.
    normals: Array
    heights: Array
    gaps: Array
    #: The area that is linked, for each face of each of the first side's cells.
    covered: Array

    @property
    def area(self) -> float:
        """The area of all links, on all ranks."""
        return float(total(self.domain.comm, self.links.areas.sum()))

    def numbers_in(self, other: Domain, sides: tuple[bool, bool] = (True, True)) -> Array:
        """Return the links' numbers among another domain's unknowns, on those `sides` only."""
        numbers = self.links.values(Transfer(other, self.domain)(other.own_numbers + 1.0))
        return (numbers * sides).astype(np.int64) - 1


def touching(domain: Domain, first: Array, second: Array) -> Array:
    """Return the faces by which the cells of one mask touch those of another."""
    return first[:, None] & domain.faces.beyond(second)


def between_cells(domain: Domain, first: Array, second: Array, across_gaps: bool) -> Pairs:
    """Link two sets of cells where they touch along a seam, or else where they face each other."""
    sides = touching(domain, first, second), touching(domain, second, first)
    if across_gaps and not total(domain.comm, sides[0].sum()):
        sides = first[:, None] & domain.faces.outer, second[:, None] & domain.faces.outer
    return between_faces(domain, *sides)


def between_faces(domain: Domain, first: Array, second: Array) -> Pairs:
    """Link each unknown on the first faces to those of the second that lie opposite."""
    overlap = domain.overlap(first, second)
    near, far = (w.clip(0) / w.clip(0).sum(axis=1, keepdims=True) for w in overlap.weights)
    shares = near[:, :, None] * far[:, None]
    point, i, j = np.nonzero(shares)
    cells = overlap.cells[point]
    faces = overlap.faces[point]
    # Where the unknowns lie on the faces, the links of two unknowns may be merged.
    keys = [overlap.nodes[0][point, i], overlap.nodes[1][point, j], faces * (domain.node_depth > 0)]
    distinct, link = np.unique(np.column_stack(keys), axis=0, return_inverse=True)
    parts = overlap.areas[point] * shares[point, i, j]
    areas = np.bincount(link, parts, len(distinct))
    links = Links(domain, distinct[:, :2], areas, distinct[:, 2])

    def mean(columns: Array, count: int) -> sp.csr_array:
        return sp.csr_array((parts / areas[link], (link, columns)), (len(areas), count))

    on_faces = mean((np.cumsum(first) - 1)[cells * first.shape[1] + faces], first.sum())
    outward = domain.faces.vectors(first)
    normals = on_faces @ (outward / np.linalg.norm(outward, axis=1, keepdims=True))
    heights = on_faces @ domain.faces.heights(first)
    ends = links.values(domain.positions)
    gaps = (domain.lattice.nearest(ends[:, 1] - ends[:, 0]) * normals).sum(axis=1)
    gaps -= 2 * domain.node_depth * heights
    covered = np.zeros(first.shape)
    np.add.at(covered, (cells, faces), parts)
    return Pairs(domain, links, mean(cells, len(domain.cells)), normals, heights, gaps, covered)
