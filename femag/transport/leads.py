"""The currents of a device that flow outside its conductors: in its leads, and across barriers.

Each is spread as in a long wire, so that its field is a fixed pattern times the whole current.
"""

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array
from femag.discretisation.transport import Solution
from femag.transport import prisms
from femag.transport.device import Device


class OuterCurrents:
    """Their magnetic field at some points."""

    def __init__(self, device: Device, points: Array) -> None:
        problem, domain = device.problem, device.domain
        #: The field per ampere, by the contact's or the barrier's place.
        self._leads: dict[int, Array] = {}
        self._barriers: dict[int, Array] = {}
        for i, terminal in enumerate(problem.terminals):
            if terminal.lead and (terminal.is_voltage or not terminal.drive.is_zero):
                shares = np.zeros(terminal.faces.shape)
                shares[terminal.faces] = np.linalg.norm(domain.face_vectors(terminal.faces), axis=1)
                shares *= problem.material.C0[:, None]
                self._leads[i] = -prisms.field_per_ampere(domain, shares, points)
        for i, junction in enumerate(device.junctions.each if device.junctions else ()):
            pairs = junction.pairs
            gap = total(domain.comm, pairs.gaps @ pairs.links.areas) / pairs.area
            if junction.tunnels and gap > 1e-6 * domain.mesh.summary.scale:
                shares = pairs.covered
                self._barriers[i] = prisms.field_per_ampere(pairs.domain, shares, points, gap)

    def add_to(self, field: Array, device: Device, solution: Solution) -> Array:
        """Return a field with theirs added."""
        for i, pattern in self._leads.items():
            field = field + device.currents(solution)[i] * pattern
        for i, pattern in self._barriers.items():
            assert device.junctions is not None and solution.crossing is not None
            field = field + device.junctions.totals(i, solution.crossing)[1] * pattern
        return field
