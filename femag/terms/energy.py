"""Terms that are one UFL energy density. Field, boundary conditions and Hessian follow from it."""

import inspect
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_coefficients,
)
from ufl.classes import Abs, Condition, MaxValue, MinValue
from ufl.corealg.traversal import unique_pre_traversal

from femag.core import checks
from femag.core.constants import MU0
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, collective
from femag.core.timing import timed
from femag.core.types import Array
from femag.fem import advice, assemble, vectors
from femag.fem.coefficients import Signal
from femag.fem.contribution import Contribution, Cost, LinearContribution
from femag.fem.domain import VERTEX_RULE
from femag.fem.functions import ISOTROPIC_OR_TENSOR
from femag.fem.linear import LinearField
from femag.system import System
from femag.terms.base import Parameter, Term
from femag.terms.polynomial import MAX_DEGREE, NodalPolynomial


class EnergyTerm(Term):
    """The base of local energies, yours included.

    Declare each parameter as a `Parameter`, and write `density(self, m, ...)` in UFL, in J/m³.
    Its further arguments are named after the parameters; `Ms` and `x` are there too. The
    constructor takes the parameters in their order, and `name=`.
    """

    def density(self, m: Any, *parameters: Any, **named: Any) -> Any:
        """Return the energy density as a UFL expression."""
        raise InputError(f"{type(self).__name__} must define density(self, m, ...)")

    def _integral(self, density: Any, system: System) -> Any:
        return density * system._domain.dx(VERTEX_RULE)

    def _cells_read(self, system: System) -> Array | None:
        """Return the cells in which the parameters are read, if those are not all."""
        return None

    def _check(self, system: System, cells: dict[str, Array]) -> None:
        """Refuse cell values that make no sense. This must not communicate."""

    def _advise(self, system: System, cells: dict[str, Array]) -> None:
        """Warn of cell values that are suspicious."""

    def _bind(self, system: System) -> Contribution:
        assembled = _Assembled(self, system)
        assembled.warn_if_idle()
        linear = assembled.as_linear(system.t)
        if linear is None:
            assembled.compile_polynomial(system.t)
            return assembled
        if not assembled.driven:
            return linear
        assembled.linear = linear.linear
        return assembled


