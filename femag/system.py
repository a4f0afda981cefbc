"""The state of a magnet, and the sum of its terms."""

from __future__ import annotations

import gc
from typing import Any, Protocol

import numpy as np

from femag.core import checks
from femag.core.constants import GAMMA
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, collective, largest, total
from femag.core.types import Array
from femag.fem import advice, vectors
from femag.fem.coefficients import Coefficient, CoefficientLike, frozen
from femag.fem.contribution import Contribution
from femag.fem.domain import Domain
from femag.fem.field import Field
from femag.mesh.mesh import Mesh
from femag.mesh.selection import Region


class Bindable(Protocol):
    """What a system needs of a term."""

    name: str

    def _revision(self) -> object:
        """Return something that changes whenever a parameter does."""

    def _bind(self, system: System) -> Contribution:
        """Build the term's operators for a system."""

    def _advise_beside(self, others: list[Any], system: System) -> None:
        """Warn if the term repeats one that the system has already."""


class System:
    """A magnetisation on a mesh, its material, and the terms that act on it.

    `Ms` (A/m), `alpha`, `gamma` (m/(A s)) and `m` are coefficients, and can be reassigned. The
    cells with Ms > 0 are the magnet; m exists only there. `alpha` is needed by dynamics only.
    """

    def __init__(
        self,
        mesh: Mesh,
        Ms: CoefficientLike,
        alpha: CoefficientLike = None,
        gamma: CoefficientLike = GAMMA,
        m: CoefficientLike = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(
                f"mesh must be a femag Mesh, not {checks.show(mesh)}; see fm.Mesh.read and "
                "fm.shapes"
            )
        if mesh.num_nodes > 20_000:  # Python would let a sweep's dropped systems fill the memory.
            gc.collect()
        self._mesh, self._t = mesh, 0.0
        self._terms: list[Bindable] = []
        self._bound: dict[int, tuple[object, Contribution]] = {}
        self._given: dict[str, Any] = {}
        self._state: Array | None = None
        self._assigned: Array | None = None
        #: What terms and drivers keep between calls.
        self._kept: dict[Any, Any] = {}
        self.Ms, self.alpha, self.gamma = Ms, alpha, gamma
        if m is not None:
            self.m = m

    def __setattr__(self, key: str, value: Any) -> None:
        known = ("m", "Ms", "alpha", "gamma", "t")
        if key.lower() in map(
            str.lower, known
        ):  # A wrong capital would be silently without effect.
            checks.choice("attribute of System", key, known)
        super().__setattr__(key, value)

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self._mesh

    @property
    def Ms(self) -> CoefficientLike:
        """The saturation magnetisation in A/m. A new one must cover the same cells."""
        return self._given["Ms"]

    @Ms.setter
    def Ms(self, value: CoefficientLike) -> None:
        comm = self.mesh.comm
        whole = Domain.everywhere(self.mesh)
        coefficient = Coefficient("Ms", value, (), whole)
        if coefficient.varies:
            raise InputError("Ms cannot depend on t; assign system.Ms between calls instead")
        cells = _not_negative(coefficient, coefficient.cells())
        if not anywhere(comm, cells.any()):
            raise InputError(f"Ms = {checks.show(value)} is zero everywhere; give a magnet Ms > 0")
        domain = Domain.of(self.mesh, cells > 0)
        if "Ms" in self._given and domain is not self._domain:
            raise InputError("a new Ms must be above zero on the same cells; make a new System")
        advice.advise_saturation(coefficient, cells)
        if "Ms" not in self._given and not domain.whole:
            advice.warn_if_jagged(whole, cells > 0)
        self._domain: Domain = domain
        self._Ms: Array = cells[domain.parent]
        self._moments = domain.lump(self._Ms)
        self._given["Ms"] = frozen(value)
        self._bound.clear()
        for name in ("alpha", "gamma"):
            if name in self._given:
                setattr(self, name, self._given[name])
        if (width := np.ptp(domain.bounds, axis=0).max()) > 1e-3:
            warn(
                f"the magnet is {width:.3g} m wide. Lengths are in metres: give shapes 100e-9 "
                "for 100 nm, and a mesh drawn in nanometres unit=1e-9"
            )

    @property
    def alpha(self) -> CoefficientLike:
        """The Gilbert damping."""
        return self._given["alpha"]

    @alpha.setter
    def alpha(self, value: CoefficientLike) -> None:
        self._alpha = None if value is None else self._material("alpha", value)
        self._given["alpha"] = frozen(value)

    @property
    def gamma(self) -> CoefficientLike:
        """The gyromagnetic ratio times µ0, in m/(A s)."""
        return self._given["gamma"]

    @gamma.setter
    def gamma(self, value: CoefficientLike) -> None:
        coefficient = self._material("gamma", value)
        cells = coefficient.cells(self._t)
        if anywhere(self.mesh.comm, (cells == 0).any()):
            raise InputError(f"gamma = {checks.show(value)} is zero in a part of the magnet")
        if (most := largest(self.mesh.comm, cells.max(initial=0))) > 1e9:
            warn(f"gamma = {most:.3g} looks like rad/(s T); it is in m/(A s), so multiply by µ0")
        self._gamma, self._given["gamma"] = coefficient, frozen(value)

    def _material(self, name: str, value: CoefficientLike) -> Coefficient:
        coefficient = Coefficient(name, value, (), self._domain)
        _not_negative(coefficient, coefficient.cells(self._t))
        if name == "alpha":
            advice.warn_if_idle("System", coefficient)
        return coefficient

    def _rates(self, t: float, undamped: bool = False) -> tuple[Array, Array]:
        """Return α and γ at the nodes, averaged over the angular momentum Ms/γ of their cells.

        With `undamped`, a missing α counts as zero.
        """
        if self._alpha is None and not undamped:
            raise InputError(
                "alpha is missing, and dynamics needs it: pass alpha= to System or assign "
                "system.alpha (0 for no damping)"
            )
        spin = self._Ms / self._gamma.cells(t)
        nodal = self._domain.lump(spin)
        alpha = 0 if self._alpha is None else _not_negative(self._alpha, self._alpha.cells(t))
        return self._domain.lump(spin * alpha) / nodal, self._moments / nodal

    @property
    def t(self) -> float:
        """The time in seconds."""
        return self._t

    @t.setter
    def t(self, value: float) -> None:
        self._t = checks.number("t", value)

    @property
    def m(self) -> Field:
        """A snapshot of the unit magnetisation. Assigning a coefficient normalises it."""
        return Field(self._domain, self._m, "m", "1")

    @m.setter
    def m(self, value: CoefficientLike) -> None:
        self._state = self._assigned = self._directions("m", value)

    def _directions(self, name: str, value: CoefficientLike) -> Array:
        coefficient = Coefficient(name, value, (3,), self._domain, self._Ms, direction=True)
        return coefficient.directions(self._t)

    @property
    def _m(self) -> Array:
        """The owned nodes' m. It is replaced, and never changed in place."""
        if self._state is None:
            raise InputError("m is missing: pass m= to System, or assign system.m")
        return self._state

    @property
    def terms(self) -> tuple[Any, ...]:
        """The terms, in the order in which they were added."""
        return tuple(self._terms)

    def add(self, *terms: Bindable) -> None:
        """Add terms. If one of them is refused, none is added."""
        for term in terms:
            if isinstance(term, type) or not hasattr(term, "_bind"):
                raise InputError(
                    f"{checks.show(term)} is no term; add terms such as fm.Exchange(A=1.3e-11), "
                    "each as an argument of its own"
                )
        before = list(self._terms)
        try:
            for term in terms:
                self._contribution(term)
                term._advise_beside(self._terms, self)
                self._terms.append(term)
        except Exception:
            self._terms = before
            self._forget()
            raise

    def remove(self, term: Bindable | str) -> None:
        """Remove a term, given itself or by its name."""
        self._terms.remove(self._find(term))
        self._forget()

    def _forget(self) -> None:
        self._bound = {id(t): self._bound[id(t)] for t in self._terms if id(t) in self._bound}

    def _labels(self) -> list[str]:
        """Return the terms' names, with a number on those that repeat."""
        labels: list[str] = []
        for term in self._terms:
            label, number = term.name, 1
            while label in labels:
                number += 1
                label = f"{term.name}_{number}"
            labels.append(label)
        return labels

    def _find(self, term: Bindable | str) -> Bindable:
        labels = self._labels()
        for label, candidate in zip(labels, self._terms, strict=True):
            if term is candidate or term == label:
                return candidate
        raise InputError(f"{term!r} is not a term of this system, which has {labels}; add it first")

    def _contribution(self, term: Bindable) -> Contribution:
        revision = term._revision()
        if id(term) not in self._bound or self._bound[id(term)][0] != revision:
            self._bound[id(term)] = (revision, term._bind(self))
        return self._bound[id(term)][1]

    def _parts(self, term: Bindable | str | None = None) -> list[Contribution]:
        return [
            self._contribution(t) for t in (self._terms if term is None else [self._find(term)])
        ]

    def _field(self, m: Array, parts: list[Contribution]) -> Array:
        field = np.zeros(m.shape)
        for part in parts:
            field += part.field(m, self._t)
        return field

    def energy(self, term: Bindable | str | None = None) -> float:
        """Return the energy of a term, or the sum of all energies, in J."""
        parts = self._parts(term)
        if term is not None and not parts[0].has_energy:
            raise InputError(f"{term!r} is a torque, and has no energy; see system.field(term)")
        return float(sum(part.energy(self._m, self._t) for part in parts if part.has_energy))

    def moment(self, region: Region | None = None) -> Array:
        """Return the magnetic moment `∫ Ms m dV` of a region, or of the whole magnet, in A m²."""
        weights = self._moments
        if region is not None:
            weights = self._domain.lump(self._Ms * self._domain.region(region))
        moment: Array = total(self.mesh.comm, weights @ self._m)
        return moment

    def field(self, term: Bindable | str | None = None) -> Field:
        """Return the field of a term, or the effective field, in A/m.

        A torque counts as the field H that exerts it as -γ m × H.
        """
        name = "H_eff" if term is None else f"H_{self._find(term).name}"
        return Field(self._domain, self._field(self._m, self._parts(term)), name, "A/m")

    def max_torque(self) -> float:
        """Return the largest |m × H| in A/m."""
        torque = vectors.cross(self._m, self._field(self._m, self._parts()))
        return float(largest(self.mesh.comm, vectors.longest(torque)))

    def __repr__(self) -> str:
        terms = "".join(f"\n  {term!r}" for term in self._terms)
        material = ", ".join(f"{key}={checks.show(value)}" for key, value in self._given.items())
        return f"System({material}) at t = {self._t:.6g} s\n  {self.mesh!r}{terms}"


def _not_negative(coefficient: Coefficient, values: Array) -> Array:
    with collective(coefficient.domain.comm):
        if (values < 0).any():
            raise InputError(
                f"{coefficient.name} is negative ({values.min():.6g}); give a value of at least 0"
            )
    return values
