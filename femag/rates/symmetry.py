"""The copies of a state under the turns and mirrors that keep the two ends of a path as they are.

An operation turns the spins, and perhaps the body too. It is a symmetry if the copy has the energy
of the state. So no term needs to say what its symmetries are.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product

import numpy as np
from scipy.spatial.transform import Rotation

from femag.core.parallel import concatenate, total
from femag.core.types import Array
from femag.discretisation.stack import footprint, rows_of
from femag.fields.field import Field
from femag.linalg import vectors
from femag.optimize.landscape import Landscape

#: A full turn is tried in so many steps, which shows axes of two, three, four and six folds.
_STEPS = 12
#: Two states are one if their distance is below this share of that between the ends, or between
#: the state and the nearer end.
_SAME = 0.12
#: A state lies on a path if it is within this share of their spacing of one of the images.
_ON_THE_PATH = 0.75
#: A body fits on itself if at most this share of its nodes lands that many cells outside.
_STRAYS = 0.01
_OUTSIDE = 0.75


def _about_an_axis(frame: Array) -> list[Array]:
    """Return the turns about a frame's last row, from the identity on, and then their mirrors."""
    turns = Rotation.from_rotvec(np.outer(2 * np.pi * np.arange(_STEPS) / _STEPS, (0, 0, 1)))
    mirrors = [np.diag((1, *signs)) for signs in product((1, -1), repeat=2)]
    return [frame.T @ turn @ mirror @ frame for mirror in mirrors for turn in turns.as_matrix()]


def _frame(axis: Array, *guides: Array) -> Array:
    """Return three orthonormal rows. The last is along an axis, and the first towards a guide."""
    axis = axis / np.linalg.norm(axis)
    across = (guide - (guide @ axis) * axis for guide in (*guides, *np.eye(3)))
    first = next(own / size for own in across if (size := np.linalg.norm(own)) > 0.01)
    return np.array([first, np.cross(axis, first), axis])


@dataclass
class _Copy:
    """The state after one operation on the body, with the turn of the spins that suits it best."""

    #: Its energy less the state's, in J, and how far interpolation may have falsified that.
    rise: float
    noise: float
    #: For each operation on the spins alone, whether that turns it back into the state.
    returns: Array
    #: The number of the step, if the body and the spins have both been turned about the axis.
    step: int | None = None


@dataclass
class Ring:
    """The copies along a full turn: so many `saddles`, of which `folds` lie in dips of the energy.

    The state comes back so many `times` on the way.
    """

    saddles: float = 1.0
    folds: float = 1.0
    times: int = 1

    @classmethod
    def of(cls, rises: Array, is_alike: Array, is_same: Array) -> "Ring":
        """Count them, from what each step of the turn has given."""
        times = int(is_same.sum())
        dips = is_alike & (rises <= np.roll(rises, 1)) & (rises <= np.roll(rises, -1))
        return cls(is_alike.sum() / times, max(dips.sum() / times, 1), times)


