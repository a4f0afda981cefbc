"""A sparse, positive definite stand-in for the Hessian of the energy."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from femag.codegen.jit import kernel
from femag.core.errors import ConvergenceError
from femag.core.parallel import largest
from femag.core.types import Array, Options
from femag.linalg import backends, sparse, vectors
from femag.linalg.linear_field import LinearField
from femag.linalg.tangent import TangentSystem
from femag.linalg.tangent_cg import TangentCG
from femag.model import bonds
from femag.model.capabilities import HasSprings
from femag.model.contribution import Contribution
from femag.model.effective_field import EffectiveField

#: The curvature, over Ms, that holds a fixed node.
_RIGID = 1e12
#: Up to this exchange field, over Ms, the rounding of 32 bits stays far below the soft curvatures.
_SINGLE_UP_TO = 300.0


class Preconditioner:
    """Exchange and couplings, plus the positive part of each node's own curvature."""

    def __init__(self, field: EffectiveField, shares: Array, options: Options, large: bool) -> None:
        domain = field.magnet.domain
        exchange, self._tensors = stand_in_parts(field)
        self._exchange = exchange
        self._options = options
        self._weights = shares * domain.global_size / field.magnet.largest_Ms
        plain = options or domain.comm.size > 1 or not backends.current().has_factors
        stiffest = np.abs(exchange.scalar.data).max(initial=0) / field.magnet.largest_Ms
        precision = np.float32 if large and stiffest < _SINGLE_UP_TO else np.float64
        self._kernel = None if plain else TangentCG(exchange.scalar, self._weights, precision)
        self._shift, self._magnet = 0.0, field.magnet
        self._at: Array | None = None

    @cached_property
    def _system(self) -> TangentSystem:
        return TangentSystem("the minimiser's preconditioner", self._exchange, True, self._options)

    def _fill(self, m: Array, field: Array, shift: float) -> None:
        frames = (self._kernel or self._system).align(m)
        along = vectors.dots(m, field - self._exchange.product(m))
        if self._magnet.fixed is not None:
            along[self._magnet.fixed] = _RIGID * self._magnet.largest_Ms
        curvature = _curvature(frames, self._tensors, along, shift, self._weights)
        if self._kernel is None:
            self._system.fill(curvature, self._weights)
        else:
            self._kernel.fill(curvature)
        self._at, self._shift = m, shift

    def solve(self, m: Array, field: Array, v: Array, shift: float, rtol: float) -> Array:
        """Solve for the tangent part of v, at m and its `field`, with `shift` A/m added."""
        if self._at is not m or self._shift != shift:
            self._fill(m, field, shift)
        load = self._magnet.where_free(v * self._weights[:, None])
        if (solution := (self._kernel or self._system).solve(load, rtol)) is None:
            if self._kernel is not None:  # PETSc's factor is the sturdier on a poor mesh.
                self._kernel = self._at = None
                return self.solve(m, field, v, shift, rtol)
            raise ConvergenceError(
                f"{self._system.solver.failure}; try other petsc_options, or method='bb'"
            )
        return self._magnet.where_free(solution)


def stand_in_parts(field: EffectiveField) -> tuple[LinearField, Array]:
    """Return the exchange with the couplings, and each node's own tensor of all other terms.

    The tensors' symmetric parts are given as xx, yy, zz, xy, yz, zx.
    """
    domain = field.magnet.domain
    stiff = [part for part in field.contributions if _is_laplacian(part)]
    springs: dict[object, csr_array] = {
        part: part.springs
        for part in field.contributions
        if isinstance(part, HasSprings) and part.springs is not None and part not in stiff
    }
    scalar = sum(springs.values(), field.linear_part(stiff).scalar)
    tensors = np.zeros((domain.size, 3, 3), np.float32)
    anchors = bonds.anchors(field.magnet, field.contributions)
    if anchors is not None:  # With those, the sublattices' exchange is a sum of squares too.
        scalar = csr_array(
            scalar - csr_array(sparse.block_diagonal(domain, anchors[:, None, None]))
        )
        tensors[:, range(3), range(3)] = anchors[:, None]
    exchange = LinearField(domain, scalar)
    for part in field.contributions:
        if part.linear is not None:
            tensors += part.linear.on_site()
            if part not in stiff and domain.size:
                diagonal = part.linear.scalar.diagonal(domain.offset)
                if part in springs:
                    diagonal = diagonal - springs[part].diagonal(domain.offset)
                tensors[:, range(3), range(3)] += diagonal[:, None]
    entries = np.empty((domain.size, 6), np.float32)
    for k, (a, b) in enumerate(((0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (2, 0))):
        entries[:, k] = (tensors[:, a, b] + tensors[:, b, a]) / 2
    return exchange, entries


def _is_laplacian(part: Contribution) -> bool:
    """Tell whether the scalar part of a field is like exchange: zero for a uniform m."""
    if part.linear is None:
        return False
    scalar = part.linear.scalar
    sizes = [np.abs(scalar.sum(axis=1)).max(initial=0), np.abs(scalar.data).max(initial=0)]
    sums, entries = largest(part.domain.comm, np.array(sizes))
    return bool(sums < 1e-9 * entries)


@kernel
def _curvature(frames: Array, tensors: Array, along: Array, shift: float, weights: Array) -> Array:
    """Return m·H − Tᵀ B T for each node, with its eigenvalues raised to zero, then shifted."""
    out = np.empty((len(along), 2, 2))
    for i in range(len(along)):
        xx = yy = along[i]
        off = 0.0
        for p in range(3):
            q = (p + 1) % 3
            u, s = frames[i, 0, p], frames[i, 0, q]
            v, t = frames[i, 1, p], frames[i, 1, q]
            xx -= u * (tensors[i, p] * u + 2 * tensors[i, 3 + p] * s)
            yy -= v * (tensors[i, p] * v + 2 * tensors[i, 3 + p] * t)
            off -= tensors[i, p] * u * v + tensors[i, 3 + p] * (u * t + v * s)
        mean = (xx + yy) / 2
        half = (xx - yy) / 2
        radius = np.sqrt(half**2 + off**2) + 1e-300
        high, low = max(mean + radius, 0) + shift, max(mean - radius, 0) + shift
        mean, factor = weights[i] * (high + low) / 2, weights[i] * (high - low) / (2 * radius)
        out[i, 0, 0], out[i, 1, 1] = mean + factor * half, mean - factor * half
        out[i, 0, 1] = out[i, 1, 0] = factor * off
    return out
