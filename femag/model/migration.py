"""A system that goes over to another mesh, with its terms and its state."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace

import numpy as np

from femag.core import log
from femag.core.errors import FemagWarning
from femag.core.parallel import anywhere
from femag.core.timing import timed
from femag.core.types import Array
from femag.linalg import vectors
from femag.mesh.base import BaseMesh
from femag.model.contribution import Input
from femag.model.effective_field import EffectiveField
from femag.model.magnet import Magnet
from femag.model.system import System
from femag.model.term import Term
from femag.operators.factory import operators_on


def saved(terms: Iterable[Term]) -> Callable[[], None]:
    """Return what puts some terms back as they are now: some remember the last magnet they met."""
    before = [(term, dict(vars(term))) for term in terms]

    def restore() -> None:
        for term, attributes in before:
            vars(term).update(attributes)

    return restore


@contextmanager
def undone_on_failure(system: System) -> Iterator[None]:
    """Put the system back on its present mesh if anything is raised."""
    magnet = system.magnet
    restore = saved(system.terms)
    try:
        yield
    except BaseException:
        system.magnet = magnet
        restore()
        raise


@timed("set-up: another mesh")
def move(system: System, mesh: BaseMesh, kinks: bool = False, spare: Magnet | None = None) -> None:
    """Give the system a new magnet. `kinks` says whether the slope of m may jump between regions.

    An m that is still as assigned is read anew from its function. If an earlier magnet, the
    `spare`, had the same cells, its costly operators are used again.
    """
    old = system.magnet
    # The user has had the advice on this material and these terms already.
    quiet = warnings.catch_warnings(action="ignore", category=FemagWarning)
    with undone_on_failure(system), quiet, log.quiet():
        new = Magnet(mesh, **old.given)
        new.set_time(old.t)
        new.shift = old.shift
        new.texture = old.texture
        new.partial_m = old.partial_m
        for twin in (spare, old):
            if twin is not None and twin.domain is new.domain:
                new.bound = copy(twin.bound)
                new.bound.invalidate(Input.MAGNET)
        new.link(system.terms)
        carry_state(new, old, kinks)
        system.magnet = new
        settle_variables(system.bound_terms())


def carry_state(new: Magnet, old: Magnet, kinks: bool) -> None:
    """Give a magnet the state of another one of the same shape."""
    if old.has_m:
        state = old.state.updated({new.variable: m_on(new, old, kinks)}, old.t)
        new.move_to(replace(state, assigned=old.state.assigned))


def settle_variables(field: EffectiveField) -> None:
    """Interpolate the variables that still lie on another mesh, once and for all."""
    state = field.magnet.present
    kept = (variable for variable in field.variables.values() if not variable.follows_m)
    own = {variable: state[variable] for variable in kept}
    field.magnet.move_to(replace(state, values=own))


def m_on(new: Magnet, old: Magnet, kinks: bool) -> Array:
    """Return one magnet's m on another of the same shape."""
    if new.domain is old.domain:
        return old.m

    def is_texture(where: Array | slice) -> bool:
        if old.texture is None:
            return False
        gaps = np.abs(old.directions("m", old.texture) - old.m)[where]
        return not anywhere(old.comm, (gaps > 1e-9).any())

    if old.state.assigned and is_texture(slice(None)):
        return new.directions("m", old.texture)
    m = operators_on(old.domain).directions_on(new.domain, old.m, kinks)
    if old.fixed is None or new.fixed is None:
        return m
    if is_texture(old.fixed):
        held = new.directions("m", old.texture)
    else:  # A new node at the edge of the fixed region must not take its free neighbours' values.
        held = old.as_field(old.m * old.fixed[:, None]).values_on(new.domain, False)
    known = new.fixed & (np.linalg.norm(held, axis=1) > 1e-6)
    m[known] = vectors.normalise(held[known])
    return m
