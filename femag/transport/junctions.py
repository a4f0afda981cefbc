"""Interface laws in their places on a device, and their checks there."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, pairwise, product

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import anywhere, collective, concatenate, largest, total
from femag.core.types import Array
from femag.discretisation import links, seams
from femag.discretisation.domain import Domain
from femag.discretisation.links import Links
from femag.discretisation.transfer import nearest
from femag.fields.coefficients import Coefficient
from femag.linalg.products import Operator
from femag.mesh import selection
from femag.mesh.base import BaseMesh
from femag.operators.transport import Material
from femag.transport import laws
from femag.transport.composition import Composition
from femag.transport.interfaces import InterfaceLaw, TunnelBarrier, check_range

#: An interface without a resistance gets this share of that of the cell behind it.
_SHORT = 1e-4
#: A link is stiff if it conducts this many times as well as the cell behind it.
_STIFF = 20


def _title(law: InterfaceLaw) -> str:
    return f"the {type(law).__name__} between {law.between[0]!r} and {law.between[1]!r}"


def parts_apart(mesh: BaseMesh, given: Sequence[InterfaceLaw]) -> Array | None:
    """Return the matrix of the parts between which the potentials may jump."""
    sides = [[selection.parts(mesh, region) for region in law.between] for law in given]
    for law, (a, b) in zip(given, sides, strict=True):
        if a & b:
            raise InputError(f"{_title(law)} has regions that overlap; name two that meet")
    for (i, (a, b)), (k, (c, d)) in combinations(enumerate(sides), 2):
        if (a & c and b & d) or (a & d and b & c):
            raise InputError(
                f"two laws act on one interface: {_title(given[i])}, and {_title(given[k])}; keep "
                "one of them"
            )
    return seams.strictly(mesh, sides) if given else None


class Junction:
    """One law's links. An insulator is the second side."""

    def __init__(
        self, law: InterfaceLaw, whole: Domain, material: Material, magnet: Domain, drive: str
    ) -> None:
        self.law, self.tunnels, self._title = law, isinstance(law, TunnelBarrier), _title(law)
        conductor, regions = material.domain, list(law.between)
        conducts = [self._lies_in(whole, region, conductor, "a conductor") for region in regions]
        #: Whether the second side conducts too.
        self.conducts = all(conducts)
        regions = regions if conducts[0] else regions[::-1]
        first, second = (self._lies_in(whole, region, magnet, "magnetic") for region in regions)
        self.magnetic = first, second
        self._check_sides(regions, any(conducts), drive)
        cells = [whole.region(region) for region in regions]
        self.pairs = pairs = links.between_cells(whole, cells[0], cells[1], self.tunnels)
        if pairs.area == 0:
            how = "neither touch, nor face each other across an insulator or a gap"
            raise InputError(
                f"the regions of {self._title} do not meet: they "
                + (how if self.tunnels else "do not touch")
            )
        self.numbers = pairs.numbers_in(conductor, (True, self.conducts))
        self.magnet_numbers = pairs.numbers_in(magnet, self.magnetic)
        self._values = {key: self._parameter(key, whole) for key in law.given_parameters()}
        #: The conductance per area of the cell behind each link.
        self.behind = pairs.mean @ whole.take_cells(conductor, 2 * material.C0) / pairs.heights
        if self.tunnels:
            self._check_barrier(magnet, cells)
        else:
            self._check_parameters()

    def _lies_in(self, whole: Domain, region: selection.Region, other: Domain, what: str) -> bool:
        inside = np.zeros(len(whole.mesh.local.ids), bool)
        inside[other.parent] = True
        found = inside[selection.cells(whole.mesh, region)]
        some, others = largest(whole.comm, np.array([found.any(), not found.all()], float))
        if some and others:
            raise InputError(
                f"{self._title}: only a part of {region!r} is {what}; give each part its own law"
            )
        return bool(some)

    def _check_sides(self, regions: list[selection.Region], any_conducts: bool, drive: str) -> None:
        if not any_conducts:
            raise InputError(f"{self._title}: neither region is among the conductors")
        if not self.conducts and (self.tunnels or not self.magnetic[1]):
            raise InputError(
                f"{self._title}: {regions[1]!r} is not among the conductors"
                + (
                    ". Name the two electrodes, and not the oxide"
                    if self.tunnels
                    else ", nor magnetic"
                )
            )
        if self.tunnels and not all(self.magnetic):
            raise InputError(
                f"{self._title} needs a magnet on both sides; for a barrier to a plain metal, give "
                "a ValetFertInterface the large r_b, and its polarisation as gamma"
            )
        if self.conducts and drive != "contacts" and (self.tunnels or drive == "u"):
            raise InputError(f"{self._title} needs contacts=, and not a prescribed {drive}")

    def _parameter(self, key: str, whole: Domain) -> Array:
        coefficient = Coefficient(key, getattr(self.law, key), (), whole)
        if coefficient.signals():
            raise InputError(f"{key} of {self._title} cannot depend on t")
        values, mean = coefficient.cells(), self.pairs.mean
        with collective(whole.comm):
            if not coefficient.given_cells()[mean.indices].all():
                raise InputError(
                    f"{key} of {self._title} is read in the first of them that conducts, and its "
                    "dict leaves that out; give one value, or swap the two regions"
                )
            check_range(key, values[mean.indices])
        if key in ("r_b", "RA"):  # Areas side by side add their conductances.
            return 1 / (mean @ (1 / np.where(values == 0, np.inf, values)))
        return np.asarray(mean @ values)

    def _check_barrier(self, magnet: Domain, cells: list[Array]) -> None:
        whole, comm = self.pairs.domain, magnet.comm
        first, second = (magnet.take_cells(whole, mask) for mask in cells)
        joined = links.touching(magnet, first, second) & ~magnet.faces.seams
        if anywhere(comm, joined.any()):
            raise InputError(
                f"{self._title} is shorted by shared nodes, since the two regions touch and have "
                f"one m; pass separate=[{tuple(self.law.between)}] to System, or mesh the oxide"
            )
        shared = (np.diff([self.numbers, self.magnet_numbers])[..., 0] == 0).any(axis=0)
        places = concatenate(comm, self.pairs.links.values(whole.positions)[shared, 0][:1])
        if len(places):
            raise InputError(
                f"{self._title} is shorted by shared nodes, as at x = {checks.show(places[0])} m, "
                "where a third magnet touches both; make that separate too, or mesh the oxide"
            )

    def _check_parameters(self) -> None:
        law, comm = self.law.given_values(), self.pairs.domain.comm
        given = [key for key, values in self._values.items() if anywhere(comm, values.any())]
        if law["g_mix"] is None and not (self.conducts and "r_b" in given):
            raise InputError(f"{self._title} needs {'r_b or ' * self.conducts}g_mix")
        if given and not self.conducts:
            raise InputError(
                f"{self._title}: no charge enters an insulator, so leave out {given[0]}"
            )
        if given and "r_b" not in given:
            raise InputError(f"{self._title}: {given[0]} has no effect without r_b")
        if "gamma" in given and not any(self.magnetic):
            raise InputError(f"{self._title}: gamma needs a magnet, and both regions have Ms = 0")
        if law["g_mix"] is not None and self.conducts and sum(self.magnetic) != 1:
            raise InputError(
                f"{self._title}: g_mix belongs between a magnet and a plain metal, and "
                f"{'both regions are' if any(self.magnetic) else 'neither region is'} magnetic"
            )

    @cached_property
    def resistances(self) -> Array:
        """Each link's resistance times its area."""
        given = self._values.get("RA", self._values.get("r_b"))
        if given is None and self.conducts:
            return _SHORT / self.behind
        return np.full(len(self.behind), np.inf) if given is None else given

    def matrices(self, m: Array, pumped: Array | None, bias: Array) -> Array:
        """Return the law, for m and the pumped spin potential at both ends of the links."""
        values, g_mix = self._values, self.law.given_values().get("g_mix")
        if self.tunnels:
            V_half = values.get("V_half", np.array(np.inf))
            law = laws.tunnelling(m, values["RA"], values["TMR"], V_half, bias)
            collinear = [0, 1]
        elif self.conducts:
            p = m.sum(axis=1) / max(sum(self.magnetic), 1)
            passing = np.eye(3) if g_mix is None else p[:, :, None] * p[:, None]
            law = laws.valet_fert(p, self.resistances, values["gamma"], values["delta"], passing)
            collinear = [] if g_mix is None else [int(self.magnetic[1])]
        else:
            law, collinear = laws.insulating(len(m)), []
        if g_mix is not None:
            side, mixing = int(self.magnetic[1]), np.full(len(m), complex(g_mix))
            own = None if pumped is None else pumped[:, side]
            laws.add_mixing(law, 1 - side, side, m[:, side], mixing, own)
        for side in collinear:  # In these models, the spin within a magnet lies along m.
            laws.add_mixing(law, side, side, m[:, side], 0.5 / self.resistances)
        return law

    def misses(self, bias: Array, voltages: Array) -> float:
        """Return the relative error of a law that was linearised about another bias."""
        if "V_half" not in self._values:
            return 0.0
        errors = (voltages - bias) ** 2 / self._values["V_half"]
        sizes = np.array([errors.max(initial=0), np.abs([voltages, bias]).max(initial=0)])
        error, size = largest(self.pairs.domain.comm, sizes)
        return float(error / size) if error else 0.0


