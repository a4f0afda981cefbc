"""A magnet as a piece of an endless wire: moving m along it, and the field of the rest."""

import numpy as np
import scipy.sparse as sp

from femag.codegen.jit import kernel
from femag.core.errors import InputError
from femag.core.parallel import anywhere, concatenate, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.coefficients import Coefficient
from femag.fields.field import Field
from femag.linalg import vectors
from femag.linalg.halo import Halo
from femag.linalg.products import Operator

#: m moves by about this share of the length at once. Twice as much stays in place at each end.
_STEP = 1 / 20
_FEWEST_PLANES = 12
#: An end face counts as one point beyond this many of its sizes, and as 64 within.
_NEAR = 6.0
_NEAR_IMAGES = 4


class EndlessWire:
    """A domain whose cross-section is the same all along one axis."""

    def __init__(self, domain: Domain, axis: int, like: "EndlessWire | None" = None) -> None:
        """Take the step and the moving stretch from the wire that it is `like`, if any."""
        self.domain = domain
        self.axis = axis
        self._along = np.eye(3)[axis]
        self._ends = domain.bounds[:, axis]
        self.centre = self._ends.mean()
        self._length = np.ptp(self._ends)
        places = concatenate(domain.comm, np.unique(domain.positions[:, axis]))
        planes = np.unique(np.round((places - places.min()) / self._length, 8)) * self._length
        if len(planes) < _FEWEST_PLANES:
            raise InputError(
                f"a moving window needs at least {_FEWEST_PLANES} cells along {'xyz'[axis]}"
            )
        #: How far m moves at once. If the nodes lie in evenly spaced planes, it goes node to node.
        self.step = _STEP * self._length
        pitch = np.ptp(places) / (len(planes) - 1)
        if np.abs(np.diff(planes) / pitch - 1).max() < 1e-4:
            self.step = pitch * max(round(self.step / pitch), 1)
        #: The stretch in which m moves. Beyond it, m keeps whatever the ends have made of it.
        self.inner = places.min() + 2 * self.step, places.max() - 2 * self.step
        if like is not None:
            self.step = like.step
            self.inner = like.inner
        self._faces = [self._end(end) for end in self._ends]
        steps = self._across(domain.faces.outer & ~self._faces[0] & ~self._faces[1])
        if steps > 0.02 * total(domain.comm, domain.cell_volumes.sum()) / self._length:
            raise self._not_straight("it has a notch, a hole or a step")
        self._moves = {sign: self._mover(sign * self.step) for sign in (-1, 1)}

    def _end(self, place: float) -> Array:
        """Return the faces of one end, which must be the whole cross-section."""
        domain = self.domain
        faces = self.domain.faces.outer.copy()
        faces[faces] = (
            np.abs(domain.faces.centres(faces)[:, self.axis] - place) < 1e-6 * self._length
        )
        sums = np.linalg.norm(domain.faces.vectors(faces), axis=1).sum(), domain.cell_volumes.sum()
        area, volume = total(domain.comm, np.array(sums))
        if abs(area * self._length / volume - 1) > 0.05:
            raise self._not_straight("its ends are not flat, or have another area than the rest")
        return faces

    def _across(self, faces: Array) -> float:
        """Return the area, seen along the wire, of those of some faces that stand across it."""
        areas = self.domain.faces.vectors(faces)
        seen = np.abs(areas[:, self.axis])
        return float(
            total(self.domain.comm, seen[seen > 0.4 * np.linalg.norm(areas, axis=1)].sum())
        )

    def breaks_off(self, faces: Array) -> bool:
        """Tell whether some faces stand across the wire, or run along only a part of it."""
        domain = self.domain
        faces = faces & ~self._faces[0] & ~self._faces[1]
        if not anywhere(domain.comm, faces.any()):
            return False
        x = (domain.faces.centres(faces)[:, self.axis] - self.centre) / self._length
        areas = np.linalg.norm(domain.faces.vectors(faces), axis=1)
        whole, mean, square = total(domain.comm, areas @ np.vander(x, 3, True))
        uneven = max(abs(mean / whole), abs(square / whole - 1 / 12)) > 0.005
        return self._across(faces) > 0 or bool(uneven)

    def holds_a_spot(self, fixed: Array) -> bool:
        """Tell whether the fixed unknowns, away from the ends, differ along the wire."""
        mask = np.outer(fixed, np.ones(3))
        changes = (np.abs(self.moved(mask, sign) - mask).max(initial=0) for sign in (-1, 1))
        return anywhere(self.domain.comm, max(changes) > 0.99)

    def _not_straight(self, cause: str) -> InputError:
        return InputError(
            f"a moving window needs a wire with one cross-section all along {'xyz'[self.axis]}, "
            f"but {cause}; without window=, the wire may have any shape"
        )

    def _mover(self, distance: float) -> Operator:
        domain = self.domain
        comm = self.domain.comm
        x = domain.probes.copy()
        low, high = self.inner
        moving = np.abs(x[:, self.axis] - (low + high) / 2) < (high - low) / 2 + 1e-6 * self.step
        x[:, self.axis] = (x[:, self.axis] + distance).clip(low, high)
        points = concatenate(comm, x[moving])
        place = domain.locate(points)
        if place.distance.max() > 0.3:
            raise self._not_straight(f"it has no material at {points[place.distance.argmax()]} m")
        targets = Halo(domain, concatenate(comm, domain.own_numbers[moving])[place.mine])
        starts = place.nodes.shape[1] * np.arange(len(place.mine) + 1)
        entries = place.weights.ravel(), place.nodes.ravel(), starts
        weights = sp.csr_array(entries, (len(place.mine), len(domain.points)))
        return lambda m: targets.accumulate(
            np.vstack([m * ~moving[:, None], weights @ domain.halo.extend(m)])
        )

    def moved(self, m: Array, sign: int) -> Array:
        """Return m after the window has gone one step up the axis, or with -1 down."""
        return self._moves[sign](m)

    def varies_along(self, coefficient: Coefficient, times: list[float], cells: slice) -> bool:
        """Tell whether a coefficient differs along the wire, which has some of its `cells`."""
        domain = self.domain
        comm = self.domain.comm
        stride = 1 + int(total(comm, len(domain.cells))) // 20_000
        points = concatenate(comm, domain.centroids[domain.cell_ids % stride == 0])
        middle = points + np.outer(
            self.centre + 0.01 * self.step - points[:, self.axis], self._along
        )
        values = np.zeros((2, len(times), len(points), *coefficient.shape))
        for side, x in zip(values, (points, middle), strict=True):
            place = domain.locate(x)
            for which, value in coefficient.samplers(
                place.cells + (cells.start or 0), x[place.mine]
            ):
                for row, t in zip(side, times, strict=True):
                    row[place.mine[which]] = value(t) if callable(value) else value
        here, there = total(comm, values)
        rough = any(isinstance(piece.value, Field) for piece in coefficient.pieces)
        return bool(np.abs(here - there).max() > (0.1 if rough else 1e-3) * np.abs(here).max())

    def _on_plane(self, m: Array, x: Array, place: float) -> Array:
        """Return m where the lines through some points cross a plane."""
        x = x + np.outer(place - x[:, self.axis], self._along)
        return Field(self.domain, m, "m", "1").sample(self.domain.locate(x))

    def has_two_domains(self, m: Array) -> bool:
        """Tell whether m differs between the two ends, so that a wall lies between them."""
        x = concatenate(self.domain.comm, self.domain.faces.centres(self._faces[0]))
        first, second = (vectors.normalise(self._on_plane(m, x, at) + 1e-12) for at in self.inner)
        return bool(np.linalg.norm(first - second, axis=1).mean() > 0.3)

    def field_of_the_rest(self, m: Array, Ms: Array) -> Array:
        """Return the nodal field of the wire's continuation, each way with the m of that end.

        It cancels the charges of the ends. Each cell gets its mean, -∮ u n dA / V.
        """
        domain = self.domain
        comm = self.domain.comm
        scale = self._length
        every = np.ones_like(domain.faces.outer)
        points = domain.faces.centres(every) / scale
        u = np.zeros(every.size)
        for end, faces in enumerate(self._faces):
            cell, face = np.nonzero(faces)
            corners = concatenate(comm, domain.mesh.local.face_corners(domain.parent[cell], face))
            areas = np.linalg.norm(domain.faces.vectors(faces), axis=1) / scale**2
            outside = self._on_plane(m, corners.mean(axis=1), self.inner[end])
            moments = outside * concatenate(comm, Ms[cell] * areas)[:, None]
            sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1) / scale
            fine = _subdivided(corners / scale)
            outwards = (2 * end - 1) * self._along
            periods = domain.lattice.periods / scale
            if np.count_nonzero(periods) == 2:  # The end is a whole plane of charge.
                charge = -moments.sum(axis=0) @ outwards / periods[periods > 0].prod()
                u -= scale * charge / 2 * np.abs(points[:, self.axis] - self._ends[end] / scale)
                continue
            for image, weight in zip(*_images(periods), strict=True):
                given = fine.mean(axis=1), fine, sizes, weight * moments, outwards
                u += scale * _potential(points - image, *given)
        # A face's area over its cell's volume is 3 / height in a tetrahedron, else 1 / height.
        normals = vectors.normalise(domain.faces.vectors(every).astype(float))
        weights = u / domain.faces.heights(every) * (1 if domain.node_depth else 3)
        gradient = (weights[:, None] * normals).reshape(*every.shape, 3).sum(axis=1)
        return domain.lump(-gradient * Ms[:, None]) / domain.lump(Ms)[:, None]


