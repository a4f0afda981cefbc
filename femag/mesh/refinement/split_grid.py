"""A grid whose cells are each cut into equal ones."""

import numpy as np

from femag.core.parallel import concatenate
from femag.core.types import Array
from femag.mesh.filling import Filling
from femag.mesh.grid import Grid
from femag.mesh.slabs import Box


def split(grid: Grid, counts: Array) -> Grid:
    """Return the grid with so many cells along x, y and z in place of each one."""
    box, comm = grid.local.box, grid.comm
    finer = Box(box.corner, box.size, tuple((counts * box.shape).tolist()))
    index = finer.indices(np.arange(np.prod(finer.shape))) // counts
    parents = np.ravel_multi_index(tuple(index.T), box.shape, order="F")
    parts = np.empty(grid.num_cells, np.int32)
    parts[concatenate(comm, grid.local.ids)] = concatenate(comm, grid.local.part)
    filling = None
    if grid.filling is not None:
        ids = np.flatnonzero(np.isin(parents, grid.filling.ids))
        filling = Filling(ids, grid.filling.counts[np.searchsorted(grid.filling.ids, parents[ids])])
    return Grid.from_parts(finer, parts[parents], grid.regions, comm, grid.summary.lattice, filling)
