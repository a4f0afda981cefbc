"""The magnet: the unknowns with their material, and the state that they are in."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, collective, concatenate, largest, require_alike, total
from femag.core.types import Array
from femag.discretisation import seams
from femag.discretisation.domain import Domain, Keeper
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal, frozen
from femag.fields.field import Field
from femag.fields.functions import Function
from femag.linalg import vectors
from femag.mesh import selection
from femag.mesh.base import BaseMesh
from femag.mesh.selection import Region, Surface
from femag.model import advice
from femag.model.bound_terms import Bindable, BoundTerms
from femag.model.capabilities import Evolves, dampings
from femag.model.contribution import Contribution, Input
from femag.model.memory import Memory
from femag.model.state import State
from femag.model.variable import Geometry, Variable

type Fixed = Region | Callable[[Array], object] | None

_NO_M = np.empty((0, 0))
#: A live Ms is taken in steps of this share, since each builds the terms anew.
_DRIFT = 1e-3


class Magnet:
    """The cells with Ms > 0, as terms, integrators and drivers see them."""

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
        self._live_Ms: Coefficient | None = None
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
        whole = Domain.everywhere(self.mesh)
        first = "Ms" not in self.given
        coefficient = Coefficient("Ms", value, (), whole)
        if any(isinstance(p.value, Function) and p.of_t for p in coefficient.pieces):
            raise InputError("Ms cannot depend on t; assign system.Ms between calls instead")
        cells = _not_negative(coefficient, coefficient.cells())
        if not anywhere(self.comm, cells.any()):
            raise InputError(f"Ms = {checks.show(value)} is zero everywhere; give a magnet Ms > 0")
        domain = Domain.of(
            self.mesh, cells > 0, seams.asked_apart(self.mesh, self.separate, cells > 0)
        )
        if not first and domain is not self.domain:
            mend = (
                "keep it above zero, as by np.maximum"
                if coefficient.is_live
                else "make a new System"
            )
            raise InputError(f"a new Ms must be above zero on the same cells; {mend}")
        if value is not self.given.get("Ms") or not coefficient.is_live:
            advice.advise_saturation(coefficient, cells)
        if first and not domain.whole:
            advice.warn_if_jagged(whole, cells > 0)
        self.domain = domain
        self.Ms = cells[domain.parent]
        self.largest_Ms = float(largest(self.comm, self.Ms.max(initial=0)))
        self.moments = domain.lump(self.Ms)
        self.given["Ms"] = frozen(value)
        self.variable = Variable("m", "1", domain, self.moments, np.empty((0, 3)), Geometry.SPHERE)
        if first:
            self._state = State({self.variable: _NO_M}, 0.0)
        self._live_Ms = coefficient if coefficient.is_live else None
        self.bound.invalidate(Input.MATERIAL)
        width = np.ptp(domain.bounds, axis=0).max()
        if width > 1e-3:
            warn(
                f"the magnet is {width:.3g} m wide. Lengths are in metres: give shapes 100e-9 "
                "for 100 nm, and a mesh drawn in nanometres unit=1e-9"
            )

    @property
    def has_live_Ms(self) -> bool:
        """Whether Ms follows a live field, such as a temperature."""
        return self._live_Ms is not None

    def follow(self) -> None:
        """Take a live Ms once it has drifted, and drop the terms that have gone stale."""
        if self._shown is not None or not self.has_m:
            return
        if self._live_Ms is not None:
            drift = np.abs(self._live_Ms.cells()[self.domain.parent] / self.Ms - 1)
            if largest(self.comm, drift.max(initial=0)) > _DRIFT:
                self.set_Ms(self.given["Ms"])
        self.bound.drop_drifted(self.t)

    def set_alpha(self, value: CoefficientLike) -> None:
        """Take a new Gilbert damping, or `None`."""
        coefficient = None if value is None else self._material("alpha", value)
        if coefficient is not None:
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
        domain = self.domain
        self.bound.invalidate(Input.FIXED)
        if value is None:
            self.fixed = None
            self.given.pop("fixed", None)
            return
        if callable(value):
            # A node on joined faces is held if the predicate is true at any of its places.
            corners = np.unique(domain.cells) if domain.lattice else np.empty(0, int)
            images = corners[domain.offsets[corners].any(axis=1)] if domain.lattice else corners
            nodes = np.append(np.arange(domain.size), images)
            x = np.ascontiguousarray(np.vstack([domain.probes, domain.points[images]]).T)
            with collective(self.comm):
                found = selection.evaluate_predicate("fixed", value, x)
            mask = domain.gather_sum(nodes, found * 1.0) > 0
            cells = domain.cell_means(mask * 1.0) > 0.99
        else:
            try:
                cells = domain.region(value)
                mask = domain.lump(cells * 1.0) > 0
            except InputError as error:
                raise InputError(f"fixed must be a region or a predicate on x: {error}") from None
        if not anywhere(self.comm, mask.any()):
            raise InputError(
                f"fixed = {checks.show(value)} holds no node of the magnet, which spans "
                f"{domain.bounds[0]} to {domain.bounds[1]}; x is in metres"
            )
        self.fixed = mask
        self.given["fixed"] = frozen(value)
        self._fixed_cells = cells
        if self._assigned is not None and self._assigned[1] is self.m:
            self.assign(self._assigned[0])

    def where_free(self, values: Array) -> Array:
        """Return nodal values, with zero at the fixed unknowns."""
        return values if self.fixed is None else np.ascontiguousarray((values.T * ~self.fixed).T)

    def _material(self, name: str, value: CoefficientLike) -> Coefficient:
        coefficient = Coefficient(name, value, (), self.domain)
        _not_negative(coefficient, coefficient.cells(self.t))
        return coefficient

    def rates(self, t: float, undamped: bool = False) -> tuple[Array, Array]:
        """Return α and γ at the nodes, averaged over the angular momentum Ms/γ of their cells.

        With `undamped`, a missing α counts as zero. α includes what the terms add, as by pumping.
        """
        if self.alpha is None and not undamped:
            raise InputError(
                "alpha is missing, and dynamics needs it: pass alpha= to System or assign "
                "system.alpha (0 for no damping)"
            )
        spin = self.Ms / self.gamma.cells(t)
        nodal = self.domain.lump(spin)
        alpha = 0 if self.alpha is None else _not_negative(self.alpha, self.alpha.cells(t))
        added = dampings(self.contributions()).values()
        return sum(added, self.domain.lump(spin * alpha)) / nodal, self.moments / nodal

    def signals(self) -> list[Signal]:
        """Return the functions of time in α and γ."""
        return [s for rate in (self.alpha, self.gamma) if rate is not None for s in rate.signals()]

    def totals(self) -> tuple[float, float]:
        """Return the saturation moment in A m², and the volume in m³."""
        moment, volume = total(self.comm, np.array([self.moments.sum(), self.domain.volumes.sum()]))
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
        self.move_to(replace(self.present, t=t))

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
        value = _as_gathered(name, value, self.domain)
        coefficient = Coefficient(name, value, (3,), self.domain, self.Ms, direction=True)
        if isinstance(value, Field) and value.has_empty_cells and value.mesh is self.mesh:
            advice.warn_if_filling(name, value, self.domain)
        m = coefficient.directions(self.t)
        if self.fixed is not None and coefficient.by_region:  # A held region keeps its own value.
            held = self.Ms * self._fixed_cells
            own = Coefficient(name, value, (3,), self.domain, held, direction=True).nodes(self.t)
            shared = self.fixed & own.any(axis=1)
            m[shared] = vectors.normalise(own[shared])
        return m

    def assign(self, value: CoefficientLike) -> None:
        """Take a user's m, which puts a moving window back at 0."""
        m = self.directions("m", value)
        self.move_to(replace(self.state_with(m), assigned=True))
        self._assigned = (frozen(value), m) if isinstance(value, Mapping) else None
        self.texture = frozen(value) if _needs_no_mesh(value) else None
        self.shift = np.zeros(3)

    def as_field(self, m: Array) -> Field:
        """Return a nodal m as a `Field`."""
        return Field(self.domain, m, "m", "1")

    # The terms.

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


