"""The operators that terms have built on a magnet, which are kept until they are stale."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable
from typing import ClassVar, Protocol, cast

import numpy as np

from femag.core.parallel import Comm, anywhere
from femag.core.timing import timed
from femag.core.types import Array
from femag.fields.live import is_live
from femag.linalg import backends
from femag.model.capabilities import Drifts
from femag.model.contribution import Contribution, Cost, Input


class Bindable[M](Protocol):
    """What a magnet, of the type M, needs of a term."""

    #: Whether it has results of its own, which can be read even after its system is dropped.
    keeps_magnet: ClassVar[bool]
    #: Whether it frees the length of m.
    frees_length: ClassVar[bool]
    #: Whether it makes up for the change of Ms since the other terms were built.
    makes_up_for_Ms: ClassVar[bool]

    def settings_revision(self) -> object:
        """Return something that changes whenever a parameter does."""

    def bind_to_magnet(self, magnet: M) -> Contribution:
        """Build the term's operators."""

    def faces_cut_on(self, magnet: M) -> Array | None:
        """Return the faces at which the term takes the place of direct exchange, if it may."""

    def stiffness_on(self, magnet: M) -> Array | None:
        """Return its exchange stiffness along x, y and z, if it has one."""


@timed("set-up: terms")
def _bind[M](term: Bindable[M], magnet: M) -> Contribution:
    # The magnet owns its contributions, so these refer to it weakly. All is then freed at once.
    part = term.bind_to_magnet(magnet if term.keeps_magnet else cast(M, weakref.proxy(magnet)))
    # A live field is known only where the slow terms are sampled, so what follows it is slow too.
    if part.cost is Cost.FAST and is_live(term):
        part.cost = Cost.SLOW
    return part


class BoundTerms[M]:
    """Each term's `Contribution`, and what the terms have to know of each other."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._built: dict[int, tuple[Bindable[M], object, Contribution]] = {}
        #: The ids of the terms whose set-up is under way. It may read a live field of the others.
        self.being_built: frozenset[int] = frozenset()
        #: The system's terms, with the revisions for which the next two hold.
        self.linked: list[tuple[Bindable[M], object]] = []
        #: The faces inside the magnet across which no derivative of m is taken, if there are any.
        self.cuts: Array | None = None
        #: The terms' exchange stiffnesses, by their ids.
        self.all_stiffnesses: dict[int, Array] = {}
        #: The term that frees the length of m, with its revision, if there is one.
        self.ordering: tuple[Bindable[M], object] | None = None

    @property
    def stiffnesses(self) -> dict[int, Array]:
        """The same; none if all are uniform."""
        given = self.all_stiffnesses
        return given if any(A.ndim > 1 for A in given.values()) else {}

    def __copy__(self) -> BoundTerms[M]:
        twin = BoundTerms[M](self._comm)
        vars(twin).update(vars(self) | {"_built": dict(self._built)})
        return twin

    def of(self, term: Bindable[M], magnet: M) -> Contribution:
        """Return a term's operators, which are built anew only if they are stale."""
        revision = term.settings_revision(), backends.current()
        if id(term) not in self._built or self._built[id(term)][1] != revision:
            self.being_built = self.being_built | {id(term)}
            try:
                self._built[id(term)] = term, revision, _bind(term, magnet)
            finally:
                self.being_built = self.being_built - {id(term)}
        return self._built[id(term)][2]

    def built(self) -> list[Contribution]:
        """Return the operators that there are, without building any."""
        return [part for *_, part in self._built.values()]

    def drop(self, stale: Callable[[Contribution], bool]) -> None:
        """Drop some operators."""
        self._built = {key: entry for key, entry in self._built.items() if not stale(entry[2])}

    def drop_drifted(self, t: float) -> None:
        """Drop the operators whose live parameters have moved too far."""
        # Python remembers this test for each class, and not that of `isinstance`.
        drifting = (part for part in self.built() if issubclass(type(part), Drifts))
        stale = [part for part in drifting if cast(Drifts, part).is_stale(t)]
        if stale:
            self.drop(lambda part: any(own in stale for own in (part, *part.sources)))

    def invalidate(self, changed: Input) -> None:
        """Drop the operators that were built from an input."""
        self.drop(lambda part: changed in part.built_from)

    def keep_only(self, terms: Iterable[Bindable[M]]) -> None:
        """Drop the operators of all other terms."""
        self._built = {id(t): self._built[id(t)] for t in terms if id(t) in self._built}

    def link(self, terms: Iterable[Bindable[M]], magnet: M) -> None:
        """Take the terms' cuts and stiffnesses. The terms that a change affects are bound anew."""
        comm = self._comm
        now = [(term, term.settings_revision()) for term in terms]
        if now == self.linked:
            return
        ordering = next((entry for entry in now if entry[0].frees_length), None)
        if ordering != self.ordering:
            self.ordering = ordering
            self.invalidate(Input.ORDER)
        asked = [faces for term, _ in now if (faces := term.faces_cut_on(magnet)) is not None]
        cuts = np.logical_or.reduce(asked) if asked else None
        if cuts is not None and not anywhere(comm, cuts.any()):
            cuts = None
        if cuts is not self.cuts and anywhere(comm, not np.array_equal(cuts, self.cuts)):  # type: ignore[arg-type]
            self.cuts = cuts
            self.invalidate(Input.MATERIAL)
        given = {id(term): A for term, _ in now if (A := term.stiffness_on(magnet)) is not None}
        before = self.all_stiffnesses
        self.all_stiffnesses = given
        self.linked = now
        same = given.keys() == before.keys() and all(
            np.array_equal(A, before[key]) for key, A in given.items()
        )
        if anywhere(comm, not same):
            self.invalidate(Input.STIFFNESS)
