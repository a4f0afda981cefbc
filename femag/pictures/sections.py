"""The slice through a field whose cells are distributed over the ranks."""

import numpy as np

from femag.fields.field import Field
from femag.mesh.grid import Grid
from femag.pictures import slices

#: A slice with less than this share of a mode's largest amplitude does not show the mode.
_FAINT = 0.3


def _cutter(field: Field) -> slices.Cutter:
    """Return what cuts this rank's cells with a plane."""
    domain = field.domain
    if isinstance(field.mesh, Grid):
        cells = domain.centroids, field.mesh.h, field.values
        return lambda *plane: slices.cut_cuboids(*cells, *plane)
    if field.cellwise:
        values = np.repeat(field.values[:, None], 4, axis=1)
    else:
        values = domain.halo.extend(field.values)[domain.cells]
    return lambda *plane: slices.cut(domain.points, domain.cells, values, *plane)


def slice_of(field: Field, **plane: float | None) -> slices.Slice:
    """Cut a field, and give every rank the result."""
    domain = field.domain
    cutter = _cutter(field)
    section = slices.through(field, domain.comm, domain.bounds, cutter, **plane)
    if field.values.dtype.kind == "c" and all(place is None for place in plane.values()):
        # The middle may be a nodal plane of a mode. Then that of its largest amplitude is taken.
        points, sizes = abs(field).gather()
        if np.abs(section.values).max() < _FAINT * sizes.max():
            sizes = sizes.reshape(len(sizes), -1).max(axis=1)
            best = points[sizes >= 0.999 * sizes.max(), section.axis].max()
            plane = {"xyz"[section.axis]: float(best)}
            return slices.through(field, domain.comm, domain.bounds, cutter, **plane)
    return section
