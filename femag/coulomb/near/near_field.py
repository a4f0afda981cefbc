"""The near field of the Coulomb method: the sum of `element_pairs` over a mesh."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from femag.codegen.jit import kernel
from femag.core import threads
from femag.core.types import Array
from femag.coulomb import tree
from femag.coulomb.clouds import WEIGHT, interactions
from femag.coulomb.integrals.elements import Elements, quadrature_rules
from femag.coulomb.kept import kept
from femag.coulomb.lattice.node_grid import GridPairs
from femag.coulomb.near import element_pairs, repeats, sheets
from femag.coulomb.near.cuboid_pairs import CuboidPairs, cuboid_groups
from femag.coulomb.near.element_pairs import Pass, half_rows, list_nodes
from femag.coulomb.near.near_rows import Correction, Nodes, OtherBodies, add_rows, spread_sums
from femag.coulomb.near.pair_weights import NEAR, WIDE, Limits, Tests, tests_of, within_reach
from femag.coulomb.near.pairs import Pairs
from femag.coulomb.near.sheets import Backs

_TARGETS_PER_GROUP = 200


def correction(
    clouds: Array,
    nodes: Nodes,
    elements: Elements,
    targets: int,
    pairs: Pairs,
    on_grid: GridPairs | None = None,
    precision: type = np.float32,
    passes: tuple[Limits, ...] = (NEAR, WIDE),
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
    passes: tuple[Limits, ...],
) -> Correction:
    clouds, place = clouds.copy(), np.full(clouds.shape[1], -1)
    clouds[WEIGHT] = 1
    blocks: Array = np.zeros((pairs.first_slots[-1], 3, 3), precision)
    result = Correction(blocks, *np.zeros((2, len(place), 3, 3)))
    shapes = repeats.shapes(clouds, elements)
    one_body = len(np.unique(nodes.bodies)) == 1
    backs, is_front = sheets.paired(clouds, elements, targets)
    others = OtherBodies.of(nodes, pairs)
    for limits in passes:
        wide = limits.uniform
        sources = np.flatnonzero(is_front & ((elements.nodes[:, 3] < 0) | (not wide)))
        if not (targets and len(sources)):
            continue
        given = Pass(clouds, elements, backs, quadrature_rules(), limits)
        cuboids = on_grid and CuboidPairs.of(on_grid, given, shapes, targets, sources)
        if cuboids and wide and one_body:
            cuboids.add_row_sums(place, result.lumped)
            continue
        if cuboids:
            found = cuboids.rows(place)
        else:
            groups = _Groups(on_grid, given, sources, nodes.bodies if wide else None, precision)
            found = groups.rows(np.flatnonzero(is_front[:targets]), shapes)
        for listed, rows in found:
            add_rows(nodes.bodies, pairs, listed, place, rows, wide, others, result)
    spread_sums(nodes, pairs, others, blocks)
    return Correction(blocks, *((part + part.transpose(0, 2, 1)) / 2 for part in result[1:]))


class _Groups:
    """One pass over groups of neighbouring targets. With `bodies`, each body's columns are one."""

    def __init__(
        self,
        on_grid: GridPairs | None,
        given: Pass,
        sources: Array,
        bodies: Array | None,
        precision: type,
    ) -> None:
        self._on_grid = on_grid
        self._given = given
        self._bodies = bodies
        self._like: Array = np.empty(0, precision)
        self._around = _neighbourhoods(given.elements, sources, given.limits.fall[1])
        self._of_thread = threading.local()

    def rows(self, targets: Array, shapes: Array) -> Iterator[tuple[Array, Array]]:
        """Yield, for each group, a list of nodes and the first ones' `half_rows`."""
        centres = self._given.elements.centres
        if self._on_grid:
            places = cuboid_groups(self._on_grid.grid, centres[targets])
        else:
            places = _compact_groups(centres[targets])
        groups = [targets[some] for some in places]
        batches = [[group] for group in groups]
        if len(np.unique(shapes)) < len(shapes) / 2:
            # Groups that are translations of one another are taken together, and share their rows.
            alike = defaultdict(list)
            for group in groups:
                alike[repeats.key(shapes, centres, group, self._sources(group)[1])].append(group)
            batches = list(alike.values())
        # The grid's interaction fills its tables as it goes, which threads must not do at once.
        for found in (map if self._on_grid else threads.in_order)(self._of_batch, batches):
            yield from found

    def _sources(self, group: Array) -> tuple[Tests, Array]:
        """Return a group's tests, and the elements that act on them."""
        given = self._given
        tests = tests_of(given.clouds, given.elements, group, self._like)
        around = self._around(group)
        return tests, around[within_reach(tests, given.elements, around, given.limits)]

    def _of_batch(self, groups: list[Array]) -> list[tuple[Array, Array]]:
        """Return the lists and the rows of some groups, which may be translations of the first."""
        clouds, elements, backs = self._given[:3]
        if not hasattr(self._of_thread, "place"):
            self._of_thread.place = np.full(clouds.shape[1], -1)
        place = self._of_thread.place
        found = []
        known: tuple[Array, Array, Array] | None = None
        for group in groups:
            tests, near = self._sources(group)
            if not len(near):
                continue
            listed, own = list_nodes(elements.nodes, backs, group, near, place)
            distinct = len(groups) > 1 and repeats.sort(clouds, listed, own)
            columns, slots = self._columns(listed, own)
            # A rounding tie can order two such groups' nodes differently, so compare them too.
            if not (
                distinct
                and known is not None
                and repeats.lie_alike(clouds, listed, known[0])
                and np.array_equal(slots, known[1])
            ):
                place[listed] = np.arange(len(listed))
                rows = self._of_group(group, tests, near, listed, own, place, slots)
                known = clouds[:, listed], slots, rows
            found.append((columns, known[2]))
            place[listed] = -1
        return found

    def _columns(self, listed: Array, own: int) -> tuple[Array, Array]:
        """Return the nodes that stand for the columns, and the column of each listed node."""
        if self._bodies is None:
            return listed, np.arange(len(listed))
        _, first, which = np.unique(self._bodies[listed], return_index=True, return_inverse=True)
        return np.append(listed[:own], listed[first]), own + which

    def _of_group(
        self,
        group: Array,
        tests: Tests,
        near: Array,
        listed: Array,
        own: int,
        place: Array,
        slots: Array,
    ) -> Array:
        given = self._given
        on_grid = self._on_grid
        far = on_grid(listed, own) if on_grid else _between(given.clouds, listed, own)
        corners = _slots_of_corners(given.elements.nodes, given.backs, near, place, slots)
        missed = element_pairs.missed_potentials(
            given, group, tests, near, far, place, corners, slots.max() + 1
        )
        return half_rows(given, group, own, place, missed)


