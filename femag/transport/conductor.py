"""The transport parameters of a material, and their values on the cells of a device."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.constants import HBAR
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, collective, extremes
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.links import Links
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.fields.live import Live
from femag.mesh.selection import Region
from femag.model.parameters import Parameter, Setting, Settings
from femag.operators.transport import Material
from femag.transport import thin_layers
from femag.transport.composition import Composition

#: Each rate is given as a time (or J), or as a length λ with rate = 2 D0 / λ².
_PAIRS = (("tau_sf", "lambda_sf"), ("J", "lambda_J"), ("tau_phi", "lambda_phi"))
_RATES = ("flip", "precession", "dephasing")
_OF_MAGNETS: tuple[str, ...] = ("precession", "dephasing", "beta", "beta_prime", "amr", "theta_ah")
#: D0 / C0 of Valet-Fert materials. Only where it is equal is their spin potential continuous.
_EINSTEIN = 1e-9
#: An infinite time or length is stored as this, since coefficients are finite.
_ENDLESS = 1e100
#: The collinear limit is a dephasing length of so many metres, or as much faster than the spin
#: flip. It is within half a percent of no length at all.
_AT_ONCE, _FASTER = 1e-11, 1e4


class _Scale(Parameter):
    def prepare(self, value: CoefficientLike) -> CoefficientLike:
        return _ENDLESS if isinstance(value, float) and value == math.inf else value


class Conductor(Settings):
    """A material in the spin-diffusion model. Its `parameters` are these keywords.

    - `C0` (A/(V m)): half the conductivity.
    - `D0` (m²/s): the diffusion constant.
    - `tau_sf` (s), `lambda_sf` (m): the spin flip, as a time or as the length √(2 D0 τ).
    - `J` (J), `lambda_J` (m): a magnet's exchange coupling, or the length √(2 D0 ħ / J).
    - `tau_phi` (s), `lambda_phi` (m): a magnet's dephasing, as a time or a length.
      With neither this nor J, a magnet absorbs the spin across m at once.
    - `beta`, `beta_prime` (1): the polarisations of a magnet's conductivity and diffusion.
    - `theta` (1): the spin Hall angle.
    - `amr` (1): a magnet's anisotropic magnetoresistance, (ρ∥ - ρ⊥) / ρ⊥. `C0` is that across m.
    - `theta_ah` (1): its anomalous Hall angle, ρ_yx / ρ⊥ for m along z.
    """

    C0 = Parameter("A/(V m)", default=None)
    D0 = Parameter("m^2/s")
    tau_sf = _Scale("s", default=None)
    lambda_sf = _Scale("m", default=None)
    J = Parameter("J", default=None)
    lambda_J = _Scale("m", default=None)
    tau_phi = _Scale("s", default=None)
    lambda_phi = _Scale("m", default=None)
    beta = Parameter("1", default=0)
    beta_prime = Parameter("1", default=0)
    theta = Parameter("1", default=0)
    amr = Parameter("1", default=0)
    theta_ah = Parameter("1", default=0)
    #: Whether it stands for an interface, and so takes m from the magnet beside it.
    interface = Setting(default=False)

    def __init__(self, **parameters: CoefficientLike) -> None:
        super().__init__(**parameters)
        self.check_pairs()
        given = {key: np.array(v) for key, v in self.given_values().items() if isinstance(v, Real)}
        _check_ranges(given)

    def check_pairs(self) -> None:
        """Refuse a rate that is given both as a time and as a length."""
        for pair in _PAIRS:
            given = {key: self.given_values()[key] for key in pair}
            if all(value is not None for value in given.values()) or pair[0] == "tau_sf":
                checks.one_of("Conductor", **given)

    @classmethod
    def from_valet_fert(
        cls,
        rho: float | Live | None = None,
        lambda_sf: float | Live | None = None,
        beta: float = 0.0,
        *,
        r_b: float | None = None,
        gamma: float = 0.0,
        thickness: float | None = None,
        delta: float = 0.0,
        **others: CoefficientLike,
    ) -> Conductor:
        """Return the material for Valet-Fert parameters.

        - `rho` (Ω m): a bulk material's resistivity ρ*. It and `lambda_sf` may be live fields.
        - `lambda_sf` (m), `beta` (1): its spin diffusion length and its asymmetry.
        - `r_b` (Ω m²): an interface's resistance r*, in place of `rho`.
        - `gamma`, `delta` (1): its asymmetry and its spin memory loss.
        - `thickness` (m): that of the layer as which the interface is meshed.
        - `others`: further keywords of `Conductor`. `D0` defaults to a fixed multiple of `C0`.
        """
        interface = checks.one_of("from_valet_fert", rho=rho, r_b=r_b)[0] == "r_b"
        unused = (
            {"lambda_sf": lambda_sf, "beta": beta}
            if interface
            else {"gamma": gamma, "thickness": thickness, "delta": delta}
        )
        if wrong := [key for key, value in unused.items() if isinstance(value, Live) or value]:
            raise InputError(f"{wrong[0]} does not go with {'r_b' if interface else 'rho'}")
        if interface:
            d = checks.positive("thickness", thickness)
            rho, beta = checks.positive("r_b", r_b) / d, gamma
            lambda_sf = d / checks.positive("delta", delta) if delta else _ENDLESS**0.25
        if not abs(checks.number("the asymmetry", beta)) < 1:
            raise InputError(f"the asymmetry {beta} must lie between -1 and 1")
        rho = rho if isinstance(rho, Live) else checks.positive("rho", rho)
        C0 = 1 / (2 * rho * (1 - beta**2))
        if not isinstance(lambda_sf, Live):
            lambda_sf = checks.positive("lambda_sf", lambda_sf)
        length = lambda_sf / math.sqrt(1 - beta**2)
        mapped = {"C0": C0, "lambda_sf": length, "beta": beta, "beta_prime": beta}
        return cls(**mapped, **({"D0": _EINSTEIN * C0} | others), interface=interface)


def _check_ranges(values: dict[str, Array]) -> None:
    for key, value in values.items():
        if (key == "C0" or key.startswith(("tau", "lambda"))) and (value <= 0).any():
            raise InputError(f"{key} must be positive, not {value.min():.6g}")
        if key == "D0" and (value < 0).any():
            raise InputError(f"D0 must be at least 0, not {value.min():.6g}")
        if key in ("amr", "theta_ah") and (np.abs(value) >= 0.5).any():
            raise InputError(f"{key} = {np.abs(value).max():.6g} is too large; 2 % is 0.02")
    product = values.get("beta", np.zeros(())) * values.get("beta_prime", np.zeros(()))
    if (product >= 1).any():
        raise InputError(
            f"beta * beta_prime = {product.max():.6g} must lie below 1, or spins would diffuse "
            "uphill; lower one of them"
        )


def _values(
    region: Region, conductor: Conductor, domain: Domain, needs_C0: bool
) -> dict[str, Array]:
    """Return the fields of a `Material` in one conductor's cells."""
    conductor.check_pairs()
    cells, v = domain.region(region), {}
    for key, parameter in conductor.given_parameters().items():
        value = parameter.prepare(getattr(conductor, key))
        coefficient = Coefficient(key, {region: value}, (), domain)
        if coefficient.signals():
            raise InputError(f"{key} of the conductor {region!r} cannot depend on t")
        v[key] = coefficient.cells()[cells]
    if needs_C0 and "C0" not in v:
        raise InputError(f"the conductor {region!r} needs C0, half its conductivity")
    with collective(domain.comm):
        _check_ranges(v)
        if not v["D0"].all() and any(length in v for _, length in _PAIRS):
            raise InputError(f"the conductor {region!r} has D0 = 0, so give times, not lengths")
    for name, (time, length) in zip(_RATES, _PAIRS, strict=True):
        if length in v:
            v[name] = 2 * v["D0"] / v.pop(length) ** 2
        elif time in v:
            v[name] = v.pop(time) / HBAR if time == "J" else 1 / v.pop(time)
    return v


