"""The discretisation error of a system's energy."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from femag.adaptation import thin_axes, transport_error
from femag.core.attached import Attached
from femag.core.constants import MU0
from femag.core.errors import InputError
from femag.core.foreign_names import explains_keywords
from femag.core.parallel import Comm, anywhere, extremes, largest, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.stack import Stack, footprint, rows_of, shares_of_cells
from femag.elasticity import error as elastic_error
from femag.elasticity.elasticity import deformations
from femag.fields.field import Field
from femag.linalg import vectors
from femag.model.capabilities import IsLocal
from femag.model.contribution import Contribution
from femag.model.effective_field import EffectiveField
from femag.model.system import System
from femag.operators.contracts import Density
from femag.operators.energy_error import CellErrors, Energies, LocalEnergy
from femag.operators.factory import operators_on
from femag.operators.sampled_formula import Formula, formula_of
from femag.terms.demag import Demag
from femag.terms.exchange import Exchange
from femag.terms.sublattice_exchange import SublatticeExchange
from femag.terms.sublattice_pair import isotropic_exchange

#: The cells' errors partly cancel. Their sum counts as at least this share of the sum of their
#: sizes.
_UNCERTAIN = 0.2
_FORMULAS = Attached[list[Formula]]("the formula, if NumPy can evaluate it")


@dataclass(frozen=True)
class ErrorEstimate:
    """What `estimate_error` found.

    `energy` is the size of the energy's error in J, and the field `cells` holds each cell's part of
    that. `excess` is the same with its sign: the system's energy less the true one. `relative` is
    the figure that `adapt` brings below its `tol`, or `transport` if that is larger. That is the
    relative error in the torque, the pumping, the voltages and the currents of `SpinDiffusion`.

    `energy` includes the error of an `Elasticity`, and `elastic` is that over the elastic energy.
    `adapt` lowers only the part that lies in the magnet.
    """

    energy: float
    cells: Field
    excess: float
    relative: float
    transport: float
    elastic: float


def _local(part: Contribution, density: Density, is_exchange: bool) -> LocalEnergy | None:
    def formulas() -> list[Formula]:
        try:
            formula, x = formula_of(density), np.zeros((1, 3))
            known = {key: np.ones((1, *v.shape[1:])) for key, v in density.parameters.items()}
            formula.evaluate([formula.energy], {}, known | {"x": x})
        except InputError:  # It then counts by its field.
            return []
        return [formula]

    found = _FORMULAS.of(part, formulas)
    if not found:
        return None
    return LocalEnergy(found[0], density.parameters, is_exchange, None, density.layers)


def varies(field: EffectiveField, values: Array) -> bool:
    """Tell whether any two cells of a sublattice have different values."""
    domain = field.magnet.domain
    each = rows_of(domain, cellwise=True)
    return any(np.ptp(extremes(domain.comm, values[rows]), axis=0).any() for rows in each)


def stiffness_of(field: EffectiveField) -> Array:
    """Return the exchange stiffness along x, y and z in each cell."""
    found = (term.stiffness_on(field.magnet) for term in field.terms.values())
    return sum((A for A in found if A is not None), np.zeros((len(field.magnet.Ms), 3)))


def has_kinks(field: EffectiveField) -> bool:
    """Tell whether the slope of m may jump between regions."""
    magnet = field.magnet
    for part in field.contributions:
        if not (part.has_energy and isinstance(part, IsLocal)):
            continue
        density = part.density_at(magnet.t)
        if density.faces is not None:
            if anywhere(magnet.comm, (density.faces & ~magnet.domain.faces.outer).any()):
                return True
        elif (local := _local(part, density, False)) and local.has_gradients:
            varying = [varies(field, values) for values in density.parameters.values()]
            if any(varying):
                return True
    is_layered = len(magnet.names) > 1 and varies(field, stiffness_of(field))
    return is_layered or magnet.bound.cuts is not None


def local_energies(field: EffectiveField) -> dict[str, LocalEnergy]:
    """Return, by their labels, the energies of the volume that have a formula."""
    magnet = field.magnet
    found = {}
    for label, part in field.parts.items():
        term = field.terms[label]
        density = part.density_at(magnet.t) if isinstance(part, IsLocal) else None
        if not (part.has_energy and density and density.faces is None):
            continue
        local = _local(part, density, term.stiffness_on(magnet) is not None)
        if local:
            A = density.parameters.get("A")
            found[label] = local
            local.A = A if type(term) is Exchange and A is not None and A.ndim == 1 else None
    return found


def on_site_energies(field: EffectiveField) -> dict[str, LocalEnergy]:
    """Return those of them that hold no gradient, such as anisotropies."""
    return {label: own for label, own in local_energies(field).items() if not own.has_gradients}


def _energies(field: EffectiveField) -> Energies:
    magnet = field.magnet
    m = field.magnet.m
    t = field.magnet.t
    local = local_energies(field)
    demag = None
    others = np.zeros(m.shape)
    sharpened = False
    for label, part in ((k, p) for k, p in field.parts.items() if p.has_energy):
        term = field.terms[label]
        if isinstance(term, SublatticeExchange):
            # Its uniform part is exact at the nodes, and the rest counts as each one's exchange.
            A = (term.stiffness_on(magnet) + np.zeros((len(magnet.Ms), 3)))[:, 0]
            formula = formula_of(Density(isotropic_exchange, {"A": A}, True))
            local[label] = LocalEnergy(formula, {"A": A}, True, A)
        elif isinstance(term, Demag):
            demag = part.field(m, t)
            sharpened = term.corrected
        elif label not in local:
            others += part.field(m, t)
    rest = demag, others, sharpened, magnet.bound.cuts, has_kinks(field)
    return Energies(m, magnet.Ms, stiffness_of(field), list(local.values()), *rest)


@dataclass
class Errors:
    """Each cell's error, and its `relative` one: its part in what `tol` bounds."""

    cells: CellErrors
    relative: Array
    whole: float
    #: Whether m has a wall, a core or the like: far more exchange energy than a gentle turn has.
    textured: bool
    kinks: bool
    #: The whole exchange energy.
    exchange: float
    #: The part of `relative` that is due to the volume which flat faces cut off.
    facets: Array | float = 0.0

    def shares(self) -> Array:
        """Return the shares of `relative` that are due to m's change along x, y and z."""
        own = 1 - self.facets / np.maximum(self.relative, 1e-300)
        return np.asarray(self.cells.shares() * own[:, None])

    def with_relative(self, relative: Array, comm: Comm) -> "Errors":
        """Return them with another measure of each cell's error, for which no margin is needed."""
        whole = float(total(comm, relative.sum()))
        return replace(self, relative=relative, whole=whole, textured=False, facets=0.0)


