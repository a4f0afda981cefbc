"""Products with nodal vectors where many rows in a row are alike, as on a regular mesh or a grid.

Eight such rows read eight vectors that lie side by side, so every lane of a register has work.
A row's entry is a number, which acts on all components alike, and perhaps an axial vector too.
"""

from typing import NamedTuple

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.codegen.lanes import WIDTH, load, multiply_add, spread, store
from femag.codegen.triples import add_scaled, get, put, zero
from femag.core.types import Array
from femag.linalg.repeated_rows import Stencils


class Runs(NamedTuple):
    """Run r has the rows from `firsts[r]` to the next, and is of the kind `kinds[r]`.

    Part p of kind k, which is the number or a component of the axial vector, has the entries from
    `starts[parts * k + p]` to the next start.
    """

    firsts: Array
    kinds: Array
    parts: int
    starts: Array
    steps: Array
    values: Array

    @classmethod
    def of(cls, rows: Stencils, parts: int) -> "Runs | None":
        """Return the runs of rows whose entries have so many parts, if most rows lie in one."""
        firsts = np.flatnonzero(np.diff(rows.kinds.astype(np.int64), prepend=-1, append=-1))
        lengths = np.diff(firsts)
        if not lengths[lengths >= WIDTH].sum() > 0.7 * len(rows.kinds):
            return None
        values = rows.values.reshape(-1, parts)
        counts: Array = np.diff(rows.starts.astype(np.int64))
        entry, part = np.nonzero(values)
        lists = parts * np.repeat(np.arange(len(counts)), counts)[entry] + part
        order = np.argsort(lists, kind="stable")
        starts = np.searchsorted(lists[order], np.arange(parts * len(counts) + 1))
        steps, kinds = rows.steps[entry[order]].astype(np.int64), rows.kinds[firsts[:-1]]
        return cls(firsts, kinds.astype(np.int64), parts, starts, steps, values[entry, part][order])


@inline
def _eight(
    runs: Runs, line: int, i: int, x: Array, onto: Array, at: int, out: Array, to: int
) -> None:
    """Write the sums of one list of entries for the rows from i on, added to others."""
    a, b, c = load(onto, at), load(onto, at + WIDTH), load(onto, at + 2 * WIDTH)
    for k in range(np.uint64(runs.starts[line]), np.uint64(runs.starts[line + 1])):
        weight, j = spread(runs.values[k]), 3 * (i + runs.steps[k])
        a, b = multiply_add(weight, load(x, j), a), multiply_add(weight, load(x, j + WIDTH), b)
        c = multiply_add(weight, load(x, j + 2 * WIDTH), c)
    store(out, to, a)
    store(out, to + WIDTH, b)
    store(out, to + 2 * WIDTH, c)


@inline
def _one(
    runs: Runs, line: int, i: int, x: Array, onto: Array, at: int, out: Array, to: int
) -> None:
    """Do the same for one row. Here `at` and `to` count vectors."""
    a = zero()
    for k in range(np.uint64(runs.starts[line]), np.uint64(runs.starts[line + 1])):
        a = add_scaled(a, runs.values[k], get(x, i + runs.steps[k]))
    put(out, to, add_scaled(get(onto, at), 1.0, a))


@kernel
def add_product(runs: Runs, x: Array, rest: Array, out: Array, share: tuple[int, int]) -> None:
    """Write `rest` plus the product into a `share` of the rows of `out`, which is another array."""
    zeros, sums, flat = np.zeros(3 * WIDTH), np.zeros(9 * WIDTH), out.reshape(-1)
    for r in range(len(runs.kinds)):
        first = max(runs.firsts[r], share[0])
        last = min(runs.firsts[r + 1], share[1])
        line = runs.parts * runs.kinds[r]
        count = WIDTH if last - first >= WIDTH else 1
        for start in range(first, last, count):
            i = min(start, last - count)  # The last eight rows may overlap those before.
            if count == 1:
                _one(runs, line, i, x, rest, i, out, i)
                for p in range(runs.parts - 1):
                    _one(runs, line + 1 + p, i, x, zeros, 0, sums, WIDTH * p)
            else:
                _eight(runs, line, i, x, rest, 3 * i, out, 3 * i)
                for p in range(runs.parts - 1):
                    _eight(runs, line + 1 + p, i, x, zeros, 0, sums, 3 * WIDTH * p)
            # Each component of the axial vector has weighed the neighbours. Now take the crosses.
            for n in range(count if runs.parts > 1 else 0):
                u, at = np.uint64(3 * n), np.uint64(3 * (i + n))
                v, w = u + np.uint64(3 * WIDTH), u + np.uint64(6 * WIDTH)
                one, two = np.uint64(1), np.uint64(2)
                flat[at] += sums[v + two] - sums[w + one]
                flat[at + one] += sums[w] - sums[u + two]
                flat[at + two] += sums[u + one] - sums[v]
