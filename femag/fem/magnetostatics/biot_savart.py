"""The magnetic field of a current in the cells of a domain."""

import dolfinx
import numpy as np
import ufl

from femag.core.types import Array, Options
from femag.fem import assemble
from femag.fem.form_cache import compile_form
from femag.fem.magnetostatics.fredkin_koehler import FredkinKoehler
from femag.fem.p1 import P1Domain
from femag.operators.contracts import DEFAULT_COMPRESSION


class CurrentField:
    """Each component obeys ΔH = -∇ × j: a potential that Fredkin and Koehler's method finds."""

    def __init__(self, domain: P1Domain, options: Options) -> None:
        self._domain = domain
        self._solver = FredkinKoehler(domain, "hmatrix", DEFAULT_COMPRESSION, options)
        self._j = dolfinx.fem.Function(domain.space((3,), "DG"))
        load = ufl.dot(self._j, ufl.curl(ufl.TestFunction(domain.space((3,))))) * domain.dx()
        self._load = compile_form(load, domain.comm)

    def __call__(self, j: Array) -> Array:
        """Return the field at the nodes, for the current density in each cell."""
        self._domain.cell_function(j, self._j)
        loads = np.ascontiguousarray(assemble.vector(self._domain, self._load).T)
        return np.column_stack([self._solver.potential(load) for load in loads])

    def aim(self, rtol: float) -> float:
        """Ask the Poisson solvers for this relative residual. Returns the one that they leave."""
        return max(poisson.aim(rtol) for poisson in self._solver.poissons)
