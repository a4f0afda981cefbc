"""The Hessian at a well or a saddle: its lowest modes, its determinant, and the growth from it.

Vectors are the two tangent components at each free node, weighted with the roots of the moments,
and a set of them are the rows of an array. Curvatures are in A/m.
"""

import numpy as np
import scipy
import scipy.sparse as sp

from femag.core.errors import ConvergenceError
from femag.core.parallel import concatenate
from femag.core.types import Array
from femag.optimize.landscape import Landscape
from femag.rates.factor import Factor, Raised
from femag.waves.subspace import whitening
from femag.waves.wave_equation import WaveEquation

#: Up to this many unknowns, the Hessian is a dense matrix, and its determinant is exact.
_MOST_DENSE = 1000
#: So many of the lowest modes are known one by one.
_LOW = 6
#: Their residual, over the highest of their curvatures.
_RESIDUAL = 3e-3
_MAX_STEPS = 300
#: The sparse stand-in has at least this curvature added, over Ms, to be positive.
_LEAST_SHIFT = 0.01
#: A sample of the determinant's logarithm has settled once a step changes it by less than this.
_SETTLED = 0.01
_MOST_LANCZOS_STEPS = 40


class Stationary:
    """`curvatures` and `modes` are the lowest. `rest` is the log of the product of all others.

    For a large system, each of the `samples` is a random estimate of what `rest` still lacks.
    Those of two states have much of their noise in common.
    """

    def __init__(self, landscape: Landscape, m: Array) -> None:
        magnet = landscape.terms.magnet
        self.m = m
        field = landscape.field(m)
        with magnet.showing(magnet.state_with(m)):
            self.space = WaveEquation(landscape.terms, field, landscape.flat, False, {}, real=True)
        self._hessian = landscape.hessian(m, field)
        #: A curvature is uncertain by the torque that is left, in A/m.
        self.noise = landscape.flat + 2 * float(self.space.norms(self.of_nodes(field)[None])[0])
        self.samples: list[float] = []
        self.is_exact = self.space.layout.global_size <= _MOST_DENSE
        if self.is_exact:
            self._take_dense()
        else:
            self._take_sparse(_LEAST_SHIFT * landscape.Ms)

    def of_nodes(self, v: Array) -> Array:
        """Return the vector of the tangent part of a nodal array."""
        return self.space.from_nodes(v).real

    def to_nodes(self, x: Array) -> Array:
        """Undo that."""
        return self.space.to_nodes(x).real.copy()

    def _products(self, x: Array) -> Array:
        return np.array([self.of_nodes(self._hessian(self.to_nodes(row))) for row in x])

    def _take_dense(self) -> None:
        layout = self.space.layout
        rows = self._products(np.eye(layout.global_size)[:, layout.own_numbers]).T
        matrix = concatenate(layout.comm, rows)
        curvatures, modes = np.linalg.eigh(matrix + matrix.T)
        curvatures /= 2
        modes = modes[layout.own_numbers].T
        self.curvatures = curvatures[:_LOW]
        self.modes = modes[:_LOW]
        self.rest = float(np.log(np.abs(curvatures[_LOW:])).sum())
        sizes = np.abs(curvatures) + np.abs(self.curvatures).max()
        self._precondition = lambda x: (self.space.products(x, modes) / sizes) @ modes

    def _take_sparse(self, shift: float) -> None:
        space = self.space
        stand_in = sp.csr_array((space.near(np.zeros(3)) + space.rough).real)
        factors: list[Factor] = []
        while not factors or factors[-1].negatives:
            shifts = np.full(stand_in.shape[0], shift * 4 ** len(factors))
            factors.append(Factor(space.comm, stand_in + space.diagonal(shifts)))
        positive = factors[-1]
        self._precondition = lambda x: np.array([positive.solve(row) for row in x])
        self._find_lowest()
        # Both are raised alike along the lowest modes, and then differ only by the far field.
        level = 2 * np.abs(self.curvatures).max() + shift
        raised = (Raised(space.comm, own, self.modes, level - self.curvatures) for own in factors)
        self._factor = next(own for own in raised if own.is_positive)
        self.rest = self._factor.log_determinant - len(self.modes) * float(np.log(level))

    def _extended(self, basis: Array, images: Array, new: Array) -> tuple[Array, Array]:
        """Return an orthonormal basis with some more directions, and the Hessian's images of it."""
        space = self.space
        for _ in range(2):
            lengths = space.norms(new)
            new = new - space.products(basis, new).T @ basis
            new = new[space.norms(new) > 1e-8 * lengths]
            if not len(new):
                return basis, images
            new = whitening(space.products(new, new)) @ new
        return np.vstack([basis, new]), np.vstack([images, self._products(new)])

    def _find_lowest(self) -> None:
        """Find them by Davidson's method."""
        space = self.space
        basis = images = np.empty((0, space.layout.size))
        new = self._precondition(self._precondition(space.random(_LOW + 2).real))
        for _ in range(_MAX_STEPS):
            basis, images = self._extended(basis, images, new)
            curvatures, mix = np.linalg.eigh(space.products(basis, images))
            kept = mix[:, : 6 * _LOW].T
            basis, images = kept @ basis, kept @ images
            self.curvatures = curvatures[:_LOW]
            self.modes = basis[:_LOW]
            residuals = images[:_LOW] - self.curvatures[:, None] * self.modes
            # The stiffer a mode, the less its exact shape matters.
            sizes = np.abs(self.curvatures)
            active = space.norms(residuals) > _RESIDUAL * (sizes.max() + 10 * sizes)
            if not active.any():
                return
            new = self._precondition(residuals[active])
        raise ConvergenceError("the lowest curvatures of a state on the path do not converge")

    def mix_lowest(self, mix: Array) -> None:
        """Replace the first modes, which are nearly degenerate, by the mixes in some columns."""
        count = len(mix)
        self.modes = np.vstack([mix.T @ self.modes[:count], self.modes[count:]])
        self.curvatures = np.append(self.curvatures[:count] @ mix**2, self.curvatures[count:])

    def add_sample(self) -> None:
        """Estimate tr log(P⁻¹ H) with the stand-in P, by Lanczos's method from a random vector."""
        if self.is_exact:
            self.samples.append(0.0)
            return
        space = self.space
        probe = space.components(np.sign(space.domain.random_vectors(100 + len(self.samples)))).real
        # The basis is orthonormal under P. Each vector comes with its image under P.
        basis = images = np.empty((0, len(probe)))
        v, image = probe, self._factor.product(probe)
        lengths, diagonal, overlaps = [], [], []
        estimate = np.inf
        for _ in range(_MOST_LANCZOS_STEPS):
            lengths.append(np.sqrt(max(space.products(v[None], image[None])[0, 0], 0)))
            if len(lengths) > 1 and lengths[-1] < 1e-8:
                break
            basis = np.vstack([basis, v / lengths[-1]])
            images = np.vstack([images, image / lengths[-1]])
            v = basis[-1:]
            image = self._products(v)[0] + self._factor.extra(v[0])
            weights = space.products(basis, image[None])[:, 0]
            diagonal.append(weights[-1])
            overlaps.append(space.products(v, probe[None])[0, 0])
            values, axes = scipy.linalg.eigh_tridiagonal(diagonal, lengths[1:])
            before = estimate
            estimate = lengths[0] * (overlaps @ axes) @ (np.log(np.abs(values)) * axes[0])
            if abs(estimate - before) < _SETTLED:
                break
            image -= weights @ images
            v = self._factor.solve(image)
        self.samples.append(float(estimate))

    def growth_rate(self, curvatures: Array, alpha: Array, gamma: Array) -> float:
        """Return the rate, in 1/s, at which the damped motion leaves a saddle.

        The lowest modes have the given curvatures, of which one is negative. α and γ are nodal.
        """
        space = self.space
        alpha, gamma = (space.for_both(own)[None] for own in (alpha, gamma))

        def turned(x: Array) -> Array:
            """Return m × x."""
            return (x.reshape(len(x), -1, 2)[..., ::-1] * [-1, 1]).reshape(x.shape)

        basis = images = np.empty((0, space.layout.size))
        new = self.modes[[curvatures.argmin()]]
        rate = 0.0
        for _ in range(_MAX_STEPS // 10):
            basis, images = self._extended(basis, images, np.vstack([new, turned(new)]))
            changes = space.products(basis, self.modes) * (curvatures - self.curvatures)
            stiffness = images + changes @ self.modes
            friction = (alpha * basis + turned(basis)) / gamma
            pencil = (space.products(basis, own) for own in (stiffness, -friction))
            rates, motions = scipy.linalg.eig(*pencil)
            best = np.where(np.isfinite(rates), rates.real, -np.inf).argmax()
            before, rate = rate, float(rates[best].real)
            if abs(rate - before) < 1e-3 * abs(rate) and len(basis) > 2 * _LOW:
                break
            residual = motions[:, best].real @ (stiffness + rate * friction)
            new = self._precondition(residual[None])
            new = np.vstack([new, self.modes]) if len(basis) <= 2 else new
        return max(rate, 1e-300)
