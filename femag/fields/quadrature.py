"""Integrals of a coefficient times each shape function, by its values at the elements' centres.

A coefficient with a sharp edge, such as the current under a contact, is thus cut only once, and
several times more finely than by its values at the nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.coefficients import Coefficient
from femag.fields.live import Live
from femag.linalg.products import local_product


class Quadrature:
    """The midpoint rule on some cells, or on some faces."""

    def __init__(
        self, domain: Domain, cells: Array, centres: Array, nodes: Array, weights: Array
    ) -> None:
        """Take each element's cell, centre, nodes and weight."""
        self._domain = domain
        self._cells = cells
        self._points = centres
        width = nodes.shape[1]
        entries = (
            np.repeat(weights / width, width),
            nodes.ravel(),
            width * np.arange(len(cells) + 1),
        )
        self._spread = local_product(
            sp.csc_array(entries, (len(domain.points), len(cells))).tocsr()
        )

    @classmethod
    def on_cells(cls, domain: Domain, cells: Array, factor: Array) -> "Quadrature":
        """Return the rule for the cells in a mask, with a factor for each cell of the domain."""
        chosen = np.flatnonzero(cells)
        weights = (domain.cell_volumes * factor)[chosen]
        return cls(domain, chosen, domain.cell_probes[chosen], domain.cells[chosen], weights)

    @classmethod
    def on_faces(cls, domain: Domain, faces: Array) -> "Quadrature":
        """Return the rule for the faces in a mask. Each side of an inner face counts half."""
        areas = np.linalg.norm(domain.faces.vectors(faces), axis=1)
        areas *= np.where(domain.faces.outer[faces], 1, 0.5)
        cells = np.nonzero(faces)[0]
        centres = domain.faces.centres(faces)
        return cls(domain, cells, centres, domain.faces.nodes(faces), areas)

    def values(self, coefficient: Coefficient | None, t: float) -> Array:
        """Return a scalar coefficient at the points. `None` stands for 1."""
        if coefficient is None:
            return np.ones(len(self._cells))
        result = np.zeros(len(self._cells))
        for which, value in coefficient.samplers(self._cells, self._points):
            result[which] = value(t) if callable(value) else value
        return result

    def integrate(self, values: Array) -> Array:
        """Return the integral of (points, k) values times each unknown's shape function."""
        return self._domain.halo.accumulate(self._spread(values))

    def in_time(self, coefficient: Coefficient, factors: Array) -> "Integral":
        """Return `integrate` of a coefficient times fixed (points, k) factors, for any time.

        What does not change, or changes alike everywhere, is integrated only once.
        """
        steady = np.zeros(factors.shape)
        waveforms: list[tuple[Callable[[float], Array], Array]] = []
        general: list[tuple[Callable[[float], Array], Array]] = []
        for piece, (which, value) in zip(
            coefficient.pieces, coefficient.samplers(self._cells, self._points), strict=True
        ):
            if not callable(value):
                steady[which] = factors[which] * np.reshape(value, (-1, 1))
            elif piece.of_x or isinstance(piece.value, Live):
                general.append((value, which))
            else:
                own = np.zeros(factors.shape)
                own[which] = factors[which]
                waveforms.append((value, self.integrate(own)))

        def rest(t: float) -> Array:
            values = np.zeros(len(factors))
            for value, which in general:
                values[which] = value(t)
            return self.integrate(factors * values[:, None])

        return Integral(self.integrate(steady), waveforms, rest if general else None)


@dataclass
class Integral:
    """A steady part, patterns that each have a function of t as their factor, and any rest."""

    steady: Array
    waveforms: list[tuple[Callable[[float], Array], Array]]
    rest: Callable[[float], Array] | None

    def __call__(self, t: float) -> Array:
        """Return the sum of them."""
        result = sum((value(t) * pattern for value, pattern in self.waveforms), self.steady)
        return result if self.rest is None else result + self.rest(t)