class Copies:
    """Those of one state. `axes` is the frame of the spins, and `body_axis` the body's."""

    def __init__(
        self, landscape: Landscape, m: Array, path: Array, image: int, search: bool
    ) -> None:
        """Take m at an `image` of a `path`. Without `search`, it finds only the axes."""
        ends = path[0], path[-1]
        self._path = path
        self._image = image
        self._landscape = landscape
        self._m = m
        self._ends = ends
        self._energy = landscape.energy(m)
        domain = landscape.domain
        self._plain = plain = footprint(domain)
        self._weights = plain.volumes / total(plain.comm, plain.volumes.sum())
        self.centre = total(plain.comm, self._weights @ plain.positions)
        first = rows_of(domain)[0]
        shares = landscape.shares[first] / total(domain.comm, landscape.shares[first].sum())
        own, start, end = (total(domain.comm, shares @ state[first]) for state in (m, *ends))
        axis = next(v for v in (start - end, start, np.eye(3)[2]) if np.linalg.norm(v) > 1e-3)
        self.axes = _frame(axis, own - (start + end) / 2)
        self._spin_turns = np.array(_about_an_axis(self.axes))
        nearest = min(self._distances(m, own, np.eye(3)[None])[0] for own in ends)
        self._same = _SAME * nearest
        self._same_end = _SAME * self._distances(*ends, np.eye(3)[None])[0]
        self._is_same = self._distances(m, m, self._spin_turns) < self._same
        is_kept = self._keep_the_ends(ends, self._spin_turns) & search
        is_kept[0] = self._is_same[0] = True
        self._rises = np.where(self._is_same, 0.0, np.inf)
        for k in np.flatnonzero(is_kept & ~self._is_same):
            self._rises[k] = self._rise(m @ self._spin_turns[k].T)
        self._rises[~is_kept] = np.inf
        self._returns = self._is_same | self._onto_the_path(m, but=self._is_same)
        self.body_axis = np.eye(3)[np.abs(axis).argmax()]
        self._others: list[_Copy] = []
        if search and total(domain.comm, shares @ ((m[first] - own) ** 2).sum(axis=1)) > 1e-6:
            arms = (domain.positions[first] - self.centre) / np.ptp(plain.bounds, axis=0).max()
            self._turn_the_body(total(domain.comm, (shares * (m[first] @ self.axes[2])) @ arms))

    def _distances(self, a: Array, b: Array, turns: Array) -> Array:
        """Return the root mean square of b less a, with a's spins turned in each of some ways."""
        overlaps = total(self._landscape.comm, b.T @ (self._landscape.shares[:, None] * a))
        return np.sqrt(np.maximum(2 - 2 * np.tensordot(turns, overlaps), 0))

    def _onto_the_path(self, copy: Array, but: Array | bool = False) -> Array:
        """Tell which turns of the spins put a copy at another place on the same path.

        There it is the mirror image that follows the state, and no second way beside it.
        """
        path = self._path
        is_kept = np.isfinite(self._rises) & ~np.asarray(but)
        distances = np.array([self._distances(copy, own, self._spin_turns) for own in path])
        distances[:, ~is_kept] = np.inf
        image = int(distances.min(axis=1).argmin())
        found = np.zeros(len(is_kept), bool)
        if abs(image - self._image) > 1:
            beside = path[[max(image - 1, 0), min(image + 1, len(path) - 1)]]
            spacing = max(self._distances(path[image], own, np.eye(3)[None])[0] for own in beside)
            if distances[image].min() < _ON_THE_PATH * spacing:
                found[np.argsort(distances[image])[: self._is_same.sum()]] = True
        return found

    def _keep_the_ends(self, moved: tuple[Array, Array], turns: Array) -> Array:
        """Tell which turns of the spins make the ends of some moved ones, in either order."""
        near = [[self._distances(a, b, turns) < self._same_end for b in self._ends] for a in moved]
        return np.asarray((near[0][0] & near[1][1]) | (near[0][1] & near[1][0]))

    def _rise(self, m: Array) -> float:
        landscape = self._landscape
        held = landscape.terms.magnet.fixed
        m = m if held is None else np.where(held[:, None], self._m, m)
        return landscape.energy(np.ascontiguousarray(m)) - self._energy

    # Operations on the body.

    def _moved(
        self, states: list[Array], turn: Array, shift: Array | float = 0.0
    ) -> list[Array] | None:
        """Return some states with the body turned and shifted, if it then fits on itself."""
        domain = self._landscape.domain
        moved = np.empty((domain.size, 3 * len(states)))
        for layer, rows in zip(domain.layers, rows_of(domain), strict=True):
            origins = self.centre + (layer.positions - self.centre - shift) @ turn
            place = layer.locate(concatenate(layer.comm, origins))
            if not np.any(shift) and (place.distance > _OUTSIDE).mean() > _STRAYS:
                return None
            field = Field(layer, np.hstack(states)[rows], "m", "1")
            moved[rows] = field.sample(place)[layer.own_numbers]
        return [vectors.normalise(own.copy()) for own in np.hsplit(moved, len(states))]

    @cached_property
    def _inertia(self) -> Array:
        plain = self._plain
        arms = plain.centroids - self.centre
        return np.asarray(total(plain.comm, arms.T @ (plain.cell_volumes[:, None] * arms)))

    def _moved_if_it_fits(self, turn: Array) -> list[Array] | None:
        inertia = self._inertia
        if np.abs(turn @ inertia @ turn.T - inertia).max() > 0.03 * np.abs(inertia).max():
            return None
        return self._moved([self._m, *self._ends], turn)

    def _turn_the_body(self, dipole: Array) -> None:
        """Try the symmetries of a round body, or else those of a cube."""
        cubic = [
            np.eye(3)[list(order)] * signs
            for order in permutations(range(3))
            for signs in product((1, -1), repeat=3)
        ]
        turns = cubic
        for k in np.argsort(-np.abs(self.axes[2]), kind="stable"):
            sixth, twelfth = _about_an_axis(_frame(np.eye(3)[k]))[2:0:-1]
            if self._moved_if_it_fits(sixth):
                # A round body's mirrors may lie anywhere, and so are laid through the state.
                guides = [dipole, self.axes[0]] if self._moved_if_it_fits(twelfth) else []
                self.body_axis = np.eye(3)[k]
                turns = _about_an_axis(_frame(self.body_axis, *guides))
                break
        steps = np.array(_about_an_axis(_frame(self.body_axis))[:_STEPS])
        for turn in turns[1:]:
            moved = self._moved_if_it_fits(turn)
            if moved is not None:
                step = np.flatnonzero(np.abs(steps - turn).max(axis=(1, 2)) < 1e-6)
                self._add_copy(turn, moved, int(step[0]) if len(step) else None)

    def _add_copy(self, turn: Array, moved: list[Array], step: int | None) -> None:
        # Spins turn with the body, and time may be reversed. Without demag they need not turn.
        ways = np.array([turn, -turn, np.eye(3), -np.eye(3)])
        found = []
        for k in np.flatnonzero(self._keep_the_ends((moved[1], moved[2]), ways)):
            copy = moved[0] @ ways[k].T
            returns = self._distances(copy, self._m, self._spin_turns) < self._same
            rise = 0.0 if returns[0] else self._rise(copy)
            noise = self._blur(moved[0], turn, 0.0) if rise else 0.0
            if not (returns & np.isfinite(self._rises)).any():
                returns = self._onto_the_path(copy)
            found.append(_Copy(rise - noise, abs(noise), returns, step if k == 0 else None))
            if abs(found[-1].rise) <= found[-1].noise:
                break
        if found:
            self._others.append(min(found, key=lambda own: max(abs(own.rise) - own.noise, 0)))

    def _blur(self, moved: Array, turn: Array, shift: Array | float) -> float:
        """Return the energy that interpolation has added: half that of going there and back."""
        back = self._moved([moved], turn.T, -np.asarray(shift))
        return 0.0 if back is None else self._rise(back[0]) / 2

    # What they add up to.

    def _alike(self, tolerance: float) -> list[_Copy]:
        return [own for own in self._others if abs(own.rise) < tolerance + own.noise]

    def count(self, tolerance: float, of_the_body: bool) -> float:
        """Return the number of different copies whose energy is within a tolerance, in J."""
        spins = np.abs(self._rises) < tolerance
        returns = [self._returns, *(own.returns for own in self._alike(tolerance) if of_the_body)]
        return float(spins.sum() * len(returns) / (np.array(returns) & spins).sum())

    def ring_of_spins(self, tolerance: float) -> Ring:
        """Return the copies in which only the spins are turned, about the last of the `axes`."""
        rises = self._rises[:_STEPS]
        return Ring.of(rises, np.abs(rises) < tolerance, self._is_same[:_STEPS] & (rises == 0))

    def ring_of_body(self, tolerance: float) -> Ring:
        """Return those in which the body is turned with its spins."""
        rises = np.append(0, np.full(_STEPS - 1, np.inf))
        is_same = rises == 0
        for own in self._alike(tolerance):
            if own.step is not None:
                rises[own.step] = 0.0 if abs(own.rise) < own.noise else own.rise
                is_same[own.step] = own.returns[0] and own.rise == 0
        return Ring.of(rises, np.isfinite(rises), is_same)

    def may_shift(self, shift: Array, tolerance: float) -> bool:
        """Tell whether the state has the same energy a little way off."""
        moved = self._moved([self._m], np.eye(3), shift)
        assert moved is not None
        noise = self._blur(moved[0], np.eye(3), shift)
        return abs(self._rise(moved[0]) - noise) < tolerance + abs(noise)
