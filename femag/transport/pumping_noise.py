"""The thermal noise that belongs to spin pumping.

Pumping damps m by an operator Γ, which links distant places through the conductors. By the theorem
of fluctuation and dissipation, the conductors then send back a random field with the covariance
2 k T Γ, at their own temperature. It is drawn as √Γ times white noise.

That noise also has a mean effect, since Γ depends on m: k T times the divergence, by m, of any
response to m's motion. In equilibrium it cancels the spin that the thermal magnons pump, so there
is no mean voltage and no mean torque. It is found by a random finite difference (Delong et al.,
J. Chem. Phys. 140, 134110).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from femag.core.constants import K_B, MU0
from femag.core.parallel import anywhere, largest, total
from femag.core.types import Array
from femag.linalg import vectors
from femag.linalg.lanczos import extreme_eigenvalues
from femag.linalg.square_root import times_root
from femag.model.magnet import Magnet
from femag.model.noise import Noise
from femag.operators.transport import Solution
from femag.transport import advice
from femag.transport.device import Device
from femag.transport.pumping import Pumping, potential
from femag.transport.readings import Share
from femag.transport.torque import Torque

#: The angle by which the finite difference turns each node.
_NUDGE = 0.03
#: The relative residuals of the solves for the noise, and for that difference.
_NOISE_RTOL, _MEAN_RTOL = 1e-3, 1e-5
#: The size of Γ is measured anew after so many steps, and taken to be this much larger.
_STEPS, _MARGIN = 250, 1.2
#: Only the symmetric part of Γ has noise. If the rest is below this share, it adds under 1 %.
_SKEW = 0.12
#: The noise's own motion pumps too. That counts once it changes the variance by this share.
_FEEDBACK = 0.015
#: Where α is zero, this share of Γ's own size serves as its unit.
_LEAST_UNIT = 0.02
#: A faint mean effect is applied in only some steps, and then the more strongly. That may add this
#: share to the noise's variance.
_ADDED_VARIANCE, _LEAST_CHANCE = 2e-3, 1 / 30


@dataclass
class _Scales:
    """What is known of Γ."""

    #: A unit for each node, which is about Gilbert's α / γ, and Γ's highest eigenvalue in those.
    units: Array
    highest: float
    is_symmetric: bool
    #: Whether Γ is so strong, or so skew, that it changes how far a field moves m.
    feeds_back: bool
    age: int = 0


class PumpingNoise:
    """The noise of a magnet that pumps into a device. It solves on twins of that device."""

    def __init__(self, magnet: Magnet, pumping: Pumping) -> None:
        self._magnet, self._pumping, self._torque = magnet, pumping, Torque(magnet)
        self._device: Device | None = None
        self._twins: dict[int, Device] = {}
        self._scales: _Scales | None = None
        self._advised: list[Noise] = []

    def _twin(self, device: Device, sign: int) -> Device:
        """Return a device like that one, in which the applied field has this sign."""
        if device is not self._device:
            self._device, self._twins = device, {}
        if sign not in self._twins:
            self._twins[sign] = device.twin()
        self._twins[sign].follow_field(device, sign)
        return self._twins[sign]

    def temperatures(self, device: Device, t: float) -> tuple[Array, Array]:
        """Return the magnet's T at its nodes, and that of the conductors into which each pumps."""
        magnet, junctions = self._magnet, device.junctions
        noises = [part for part in magnet.contributions() if isinstance(part, Noise)]
        own = sum((noise.temperature(t)[0] for noise in noises), np.zeros(magnet.domain.size))
        if not noises:
            return own, own
        found = np.sum([noise.temperature(t, device.domain) for noise in noises], axis=0)
        if device.embedding.pumps and noises != self._advised:
            self._advised = noises
            advice.warn_if_metal_has_its_own_T(device.problem.material, *found)
        if junctions is None:
            return own, own
        beyond = junctions.links.values(found.T)[:, ::-1]
        T, shares = device.embedding.composition.shared(junctions.of_magnet.integrate(beyond)).T
        return own, np.where(shares > 0, T / np.where(shares > 0, shares, 1), own)

    def field(
        self, device: Device, m: Array, t: float, dt: float, gilbert: Array, normals: list[Array]
    ) -> Array:
        """Return the random field of a step from m, with its mean.

        `gilbert` is the α / γ that it is to serve too, and `normals` are three draws.
        """
        magnet, pumping = self._magnet, self._pumping
        T_magnet, T = self.temperatures(device, t)
        if not anywhere(magnet.comm, T.any() or T_magnet.any()):
            return np.zeros(m.shape)
        if self._scales is None or self._scales.age >= _STEPS:
            self._scales = self._measure(device, m, t, gilbert)
        scales, local = self._scales, T_magnet * gilbert
        scales.age += 1
        whole = np.maximum(local, T * scales.units)
        whole[whole == 0] = np.inf
        weights = np.sqrt(T / whole)[:, None]
        damping = partial(self._damping, device, m, t, scales.is_symmetric)

        def covariance(v: Array) -> Array:
            return np.asarray((local / whole)[:, None] * v + weights * damping(weights * v))

        felt = magnet.where_free(whole < np.inf)
        bounds = np.array([-local, local + scales.highest * T * scales.units]) / whole
        lowest, highest = largest(magnet.comm, bounds[:, felt].max(axis=1, initial=-np.inf))
        if not highest > 0:
            return np.zeros(m.shape)
        normal = times_root(covariance, vectors.tangential(m, normals[0]), -lowest, highest)
        per_kelvin = 2 * K_B / (MU0 * magnet.moments * dt)
        noise = np.sqrt(per_kelvin * np.where(felt, whole, 0))[:, None] * normal
        if pumping.ripples is not None:  # Those feel the damping of a uniform precession alone.
            plain = per_kelvin * (local + T * pumping.damping / magnet.moments)
            noise = pumping.ripples.mix(noise, np.sqrt(plain)[:, None] * normals[1])
        if scales.feeds_back:
            noise = noise + self._response(device, m, t, noise, _NOISE_RTOL)[1]
        # That is the variance of one finite difference, over that of the noise.
        gamma = magnet.rates(t, undamped=True)[1]
        variances = (gamma * scales.highest * dt / 2) ** 2 * T * scales.units * per_kelvin
        variance = largest(magnet.comm, variances.max(initial=0)) / (1 + scales.highest)
        chance = np.clip(variance / _ADDED_VARIANCE, _LEAST_CHANCE, 1)
        if np.random.default_rng(_seed(t)).random() < chance:
            for weight, _, rest in self._differences(device, m, t, T, np.sign(normals[2])):
                noise += weight / chance * vectors.tangential(m, rest)
        return noise

    def mean_effect(self, device: Device, m: Array, t: float) -> list[Share]:
        """Return the solutions whose weighted sum the noise adds to every reading."""
        T = self.temperatures(device, t)[1]
        if not anywhere(self._magnet.comm, T.any()):
            return []
        way = np.sign(self._magnet.domain.random_vectors(_seed(t)))
        # The two directions across m make a single node's divergence exact.
        return [
            (weight / 2, self._twin(device, 1), solution)
            for turned in (way, vectors.cross(m, way))
            for weight, solution, _ in self._differences(device, m, t, T, turned)
        ]

    def _differences(
        self, device: Device, m: Array, t: float, T: Array, way: Array
    ) -> list[tuple[float, Solution, Array]]:
        """Return the finite difference's two weights, solutions and fields."""
        magnet = self._magnet
        way = magnet.where_free(vectors.tangential(m, way))
        H = (K_B * T / (MU0 * magnet.moments * _NUDGE))[:, None] * way
        states = (-1.0, m), (1.0, vectors.normalise(m + _NUDGE * way))
        return [(weight, *self._response(device, at, t, H, _MEAN_RTOL)) for weight, at in states]

    def _response(
        self, device: Device, m: Array, t: float, H: Array, rtol: float
    ) -> tuple[Solution, Array]:
        """Return the solution, and the field beyond the uniform damping, when H moves m."""
        twin, solutions = self._twin(device, 1), []

        def field(pumped: Array) -> Array:
            solutions.append(twin.respond(m, t, rtol, pumped))
            return self._magnet.where_free(self._torque(twin, solutions[-1], m, pumped))

        # Without feedback, the first pass will do.
        tol = 20 * rtol if self._scales is None or self._scales.feeds_back else 1e9
        rest = self._pumping.balanced(m, t, H, np.zeros(m.shape), tol, field)
        return solutions[-1], rest

    def _one_way(self, device: Device, m: Array, t: float, sign: int, v: Array) -> Array:
        """Apply Γ, scaled by the moments' roots. With m and H reversed, that is its transpose."""
        roots = np.sqrt(self._magnet.moments)[:, None]
        rate = self._magnet.where_free(vectors.tangential(m, v / roots))
        twin, pumped = self._twin(device, sign), potential(sign * m, rate)
        field = self._torque(twin, twin.respond(sign * m, t, _NOISE_RTOL, pumped), sign * m, pumped)
        return np.asarray(-roots * self._magnet.where_free(field))

    def _damping(self, device: Device, m: Array, t: float, is_symmetric: bool, v: Array) -> Array:
        """Apply the symmetric part of that."""
        forth = self._one_way(device, m, t, 1, v)
        return forth if is_symmetric else (forth + self._one_way(device, m, t, -1, v)) / 2

    def _measure(self, device: Device, m: Array, t: float, gilbert: Array) -> _Scales:
        magnet = self._magnet

        def dot(a: Array, b: Array) -> float:
            return float(total(magnet.comm, np.vdot(a, b)))

        probes = [np.sign(magnet.domain.random_vectors(seed)) for seed in range(3)]
        images = np.array([self._one_way(device, m, t, 1, v) for v in probes])
        gamma = magnet.rates(t, undamped=True)[1][:, None]
        is_symmetric, skew = True, 0.0
        if device.precesses:
            probe = probes[0] + np.array([1.3, 0.9, 1.1])  # Long waves reach furthest.
            forth, back = (self._one_way(device, m, t, sign, probe) for sign in (1, -1))
            is_symmetric = dot(forth - back, forth - back) < _SKEW**2 * dot(
                forth + back, forth + back
            )
            skew = largest(magnet.comm, vectors.longest(gamma * (forth - back))) / 5
        strength = largest(magnet.comm, np.abs(gamma * images).max(initial=0))
        feeds_back = bool(2 * skew + strength**2 > _FEEDBACK)
        units = gilbert + _LEAST_UNIT * np.sqrt((images**2).sum(axis=2).mean(axis=0) / 2)
        weights = np.where(units > 0, units, np.inf)[:, None] ** -0.5

        def scaled(v: Array) -> Array:
            return np.asarray(weights * self._damping(device, m, t, is_symmetric, weights * v))

        highest = _MARGIN * extreme_eigenvalues(scaled, probes[0], dot, 10, _NOISE_RTOL)[1]
        return _Scales(units, highest, is_symmetric, feeds_back)


def _seed(t: float) -> int:
    return int(np.float64(t).view(np.int64)) % 4_000_037
