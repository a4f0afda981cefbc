"""The fields of a grid's magnetisation and of its currents, as convolutions."""

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import anywhere, largest
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.device.forms import IDENTITY, Constant, Form, Sparse
from femag.fd import cell_pairs, cut_cells
from femag.fd.cells import CellDomain
from femag.fd.convolution import Convolution, Kernel
from femag.fd.lattice_sums import BlochField
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.operators.contracts import MagnetostaticOptions
from femag.operators.uniform_states import uniform_response

_DEMAG = Kernel(
    cell_pairs.demag, ("xx", "yy", "zz", "xy", "xz", "yz"), ((0, 3, 4), (3, 1, 5), (4, 5, 2))
)
#: The cross product j × G.
_BIOT_SAVART = Kernel(
    cell_pairs.biot_savart,
    ("x", "y", "z"),
    ((0, 2, 1), (2, 0, 0), (1, 0, 0)),
    ((0, 1, -1), (-1, 0, 1), (1, -1, 0)),
    -1.0,
)


def _refuse(term: str, **given: object) -> None:
    for name, value in given.items():
        if value:
            raise InputError(
                f"on a Grid, {term} is a convolution by FFTs, so it cannot take {name}={value!r}; "
                "leave that out, or use a Mesh"
            )


class NewellDemag:
    """The exact mean field in each cell, of cells that are each magnetised uniformly."""

    method = "newell"

    @timed("set-up: demag tensor")
    def __init__(self, domain: CellDomain, Ms: Array, options: MagnetostaticOptions) -> None:
        bem = options.bem != "hmatrix" and options.bem
        _refuse("Demag", method=options.method, bem=bem, petsc_options=options.petsc_options)
        mean = domain.spread(Ms)
        self._convolve, most = Convolution(domain, _DEMAG), largest(domain.comm, Ms.max(initial=0))
        self._Ms = mean[:, None] if anywhere(domain.comm, (mean != most).any()) else float(most)
        self._domain = domain
        #: The cut cells, and the tensors of the field that each has on itself beyond that.
        self._cut, self._own = np.empty(0, int), np.empty((0, 3, 3))
        if domain.shares is not None:
            self._cut, tensors = cut_cells.own_tensors(domain)
            self._own = -Ms[self._cut, None, None] * tensors
        self.local: LinearField | None = uniform_response(domain, self)

    def __call__(self, m: Array) -> Array:
        """Return the field in A/m."""
        return self._with_own(self._convolve(m, self._Ms), m)

    def _with_own(self, field: Array, m: Array) -> Array:
        if len(self._cut):
            field[self._cut] += np.einsum("nij,nj->ni", self._own, m[self._cut])
        return field

    def form(self) -> Form:
        """Return the map for a device."""
        form = self._convolve.form() @ (Constant.of(self._Ms) * IDENTITY)
        if len(self._cut):
            starts = np.searchsorted(self._cut, np.arange(self._domain.size + 1))
            form = form + Sparse(starts, self._cut, self._own)
        return form

    def bloch(self, k: Array) -> Operator:
        """Return the map for a Bloch wave."""
        waves = BlochField(self._domain, self._Ms, k)
        return lambda m: self._with_own(waves(m), m)

    def aim(self, rtol: float) -> float:
        """Return zero, since nothing is iterated."""
        return 0.0


class CurrentField:
    """The exact mean field in each cell, of cells that each carry a uniform current."""

    def __init__(self, domain: CellDomain, options: Options) -> None:
        _refuse("Oersted", petsc_options=options)
        self._convolve = Convolution(domain, _BIOT_SAVART)
        self._domain = domain

    def __call__(self, j: Array) -> Array:
        """Return the field in A/m."""
        return self._convolve(np.ascontiguousarray(self._domain.spread(j), float))

    def aim(self, rtol: float) -> float:
        """Return zero, since nothing is iterated."""
        return 0.0