class Junctions:
    """All the links of a device, one law's after another's."""

    def __init__(
        self,
        given: Sequence[InterfaceLaw],
        material: Material,
        composition: Composition,
        drive: str,
    ) -> None:
        magnet = composition.body
        self._composition = composition
        conductor, self._magnet = material.domain, magnet
        self._conductor = conductor
        self._whole = whole = conductor.joined(magnet).cut(seams.union(conductor, magnet))
        self.each = [Junction(law, whole, material, magnet, drive) for law in given]
        ends = np.cumsum([0, *(len(junction.numbers) for junction in self.each)])
        self._slices = [slice(*pair) for pair in pairwise(ends)]
        areas = np.concatenate([junction.pairs.links.areas for junction in self.each])
        faces = np.concatenate([junction.pairs.links.faces for junction in self.each])
        #: The links between the conductors' unknowns, and between the magnet's.
        self.links = Links(conductor, np.vstack([j.numbers for j in self.each]), areas, faces)
        self.links.normals = np.vstack([junction.pairs.normals for junction in self.each])
        self.of_magnet = Links(
            magnet, np.vstack([j.magnet_numbers for j in self.each]), areas, faces
        )
        #: Each sublattice's share, as [link, side, sublattice]. A plain metal counts as the first.
        self._shares = self.of_magnet.values(np.ascontiguousarray(composition.shares.T))
        self._shares[..., 0] += ~self._shares.any(axis=2)
        self._stiff = np.concatenate([j.resistances * j.behind * _STIFF < 1 for j in self.each])
        self._stiff &= conductor.node_depth == 0  # Otherwise half a cell lies in series.
        self.stiff = anywhere(conductor.comm, self._stiff.any())
        self._nearest: dict[int, Operator] = {}
        pairs = (law.given_values().get("field_like") for law in given)
        couplings = np.array([(0.0, 0.0) if pair is None else pair for pair in pairs])
        #: Whether any barrier has a field-like torque, and its two constants for each link.
        self.couples = bool(np.any(couplings))
        self._field_like = np.repeat(couplings, np.diff(ends), axis=0)

    def refuse_gaps_along(self, axis: int) -> None:
        """Refuse a barrier with a gap that a current along a periodic axis would have to cross."""
        for junction in self.each:
            pairs = junction.pairs
            crossed = np.abs(pairs.gaps * pairs.normals[:, axis]) > 1e-6 * pairs.heights
            if anywhere(self._magnet.comm, crossed.any()):
                raise InputError(
                    f"a current through joined faces cannot cross the gap of {_title(junction.law)}"
                    "; let the two regions touch, and make them separate"
                )

    def index(self, law: InterfaceLaw) -> int:
        """Return the place of a user's law."""
        for i, junction in enumerate(self.each):
            if junction.law is law:
                return i
        raise InputError(f"{_title(law)} is not among the interfaces of this SpinDiffusion")

    def matrices(self, m: Array, pumped: Array | None, bias: Array, j: Array | None) -> Array:
        """Return the laws for the magnet's m. `j` is a current density that is prescribed.

        Each pair of sublattices, one on each side, is a channel of its own. What the further
        sublattices absorb follows in rows of their own.
        """
        m = self._at_links(m)
        pumped = None if pumped is None else self._at_links(pumped)
        count = m.shape[2]
        law = np.zeros((len(m), laws.absorbed(count, 0).start, 9))
        for pair in product(range(count), repeat=2):
            weights = self._shares[:, 0, pair[0]] * self._shares[:, 1, pair[1]]
            if count > 1 and not weights.any():
                continue
            own = None if pumped is None else pumped[:, [0, 1], pair]
            channel = weights[:, None, None] * self._channel(m[:, [0, 1], pair], own, bias)
            for side, k in enumerate(pair):
                law[:, laws.absorbed(k, side)] += channel[:, laws.ABSORBED[side]]
                channel[:, laws.ABSORBED[side]] = 0
            law[:, : channel.shape[1]] += channel
        if j is None:
            return law
        j = self._whole.take_cells(self._conductor, j)
        through = [((own.pairs.mean @ j) * own.pairs.normals).sum(axis=1) for own in self.each]
        return laws.with_given_current(law, np.concatenate(through))

    def _at_links(self, values: Array) -> Array:
        """Return the magnet's nodal vectors as [link, side, sublattice, component]."""
        return self.of_magnet.values(self._composition.each(values).swapaxes(0, 1))

    def _channel(self, m: Array, pumped: Array | None, bias: Array) -> Array:
        parts = [
            junction.matrices(m[own], None if pumped is None else pumped[own], bias[own])
            for junction, own in zip(self.each, self._slices, strict=True)
        ]
        return np.concatenate(parts)

    def misses(self, bias: Array, voltages: Array) -> float:
        """Return the largest relative error of the laws' linearisation."""
        pairs = zip(self.each, self._slices, strict=True)
        return max(junction.misses(bias[own], voltages[own]) for junction, own in pairs)

    def ties(self, m: Array) -> Array:
        """Return a vector along the m that a stiff link has, at each of the conductors' nodes."""
        own = self.of_magnet.values(self._composition.axis(m)).sum(axis=1) * self._stiff[:, None]
        return self.links.integrate(np.stack([own, own], axis=1))

    def absorbed(self, crossing: Array) -> Array:
        """Return the spin current, in A, that each of the magnet's nodes absorbs."""
        each = [
            self.of_magnet.integrate(
                np.stack([crossing[:, laws.absorbed(k, s)] for s in (0, 1)], 1)
            )
            for k in range(self._shares.shape[2])
        ]
        return self._composition.collect(np.array(each))

    def field_like(self, m: Array, crossing: Array) -> Array:
        """Return ∫ J(V) m dA in J at each of the magnet's nodes, with the m that lies opposite."""
        (linear, square), V = self._field_like.T, crossing[:, laws.VOLTAGE]
        J = (linear + square * V) * V
        opposite = self.of_magnet.values(self._composition.mean(m))[:, ::-1]
        return self._composition.shared(self.of_magnet.integrate(J[:, None, None] * opposite))

    def power(self, crossing: Array) -> Array:
        """Return the heat, in W, at each of the conductors' nodes. Each side gets half."""
        half = crossing[:, laws.CHARGE[0]] * crossing[:, laws.VOLTAGE] / 2
        return self.links.integrate(np.column_stack([half, half]))

    def totals(self, index: int, crossing: Array) -> tuple[float, float]:
        """Return a law's mean voltage and its current, from its first region to its second."""
        own, junction = self._slices[index], self.each[index]
        if not junction.conducts:
            raise InputError(
                f"{_title(junction.law)} has no voltage or current: one side insulates"
            )
        areas, values = self.links.areas[own], crossing[own][:, [laws.VOLTAGE, laws.CHARGE[0]]]
        voltage, current, area = total(self._magnet.comm, np.append(areas @ values, areas.sum()))
        return float(voltage / area), float(current)

    def voltages(self, index: int, crossing: Array) -> Array:
        """Return, for each of the magnet's cells, a barrier's voltage at its nearest point."""
        values, magnet = np.zeros((len(crossing), 2, 2)), self._magnet
        own = self._slices[index]
        values[own, :, 0], values[own, :, 1] = crossing[own, laws.VOLTAGE, None], 1
        sums = self.of_magnet.integrate(values)
        if index not in self._nearest:
            self._nearest[index] = nearest(magnet, sums[:, 1] > 0, magnet.positions)
        sums = self._nearest[index](sums)
        return magnet.cell_means(sums[:, 0] / sums[:, 1])