def _needs_no_mesh(value: CoefficientLike) -> bool:
    if isinstance(value, Mapping):
        return all(map(_needs_no_mesh, value.values()))
    return callable(value) or (
        not isinstance(value, Field) and len(value) == 3 and np.ndim(value) == 1
    )


def _as_gathered(name: str, value: CoefficientLike, domain: Domain) -> CoefficientLike:
    """Return a vector for each of all unknowns, alone or after their points, as a field."""
    if isinstance(value, str):
        raise InputError(
            f"{name} = {value!r} is no direction; give a vector, or a state such as "
            "fm.states.random(seed) or fm.states.vortex()"
        )
    points = None
    if isinstance(value, tuple) and len(value) == 2 and getattr(value[0], "ndim", 0) == 2:
        points, value = value
    if getattr(value, "ndim", 0) != 2 or isinstance(value, Field):
        return value
    if value.shape != (domain.global_size, 3):
        raise InputError(
            f"{name} is an array of shape {value.shape}, and the magnet's {domain.global_size} "
            f"nodes need ({domain.global_size}, 3), in the order of system.m.gather(). For values "
            "on other points, give a Field or a function of x"
        )
    values = checks.array(name, value, (-1, 3))
    require_alike(domain.comm, **{name: values})
    rows = np.searchsorted(np.sort(concatenate(domain.comm, domain.ids)), domain.ids)
    if points is not None:
        moved = checks.array(f"the points of {name}", points, value.shape)[rows] - domain.positions
        if largest(domain.comm, np.abs(moved).max(initial=0)) > 1e-6 * domain.mesh.summary.scale:
            raise InputError(f"the points of {name} are not this magnet's nodes; assign the Field")
    return Field(domain, values[rows], name, "1")


def _not_negative(coefficient: Coefficient, values: Array) -> Array:
    with collective(coefficient.domain.comm):
        if (values < 0).any():
            raise InputError(
                f"{coefficient.name} is negative ({values.min():.6g}); give a value of at least 0"
            )
    return values
