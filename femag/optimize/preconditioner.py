"""A sparse, positive definite stand-in for the Hessian of the energy."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from femag.codegen.jit import kernel
from femag.core.errors import ConvergenceError
from femag.core.parallel import largest
from femag.core.types import Array, Options
from femag.linalg import backends, vectors
from femag.linalg.linear_field import LinearField
from femag.linalg.tangent import TangentSystem, transport_frames
from femag.linalg.tangent_cg import TangentCG
from femag.model.capabilities import HasSprings
from femag.model.contribution import Contribution
from femag.model.effective_field import EffectiveField

#: The curvature, over Ms, that holds a fixed node.
_RIGID = 1e12


class Preconditioner:
    """Exchange and couplings, plus the positive part of each node's own curvature."""

    def __init__(self, field: EffectiveField, shares: Array, options: Options) -> None:
        domain = field.magnet.domain
        stiff = [part for part in field.contributions if _is_laplacian(part)]
        springs: dict[object, csr_array] = {
            part: part.springs
            for part in field.contributions
            if isinstance(part, HasSprings) and part.springs is not None and part not in stiff
        }
        self._exchange = exchange = LinearField(
            domain, sum(springs.values(), field.linear_part(stiff).scalar)
        )
        self._options, self._frames = options, np.zeros((domain.size, 2, 3))
        plain = options or domain.comm.size > 1 or not backends.current().has_factors
        self._kernel = None if plain else TangentCG(exchange.scalar)
        tensors = np.zeros((domain.size, 3, 3))
        for part in field.contributions:
            if part.linear is not None:
                tensors += part.linear.on_site()
                if part not in stiff and domain.size:
                    diagonal = part.linear.scalar.diagonal(domain.offset)
                    if part in springs:
                        diagonal = diagonal - springs[part].diagonal(domain.offset)
                    tensors += np.multiply.outer(diagonal, np.eye(3))
        self._tensors = tensors.astype(np.float32)
        self._weights = shares * domain.global_size / field.magnet.largest_Ms
        self._shift, self._magnet = 0.0, field.magnet
        self._at: Array | None = None

    @cached_property
    def _system(self) -> TangentSystem:
        return TangentSystem("the minimiser's preconditioner", self._exchange, True, self._options)

    def _fill(self, m: Array, field: Array, shift: float) -> None:
        if self._kernel is None:
            self._frames = self._system.align(m)
        else:
            transport_frames(self._frames, m)
        along = vectors.dots(m, field - self._exchange.product(m))
        if self._magnet.fixed is not None:
            along[self._magnet.fixed] = _RIGID * self._magnet.largest_Ms
        curvature = _curvature(self._frames, self._tensors, along, shift, self._weights)
        if self._kernel is None:
            self._system.fill(curvature, self._weights)
        else:
            self._kernel.fill(self._frames, curvature, self._weights)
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
            u = v = 0.0
            for q in range(3):
                u += tensors[i, p, q] * frames[i, 0, q]
                v += tensors[i, p, q] * frames[i, 1, q]
            xx -= frames[i, 0, p] * u
            yy -= frames[i, 1, p] * v
            off -= (frames[i, 0, p] * v + frames[i, 1, p] * u) / 2
        mean = (xx + yy) / 2
        half = (xx - yy) / 2
        radius = np.sqrt(half**2 + off**2) + 1e-300
        high, low = max(mean + radius, 0) + shift, max(mean - radius, 0) + shift
        mean, factor = weights[i] * (high + low) / 2, weights[i] * (high - low) / (2 * radius)
        out[i, 0, 0], out[i, 1, 1] = mean + factor * half, mean - factor * half
        out[i, 0, 1] = out[i, 1, 0] = factor * off
    return out
