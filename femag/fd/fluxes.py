"""The currents of spin diffusion through a grid's faces, by finite volumes.

Along an axis, a cell carries the currents F = -K ∂x + T, where x holds its unknowns. K is its
conductance, and T is what a prescribed drive and the spin Hall effect add. Each face has a value of
x of its own, which makes F equal on its two sides, or meets a boundary condition. So charge and
spin are conserved exactly, and half cells of different materials act as resistors in series.

At an interface or a boundary, spin decays within a length λ that may be far below the cell's side
h. There the half cell counts as λ tanh(h / 2λ) long for spin; `fitted_cells.py` has the rest.

Within a region, both half cells of a face take the mean of their two m. Otherwise a smooth texture
would be a row of abrupt walls, each with a resistance of its own.
"""

from dataclasses import dataclass

import numpy as np

from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.fd.cells import CellDomain
from femag.fd.face_links import FaceLinks, times
from femag.fd.fitted_cells import FittedCells, along_and_across
from femag.operators.spin_layers import (
    absorbing_leads,
    changes,
    interfaces,
    pumped_share,
    rate_across,
    slowing,
)
from femag.operators.transport import TransportProblem, anisotropy_factors

#: The sign of each face's outward normal. Arrays over faces have them as their first axis.
_OUTWARD = np.array([-1.0, 1.0] * 3)[:, None, None]
#: D0 is at least this share of its usual size, or a face between cells without any had no value.
_LEAST_DIFFUSION = 1e-12
#: The Hall currents shift the faces' values, which in turn changes them at the order θ².
_HALL_PASSES = 2
#: The collinear limit's dephasing length would still resist as much as a thin copper spacer does.
_SHARPER = 30


@dataclass
class Drive:
    """What is prescribed at one time."""

    #: For each axis and cell: the current density without the parts that x drives.
    charge: Array
    #: For each face of each cell: the contact's voltage, or its inward current density.
    contacts: Array
    #: The gradient of the part of the potential that is not periodic, and so is not in x.
    ramp: Array
    #: The links' currents at zero values.
    sources: Array
    #: The pumped potential in each cell, if the magnet's bulk pumps.
    pumped: Array | None


@dataclass
class Flow:
    """For each face of each cell: x there less x behind it, and the outward current densities."""

    offsets: Array
    #: Their means over whole faces, where an interface covers only a part.
    whole_offsets: Array
    outward: Array
    #: The drive's `charge`.
    charge: Array
    #: x on the faces at the links' ends.
    traces: Array | None
    #: What lies behind each face, less the unknowns; and the cells' means less those.
    behind: Array
    excess: Array


