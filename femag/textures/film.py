"""A region of a magnet seen along a normal, and its connected patches."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from femag.core.parallel import concatenate, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.mesh import topology


@dataclass
class Patches:
    """Connected sets of nodes. All but `label` is the same on every rank."""

    #: The patch of each of the rank's nodes, ghosts too; their number for a node in none.
    label: Array
    volume: Array
    #: The area that each covers, seen along the normal.
    area: Array
    #: Whether it lies inside the film, and at most touches the rim.
    is_island: Array
    #: Whether it runs from the rim far into the film, or across it, as a wall does.
    is_stripe: Array
    #: A point among its nodes. In a periodic cell, their images nearest to it hang together.
    anchor: Array
    #: For each axis, whether it joins its own image, and so has no end.
    endless: Array


class Film:
    """Some cells of a domain, with the geometry that finding textures in them takes."""

    def __init__(self, domain: Domain, cells: Array, normal: Array) -> None:
        self.domain = domain
        self.cells = cells
        self.normal = normal
        #: The volume that each unknown stands for in these cells.
        self.volumes = domain.lump(cells.astype(float))
        self.volume = total(domain.comm, self.volumes.sum())
        first_moment = (cells * domain.cell_volumes) @ domain.centroids
        self.middle = total(domain.comm, first_moment) / self.volume
        faces = cells[:, None] & (~domain.faces.beyond(cells) | self._between_layers())
        vectors = domain.faces.vectors(faces)
        cosine = np.abs(vectors @ normal) / np.linalg.norm(vectors, axis=1)
        area = domain.faces.weights(faces, cosine / 2)
        # Upright faces are the rim, and sloping ones count less and less.
        rim = domain.faces.weights(faces, (1 - cosine**2) ** 4)
        self._whole_rim = total(domain.comm, rim.sum())
        self._measures = np.vstack([self.volumes, area, rim])
        self._spread = self._second_moments(domain.positions - self.middle)
        self._edges = self._joining_edges()
        self._first, self._second = np.ascontiguousarray(self._edges.T, np.intp)
        steps = domain.points[self._first] - domain.points[self._second]
        self._sideways = np.abs(steps @ normal) < 0.99 * np.linalg.norm(steps, axis=1)
        # The nodes that also exist on another rank, as an image, or on the other side of a seam.
        shared = np.arange(len(domain.points)) >= domain.size
        copies = domain.halo.accumulate(shared.astype(float)) + domain.faces.weights(
            domain.faces.seams
        )
        shared[: domain.size] = copies > 0
        self._shared = np.flatnonzero(shared)
        self._names = self._node_names()

    def _between_layers(self) -> Array:
        """Return the mask of the inner faces at which a patch ends."""
        return np.zeros_like(self.domain.faces.outer)

    def _joining_edges(self) -> Array:
        """Return the pairs of nodes that belong to one patch if they are of one kind."""
        return self.domain.edges(self.cells)

    def _node_names(self) -> Array:
        """Return numbers that are equal for the nodes of one place."""
        domain = self.domain
        return np.asarray(domain.halo.extend(domain.ids).astype(np.int64) % domain.mesh.num_nodes)

    def _second_moments(self, arms: Array) -> Array:
        x = np.cross(arms, self.normal).T
        return self.volumes * np.vstack([(x**2).sum(axis=0), x])

    def _sums(self, label: Array, count: int, columns: Iterable[Array]) -> Array:
        sums = [np.bincount(label, column, count + 1)[:-1] for column in columns]
        result: Array = total(self.domain.comm, np.array(sums, float))
        return result

    def alignment(self, m: Array) -> float:
        """Return the mean cosine between neighbours, from a sample of them."""
        m = self.domain.halo.extend(m)
        pairs = self._edges[:: 1 + len(self._edges) // 2000]
        sums = total(self.domain.comm, np.array([np.vdot(*m[pairs.T]), len(pairs)]))
        return float(sums[0] / max(sums[1], 1))

    def patches(self, kind: Array) -> Patches:
        """Return the patches of neighbouring unknowns of the same kind: 1 or 2, or 0 for none."""
        domain = self.domain
        comm = self.domain.comm
        kind = domain.halo.extend((kind * (self.volumes > 0)).astype(np.int32)).astype(np.int8)
        first = kind[self._first]
        members = np.flatnonzero(kind)
        joined = self._edges.compress((first > 0) & (first == kind[self._second]), axis=0)
        local = topology.components(joined, len(kind))
        used = np.zeros(len(kind) + 1, bool)
        used[local[members]] = True
        counts = comm.allgather(int(used.sum()))
        local = (np.cumsum(used) - 1 + sum(counts[: comm.rank]))[local]
        # Pieces are one patch if they hold the same node of the mesh, with the same kind.
        shared = self._shared[kind[self._shared] > 0]
        keys = 3 * self._names[shared] + kind[shared]
        rows = concatenate(comm, np.column_stack([keys, local[shared]]))
        keys, pieces = rows[np.argsort(rows[:, 0])].T
        links = np.column_stack([pieces[:-1], pieces[1:]])[keys[:-1] == keys[1:]]
        merged = topology.components(links.astype(joined.dtype), sum(counts))
        label = np.full(len(kind), count := int(merged.max(initial=-1)) + 1)
        label[members] = merged[local[members]]
        own = label[: domain.size]
        volume, area, rim = self._sums(own, count, self._measures)
        anchor, endless = self._anchors(label, count, joined)
        spread = self._spread
        lattice = domain.lattice
        if lattice:
            spread = self._second_moments(lattice.nearest(domain.positions - anchor[own]))
        square, *first_moment = self._sums(own, count, spread)
        # A tube along the normal has no ends that would show its area.
        along = np.abs(self.normal) > 0.99
        area = np.maximum(
            area, volume * (endless @ (along / np.where(lattice.periods, lattice.periods, np.inf)))
        )
        unbounded = (endless & ~along).any(axis=1)
        # An island has less rim than half the outline of a disc of its size.
        inside = (area > 0) & (rim**2 * area < np.pi * volume**2) & ~unbounded
        inside &= (rim < self._whole_rim / 2) | (rim < 1e-9 * area)
        # The variance of the places in a disc is its area over 2π.
        variance = square / volume - ((first_moment / volume) ** 2).sum(axis=0)
        stripe = (variance > area / np.pi) & (rim**2 * area > 0.01 * volume**2)
        return Patches(label, volume, area, inside, stripe | unbounded, anchor, endless)

    def _anchors(self, label: Array, count: int, edges: Array) -> tuple[Array, Array]:
        """Return the circular mean of each patch and of the rest, and along which axes a patch is
        endless: those on which it passes half a period from that mean.
        """
        domain = self.domain
        lattice = self.domain.lattice
        anchor = np.zeros((count + 1, 3))
        endless = np.zeros((count, 3), bool)
        for axis in lattice.axes:
            x = domain.points[:, axis]
            period = lattice.periods[axis]
            wave = self.volumes * np.exp(2j * np.pi * x[: domain.size] / period)
            cosine, sine = self._sums(label[: domain.size], count, (wave.real, wave.imag))
            anchor[:count, axis] = np.arctan2(sine, cosine) * period / (2 * np.pi)
            image = np.rint((x - anchor[label, axis]) / period)
            passing = edges[image[edges[:, 0]] != image[edges[:, 1]], 0]
            endless[:, axis] = self._sums(label[passing], count, [np.ones(len(passing))])[0] > 0
        return anchor, endless

    def moments(self, patches: Patches, label: Array, weights: Array, x: Array) -> Array:
        """Return, for each patch, the sum of some weights and that of the weights times x."""
        lattice = self.domain.lattice
        if lattice:
            x = patches.anchor[label] + lattice.nearest(x - patches.anchor[label])
        columns = weights, *(weights * column for column in x.T)
        sums = self._sums(label, len(patches.volume), columns).T
        sums[:, 1:] = np.where(patches.endless, sums[:, :1] * self.middle, sums[:, 1:])
        return sums

    def cells_around(self, nodes: Array) -> Array:
        """Return the mask of the cells that the marked nodes span with those beside them."""
        halo = self.domain.halo
        grown = nodes.astype(float)
        grown[self._edges[self._sideways & (nodes[self._first] != nodes[self._second])]] = 1
        return self.cells & (self.domain.cell_means(halo.accumulate(grown, np.maximum)) == 1)


class Layers(Film):
    """A film whose patches end where its layers meet, since m may jump there.

    In antiparallel layers, the inside of one skyrmion would else join the outside of the other.
    """

    def _between_layers(self) -> Array:
        domain = self.domain
        if not domain.node_depth:  # Tetrahedra share their nodes, unless they are separate.
            return domain.faces.seams
        faces = domain.faces.beyond(domain.parts) != domain.parts[:, None]
        normals = domain.faces.vectors(faces)
        faces[faces] = np.abs(normals @ self.normal) > 0.99 * np.linalg.norm(normals, axis=1)
        return faces

    def _joining_edges(self) -> Array:
        domain = self.domain
        edges = super()._joining_edges()
        if not domain.node_depth:
            return edges
        parts = domain.halo.extend(domain.parts)[edges]
        steps = domain.lattice.nearest(np.subtract(*domain.points[edges.T]))
        upright = np.abs(steps @ self.normal) > 0.99 * np.linalg.norm(steps, axis=1)
        return np.asarray(edges[~upright | (parts[:, 0] == parts[:, 1])])

    def _node_names(self) -> Array:
        return np.asarray(self.domain.halo.extend(self.domain.ids).astype(np.int64))
