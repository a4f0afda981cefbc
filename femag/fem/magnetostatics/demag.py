"""The choice among the methods, and the whole map from m to the demagnetising field."""

from collections.abc import Callable
from functools import cache, partial
from typing import Protocol

import numpy as np

from femag.core.errors import InputError
from femag.core.log import logger
from femag.core.types import Array
from femag.coulomb.lattice.node_grid import NodeGrid
from femag.device.forms import Form
from femag.discretisation.transfer import Transfer
from femag.fem import hat_matrices
from femag.fem.hat_matrices import Integral
from femag.fem.magnetostatics import coulomb
from femag.fem.magnetostatics.air import MeshedAir
from femag.fem.magnetostatics.correction import Corrected
from femag.fem.magnetostatics.coulomb import Coulomb
from femag.fem.magnetostatics.fredkin_koehler import FredkinKoehler
from femag.fem.magnetostatics.garcia_cervera_roma import GarciaCerveraRoma
from femag.fem.p1 import P1Domain
from femag.fem.poisson import Poisson
from femag.linalg import sparse
from femag.linalg.halo import Halo
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator, SparseOperator
from femag.operators.contracts import MagnetostaticOptions
from femag.operators.uniform_states import uniform_response


class Potential(Protocol):
    """A method for the magnetic scalar potential in open space."""

    poissons: list[Poisson]

    def __call__(self, load: Array) -> Array:
        """Return the potential at the nodes, for the load ∫ M·∇v."""


def _choose(domain: P1Domain, grid: NodeGrid | None, options: MagnetostaticOptions) -> str:
    if domain.lattice and options.method not in (None, "coulomb"):
        raise InputError(
            "only method='coulomb' sums over the images of a periodic mesh; leave out method"
        )
    if options.method in (None, "coulomb") and (options.bem == "bempp" or options.petsc_options):
        raise InputError(
            "the default method='coulomb' has no Poisson problem and no boundary operator, so it "
            "takes neither petsc_options nor bem='bempp'; pass method='fredkin-koehler'"
        )
    if options.method is not None or domain.lattice:
        return options.method or "coulomb"
    if reason := coulomb.obstacle(domain, grid, options):
        logger.info("using the Fredkin-Koehler method for demag: %s", reason)
        return "fredkin-koehler"
    return "coulomb"


def _potential(domain: P1Domain, Ms: Array, method: str, given: MagnetostaticOptions) -> Potential:
    if method == "fredkin-koehler":
        return FredkinKoehler(domain, given.bem, given.tol, given.petsc_options)
    if method == "garcia-cervera-roma":
        return GarciaCerveraRoma(domain, given.bem, given.tol, given.petsc_options)
    return MeshedAir(domain, method == "shell", given.petsc_options)


def _on_seams(domain: P1Domain, smooth: P1Domain, potential: Potential) -> Operator:
    """Return a potential that adds the loads of a node's unknowns, and gives each its value."""
    twins = Halo(smooth, Transfer(smooth, domain)(smooth.own_numbers))
    return lambda load: twins.ghosts(
        potential(twins.accumulate(np.append(np.zeros(smooth.size), load)))
    )


class DemagOperator:
    """The charges of m, their potential, and its gradient at the nodes, with the corrections."""

    def __init__(self, domain: P1Domain, Ms: Array, options: MagnetostaticOptions) -> None:
        grid = coulomb.node_grid(domain, options.near_tol) if options.bem == "hmatrix" else None
        self.method = _choose(domain, grid, options)
        # The potential is continuous across a seam, and the load holds the charges of m's jump.
        smooth = domain if self.method == "coulomb" else domain.cut(None)
        self.potential = potential = (
            Coulomb(domain, Ms, grid, options)
            if self.method == "coulomb"
            else _potential(smooth, Ms, self.method, options)
        )
        solve = potential if smooth is domain else _on_seams(domain, smooth, potential)
        moments = domain.lump(Ms)
        load = SparseOperator(domain, hat_matrices.rows(domain, Ms, Integral.DIVERGENCE))
        gradient = hat_matrices.rows(domain, Ms, Integral.GRADIENT)
        field = SparseOperator(domain, sparse.scale_rows(gradient, -1 / moments))
        self._apply: Operator = lambda m: field(solve(load(m)))
        self.local: LinearField | None = None
        self._form: Callable[[], Form | None] = lambda: None
        if isinstance(potential, Coulomb):
            self._apply, form = potential.field(Ms, moments, self._apply, options.corrected)
            self._form = lambda: form(load.form(), field.form())
            self.local = uniform_response(domain, self._apply)
            self._waves = cache(partial(potential.bloch, Ms, moments, options.corrected))
        elif options.corrected:
            corrected = Corrected(
                domain, Ms, moments, self._apply, isinstance(potential, MeshedAir)
            )
            self._apply, self.local = corrected, corrected.local

    def __call__(self, m: Array) -> Array:
        """Return the field in A/m."""
        return self._apply(m)

    def form(self) -> Form | None:
        """Return the map for a device. Only the Coulomb method has no Poisson problem."""
        return self._form()

    def bloch(self, k: Array) -> Operator:
        """Return the map for a Bloch wave."""
        return self._waves()(k)

    def aim(self, rtol: float) -> float:
        """Ask the Poisson solvers for this relative residual. Returns the one that they leave."""
        return max((poisson.aim(rtol) for poisson in self.potential.poissons), default=0.0)
