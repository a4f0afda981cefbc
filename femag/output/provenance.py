"""What a result folder records of a model, and how a checkpoint knows it again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from femag.core.checks import show
from femag.core.errors import InputError
from femag.core.parallel import total
from femag.core.types import Array, Notes
from femag.fields.coefficients import Signal
from femag.fields.field import Field
from femag.formats.stored import defaults, outlines
from femag.linalg import vectors
from femag.model.capabilities import Remembers
from femag.model.effective_field import EffectiveField
from femag.model.magnet import Magnet
from femag.model.noise import Noise
from femag.model.parameters import Settings
from femag.model.state import State
from femag.model.term import Term
from femag.model.varying_ms import true_field

#: The seconds between the samples by which a function of t is known again.
_WAVEFORM_STEP = 5e-13


def describe(value: object) -> Any:
    """Return a parameter as JSON. Functions and fields are only named."""
    if isinstance(value, Settings):
        given = {key: item for key, item in value.given_values().items() if key != "petsc_options"}
        if isinstance(value, Term) and value.chosen_sublattices():
            given["on"] = value.chosen_sublattices()
        return {"term": type(value).__name__, **describe(given)}
    if isinstance(value, Mapping):
        return {_key(key): describe(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return describe(value.tolist())
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if value is None or isinstance(value, str | int | float):
        return value
    return (
        "a field" if isinstance(value, Field) else "a function" if callable(value) else str(value)
    )


def _key(key: object) -> str:
    return "a predicate" if callable(key) else str(key)


def _agrees(old: object, new: object) -> bool:
    """Compare descriptions. A later femag may know more parameters than a checkpoint does."""
    if (
        isinstance(old, dict)
        and isinstance(new, dict)
        and ("term" in old or old.keys() == new.keys())
    ):
        return all(_agrees(item, new.get(key)) for key, item in old.items())
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return all(map(_agrees, old, new))
    return old == new


def mesh(magnet: Magnet) -> Notes:
    """Describe the mesh."""
    keys = ("fingerprint", "nodes", "cells", "bodies", "bounds", "regions", "surfaces")
    notes = {key: describe(getattr(magnet.mesh.summary, key)) for key in keys}
    if magnet.mesh.periodic:
        notes |= {"periodic": magnet.mesh.periodic, "period": describe(magnet.mesh.period)}
    return notes


def _periodicity(notes: Notes) -> str:
    """Say how a described mesh repeats."""
    if "periodic" not in notes:
        return "not periodic"
    periods = ", ".join(f"{period:.7g}" for period in notes["period"] if period)
    return f"periodic in {notes['periodic']} by ({periods}) m"


def model(field: EffectiveField) -> Notes:
    """Describe the material and the terms."""
    terms = {f"term {label}": term for label, term in field.terms.items()}
    return {key: describe(value) for key, value in (field.magnet.given | terms).items()}


def probes(field: EffectiveField, times: list[float]) -> dict[str, list[float]]:
    """Return numbers that tell apart the functions and fields that `describe` only names.

    Each is the size of a field for a fixed state, or its overlap with a fixed pattern.
    """
    described = model(field)
    domain = field.magnet.domain
    magnet = field.magnet
    m = vectors.normalise(domain.random_vectors(4))
    pattern = domain.random_vectors(5)
    # In this state, any other variables have their initial values.
    fixed_state = State({magnet.variable: m}, magnet.t)

    def measure(values: Array) -> list[float]:
        sums = total(domain.comm, np.array([(values**2).sum(), (values * pattern).sum()]))
        return [float(np.sqrt(sums[0])), float(sums[1])]

    def opaque(key: str) -> bool:
        return any(word in str(described[key]) for word in ("'a function'", "'a field'"))

    # What follows a live field depends on the moment at which it is asked.
    found = {}
    if not magnet.has_live_Ms:
        moments = (
            domain.lump(magnet.Ms_at(t)) for t in times[: None if magnet.has_timed_Ms else 1]
        )
        found["Ms"] = [x for own in moments for x in measure(own[:, None])]
    if magnet.fixed is not None:
        found["fixed"] = measure(magnet.fixed[:, None] * 1.0)
    if opaque("alpha") or opaque("gamma"):
        for key, coefficient in (("alpha", magnet.alpha), ("gamma", magnet.gamma)):
            if coefficient is not None:
                found[key] = [x for t in times for x in measure(coefficient.nodes(t)[:, None])]
    for label, part in field.parts.items():
        # A user's own class may keep values that are no parameters.
        own = not type(field.terms[label]).__module__.startswith("femag.")
        key = f"term {label}"
        live = magnet.has_live_Ms or "<live " in str(described[key])
        repeatable = not isinstance(part, Remembers) or part.repeatable
        if (own or opaque(key)) and repeatable and not live:
            when = times if part.driven and not part.cost.is_slow else times[:2]
            # A formula need not hold for this m.
            with np.errstate(all="ignore"), magnet.showing(fixed_state):
                fields = (true_field(field.terms[label], part, magnet, m, t) for t in when)
                found[key] = [x for values in fields for x in measure(values)]
        if opaque(key) and isinstance(part, Noise) and not live:
            one = np.ones(domain.size)
            strengths = (part.strength(t, one, one)[:, None] / magnet.growth(t) for t in times)
            found[f"the strength of {key}"] = [x for s in strengths for x in measure(s)]
        for k, signal in enumerate(s for s in part.signals() if s.x is None and len(times) > 1):
            found[f"waveform {k + 1} of {key}"] = _waveform(signal, times)
    return found


def _waveform(signal: Signal, times: list[float]) -> list[float]:
    """Return the size of a function of t, and its overlap with a fixed pattern in time."""
    first = min(times)
    last = max(times)
    count = int(np.clip((last - first) / _WAVEFORM_STEP, 64, 200_000))
    values = signal.sample(np.linspace(first, last, count))
    pattern = vectors.random_vectors(np.arange(values.size), 7)[:, 0]
    return [float(np.linalg.norm(values)), float(values.ravel() @ pattern)]


def require_same(field: EffectiveField, notes: Notes, where: str) -> None:
    """Refuse a checkpoint of another mesh or model."""
    mend = "choose another output, or leave out resume=True to start anew"
    if field.magnet.mesh.is_former_outline:
        mend += f". {outlines.OTHER_OUTLINE}"
    stored = notes["mesh"]
    if stored["fingerprint"] != field.magnet.mesh.summary.fingerprint:
        was = _periodicity(stored)
        present = _periodicity(mesh(field.magnet))
        if was != present:
            raise InputError(
                f"{where} holds a checkpoint of a mesh that is {was}, and this one is {present}; "
                f"{mend}"
            )
        raise InputError(
            f"{where} holds a checkpoint of another mesh, with {stored['nodes']} nodes and "
            f"{stored['cells']} cells. Its shape, cells or regions are not those of "
            f"{field.magnet.mesh!r}; {mend}"
        )
    now = model(field)
    if any(map(defaults.has_former_device, notes["model"].values())):
        mend += f". {defaults.DEVICES}"
    for key in {**now, **notes["model"]}:
        old, new = (defaults.spelt_out(terms.get(key)) for terms in (notes["model"], now))
        if isinstance(old, dict) and isinstance(new, dict) and "term" in old:
            old = defaults.with_default_method(old, new)
            if new.get("seed", -1) == notes["seeds"].get(key[len("term ") :]):
                old = old | {"seed": new["seed"]}  # The script now names the seed that was drawn.
            if new.get("seed", -1) is None:
                old = old | {"seed": None}  # With no seed, any noise will do.
            old = {"on": None} | old
            for name in (name for name in old if not _agrees(old[name], new.get(name))):
                key = f"{name} of {key}"
                old = old[name]
                new = new.get(name)
                break
            else:
                continue
        while isinstance(old, dict) and isinstance(new, dict) and "term" in old and old != new:
            name = next(name for name in old | new if old.get(name, ...) != new.get(name, ...))
            key, old, new = f"{name} of {key}", old.get(name), new.get(name)
        if old != new:
            raise InputError(
                f"{where} holds a checkpoint of another model: {key} was {show(old)}, "
                f"and is now {show(new)}; {mend}"
            )
    for key, values in probes(field, notes["probe times"]).items():
        before = np.array(notes["probes"].get(key, values))
        old = notes["model"].get(key)
        if defaults.has_former_device(old):
            continue  # Its equations were discretised otherwise.
        if np.abs(before - values).max() > 1e-6 * np.abs(before).max():
            raise InputError(f"{where} holds a checkpoint of another model: {key} differs; {mend}")
