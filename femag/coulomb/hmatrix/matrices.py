"""Rows, columns and blocks of the matrices that can be compressed: layers and clouds.

Numba picks the kernels by the matrix's type as it compiles, so a run compiles only its own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.coulomb.clouds import Clouds, screened
from femag.coulomb.integrals.entries import Geometry, layer_column, layer_patch, layer_row

type Matrix = Geometry | Clouds


def _by_type(of_layers: Any, of_clouds: Any) -> Callable[..., Any]:
    def dispatch(g: Any, *arguments: Any) -> Any:
        return (of_clouds if isinstance(g, Clouds) else of_layers)(g, *arguments)

    @overload(dispatch)
    def _choose(g, *arguments):  # type: ignore[no-untyped-def]  # Numba compares annotations.
        chosen = of_clouds if g.instance_class is Clouds else of_layers
        return lambda g, *arguments: chosen(g, *arguments)

    return dispatch


@kernel
def _cloud_patch(g: Clouds, first: int, last: int) -> tuple[Array, Array]:
    return g.values, np.array([first, last])


@kernel
def _cloud_row(g: Clouds, i: int, values: Array, span: Array, out: Array) -> None:
    screened(g, i, span[0], span[1], out)


@kernel
def _cloud_column(g: Clouds, j: int, first: int, last: int, out: Array) -> None:
    screened(g, j, first, last, out)


_patch = _by_type(layer_patch, _cloud_patch)
_row = _by_type(layer_row, _cloud_row)
_column = _by_type(layer_column, _cloud_column)


@kernel
def patch(g: Matrix, first: int, last: int) -> tuple[Array, Array]:
    """Return what `row` needs to know of a range of columns."""
    found: tuple[Array, Array] = _patch(g, first, last)
    return found


@kernel
def row(g: Matrix, i: int, corners: Array, places: Array, out: Array) -> None:
    """Write row i over a patch into `out`, which has one spare entry at its end."""
    _row(g, i, corners, places, out)


@kernel
def column(g: Matrix, j: int, first: int, last: int, out: Array) -> None:
    """Write column j over a range of rows into `out`."""
    _column(g, j, first, last, out)


@kernel
def block(g: Matrix, first: int, last: int, corners: Array, places: Array, width: int) -> Array:
    """Return a range of rows over a patch of `width` nodes."""
    result = np.empty((last - first, width))
    line = np.empty(width + 1)
    for i in range(first, last):
        row(g, i, corners, places, line)
        for j in range(width):
            result[i - first, j] = line[j]
    return result
