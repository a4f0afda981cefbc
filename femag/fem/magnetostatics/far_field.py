"""The potential of charges that are lumped at the nodes, by the sum that suits the mesh."""

from functools import partial

import numpy as np
from mpi4py import MPI

from femag.core.parallel import Comm, concatenate
from femag.core.timing import timed
from femag.core.types import Array
from femag.coulomb.clouds import CORE, Clouds
from femag.coulomb.hmatrix.dense import DenseClouds
from femag.coulomb.hmatrix.hmatrix import CloudMatrix
from femag.coulomb.lattice import ewald
from femag.coulomb.lattice.ewald import PeriodicClouds
from femag.coulomb.lattice.grid_clouds import GridClouds
from femag.coulomb.lattice.node_grid import NodeGrid
from femag.coulomb.lattice.split_clouds import Split, SplitClouds
from femag.coulomb.near.sheets import coinciding
from femag.device.forms import Form, Sparse, Take
from femag.fem.p1 import P1Domain
from femag.linalg.convolution import by_parts
from femag.linalg.products import Operator


class FarField:
    """The sum over the `clouds` that the ranks own, in units of the mesh's scale."""

    @timed("set-up: far field")
    def __init__(
        self, domain: P1Domain, clouds: Array, grid: NodeGrid | None, dense: bool, tol: float
    ) -> None:
        self._comm = comm = domain.comm
        periods = domain.lattice.periods / domain.mesh.summary.scale
        # A dense matrix acts on the whole vector, which is taken in the order of the ids.
        self._whole = dense or (periods.any() and domain.global_size <= ewald.FEW)
        if self._whole:
            self._order = np.argsort(concatenate(comm, domain.ids))
            self._own = np.argsort(self._order)[domain.own_numbers]
            clouds = np.ascontiguousarray(concatenate(comm, clouds.T)[self._order].T)
        # The sides of a seam have the same clouds, which count as one. A grid adds them by itself.
        self._merged = None
        if domain.apart is not None and grid is None:
            first, self._merged = coinciding(clouds)
            clouds = np.ascontiguousarray(clouds[:, first])
        self.operator: DenseClouds | CloudMatrix | GridClouds | PeriodicClouds | SplitClouds
        if grid is not None:
            self.operator = GridClouds(comm, grid, clouds)
        elif periods.any():
            team = MPI.COMM_SELF if self._whole else comm
            self.operator = PeriodicClouds(team, clouds, periods, dense, tol)
        elif dense:
            self.operator = DenseClouds(comm, Clouds(clouds), clouds.shape[1])
        else:
            self.operator = _in_open_space(comm, clouds, tol)
        #: Returns the potential of this rank's charges at its nodes.
        self.product = self._on_own(self.operator.product)

    def _on_own(self, product: Operator) -> Operator:
        if self._merged is not None:
            product = partial(_through, self._merged, product)
        if not self._whole:
            return product
        return lambda own: product(concatenate(self._comm, own)[self._order])[self._own]

    def form(self) -> Form:
        """Return the product for a device, on one rank."""
        form = self.operator.form()
        if self._merged is not None:
            form = Take(self._merged) @ form @ Sparse.adding(self._merged, self._merged.max() + 1)
        return Take(self._own) @ form @ Take(self._order) if self._whole else form

    def bloch(self, k: Array) -> Operator:
        """Return the product for complex charges with the factor exp(-i k·R) in the image at R."""
        assert isinstance(self.operator, GridClouds | PeriodicClouds)
        return self._on_own(self.operator.bloch(k))


def _in_open_space(comm: Comm, clouds: Array, tol: float) -> SplitClouds | CloudMatrix:
    split = Split.of(comm, clouds[:3], clouds[CORE].max(initial=0), tol)
    if split is None:
        return CloudMatrix(comm, Clouds(clouds), clouds.shape[1], tol)
    return SplitClouds(comm, clouds, split)


def _through(merged: Array, product: Operator, charges: Array) -> Array:
    """Return the product for charges of which those with the same number are `merged`."""
    return product(by_parts(partial(np.bincount, merged), charges))[merged]
