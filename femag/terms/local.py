"""Terms that are one formula in UFL: local energies and torques, users' own included."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from femag.core import checks
from femag.core.errors import FemagWarning, InputError, warn
from femag.core.parallel import anywhere, collective
from femag.core.types import Array
from femag.device.forms import Form
from femag.discretisation.domain import Domain
from femag.fields.coefficients import Coefficient, Signal
from femag.fields.functions import ISOTROPIC_OR_TENSOR
from femag.linalg import vectors
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.products import Operator
from femag.model import advice
from femag.model.contribution import Contribution, Cost, Input, LinearContribution, Linearisation
from femag.model.magnet import Magnet
from femag.model.term import Term, WithMs, is_switched_off
from femag.operators.contracts import Density, LocalOperator
from femag.operators.factory import operators_on
from femag.terms.formulas import argument_names
from femag.terms.polynomial import MAX_DEGREE, NodalPolynomial

type Cells = dict[str, Array]


class _LocalTerm(Term):
    """What energies and torques share. Subclasses fill the first few methods."""

    _is_energy: bool
    #: The parameter that is an exchange stiffness, if one is.
    _stiffness_name = ""

    def _formula_method(self) -> Callable[..., Expr]:
        raise NotImplementedError

    def _faces_of_term(self, magnet: Magnet) -> Array | None:
        """Return the faces on which the term lives, if it is not one of the volume."""
        return None

    def _claimed_cells(self, coefficients: dict[str, Coefficient]) -> Array | None:
        """Return the cells in which a second term of this kind would count the same twice."""
        return None

    def _check(self, cells: Cells) -> None:
        """Refuse cell values that make no sense. This must not communicate."""

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Return a matrix if the field is linear in m, and else the cheapest form that fits."""
        coefficients = {key: self._coefficient(key, magnet) for key in self.given_parameters()}
        if magnet.varying_Ms is not None and magnet.has_timed_Ms and self._reads_Ms():
            coefficients["Ms"] = magnet.varying_Ms
        cells = self._parameters_in_cells(coefficients, magnet.t)
        density = self._density_on_magnet(magnet, coefficients, cells)
        operator = operators_on(magnet.domain).local_operator(density, magnet.Ms)
        general = _Local(
            magnet, operator, coefficients, partial(self._parameters_in_cells, coefficients)
        )
        general.has_energy = self._is_energy
        self._warn_if_idle(general, coefficients, density.faces)
        result: _Formula = general
        if not operator.is_linear:
            general.try_polynomial()
        elif general.driven:
            general.linear = general.as_linear().linear
            stiffness = coefficients.get(self._stiffness_name)
            if stiffness and stiffness.is_live:
                general.watch(stiffness, magnet.t)
        else:
            anew = partial(_operator_anew, magnet.domain, density, magnet.Ms)
            result = general.as_linear(
                lambda m, _: anew().cell_energies(m), lambda m, _: anew().jacobian_by_image(m)
            )
        varying = partial(self._parameters_in_cells, coefficients) if general.driven else None
        result.density_at = partial(_density_at, density, varying)
        if operator.reads_stiffness:
            result.built_from |= Input.STIFFNESS
        result.claimed_cells = self._claimed_cells(coefficients)
        return result

    def _reads_Ms(self) -> bool:
        """Tell whether the formula takes the system's Ms."""
        takes = "Ms" in inspect.signature(self._formula_method()).parameters
        return takes and "Ms" not in self.declared_settings()

    def _density_on_magnet(
        self, magnet: Magnet, coefficients: dict[str, Coefficient], cells: Cells
    ) -> Density:
        formula, settings = self._formula_method(), self.declared_settings()
        title = f"{type(self).__name__}.{formula.__name__}"
        names = argument_names(title, formula, [*settings, "x", "n", "Ms"])
        driven = any(coefficient.varies for coefficient in coefficients.values())
        parameters: Cells = {}
        fixed: dict[str, Expr | None] = dict.fromkeys(settings)
        for key, values in cells.items():
            if getattr(settings.get(key), "shape", ()) == ISOTROPIC_OR_TENSOR and not driven:
                multiples = np.multiply.outer(values[:, 0, 0], np.eye(3))
                if not anywhere(magnet.comm, (values != multiples).any()):
                    values = values[:, 0, 0].copy()  # A view would keep the whole tensors.
            if coefficients[key].is_zero:  # A symbolic zero keeps the formula's degree down.
                fixed[key] = ufl.zero(values.shape[1:])
            else:
                parameters[key] = values
        if self._reads_Ms():
            parameters.setdefault("Ms", magnet.Ms)

        def expression(m: Expr, known: dict[str, Expr]) -> Expr:
            known = known | {key: value for key, value in fixed.items() if key not in parameters}
            value = formula(m, **{key: known[key] for key in names})
            value = ufl.as_vector(value) if isinstance(value, tuple | list) else ufl.as_ufl(value)
            if value.ufl_shape != (() if self._is_energy else (3,)):
                wanted = "a scalar" if self._is_energy else "a vector of three"
                raise InputError(f"{title} must be {wanted}, not of shape {value.ufl_shape}")
            return value

        faces = self._faces_of_term(magnet)
        others = [A for key, A in magnet.bound.stiffnesses.items() if key != id(self)]
        stiffness = sum(others, np.zeros((len(magnet.Ms), 3))) if others else None
        where = faces, magnet.bound.cuts, stiffness, self.layers_in(magnet)
        return Density(expression, parameters, self._is_energy, *where)

    def _parameters_in_cells(self, coefficients: dict[str, Coefficient], t: float) -> Cells:
        """Return the parameters in each cell, checked, and with directions normalised."""
        cells = {key: coefficient.cells(t) for key, coefficient in coefficients.items()}
        if not cells:
            return cells
        domain = next(iter(coefficients.values())).domain
        directions = [key for key in cells if coefficients[key].is_direction]
        acts = np.zeros(len(domain.cells), bool)
        for key in cells.keys() - directions:
            acts |= cells[key].any(axis=tuple(range(1, cells[key].ndim)))
        with collective(domain.comm):
            for key in directions:
                length = np.linalg.norm(cells[key], axis=-1, keepdims=True)
                given = length.all(axis=tuple(range(1, length.ndim)))
                bad = np.flatnonzero(acts & ~given)
                if len(bad):
                    raise InputError(
                        f"{key} of {type(self).__name__} is the zero vector at x = "
                        f"{checks.show(domain.centroids[bad[0]])} m, where the term acts; "
                        "give a direction there (a region left out of a dict gets zero)"
                    )
                cells[key] = cells[key] / np.where(length > 0, length, 1)
            self._check(cells)
        return cells

    def _warn_if_idle(
        self, bound: "_Local", coefficients: dict[str, Coefficient], faces: Array | None
    ) -> None:
        """Warn if a parameter, or the whole term, has no effect on the magnet."""
        cells = None if faces is None else faces.any(axis=1)
        operator = bound.operator
        for coefficient in (c for c in coefficients.values() if not c.is_direction):
            if advice.warn_if_idle(type(self).__name__, coefficient, cells=cells):
                return
        # In a periodic cell of one unknown, a gradient acts only on Bloch waves.
        unknown = bound.driven or operator.is_piecewise or bool(bound.domain.lattice)
        if not (unknown or is_switched_off(self) or operator.lacks_neighbours):
            m = vectors.normalise(bound.domain.random_vectors(0))
            if not anywhere(bound.domain.comm, operator.field(m).any()):
                warn(f"{self!r} has no field anywhere in the magnet, so it acts nowhere")