class _Assembled(Contribution):
    """An energy of any form, which DOLFINx assembles for each evaluation."""

    cost = Cost.SLOW

    def __init__(self, term: EnergyTerm, system: System) -> None:
        super().__init__(system._domain, system._moments)
        self._term, self._system, domain = term, system, system._domain
        self._parameters = {
            key: setting
            for key, setting in term._settings().items()
            if isinstance(setting, Parameter) and term._values[key] is not None
        }
        self._coefficients = {key: term._coefficient(key, system) for key in self._parameters}
        self.driven = any(c.varies for c in self._coefficients.values())
        self._t, cells = system.t, self._cells(system.t)
        term._advise(system, cells)
        self._functions: dict[str, Any] = {}
        known: dict[str, Any] = dict.fromkeys(term._settings())
        for key, values in cells.items():
            if self._parameters[key].shape == ISOTROPIC_OR_TENSOR and not self.driven:
                multiples = np.multiply.outer(values[:, 0, 0], np.eye(3))
                values = (
                    values
                    if anywhere(domain.comm, (values != multiples).any())
                    else values[:, 0, 0]
                )
            if self._coefficients[key].is_zero:  # A symbolic zero keeps the energy's degree down.
                known[key] = ufl.zero(values.shape[1:])
            else:
                known[key] = self._functions[key] = domain.cell_function(values)
        known |= {"x": ufl.SpatialCoordinate(domain.dolfinx), "n": ufl.FacetNormal(domain.dolfinx)}
        wanted = list(inspect.signature(term.density).parameters.values())[1:]
        names = [p.name for p in wanted if p.kind is p.POSITIONAL_OR_KEYWORD]
        for key in names:
            checks.choice(f"argument of {type(term).__name__}.density", key, [*known, "Ms"])
        if "Ms" in names:
            known["Ms"] = domain.cell_function(system._Ms)
        self._m = dolfinx.fem.Function(domain.space((3,)))
        density = ufl.as_ufl(term.density(self._m, **{key: known[key] for key in names}))
        if density.ufl_shape:
            raise InputError(
                f"{type(term).__name__}.density must be a scalar, not of shape {density.ufl_shape}"
            )
        self._density = density
        self._polynomial: NodalPolynomial | None = None
        energy = term._integral(density, system)
        gradient = expand_derivatives(ufl.derivative(energy, self._m))
        self._hessian = (
            None if gradient.empty() else expand_derivatives(ufl.derivative(gradient, self._m))
        )
        if self._hessian is not None and self._hessian.empty():
            self._hessian = None
        self._energy, self._gradient = (
            assemble.compile_form(form, domain.comm) for form in (energy, gradient)
        )

    def warn_if_idle(self) -> None:
        """Warn if a parameter, or the whole term, has no effect on the magnet."""
        term, domain = self._term, self.domain
        kind, cells = type(term).__name__, term._cells_read(self._system)
        for key, coefficient in self._coefficients.items():
            if not self._parameters[key].direction and advice.warn_if_idle(
                kind, coefficient, cells=cells
            ):
                return
        if not (self.driven or term._is_off() or self._piecewise()):
            m = vectors.normalise(vectors.noise(domain.ids[: domain.size], 0))
            if not anywhere(domain.comm, self.field(m, self._t).any()):
                warn(f"{term!r} has no field anywhere in the magnet, so it acts nowhere")

    def _cells(self, t: float) -> dict[str, Array]:
        cells = {key: coefficient.cells(t) for key, coefficient in self._coefficients.items()}
        acts = np.zeros(len(self.domain.cells), bool)
        for key, values in cells.items():
            if not self._parameters[key].direction:
                acts |= values.any(axis=tuple(range(1, values.ndim)))
        with collective(self.domain.comm):
            for key in (key for key in cells if self._parameters[key].direction):
                length = np.linalg.norm(cells[key], axis=-1, keepdims=True)
                if len(
                    bad := np.flatnonzero(acts & ~length.all(axis=tuple(range(1, length.ndim))))
                ):
                    raise InputError(
                        f"{key} of {type(self._term).__name__} is the zero vector at x = "
                        f"{checks.show(self.domain.centroids[bad[0]])} m, where the term acts; "
                        "give a direction there (a region left out of a dict gets zero)"
                    )
                cells[key] = cells[key] / np.where(length > 0, length, 1)
            self._term._check(self._system, cells)
        return cells

    def _load(self, m: Array, t: float) -> None:
        self.domain.nodal_function(m, self._m)
        if self.driven and t != self._t:
            for key, values in self._cells(t).items():
                if key in self._functions:
                    self.domain.cell_function(values, self._functions[key])
            self._t = t

    def field(self, m: Array, t: float) -> Array:
        return self._assemble(m, t) if self._polynomial is None else self._polynomial(m)

    @timed("assembled field")
    def _assemble(self, m: Array, t: float) -> Array:
        if self._gradient is None:
            return np.zeros(m.shape)
        self._load(m, t)
        return assemble.vector(self.domain, self._gradient) / (-MU0 * self.moments[:, None])

    def energy(self, m: Array, t: float) -> float:
        self._load(m, t)
        return 0.0 if self._energy is None else assemble.scalar(self.domain, self._energy)

    def _jacobian(self, m: Array, t: float) -> LinearField:
        if self._hessian is None:
            return LinearField(self.domain)
        self._load(m, t)
        rows = assemble.rows(self.domain, self._hessian)
        return LinearField.from_rows(
            self.domain, assemble.scale_rows(rows, -1 / (MU0 * self.moments))
        )

    def response(self, m: Array, t: float) -> Any:
        return self._jacobian(m, t).product

    def stiffness(self, m: Array, t: float) -> float:
        if self.linear is not None:
            return 0.0
        return self._jacobian(m, t).bound()

    def signals(self) -> list[Signal]:
        return [signal for c in self._coefficients.values() for signal in c.signals()]

    def _piecewise(self) -> bool:
        """Tell whether the density has branches in m, which no probe is sure to find."""
        return any(
            isinstance(part, Abs | Condition | MaxValue | MinValue)
            and self._m in extract_coefficients(part)
            for part in unique_pre_traversal(self._density)
        )

    def compile_polynomial(self, t: float) -> None:
        """If the field is a fixed polynomial in each node's own m, evaluate it at every stage."""
        degree = estimate_total_polynomial_degree(expand_derivatives(self._density)) - 1
        if not (self.driven or self._piecewise()) and 1 < degree <= MAX_DEGREE:
            self._polynomial = NodalPolynomial.fit(self.domain, lambda m: self.field(m, t), degree)
            self.cost = Cost.SLOW if self._polynomial is None else Cost.FAST

    def as_linear(self, t: float) -> LinearContribution | None:
        """Return the energy at time t as a matrix, if it is quadratic in m."""
        if self._piecewise() or (
            self._hessian is not None and self._m in self._hessian.coefficients()
        ):
            return None
        comm, zero = self.domain.comm, np.zeros((self.domain.size, 3))
        linear, constant = self._jacobian(zero, t), self.field(zero, t)
        linear.constant = constant if anywhere(comm, constant.any()) else None
        return LinearContribution(linear, self.moments, self.energy(zero, t))
