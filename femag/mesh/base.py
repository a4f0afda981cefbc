"""What a mesh of tetrahedra and a grid of cuboids have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import Comm, require_present, total
from femag.core.types import Array
from femag.mesh import selection
from femag.mesh.selection import Interface, Region, Surface
from femag.mesh.share import LocalCells
from femag.mesh.validate import Summary


class BaseMesh(ABC):
    """Cells in metres, with regions and surfaces, distributed over the ranks."""

    #: "tetrahedron" or "cuboid".
    cell_shape: ClassVar[str]
    comm: Comm
    summary: Summary
    #: This rank's cells, for the discretisation.
    local: LocalCells
    #: Builds the mesh on the same nodes that version 0.1 made of the same input, if its cells
    #: differ. Stored results may belong to it.
    former: Callable[[], BaseMesh] | None = None
    #: Builds the mesh that version 0.2 made of the same call, if its nodes differ. Whether this
    #: is such a one, which a resumed run has taken.
    former_outline: Callable[[], BaseMesh] | None = None
    is_former_outline = False
    #: The mesh of which it is a refinement, if adaptation has made it.
    base: BaseMesh | None = None

    @property
    def num_nodes(self) -> int:
        """The number of nodes. Those of a grid are the centres of its cells."""
        return self.summary.nodes

    @property
    def num_cells(self) -> int:
        """The number of cells."""
        return self.summary.cells

    @property
    def num_bodies(self) -> int:
        """The number of pieces that do not touch."""
        return self.summary.bodies

    @property
    def bounds(self) -> Array:
        """The lower and the upper corner of the bounding box, as a (2, 3) array."""
        return self.summary.bounds.copy()

    @property
    def periodic(self) -> str:
        """The directions in which it repeats, such as "xy"."""
        return self.summary.lattice.letters

    @property
    def period(self) -> Array:
        """The periods along x, y and z in metres; zero where it does not repeat."""
        return self.summary.lattice.periods.copy()

    @property
    def regions(self) -> dict[int, str | None]:
        """The regions' tags, each with its name or `None`. Untagged cells are region 0."""
        return dict(self.summary.regions)

    @property
    def surfaces(self) -> dict[int, str | None]:
        """The surfaces' tags, each with its name or `None`."""
        return dict(self.summary.surfaces)

    @property
    def boundary(self) -> Surface:
        """The whole outer surface, even where a group has taken the name "boundary"."""
        return Interface(None, None)

    def volume(self, region: Region | None = None) -> float:
        """Return a volume in m³.

        - `region`: a name, a tag, or a tuple of them; by default the whole mesh.
        """
        return float(total(self.comm, self.local.volumes[selection.cells(self, region)].sum()))

    def area(self, surface: Surface) -> float:
        """Return the area of a surface in m².

        - `surface`: a name, a tag, a tuple of them, an interface, or a predicate on x.
        """
        cell, face = np.nonzero(selection.faces(self, surface))
        sides = 1 + (self.local.neighbour_part[cell, face] >= 0)
        areas = self.local.face_areas(cell, face) / sides
        return float(total(self.comm, areas.sum()))

    def interface(self, a: Region, b: Region) -> Surface:
        """Return the surface between two regions.

        - `a`, `b`: the regions. A current through it counts from a to b.
        """
        if selection.parts(self, a) & selection.parts(self, b):
            raise InputError(f"the regions {a!r} and {b!r} overlap, so they have no interface")
        return Interface(a, b)

    @abstractmethod
    def _counts(self) -> str:
        """Return how many cells there are, in words."""

    def __repr__(self) -> str:
        size = " × ".join(f"{side * 1e9:.4g}" for side in np.ptp(self.bounds, axis=0))
        regions = [name or tag for tag, name in self.regions.items()]
        surfaces = [name or tag for tag, name in self.surfaces.items()]
        repeats = f"periodic in {self.periodic}, " if self.periodic else ""
        return (
            f"{type(self).__name__}({self._counts()}, {size} nm, {repeats}"
            f"regions {checks.show(regions)}, surfaces {checks.show(surfaces)})"
        )


def require_mesh(mesh: object) -> None:
    """Refuse what is neither a mesh nor a grid."""
    if not isinstance(mesh, BaseMesh):
        raise InputError(
            f"mesh must be a femag Mesh or Grid, not {checks.show(mesh)}; see fm.Mesh.read, "
            "fm.shapes and fm.Grid"
        )
    require_present(mesh.comm)