@timed("error estimate")
def _elastic_errors(field: EffectiveField) -> list[tuple[Array, Array, Domain]]:
    """Return the error and the energy in each cell of each elastic body, with its domain."""
    magnet = field.magnet
    return [
        (*elastic_error.cell_errors(body, magnet.m, magnet.t), body.medium.body)
        for body in deformations(field.contributions)
    ]


def cell_errors(field: EffectiveField) -> Errors:
    """Estimate the errors of the magnet's present state."""
    domain = field.magnet.domain
    energies = _energies(field)
    cells = operators_on(domain).energy_errors(energies)
    volumes = domain.cell_volumes
    if domain.node_depth:  # A layer of tetrahedra has nodes on both its faces.
        gains = thin_axes.gains(field, shortest_lengths(field))
        cells.excess = cells.excess + gains
        cells.indicator = cells.indicator + gains
    for own, _, body in _elastic_errors(field):
        in_magnet = domain.take_cells(body, own) * shares_of_cells(domain)
        cells.excess = cells.excess + in_magnet
        cells.indicator = cells.indicator + in_magnet
    sums = cells.exchange.sum(), volumes @ reduce(np.maximum, energies.stiffness.T), volumes.sum()
    exchange, stiffness, volume = total(domain.comm, np.array(sums))
    # Errors are measured against the exchange energy, because no constant can be added to that. A
    # nearly uniform state counts with the energy of half a turn across the magnet.
    gentle = np.pi**2 * stiffness / np.ptp(domain.bounds, axis=0).max() ** 2
    scale = max(exchange, gentle)
    facets = np.abs(cells.cut_off) / volume
    relative = (cells.indicator / scale if scale else 0) + facets
    return Errors(
        cells,
        relative,
        float(total(domain.comm, relative.sum())),
        bool(exchange > gentle / 2),
        energies.kinks,
        float(exchange),
        facets,
    )


