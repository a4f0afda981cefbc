"""UFL forms into matrices, of which femag takes each rank's rows."""

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp
import ufl

from femag.core.parallel import total
from femag.core.timing import timed
from femag.core.types import Array
from femag.fem.form_cache import compile_form
from femag.fem.p1 import P1Domain
from femag.linalg import backends
from femag.linalg.sparse import RowMatrix


@timed("set-up: assembly")
def rows(domain: P1Domain, form: ufl.Form) -> RowMatrix:
    """Assemble a bilinear form. The rows are CSR for scalar spaces, and BSR otherwise."""
    compiled = compile_form(form, domain.comm)
    height, width = (a.ufl_function_space().dofmap.bs for a in form.arguments())
    shape = (height * domain.size, width * domain.global_size)
    if compiled is None:
        return sp.bsr_array(shape, blocksize=(height, width))
    if height != width:
        return _by_petsc(compiled, shape, height, width)
    return backends.current().choose(_by_dolfinx, _by_petsc)(compiled, shape, height, width)


def _by_petsc(
    compiled: dolfinx.fem.Form, shape: tuple[int, int], height: int, width: int
) -> RowMatrix:
    matrix = dolfinx.fem.petsc.assemble_matrix(
        compiled, kind="baij" if height == width > 1 else None
    )
    matrix.assemble()
    indptr, indices, values = matrix.getValuesCSR()
    matrix.destroy()
    result = sp.csr_array((values, indices, indptr), shape=shape)
    return result if height == width == 1 else result.tobsr((height, width))


def _by_dolfinx(
    compiled: dolfinx.fem.Form, shape: tuple[int, int], width: int, _width: int
) -> RowMatrix:
    """Assemble into DOLFINx's own matrix of blocks, which takes a third of the time."""
    matrix = dolfinx.fem.assemble_matrix(compiled)
    matrix.scatter_reverse()
    starts = np.array(matrix.indptr[: shape[0] // width + 1])
    columns = matrix.index_map(1).local_to_global(matrix.indices[: starts[-1]])
    kind = np.int32 if max(starts[-1], shape[1]) < 2**31 else np.int64
    values = np.array(matrix.data[: starts[-1] * width**2])
    parts = columns.astype(kind), starts.astype(kind)
    result = (
        sp.csr_array((values, *parts), shape)
        if width == 1
        else sp.bsr_array(
            (values.reshape(-1, width, width), *parts), shape, blocksize=(width, width)
        )
    )
    result.sort_indices()
    return result


@timed("set-up: assembly")
def between_nodes(domain: P1Domain, form: ufl.Form) -> sp.bsr_array:
    """Assemble a bilinear form of vectors over this rank's cells, with a row for each node."""
    space, shape = domain.unfolded_space(), (3 * len(domain.points),) * 2
    form = ufl.replace(form, {old: ufl.Argument(space, old.number()) for old in form.arguments()})
    if (compiled := compile_form(form, domain.comm)) is None:
        return sp.bsr_array(shape, blocksize=(3, 3))
    matrix = dolfinx.fem.assemble_matrix(compiled)
    parts = matrix.data.reshape(-1, 3, 3), matrix.indices, matrix.indptr
    return sp.bsr_array(tuple(map(np.array, parts)), shape, blocksize=(3, 3))


def vector(domain: P1Domain, compiled: dolfinx.fem.Form) -> Array:
    """Assemble a compiled linear form into one row for each owned unknown."""
    assembled = dolfinx.fem.assemble_vector(compiled)
    return domain.dof_halo.accumulate(assembled.array.reshape(-1, assembled.block_size))


def scalar(domain: P1Domain, compiled: dolfinx.fem.Form) -> float:
    """Assemble a compiled functional over all ranks."""
    return float(total(domain.comm, dolfinx.fem.assemble_scalar(compiled)))
