"""What can be read off a solved device: fields, voltages and currents."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from femag.core.constants import ELEMENTARY_CHARGE, MU_B
from femag.core.errors import InputError
from femag.core.parallel import anywhere, total
from femag.core.types import Array, Row
from femag.discretisation import seams
from femag.discretisation.domain import Domain
from femag.fields.field import Field
from femag.operators.transport import Solution, Terminal, at_all_nodes
from femag.transport.device import Device
from femag.transport.interfaces import InterfaceLaw

SPIN_PER_CHARGE = MU_B / ELEMENTARY_CHARGE

#: A solution of a device, with the weight by which it counts.
type Share = tuple[float, Device, Solution]


class _Accumulation(Field):
    """s at the nodes. Its averages know how it decays between them."""

    def __init__(self, domain: Domain, values: Array, means: Array) -> None:
        super().__init__(domain, values, "s", "A/m")
        self._means = means

    def cell_means(self) -> Array:
        """Return the mean in each cell."""
        return self._means


class Readings:
    """The results of a solution. The `further` ones add the mean effect of thermal noise."""

    def __init__(self, device: Device, solution: Solution, further: Sequence[Share] = ()) -> None:
        self.device, self.problem, self.domain = device, device.problem, device.domain
        self._solution = solution
        self._shares = [(1.0, device, solution), *further]

    def _sum(self, read: Callable[[Device, Solution], Any]) -> Any:
        return sum(weight * np.asarray(read(device, x)) for weight, device, x in self._shares)

    def accumulation(self) -> Field:
        """Return s, which jumps where the spin potential is continuous and D0 / C0 is not."""
        domain, capacity = self.domain, self.problem.material.capacity
        unit = SPIN_PER_CHARGE * self.problem.unit
        values = unit * self._sum(lambda device, x: device.equations.values(x)[:, :3])
        means = unit * self._sum(lambda device, x: device.equations.mean_spin(x))
        if not anywhere(domain.comm, not np.allclose(capacity, 1)):
            return _Accumulation(domain, values, means)
        cut = domain.cut(seams.all_apart(domain.mesh))
        factors = cut.node_means(cut.take_cells(domain, capacity))
        values = Field(domain, values, "s", "A/m").values_on(cut, False) * factors[:, None]
        return _Accumulation(cut, values, cut.take_cells(domain, means * capacity[:, None]))

    def potential(self) -> Field:
        """Return u. One that may fall from each period to the next is given in the cells."""
        domain, given, circuit = self.domain, self.problem.given, self.problem.circuit
        t = self._solution.t
        if given is not None:
            if not (domain.lattice and any(piece.of_x for piece in given.pieces)):
                return Field(domain, given.nodes(t), "u", "V")
            u = at_all_nodes(given, t)[domain.cells].mean(axis=1)
            return Field(domain, u, "u", "V", cellwise=True)
        u = self._sum(lambda device, x: device.equations.values(x)[:, 3])
        if circuit is None:
            return Field(domain, u, "u", "V")
        u = domain.cell_means(u) + circuit.ramp(domain.centroids, self._slope(), t)
        return Field(domain, u, "u", "V", cellwise=True)

    def _slope(self) -> float:
        return float(self._sum(lambda _, x: x.excitation.slope))

    def current_density(self) -> Field:
        """Return je in the cells."""
        values = self._sum(lambda device, x: device.equations.current_density(x))
        return Field(self.domain, values, "je", "A/m^2", cellwise=True)

    def spin_current(self) -> Field:
        """Return js in the cells."""
        values = self._sum(lambda device, x: device.equations.currents(x, spin=True))
        return Field(self.domain, SPIN_PER_CHARGE * values, "js", "A/s", cellwise=True)

    def mean_potential(self, faces: Array) -> float:
        """Return the mean of u over some faces, each of which is marked once."""
        domain, given, circuit = self.domain, self.problem.given, self.problem.circuit
        t = self._solution.t
        if given is not None:
            return self._mean(faces, at_all_nodes(given, t)[domain.faces.nodes(faces)].mean(axis=1))
        u = float(self._sum(lambda device, x: device.equations.mean_potential(x, faces)))
        if circuit is None:
            return u
        # A grid's value on a face includes the ramp's rise from the cell's centre.
        nodes = domain.points[domain.faces.nodes(faces)].mean(axis=1)
        return u + self._mean(faces, circuit.ramp(nodes, self._slope(), t))

    def _mean(self, faces: Array, values: Array) -> float:
        areas = np.linalg.norm(self.domain.faces.vectors(faces), axis=1)
        integral, area = total(self.domain.comm, np.array([areas @ values, areas.sum()]))
        return float(integral / area)

    def contact_currents(self) -> list[float]:
        """Return the current that enters through each contact."""
        return [float(current) for current in self._sum(Device.currents)]

    def entering(self, faces: Array, region: Array | None) -> float:
        """Return the current that enters by some faces, or through them into a region."""
        return float(self._sum(lambda device, x: device.equations.entering(x, faces, region)))

    def across(self, law: InterfaceLaw) -> tuple[float, float]:
        """Return an interface's mean voltage, and its current."""
        junctions = self.device.junctions
        if junctions is None:
            raise InputError(f"this SpinDiffusion has no interfaces, so {law!r} is none of them")
        return junctions.totals(junctions.index(law), self._sum(lambda _, x: x.crossing))

    def _voltage(self, contact: Terminal) -> float:
        """Return a contact's. One that is held has its source's, without any rounding."""
        if contact.is_voltage and not contact.floats and self.problem.circuit is None:
            return contact.level(self._solution.t)
        return self.mean_potential(contact.faces)

    def columns(self) -> Row:
        """Return the voltage and the current of each contact, barrier and named interface."""
        result: Row = {}
        if contacts := self.problem.contacts:
            for contact, amperes in zip(contacts, self.contact_currents(), strict=True):
                result[f"V_{contact.name}"] = self._voltage(contact), "V"
                result[f"I_{contact.name}"] = amperes, "A"
        for junction in self.device.junctions.each if self.device.junctions else ():
            name = base = junction.law.name or "barrier" * junction.tunnels
            for number in range(2, len(result) + 3):
                name = f"{base}_{number}" if f"V_{name}" in result else name
            if name and junction.conducts:
                voltage, current = self.across(junction.law)
                result |= {f"V_{name}": (voltage, "V"), f"I_{name}": (current, "A")}
        return result
