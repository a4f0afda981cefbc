"""A DOLFINx function as a coefficient: a copy of it that is linear in each of its cells."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import concatenate
from femag.core.requirements import dolfinx
from femag.core.types import Array
from femag.mesh.dolfinx_mesh import UNIT_OF_COPY

#: A point lies outside if a barycentric coordinate in the nearest cell is below minus this.
_OUTSIDE = 0.5
#: A mesh that reaches beyond this, in metres, is drawn in another unit.
_LARGEST = 0.1


def as_function_of_x(value: Any) -> Any:
    """Return a DOLFINx function as a function of x, and any other value as it is."""
    is_theirs = isinstance(value, ufl.Coefficient) and hasattr(value, "function_space")
    return _Copy(value) if is_theirs else value


class _Copy:
    """Every rank has all of it."""

    def __init__(self, function: "dolfinx.fem.Function") -> None:
        mesh = function.function_space.mesh
        if mesh.topology.cell_type != dolfinx.mesh.CellType.tetrahedron:
            raise InputError("a DOLFINx function must lie on tetrahedra; interpolate it onto some")
        space = dolfinx.fem.functionspace(mesh, ("DG", 1, function.ufl_shape))
        linear = dolfinx.fem.Function(space, dtype=function.dtype)
        linear.interpolate(function)
        corners = space.dofmap.list[: mesh.topology.index_map(3).size_local]
        unit = UNIT_OF_COPY.get(mesh) or 1.0
        self._corners = concatenate(mesh.comm, unit * space.tabulate_dof_coordinates()[corners])
        values = linear.x.array.reshape(-1, *function.ufl_shape)
        self._values = concatenate(mesh.comm, values[corners])
        self._size = np.abs(self._corners).max()

    @cached_property
    def _search(self) -> tuple[Any, Any, Any]:
        """The trees that find the nearest cell, and their mesh, whose size is about one."""
        import basix.ufl

        element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
        points = self._corners.reshape(-1, 3) / self._size
        cells = np.arange(len(points)).reshape(-1, 4)
        mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, points)
        middles = dolfinx.geometry.create_midpoint_tree(
            mesh, 3, np.arange(len(cells), dtype=np.int32)
        )
        return dolfinx.geometry.bb_tree(mesh, 3), middles, mesh

    def __call__(self, x: Array) -> Array:
        points = np.ascontiguousarray(np.reshape(x, (3, -1)).T)
        found = dolfinx.geometry.compute_closest_entity(*self._search, points / self._size)
        cells = self._search[2].topology.original_cell_index[found]
        corners = self._corners[cells]
        edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        along = np.linalg.solve(edges, (points - corners[:, 0])[..., None])[..., 0]
        weights = np.column_stack([1 - along.sum(axis=1), along])
        if weights.min(initial=0) < -_OUTSIDE or self._size > _LARGEST:
            raise InputError(
                f"a DOLFINx function's mesh spans {checks.show(self._corners.min(axis=(0, 1)))} to "
                f"{checks.show(self._corners.max(axis=(0, 1)))}, and misses the system's. It "
                "must cover that in metres, or have been given to fm.Mesh.from_dolfinx"
            )
        values = np.einsum("nc,nc...->...n", weights, self._values[cells])
        return np.asarray(values.reshape(*values.shape[:-1], *np.shape(x)[1:]))

    def __repr__(self) -> str:
        return "<DOLFINx function>"
