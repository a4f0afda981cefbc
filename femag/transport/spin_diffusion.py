"""The spin-diffusion term."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import anywhere, total
from femag.core.types import Array, Options
from femag.discretisation.coefficients import Coefficient, CoefficientLike
from femag.discretisation.field import Field
from femag.discretisation.transport import TransportProblem
from femag.linalg.krylov import check_options
from femag.mesh.selection import Interface, Region, Surface
from femag.model import advice
from femag.model.contribution import Contribution
from femag.model.magnet import Magnet
from femag.model.parameters import Alternative, Setting
from femag.model.term import Term
from femag.transport import conductor, contact
from femag.transport.accumulation import SpinAccumulation
from femag.transport.conductor import Conductor
from femag.transport.contact import Contact
from femag.transport.device import Device

_DRIVES = ("contacts", "j", "u")


def _check_conductors(name: str, value: object) -> None:
    if not (
        isinstance(value, Mapping)
        and value
        and all(isinstance(c, Conductor) for c in value.values())
    ):
        raise InputError(
            f"{name} must be a dict {{region: fm.Conductor(...)}}, not {checks.show(value)}"
        )


class _Contacts(Alternative):
    def _check_value(self, name: str, value: object) -> None:
        if not (isinstance(value, Sequence) and all(isinstance(c, Contact) for c in value)):
            raise InputError(f"{name} must be a list of fm.Contact, not {checks.show(value)}")


class SpinDiffusion(Term):
    """The torque of the spin accumulation s, by the drift-diffusion model.

    The results below are for the present m and t of the system that the term was last added to.
    Tables get each contact's voltage, current and resistance, and snapshots s, u, je and js.

    - `conductors`: a dict `{region: Conductor}`.
    - `contacts`: a list of `Contact`s. The potential and s then are solved together.
    - `j` (A/m²): a prescribed current density, in place of contacts.
    - `u` (V): a prescribed potential, in place of contacts.
    - `dynamic`: whether s is integrated in time from zero, rather than in equilibrium with m.
    - `leads`: with `j` or `u`, the surfaces beyond which spin decays into an endless lead.
    - `petsc_options`: a dict for the solver.
    """

    conductors = Setting(_check_conductors)
    contacts = _Contacts("", others=_DRIVES)
    j = Alternative("A/m^2", (3,), others=_DRIVES)
    u = Alternative("V", others=_DRIVES)
    dynamic = Setting()
    leads = Setting(default=None)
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
        petsc_options: Options | None = None,
        name: str | None = None,
    ) -> None:
        checks.one_of("SpinDiffusion", contacts=contacts, j=j, u=u)
        super().__init__(conductors, contacts, j, u, dynamic, leads, petsc_options, name=name)
        self._last: SpinAccumulation | None = None

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Assemble the device."""
        drive, value = checks.one_of(
            "SpinDiffusion", **{key: self.given_values()[key] for key in _DRIVES}
        )
        material = conductor.material(magnet, self.conductors, needs_C0=drive != "j")
        domain = material.domain
        circuit = contact.circuit(domain, value) if drive == "contacts" else None
        terminals = contact.terminals(domain, value) if drive == "contacts" and not circuit else []
        given = (
            None
            if drive == "contacts"
            else Coefficient(drive, value, (3,) * (drive == "j"), domain)
        )
        if given is not None and not (
            drive == "u" and domain.lattice
        ):  # One cell can hold a slope.
            advice.warn_if_idle("SpinDiffusion", given)
        leads = np.zeros(domain.outer.shape, bool)
        if self.leads is not None:
            leads |= contact.outer_faces(domain, self.leads, "leads")
        for terminal in terminals:
            leads |= terminal.faces & terminal.lead
        options = check_options(self.petsc_options)
        problem = TransportProblem(material, terminals, given, leads, circuit)
        device = Device(magnet.domain, problem, options)
        spins, last = SpinAccumulation(magnet, device, self.dynamic), self._last
        if self.dynamic and last and last.magnet is magnet and last.conductor is domain:
            before, now = last.own_state(), spins.own_state()
            if before is not None and now is not None:  # A new parameter does not reset s.
                now.values[:, :3] = before.values[:, :3]
                spins.restore(now.values, magnet.t)
        self._last = spins
        return spins

    def _state(self) -> tuple[SpinAccumulation, Array, float]:
        if self._last is None:
            raise InputError("this SpinDiffusion has no results yet; add it to a system first")
        magnet = self._last.magnet
        return cast(SpinAccumulation, magnet.contribution(self)), magnet.m, magnet.t

    def _quantity(self, name: str) -> Field:
        spins, m, t = self._state()
        return spins.quantity(name, m, t)

    @property
    def accumulation(self) -> Field:
        """The spin accumulation s in A/m."""
        return self._quantity("s")

    @property
    def potential(self) -> Field:
        """The electric potential u in V. If it falls from period to period, it is cell-wise."""
        if self.given_values()["j"] is not None:
            raise InputError("with a prescribed j there is no potential; use contacts= to get one")
        return self._quantity("u")

    @property
    def current_density(self) -> Field:
        """The charge current density in A/m², constant in each cell."""
        return self._quantity("je")

    @property
    def spin_current(self) -> Field:
        """The current of magnetic moment in A/s, indexed by [spin, direction], in each cell."""
        return self._quantity("js")

    def _faces(self, surface: Surface | Contact) -> Array:
        surface = surface.surface if isinstance(surface, Contact) else surface
        domain = self._state()[0].conductor
        faces = domain.surface(surface)
        if not anywhere(domain.comm, faces.any()):
            raise InputError(f"the surface {checks.show(surface)} touches no conductor")
        return faces

    def _joined_end(self, surface: Surface | Contact) -> tuple[int, bool, Array] | None:
        surface = surface.surface if isinstance(surface, Contact) else surface
        return contact.joined_end(self._state()[0].conductor, surface)

    def voltage(self, surface: Surface | Contact) -> float:
        """Return the mean potential on a surface in V.

        - `surface`: a surface or a `Contact`.
        """
        domain, (spins, m, t) = self.potential.domain, self._state()
        end = self._joined_end(surface)
        return spins.mean_potential(end[2] if end else domain.once(self._faces(surface)), m, t)

    def current(self, surface: Surface | Contact) -> float:
        """Return a current in A.

        - `surface`: an outer surface or a `Contact`, by which it enters; or `mesh.interface(a, b)`,
          which it crosses from a to b. By a joined face such as "xmin", it enters the cell.
        """
        (spins, m, t), end = self._state(), self._joined_end(surface)
        domain, region, circuit = spins.conductor, None, spins.problem.circuit
        if end and circuit and end[0] == circuit.axis:
            return spins.contact_currents(m, t)[circuit.upper.index(end[1])]
        faces = end[2] if end else self._faces(surface)
        inside = not end and anywhere(domain.comm, (faces & ~domain.outer).any())
        if inside and not isinstance(surface, Interface):
            raise InputError(
                f"the surface {checks.show(surface)} lies inside the conductors, so a current "
                "through it has no sign; use mesh.interface(a, b)"
            )
        if inside and isinstance(surface, Interface):
            region = domain.region(surface.b)
            faces = faces & region[:, None]
        if spins.problem.terminals and not end:
            return spins.device.equations.entering(spins.solution(m, t), faces, region)
        outflows = domain.face_vectors(faces) * spins.current_density(m, t)[np.nonzero(faces)[0]]
        return -float(total(domain.comm, outflows.sum()))