def material(
    magnet: Domain, conductors: Mapping[Region, Conductor], needs_C0: bool, apart: Array | None
) -> tuple[Material, list[tuple[Array, Links]]]:
    """Return the conductors' values in their cells, and the thin layers between two magnets."""
    mesh, comm, sandwiches = magnet.mesh, magnet.comm, []
    given = Coefficient("conductors", dict.fromkeys(conductors, 1), (), Domain.everywhere(mesh))
    domain = Domain.of(mesh, given.cells() > 0, apart)
    magnetic = domain.shared_cells(magnet)
    names = ("C0", "D0", "flip", "theta", *_OF_MAGNETS)
    arrays, polarised = {name: np.zeros(len(magnetic)) for name in names}, magnetic.copy()
    for region, conductor in conductors.items():
        cells, without = domain.region(region), _OF_MAGNETS
        for name, values in _values(region, conductor, domain, needs_C0).items():
            arrays[name][cells] = values
        lacks = f"region {region!r} is not magnetic, so its beta, J, tau_phi and amr have no effect"
        if conductor.interface:
            polarised |= cells
            without = ()
            if across := thin_layers.across_layer(magnet, domain, cells & ~magnetic):
                sandwiches.append((cells & ~magnetic, across))
                without = ("precession", "dephasing", "amr", "theta_ah")
                lacks = (
                    f"the interface {region!r} lies between two magnets, so its J, tau_phi and amr "
                    "have no effect; give those to the magnets, or use fm.TunnelBarrier"
                )
        if anywhere(comm, any(arrays[name][cells & ~magnetic].any() for name in without)):
            warn(lacks)
        for name in without:
            arrays[name][cells & ~magnetic] = 0
    ones = np.ones(len(magnetic))
    arrays |= {"polarised": polarised, "capacity": ones, "collinear": np.zeros(len(ones), bool)}
    return Material(domain, **arrays, blends=bool(sandwiches)), sandwiches


