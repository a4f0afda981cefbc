"""The currents of a device that flow outside its conductors: in its leads, and across barriers.

Each is spread as in a long wire, so that its field is a fixed pattern times the whole current.
"""

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array
from femag.operators.transport import Solution
from femag.transport import prisms
from femag.transport.device import Device

#: A prescribed current goes on beyond the faces that it crosses with at least this cosine.
_STRAIGHT = 0.95
#: Its field is worked out anew once its spread over those has changed by this share.
_CHANGED = 0.005


class OuterCurrents:
    """Their magnetic field at some points."""

    def __init__(self, device: Device, points: Array) -> None:
        problem, domain = device.problem, device.domain
        self._points = points
        #: For a prescribed current's way in and out: its spread, and the field per ampere.
        self._ends: dict[int, tuple[Array, Array]] = {}
        #: The field per ampere, by the contact's or the barrier's place.
        self._leads: dict[int, Array] = {}
        self._barriers: dict[int, Array] = {}
        for i, terminal in enumerate(problem.terminals):
            if terminal.lead and (terminal.is_voltage or not terminal.drive.is_zero):
                shares = np.zeros(terminal.faces.shape)
                shares[terminal.faces] = np.linalg.norm(
                    domain.faces.vectors(terminal.faces), axis=1
                )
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
        if device.problem.given is not None:
            field = field + self._beyond_ends(device, solution)
        return field

    def _beyond_ends(self, device: Device, solution: Solution) -> Array:
        """Return the field of a prescribed current, beyond the faces that it crosses."""
        domain, field = device.domain, np.zeros(self._points.shape)
        j = device.equations.current_density(solution)[np.nonzero(domain.faces.outer)[0]]
        areas = domain.faces.vectors(domain.faces.outer)
        outward = (j * areas).sum(axis=1)
        straight = _STRAIGHT * np.linalg.norm(j, axis=1) * np.linalg.norm(areas, axis=1)
        for sign in -1, 1:
            shares = np.zeros(domain.faces.outer.shape)
            shares[domain.faces.outer] = np.where(sign * outward > straight, sign * outward, 0)
            current = total(domain.comm, shares.sum())
            if current == 0:
                continue
            shares /= current
            before = self._ends[sign][0] if sign in self._ends else 0
            if total(domain.comm, np.abs(shares - before).sum()) > _CHANGED:
                self._ends[sign] = shares, prisms.field_per_ampere(domain, shares, self._points)
            field += sign * current * self._ends[sign][1]
        return field