class Fluxes:
    """The faces' equations for the present m: `offset = P jump + Q (mismatch of T)`."""

    def __init__(self, domain: CellDomain, problem: TransportProblem) -> None:
        self._domain, self._problem, material = domain, problem, problem.material
        self._beyond, self._outer = domain.links(None).T.copy(), domain.faces.outer.T.copy()
        self.links = None if problem.links is None else FaceLinks(domain, problem.links)
        self._held, self._half = problem.held.T, domain.h / 2
        D0 = np.maximum(material.D0, _LEAST_DIFFUSION * problem.diffusion)
        self._diffusion = 2 * problem.unit * D0
        #: Whether there is a spin Hall effect, and whether x takes part in it.
        self._hall = anywhere(domain.comm, material.theta.any())
        self._anisotropy: list[Array] = []
        if problem.drive != "j" and anywhere(
            domain.comm, np.any([material.amr, material.theta_ah])
        ):
            self._anisotropy = [
                v[:, None] for v in anisotropy_factors(material.amr, material.theta_ah)
            ]
        self.couples_axes = bool(self._anisotropy) or (self._hall and problem.drive != "j")
        self._interfaces = changes(material).T | (self._beyond < 0)
        parts = self._from_beyond(domain.parts + 1)
        self._within_a_region = ~self._interfaces & (parts[self._beyond] == domain.parts + 1)
        slow = slowing(problem)
        self._fitted_along = slow * self._fitted(material.flip / (2 * D0 * slow)).real
        self._fitted_across = self._fitted(rate_across(material) / (2 * D0))
        linked = np.zeros(self._outer.shape, bool) if self.links is None else self.links.areas > 0
        active = interfaces(material).T | linked
        self.fitted = FittedCells(domain, problem, active)
        self._ends = self._interfaces | self.fitted.rims
        #: The faces' areas. Both ends of a link have that of the link.
        self.areas = domain.face_areas().T
        if self.links is not None:
            self.areas = np.where(linked, self.links.areas, self.areas)
        bare = 1 - self.areas * np.repeat(domain.h, 2)[:, None] / domain.cell_volumes
        is_rim = active & ~material.polarised & (bare > 1e-6)
        #: The faces that the rim of a round pillar covers in part, and the share that it leaves.
        self._partly, self._bare = np.nonzero(is_rim), bare[is_rim, None]
        self._absorbing = absorbing_leads(problem).T
        self.has_absorbing_leads = anywhere(domain.comm, self._absorbing.any())
        rates = np.where(self._absorbing.any(axis=0), rate_across(material), material.flip)
        #: An endless lead's conductance for the spin across m.
        self._lead_across = problem.unit * np.sqrt(2 * material.D0 * rates)
        #: Whether the cell beyond each face is fitted along that axis.
        self._fitted_beyond = self._across_faces(self.fitted.faces)
        spins = np.append(domain.halo.extend(material.polarised), False)
        self._moving = np.flatnonzero(material.polarised | spins[self._beyond].any(axis=0))
        #: The conductance of the half cell behind each face, and the matrices of its offset.
        self.halves, self.P, self._Q = np.empty((3, 6, domain.size, problem.width, problem.width))
        none = np.zeros((domain.size, 3))
        self.set_m(none, none, np.arange(domain.size))

    def _across_faces(self, values: Array) -> Array:
        """Return, for values as [face, cell, ...], those on the other side of each face."""
        beyond = self._from_beyond(np.ascontiguousarray(values.swapaxes(0, 1)))
        return np.asarray(beyond[self._beyond, np.arange(6)[:, None] ^ 1], values.dtype)

    def _fitted(self, inverse_squares: Array) -> Array:
        """Return what a decay, with these 1/λ², adds to a half cell's conductance on each axis."""
        y = np.sqrt(inverse_squares + 0j) * self._half[:, None]
        y[np.abs(y) < 1e-9] = 1e-9
        return self._diffusion * (y / np.tanh(y) - 1) / self._half[:, None]

    def set_m(self, m: Array, net: Array, cells: Array | None = None) -> None:
        """Solve the equations of the faces on which m acts, or those of some cells."""
        problem, material = self._problem, self._problem.material
        cells, width = self._moving if cells is None else cells, problem.width
        self._m = m
        self._net = net
        self._drift = material.beta[:, None] * net
        self._back = material.beta_prime[:, None] * net
        both = self._drift[:, :, None] * self._back[:, None]
        self.fitted.set_m(m, net)
        self._K = K = np.zeros((len(m), width, width))
        K[:, :3, :3] = self._diffusion[:, None, None] * (np.eye(3) - both * (problem.drive == "j"))
        if width == 4:
            K[:, :3, 3], K[:, 3, 3] = -2 * material.C0[:, None] * self._drift, 2 * material.C0
            K[:, 3, :3] = -self._diffusion[:, None] * self._back
        if material.blends:  # Two half layers in series, with m as the mean of theirs.
            product = material.beta * material.beta_prime
            K *= ((1 - product) / (1 - product * (m * m).sum(axis=1)))[:, None, None]
        leak = problem.unit * np.sqrt(2 * material.D0 * material.flip)
        leak = along_and_across(leak * np.sqrt(slowing(problem)), self._lead_across, m)[cells]
        conductances = self._from_beyond(K)
        for axis, half in enumerate(self._half):
            along, across = self._fitted_along[axis], self._fitted_across[axis]
            sharp = np.where(material.collinear, _SHARPER, 1) * across
            at_ends = self._from_beyond(along_and_across(along, sharp, m))
            # Within a magnet, the collinear limit must not hold the spin to one cell's m.
            within = self._from_beyond(along_and_across(along, across * ~material.collinear, m))
            for face in (2 * axis, 2 * axis + 1):
                beyond, ends = self._beyond[face, cells], self._ends[face, cells]
                own, other = K[cells] / half, conductances[beyond] / half
                smooth = self._within_a_region[face, cells]
                own[smooth] = other[smooth] = (own[smooth] + other[smooth]) / 2
                sides = (own, cells, self.fitted.faces), (other, beyond, self._fitted_beyond)
                for arms, behind, is_fitted in sides:
                    inner = is_fitted[face, cells] & ~ends
                    arms[ends, :3, :3] += at_ends[behind[ends]]
                    arms[inner, :3, :3] += within[behind[inner]]
                self.halves[face, cells] = own
                # Beyond a lead, x falls to zero through the lead's conductance.
                leads = problem.leads[cells, face, None, None]
                other[:, :3, :3] += leak * leads
                if (held := self._held[face, cells]).any():
                    # There the drift of spin passes freely, and u is given: in a lead, far away.
                    own[held, :3, :3] -= (self._diffusion * both.T).T[cells[held]] / half
                    own[held, :3, 3] = own[held, 3] = 0
                    other[held, 3] = K[cells[held], 3] / half
                    other[held, 3, :3] *= leads[held, 0]
                self._Q[face, cells] = inverse = np.linalg.inv(own + other)
                self.P[face, cells] = inverse @ other

    def set_law(self, conductances: Array) -> None:
        """Take the interface laws for the present m."""
        if self.links is not None:
            self.links.set_law(conductances, self._Q)

    def __call__(self, x: Array, drive: Drive | None) -> Flow:
        """Return the currents for some unknowns; without a drive, the part linear in them."""
        jumps = self._from_beyond(x)[self._beyond] - x
        if drive is not None and drive.ramp.any():
            jumps[..., 3] += _OUTWARD[..., 0] * np.repeat(drive.ramp * self._domain.h, 2)[:, None]
        plain = times(self.P, jumps)
        charge = np.zeros((3, len(x))) if drive is None else drive.charge
        extra = sources = self._sources(charge)
        behind = given = shift = np.zeros(plain.shape)
        if drive is not None:
            given = self._boundary_values(drive, sources)
            shift = self._shift(sources, given)
        offsets, traces = self._with_links(x, plain + shift, drive)
        hall_passes = _HALL_PASSES if self.couples_axes else int(self._hall)
        # The cells' means need a pass that knows the Hall currents already.
        for _ in range(max(hall_passes, self.fitted.any * (1 + self._hall))):
            offsets = self._over_whole_faces(offsets, extra)
            if self.fitted.any:
                behind = self.fitted.excess(times(self.halves, offsets))
                behind = behind * ~self.fitted.faces[..., None]
                plain = times(self.P, jumps + self._across_faces(behind) - behind)
            if hall_passes:
                extra, passing = self._with_hall(offsets, charge, sources, given)
                shift = self._shift(extra, passing)
            offsets, traces = self._with_links(x + behind, plain + shift, drive)
        outward = _OUTWARD * np.repeat(extra, 2, axis=0) - times(self.halves, offsets)
        whole = self._over_whole_faces(offsets, extra)
        excess = self.fitted.excess(times(self.halves, whole))
        return Flow(offsets, whole, outward, charge, traces, behind, excess)

    def _over_whole_faces(self, offsets: Array, extra: Array) -> Array:
        """Return the mean offsets, with the bare parts of faces, through which nothing flows."""
        face, cell = self._partly
        if not len(face):
            return offsets
        conductances = np.diagonal(self.halves[face, cell], axis1=1, axis2=2)
        free = _OUTWARD[face, 0] * extra[face // 2, cell] / conductances
        whole = offsets.copy()
        whole[face, cell] += self._bare * (free - offsets[face, cell])
        return whole

    def _with_hall(
        self, offsets: Array, charge: Array, sources: Array, given: Array
    ) -> tuple[Array, Array]:
        """Return the currents T and those given at the boundary, with all that couples the axes."""
        width = self._problem.width
        currents = self._without_hall(offsets, charge)
        anisotropic = self._anisotropic(currents)[..., :width]
        extra = sources + self._hall_currents(currents)[..., :width] + anisotropic
        if not self._anisotropy:
            return extra, given
        # Its drift of spin passes an outer face as all other drift does.
        crossed = self._held if width == 4 else self._outer
        passing = given + _OUTWARD * np.repeat(anisotropic, 2, axis=0) * crossed[..., None]
        passing[..., 3:] = given[..., 3:]
        return extra, passing

    def _with_links(
        self, x: Array, offsets: Array, drive: Drive | None
    ) -> tuple[Array, Array | None]:
        if self.links is None:
            return offsets, None
        given = (None, None) if drive is None else (drive.sources, drive.ramp)
        return self.links.load(x, offsets, *given)

    def means(self, flow: Flow) -> Array:
        """Return Js and je in the cells, as [cell, three spins and the charge, direction]."""
        currents = self._without_hall(flow.whole_offsets, flow.charge)
        return (currents + self._hall_currents(currents) + self._anisotropic(currents)).transpose(
            1, 2, 0
        )

    def _from_beyond(self, values: Array) -> Array:
        """Return the values at all nodes, and zero in a last row for what lies outside."""
        return np.concatenate([self._domain.halo.extend(values), np.zeros((1, *values.shape[1:]))])

    def _sources(self, charge: Array) -> Array:
        """Return the drift of spin with a prescribed current."""
        sources = np.zeros((*charge.shape, self._problem.width))
        sources[..., :3] = -charge[..., None] * self._drift
        return sources

    def _boundary_values(self, drive: Drive, sources: Array) -> Array:
        """Return the outward current that each outer face is given, apart from that of a lead."""
        # Where current crosses a magnet's boundary, its drift of spin crosses too: ∂S/∂n = 0.
        given = _OUTWARD * np.repeat(sources, 2, axis=0) * self._outer[..., None]
        if self._problem.width == 4:
            fed = np.where(self._held, 0, drive.contacts)
            given[..., :3] = fed[..., None] * self._drift
            given[..., 3] = -np.where(self._held, self.halves[..., 3, 3] * drive.contacts, fed)
        if drive.pumped is not None and self.has_absorbing_leads:
            gain = self._lead_across * pumped_share(self._problem.material)
            given[..., :3] -= self._absorbing[..., None] * self._across_m(gain, drive.pumped)
        return given

    def _across_m(self, factors: Array, spins: Array) -> Array:
        """Multiply the part of each cell's spin across m by a complex factor."""
        return times(along_and_across(np.zeros(len(factors)), factors, self._m), spins)

    def spin_in_leads(self, x: Array, flow: Flow, pumped: Array | None) -> Array:
        """Return the integral of the spin across m over the absorbing leads behind each cell."""
        material = self._problem.material
        spins = (x + flow.offsets + flow.behind)[..., :3]
        if pumped is not None:
            spins = spins - self._across_m(pumped_share(material), pumped)
        on_faces = np.einsum("fc,fci->ci", self._absorbing * self.areas, spins)
        lengths = np.sqrt(2 * material.D0 / (rate_across(material) + 1e-100))
        return self._across_m(lengths, on_faces)

    def _shift(self, extra: Array, given: Array) -> Array:
        """Return what the currents T, and those given at the boundary, add to the offsets."""
        beyond = self._from_beyond(np.ascontiguousarray(extra.transpose(1, 0, 2)))
        mismatch = np.repeat(extra, 2, axis=0) - beyond[self._beyond, np.arange(6)[:, None] // 2]
        mismatch[self._held, 3:] = 0
        return times(self._Q, _OUTWARD * mismatch - given)

    def _without_hall(self, offsets: Array, charge: Array) -> Array:
        """Return Js and je in the cells, as [direction, cell, three spins and the charge]."""
        slopes = (offsets[1::2] - offsets[::2]) / (2 * self._half[:, None, None])
        currents = self._sources(charge) - times(self._K, slopes)
        if self._problem.drive == "u":
            charge = charge + self._diffusion * (slopes * self._back).sum(axis=2)
        return currents if self._problem.width == 4 else np.dstack([currents, charge])

    def _hall_currents(self, currents: Array) -> Array:
        """Return -θ ε_ijk je_k and θ ε_ijk Js_jk. A prescribed je stays as it is."""
        result = np.zeros(currents.shape)
        for a, b, c in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            result[b, :, a], result[a, :, b] = -currents[c, :, 3], currents[c, :, 3]
            if self._problem.drive != "j":
                result[a, :, 3] = currents[c, :, b] - currents[b, :, c]
        return result * self._problem.material.theta[:, None]

    def _anisotropic(self, currents: Array) -> Array:
        """Return what the magnetoresistance and the anomalous Hall effect add to the currents."""
        result = np.zeros(currents.shape)
        if self._anisotropy:
            (a, b, c), m, j = self._anisotropy, self._m, currents[..., 3].T
            along = (m * j).sum(axis=1, keepdims=True) * m
            extra = (a * j + b * along + c * np.cross(self._net, j)).T
            result[..., 3], result[..., :3] = extra, -extra[..., None] * self._drift
        return result
