"""The energy as a function on the product of unit spheres."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property, partial, reduce
from types import ModuleType

import numpy as np

from femag.core.attached import Attached
from femag.core.constants import MU0
from femag.core.errors import InputError
from femag.core.parallel import largest, total
from femag.core.types import Array, Options
from femag.linalg import vectors
from femag.linalg.products import Operator
from femag.model.capabilities import (
    DEFAULT_RTOL,
    IsCompressed,
    IsLinear,
    MayRunAway,
    SavesSolves,
    acts,
)
from femag.model.effective_field import EffectiveField
from femag.optimize.curvature import Curvatures
from femag.optimize.preconditioner import Preconditioner
from femag.optimize.rigid_turns import RigidTurns, Rotation

#: The preconditioner's least curvature, over Ms: it stands for the terms that it leaves out.
_FLOOR = 0.02
#: The relative residuals to which it is solved.
_ROUGH = 0.03
_FINE = 1e-4
#: A direction is flat if a turn by a fifth of a radian along it raises no torque that counts.
_FLAT = 5.0
#: The torque, over Ms, below which a minimum of exact fields is not worth refining.
_PRECISION = 1e-6
#: A field may err by this many times the least torque that a descent may want to reach.
_SLACK = 5.0
#: It may also err by this share of its largest torque.
_OF_TORQUE = 0.1
#: A descent keeps so many past steps, and fewer where that would be over so many vectors.
_MEMORY = 20
_LEAST_MEMORY = 3
_KEPT_VECTORS = 4_000_000
_LARGE = 800_000
_LAST = Attached["Landscape"]("the landscape of the last call")


def without_torques(effective: EffectiveField) -> EffectiveField:
    """Return the terms that have an energy. The others must be switched off at present."""
    magnet, parts = effective.magnet, effective.parts
    magnet.require_unit_length("a search for minima, barriers or modes")
    magnet.bring_to_rest()
    for part in parts.values():
        if isinstance(part, MayRunAway):
            part.require_rest(magnet.t)
    for label in (label for label, part in parts.items() if not part.has_energy):
        if acts(parts[label], magnet.t):
            raise InputError(
                f"{type(effective.terms[label]).__name__} is a torque without an energy, so this "
                "system has no energy landscape; set its current or temperature to 0, remove it "
                "with system.remove(term), or use fm.evolve"
            )
    kept = {label: term for label, term in effective.terms.items() if parts[label].has_energy}
    return effective if len(kept) == len(parts) else EffectiveField(magnet, kept)


class Landscape:
    """The energy at the magnet's present time, in units of µ0 times the saturation moment."""

    #: The operations on its states.
    vectors: ModuleType = vectors

    def __init__(self, effective: EffectiveField, options: Options) -> None:
        magnet = effective.magnet
        self.terms = effective
        self.options = options
        #: Sets nodal values to zero where m is fixed.
        self.where_free: Operator = magnet.where_free
        self.parts = effective.contributions
        self.comm = magnet.comm
        self.domain = magnet.domain
        self.Ms = magnet.largest_Ms
        moment = magnet.totals()[0]
        self.shares = magnet.moments / moment
        self.unit = MU0 * moment
        self._costly = [part for part in self.parts if isinstance(part, IsLinear)]
        #: A bound on the norm of `costly_field`, in A/m; zero if there is no such field.
        self.costly_norm = sum(part.norm for part in self._costly)
        self._saving = [part for part in self.parts if isinstance(part, SavesSolves)]
        self._allowed = DEFAULT_RTOL
        self._last_allowed = 0.0
        precisions = (
            p.precision if isinstance(p, IsCompressed) else _PRECISION for p in self.parts
        )
        #: The torque, in A/m, below which a minimum is not worth refining.
        self.precision = self.Ms * max(precisions, default=1.0)
        #: The curvature, in A/m, within which a direction counts as flat.
        self.flat = _FLAT * self.precision
        #: The number of fields and of products with the Hessian so far.
        self.evaluations = 0

    @classmethod
    def of(cls, effective: EffectiveField, options: Options) -> "Landscape":
        """Return the landscape of the last call with these terms, or a new one."""
        energies = copy(without_torques(effective))  # `effective` is to own the landscape.
        last = _LAST.get(effective)
        if last is None or last.options != options:
            last = cls(energies, options)
            _LAST.set(effective, last)
        last.evaluations = 0
        return last

    def aim(self, torque: float) -> None:
        """Learn of the least torque, in A/m, that a descent will want to reach."""
        self._allowed = max(_SLACK * torque / self.Ms, DEFAULT_RTOL)

    @contextmanager
    def _saving_solves(self, rtol: float) -> Iterator[None]:
        """Let the terms that gain from it err by a share of Ms."""
        for part in self._saving:
            part.rtol = rtol
        try:
            yield
        finally:
            for part in self._saving:
                part.rtol = DEFAULT_RTOL

    def take(self, m: Array) -> Array:
        """Return a state of the host in the form from which a descent starts."""
        return m

    def put(self, v: Array) -> Array:
        """Do the same for any vectors."""
        return v

    def on_host(self, m: Array) -> Array:
        """Return one of its states as an array of the host."""
        return m

    @cached_property
    def _turns(self) -> RigidTurns | None:
        return RigidTurns.of(self.terms)

    def moved(self, m: Array, step: Array, length: float = 1.0) -> tuple[Array, Rotation | None]:
        """Return the state after so much of a step, and any rotation that takes vectors along."""
        if self._turns is not None:
            return self._turns.step(m, length * step, self.where_free)
        return self.vectors.normalise(self.vectors.combine([1, length], [m, step])), None

    def field(self, m: Array) -> Array:
        """Return the effective field, which is minus the gradient."""
        self.evaluations += 1
        return self._good_enough(m, lambda: self.where_free(self.terms(m, self.terms.magnet.t)))

    def _good_enough(self, m: Array, evaluate: Callable[[], Array]) -> Array:
        """Return a field whose error is small against its own torque, or against the aim."""
        while True:
            rtol = max(self._allowed, self._last_allowed)
            with self._saving_solves(rtol):
                field = evaluate()
            if not self._saving or self._allowed == DEFAULT_RTOL:
                return field
            wanted = _OF_TORQUE * self.longest(vectors.tangential(m, field)) / self.Ms
            self._last_allowed = wanted / 2
            if rtol <= max(wanted, self._allowed):
                return field

    def costly_field(self, m: Array) -> Array:
        """Return the part of that field which is costly and linear, as demag is."""
        self.evaluations += 1
        return reduce(np.add, (part.field(m, self.terms.magnet.t) for part in self._costly))

    def field_with(self, m: Array, costly: Array) -> Array:
        """Return the effective field, given that part."""

        def evaluate() -> Array:
            field = self.terms(m, self.terms.magnet.t, self._costly)
            field += costly
            return self.where_free(field)

        return self._good_enough(m, evaluate)

    def energy(self, m: Array) -> float:
        """Return the energy in J."""
        return self.terms.energy(self.terms.magnet.state_with(m))

    def _jacobian(self, m: Array) -> Operator:
        return self.terms.jacobian(m, self.terms.magnet.t)

    def hessian(self, m: Array, field: Array, rtol: float | None = None) -> Operator:
        """Return the Riemannian Hessian, as a map of tangent vectors to fields."""
        with self._saving_solves(self._allowed):
            jacobian = self._jacobian(m)

        def apply(v: Array) -> Array:
            self.evaluations += 1
            with self._saving_solves(rtol or self._allowed):
                return self.where_free(self.vectors.curvature(m, field, v, jacobian(v)))

        return apply

    def _random_load(self) -> Array:
        """Return random vectors that favour no direction, however the cells' sizes vary."""
        return np.asarray(self.domain.random_vectors(3) / np.sqrt(self.shares)[:, None])

    def curvatures(self, m: Array, field: Array) -> Curvatures:
        """Return the Hessian with all that the test for a minimum needs."""
        load = self.where_free(self.vectors.tangential(m, self._random_load()))
        precondition = partial(self.precondition, m, field)
        size = 2 * self.domain.global_size
        given = self.hessian(m, field), precondition, self.dot, load, size, self.flat
        return Curvatures(*given, precondition_finely=partial(precondition, rtol=_FINE))

    def bound_on_curvatures(self, m: Array, field: Array) -> Curvatures | None:
        """Return a Hessian that is nowhere higher and needs no solves, if any term has one."""
        if not self._saving:
            return None
        return replace(self.curvatures(m, field), hessian=self.hessian(m, field, math.inf))

    def tilts(self, m: Array) -> list[Array]:
        """Return a random tilt of each body as a whole, unless that moves nothing."""
        turns = vectors.random_vectors(self.domain.bodies[1][: self.domain.size], 2)
        tilt = self.where_free(self.vectors.tangential(m, self.put(turns)))
        return [tilt] if self.dot(tilt, tilt) > 1e-12 else []

    def dot(self, a: Array, b: Array) -> float:
        """Return the mean of a·b, weighted by the moments."""
        return float(total(self.comm, self.vectors.inner(self.shares, a, b)))

    def longest(self, v: Array) -> float:
        """Return the length of the longest vector."""
        return float(largest(self.comm, self.vectors.longest(v)))

    def distance(self, v: Array) -> float:
        """Return the root mean square of the vectors, in the body where that is largest."""
        count, body = self.domain.bodies
        if count == 1:
            return float(np.sqrt(self.dot(v, v)))
        squares = self.vectors.squares_by_group(self.shares, v, body, count)
        return float(np.sqrt((total(self.comm, squares) / self._shares_of_bodies).max()))

    @cached_property
    def _shares_of_bodies(self) -> Array:
        count, body = self.domain.bodies
        return np.asarray(
            total(self.comm, np.bincount(body[: self.domain.size], self.shares, count))
        )

    @property
    def memory(self) -> int:
        """The number of past steps that a descent keeps. A large system keeps fewer."""
        return int(np.clip(_KEPT_VECTORS // self.domain.global_size, _LEAST_MEMORY, _MEMORY))

    @property
    def is_large(self) -> bool:
        """Whether memory is so dear that what only guides a descent is kept in 32 bits."""
        return self.domain.global_size > _LARGE

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self.terms, self.shares, self.options, self.is_large)

    def _solve(self, m: Array, field: Array, v: Array, shift: float, rtol: float) -> Array:
        return self._preconditioner.solve(m, field, v, shift, rtol)

    def precondition(self, m: Array, field: Array, v: Array, rtol: float = _ROUGH) -> Array:
        """Solve with a positive definite stand-in for the Hessian."""
        return self._solve(m, field, v, _FLOOR * self.Ms, rtol)

    def implicit_step(self, m: Array, field: Array, force: Array, step: float) -> Array:
        """Return the change of m in a backward Euler step of gradient flow, with that stand-in."""
        return self._solve(m, field, force, 1 / step, 1e-3)
