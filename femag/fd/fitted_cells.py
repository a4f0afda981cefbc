"""A grid's cells, fitted to the decay of spin; see `operators/spin_layers.py`.

Along its fitted axis, a cell is exactly a T of three resistors: an arm to each face, and the loss
of spin. Its unknown is the value at the T's joint. Its mean differs from that in proportion to what
the two arms bring in, and it is the mean that decays, and that the other axes see.
"""

import numpy as np

from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.fd.cells import CellDomain
from femag.fd.face_links import times
from femag.linalg.vectors import crossing
from femag.operators.spin_layers import (
    layers_of,
    passing_share,
    rate_across,
    slowing,
)
from femag.operators.transport import TransportProblem


def along_and_across(along: Array, across: Array, m: Array) -> Array:
    """Return the matrices with one factor along m, and a complex one across it."""
    projector = m[:, :, None] * m[:, None]
    across = across[:, None, None]
    turned = across.imag * crossing(m)
    return np.asarray(
        along[:, None, None] * projector + across.real * (np.eye(3) - projector) + turned
    )


class FittedCells:
    """The fitted `faces`, as [face, cell], and the map from their currents to the cells' means."""

    def __init__(self, domain: CellDomain, problem: TransportProblem, active: Array) -> None:
        """Fit the cells, of which the `active` faces are interfaces or have a link."""
        self._domain, self._problem = domain, problem
        material, layers = problem.material, layers_of(problem)
        self._axes = np.abs(layers.normals).argmax(axis=1)
        self.faces = layers.fitted & (self._axes == np.arange(6)[:, None] // 2)
        self.any = anywhere(domain.comm, layers.fitted.any())
        #: The faces beneath the rims of pillars, across which the spin decays sideways.
        self.rims = self._rims(active)
        heights = domain.h[self._axes]
        diffusion = 2 * problem.unit * np.where(material.D0 > 0, material.D0, np.inf)
        resistance = layers.fitted * heights / diffusion
        self._along = resistance * _offset(layers.along * heights) / slowing(problem)
        self._across = resistance * _offset(layers.across * heights) * ~material.collinear
        self._heights = heights

    def _rims(self, active: Array) -> Array:
        domain = self._domain
        each, rims = np.arange(domain.size), np.zeros(active.shape, bool)
        plain = ~self._problem.material.polarised
        alike = (domain.faces.beyond(domain.parts + 1) == domain.parts[:, None] + 1) & plain[
            :, None
        ]
        for side in 0, 1:
            face = 2 * self._axes + side
            covered = active[face, each]
            while True:
                further = covered | (domain.faces.beyond(covered) & alike)[each, face]
                if not anywhere(domain.comm, (further != covered).any()):
                    break
                covered = further
            rims |= ((domain.faces.beyond(covered) != covered[:, None]) & alike).T
        return rims

    def set_m(self, m: Array, net: Array) -> None:
        """Find the matrices for the present m."""
        problem, material = self._problem, self._problem.material
        spin = along_and_across(self._along, self._across, m)
        self._gains = gains = np.zeros((len(m), problem.width, problem.width))
        gains[:, :3, :3] = spin
        if problem.width == 4:
            # The drift of spin is no diffusion, and u follows the spin along m.
            gains[:, :3, 3] = times(spin, material.beta[:, None] * net)
            gains[:, 3] = np.einsum("ci,cij->cj", problem.follows_spin[:, None] * net, gains[:, :3])
        #: The rates at which each cell loses its mean spin.
        self.rates = along_and_across(material.flip, rate_across(material), m)

    def excess(self, inward: Array) -> Array:
        """Return each cell's mean less its unknowns, for the current densities into its faces."""
        return times(self._gains, np.einsum("fc,fcw->cw", self.faces, inward))

    def row_factors(self) -> Array:
        """Return what is left of each face's current for the unknown, as [face, cell] matrices."""
        problem = self._problem
        lost = np.zeros(self._gains.shape)
        lost[:, :3] = problem.unit * self._heights[:, None, None] * self.rates @ self._gains[:, :3]
        return np.asarray(np.eye(problem.width) - self.faces[:, :, None, None] * lost)


def _offset(y: Array) -> Array:
    """Return (1 - y / sinh y) / y², which is 1/6 without any decay."""
    y = np.where(np.abs(y) < 1e-2, 1e-2, y)
    return np.asarray((1 - passing_share(y)) / y**2)
