"""A chain of states between two minima, and its relaxation onto a minimum energy path."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import total
from femag.core.types import Array
from femag.linalg import vectors
from femag.optimize.landscape import Landscape
from femag.optimize.saddles import way_aside

_MAX_TURN = 0.15
#: Steps are at most this many times the preconditioner's own.
_MAX_STEP = 30.0
#: An image may stray from its place by this share of the spacing: moving it costs accuracy.
_SPACING_TOLERANCE = 0.03
#: A maximum climbs if the path falls by this share of the barrier on both sides.
_PROMINENCE = 0.005
#: A hilltop is pushed aside by this angle at most, and the images near it by less.
_PUSH = 0.3
#: Two vectors are opposite within this angle.
_OPPOSED = 1e-4


def _angles(a: Array, b: Array) -> Array:
    across = vectors.cross(a, b)
    return np.arctan2(np.sqrt(vectors.dots(across, across)), vectors.dots(a, b))


def distance(landscape: Landscape, a: Array, b: Array) -> float:
    """Return the root mean square of the angles between two states."""
    return float(np.sqrt(total(landscape.comm, landscape.shares @ _angles(a, b) ** 2)))


def check_way(landscape: Landscape, a: Array, b: Array, where: str) -> None:
    """Refuse two states between which no way is the shortest."""
    sines = np.linalg.norm(vectors.cross(a, b), axis=1)
    opposed = (sines < _OPPOSED) & (vectors.dots(a, b) < 0)
    shares = np.array([opposed, sines >= _OPPOSED]) @ landscape.shares
    undecided, decided = total(landscape.comm, shares)
    if undecided > 0 and (decided == 0 or undecided > 0.99):
        raise InputError(
            f"{where} are opposite, so no path between them is the shortest; put a state between "
            "them to choose one, such as a perpendicular direction or a wall"
        )


def way_to(landscape: Landscape, a: Array, b: Array) -> Array:
    """Return each node's shortest way from a to b, as a tangent vector as long as the angle."""
    axes = vectors.cross(a, b)
    opposed = (np.linalg.norm(axes, axis=1) < _OPPOSED) & (vectors.dots(a, b) < 0)
    # The few opposed nodes turn as the others do.
    usual = total(landscape.comm, landscape.shares @ axes)
    axes[opposed] = usual + np.array([1e-9, 2e-9, 3e-9])
    ways = vectors.cross(axes, a)
    lengths = np.maximum(np.linalg.norm(ways, axis=1), 1e-300)
    return np.asarray(ways * (_angles(a, b) / lengths)[:, None])


def turned(m: Array, way: Array) -> Array:
    """Return m after it has gone a way along great circles."""
    angles = np.linalg.norm(way, axis=1, keepdims=True)
    return vectors.normalise(np.cos(angles) * m + np.sinc(angles / np.pi) * way)


def interpolate(landscape: Landscape, states: list[Array], count: int) -> Array:
    """Return evenly spaced images along great circles through the states."""
    legs = list(pairwise(states))
    for i, (a, b) in enumerate(legs):
        check_way(landscape, a, b, f"states {i} and {i + 1}")
    ends = np.cumsum([0, *(distance(landscape, a, b) + 1e-300 for a, b in legs)])
    if ends[-1] < 1e-3:
        raise InputError("the states relax to one and the same minimum, so there is no path")
    images = []
    for s in np.linspace(0, ends[-1], count):
        leg = min(int(np.searchsorted(ends, s, side="right")) - 1, len(legs) - 1)
        share = min((s - ends[leg]) / max(ends[leg + 1] - ends[leg], 1e-300), 1)
        images.append(turned(states[leg], share * way_to(landscape, *legs[leg])))
    images[-1] = states[-1]
    return np.array(images)


def _outside(offset: Array, tolerance: float) -> Array:
    """Return the part of an offset that exceeds a tolerance."""
    return offset - np.clip(offset, -tolerance, tolerance)


@dataclass
class _SecantStep:
    """A step length by the secant method: that which would have brought the last force to zero."""

    length: float = 0.5
    direction: Array | None = None
    taken: float = 0.0

    def step(self, landscape: Landscape, direction: Array, most: float) -> Array:
        if (
            self.direction is not None
            and (before := landscape.dot(self.direction, self.direction)) > 0
        ):
            change = self.direction - direction
            fall = landscape.dot(self.direction, change)
            secant = self.taken * fall / max(landscape.dot(change, change), 1e-300)
            wanted = (
                secant
                if fall > 0
                else self.taken * (1.5 if landscape.dot(direction, direction) < 2 * before else 0.5)
            )
            self.length = float(
                np.clip(wanted, max(self.length / 4, 1e-3), min(2 * self.length, most))
            )
        self.taken = min(self.length, _MAX_TURN / max(landscape.longest(direction), 1e-300))
        self.direction = direction
        return self.taken * direction


