"""The demagnetising field."""

from typing import Any, Protocol

import numpy as np
import ufl

from femag.core import checks
from femag.core.errors import InputError
from femag.core.log import logger
from femag.core.parallel import largest
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.fem import assemble
from femag.fem.contribution import Contribution, Cost
from femag.fem.krylov import check_options
from femag.fem.poisson import Poisson
from femag.fem.stencil import Stencil
from femag.system import System
from femag.terms.base import Setting, Term
from femag.terms.demag import coulomb
from femag.terms.demag.air import MeshedAir
from femag.terms.demag.boundary import DEFAULT_TOL, OPERATORS
from femag.terms.demag.correction import Corrected, uniform_response
from femag.terms.demag.coulomb import Coulomb
from femag.terms.demag.fredkin_koehler import FredkinKoehler
from femag.terms.demag.garcia_cervera_roma import GarciaCerveraRoma
from femag.terms.demag.sharpening import Operator

_HYBRID: dict[str, Any] = {
    "fredkin-koehler": FredkinKoehler,
    "garcia-cervera-roma": GarciaCerveraRoma,
}
_METHODS = ("coulomb", *_HYBRID, "truncation", "shell")


class Potential(Protocol):
    """A method for the open-boundary Poisson problem."""

    poissons: list[Poisson]

    def __call__(self, load: Array) -> Array:
        """Return the potential at the nodes, for the load ∫ M·∇v."""


def _check_tol(name: str, value: Any) -> None:
    if not checks.positive(name, value) < 1:
        raise InputError(f"{name} must lie below 1, not {value}; the default is {DEFAULT_TOL}")


class Demag(Term):
    """The demagnetising field, `-µ0 Ms m·H / 2`, of any number of bodies in open space.

    `method` is "coulomb", "fredkin-koehler" or "garcia-cervera-roma", which need no air; or
    "truncation" or "shell", which need the air that `shapes.with_air` adds. With none, femag takes
    the first, or the second where that costs far less or the arguments below ask for its parts.

    `bem` is the matrix of the long-range part: "hmatrix", compressed to the singular value `tol`;
    "dense"; or "bempp", the boundary operator of bempp-cl. `corrected=False` leaves out the
    corrections that undo the elements' smoothing and make uniform states exact. `petsc_options`
    go to the Poisson solvers, which then are PETSc's.
    """

    method = Setting(lambda name, value: checks.choice(name, value, _METHODS), default=None)
    bem = Setting(lambda name, value: checks.choice(name, value, OPERATORS))
    tol = Setting(_check_tol)
    corrected = Setting()
    petsc_options = Setting(lambda _, value: check_options(value))

    def __init__(
        self,
        method: str | None = None,
        bem: str = "hmatrix",
        tol: float = DEFAULT_TOL,
        *,
        corrected: bool = True,
        petsc_options: Options | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(method, bem, tol, corrected, petsc_options, name=name)

    def _cells_claimed(self, system: System) -> Array:
        return np.ones(len(system._Ms), bool)

    def _bind(self, system: System) -> Contribution:
        domain, options = system._domain, check_options(self.petsc_options)
        method, dense, hybrid = self.method, self.bem == "dense", self.bem == "bempp" or options
        if method is None and not hybrid and (reason := coulomb.obstacle(domain, dense)):
            logger.info("using the Fredkin-Koehler method for demag: %s", reason)
            hybrid = True
        method = method or ("fredkin-koehler" if hybrid else "coulomb")
        solver: Potential
        if method in _HYBRID:
            solver = _HYBRID[method](domain, self.bem, self.tol, options)
        elif method != "coulomb":
            solver = MeshedAir(domain, method == "shell", options)
        elif hybrid:
            raise InputError(
                "method='coulomb' has no Poisson problem and no boundary operator, so it takes "
                "neither petsc_options nor bem='bempp'; use method='fredkin-koehler'"
            )
        else:
            solver = Coulomb(domain, system._Ms, dense, self.tol)
        return _Demag(system, solver, self.corrected)


class _Demag(Contribution):
    cost = Cost.SLOW
    # Below this, a minimiser follows the compression's noise, which has no symmetry.
    precision = 1e-5
    _residual = 0.0

    def __init__(self, system: System, solver: Potential, corrected: bool) -> None:
        domain = system._domain
        super().__init__(domain, system._moments)
        self.solver, self._Ms = solver, largest(domain.comm, system._Ms.max(initial=0))
        Ms, scalars, vectors = domain.cell_function(system._Ms), domain.space(), domain.space((3,))

        def coupling(m: Any, u: Any) -> Any:
            return assemble.rows(domain, Ms * ufl.dot(m, ufl.grad(u)) * domain.dx())

        load = Stencil(domain, coupling(ufl.TrialFunction(vectors), ufl.TestFunction(scalars)))
        gradient = coupling(ufl.TestFunction(vectors), ufl.TrialFunction(scalars))
        field = Stencil(domain, assemble.scale_rows(gradient, -1 / self.moments))
        self._operator: Operator = lambda m: field(solver(load(m)))
        if isinstance(solver, Coulomb):
            self._operator = solver.field(system._Ms, self.moments, self._operator, corrected)
            self.linear = uniform_response(domain, self._operator)
        elif corrected:
            air = isinstance(solver, MeshedAir)
            self._operator = Corrected(domain, system._Ms, self.moments, self._operator, air)
            self.linear = self._operator.local
        self._last: tuple[Array, Array] | None = None

    @timed("demag field")
    def _apply(self, m: Array) -> Array:
        self._residual = max((p.aim(self.tolerance) for p in self.solver.poissons), default=0.0)
        return self._operator(m)

    def field(self, m: Array, t: float) -> Array:
        if self._last is None or self._last[0] is not m:
            self._last = (m, self._apply(m))
        return self._last[1]

    def energy(self, m: Array, t: float) -> float:
        return self.work(m, self.field(m, t)) / 2

    def energy_near(self, m: Array, t: float, near: Array, field: Array) -> float:
        # The operator is linear and symmetric, so this errs only by the square of m - near.
        return self.work(m, field) - self.work(near, field) / 2

    def response(self, m: Array, t: float) -> Any:
        return self._apply

    def noise(self) -> float:
        return float(self._residual * self._Ms)

    def stiffness(self, m: Array, t: float) -> float:
        return float(self._Ms)
