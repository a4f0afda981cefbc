"""The open-boundary Poisson problem by García-Cervera and Roma's method."""

from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.fem import poisson
from femag.fem.magnetostatics.boundary import Boundary, Interior
from femag.fem.p1 import P1Domain


class GarciaCerveraRoma:
    """Takes the load ∫ F·∇v to the potential with Δu = ∇·F in all space.

    One part solves the Dirichlet problem with zero on the boundary. The charge that it leaves
    there gives u on the boundary by the single layer, here made symmetric.
    """

    def __init__(self, domain: P1Domain, bem: str, tol: float, options: Options) -> None:
        self._boundary = boundary = Boundary(domain)
        self.operator = boundary.operator(bem, tol, single=True)
        self._interior = Interior(boundary, poisson.stiffness(domain), options)
        self.poissons = [self._interior.poisson]
        self._mass, self._scale = (
            boundary.surface.inverse_mass(domain.comm),
            domain.mesh.summary.scale,
        )

    @timed("boundary product")
    def _layer(self, charges: Array) -> Array:
        forward, backward = self.operator.products(self._mass(charges), charges)
        return (forward + self._mass(backward)) / (2 * self._scale)

    def __call__(self, load: Array) -> Array:
        """Return the potential."""
        inside, charges = self._interior.split(load)
        return inside + self._interior.extend(self._layer(charges), 0.0)
