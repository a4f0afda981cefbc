"""The default back end, on the CPU. Another one overrides what it does differently."""

from collections.abc import Callable
from functools import cached_property
from types import ModuleType

import scipy
import scipy.sparse as sp

from femag.core.parallel import Comm
from femag.core.types import Array
from femag.linalg import vectors

type Map = Callable[[Array], Array]


class Backend:
    """Supplies the vector operations, the sparse products and the transforms of a run."""

    #: The functions of `linalg/vectors.py`.
    vectors: ModuleType = vectors
    #: Whether small systems are solved by its own factors, and not by PETSc's solvers.
    has_factors = True

    def __deepcopy__(self, memo: object) -> "Backend":
        return self

    @cached_property
    def transforms(self) -> ModuleType:
        """`fft`, `ifft`, `rfft` and `irfft`, as SciPy has them."""
        return scipy.fft

    def choose[T](self, tuned: T, plain: T) -> T:
        """Choose between a way that femag has tuned for the CPU, and one from general parts."""
        return tuned

    def product(self, comm: Comm, matrix: Callable[[], sp.sparray], width: int) -> Map | None:
        """Return the product with the rows of a sparse matrix, for a flat array or for columns.

        `width` is the rank's number of columns. `None` leaves it to the caller's own kernel, and
        the matrix is then never built.
        """
        return None

    def dense_products(self, matrix: Array) -> tuple[Map, Map]:
        """Return the products of a dense matrix on this rank, and of its transpose."""
        return (lambda x: matrix @ x), (lambda y: y @ matrix)
