"""The damped linear response to an oscillating field, in the frequency domain."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.constants import MU0
from femag.core.errors import InputError, warn
from femag.core.parallel import require_alike, total
from femag.core.timing import timed
from femag.core.types import Array, FilePath, Options
from femag.discretisation.stack import shares_of_volume
from femag.elasticity.magnetoelastic import Magnetoelastic
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.fields.field import Field
from femag.fields.mapped import real_and_imaginary
from femag.linalg.krylov import check_options
from femag.model import units
from femag.model.magnet import Magnet
from femag.model.system import System
from femag.model.term import Term
from femag.results.table import Table
from femag.terms.zeeman import Zeeman
from femag.transport.oersted import Oersted
from femag.waves import coupled_response, response
from femag.waves.coupled_waves import CoupledWaves, sounding_body
from femag.waves.driven_modes import DrivenMotions
from femag.waves.equilibrium import Equilibrium, instability, wave_vectors
from femag.waves.wave_equation import Hessian

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_UNITS = {"f": "Hz", "power": "W", "chi_real": "1", "absorption": "1"}


class Response(Table):
    """A `Table` of the linear response, with one row for each frequency `f`.

    `power` is the mean absorbed power in W. `chi_real` and `absorption` are χ′ and χ″ of the
    susceptibility along the drive, χ = χ′ - iχ″ = ∫ Ms h*·v dV / ∫ |h|² dV over the magnet.
    `profiles` holds the complex field v for each row: m moves by the real part of v exp(iωt), or
    with a wave vector by that of v exp(iωt - i k·x). With elastic waves, `displacements` holds the
    u in m that goes with each.
    """

    def __init__(self, f: Array, power: Array, chi: Array, profiles: list[Field]) -> None:
        super().__init__(dict(zip(_UNITS, (f, power, chi.real, -chi.imag), strict=True)), _UNITS)
        self.profiles = profiles
        self.displacements: list[Field] = []

    @property
    def chi(self) -> Array:
        """The complex χ."""
        return self["chi_real"] - 1j * self["absorption"]

    def profile(self, f: float) -> Field:
        """Return the profile of the row that is nearest to a frequency.

        - `f` (Hz): the frequency.
        """
        if not self.profiles:
            raise InputError("this response has kept no profiles; leave out profiles=False")
        return self.profiles[np.abs(self["f"] - checks.number("f", f)).argmin()]

    def plot(
        self,
        *columns: str,
        x: str | None = None,
        path: FilePath | None = None,
        ax: Axes | None = None,
        title: str | None = None,
        cmap: str | None = None,
    ) -> Figure:
        """Draw columns, and return the Matplotlib figure.

        - `columns`: their names; by default the absorbed power.
        - `x`, `path`, `ax`, `title`, `cmap`: as for a `Table`.
        """
        return super().plot(*(columns or ["power"]), x=x, path=path, ax=ax, title=title, cmap=cmap)


@timed("susceptibility")
def susceptibility(
    system: System,
    drive: CoefficientLike,
    frequencies: ArrayLike,
    *,
    k: Sequence[float] | None = None,
    tol: float = 1e-5,
    profiles: bool = True,
    petsc_options: Options | None = None,
) -> Response:
    """Return the steady, damped response to the weak field Re[drive exp(iωt)].

    - `system`: the system, whose m must be a minimum of the energy, as after `minimize`. Under a
      steady current, the response is that of the state of rest beside m.
    - `drive` (A/m): the field's amplitude: a vector, a dict by region, a function of x or a
      `Field`, any of which may be complex. An `Oersted` or a `Zeeman` that is not in the system
      stands for its field. So does a `Magnetoelastic`, whose strain may be complex.
    - `frequencies` (Hz): one or several.
    - `k` (rad/m): in a periodic system, a wave vector. The drive is multiplied by exp(-i k·x).
    - `tol` (1): the residual of the equation at each frequency, over the drive.
    - `profiles`: whether to keep the profiles, which take 48 bytes for each node and frequency.
    - `petsc_options`: a dict for the preconditioner's solver.
    """
    magnet = system.magnet
    domain, comm = magnet.domain, magnet.comm
    f = _frequencies(frequencies)
    require_alike(comm, frequencies=f)
    if not checks.positive("tol", tol) < 1:
        raise InputError(f"tol must lie below 1, not {tol}")
    vector = np.zeros(3)
    if k is not None:
        if len(given := wave_vectors(domain, k)) > 1:
            raise InputError("susceptibility takes one wave vector; call it once for each")
        vector = given[0]
    if vector.any() and isinstance(drive, Oersted):
        raise InputError(
            "an Oersted field is that of a current which repeats with the cell, so it cannot drive "
            "a wave with k ≠ 0; give the field's amplitude as a function of x"
        )
    magnet.rates(magnet.t)  # It asks for α.
    state = Equilibrium(system)
    is_strain = isinstance(drive, Magnetoelastic)
    if is_strain and drive in system.terms:
        raise InputError("a Magnetoelastic that is the drive must not be in the system; remove it")
    h = drive.drive_on(magnet, state.m) if is_strain else _amplitude(drive, magnet)
    square = total(comm, shares_of_volume(domain) @ (np.abs(h) ** 2).sum(axis=1))
    if square == 0 and not is_strain:  # A strain exerts no field on an m along some directions.
        raise InputError("the drive is zero everywhere in the magnet; give its amplitude in A/m")
    equation = state.wave_equation(bool(vector.any()), check_options(petsc_options))
    hessian, motions = Hessian(equation, vector), None
    if not (state.torques.acting or state.is_stable(hessian)):
        raise InputError(instability(vector[None]))
    if state.is_driven:
        motions = DrivenMotions(state, hessian)
        motions.require_decay()

    load, moment = hessian.from_periodic_part(h), magnet.totals()[0]
    is_idle = equation.norms(load[None])[0] ** 2 * moment <= 1e-16 * square * state.mean_Ms
    if is_idle and not is_strain:
        warn("the drive is parallel to m wherever m is free, so it excites nothing")
    omega = 2 * np.pi * f
    body = sounding_body(state)
    waves = None if body is None else CoupledWaves(state, equation, body, vector, is_damped=True)
    solutions: Iterable[tuple[int, Array]]
    if is_idle:
        solutions = enumerate([np.zeros((waves or equation).layout.size, complex)] * len(f))
    elif waves is not None:
        waves.inertia.warn_if_coarse(omega.max())
        solutions = coupled_response.solve(waves, load, omega, tol)
    else:
        solutions = response.solve(motions.problem if motions else hessian, load, omega, tol)
    overlaps = np.zeros(len(f), complex)
    fields = {}
    displacements = {}
    for i, z in solutions:
        overlaps[i] = moment * np.vdot(load, z[: len(load)])
        if profiles:
            fields[i] = Field(domain, hessian.periodic_part(z[: len(load)]), "response", "1")
        if profiles and waves is not None:
            displacements[i] = waves.body.as_field(waves.periodic_parts(z)[1])
    overlaps = total(comm, overlaps)
    power = -MU0 * np.pi * f * overlaps.imag
    result = Response(f, power, overlaps / (square or 1.0), [fields[i] for i in sorted(fields)])
    result.displacements = [displacements[i] for i in sorted(displacements)]
    return result


def _frequencies(given: Any) -> Array:
    f = checks.array("frequencies", [given] if np.isscalar(given) else given, (-1,))
    if not len(f) or f.min() < 0:
        raise InputError(
            f"frequencies must be one or more numbers of at least 0, not {checks.show(given)}; for "
            "the other sense of rotation, take the complex conjugate of the drive"
        )
    if 0 < f.max() < 1e4:
        warn(f"frequencies are in Hz, and {f.max():g} looks like GHz")
    return f


def _amplitude(drive: CoefficientLike, magnet: Magnet) -> Array:
    """Return the complex field at the nodes."""
    steady = "the drive must not depend on t: give its amplitude, which is multiplied by exp(iωt)"
    if isinstance(drive, Term):
        if not isinstance(drive, Zeeman | Oersted):
            raise InputError(
                f"the drive must be a field, a Zeeman, Oersted or Magnetoelastic, not {drive!r}"
            )
        if (part := drive.bind_to_magnet(magnet)).signals():
            raise InputError(steady)
        return part.field(magnet.m, magnet.t).astype(complex)
    units.advise_fields("drive", drive, "A/m", direction=False)
    parts = []
    for own in real_and_imaginary(drive):
        value = units.convert_fields(own, "A/m")
        coefficient = Coefficient("drive", value, (3,), magnet.domain, magnet.Ms)
        if coefficient.varies:
            raise InputError(steady)
        parts.append(coefficient.nodes())
    return parts[0] + 1j * parts[1]
