"""Solids on a grid: a cell belongs to the solid that holds its centre, or most of it."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.types import Array
from femag.mesh.filling import Filling, cut_cells
from femag.mesh.slabs import Box
from femag.mesh.solids import staircase
from femag.mesh.solids.tessellation import Grain
from femag.mesh.solids.tree import Boolean, Node, last_holder

#: Centres move by this share of a cell, so that one on a shared face lies on one side of it.
_NUDGE = 1e-7 * np.sqrt([2, 0.3, 0.05])


def steps(h: object, dz: float | None) -> Array:
    """Return the greatest sides of a cell."""
    if callable(h) or isinstance(h, dict):
        raise InputError(
            "a grid's cells are all alike, so h must be one length or three; give the smallest, "
            "or use fm.Mesh.from_solids"
        )
    if isinstance(h, Sequence | np.ndarray) and np.ndim(h):
        if dz is not None:
            raise InputError("give either three lengths as h, or one with dz")
        return checks.lengths("h", h, 3)
    step = checks.positive("h", h)
    return np.array([step, step, step if dz is None else checks.positive("dz", dz)])


def fill(
    box: Box, trees: dict[str | None, Node], whole_cells: bool
) -> tuple[Array, dict[int, str | None], Filling | None]:
    """Return each cell's place among the regions, by its id, the regions, and the cut cells."""
    parts, filling = _holders(box, trees), None
    if not whole_cells:
        nodes = tuple(trees.values())
        parts, filling = cut_cells(
            box.shape, parts, lambda x: last_holder(nodes, box.corner + (x + _NUDGE) * box.h)
        )
    present = np.bincount(parts + 1, minlength=len(trees) + 1)[1:] > 0
    require_present(
        trees,
        present,
        f"holds the centre of no cell. The cells measure {checks.show(box.h)} m: make h or dz less",
    )
    names = [  # Single grains are too small for their volumes to count.
        ""
        if any(isinstance(k, Grain) for k in tree.leaves())
        else repr(name)
        if name
        else "the solid"
        for name, tree in trees.items()
    ]
    for fault in staircase.faults(box, parts, filling, partial(_holders, trees=trees), names):
        warn(fault)
    regions = {tag: name for tag, name in enumerate(trees, start=1) if present[tag - 1]}
    return np.append(np.cumsum(present) - 1, -1)[parts], regions, filling


def _holders(box: Box, trees: dict[str | None, Node]) -> Array:
    """Return the place of the last solid that holds each cell's centre, or -1."""
    parts = np.full(box.shape, -1, np.int32, order="F")
    centres = [
        box.corner[k] + (np.arange(n) + 0.5 + _NUDGE[k]) * box.h[k] for k, n in enumerate(box.shape)
    ]
    for place, tree in enumerate(trees.values()):
        is_union = isinstance(tree, Boolean) and tree.operation == "union"
        for node in tree.operands if isinstance(tree, Boolean) and is_union else [tree]:
            block = [slice(*np.searchsorted(centres[k], node.hull[:, k])) for k in range(3)]
            x = np.stack(np.meshgrid(*(centres[k][block[k]] for k in range(3)), indexing="ij"), -1)
            parts[*block][node.contains(x.reshape(-1, 3)).reshape(x.shape[:3])] = place
    return parts.ravel(order="F")


def require_present(trees: dict[str | None, Node], present: Array, fault: str) -> None:
    """Refuse regions without a cell. Only single grains may vanish, as under a later solid."""
    for (name, tree), there in zip(trees.items(), present, strict=True):
        if not (there or (present.any() and any(isinstance(k, Grain) for k in tree.leaves()))):
            hint = ". Where solids overlap, the later one wins" if len(trees) > 1 else ""
            raise InputError(f"the solid {f'{name!r} ' if name else ''}{fault}{hint}")


def refuse_grading(dz_interface: object) -> None:
    """Refuse cells of several heights."""
    if dz_interface is not None:
        raise InputError("a Grid's cells are all alike, so it takes no dz_interface; lower dz")