def _compact_groups(centres: Array) -> list[Array]:
    """Return groups of neighbours. Within each, those that follow one another are closest."""
    boxes = tree.build(centres, 2)
    sizes = boxes.end - boxes.start
    large = (sizes > _TARGETS_PER_GROUP) & (boxes.child > 0)
    halves = np.concatenate([[0], boxes.child[large], boxes.child[large] + 1])
    return np.split(boxes.order, np.sort(boxes.start[halves[~large[halves]]])[1:])


def _neighbourhoods(elements: Elements, sources: Array, within: float) -> Callable[[Array], Array]:
    """Return the function that finds all sources that may be within the reach of a group."""
    boxes = tree.build(elements.centres[sources], 16)
    radii, one = tree.largest(boxes, elements.radii[sources]), np.zeros(1, np.int64)

    def around(group: Array) -> Array:
        radius = elements.radii[group].max()
        centres = elements.centres[group]
        low, high = centres.min(axis=0, keepdims=True), centres.max(axis=0, keepdims=True)
        box = tree.Tree(one, one, one, one, low, high)
        return sources[tree.near(boxes, radii, box, 0, radius, within)]

    return around


@kernel
def _between(clouds: Array, nodes: Array, own: int) -> Array:
    local = np.empty((len(clouds), len(nodes)))
    for k in range(len(clouds)):
        for j in range(len(nodes)):
            local[k, j] = clouds[k, nodes[j]]
    result = np.empty((own, len(nodes)))
    for i in range(own):
        interactions(local, i, 0, len(nodes), result[i])
    return result


@kernel
def _slots_of_corners(
    corners: Array, backs: Backs, near: Array, place: Array, slots: Array
) -> Array:
    result = np.zeros((len(near), 7), np.int64)
    for source, e in enumerate(near):
        for k in range(4 if corners[e, 3] >= 0 else 3):
            result[source, k] = slots[place[corners[e, k]]]
            if backs.rows[e] >= 0:
                result[source, 4 + k] = slots[place[backs.nodes[backs.rows[e], k]]]
    return result
