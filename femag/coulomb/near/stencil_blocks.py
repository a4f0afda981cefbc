"""A matrix of 3×3 blocks on a regular grid, in which all nodes of one kind have the same row."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from femag.codegen.jit import inline, kernel
from femag.codegen.lanes import WIDTH, load, spread, store
from femag.codegen.triples import Triple, add_scaled, get_single, put, zero
from femag.core import threads
from femag.core.threads import Share
from femag.core.types import Array
from femag.device.forms import Form, Sparse
from femag.linalg import backends

#: A thread is worth its start for so many rows.
_LEAST_ROWS = 3000


class _Rows(NamedTuple):
    """Kind k has the entries from `starts[k]` to the next. Their blocks are stored by columns."""

    starts: Array
    steps: Array
    blocks: Array


class _Nodes(NamedTuple):
    """Some nodes with their sites. Group g has those from `firsts[g]` to the next, of one kind."""

    firsts: Array
    kinds: Array
    numbers: Array
    sites: Array

    @classmethod
    def of(cls, numbers: Array, kinds: Array, sites: Array, breaks: Array) -> "_Nodes":
        """Take nodes in their order, and mark those that begin a group."""
        firsts = np.flatnonzero(breaks)
        return cls(np.append(firsts, len(numbers)), kinds[numbers[firsts]], numbers, sites[numbers])


class StencilBlocks:
    """Nodes of one kind that lie side by side in the box form *runs*, which fill the SIMD lanes."""

    def __init__(
        self, sites: Array, size: int, kinds: Array, starts: Array, steps: Array, blocks: Array
    ) -> None:
        """Take the `kinds` of the first nodes, and the `sites` of all in a flat box of a `size`."""
        own = len(kinds)
        self._rows = _Rows(starts, steps, blocks)
        order = np.lexsort((sites[:own], kinds))
        new_kind = np.diff(kinds[order], prepend=-1) != 0
        new_run = new_kind | (np.diff(sites[order], prepend=-2) != 1)
        run = np.cumsum(new_run) - 1
        long = np.bincount(run)[run] >= WIDTH // 2
        self._runs = _Nodes.of(order[long], kinds, sites, new_run[long])
        rest = order[~long]
        self._rest = _Nodes.of(rest, kinds, sites, np.diff(kinds[rest], prepend=-1) != 0)
        #: The box with whole vectors, and with one row for each component.
        self._box = np.zeros((size, 3))
        self._components = np.zeros((3, size + WIDTH))
        read = np.zeros(size, bool)
        if len(sites) > own:
            _mark(kinds, sites, self._rows, read)
        #: The further nodes that the rows read. The product takes them after the first ones.
        self.ghosts = own + np.flatnonzero(read[sites[own:]])
        self._sites = np.append(sites[:own], sites[self.ghosts])
        self._own = own
        self._kinds = kinds
        self.nbytes = blocks.nbytes + steps.nbytes

        def matrix() -> sp.csr_array:
            counts = np.diff(starts)[kinds]
            ends = np.append(0, np.cumsum(counts))
            entries = np.repeat(starts[kinds] - ends[:-1], counts) + np.arange(ends[-1])
            values = blocks[:-1].reshape(-1, 3, 3).transpose(0, 2, 1)[entries].astype(float)
            parts = values, np.repeat(sites[:own], counts) + steps[entries], ends
            return sp.bsr_array(parts, (3 * own, 3 * size), blocksize=(3, 3)).tocsr()

        self._reference = backends.current().product(MPI.COMM_SELF, matrix, 3 * size)

    def form(self) -> Form:
        """Return the product for a device."""
        starts, steps, by_columns = self._rows
        blocks = by_columns[:-1].reshape(-1, 3, 3).transpose(0, 2, 1)
        rows = Sparse(starts, steps, blocks, self._kinds, self._sites[: self._own])
        return rows @ Sparse.adding(self._sites, len(self._box))

    def product(self, x: Array) -> Array:
        """Return the first nodes' rows times the vectors at them and at the `ghosts`."""
        _place(self._sites, x, self._box, self._components)
        if self._reference is not None:
            return self._reference(self._box.ravel()).reshape(-1, 3)
        out = np.empty((self._own, 3))
        by_runs = partial(_product_of_runs, self._runs, self._rows, self._components, out)
        threads.each(by_runs, threads.balanced(self._runs.firsts, 3 * _LEAST_ROWS))
        the_rest = partial(_product, self._rest, self._rows, self._box.reshape(-1), out)
        threads.each(the_rest, threads.balanced(self._rest.firsts, _LEAST_ROWS))
        return out


