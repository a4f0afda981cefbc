"""The means of m that every row has."""

from contextlib import suppress

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.stack import Stack
from femag.fields import neel


def mean_vectors(domain: Domain) -> dict[str, Array]:
    """Return the weights of each mean, by its columns' name, in which {} stands for the axis.

    Those are ⟨m⟩ and, with sublattices, the Néel vector and each one's m.
    """
    found = {"m{}": domain.volumes / total(domain.comm, domain.volumes.sum())}
    if not isinstance(domain, Stack):
        return found
    with suppress(InputError):  # Sublattices that share no cell have none.
        found["n{}"] = neel.mean_weights(domain)
    for name, layer, rows in zip(domain.names, domain.layers, domain.rows, strict=True):
        weights = np.zeros(domain.size)
        weights[rows] = layer.volumes / total(domain.comm, layer.volumes.sum())
        found["m{}_" + name] = weights
    return found
