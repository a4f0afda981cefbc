"""A system's energy on finer cells, as a second opinion.

An estimate on the present cells cannot see a mode that they do not contain.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from femag.core import log
from femag.core.errors import FemagWarning
from femag.core.types import Array
from femag.mesh.base import BaseMesh
from femag.model import migration
from femag.model.effective_field import EffectiveField
from femag.model.magnet import Magnet, State
from femag.model.term import Term


def energy_terms(field: EffectiveField) -> dict[str, Term]:
    """Return the terms that have an energy, and read no other term's results."""
    parts = field.parts.items()
    return {label: field.terms[label] for label, p in parts if p.has_energy and not p.sources}


@contextmanager
def _unnoticed(terms: dict[str, Term]) -> Iterator[None]:
    """Keep the terms' own results those of the system, and repeat no advice on them."""
    restore = migration.saved(terms.values())
    try:
        with warnings.catch_warnings(action="ignore", category=FemagWarning), log.quiet():
            yield
    finally:
        restore()


class FinerCells:
    """Some terms of a system, by default the energies, on a `finer` mesh than its `mesh`."""

    def __init__(
        self, field: EffectiveField, finer: BaseMesh, terms: dict[str, Term] | None = None
    ) -> None:
        self.mesh: BaseMesh = field.magnet.mesh
        terms = energy_terms(field) if terms is None else terms
        with _unnoticed(terms):
            magnet = Magnet(finer, **field.magnet.given)
            magnet.set_time(field.magnet.t)
            magnet.bound.link(terms.values(), magnet)
            self.field = EffectiveField(magnet, terms)

    def take(self, magnet: Magnet, m: Array, kinks: bool) -> Array:
        """Put a state of the system's magnet on these cells, and return it."""
        with magnet.showing(State(m, magnet.t)):
            finer = migration.m_on(self.field.magnet, magnet, kinks)
        self.field.magnet.move_to(State(finer, magnet.t))
        return finer