@kernel
def _mark(kinds: Array, sites: Array, rows: _Rows, read: Array) -> None:
    for i, kind in enumerate(kinds):
        for k in range(rows.starts[kind], rows.starts[kind + 1]):
            read[np.uint64(sites[i] + rows.steps[k])] = True


@kernel
def _place(sites: Array, x: Array, box: Array, components: Array) -> None:
    for i in range(len(sites)):
        for k in range(3):
            box[np.uint64(sites[i]), k] = components[k, np.uint64(sites[i])] = x[i, k]


@kernel
def _product_of_runs(runs: _Nodes, rows: _Rows, x: Array, out: Array, share: Share) -> None:
    sums = np.empty((3, WIDTH))
    block = np.empty(9 * np.diff(rows.starts).max())
    plane = x.shape[1]
    known = -1
    for run in range(share[0], share[1]):
        kind = runs.kinds[run]
        steps = rows.steps[rows.starts[kind] : rows.starts[kind + 1]]
        if kind != known:
            known = kind
            for k in range(9 * len(steps)):
                block[k] = rows.blocks[9 * rows.starts[kind] + k]
        last = runs.firsts[run + 1]
        for n in range(runs.firsts[run], last, WIDTH):
            # Two sums for each component, so that no addition waits for the one before.
            a = b = c = d = e = f = spread(0.0)
            for k in range(len(steps)):
                at = runs.sites[n] + steps[k]
                u, v, w = load(x, at), load(x, at + plane), load(x, at + 2 * plane)
                a, d = a + block[9 * k] * u, d + (block[9 * k + 3] * v + block[9 * k + 6] * w)
                b, e = b + block[9 * k + 1] * u, e + (block[9 * k + 4] * v + block[9 * k + 7] * w)
                c, f = c + block[9 * k + 2] * u, f + (block[9 * k + 5] * v + block[9 * k + 8] * w)
            store(sums, 0, a + d)
            store(sums, WIDTH, b + e)
            store(sums, 2 * WIDTH, c + f)
            for lane in range(min(WIDTH, last - n)):
                for axis in range(3):
                    out[runs.numbers[n + lane], axis] = sums[axis, lane]


@inline
def _add_block(sums: Triple, block: tuple[Triple, Triple, Triple], x: Array, at: int) -> Triple:
    k = np.uint64(at)
    part = add_scaled(add_scaled(sums, x[k], block[0]), x[k + np.uint64(1)], block[1])
    return add_scaled(part, x[k + np.uint64(2)], block[2])


@inline
def _block(blocks: Array, k: int) -> tuple[Triple, Triple, Triple]:
    return get_single(blocks, 3 * k), get_single(blocks, 3 * k + 1), get_single(blocks, 3 * k + 2)


@kernel
def _product(nodes: _Nodes, rows: _Rows, x: Array, out: Array, share: Share) -> None:
    """Take up to eight nodes of one kind at a time, which share the reading of each block."""
    firsts, kinds, order, sites = nodes
    starts, steps, blocks = rows
    for group in range(share[0], share[1]):
        kind = kinds[group]
        n = firsts[group]
        last = firsts[group + 1] - 1
        while last - n >= 5:
            p = 3 * sites[n]
            q = 3 * sites[n + 1]
            r = 3 * sites[n + 2]
            s = 3 * sites[n + 3]
            t = 3 * sites[n + 4]
            u = 3 * sites[n + 5]
            v = 3 * sites[min(n + 6, last)]
            w = 3 * sites[min(n + 7, last)]
            a = b = c = d = e = f = g = h = zero()
            for k in range(starts[kind], starts[kind + 1]):
                block = _block(blocks, k)
                step = 3 * np.int64(steps[np.uint64(k)])
                a = _add_block(a, block, x, p + step)
                b = _add_block(b, block, x, q + step)
                c = _add_block(c, block, x, r + step)
                d = _add_block(d, block, x, s + step)
                e = _add_block(e, block, x, t + step)
                f = _add_block(f, block, x, u + step)
                g = _add_block(g, block, x, v + step)
                h = _add_block(h, block, x, w + step)
            for i, sums in enumerate((a, b, c, d, e, f, g, h)):
                put(out, order[min(n + i, last)], sums)
            n += 8
        while n <= last:
            a = b = c = zero()
            for k in range(starts[kind], starts[kind + 1]):
                block = _block(blocks, k)
                at = np.uint64(3 * (sites[n] + steps[np.uint64(k)]))
                a = add_scaled(a, x[at], block[0])
                b = add_scaled(b, x[at + np.uint64(1)], block[1])
                c = add_scaled(c, x[at + np.uint64(2)], block[2])
            put(out, order[n], add_scaled(add_scaled(a, 1.0, b), 1.0, c))
            n += 1
