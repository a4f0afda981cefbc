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
from femag.model.magnet import Magnet
from femag.model.term import Term


def energy_terms(field: EffectiveField) -> dict[str, Term]:
    """Return the terms that have an energy, and read no other term's results."""
    parts = field.parts.items()
    return {label: field.terms[label] for label, p in parts if p.has_energy and not p.sources}


@contextmanager
def unnoticed(terms: dict[str, Term]) -> Iterator[None]:
    """Keep the terms' own results those of the system, and repeat no advice on them."""
    restore = migration.saved(terms.values())
    try:
        with warnings.catch_warnings(action="ignore", category=FemagWarning), log.quiet():
            yield
    finally:
        restore()


def bound_on(mesh: BaseMesh, original: Magnet, terms: dict[str, Term]) -> EffectiveField:
    """Return some terms on a magnet of the same material, on another mesh."""
    magnet = Magnet(mesh, **original.given)
    magnet.set_time(original.t)
    magnet.link(list(terms.values()))
    magnet.follow()
    return EffectiveField(magnet, terms)


class FinerCells:
    """The energy terms of a system, on a `finer` mesh than its present `mesh`."""

    def __init__(self, field: EffectiveField, finer: BaseMesh) -> None:
        self.mesh: BaseMesh = field.magnet.mesh
        terms = energy_terms(field)
        with unnoticed(terms):
            self.field = bound_on(finer, field.magnet, terms)

    def take(self, magnet: Magnet, m: Array, kinks: bool) -> Array:
        """Put a state of the system's magnet on these cells, and return it."""
        with magnet.showing(magnet.state_with(m)):
            finer = migration.m_on(self.field.magnet, magnet, kinks)
        self.field.magnet.move_to(self.field.magnet.state_with(finer, magnet.t))
        return finer
