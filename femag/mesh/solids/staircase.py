"""The warning that a grid's cells misrepresent some solids."""

from collections.abc import Callable

import numpy as np

from femag.core.types import Array
from femag.mesh import topology
from femag.mesh.filling import Filling
from femag.mesh.slabs import Box

#: The solids are sampled again on cells this many times finer, up to so many in all.
_FINER, _MOST = 5, 1e6
#: A region's volume may be off by this share.
_SLACK = 0.1


def faults(
    box: Box, parts: Array, filling: Filling | None, fill: Callable[[Box], Array], names: list[str]
) -> list[str]:
    """Compare each cell's place among the regions with what `fill` gives for finer cells."""
    shape = np.array(box.shape)
    for axis in np.argsort(shape, kind="stable"):
        shape[axis] *= _FINER if shape.prod(dtype=float) * _FINER <= _MOST else 1
    if shape.prod() == len(parts):
        return []
    fine, found = fill(Box(box.corner, box.size, tuple(shape.tolist()))), []
    shares = None if filling is None else filling.shares(np.arange(len(parts)))[:, 0]
    ours = np.bincount(parts + 1, shares, len(names) + 1)[1:] / len(parts)
    true = np.bincount(fine + 1, minlength=len(names) + 1)[1:] / len(fine)
    errors = np.abs(ours - true) / true.clip(1e-300) * [name != "" for name in names]
    mend = f"Its cells measure {' × '.join(f'{h * 1e9:.3g}' for h in box.h)} nm; choose h and dz"
    if errors[worst := errors.argmax()] > _SLACK:
        found.append(
            f"on this grid, {names[worst]} has {ours[worst] / true[worst]:.2f} times its volume. "
            f"{mend} that divide its sides, or smaller ones"
        )
    pairs = (parts, box.shape), (fine, shape)
    masks = ((p >= 0).reshape(n, order="F") for p, n in pairs)
    bodies, whole = (topology.count_bodies(mask.T, np.zeros(3, bool)) for mask in masks)
    if bodies != whole:
        found.append(
            f"on this grid, the solids form {bodies} bodies in place of {whole}, so exchange joins "
            f"what is apart, or the reverse. {mend} below the narrowest gap or bridge"
        )
    return found
