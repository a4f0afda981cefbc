"""Closing the jumps of m at the seams, for the topology, which needs a continuous field."""

import numpy as np

from femag.core.attached import Attached
from femag.core.parallel import concatenate
from femag.core.types import Array
from femag.discretisation.domain import Domain

#: Two parts are layers if the normal sees more than this share of the area in which they touch.
_FLAT = 0.99
_LAYERED = Attached[dict[bytes, tuple[Array | None]]]("parts that lie over each other")


def layered(domain: Domain, normal: Array) -> Domain:
    """Return the same cells with grains that lie side by side joined, and layers still apart."""
    if domain.apart is None:
        return domain
    known = _LAYERED.of(domain, dict)
    if normal.tobytes() not in known:
        seams = domain.faces.seams
        count = len(domain.apart)
        apart = domain.apart.copy()
        pairs = (
            count * domain.parts[:, None].astype(np.int64) + domain.faces.beyond(domain.parts)
        )[seams]
        vectors = domain.faces.vectors(seams)
        upright = _FLAT * np.linalg.norm(vectors, axis=1) - np.abs(vectors @ normal)
        pairs, which = np.unique(concatenate(domain.comm, pairs), return_inverse=True)
        beside = np.bincount(which, concatenate(domain.comm, upright), len(pairs)) > 0
        apart[np.divmod(pairs[beside], count)] = False
        known[normal.tobytes()] = (None if beside.all() else apart & apart.T,)
    return domain.cut(*known[normal.tobytes()])


def directions_on(joined: Domain, domain: Domain, m: Array, cells: Array) -> Array:
    """Return unit vectors on a domain with fewer seams: their mean in the marked cells."""
    if joined is domain:
        return m
    corners = domain.halo.extend(m)[domain.cells] * cells[:, None, None]
    sums = joined.gather_sum(joined.cells, joined.take_cells(domain, corners))
    lengths = np.linalg.norm(sums, axis=1, keepdims=True)
    return sums / np.where(lengths > 1e-9, lengths, np.inf)


def welded(domain: Domain, values: Array, cells: Array) -> Array:
    """Return nodal values without their jumps at the seams: the mean in the marked cells."""
    if domain.apart is None:
        return values
    uncut = domain.cut(None)
    weights = np.column_stack([values, np.ones(len(values))])
    corners = domain.halo.extend(weights)[domain.cells] * cells[:, None, None]
    sums = uncut.gather_sum(uncut.cells, uncut.take_cells(domain, corners))
    corners = domain.take_cells(uncut, uncut.halo.extend(sums)[uncut.cells])
    sums = domain.gather_sum(domain.cells, corners)
    return sums[:, :-1] / np.maximum(sums[:, -1:], 1)
