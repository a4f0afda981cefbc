"""The Galerkin operators of bempp-cl."""

import contextlib
import io
import warnings
from typing import Any

import numba
import numpy as np
from mpi4py import MPI

from femag.core import memory_guard
from femag.core.errors import FemagError
from femag.core.parallel import collective, total
from femag.core.types import Array
from femag.coulomb import tree
from femag.coulomb.hmatrix.surface import Operator, Surface
from femag.linalg import backends


class Galerkin(Operator):
    """The L² projection of the double or the single layer onto the hat functions.

    Each rank integrates over its share of the test triangles, and keeps those dense rows.
    """

    def __init__(self, surface: Surface, single: bool = False) -> None:
        self.comm = comm = surface.comm
        points = surface.points
        triangles = surface.triangles
        n = len(surface.points)
        order = tree.build(points[triangles].mean(axis=1), 16).order
        mine = np.sort(np.array_split(order, comm.size)[comm.rank])
        self.nbytes = 8 * n * len(np.unique(triangles[mine]))
        memory_guard.require(
            comm,
            2 * self.nbytes,
            f"bempp-cl's dense operator on {n} surface nodes",
            "use bem='hmatrix', the default, which compresses it",
        )
        self._rows = np.empty(0, int)
        self._columns = np.arange(n)
        self._matrix = np.empty((0, n))
        with collective(comm), contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if len(mine):
                self._assemble(surface, mine, single)
        self._mass = surface.inverse_mass(MPI.COMM_SELF)
        self._forward, self._backward = backends.current().dense_products(self._matrix)

    def _assemble(self, surface: Surface, mine: Array, single: bool) -> None:
        try:
            import bempp_cl.api as bempp
        except ImportError as error:
            raise FemagError("bem='bempp' needs bempp-cl; run `pip install bempp-cl`") from error
        if self.comm.size > 1:
            numba.set_num_threads(1)
        grid = bempp.Grid(surface.points.T, surface.triangles.T.astype(np.uint32))
        trial = bempp.function_space(grid, "P", 1)
        test = bempp.function_space(
            grid,
            "P",
            1,
            support_elements=mine.astype(np.uint32),
            include_boundary_dofs=True,
            truncate_at_segment_edge=True,
        )

        def nodes(space: Any, support: Array) -> Array:
            result = np.zeros(space.global_dof_count, int)
            result[space.local2global[support]] = surface.triangles[support]
            return result

        laplace = bempp.operators.boundary.laplace
        layer = laplace.single_layer if single else laplace.double_layer
        operator = layer(trial, trial, test, assembler="dense", device_interface="numba")
        self._matrix = operator.weak_form().to_dense()
        self._rows = nodes(test, mine)
        self._columns = nodes(trial, np.arange(len(surface.triangles)))

    def products(self, x: Array, y: Array) -> Array:
        """Return A x and Aᵀ y."""
        result = np.zeros((2, len(x)))
        result[0, self._rows] = self._forward(x[self._columns])
        result[1, self._columns] = self._backward(self._mass(y)[self._rows])
        result = total(self.comm, result)
        result[0] = self._mass(result[0])
        return result
