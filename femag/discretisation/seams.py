"""Which parts of a mesh are apart, so that m may jump where they touch."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np

from femag.core.checks import show
from femag.core.errors import InputError
from femag.core.parallel import concatenate
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.unknowns import STRICTLY, meeting
from femag.mesh import selection
from femag.mesh.base import BaseMesh
from femag.mesh.selection import Region

type Separate = bool | Iterable[tuple[Region, Region]] | None


def _none_apart(mesh: BaseMesh) -> Array:
    count = 1 + max(part for parts in mesh.summary.parts.values() for part in parts)
    return np.zeros((count, count), bool)


def as_pairs(separate: Separate) -> bool | tuple[tuple[Region, Region], ...]:
    """Check the form of a user's `separate`."""
    if separate is None or isinstance(separate, bool | np.bool_):
        return bool(separate)
    pairs = tuple(separate) if isinstance(separate, Iterable) else (None,)
    if len(pairs) == 2 and all(isinstance(name, str | Integral) for name in pairs):
        pairs = (pairs,)
    if isinstance(separate, str) or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs
    ):
        raise InputError(
            f"separate must be True, or a list of pairs of regions such as [('soft', 'hard')], not "
            f"{show(separate)}"
        )
    return tuple(map(tuple, pairs))  # type: ignore[arg-type]


def asked_apart(mesh: BaseMesh, separate: Separate, magnetic: Array) -> Array | None:
    """Return the matrix of the parts that `separate` puts apart. `magnetic` marks the cells."""
    pairs = as_pairs(separate)
    if not pairs:
        return None
    apart = _none_apart(mesh) | (pairs is True)
    for pair in () if pairs is True else pairs:
        first, second = (selection.parts(mesh, region) for region in pair)
        if first & second:
            raise InputError(f"separate: the regions of {show(pair)} overlap; name two that touch")
        apart[np.ix_(list(first), list(second))] = True
    # Where a file holds the conductors too, they must not join what the magnet has apart.
    present = concatenate(mesh.comm, np.unique(mesh.local.part[magnetic]))
    apart[np.setdiff1d(np.arange(len(apart)), present)] = True
    return (apart | apart.T) & ~np.eye(len(apart), dtype=bool)


def of_parts(mesh: BaseMesh, pairs: Iterable[Iterable[set[int]]]) -> Array:
    """Return the matrix in which the two sets of parts of each pair are apart."""
    apart = _none_apart(mesh)
    for first, second in pairs:
        apart[np.ix_(list(first), list(second))] = True
    return (apart | apart.T) & ~np.eye(len(apart), dtype=bool)


def strictly(mesh: BaseMesh, pairs: Iterable[Iterable[set[int]]]) -> Array:
    """Return the same for a resistance, which a third part at its rim must not short."""
    return STRICTLY * of_parts(mesh, pairs).astype(np.int8)


def all_apart(mesh: BaseMesh) -> Array:
    """Return the matrix in which every part is apart from every other."""
    return ~np.eye(len(_none_apart(mesh)), dtype=bool)


def union(first: Domain, second: Domain) -> Array | None:
    """Return the matrix of the parts that are apart in either of two domains."""
    if first.apart is None or second.apart is None:
        return second.apart if first.apart is None else first.apart
    return np.asarray(first.apart | second.apart)


def isolating(domain: Domain, cells: Array, apart: Array | None) -> Array:
    """Return a matrix in which the parts of some cells are apart from all others too."""
    own = set(concatenate(domain.comm, np.unique(domain.parts[cells])).tolist())
    further = of_parts(domain.mesh, [(own, set(range(len(_none_apart(domain.mesh)))) - own)])
    return further if apart is None else further | apart


def parts_apart(whole: Domain, corners: Array, cells: Array) -> Array:
    """Return that matrix for a stored field, from the ids at the corners of the marked cells."""
    ids, parts = (
        part[cells].ravel() for part in np.broadcast_arrays(corners, whole.parts[:, None])
    )
    nodes = ids % whole.mesh.num_nodes
    split = np.isin(nodes, concatenate(whole.comm, np.unique(nodes[nodes != ids])))
    rows = np.unique(np.column_stack([nodes, ids, parts])[split], axis=0)
    nodes, ids, parts = np.unique(concatenate(whole.comm, rows), axis=0).T
    pairs = meeting(nodes)
    apart = _none_apart(whole.mesh)
    apart[tuple(parts[pairs[ids[pairs[:, 0]] != ids[pairs[:, 1]]]].T)] = True
    return apart | apart.T
