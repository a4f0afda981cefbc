"""The near field of the Coulomb method: the sum of `element_pairs` over a mesh."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.coulomb import tree
from femag.coulomb.clouds import WEIGHT, interactions
from femag.coulomb.integrals.elements import Elements, quadrature_rules
from femag.coulomb.kept import kept
from femag.coulomb.lattice.node_grid import GridPairs
from femag.coulomb.near import element_pairs, repeats
from femag.coulomb.near.cuboid_pairs import CuboidPairs, cuboid_groups
from femag.coulomb.near.element_pairs import LIMITS, NEAR, WIDE, half_rows, list_nodes
from femag.coulomb.near.near_rows import Correction, Nodes, add_rows
from femag.coulomb.near.pair_blocks import Pairs

_TARGETS_PER_LEAF = 96


def correction(
    clouds: Array,
    nodes: Nodes,
    elements: Elements,
    targets: int,
    pairs: Pairs,
    on_grid: GridPairs | None = None,
    precision: type = np.float32,
    passes: tuple[int, ...] = (NEAR, WIDE),
) -> Correction:
    """Return the share of the first elements, the `targets`, in the correction.

    `on_grid` gives the far field's matrix, if that is not the clouds' own.
    """
    inputs = clouds, nodes, elements, targets, pairs
    key = inputs, on_grid and on_grid.inputs, precision, passes
    return Correction(*kept("near", key, lambda: _correction(*inputs, on_grid, precision, passes)))


def _correction(
    clouds: Array,
    nodes: Nodes,
    elements: Elements,
    targets: int,
    pairs: Pairs,
    on_grid: GridPairs | None,
    precision: type,
    passes: tuple[int, ...],
) -> Correction:
    clouds, place = clouds.copy(), np.full(clouds.shape[1], -1)
    clouds[WEIGHT] = 1
    blocks: Array = np.zeros((pairs.slots.max(initial=-1) + 1, 3, 3), precision)
    result = Correction(blocks, *np.zeros((2, len(place), 3, 3)))
    shapes = repeats.shapes(clouds, elements)
    one_body = len(np.unique(nodes.bodies)) == 1
    for which in passes:
        sources = np.flatnonzero((elements.nodes[:, 3] < 0) | (which == NEAR))
        if not (targets and len(sources)):
            continue
        given = (clouds, elements, shapes, targets, sources, LIMITS[which])
        wide = which == WIDE
        summed = wide and one_body
        cuboids = on_grid and CuboidPairs.of(on_grid, *given)
        found = cuboids.rows(summed, place) if cuboids else _rows(on_grid, *given, summed, place)
        for listed, rows in found:
            if summed:
                result.lumped[listed[: len(rows)]] += 2 * rows
            else:
                add_rows(nodes, pairs, listed, place, rows, wide, result)
    return Correction(blocks, *((part + part.transpose(0, 2, 1)) / 2 for part in result[1:]))


def _rows(
    on_grid: GridPairs | None,
    clouds: Array,
    elements: Elements,
    shapes: Array,
    targets: int,
    sources: Array,
    limits: tuple[float, ...],
    summed: bool,
    place: Array,
) -> Iterator[tuple[Array, Array]]:
    """Yield, for each group of targets, a list of nodes and the first ones' `half_rows`.

    Meanwhile `place` holds their places in the list. If `summed`, all columns count as one.
    """
    between = on_grid or partial(_between, clouds)
    rules = quadrature_rules()
    centres = elements.centres[:targets]
    groups = cuboid_groups(on_grid.grid, centres) if on_grid else _compact_groups(centres)
    around = _neighbourhoods(elements, sources, limits[-1])
    # Groups that are translations of one another are taken in turn, and share their rows.
    regular = len(np.unique(shapes)) < len(shapes) / 2
    keys = [
        repeats.key(shapes, elements.centres, group, around(group)) if regular else k
        for k, group in enumerate(groups)
    ]
    known = None
    layout = np.empty(0)
    for k in sorted(range(len(groups)), key=keys.__getitem__):
        group = groups[k]
        near = around(group)
        if not len(near):
            continue
        listed, own = list_nodes(elements.nodes, group, near, place)
        distinct = regular and repeats.sort(clouds, listed, own)
        place[listed] = np.arange(len(listed))
        # A rounding tie can order two such groups' nodes differently, so compare them too.
        if not (distinct and keys[k] == known and repeats.lie_alike(clouds, listed, layout)):
            far = between(listed, own)
            known = keys[k]
            layout = clouds[:, listed]
            slots = place[elements.nodes[near]] * (not summed)
            count = 1 if summed else len(listed)
            given = clouds, elements, rules, limits, group, near, far, place, slots, count
            rows = half_rows(elements, group, own, place, element_pairs.missed_potentials(*given))
        yield listed, rows
        place[listed] = -1


def _compact_groups(centres: Array) -> list[Array]:
    boxes = tree.build(centres, _TARGETS_PER_LEAF)
    return [boxes.order[boxes.start[c] : boxes.end[c]] for c in np.flatnonzero(boxes.child == 0)]


def _neighbourhoods(elements: Elements, sources: Array, within: float) -> Callable[[Array], Array]:
    """Return the function that finds the sources within the reach of a group."""
    boxes = tree.build(elements.centres[sources], 16)
    radii, one = tree.largest(boxes, elements.radii[sources]), np.zeros(1, np.int64)

    def around(group: Array) -> Array:
        radius = elements.radii[group].max()
        centres = elements.centres[group]
        low, high = centres.min(axis=0, keepdims=True), centres.max(axis=0, keepdims=True)
        box = tree.Tree(one, one, one, one, low, high)
        near = sources[tree.near(boxes, radii, box, 0, radius, within)]
        return _within(elements, near, low[0], high[0], radius, within)

    return around


def _between(clouds: Array, nodes: Array, own: int) -> Array:
    local = np.ascontiguousarray(clouds[:, nodes])
    result = np.empty((own, len(nodes)))
    for i in range(own):
        interactions(local, i, 0, len(nodes), result[i])
    return np.ascontiguousarray(result.T)


@kernel
def _within(
    elements: Elements, near: Array, low: Array, high: Array, radius: float, reach: float
) -> Array:
    count = 0
    for e in near:
        square = 0.0
        for k in range(3):
            square += max(low[k] - elements.centres[e, k], elements.centres[e, k] - high[k], 0) ** 2
        near[count] = e
        count += square < 2 * reach**2 * (radius**2 + elements.radii[e] ** 2)
    return near[:count]