class Band:
    """Images that descend perpendicular to the path.

    They keep their spacing by splines, as in the string method (E, Ren and Vanden-Eijnden, J.
    Chem. Phys. 126, 164103), or by springs, as in the nudged elastic band. The highest ones are
    climbing images, which go up along the path to the saddles. All moves are preconditioned, so
    the number of iterations does not grow as the mesh is refined.
    """

    def __init__(self, landscape: Landscape, images: Array, method: str, weighting: float) -> None:
        self.landscape = landscape
        self._method = method
        self._weighting = weighting
        self._ends = landscape.energy(images[0]), landscape.energy(images[-1])
        self.take(images, np.ones(len(images) - 1))

    def take(self, images: Array, fineness: Array) -> None:
        """Start anew from some images. Each gap is to be shorter by its factor in `fineness`."""
        self.images = images
        self.fineness = fineness
        self.climbers: list[int] = []
        #: Whether the images had their spacing before the last move.
        self.even = False
        self.energies = np.zeros(len(images))
        self.energies[[0, -1]] = self._ends
        #: The field across each image.
        self.forces = np.zeros(images.shape)
        self._restart()

    def insert(self, halfway: dict[int, Array]) -> None:
        """Halve some gaps, by a state for each. Gap i follows image i."""
        gaps = np.array(list(halfway))
        pieces = np.ones(len(self.fineness), int)
        pieces[gaps] = 2
        images = np.insert(self.images, gaps + 1, list(halfway.values()), axis=0)
        self.take(images, np.repeat(self.fineness * pieces, pieces))

    def _restart(self) -> None:
        """Forget what earlier moves have shown of the lengths of steps."""
        self._across = [_SecantStep() for _ in self.images]
        self._along = [_SecantStep() for _ in self.images]
        self._longest, self._best, self._stalled = _MAX_STEP, np.inf, 0

    def spacings(self) -> Array:
        """Return the distances between neighbouring images."""
        return np.array([distance(self.landscape, a, b) for a, b in pairwise(self.images)])

    def _tangent(self, i: int) -> Array:
        """Point to the higher neighbour (Henkelman and Jónsson, J. Chem. Phys. 113, 9978)."""
        before, here, after = self.energies[i - 1 : i + 2]
        ahead, behind = float(after > here > before), float(after < here < before)
        if i in self.climbers or not (ahead or behind):
            small, large = sorted([abs(after - here), abs(before - here)])
            share = (small + 1e-300) / (large + 1e-300)
            ahead, behind = (
                (1, 1) if i in self.climbers else (1, share) if after > before else (share, 1)
            )
        m = self.images[i]
        tangent = vectors.tangential(m, ahead * self.images[i + 1] - behind * self.images[i - 1])
        return tangent / max(np.sqrt(self.landscape.dot(tangent, tangent)), 1e-300)

    def measure(self) -> None:
        """Find the energies, the directions, the climbers' `torque`, and two estimates of energy.

        Those are the `slack` that an image has yet to lose, over the barrier plus its depth below
        the top, and the climbers' `miss`, over the path's range.
        """
        landscape, dot, inner = self.landscape, self.landscape.dot, range(1, len(self.images) - 1)
        states, fields = {i: self.images[i].copy() for i in inner}, {}
        for i in inner:
            fields[i] = landscape.field(states[i])
            self.energies[i] = landscape.energy(states[i])
        self._range = max(float(np.ptp(self.energies)), 1e-300)
        self._directions, self.torque, self.slack, self.miss = {}, 0.0, 0.0, 0.0
        spacings = self.spacings()
        #: Energies that differ by less than this count as equal, as along a flat direction.
        self.resolution = landscape.unit * landscape.flat * spacings.mean() ** 2
        top = self.energies.max()
        #: The lower of the two barriers. A field can make the range far larger.
        self.height = max(top - self.energies[[0, -1]].max(), 1e-3 * self._range, self.resolution)
        self._errors = np.zeros(len(self.images))
        for i in inner:
            m, tangent = states[i], self._tangent(i)
            force = self.forces[i] = vectors.tangential(m, fields[i])
            slope = dot(force, tangent)
            across = landscape.precondition(m, fields[i], force - slope * tangent)
            soft = landscape.precondition(m, fields[i], tangent)
            compliance = max(dot(soft, tangent), 1e-300)
            # The preconditioner mixes the two directions, so its step is projected once more.
            coupling = dot(across, tangent) / compliance
            across -= coupling * soft
            gain = dot(across, force)
            self._errors[i] = landscape.unit * gain
            scale = min(self.height + top - self.energies[i], max(self._range, self.height))
            self.slack = max(self.slack, self._errors[i] / scale)
            # A perpendicular move tilts the tangent, which turns a part of the slope along the
            # path into a perpendicular force. On steep stretches the move is shortened for that.
            tilt = (
                abs(slope)
                * dot(across, across)
                / (min(spacings[i - 1 : i + 1]) * abs(gain) + 1e-300)
            )
            # An image climbs only when it can gain more energy along the path than it has yet to
            # lose across it. On a plateau, its perpendicular force would else pass for a slope.
            climbs = (slope + coupling) ** 2 * compliance > abs(gain)
            along = -(slope + coupling) * soft if climbs else None
            self._directions[i] = across / (1 + tilt), along, soft / compliance
            if i in self.climbers:
                self.torque = max(self.torque, landscape.longest(force))
                miss = abs(gain) + (slope + coupling) ** 2 * compliance
                self.miss = max(self.miss, landscape.unit * miss / max(self._range, self.height))

    def _peaks(self, energies: Array) -> list[int]:
        """Return the maxima that stand out from the errors of the images beside them."""
        from scipy.ndimage import maximum_filter1d  # These take half a second to import.
        from scipy.signal import find_peaks

        least = max(_PROMINENCE * self.height, self.resolution)
        prominences = np.maximum(least, 3 * maximum_filter1d(self._errors, 5))
        return list(find_peaks(energies, prominence=(prominences, None))[0].tolist())

    def valleys(self) -> list[int]:
        """Return the lowest image of each dip between the ends."""
        return self._peaks(-self.energies)

    def choose_climbers(self) -> bool:
        """Let the prominent maxima climb, unless they do. Tells whether that is a change."""
        peaks = set(self._peaks(self.energies))
        peaks |= {int(self.energies.argmax())} - {0, len(self.images) - 1}
        if all(self._has_climber(peak) for peak in peaks):
            return False
        self.climbers = sorted(peaks)
        return True

    def _has_climber(self, peak: int) -> bool:
        """Tell whether an image climbs that is as high as a peak, with no dip between the two."""
        for climber in self.climbers:
            between = self.energies[min(peak, climber) : max(peak, climber) + 1]
            below = self.energies[peak] - [self.energies[climber], between.min()]
            if (below < np.array([1e-3, _PROMINENCE]) * self.height + self.resolution).all():
                return True
        return False

    def leave_hilltops(self) -> bool:
        """Push the path aside wherever a climber has a second way down. Tells whether any has."""
        found = {
            i: way_aside(self.landscape, self.images[i], self._tangent(i)) for i in self.climbers
        }
        ways = {i: way for i, way in found.items() if way is not None}
        places = np.arange(len(self.images))
        for climber, way in ways.items():
            bump = np.interp(places, [0, climber, places[-1]], [0, _PUSH, 0])
            for i in places[1:-1]:
                push = self.landscape.where_free(vectors.tangential(self.images[i], way))
                self.images[i] = vectors.normalise(self.images[i] + bump[i] * push)
        if ways:
            self.climbers = []
            self._restart()
        return bool(ways)

    def move(self) -> None:
        """Take one step. The longest step shrinks whenever the slack has stopped falling."""
        self._stalled = 0 if self.slack < 0.9 * self._best else self._stalled + 1
        self._best = min(self._best, self.slack) if self._stalled == 0 else self._best
        if self._stalled == 20:
            self._longest, self._best = max(self._longest / 3, 0.5), np.inf
        landscape, heights = self.landscape, (self.energies - self.energies.min()) / self._range
        weights = self.fineness * (1 + self._weighting * (heights[1:] + heights[:-1]) / 2)
        lengths = weights * self.spacings()
        steps = np.delete(np.abs(np.diff(lengths)), np.array(self.climbers, int) - 1)
        self.even = steps.max(initial=0) < 3 * _SPACING_TOLERANCE * lengths.mean()
        for i, (across, along, forward) in self._directions.items():
            step = self._across[i].step(landscape, across, self._longest)
            if i in self.climbers:
                step = (
                    step
                    if along is None
                    else step + self._along[i].step(landscape, along, _MAX_STEP)
                )
            elif self._method == "neb":
                pull = _outside(lengths[i] - lengths[i - 1], _SPACING_TOLERANCE * lengths.mean())
                spring = 0.5 * pull / (weights[i] + weights[i - 1]) * forward
                step = step + spring / max(1.0, landscape.longest(spring) / _MAX_TURN)
            self.images[i] = landscape.moved(self.images[i], step)[0]
        if self._method == "string":
            self._respace(np.cumsum([0, *(weights * self.spacings() + 1e-12)]))

    def _respace(self, places: Array) -> None:
        """Spread the images evenly between the ends and the climbers, along a cubic spline."""
        from scipy.interpolate import CubicSpline

        pinned = [0, *self.climbers, len(places) - 1]
        wanted = np.interp(np.arange(len(places)), pinned, places[pinned])
        wanted = places + _outside(wanted - places, _SPACING_TOLERANCE * places[-1] / len(places))
        mix = CubicSpline(places, np.eye(len(places)))(wanted)
        mixed = np.tensordot(mix, self.images, axes=1)
        self.images = np.array([vectors.normalise(m) for m in mixed])
