"""The magnet: the unknowns with their material, and the state that they are in."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, largest, total
from femag.core.types import Array
from femag.discretisation import seams
from femag.discretisation.domain import Domain, Keeper
from femag.discretisation.stack import footprint
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal, frozen
from femag.fields.field import Field
from femag.linalg import vectors
from femag.mesh.base import BaseMesh
from femag.mesh.selection import Surface
from femag.model import advice, fixed_nodes, given_m, saturation, sublattices
from femag.model.bound_terms import Bindable, BoundTerms
from femag.model.capabilities import Evolves, dampings
from femag.model.contribution import Contribution, Input
from femag.model.fixed_nodes import Fixed
from femag.model.memory import Memory
from femag.model.saturation import Saturation, not_negative
from femag.model.state import State
from femag.model.variable import Geometry, Variable

_NO_M = np.empty((0, 0))
#: A live Ms is taken in steps of this share, since each builds the terms anew.
_DRIFT = 1e-3
#: For an Ms that is a function of t, this share is rounding, and that one is made up for in a run.
_ROUNDING = 1e-12
_MADE_UP_FOR = 0.05
#: A torque acts on the direction of an m of free length, and fades out below this length.
_FADING = 0.05


class Magnet:
    """The cells with Ms > 0, as terms, integrators and drivers see them.

    With several sublattices its domain is a `Stack`, so that m holds them all.
    """

    domain: Domain
    #: Ms in each cell, and its largest value anywhere.
    Ms: Array
    largest_Ms: float
    #: The magnetic moment of each unknown: the integral of Ms times its shape function.
    moments: Array
    #: m, as a variable of the state.
    variable: Variable
    alpha: Coefficient | None
    gamma: Coefficient
    #: The mask of the unknowns that are held fixed; `None` if there are none on any rank.
    fixed: Array | None

    def __init__(
        self,
        mesh: BaseMesh,
        Ms: CoefficientLike,
        alpha: CoefficientLike,
        gamma: CoefficientLike,
        fixed: Fixed = None,
        separate: seams.Separate = None,
    ) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.separate = seams.as_pairs(separate)
        #: The material as the user gave it.
        self.given: dict[str, CoefficientLike] = {}
        self._shown: State | None = None
        #: The state that was left when the clock was last set back.
        self._set_back: State | None = None
        #: The values of the variables whose terms have been removed.
        self._aside: dict[Variable, Array] = {}
        #: The last m that was given by regions, and its nodal values.
        self._assigned: tuple[CoefficientLike, Array] | None = None
        #: The last m that was given as a function or a constant, which any mesh can read again.
        self.texture: CoefficientLike = None
        #: How far a moving window has carried the mesh along its wire.
        self.shift = np.zeros(3)
        self.bound = BoundTerms[Magnet](self.comm)
        self.memory = Memory()
        self._domains = Keeper.of(mesh)
        #: The names of its sublattices, if the user has given any.
        self.names = tuple(sublattices.by_name(Ms))
        #: The last m that was given, if it may be shorter than one, and its directions.
        self._short: tuple[CoefficientLike, Array] | None = None
        #: The m of those sublattices that have one, for as long as others lack it.
        self.partial_m: Mapping[str, CoefficientLike] = {}
        #: Ms, if it is a function of t, or follows a live field.
        self.varying_Ms: Coefficient | None = None
        self.set_Ms(Ms)
        self.set_alpha(alpha)
        self.set_gamma(gamma)
        self.set_fixed(fixed)
        if self.separate:
            self.given["separate"] = self.separate
            if not anywhere(self.comm, self.domain.faces.seams.any()):
                warn(
                    f"separate = {checks.show(self.separate)} has no effect, since no such regions "
                    "touch within the magnet"
                )

    def __copy__(self) -> Magnet:
        twin = object.__new__(Magnet)
        vars(twin).update(vars(self) | {"given": dict(self.given), "bound": copy(self.bound)})
        twin.memory = copy(self.memory)
        twin.bound.invalidate(Input.MAGNET)
        vars(twin)["_original"] = self  # The contributions that both share still read this one.
        return twin

    # The material.

    def set_Ms(self, value: CoefficientLike) -> None:
        """Take a new Ms, which must cover the same cells. All terms are then bound anew."""
        first = "Ms" not in self.given
        found = Saturation.of(self.mesh, value, self.separate, None if first else self.t)
        domain = found.domain
        if not first and domain is not self.domain:
            if found.varies:
                raise saturation.vanishes()
            raise InputError("a new Ms must be above zero on the same cells; make a new System")
        if value is not self.given.get("Ms"):
            found.advise_units()
            self.given["Ms"] = frozen(value)
            self.varying_Ms = Coefficient("Ms", value, (), domain) if found.varies else None
        if first:
            found.warn_if_jagged()
        self.domain = domain
        self.Ms = found.cells
        self.largest_Ms = float(largest(self.comm, self.Ms.max(initial=0)))
        self.moments = domain.lump(self.Ms)
        self._renew_variable()
        if first:
            self._state = State({self.variable: _NO_M}, 0.0)
        self.bound.invalidate(Input.MATERIAL)
        width = np.ptp(domain.bounds, axis=0).max()
        if width > 1e-3:
            warn(
                f"the magnet is {width:.3g} m wide. Lengths are in metres: give shapes 100e-9 "
                "for 100 nm, and a mesh drawn in nanometres unit=1e-9"
            )

    def _renew_variable(self) -> None:
        geometry = Geometry.FLAT if self.has_free_length else Geometry.SPHERE
        self.variable = Variable("m", "1", self.domain, self.moments, np.empty((0, 3)), geometry)

    @property
    def has_live_Ms(self) -> bool:
        """Whether Ms follows a live field, such as a temperature."""
        return self.varying_Ms is not None and self.varying_Ms.is_live

    @property
    def has_timed_Ms(self) -> bool:
        """Whether Ms is a function of t."""
        return self.varying_Ms is not None and bool(self.varying_Ms.signals())

    def Ms_at(self, t: float) -> Array:
        """Return Ms in each cell. Within a run, the terms may have an earlier one."""
        if self.varying_Ms is None or not self.has_timed_Ms:
            return self.Ms
        cells = self.varying_Ms.cells(t)
        if anywhere(self.comm, not (cells > 0).all()):
            raise saturation.vanishes()
        return cells

    def growth(self, t: float) -> Array | float:
        """Return each unknown's moment at a time over the one that the terms have, as a column."""
        if not self.has_timed_Ms:
            return 1.0
        return np.asarray(self.domain.lump(self.Ms_at(t)) / self.moments)[:, None]

    def weighted(self, m: Array, t: float) -> Array:
        """Return the vectors whose products with `moments` are the moments of an m at a time."""
        return m * self.growth(t) if self.has_timed_Ms else m

    def follow(self) -> None:
        """Take a varying Ms once it has drifted, and drop the terms that have gone stale."""
        if self._shown is not None:
            return
        if self.varying_Ms is not None and (self.has_m or not self.has_live_Ms):
            drift = np.abs(self.varying_Ms.cells(self.t) / self.Ms - 1)
            in_a_run = any(term.makes_up_for_Ms for term, _ in self.bound.linked)
            allowed = _DRIFT if self.has_live_Ms else _MADE_UP_FOR if in_a_run else _ROUNDING
            if largest(self.comm, drift.max(initial=0)) > allowed:
                self.set_Ms(self.given["Ms"])
        if self.has_m:
            self.bound.drop_drifted(self.t)

    def set_alpha(self, value: CoefficientLike) -> None:
        """Take a new Gilbert damping, or `None`. It is missing while any sublattice lacks it."""
        each = sublattices.by_name(value) or {"": value}
        coefficient = None
        if all(own is not None for own in each.values()):
            coefficient = self._material("alpha", value)
            advice.warn_if_idle("System", coefficient)
        self.alpha = coefficient
        self.given["alpha"] = frozen(value)

    def set_gamma(self, value: CoefficientLike) -> None:
        """Take a new gyromagnetic ratio."""
        coefficient = self._material("gamma", value)
        cells = coefficient.cells(self.t)
        if anywhere(self.comm, (cells == 0).any()):
            raise InputError(f"gamma = {checks.show(value)} is zero in a part of the magnet")
        most = largest(self.comm, cells.max(initial=0))
        if most > 1e9:
            warn(f"gamma = {most:.3g} looks like rad/(s T); it is in m/(A s), so multiply by µ0")
        self.gamma = coefficient
        self.given["gamma"] = frozen(value)

    def set_fixed(self, value: Fixed) -> None:
        """Hold the unknowns of a region, or those at which a predicate is true, or none."""
        self.bound.invalidate(Input.FIXED)
        if value is None:
            self.fixed = None
            self.given.pop("fixed", None)
            return
        self.fixed, self._fixed_cells = fixed_nodes.masks(self.domain, value)
        self.given["fixed"] = frozen(value)
        if self._assigned is not None and self._assigned[1] is self.m:
            self.assign(self._assigned[0])

    def where_free(self, values: Array) -> Array:
        """Return nodal values, with zero at the fixed unknowns."""
        return values if self.fixed is None else np.ascontiguousarray((values.T * ~self.fixed).T)

    def _material(self, name: str, value: CoefficientLike) -> Coefficient:
        coefficient = Coefficient(name, value, (), self.domain)
        not_negative(coefficient, coefficient.cells(self.t))
        return coefficient

    def rates(self, t: float, undamped: bool = False) -> tuple[Array, Array]:
        """Return α and γ at the nodes, averaged over the angular momentum Ms/γ of their cells.

        With `undamped`, a missing α counts as zero. α includes what the terms add, as by pumping.
        Where Ms has grown beyond the one that the terms have, γ is less by that factor.
        """
        if self.alpha is None and not undamped:
            raise InputError(
                "alpha is missing, and dynamics needs it: pass alpha= to System or assign "
                "system.alpha (0 for no damping)"
            )
        spin = self.Ms_at(t) / self.gamma.cells(t)
        nodal = self.domain.lump(spin)
        alpha = 0 if self.alpha is None else not_negative(self.alpha, self.alpha.cells(t))
        added = dampings(self.contributions()).values()
        return sum(added, self.domain.lump(spin * alpha)) / nodal, self.moments / nodal

    def signals(self) -> list[Signal]:
        """Return the functions of time in α, γ and Ms."""
        given = self.alpha, self.gamma, self.varying_Ms
        return [signal for own in given if own is not None for signal in own.signals()]

    def totals(self) -> tuple[float, float]:
        """Return the saturation moment in A m², and the volume in m³."""
        sums = self.moments.sum(), footprint(self.domain).volumes.sum()
        moment, volume = total(self.comm, np.array(sums))
        return float(moment), float(volume)

    def faces(self, surface: Surface) -> Array:
        """Return the mask of the magnet's faces on a surface, which must touch the magnet."""
        faces = self.domain.faces.on(surface)
        if not anywhere(self.comm, faces.any()):
            raise InputError(
                f"the surface {checks.show(surface)} is empty on the magnet: it touches no cell "
                "with Ms > 0. For a magnet under a cap, use mesh.interface(magnet, cap)"
            )
        return faces

    # The state.

    @property
    def has_m(self) -> bool:
        """Whether m has been given."""
        return self.present.m is not _NO_M

    @property
    def state(self) -> State:
        """The present state."""
        if not self.has_m and len(self.names) > 1:
            name = next(name for name in self.names if name not in self.partial_m)
            raise InputError(
                f"m is missing for the sublattice {name!r}: pass m= to its Sublattice, or assign "
                f"system[{name!r}].m"
            )
        if not self.has_m:
            raise InputError("m is missing: pass m= to System, or assign system.m")
        return self.present

    @property
    def m(self) -> Array:
        """The present m, as a nodal array."""
        return self.state.m

    @property
    def t(self) -> float:
        """The present time."""
        return self.present.t

    @property
    def present(self) -> State:
        """The present state, even if m is still missing."""
        return self._shown or self._state

    def state_with(self, m: Array, t: float | None = None) -> State:
        """Return the present state with another m, and perhaps at another time."""
        return self.present.updated({self.variable: m}, self.t if t is None else t)

    def keep_variables(self, variables: Sequence[Variable]) -> None:
        """Take all others out of the state, and keep them for the case that their terms return."""
        values = self._state.values
        gone = {old: x for old, x in values.items() if not any(map(old.is_same, variables))}
        if gone:
            self._aside = self._aside | gone
            self._state = replace(self._state, values=_without(values, gone))

    def take_back(self, terms: Sequence[object]) -> None:
        """Give terms that are added again the variables that they had when they were removed."""
        theirs = {old: x for old, x in self._aside.items() if old.owner in terms}
        if theirs:
            self._aside = _without(self._aside, theirs)
            self._state = replace(self._state, values={**self._state.values, **theirs})

    def move_to(self, state: State) -> None:
        """Take a new state. While another is being shown, that one is replaced."""
        if self._shown is None:
            self._state = state
        else:
            self._shown = state

    def set_time(self, t: float) -> None:
        """Set the clock, and keep m."""
        is_earlier = t < self.t
        self.move_to(replace(self.present, t=t))
        if is_earlier and self.present.assigned:
            self._start_over()
        elif is_earlier:
            self._set_back = self.present

    def bring_to_rest(self) -> None:
        """Drop the variables that can follow m, such as a displacement. They are then at rest."""
        moving = [own for own in [*self.present.values, *self._aside] if own.follows_m]
        if moving:
            self._aside = _without(self._aside, moving)
            self.move_to(replace(self.present, values=_without(self.present.values, moving)))

    def _start_over(self) -> None:
        """Keep only m. With a new m and an earlier time, the other variables begin anew."""
        self._aside = {}
        self._set_back = None
        self.move_to(replace(self.present, values={self.variable: self.present.m}))

    @property
    def is_showing(self) -> bool:
        """Whether another state stands in for its own."""
        return self._shown is not None

    @contextmanager
    def showing(self, state: State) -> Iterator[None]:
        """Let a user's function read another state, while the magnet's own stays as it is.

        Such a function may reach the system by a variable or through a term, and not only by its
        argument, so a copy of the system would not do.
        """
        before = self._shown
        self._shown = before if state is self._state else state
        try:
            yield
        finally:
            self._shown = before

    def directions(self, name: str, value: CoefficientLike) -> Array:
        """Return a coefficient, or the values that `gather` gives, as unit vectors at the nodes."""
        value = given_m.as_coefficient(name, value, self.domain, self.names)
        coefficient = Coefficient(name, value, (3,), self.domain, self.Ms, direction=True)
        m = coefficient.directions(self.t)
        if self.fixed is not None and coefficient.by_region:  # A held region keeps its own value.
            held = self.Ms * self._fixed_cells
            own = Coefficient(name, value, (3,), self.domain, held, direction=True).nodes(self.t)
            shared = self.fixed & own.any(axis=1)
            m[shared] = vectors.normalise(own[shared])
        return m

    def assign(self, value: CoefficientLike) -> None:
        """Take a user's m, which puts a moving window back at 0."""
        value = given_m.as_coefficient("m", value, self.domain, self.names)
        m = self.directions("m", value)
        self._short = (frozen(value), m) if given_m.may_be_short(value) else None
        m = self._with_given_lengths(m) if self.has_free_length else m
        if self.present is self._set_back:
            self._start_over()
        self.bring_to_rest()
        self.move_to(replace(self.state_with(m), assigned=True))
        self._assigned = (frozen(value), m) if isinstance(value, Mapping) else None
        self.texture = frozen(value) if given_m.needs_no_mesh(value) else None
        self.partial_m = {}
        self.shift = np.zeros(3)

    def _with_given_lengths(self, m: Array) -> Array:
        """Return an m that is still as it was assigned, with the lengths that were given."""
        if self._short is None or self._short[1] is not m:
            return m
        coefficient = Coefficient("m", self._short[0], (3,), self.domain, self.Ms)
        return m * given_m.lengths(coefficient, self.t)[:, None]

    @property
    def has_free_length(self) -> bool:
        """Whether a term has freed the length of m."""
        return self.bound.ordering is not None

    def require_unit_length(self, what: str) -> None:
        """Refuse what is made for unit vectors, if the length of m is free."""
        if self.has_free_length:
            raise InputError(
                f"LandauLifshitzBloch frees the length of m, and {what} needs a fixed one. Use "
                "fm.evolve, with noise=False to relax; or remove the term, and take the material "
                "at that temperature from fm.TemperatureLaw"
            )

    def for_torques(self, m: Array) -> tuple[Array, Array | float]:
        """Return the directions that a current sees, and the factor on the field of its torque.

        The spin that a magnet absorbs does not depend on the length of m.
        """
        if not self.has_free_length:
            return m, 1.0
        inverse = 1 / np.maximum(np.sqrt(vectors.dots(m, m)), _FADING)[:, None]
        return m * inverse, inverse

    def as_field(self, m: Array) -> Field:
        """Return a nodal m as a `Field`."""
        return Field(self.domain, m, "m", "1")

    # The terms.

    def link(self, terms: Sequence[Bindable[Magnet]]) -> None:
        """Learn of the system's terms. One of them may free the length of m."""
        was_free = self.has_free_length
        self.bound.link(terms, self)
        if self.has_free_length == was_free:
            return
        self._renew_variable()
        if self.has_m:
            m = self.m
            m = vectors.normalise(m.copy()) if was_free else self._with_given_lengths(m)
            self.move_to(replace(self.state_with(m), assigned=self.present.assigned))

    def contribution(self, term: Bindable[Magnet]) -> Contribution:
        """Return a term's operators, which are built anew only if they are stale."""
        part = self.bound.of(term, self)
        values = self._state.values
        for old in values:
            if old.owner is term and not _has_variable(part, old):  # As once it is made static.
                self._state = replace(self._state, values=_without(self._state.values, [old]))
        return part

    def contributions(self) -> list[Contribution]:
        """Return the operators of all the system's terms, but for any that is just being built."""
        terms = [term for term, _ in self.bound.linked if id(term) not in self.bound.being_built]
        return [self.contribution(term) for term in terms]


def _without(values: Mapping[Variable, Array], gone: Container[Variable]) -> dict[Variable, Array]:
    return {variable: x for variable, x in values.items() if variable not in gone}


def _has_variable(part: Contribution, variable: Variable) -> bool:
    equations = part.equations if isinstance(part, Evolves) else ()
    return any(equation.variable.is_same(variable) for equation in equations)
