"""The small oscillations about an equilibrium, by Rayleigh and Ritz's method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.parallel import concatenate, largest, require_alike, total
from femag.core.timing import timed
from femag.core.types import Array, FilePath, Options
from femag.elasticity.deformation import Deformation
from femag.elasticity.elasticity import deformations
from femag.fields.field import Field
from femag.linalg.krylov import check_options
from femag.model.system import System
from femag.pictures import figures
from femag.results.table import Table
from femag.waves import coupled_modes, davidson
from femag.waves.absorption import ReducedResponse
from femag.waves.coupled_response import UniformResponse
from femag.waves.coupled_waves import CoupledWaves, sounding_body
from femag.waves.davidson import Unstable
from femag.waves.driven_modes import DrivenMotions
from femag.waves.equilibrium import Equilibrium, instability, wave_vectors
from femag.waves.subspace import Subspace
from femag.waves.wave_equation import MAX_DENSE, Hessian, WaveEquation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A curvature below this, over Ms, counts as zero.
_FLAT = 1e-8
#: With less of its energy in the magnet, a mode is all elastic.
_SILENT = 1e-14
#: Up to this many amplitudes, dense matrices find the modes near a frequency faster.
_MAX_DENSE_NEAR = 500


@dataclass(frozen=True)
class Modes:
    """Eigenmodes, from the lowest of the undamped `frequencies` up, in Hz.

    `linewidths` are the full widths at half maximum in Hz, to first order in α. `modes` are
    complex fields v with a largest length of 1; m oscillates as the real part of v exp(iωt).
    A Bloch mode is the periodic part of its wave, which is the real part of v exp(iωt - i k·x).
    Under a current, or with spin pumping, both figures are those of the damped motion. A mode that
    grows has a negative linewidth.

    With elastic waves, `displacements` are the u in m that go with each v, and `magnetic_shares`
    the shares of the energy that lie in the magnet. A mode that leaves m at rest has a largest u of
    1 nm. The frequencies include the effect of absorbing faces.
    """

    frequencies: Array
    linewidths: Array
    modes: list[Field] = field(repr=False)
    _response: ReducedResponse | DrivenMotions | UniformResponse | None = field(repr=False)
    displacements: list[Field] | None = field(default=None, repr=False)
    magnetic_shares: Array | None = field(default=None, repr=False)

    @property
    def complex_frequencies(self) -> Array:
        """Each mode's ω / 2π in Hz. The imaginary part is half the linewidth."""
        return self.frequencies + 0.5j * self.linewidths

    def absorption(self, direction: Sequence[float], frequencies: ArrayLike | None = None) -> Table:
        """Return χ″ for a uniform drive, as the columns `f` and `absorption`.

        It is that of `fm.susceptibility`, up to the frequency of the highest of these modes. With
        `near`, it has only these modes' lines.

        - `direction`: that of the driving field.
        - `frequencies` (Hz): where to evaluate it; by default from zero to past the highest mode.
        """
        if self._response is None:
            raise InputError(
                "a uniform drive excites no wave with k ≠ 0; for a drive with that wave vector, "
                "use fm.susceptibility(..., k=)"
            )
        if isinstance(self._response, ReducedResponse) and not self._response.is_damped:
            raise InputError("an absorption spectrum needs damping; give the system alpha > 0")
        f = (
            np.linspace(0, 1.1 * self.frequencies[-1], 4001)[1:]
            if frequencies is None
            else checks.array("frequencies", frequencies, (-1,))
        )
        unit = checks.direction("direction", direction)
        chi = np.zeros(len(f), complex)
        if f.any():  # A static field loses no energy, even along a flat direction.
            chi[f != 0] = self._response.susceptibility(unit, 2 * np.pi * f[f != 0])
        return Table({"f": f, "absorption": -chi.imag}, {"f": "Hz", "absorption": "1"})


@dataclass(frozen=True)
class Bands:
    """The Bloch modes at several wave vectors `k`, in rad/m. `bands[i]` are the `Modes` at one.

    `frequencies` and `linewidths`, in Hz, have one row for each k and one column for each band.
    They are NaN where the mask `unstable` says that waves of that k lower the energy.
    """

    k: Array
    frequencies: Array
    linewidths: Array
    unstable: Array
    _modes: list[Modes | None] = field(repr=False)

    def __len__(self) -> int:
        return len(self.k)

    def __getitem__(self, index: int) -> Modes:
        modes = self._modes[index]
        if modes is None:
            raise InputError(instability(self.k[[index]]))
        return modes

    def plot(
        self,
        path: FilePath | None = None,
        *,
        ax: Axes | None = None,
        title: str | None = None,
        cmap: str | None = None,
    ) -> Figure:
        """Draw the bands over k, or over the distance along the list if that is no straight line.

        - `path`: where to save the picture, if anywhere.
        - `ax`: Matplotlib's axes to draw into, such as those of a `Dispersion`'s plot.
        - `title`: a title.
        - `cmap`: one of Matplotlib's colour maps, for the lines.
        """
        longest = self.k[np.linalg.norm(self.k, axis=1).argmax()]
        direction = longest / (np.linalg.norm(longest) or 1)
        direction *= np.sign(direction[np.abs(direction).argmax()])
        name = "k"
        along = self.k @ direction
        if not np.allclose(np.outer(along, direction), self.k, 0, 1e-6 * np.abs(longest).max()):
            steps = np.linalg.norm(np.diff(self.k, axis=0), axis=1)
            name = "distance in k"
            along = np.append(0, np.cumsum(steps))
        order = np.argsort(along, kind="stable")
        curves = (name, "rad/m", along[order]), ("f", "Hz", self.frequencies[order])
        figure = figures.family(*curves, ax, title, cmap)
        if path is not None:
            figures.save(figure, path)
        return figure


