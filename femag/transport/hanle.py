"""The precession of the spin accumulation in the applied field: the Hanle effect."""

from collections.abc import Callable

import numpy as np

from femag.core.constants import GAMMA
from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.quadrature import Quadrature
from femag.linalg.vectors import crossing
from femag.model.magnet import Magnet
from femag.operators.transport import TransportEquations
from femag.terms.zeeman import Sweep, Zeeman


class AppliedField:
    """The sum of a system's applied fields, in the conductors' cells."""

    def __init__(self, magnet: Magnet, conductor: Domain) -> None:
        self._magnet, self._conductor = magnet, conductor
        self._key: object = None
        self._parts: list[Callable[[float], Array]] = []
        self._last = np.zeros((len(conductor.cells), 3))

    def __call__(self, t: float) -> Array:
        """Return H in A/m: the same array, for as long as it does not change."""
        terms = [term for term, _ in self._magnet.bound.linked if isinstance(term, Zeeman | Sweep)]
        # A field on some sublattices only is no magnetic field.
        terms = [term for term in terms if term.layers_in(self._magnet) is None]
        if (key := [(term, term.settings_revision()) for term in terms]) != self._key:
            self._key, self._parts = key, [term.in_cells_of(self._conductor) for term in terms]
        H = sum((part(t) for part in self._parts), np.zeros(self._last.shape))
        if anywhere(self._conductor.comm, not np.array_equal(H, self._last)):
            self._last = H
        return self._last


def precession(equations: TransportEquations, H: Array) -> Array | None:
    """Return the 3 × 3 matrix of γ ∫ S × H at each node, with what the leads add to that."""
    problem = equations.problem
    material, domain = problem.material, problem.material.domain
    if not anywhere(domain.comm, H.any()):
        return None
    rates = GAMMA * material.capacity[:, None] * H
    nodal = crossing(equations.lump(rates))
    # Across H, the spin in an endless lead decays at the complex rate 1/τ + iω.
    leads = problem.leads & ~material.polarised[:, None]
    cells = np.nonzero(leads)[0]
    omega, flip = np.linalg.norm(rates[cells], axis=1), material.flip[cells]
    D0, depth = material.D0[cells], domain.node_depth * domain.faces.heights(leads)
    k = np.sqrt(np.array([flip + 1j * omega, flip]) / np.maximum(2 * D0, 1e-100))
    further = np.subtract(*(2 * D0 * k / (1 + k * depth)))  # A grid has half a cell in series.
    turn = crossing(rates[cells] / np.maximum(omega, 1e-300)[:, None])
    per_area = further.imag[:, None, None] * turn - further.real[:, None, None] * (turn @ turn)
    nodal += Quadrature.on_faces(domain, leads).integrate(per_area.reshape(-1, 9)).reshape(-1, 3, 3)
    return np.asarray(problem.unit * problem.factor * nodal)
