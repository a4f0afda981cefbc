"""The magnet as conduction electrons see it: one body, with some sublattices at each node.

Each sublattice k takes part with its share w of the sum of all Ms. The polarisation of a current
and the precession of its spin then go with the *net* m, Σ w m. Dephasing goes with Σ w m mᵀ, and so
with the *axis* along which collinear sublattices lie.
"""

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.mixture import Mixture
from femag.discretisation.stack import Stack
from femag.linalg import vectors
from femag.model.magnet import Magnet

#: The alignment is kept in steps of this size, and is renewed once it is off by five of them.
_STEP = 0.01


class Composition:
    """Arrays with a value for each sublattice are indexed by [sublattice, node of `body`, ...]."""

    body: Domain

    def __init__(self, magnet: Magnet, cells: Array) -> None:
        """Only the magnet's `cells` count."""
        self._magnet = magnet
        domain = magnet.domain
        self._mixture = Mixture(domain, magnet.Ms * cells) if isinstance(domain, Stack) else None
        self.is_mixed = self._mixture is not None
        self.body = domain if self._mixture is None else self._mixture.body
        self.shares = np.ones((1, domain.size)) if self._mixture is None else self._mixture.shares
        #: The net m along the axis, as its mean in each part, in each of the body's cells.
        self.alignment = np.ones(len(self.body.cells))
        #: In the magnet's cells: the share of the torque on a texture that the sublattice gets.
        self.texture_shares = np.ones(len(domain.cells))
        if self._mixture is not None and magnet.has_m:
            self.alignment = self._alignment_of(magnet.m)
            along = self.shares * (self.each(magnet.m) * self.mean(magnet.m)).sum(axis=2)
            sums = self.collect(np.stack([along, np.ones(along.shape)], axis=2))
            self.texture_shares = domain.cell_means(sums[:, 0] / np.maximum(sums[:, 1], 1))

    def directions(self, m: Array) -> Array:
        """Return the unit vectors that a current sees. They fade out with the order of a magnet."""
        if self._magnet.has_free_length:
            return self._magnet.for_torques(m)[0]
        return vectors.normalise(m.copy())  # Within a step, m is not quite a unit vector.

    def each(self, values: Array) -> Array:
        """Return the magnet's nodal vectors for each sublattice; zero where that is absent."""
        return values[None] if self._mixture is None else self._mixture.each(values)

    def collect(self, amounts: Array) -> Array:
        """Add up the sublattices' amounts on the magnet's unknowns."""
        return amounts[0] if self._mixture is None else self._mixture.collect(amounts)

    def shared(self, amounts: Array) -> Array:
        """Deal the amounts at the body's nodes out to the magnet's unknowns."""
        return self.collect(self.shares[..., None] * amounts)

    def mean(self, values: Array) -> Array:
        """Return the weighted mean of the sublattices' values. That of m is the net m."""
        return values if self._mixture is None else self._mixture.mean(values)

    def axis(self, m: Array) -> Array:
        """Return the axis, in the direction of the first sublattice at each node."""
        if self._mixture is None:
            return m
        each = self.each(m)
        first = each[(self.shares > 0).argmax(axis=0), np.arange(self.body.size)]
        weights = np.copysign(self.shares, (each * first).sum(axis=2))
        return vectors.normalise(np.einsum("kn,knc->nc", weights, each))

    def spread_about_the_axis(self, m: Array) -> Array:
        """Return the mean square of the sublattices' sines against the axis."""
        each = self.each(vectors.normalise(m.copy()))
        return np.asarray(1 - (self.shares * (each * self.axis(m)).sum(axis=2) ** 2).sum(axis=0))

    def _alignment_of(self, m: Array) -> Array:
        body = self.body
        m = vectors.normalise(m.copy())
        amounts = body.cell_means(vectors.dots(self.mean(m), self.axis(m))) * body.cell_volumes
        count = len(body.mesh.summary.narrowest())
        sums = [np.bincount(body.parts, own, count) for own in (amounts, body.cell_volumes)]
        amounts, volumes = total(body.comm, np.array(sums, float))
        return np.asarray(_STEP * np.rint(amounts[body.parts] / volumes[body.parts] / _STEP))

    def has_drifted(self, m: Array) -> bool:
        """Tell whether the `alignment` no longer suits an m."""
        if self._mixture is None:
            return False
        drifted = (np.abs(self._alignment_of(m) - self.alignment) > 5 * _STEP).sum()
        return bool(total(self.body.comm, drifted))