class EnergyTerm(_LocalTerm):
    """The base of local energies, yours included.

    Declare each parameter as a `Parameter`, and write `density(self, m, ...)` in UFL, in J/m³.
    Its further arguments are named after the parameters; `Ms` and `x` are there too. The
    constructor takes the parameters in their order, `name=` and `on=`.
    """

    _is_energy = True

    def density(self, m: Expr, *parameters: Any, **named: Any) -> Expr:
        """Return the energy density as a UFL expression."""
        raise InputError(f"{type(self).__name__} must define density(self, m, ...)")

    def _formula_method(self) -> Callable[..., Expr]:
        return self.density


class TorqueTerm(_LocalTerm):
    """The base of your own local torques, which have no energy.

    It is written as an `EnergyTerm` is, with `field(self, m, ...)` in place of `density`. That
    returns, in UFL, the field H in A/m that exerts the torque as -γ m × H in Gilbert's form of
    the equation. It may hold first derivatives of m.
    """

    _is_energy = False
    with_Ms = WithMs.FIELD

    def field(self, m: Expr, *parameters: Any, **named: Any) -> Expr:
        """Return the field as a UFL expression."""
        raise InputError(f"{type(self).__name__} must define field(self, m, ...)")

    def _formula_method(self) -> Callable[..., Expr]:
        return self.field


