"""The spin-diffusion term."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np

from femag.core import checks, log
from femag.core.errors import FemagWarning, InputError
from femag.core.parallel import anywhere, total
from femag.core.types import Array, Options
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.fields.field import Field
from femag.fields.live import is_live
from femag.linalg.krylov import check_options
from femag.mesh.selection import Interface, Region, Surface
from femag.model import advice
from femag.model.contribution import Contribution
from femag.model.magnet import Magnet
from femag.model.parameters import Alternative, Setting
from femag.model.sublattices import Names
from femag.model.term import Term
from femag.operators.transport import Material, TransportProblem
from femag.transport import conductor, contact, junctions, resistance
from femag.transport.accumulation import SpinAccumulation
from femag.transport.advice import warn_if_unresolved
from femag.transport.composition import Composition
from femag.transport.conductor import Conductor
from femag.transport.contact import Contact
from femag.transport.device import Device
from femag.transport.dropped import make_room
from femag.transport.embedding import Embedding
from femag.transport.feedback import Feedback
from femag.transport.interfaces import InterfaceLaw, TunnelBarrier
from femag.transport.junctions import Junctions
from femag.transport.readings import Readings

_DRIVES = ("contacts", "j", "u")
_UNKNOWNS = ("accumulation", "potential")


def _check_conductors(name: str, value: object) -> None:
    if not (
        isinstance(value, Mapping)
        and value
        and all(isinstance(c, Conductor) for c in value.values())
    ):
        raise InputError(
            f"{name} must be a dict {{region: fm.Conductor(...)}}, not {checks.show(value)}"
        )


def _check_interfaces(name: str, value: object) -> None:
    if not (isinstance(value, Sequence) and all(isinstance(law, InterfaceLaw) for law in value)):
        raise InputError(
            f"{name} must be a list of fm.ValetFertInterface and fm.TunnelBarrier, not "
            f"{checks.show(value)}"
        )


class _Contacts(Alternative):
    def _check_value(self, name: str, value: object) -> None:
        if not (isinstance(value, Sequence) and all(isinstance(c, Contact) for c in value)):
            raise InputError(f"{name} must be a list of fm.Contact, not {checks.show(value)}")


class SpinDiffusion(Term):
    """The torque of the spin accumulation s, by the drift-diffusion model.

    The results below are for the present m and t of the system that the term was last added to.
    Tables get each contact's voltage, current and resistance, and snapshots s, u, je and js.

    Each sublattice takes part with its share of the sum of all Ms.

    - `conductors`: a dict `{region: Conductor}`.
    - `contacts`: a list of `Contact`s. The potential and s then are solved together.
    - `j` (A/m²): a prescribed current density, in place of contacts.
    - `u` (V): a prescribed potential, in place of contacts.
    - `dynamic`: whether s is integrated in time from zero, rather than in equilibrium with m.
    - `leads`: with `j` or `u`, the surfaces beyond which spin decays into an endless lead.
    - `interfaces`: a list of `ValetFertInterface`s and `TunnelBarrier`s.
    - `pumping`: whether the motion of m pumps spin, through each `g_mix` and in the magnets' bulk.
    - `continuous`: what is continuous between conductors: by default the spin "potential", or the
      "accumulation" s, as in Abert's paper.
    - `collinear`: whether a magnet with neither an exchange coupling nor a dephasing absorbs the
      spin across m at once, as in Valet and Fert's model. With `False` that spin passes through it.
    - `hanle`: whether the spin precesses in the system's applied field.
    - `petsc_options`: a dict for the solver.
    """

    keeps_magnet = True
    conductors = Setting(_check_conductors)
    contacts = _Contacts("", others=_DRIVES)
    j = Alternative("A/m^2", (3,), others=_DRIVES)
    u = Alternative("V", others=_DRIVES)
    dynamic = Setting()
    leads = Setting(default=None)
    interfaces = Setting(_check_interfaces, default=None)
    pumping = Setting()
    continuous = Setting(lambda name, value: checks.choice(name, value, _UNKNOWNS), default=None)
    collinear = Setting()
    hanle = Setting()
    petsc_options = Setting(lambda _, value: check_options(value))

    def __init__(
        self,
        conductors: Mapping[Region, Conductor],
        contacts: Sequence[Contact] | None = None,
        j: CoefficientLike = None,
        u: CoefficientLike = None,
        dynamic: bool = False,
        *,
        leads: Surface | None = None,
        interfaces: Sequence[InterfaceLaw] | None = None,
        pumping: bool = False,
        continuous: str | None = None,
        collinear: bool = True,
        hanle: bool = True,
        petsc_options: Options | None = None,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        checks.one_of("SpinDiffusion", contacts=contacts, j=j, u=u)
        further = interfaces, pumping, continuous, collinear, hanle, petsc_options
        super().__init__(conductors, contacts, j, u, dynamic, leads, *further, name=name, on=on)
        self._last: SpinAccumulation | None = None

    def _with_continuous_unknown(self, material: Material) -> Material:
        """Return the material in terms of what is continuous between the conductors."""
        needed = bool(self.interfaces or self.pumping)
        if self.continuous == "accumulation":
            if needed:
                raise InputError("interfaces and pumping need continuous='potential'; leave it out")
            return material
        # Within one material both are continuous, and only s is always defined.
        is_free = not (needed or self.continuous or is_live(self))
        if is_free and conductor.is_one_material(material):
            return material
        return conductor.with_spin_potential(material)

    def _problem(
        self, material: Material, placed: Junctions | None, drive: str, value: CoefficientLike
    ) -> TransportProblem:
        domain = material.domain
        links = None if placed is None else placed.links
        circuit = None
        terminals = []
        given = None
        if drive != "contacts":
            given = Coefficient(drive, value, (3,) * (drive == "j"), domain)
            given.refuse_live()
            if drive == "j" or not domain.lattice:  # There a single cell can hold a slope of u.
                advice.warn_if_idle("SpinDiffusion", given)
        elif (circuit := contact.circuit(domain, value, links)) is None:
            terminals = contact.terminals(domain, value, links)
        elif placed is not None:
            placed.refuse_gaps_along(circuit.axis)
        leads = np.zeros(domain.faces.outer.shape, bool)
        if self.leads is not None:
            leads |= contact.outer_faces(domain, self.leads, "leads")
        for terminal in terminals:
            leads |= terminal.faces & terminal.lead
        return TransportProblem(material, terminals, given, leads, circuit, links)

    def _device(self, magnet: Magnet) -> Device:
        drive, value = checks.one_of(
            "SpinDiffusion", **{key: self.given_values()[key] for key in _DRIVES}
        )
        laws = self.interfaces or ()
        apart = junctions.parts_apart(magnet.mesh, laws)
        composition = Composition(magnet, self.cells_in(magnet))
        body = composition.body
        material, layers = conductor.material(body, self.conductors, drive != "j", apart)
        if self.collinear:
            material = conductor.with_collinear_limit(material, body)
        material = self._with_continuous_unknown(material)
        precession = material.precession
        if composition.is_mixed:
            material = conductor.with_sublattices(material, composition)
        placed = Junctions(laws, material, composition, drive) if laws else None
        problem = self._problem(material, placed, drive, value)
        embedding = Embedding(composition, material, precession, layers)
        return Device(problem, embedding, placed, check_options(self.petsc_options))

    def _quiet_device(self, magnet: Magnet) -> Device:
        with log.quiet(), warnings.catch_warnings(action="ignore", category=FemagWarning):
            return self._device(magnet)

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Assemble the device."""
        make_room(magnet)
        laws = self.interfaces or ()
        feedback = None
        # So its own live results have their first values.
        last = self._last
        self._last = None
        try:
            device = self._device(magnet)
            domain = device.domain
            if is_live(self):
                parts = [*self.conductors.values(), *laws]
                feedback = Feedback(parts, domain, partial(self._quiet_device, magnet))
        finally:
            self._last = last
        warn_if_unresolved(device.problem)
        spins = SpinAccumulation(
            self, magnet, device, self.dynamic, self.pumping, self.hanle, feedback
        )
        for barrier in (law for law in laws if isinstance(law, TunnelBarrier)):
            barrier.read_by(self._barrier_voltage)
        self._last = spins
        return spins

    def report_on(self, part: Contribution) -> None:
        """Give the results of that one's system from now on."""
        self._last = cast(SpinAccumulation, part)

    def last_magnet(self) -> Magnet | None:
        """Return the magnet of the system that has computed last."""
        return None if self._last is None else self._last.magnet

    def provides(self, owner: object) -> bool:
        """Tell whether the live results of an object come from this term."""
        return owner is self or any(law is owner for law in self.interfaces or ())

    def _barrier_voltage(self, barrier: TunnelBarrier) -> Field | None:
        if self._last is None or not self._last.magnet.has_m:
            return None
        spins, m, t = self._state()
        return spins.barrier_voltage(barrier, m, t)

    def _state(self) -> tuple[SpinAccumulation, Array, float]:
        if self._last is None:
            raise InputError("this SpinDiffusion has no results yet; add it to a system first")
        magnet = self._last.magnet
        return cast(SpinAccumulation, magnet.contribution(self)), magnet.m, magnet.t

    def _readings(self) -> Readings:
        spins, m, t = self._state()
        return spins.readings(m, t)

    @property
    def accumulation(self) -> Field:
        """The spin accumulation s in A/m."""
        return self._readings().accumulation()

    @property
    def potential(self) -> Field:
        """The electric potential u in V. If it falls from period to period, it is cell-wise."""
        self._require_potential()
        return self._readings().potential()

    @property
    def current_density(self) -> Field:
        """The charge current density in A/m², constant in each cell."""
        return self._readings().current_density()

    @property
    def spin_current(self) -> Field:
        """The current of magnetic moment in A/s, indexed by [spin, direction], in each cell."""
        return self._readings().spin_current()

    def _require_potential(self) -> None:
        if self.given_values()["j"] is not None:
            raise InputError("with a prescribed j there is no potential; use contacts= to get one")

    def _faces(self, surface: Surface | Contact) -> Array:
        surface = surface.surface if isinstance(surface, Contact) else surface
        domain = self._state()[0].conductor
        faces = domain.faces.on(surface)
        if not anywhere(domain.comm, faces.any()):
            raise InputError(f"the surface {checks.show(surface)} touches no conductor")
        return faces

    def _joined_end(self, surface: Surface | Contact) -> tuple[int, bool, Array] | None:
        surface = surface.surface if isinstance(surface, Contact) else surface
        return contact.joined_end(self._state()[0].conductor, surface)

    def voltage(self, surface: Surface | Contact | InterfaceLaw) -> float:
        """Return the mean potential on a surface in V.

        - `surface`: a surface or a `Contact`; or one of the `interfaces`, for the mean potential of
          its first region less that of its second.
        """
        if isinstance(surface, InterfaceLaw):
            return self._readings().across(surface)[0]
        self._require_potential()
        end = self._joined_end(surface)
        read = self._readings()
        return read.mean_potential(end[2] if end else read.domain.faces.once(self._faces(surface)))

    def resistance(self, contact: Surface | Contact) -> float:
        """Return the small-signal resistance dV/dI to the ground in Ω, at the present bias.

        The bias may be zero. The temperature stays, and all other contacts keep their sources.

        - `contact`: one of the `contacts`, its name or its surface. Its own series resistor is
          not counted.
        """
        for index, own in enumerate(self.contacts or ()):
            if contact is own or contact in (own.name, own.surface):
                spins, m, t = self._state()
                spins.solution(m, t)  # That brings its device up to date.
                return resistance.small_signal(spins.device, index, m, t)
        known = [own.name or own.surface for own in self.contacts or ()]
        raise InputError(f"{checks.show(contact)} is none of the contacts {checks.show(known)}")

    def current(self, surface: Surface | Contact | InterfaceLaw) -> float:
        """Return a current in A.

        - `surface`: an outer surface or a `Contact`, by which it enters; or `mesh.interface(a, b)`,
          which it crosses from a to b. By a joined face such as "xmin", it enters the cell.
          One of the `interfaces` gives that from its first region to its second.
        """
        if isinstance(surface, InterfaceLaw):
            return self._readings().across(surface)[1]
        end = self._joined_end(surface)
        read = self._readings()
        domain = read.domain
        region = None
        circuit = read.problem.circuit
        if end and circuit and end[0] == circuit.axis:
            return read.contact_currents()[circuit.upper.index(end[1])]
        faces = end[2] if end else self._faces(surface)
        inside = not end and anywhere(domain.comm, (faces & ~domain.faces.outer).any())
        if inside and not isinstance(surface, Interface):
            raise InputError(
                f"the surface {checks.show(surface)} lies inside the conductors, so a current "
                "through it has no sign; use mesh.interface(a, b)"
            )
        if inside and isinstance(surface, Interface):
            region = domain.region(surface.b)
            faces = faces & region[:, None]
        if read.problem.terminals and not end:
            current = read.entering(faces, region)
            # Into a barrier's oxide, it crosses from a to b by leaving the conductors.
            if not inside and isinstance(surface, Interface) and surface.a is not None:
                linked = faces & read.problem.linked & domain.region(surface.a)[:, None]
                return -current if anywhere(domain.comm, linked.any()) else current
            return current
        outflows = domain.faces.vectors(faces) * read.current_density().values[np.nonzero(faces)[0]]
        return -float(total(domain.comm, outflows.sum()))