@overload
def eigenmodes(
    system: System,
    count: int = 10,
    *,
    near: float | None = None,
    k: Sequence[float] | None = None,
    petsc_options: Options | None = None,
) -> Modes: ...


@overload
def eigenmodes(
    system: System,
    count: int = 10,
    *,
    near: float | None = None,
    k: ArrayLike,
    petsc_options: Options | None = None,
) -> Modes | Bands: ...


@timed("eigenmodes")
def eigenmodes(
    system: System,
    count: int = 10,
    *,
    near: float | None = None,
    k: ArrayLike | None = None,
    petsc_options: Options | None = None,
) -> Modes | Bands:
    """Return `count` modes of the linearised equation about the present m: by default the lowest.

    - `system`: the system, whose m must be a minimum of the energy, as after `minimize`. Under a
      steady current, the modes are those of the state of rest beside m.
    - `count`: the number of modes.
    - `near` (Hz): a frequency, for the modes that lie nearest to it.
    - `k` (rad/m): a wave vector along a periodic system's periodic directions, for the Bloch waves
      that travel along it. A list of wave vectors gives `Bands`.
    - `petsc_options`: a dict for the preconditioner's solver.
    """
    magnet = system.magnet
    domain = magnet.domain
    comm = magnet.comm
    free = int(total(comm, magnet.where_free(np.ones(domain.size)).sum()))
    for body in deformations(system.bound_terms().contributions):
        free += int(total(comm, (~body.medium.held).sum())) * len(body.equations)
    if checks.count("count", count) > free:
        raise InputError(
            f"count = {count} is more than the mesh's {free} modes; pass count={free} or less"
        )
    if near is not None and 0 < checks.positive("near", near) < 1e4:
        warn(f"near = {near:g} is in Hz, and looks like GHz")
    require_alike(comm, near=near)
    options = check_options(petsc_options)
    vectors = np.zeros((1, 3)) if k is None else wave_vectors(domain, k)
    state = Equilibrium(system)
    equation = state.wave_equation(bool(vectors.any()), options)
    search = _Search(state, equation, count, near)
    found = [search(vector) for vector in vectors]
    unstable = np.array([modes is None for modes in found])
    if k is None or np.ndim(k) == 1:
        if found[0] is None:
            raise InputError(instability(vectors))
        return found[0]
    if unstable.any():
        warn(f"{instability(vectors[unstable])}. The frequencies there are NaN")
    values = [
        np.full((2, count), np.nan) if m is None else (m.frequencies, m.linewidths) for m in found
    ]
    frequencies, linewidths = np.swapaxes(values, 0, 1)
    return Bands(vectors, frequencies, linewidths, unstable, found)


