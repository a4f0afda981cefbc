"""What a result folder records of a model, and how a checkpoint knows it again."""

import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from femag.core.checks import show
from femag.core.errors import InputError
from femag.core.parallel import total
from femag.fem import vectors
from femag.fem.coefficients import Signal
from femag.fem.contribution import Cost, Noise
from femag.fem.field import Field
from femag.system import System
from femag.terms.base import Settings

#: The seconds between the samples by which a function of t is known again.
_WAVEFORM_STEP = 5e-13


def describe(value: Any) -> Any:
    """Return a parameter as JSON. Functions and fields are only named."""
    if isinstance(value, Settings):
        given = {key: item for key, item in value._values.items() if key != "petsc_options"}
        return {"term": type(value).__name__, **describe(given)}
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return describe(value.tolist())
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return (
        "a field" if isinstance(value, Field) else "a function" if callable(value) else str(value)
    )


@cache
def versions() -> dict[str, str]:
    """Return the versions of femag and of what it stands on."""
    found = {"python": platform.python_version(), "dolfinx": dolfinx.__version__}
    found["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    for package in ("femag", "numpy", "scipy", "numba", "mpi4py"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found


def mesh(system: System) -> dict[str, Any]:
    """Describe the mesh."""
    summary = system.mesh._summary
    keys = ("fingerprint", "nodes", "cells", "bodies", "bounds", "regions", "surfaces")
    return {key: describe(getattr(summary, key)) for key in keys}


def model(system: System) -> dict[str, Any]:
    """Describe the material and the terms."""
    terms = dict(zip(system._labels(), system.terms, strict=True))
    described: dict[str, Any] = describe(system._given | {f"term {k}": v for k, v in terms.items()})
    return described


def probes(system: System, times: list[float]) -> dict[str, list[float]]:
    """Return numbers that tell apart the functions and fields that `describe` only names.

    Each is the size of a field for a fixed state, or its overlap with a fixed pattern.
    """
    domain, described = system._domain, model(system)
    ids = domain.ids[: domain.size]
    m, pattern = vectors.normalise(vectors.noise(ids, 4)), vectors.noise(ids, 5)

    def measure(values: Any) -> list[float]:
        sums = total(domain.comm, np.array([(values**2).sum(), (values * pattern).sum()]))
        return [float(np.sqrt(sums[0])), float(sums[1])]

    def opaque(key: str) -> bool:
        return any(word in str(described[key]) for word in ("'a function'", "'a field'"))

    found = {"Ms": measure(system._moments[:, None])}
    if opaque("alpha") or opaque("gamma"):
        for key, coefficient in (("alpha", system._alpha), ("gamma", system._gamma)):
            if coefficient is not None:
                found[key] = [x for t in times for x in measure(coefficient.nodes(t)[:, None])]
    for label, part in zip(system._labels(), system._parts(), strict=True):
        if opaque(key := f"term {label}") and part.repeatable:
            when = times if part.driven and part.cost is not Cost.SLOW else times[:2]
            found[key] = [x for t in when for x in measure(part.field(m, t))]
        if opaque(key) and isinstance(part, Noise):
            one = np.ones(domain.size)
            strengths = (part.strength(t, one, one)[:, None] for t in times)
            found[f"the strength of {key}"] = [x for s in strengths for x in measure(s)]
        for k, signal in enumerate(s for s in part.signals() if s.x is None and len(times) > 1):
            found[f"waveform {k + 1} of {key}"] = _waveform(signal, times)
    return found


def _waveform(signal: Signal, times: list[float]) -> list[float]:
    """Return the size of a function of t, and its overlap with a fixed pattern in time."""
    first, last = min(times), max(times)
    count = int(np.clip((last - first) / _WAVEFORM_STEP, 64, 200_000))
    values = signal.sample(np.linspace(first, last, count))
    pattern = vectors.noise(np.arange(values.size), 7)[:, 0]
    return [float(np.linalg.norm(values)), float(values.ravel() @ pattern)]


@contextmanager
def as_stored(system: System, notes: dict[str, Any]) -> Iterator[System]:
    """Yield the system, or its twin on the cells of version 0.1 if a checkpoint has those."""
    mesh, wanted = system.mesh, notes["mesh"]["fingerprint"]
    former = mesh._former() if mesh._former and wanted != mesh._summary.fingerprint else None
    if former is None or wanted != former._summary.fingerprint:
        yield system
        return
    twin = System(former, system.Ms, system.alpha, system.gamma)
    twin.t, twin._terms = system.t, list(system._terms)
    before = [dict(vars(term)) for term in system.terms]  # Some remember their last system.
    try:
        yield twin
    finally:
        for term, attributes in zip(system.terms, before, strict=True):
            vars(term).update(attributes)


def require_same(system: System, notes: dict[str, Any], where: str) -> None:
    """Refuse a checkpoint of another mesh or model."""
    mend = "choose another output, or leave out resume=True to start anew"
    if (stored := notes["mesh"])["fingerprint"] != system.mesh._summary.fingerprint:
        raise InputError(
            f"{where} holds a checkpoint of another mesh, with {stored['nodes']} nodes and "
            f"{stored['cells']} cells, not of {system.mesh!r}; {mend}"
        )
    now = model(system)
    for key in {**now, **notes["model"]}:
        old, new = notes["model"].get(key), now.get(key)
        if isinstance(old, dict) and isinstance(new, dict) and "term" in old:
            if old.get("method") == "fredkin-koehler" and new.get("method") is None:
                old = old | {"method": None}  # It was the default of version 0.1.
            # A later femag may know more parameters than the checkpoint does.
            for name in (name for name in old if old[name] != new.get(name)):
                key, old, new = f"{name} of {key}", old[name], new.get(name)
                break
            else:
                continue
        if old != new:
            raise InputError(
                f"{where} holds a checkpoint of another model: {key} was {show(old)}, "
                f"and is now {show(new)}; {mend}"
            )
    for key, values in probes(system, notes["probe times"]).items():
        before = np.array(notes["probes"].get(key, values))
        if np.abs(before - values).max() > 1e-6 * np.abs(before).max():
            raise InputError(f"{where} holds a checkpoint of another model: {key} differs; {mend}")