def errors_at(field: EffectiveField, m: Array) -> Errors:
    """Estimate the errors of another m."""
    with field.magnet.showing(field.magnet.state_with(m)):
        return cell_errors(field)


@explains_keywords
def estimate_error(system: System) -> ErrorEstimate:
    """Estimate how far the energy of the present state is from that on infinitely small cells.

    - `system`: the system, on a mesh or a grid.
    """
    if not isinstance(system, System):
        raise InputError(f"estimate_error takes a System, not a {type(system).__name__}")
    system.magnet.require_unit_length("the estimate of the error")
    errors = cell_errors(system.bound_terms())
    domain = system.magnet.domain
    sizes = errors.cells.indicator
    excess, size = total(domain.comm, np.array([errors.cells.excess.sum(), sizes.sum()])).tolist()
    elastic = 0.0
    for own, energies, body in _elastic_errors(system.bound_terms()):
        beyond = own @ ~body.shared_cells(footprint(domain))
        sums = total(domain.comm, np.array([beyond, own.sum(), energies.sum()])).tolist()
        excess += sums[0]
        size += sums[0]
        elastic = max(elastic, sums[1] / (sums[2] or 1.0))
    energy = max(abs(excess), _UNCERTAIN * size)
    volumes = np.abs(errors.cells.cut_off)
    cut_off = total(domain.comm, volumes.sum())
    if cut_off:
        # The volume that flat faces cut off holds some energy, whose size depends on an arbitrary
        # constant. So it counts by its share of the volume.
        sizes = sizes + max(energy - size, 0) * volumes / cut_off
    shares = sizes / (total(domain.comm, sizes.sum()) or 1.0)
    shares = domain.summed(shares) if isinstance(domain, Stack) else shares
    cells = Field(footprint(domain), energy * shares, "error", "J", cellwise=True)
    transport = transport_error.relative_error(system.bound_terms())
    return ErrorEstimate(energy, cells, excess, max(errors.whole, transport), transport, elastic)


def shortest_lengths(field: EffectiveField) -> Array:
    """Return each cell's exchange length, or the width of a wall if the other fields pass Ms."""
    magnet = field.magnet
    H = np.zeros(field.magnet.domain.size)
    on_site = on_site_energies(field)
    axes = [np.tile(axis, (len(H), 1)) for axis in np.eye(3)]
    for label, part in field.parts.items():
        if part.has_energy and field.terms[label].stiffness_on(magnet) is None:
            # An anisotropy exerts no field in the middle of a wall. So its strength is also tried
            # with m along other directions.
            for m in [magnet.m, *axes * (label in on_site)]:
                own = part.field(m, magnet.t)
                H = np.fmax(H, np.sqrt(vectors.dots(own, own)))
    H = np.maximum(magnet.domain.cell_means(H), magnet.Ms)
    lengths = np.sqrt(2 * stiffness_of(field).max(axis=1) / (MU0 * magnet.Ms * H))
    return np.where(lengths > 0, lengths, largest(magnet.comm, lengths.max(initial=0)))