class _Search:
    """Finds the modes at one wave vector after another, or `None` where the state is unstable."""

    def __init__(
        self, state: Equilibrium, equation: WaveEquation, count: int, near: float | None
    ) -> None:
        self._state = state
        self._equation = equation
        self._count = count
        self._body = sounding_body(state)
        self._has_warned = False
        self._target = 2 * np.pi * (near or 0)
        size = equation.layout.global_size
        self._dense = size <= max(MAX_DENSE if near is None else _MAX_DENSE_NEAR, 20 * count)
        #: The periodic parts of the last k's lowest modes, from which the next search starts.
        self._last: list[Array] = []

    def __call__(self, k: Array) -> Modes | None:
        equation = self._equation
        hessian = Hessian(self._equation, k)
        if self._body is not None:
            return self._coupled(self._body, k) if self._state.is_stable(hessian) else None
        if self._state.is_driven:
            if not (self._state.torques.acting or self._state.is_stable(hessian)):
                return None
            motions = DrivenMotions(self._state, hessian)
            omega, shapes = motions.modes(self._count, self._target)
            fields = _as_fields(self._state, shapes)
            uniform = None if k.any() else motions
            return Modes(np.abs(omega.real) / (2 * np.pi), omega.imag / np.pi, fields, uniform)
        try:
            if self._dense:
                A = hessian.dense
                G = np.diag(concatenate(equation.comm, equation.gyration))
                basis = np.eye(len(A))[:, equation.layout.own_numbers]
            elif self._state.is_stable(hessian):
                space = self._iterate(hessian)
                A = space.A
                G = space.G
                basis = space.vectors
            else:
                return None
            omega, mix, still = _ritz(self._state, A, G)
        except Unstable:
            return None
        chosen = np.sort(np.argsort(np.abs(omega * ~still - self._target))[: self._count])
        shapes = np.array([hessian.periodic_part(x) for x in mix[:, chosen].T @ basis])
        response = None
        if not k.any():
            highest = None if self._target else (omega * ~still)[chosen].max()
            response = ReducedResponse(self._state, hessian, basis, highest)
        return _describe(self._state, shapes, omega[chosen], still[chosen], response)

    def _coupled(self, body: Deformation, k: Array) -> Modes:
        """Return the modes of the magnet and of an elastic body together."""
        given = self._state, self._equation, body, k
        waves = CoupledWaves(*given, is_damped=False)
        found = coupled_modes.find(waves, self._count, self._target)
        self._has_warned = self._has_warned or waves.inertia.warn_if_coarse(found.omega.real.max())
        modes = []
        displacements = []
        for i, (z, share) in enumerate(zip(found.vectors, found.magnetic_shares, strict=True)):
            v, u = waves.periodic_parts(z)
            if share > _SILENT:
                factor = _normalising_factor(self._state, v)
            else:
                v = 0 * v
                factor = 1e-9 / largest(waves.comm, np.linalg.norm(u, axis=1).max(initial=0))
            modes.append(Field(self._equation.domain, factor * v, f"mode_{i}", "1"))
            displacements.append(body.as_field(factor * u, f"displacement_{i}"))
        response = None
        if not k.any():
            response = UniformResponse(CoupledWaves(*given, is_damped=True), self._state.mean_Ms)
        widths = found.omega.imag / np.pi
        frequencies = found.omega.real / (2 * np.pi)
        return Modes(frequencies, widths, modes, response, displacements, found.magnetic_shares)

    def _iterate(self, hessian: Hessian) -> Subspace:
        if self._target:
            found = davidson.nearest(hessian, self._count, self._target)
        else:
            start = np.array([hessian.from_periodic_part(u) for u in self._last])
            found = davidson.lowest(hessian, self._count, start)
            self._last = [hessian.periodic_part(x) for x in found]
        space = Subspace(hessian, 2 * len(found))
        space.extend(found)
        # A flat direction shows only together with the same motion in reverse.
        reverse = [hessian.from_periodic_part(hessian.periodic_part(x).conj()) for x in found]
        space.extend(np.array(reverse))
        return space


def _ritz(state: Equilibrium, A: Array, G: Array) -> tuple[Array, Array, Array]:
    """Solve A v = ω G v. Returns each ω > 0 from the lowest, each v, and whether it is still."""
    Ms = state.landscape.Ms
    curvatures, axes = np.linalg.eigh(A)
    if curvatures[0] <= -state.flat:
        raise Unstable
    # A torque that is left over bends a flat direction by up to its own size.
    flat = curvatures < state.torque + _FLAT * Ms
    axes /= np.sqrt(np.where(flat, _FLAT * Ms / 100, curvatures))
    inverse, turn = (part[..., ::-1] for part in np.linalg.eigh(axes.conj().T @ G @ axes))
    turn = turn[:, inverse > 0]
    inverse = inverse[inverse > 0]
    # Half of an oscillation's energy lies along each of two axes. If one is flat, it has none.
    still = (np.abs(turn[flat]) ** 2).sum(axis=0) > 0.25
    return 1 / inverse, axes @ turn / np.sqrt(inverse), still  # Now vᴴ G v = 1.


def _describe(
    state: Equilibrium, shapes: Array, omega: Array, still: Array, response: ReducedResponse | None
) -> Modes:
    """Return the modes with these nodal shapes."""
    weights = state.landscape.shares * state.alpha / state.gamma
    dampings = total(state.landscape.comm, (np.abs(shapes) ** 2).sum(axis=2) @ weights)
    frequencies = np.where(still, 0.0, omega / (2 * np.pi))
    return Modes(frequencies, omega * dampings / np.pi, _as_fields(state, shapes), response)


def _as_fields(state: Equilibrium, shapes: Array) -> list[Field]:
    """Return nodal shapes with a largest length of 1."""
    domain = state.landscape.domain
    scaled = (v * _normalising_factor(state, v) for v in shapes)
    return [Field(domain, v, f"mode_{i}", "1") for i, v in enumerate(scaled)]


def _normalising_factor(state: Equilibrium, v: Array) -> complex:
    """Return it with a phase that makes the real part large, alike on any number of ranks."""
    landscape = state.landscape
    pattern = 1 + landscape.domain.random_vectors(6) / 2
    square = total(landscape.comm, landscape.shares @ (v * v * pattern).sum(axis=1))
    phase = np.exp(-0.5j * np.angle(square))
    sign = landscape.dot((v * phase).real.copy(), pattern)
    return complex(phase * np.copysign(1 / landscape.longest(np.abs(v)), sign))
