"""The fields of a grid's magnetisation and of its currents, as convolutions."""

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import anywhere, largest
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.discretisation.operators import MagnetostaticOptions
from femag.discretisation.uniform_states import uniform_response
from femag.fd import cell_pairs
from femag.fd.cells import CellDomain
from femag.fd.convolution import Convolution, Kernel
from femag.fd.lattice_sums import BlochField
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator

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
        self._convolve, most = Convolution(domain, _DEMAG), largest(domain.comm, Ms.max(initial=0))
        self._Ms = Ms[:, None] if anywhere(domain.comm, (Ms != most).any()) else float(most)
        self._domain = domain
        self.local: LinearField | None = uniform_response(domain, self)

    def __call__(self, m: Array) -> Array:
        """Return the field in A/m."""
        return self._convolve(m, self._Ms)

    def bloch(self, k: Array) -> Operator:
        """Return the map for a Bloch wave."""
        return BlochField(self._domain, self._Ms, k)

    def aim(self, rtol: float) -> float:
        """Return zero, since nothing is iterated."""
        return 0.0


class CurrentField:
    """The exact mean field in each cell, of cells that each carry a uniform current."""

    def __init__(self, domain: CellDomain, options: Options) -> None:
        _refuse("Oersted", petsc_options=options)
        self._convolve = Convolution(domain, _BIOT_SAVART)

    def __call__(self, j: Array) -> Array:
        """Return the field in A/m."""
        return self._convolve(np.asarray(j, float))

    def aim(self, rtol: float) -> float:
        """Return zero, since nothing is iterated."""
        return 0.0
