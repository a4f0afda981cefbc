"""The wells along a path, the steps from each to the next, and the time to pass them all."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp

from femag.core.types import Array
from femag.fields.field import Field
from femag.model.magnet import Magnet
from femag.optimize import band
from femag.optimize.minimiser import Minimiser

#: Two minima are one if they are closer than this, in radians and in the root mean square.
_SAME = 0.02


class Well(Field):
    """A minimum along a path: the field of its m, which also has its `energy` in J."""

    def __init__(self, magnet: Magnet, m: Array, energy: float) -> None:
        super().__init__(magnet.domain, m, "m", "1")
        self.energy = energy

    @property
    def m(self) -> Field:
        """The plain field."""
        return Field(self.domain, self.values, self.name, self.unit)


@dataclass(frozen=True)
class Step:
    """The way from one well to the next, over the field `saddle`.

    `forward` is the saddle's energy above the first well, and `backward` above the second, in J.
    """

    forward: float
    backward: float
    saddle: Field = field(repr=False)


def wells_and_steps(
    chain: band.Band, minimiser: Minimiser, magnet: Magnet
) -> tuple[dict[int, Well], dict[int, Step]]:
    """Return them by the numbers of their images. The path's ends are wells too.

    The lowest image between each two saddles is relaxed.
    """
    energies = chain.energies
    images = chain.images
    last = len(images) - 1
    wells = {0: Well(magnet, images[0], float(energies[0]))}
    for i in chain.valleys():
        energy = minimiser(images[i].copy()).energy
        known = [*(well.values for well in wells.values()), images[last]]
        if all(band.distance(chain.landscape, minimiser.m, m) > _SAME for m in known[-2:]):
            wells[i] = Well(magnet, minimiser.m, energy)
    wells[last] = Well(magnet, images[last], float(energies[last]))
    steps = {}
    for i, j in pairwise(wells):
        top = i + int(energies[i : j + 1].argmax())
        top += top in steps
        forward = float(energies[top] - wells[i].energy)
        backward = float(energies[top] - wells[j].energy)
        steps[top] = Step(forward, backward, magnet.as_field(images[top]))
    return wells, steps


def passage_time(wells: list[Well], steps: list[Step], kT: float) -> float:
    """Return the mean time from the first well to the last, in units of the attempt time.

    Each saddle is crossed at Arrhenius's rate, in either direction. The time is then the sum of
    exp((saddle - well) / kT) over each saddle and each well before it.
    """
    exponents = [
        (wells[i].energy + step.forward - well.energy) / kT
        for i, step in enumerate(steps)
        for well in wells[: i + 1]
    ]
    with np.errstate(over="ignore"):
        return float(np.exp(logsumexp(exponents)))
