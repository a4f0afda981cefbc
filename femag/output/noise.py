"""The seeds of a run's noises: what its folder records of them, and what a resume takes back."""

from collections.abc import Iterator
from contextlib import contextmanager

from femag.core.log import logger
from femag.core.types import Notes
from femag.model.effective_field import EffectiveField
from femag.model.noise import Noise
from femag.model.seeds import Seeds
from femag.model.system import System


def _seeds(field: EffectiveField) -> dict[str, Seeds]:
    return {label: part.seeds for label, part in field.parts.items() if isinstance(part, Noise)}


@contextmanager
def drawn(system: System) -> Iterator[None]:
    """Give each noise its seed for a call, and note afterwards how far that has come."""
    seeds = _seeds(system.bound_terms())
    for own in seeds.values():
        own.begin(system.mesh.comm, system.t)
    try:
        yield
    finally:
        for label, own in seeds.items():
            own.reached = system.t
            if own.given is None:
                logger.debug("the seed of %s was %d", label, own.seed)


def notes(field: EffectiveField) -> Notes:
    """Return what a checkpoint keeps of the seeds."""
    seeds = {label: own.seed for label, own in _seeds(field).items()}
    return {"seeds": seeds} if seeds else {}


def with_seeds(model: Notes, field: EffectiveField) -> Notes:
    """Return the description of a model with the seeds that would repeat the present call."""
    keys = {f"term {label}": own.seed for label, own in _seeds(field).items()}
    return model | {key: model[key] | {"seed": seed} for key, seed in keys.items()}


def restore(field: EffectiveField, stored: Notes) -> None:
    """Take the seeds of a checkpoint."""
    for label, own in _seeds(field).items():
        own.seed = stored["seeds"][label]