def with_collinear_limit(given: Material, magnet: Domain) -> Material:
    """Let the magnets that have no way to absorb the spin across m absorb it at once."""
    bare = given.domain.shared_cells(magnet) & (given.precession == 0) & (given.dephasing == 0)
    rate = np.maximum(2 * given.D0 / _AT_ONCE**2, _FASTER * given.flip)
    return replace(given, dephasing=np.where(bare, rate, given.dephasing), collinear=bare)


def with_sublattices(given: Material, composition: Composition) -> Material:
    """Let the spin precess about the sublattices' axis only as fast as their net m makes it."""
    alignment = 1 + given.domain.take_cells(composition.body, composition.alignment - 1)
    return replace(given, precession=given.precession * alignment, alignment=alignment)


def is_one_material(given: Material) -> bool:
    """Tell whether C0 and D0 are the same in all cells."""
    ends = extremes(given.domain.comm, np.column_stack([given.C0, given.D0]))
    return not np.ptp(ends, axis=0).any()


def with_spin_potential(given: Material) -> Material:
    """Rescale a material so that its unknown is the spin potential, S D0 / C0."""
    if anywhere(given.domain.comm, not (given.D0.all() and given.C0.all())):
        raise InputError(
            "a continuous spin potential needs C0 and D0 > 0 in every conductor; give them, or "
            "pass continuous='accumulation' for the model of Abert's paper"
        )
    capacity = _EINSTEIN * given.C0 / given.D0
    scaled: dict[str, Any] = {name: getattr(given, name) * capacity for name in ("D0", *_RATES)}
    return replace(given, **scaled, capacity=capacity)
