"""A whole mesh as plain arrays: what every reader and every shape produces."""

from dataclasses import dataclass, field

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array

#: The corners of a tetrahedron's face i, which lies opposite corner i. The normal points
#: outwards on a positively oriented cell.
FACES = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])
#: The faces of a box, which have the tags 1 to 6.
BOX_FACES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
EDGES = np.array([[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]])


@dataclass
class Group:
    """A region, whose members are cell numbers, or a surface, whose members are node triples."""

    name: str | None
    members: Array


@dataclass
class MeshData:
    """Points, tetrahedra and tagged groups. Groups may overlap, and need not cover the mesh."""

    points: Array
    cells: Array
    regions: dict[int, Group] = field(default_factory=dict)
    surfaces: dict[int, Group] = field(default_factory=dict)
    #: The numbers that the source gave its cells, for messages.
    cell_labels: Array | None = None
    warnings: list[str] = field(default_factory=list)
    #: Whether it is known that no cells overlap, and that all which touch share their faces.
    conforming: bool = False
    #: For a periodic mesh, a label for each node: only images with equal ones are joined.
    unknowns: Array | None = None
    #: Whether it has been made of solids in the way for large meshes, which version 0.2 lacked.
    is_quick: bool = False

    @classmethod
    def empty(cls) -> "MeshData":
        """Return what stands for the mesh on the ranks that do not hold it."""
        return cls(np.empty((0, 3)), np.empty((0, 4), np.int64))


def split_by_tag(
    tags: Array, members: Array | None = None, names: dict[int, str] | None = None
) -> dict[int, Group]:
    """Make one group for each distinct tag. The members default to the positions in `tags`."""
    order = np.argsort(tags, kind="stable")
    distinct, starts = np.unique(tags[order], return_index=True)
    parts = np.split(order if members is None else members[order], starts[1:])
    return {
        int(tag): Group((names or {}).get(int(tag)) or None, part)
        for tag, part in zip(distinct, parts, strict=False)
    }


def other_cells(kind: str, count: int | None, place: str) -> InputError:
    """Return the refusal of volume cells that are not tetrahedra."""
    return InputError(
        f"the mesh has {count or 'some'} {kind} cells, the first being {place}. femag takes "
        "tetrahedra "
        "only, and leaving these out would leave holes; mesh it with tetrahedra alone"
    )


def positions(labels: Array, wanted: Array, what: str) -> Array:
    """Return where each of the `wanted` numbers stands among a file's own `labels`."""
    order = np.argsort(labels)
    ordered = labels[order]
    if len(twice := ordered[1:][np.diff(ordered) == 0]):
        raise InputError(f"{what} {int(twice[0])} is defined twice")
    place = np.minimum(np.searchsorted(ordered, wanted), len(labels) - 1)
    if len(missing := wanted[ordered[place] != wanted] if len(labels) else wanted.ravel()):
        raise InputError(f"{what} {missing[0]:.0f} is used but not defined")
    return order[place]