def _density_at(density: Density, varying: Callable[[float], Cells] | None, t: float) -> Density:
    now = {} if varying is None else varying(t)
    return replace(density, parameters={k: now.get(k, v) for k, v in density.parameters.items()})


def _operator_anew(domain: Domain, density: Density, Ms: Array) -> LocalOperator:
    """Set the formula up anew, since a term that has become a matrix does not keep it."""
    with warnings.catch_warnings(action="ignore", category=FemagWarning):  # It has warned before.
        return operators_on(domain).local_operator(density, Ms)


class _Formula(Contribution):
    """What a local term offers, whichever form its field has."""

    density_at: Callable[[float], Density]
    claimed_cells: Array | None


class _Matrix(LinearContribution, _Formula):
    """A formula whose field is linear in m."""


class _Local(_Formula):
    """A formula of any form, which the discretisation evaluates for each m and t."""

    cost = Cost.SLOW

    def __init__(
        self,
        magnet: Magnet,
        operator: LocalOperator,
        coefficients: dict[str, Coefficient],
        cell_values: Callable[[float], Cells],
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self.operator = operator
        self._parameters_in_cells = cell_values
        self._t = magnet.t
        self._coefficients = list(coefficients.values())
        self.driven = any(coefficient.varies for coefficient in self._coefficients)
        self._is_live = any(coefficient.is_live for coefficient in self._coefficients)
        self._polynomial: Operator | None = None
        #: A live exchange stiffness, with the values that `linear` has.
        self._stiffness: tuple[Coefficient, Array] | None = None

    def _at(self, t: float) -> LocalOperator:
        if self._is_live or (self.driven and t != self._t):
            self.operator.update(self._parameters_in_cells(t))
            self._t = t
        return self.operator

    def field(self, m: Array, t: float) -> Array:
        return self._at(t).field(m) if self._polynomial is None else self._polynomial(m)

    def form(self) -> Form | None:
        return self._polynomial.form() if isinstance(self._polynomial, NodalPolynomial) else None

    def energy(self, m: Array, t: float) -> float:
        return self._at(t).energy(m)

    def cell_energies(self, m: Array, t: float) -> Array:
        return self._at(t).cell_energies(m)

    def jacobian(self, m: Array, t: float) -> Operator:
        return self._at(t).jacobian(m).product

    def linearise(self, m: Array, t: float) -> Linearisation:
        if self.domain.lattice:
            return Linearisation(self._at(t).jacobian_by_image(m))
        return Linearisation(ImageBlocks.of(self._at(t).jacobian(m)))

    def stiffness(self, m: Array, t: float) -> float:
        return 0.0 if self.linear is not None else self._at(t).jacobian(m).bound()

    def signals(self) -> list[Signal]:
        return [signal for coefficient in self._coefficients for signal in coefficient.signals()]

    def watch(self, stiffness: Coefficient, t: float) -> None:
        """Go stale when that drifts, since what `linear` misses of it must stay small."""
        self._stiffness = stiffness, stiffness.cells(t)

    def is_stale(self, t: float) -> bool:
        if self._stiffness is None:
            return False
        coefficient, known = self._stiffness
        return anywhere(self.domain.comm, not np.allclose(coefficient.cells(t), known, 0.01, 0))

    def try_polynomial(self) -> None:
        """If the field is a fixed polynomial in each node's own m, evaluate it at every stage."""
        operator = self.operator
        if not (self.driven or operator.is_piecewise) and 1 < operator.degree <= MAX_DEGREE:
            self._polynomial = NodalPolynomial.fit(self.domain, operator.field, operator.degree)
            self.cost = Cost.SLOW if self._polynomial is None else Cost.FAST

    def as_linear(
        self,
        by_cell: Callable[[Array, float], Array] | None = None,
        by_image: Callable[[Array, float], ImageBlocks] | None = None,
    ) -> _Matrix:
        """Return a field that is linear in m as a matrix, with the present parameters."""
        zero = np.zeros((self.domain.size, 3))
        linear = self.operator.jacobian(zero)
        constant = self.operator.field(zero)
        linear.constant = constant if anywhere(self.domain.comm, constant.any()) else None
        offset = self.operator.energy(zero) if self.has_energy else None
        return _Matrix(self.domain, self.moments, linear, offset, by_cell, by_image)
