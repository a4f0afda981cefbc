"""The system that users hold: a magnet, and the list of its terms."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from femag.core import checks, foreign_names
from femag.core.constants import GAMMA
from femag.core.errors import InputError, warn
from femag.core.parallel import largest, require_present, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.discretisation.seams import Separate
from femag.discretisation.stack import Stack, footprint
from femag.fields.coefficients import CoefficientLike
from femag.fields.field import Field
from femag.linalg import vectors
from femag.linalg.backends import devices
from femag.mesh.base import BaseMesh, require_mesh
from femag.mesh.selection import Region
from femag.model import sublattices as crystals
from femag.model.capabilities import Consults, Reports
from femag.model.contribution import Contribution
from femag.model.effective_field import EffectiveField, followed
from femag.model.fixed_nodes import Fixed
from femag.model.magnet import Magnet
from femag.model.repeats import warn_if_repeated
from femag.model.sublattice_view import SublatticeView, assign_neel
from femag.model.sublattices import Sublattice
from femag.model.term import Term
from femag.model.varying_ms import seen_by, true_field

_ATTRIBUTES = ("m", "Ms", "alpha", "gamma", "t", "fixed", "shift", "neel")


class System:
    """A magnetisation on a mesh, its material, and the terms that act on it.

    `Ms`, `alpha`, `gamma` and `m` are coefficients. They and `fixed` can be reassigned.

    - `mesh`: a `Mesh` or a `Grid`, which may also hold air or conductors.
    - `Ms` (A/m): the saturation magnetisation. The cells with Ms > 0 are the magnet. It may
      change with t, but not to zero.
    - `alpha` (1): the Gilbert damping, which only dynamics needs.
    - `gamma` (m/(A s)): the gyromagnetic ratio times µ0.
    - `m` (1): the direction of the magnetisation, which femag normalises. It may also be what
      `gather()` gives.
    - `fixed`: a region, or a predicate on x, in which m stays as assigned under every driver.
    - `separate`: `True`, or a list of pairs of regions. Where those touch, m may jump, and
      `Exchange` is cut. `InterfaceExchange` or `RKKY` can then couple them.
    - `sublattices`: a dict `{name: Sublattice}`, in place of `Ms` and `m`. `system[name]` then has
      that sublattice's `m`, `Ms`, `alpha` and `gamma`.
    """

    @foreign_names.explains_keywords
    @timed("set-up: system")
    def __init__(
        self,
        mesh: BaseMesh,
        Ms: CoefficientLike = None,
        alpha: CoefficientLike = None,
        gamma: CoefficientLike = GAMMA,
        m: CoefficientLike = None,
        *,
        fixed: Fixed = None,
        separate: Separate = False,
        sublattices: Mapping[str, Sublattice] | None = None,
    ) -> None:
        require_mesh(mesh)
        devices.current(mesh.comm)  # A device that cannot be had is refused before any set-up.
        checks.one_of("System", Ms=Ms, sublattices=sublattices)
        each = {} if sublattices is None else crystals.checked(sublattices)
        if each:
            Ms = crystals.keyed({name: own.Ms for name, own in each.items()})
            alpha = _with_default({name: own.alpha for name, own in each.items()}, alpha)
            gamma = _with_default({name: own.gamma for name, own in each.items()}, gamma)
        #: The material and the state, for terms and drivers.
        self.magnet = Magnet(mesh, Ms, alpha, gamma, fixed, separate)
        self._terms: list[Term] = []
        self._effective: EffectiveField | None = None
        #: What `evolve` has left, so that its next call can go on with the same steps.
        self.last_motion: Any = None
        if m is not None:
            self.m = m
        for name, own in each.items():
            if own.m is not None:
                self[name].m = own.m

    def __getitem__(self, name: str) -> SublatticeView:
        return SublatticeView(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.sublattices)

    def __setattr__(self, key: str, value: object) -> None:
        if key.lower() in map(str.lower, _ATTRIBUTES):  # A wrong capital would have no effect.
            checks.choice("attribute of System", key, _ATTRIBUTES)
        elif ours := foreign_names.instead_of(key):
            warn(f"assigning system.{key} has no effect on the simulation; write {ours}")
        super().__setattr__(key, value)

    if not TYPE_CHECKING:  # A type checker would take it for a licence to read any name.

        def __getattr__(self, name: str) -> NoReturn:
            raise foreign_names.no_attribute("System", name)

    def __copy__(self) -> "System":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), magnet=copy.copy(self.magnet), _effective=None)
        twin.last_motion = None
        return twin

    @property
    def mesh(self) -> BaseMesh:
        """The mesh."""
        return self.magnet.mesh

    @property
    def sublattices(self) -> tuple[str, ...]:
        """The names of its sublattices, if it has any."""
        return self.magnet.names

    def _given(self, key: str) -> CoefficientLike:
        """Return a part of the material. With several sublattices it may be a dict by name."""
        value = self.magnet.given[key]
        each = crystals.by_name(value)
        return each if len(each) > 1 else next(iter(each.values()), value)

    def _keyed(self, what: str, value: CoefficientLike) -> CoefficientLike:
        """Return α or γ as a coefficient. If it names any sublattice, it must name all."""
        names = set(self.sublattices) - set(self.mesh.regions.values())
        keys = value if isinstance(value, Mapping) else ()
        if any(names & set(key if isinstance(key, tuple) else [key]) for key in keys):
            return crystals.require_for_each(what, value, self.sublattices)
        each = crystals.for_each(value, self.sublattices)
        return crystals.keyed(each) if each else value

    @property
    def Ms(self) -> CoefficientLike:
        """The saturation magnetisation in A/m. A new one must cover the same cells."""
        return self._given("Ms")

    @Ms.setter
    def Ms(self, value: CoefficientLike) -> None:
        self.magnet.set_Ms(crystals.require_for_each("Ms", value, self.sublattices))
        self._effective = None

    @property
    def alpha(self) -> CoefficientLike:
        """The Gilbert damping."""
        return self._given("alpha")

    @alpha.setter
    def alpha(self, value: CoefficientLike) -> None:
        self.magnet.set_alpha(self._keyed("alpha", value))

    @property
    def gamma(self) -> CoefficientLike:
        """The gyromagnetic ratio times µ0, in m/(A s)."""
        return self._given("gamma")

    @gamma.setter
    def gamma(self, value: CoefficientLike) -> None:
        self.magnet.set_gamma(self._keyed("gamma", value))

    @property
    def fixed(self) -> Fixed:
        """Where m is held, or `None`."""
        return self.magnet.given.get("fixed")

    @fixed.setter
    def fixed(self, value: Fixed) -> None:
        self.magnet.set_fixed(value)
        self._effective = None
        if self.magnet.has_m:  # It is no longer known to be a minimum.
            self.magnet.move_to(replace(self.magnet.state, minimum_of=None))

    @property
    def separate(self) -> Separate:
        """Which regions are separated. To change that, make a new system."""
        return self.magnet.separate

    @property
    def t(self) -> float:
        """The time in seconds."""
        return self.magnet.t

    @t.setter
    def t(self, value: float) -> None:
        self.magnet.set_time(checks.number("t", value))

    @property
    def shift(self) -> Array:
        """How far a moving window has travelled, as a vector in metres. Positions include it."""
        return self.magnet.shift.copy()

    @shift.setter
    def shift(self, value: Sequence[float]) -> None:
        self.magnet.shift = checks.array("shift", value, (3,))

    @property
    def m(self) -> Field:
        """A snapshot of the unit magnetisation. Assigning a coefficient normalises it.

        With several sublattices it holds them all, and `system.m[name]` is one. It then takes such
        a field, or a dict by their names.
        """
        return self.magnet.as_field(self.magnet.m)

    @m.setter
    def m(self, value: CoefficientLike) -> None:
        self.magnet.assign(value)

    @property
    def neel(self) -> Field:
        """The Néel vector (m1 - m2) / 2, where there are two sublattices.

        If the system has just two, assigning a direction n gives them n and -n.
        """
        return self.m.neel

    @neel.setter
    def neel(self, value: CoefficientLike) -> None:
        assign_neel(self, value)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms, in the order in which they were added."""
        return tuple(self._terms)

    def add(self, *terms: Term) -> None:
        """Add terms. If one of them is refused, none is added.

        - `terms`: each as an argument of its own.
        """
        for term in terms:
            if not isinstance(term, Term):
                raise InputError(
                    f"{checks.show(term)} is no term; add terms such as fm.Exchange(A=1.3e-11), "
                    "each as an argument of its own"
                )
        grown = list(self._terms)
        try:
            for term in terms:
                term.layers_in(self.magnet)
            self.magnet.link([*grown, *terms])
            for term in terms:
                self.magnet.contribution(term)
                warn_if_repeated(term, grown, self.magnet)
                grown.append(term)
        except Exception:
            self.magnet.bound.keep_only(self._terms)
            self.magnet.link(self._terms)
            raise
        self._terms = grown
        self.magnet.take_back(terms)

    def remove(self, term: Term | str) -> None:
        """Remove a term.

        - `term`: the term itself, or its name.
        """
        self._terms = list(self._terms)  # A copy of the system keeps its own.
        found = self._find(term)
        if found not in self._terms:
            raise InputError(
                f"another term needs {term!r}, or follows its results; change that one instead"
            )
        self._terms.remove(found)
        self.magnet.bound.keep_only(self._terms)
        self.magnet.link(self._terms)
        self._effective = None

    def _implied(self) -> list[Term]:
        """Return the terms that were not added, but that others bring along, or follow."""
        found: list[Term] = []
        for term in chain(self._terms, found):
            found += [own for own in term.companions() if own not in [*self._terms, *found]]
        for reading in followed(self.magnet, self._terms):
            if any(term.provides(reading.owner) for term in [*self._terms, *found]):
                continue
            if not isinstance(reading.owner, Term):
                raise InputError(
                    f"a parameter follows the {reading.name} of {reading.owner!r}, which is in no "
                    "SpinDiffusion of this system; add that, or give the parameter a number"
                )
            found.append(reading.owner)
        return found

    def _labelled(self) -> dict[str, Term]:
        """Return the terms by their names, with a number on those that repeat."""
        labelled: dict[str, Term] = {}
        for term in [*self._terms, *self._implied()]:
            label = term.name
            number = 1
            while label in labelled:
                number += 1
                label = f"{term.name}_{number}"
            labelled[label] = term
        return labelled

    def _find(self, term: Term | str) -> Term:
        labelled = self._labelled()
        for label, candidate in labelled.items():
            if term is candidate or term == label:
                return candidate
        raise InputError(
            f"{term!r} is not a term of this system, which has {list(labelled)}; add it first"
        )

    def _bound(self, term: Term) -> Contribution:
        self.magnet.link(self._terms)
        self.magnet.follow()
        return self.magnet.contribution(term)

    def bound_terms(self) -> EffectiveField:
        """Return the sum of the terms: the same object, for as long as none of them changes."""
        require_present(self.mesh.comm)
        self.magnet.link(self._terms)
        self.magnet.follow()
        terms = self._labelled()
        parts = {label: self.magnet.contribution(term) for label, term in terms.items()}
        for label, term in terms.items():
            if isinstance(term, Reports):
                term.report_on(parts[label])
        last = self._effective
        if last is None or last.parts != parts or last.moments is not self.magnet.moments:
            for part in parts.values():
                if isinstance(part, Consults):
                    part.consult(list(parts.values()))
            self._effective = last = EffectiveField(self.magnet, terms)
            self.last_motion = None
            self.magnet.keep_variables(list(last.variables.values()))
        return last

    def energy(self, term: Term | str | None = None, region: Region | None = None) -> float:
        """Return an energy in J.

        - `term`: a term or its name; by default the sum of all.
        - `region`: a name, a tag, or a tuple of them, for the integral of `energy_density` there.
        """
        magnet = self.magnet
        if region is not None:
            cells = magnet.domain.region(region)
            return float(total(self.mesh.comm, self._cell_energies(term) @ cells))
        if term is None:
            return self.bound_terms().energy(self.magnet.state)
        part = self._energetic(term)
        return float(part.energy(seen_by(self._find(term), magnet, magnet.m, self.t), self.t))

    def energy_density(self, term: Term | str | None = None) -> Field:
        """Return an energy's density in J/m³, in each cell. Its integral is the energy.

        That of `Demag` is `-µ0 M·H / 2`. An energy on a surface counts in the cells beside it, and
        one between two regions counts half in each.

        - `term`: a term or its name; by default the sum of all.
        """
        domain = self.magnet.domain
        name = "w" if term is None else f"w_{self._find(term).name}"
        values = self._cell_energies(term) / domain.cell_volumes
        if isinstance(domain, Stack):
            values = domain.summed(values)
        return Field(footprint(domain), values, name, "J/m^3", cellwise=True)

    def _energetic(self, term: Term | str) -> Contribution:
        part = self._bound(self._find(term))
        if not part.has_energy:
            raise InputError(f"{term!r} is a torque, and has no energy; see system.field(term)")
        return part

    def _cell_energies(self, term: Term | str | None) -> Array:
        result = np.zeros(len(self.magnet.Ms))
        magnet = self.magnet
        every = [label for label, part in self.bound_terms().parts.items() if part.has_energy]
        for one in every if term is None else [term]:
            part = self._energetic(one)
            energies = part.cell_energies(
                seen_by(self._find(one), magnet, magnet.m, self.t), self.t
            )
            if energies is None:
                raise InputError(
                    f"the term {one!r} gives only its whole energy, and not where that lies; ask "
                    "for the other terms one by one"
                )
            result += energies
        return result

    def moment(self, region: Region | None = None) -> Array:
        """Return the magnetic moment `∫ Ms m dV` in A m², summed over the sublattices.

        - `region`: a name, a tag, or a tuple of them; by default the whole magnet.
        """
        magnet = self.magnet
        domain = self.magnet.domain
        magnet.follow()
        weights = (
            magnet.moments if region is None else domain.lump(magnet.Ms * domain.region(region))
        )
        return total(magnet.comm, weights @ magnet.weighted(magnet.m, self.t))

    def field(self, term: Term | str | None = None) -> Field:
        """Return a field in A/m. A torque counts as the field H that exerts it as -γ m × H.

        - `term`: a term or its name; by default the effective field.
        """
        magnet = self.magnet
        if term is None:
            values = self.bound_terms()(magnet.m, self.t) / magnet.growth(self.t)
            if magnet.bound.ordering is not None:  # The equation keeps the field along m apart.
                values += magnet.contribution(magnet.bound.ordering[0]).field(magnet.m, self.t)
            return Field(magnet.domain, values, "H_eff", "A/m")
        found = self._find(term)
        values = true_field(found, self._bound(found), magnet, magnet.m, self.t)
        return Field(magnet.domain, values, f"H_{found.name}", "A/m")

    def max_torque(self) -> float:
        """Return the largest |m × H| in A/m, where m is not fixed."""
        torque = vectors.cross(self.magnet.m, self.field().values)
        return float(largest(self.mesh.comm, vectors.longest(self.magnet.where_free(torque))))

    def __repr__(self) -> str:
        terms = "".join(f"\n  {term!r}" for term in self._terms)
        material = ", ".join(f"{key}={checks.show(v)}" for key, v in self.magnet.given.items())
        return f"System({material}) at t = {self.t:.6g} s\n  {self.mesh!r}{terms}"


def _with_default(each: Mapping[str, CoefficientLike], default: CoefficientLike) -> CoefficientLike:
    """Return the coefficient for the sublattices' own values, where they have any."""
    defaults = crystals.for_each(default, list(each)) or dict.fromkeys(each, default)
    return crystals.keyed({k: defaults[k] if own is None else own for k, own in each.items()})
