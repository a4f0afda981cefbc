"""What fitted cells add to the weak forms of spin diffusion.

Each term is the fitted one less the plain one. A complex factor a + ib acts on a spin S as
a S⊥ + b S × m. Across m, the spin does not decay to zero, but to the value that a texture's drift
and the pumping keep up, so it is the excess over that value which is fitted.
"""

import numpy as np
import ufl
from ufl import cross, dot, grad
from ufl.core.expr import Expr

from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.fem.fitted_cells import FittedCells
from femag.fem.p1 import P1Domain
from femag.operators.spin_layers import absorbing_leads, pumped_share, rate_across, slowing
from femag.operators.transport import TransportProblem

type _Complex = tuple[Expr, Expr]


class FittedTerms:
    """The integrands. Those that a device does not need are zero."""

    def __init__(self, domain: P1Domain, problem: TransportProblem, m: Expr, net: Expr) -> None:
        self._domain, self._problem, self._m = domain, problem, m
        self._net = net
        self.cells = cells = FittedCells(domain, problem)
        material = problem.material
        #: The tensor on the gradients in the spin Hall terms.
        self.hall: Expr = 1
        if anywhere(domain.comm, (cells.cells & (material.theta != 0)).any()):
            self.hall = domain.cell_function(cells.hall)
        self.is_across = anywhere(domain.comm, cells.cells_across.any())
        leads = absorbing_leads(problem).any(axis=1)
        self.has_absorbing_leads = anywhere(domain.comm, leads.any())
        #: The S that the pumping keeps up.
        self.pumped: Expr = ufl.zero(3)
        self._rate = np.where(cells.cells_across | leads, rate_across(material), 1)
        self._pumped_share = pumped_share(material) * (cells.cells_across | leads)
        if self.is_across or self.has_absorbing_leads:
            self.pumped = domain.corner_function(np.zeros((len(self._rate), 4, 3)))
        #: What an absorbing lead conducts across m, and what it would by the spin flip alone.
        self._lead = self._complex(leads * np.sqrt(2 * material.D0 * self._rate))
        self._flipping = self._complex(leads * np.sqrt(2 * material.D0 * material.flip + 0j))
        if self.is_across:
            self._share = self._complex(cells.corners_across - 1, by_corner=True)
            self._loss = self._complex(
                self._rate[:, None] * (cells.corners_across - 1), by_corner=True
            )
            self._drift = self._complex(material.beta * cells.cells_across / self._rate)
            # The magnet absorbs what a corner loses by this change, so it must be across that m.
            change = self._change(cells.diffusion_across, material.D0)
            self._spread = self._complex(4 * domain.gradients() @ change, by_corner=True)
            self._back = self._coefficient(2 * material.D0 * material.beta_prime)

    def _coefficient(self, values: Array, by_corner: bool = False) -> Expr:
        """Return values for each cell or each corner as a function, or as zero if they all are."""
        domain = self._domain
        if not anywhere(domain.comm, values.any()):
            return ufl.zero(*values.shape[1 + by_corner :])
        return domain.corner_function(values) if by_corner else domain.cell_function(values)

    def _complex(self, values: Array, by_corner: bool = False) -> _Complex:
        return self._coefficient(values.real, by_corner), self._coefficient(values.imag, by_corner)

    @staticmethod
    def _change(factors: Array, D0: Array) -> Array:
        return np.asarray(2 * D0[:, None, None] * (factors - np.eye(3)))

    def flips(self, S: Expr, v: Expr) -> tuple[Expr, Expr]:
        """Return the spin flip and the fit without m: to integrate exactly, and by the corners."""
        material, cells = self._problem.material, self.cells
        plain = ~material.polarised
        # The mean of the lumped and the exact mass is accurate even where cells are λ_sf wide.
        exact = 0.5 * ~cells.cells
        lumped = np.where(plain[:, None], cells.corners, 1) - exact[:, None]
        change = self._coefficient(self._change(cells.diffusion, material.D0 * plain))
        in_cells = self._coefficient(material.flip * exact) * dot(S, v)
        in_cells += ufl.inner(grad(S) * change, grad(v))
        return in_cells, self._coefficient(material.flip[:, None] * lumped, by_corner=True) * dot(
            S, v
        )

    def along(self, S: Expr, v: Expr) -> Expr:
        """Return the fit of the spin along m."""
        material, cells, m = self._problem.material, self.cells, self._m
        flip = material.flip * material.polarised
        D0 = material.D0 * material.polarised * slowing(self._problem)
        loss = self._coefficient(flip[:, None] * (cells.corners - 1), by_corner=True)
        change = self._coefficient(self._change(cells.diffusion, D0))
        return loss * dot(m, S) * dot(m, v) + dot(change * dot(m, grad(S)), dot(m, grad(v)))

    def across(self, S: Expr, je: Expr, v: Expr, slope_of_w: Expr) -> Expr:
        """Return the fit of the spin across m, for S less `pumped`, and the drifting current."""
        if not self.is_across:
            return ufl.zero()
        real, imaginary = self._spread
        lost = self._times(self._loss, self._excess(S, je))
        lost += self._times((1, 0), grad(S) * real) + cross(grad(S) * imaginary, self._m)
        return dot(lost, v) - dot(self.charge_current(S, je), slope_of_w)

    def into_leads(self, S: Expr) -> Expr:
        """Return the spin current across m into an absorbing lead, for S less `pumped`."""
        return self._times(self._lead, S)

    def further_leak(self, S: Expr) -> Expr:
        """Return that, less what the spin flip alone would take."""
        return self.into_leads(S) - self._times(self._flipping, S)

    def charge_current(self, S: Expr, je: Expr) -> Expr:
        """Return what that fit adds to the charge current in a texture."""
        if not self.is_across:
            return ufl.zero(3)
        return -self._back * dot(self._times(self._share, self._excess(S, je)), grad(self._net))

    def _excess(self, S: Expr, je: Expr) -> Expr:
        return S - self._times(self._drift, grad(self._net) * je)

    def _times(self, factor: _Complex, S: Expr) -> Expr:
        m = self._m
        return factor[0] * (S - dot(m, S) * m) + factor[1] * cross(S, m)

    def set_pumped(self, potential: Array | None, m: Array) -> None:
        """Take the pumped potential and m, both at the cells' corners."""
        values = np.zeros(m.shape)
        if potential is not None:
            values = _times(self._problem.unit * self._pumped_share, potential, m)
        self._domain.corner_function(values, self.pumped)

    def over_rate(self, lost: Array, m: Array) -> Array:
        """Return the spin across m that decays at a given pace, at the cells' corners."""
        return _times(1 / self._rate, lost, m)


def _times(factors: Array, S: Array, m: Array) -> Array:
    factors = factors[:, None, None]
    across = S - m * (m * S).sum(axis=2, keepdims=True)
    return np.asarray(factors.real * across + factors.imag * np.cross(S, m))