def _images(periods: Array) -> tuple[Array, Array]:
    """Return places and weights that stand for all images along the one period, if there is any.

    The near images count one by one, and the others as an integral.
    """
    if not periods.any():
        return np.zeros((1, 3)), np.ones(1)
    near = np.arange(1.0, _NEAR_IMAGES + 1)
    # A texture lies up to one length away, so panels double in size until they are far beyond it.
    ends = (_NEAR_IMAGES + 0.5) * 2.0 ** np.arange(max(np.log2(100 / periods.max()), 8))
    nodes, weights = np.polynomial.legendre.leggauss(2)
    halves = np.diff(ends)[:, None] / 2
    counts = np.append(near, ends[:-1, None] + halves * (1 + nodes))
    weights = np.append(np.ones(len(near)), halves * weights)
    return np.outer([0, *counts, *-counts], periods), np.array([1, *weights, *weights])


def _subdivided(corners: Array) -> Array:
    """Return the centres of 64 equal parts of each triangle or rectangle."""
    parts = corners[:, None]
    for _ in range(3):
        quarters = [(parts + parts[:, :, [k]]) / 2 for k in range(corners.shape[1])]
        if corners.shape[1] == 3:
            quarters.append((parts.sum(axis=2, keepdims=True) - parts) / 2)
        parts = np.concatenate(quarters, axis=1)
    return parts.mean(axis=2)


@kernel
def _potential(
    points: Array, centres: Array, fine: Array, sizes: Array, moments: Array, e: Array
) -> Array:
    """Sum the potentials p·(r/|r| - e) / 4π(|r| - r·e) of lines of dipoles that run out along e."""
    u = np.zeros(len(points))
    for i in range(len(points)):
        for f in range(len(centres)):
            square = 0.0
            for k in range(3):
                square += (points[i, k] - centres[f, k]) ** 2
            count = fine.shape[1] if square < (_NEAR * sizes[f]) ** 2 else 1
            p = moments[f]
            for j in range(count):
                source = centres[f] if count == 1 else fine[f, j]
                x = points[i, 0] - source[0]
                y = points[i, 1] - source[1]
                z = points[i, 2] - source[2]
                r = np.sqrt(x * x + y * y + z * z + (sizes[f] / 50) ** 2)  # It is never zero.
                along = (
                    (p[0] * x + p[1] * y + p[2] * z) / r - p[0] * e[0] - p[1] * e[1] - p[2] * e[2]
                )
                u[i] += along / (4 * np.pi * count * (r - x * e[0] - y * e[1] - z * e[2]))
    return u
