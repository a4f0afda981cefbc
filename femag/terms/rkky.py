"""Interlayer exchange."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from femag.core.checks import show
from femag.core.constants import MU0
from femag.core.errors import InputError
from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.fem import advice, assemble, vectors
from femag.fem.coefficients import Coefficient, CoefficientLike, Signal
from femag.fem.contribution import Contribution, LinearContribution
from femag.fem.linear import LinearField
from femag.mesh import selection
from femag.system import System
from femag.terms.base import Parameter, Setting, Term, magnetic_faces
from femag.terms.link import Link, region_faces


def _check_pair(name: str, value: Any) -> None:
    if not isinstance(value, tuple | list) or len(value) != 2 or value[0] == value[1]:
        raise InputError(f"{name} must name two different regions or surfaces, not {show(value)}")


class RKKY(Term):
    """Interlayer exchange, `-J m1·m2 - J2 (m1·m2)²` per area, with `J` and `J2` in J/m².

    `between` names two regions or two surfaces. They couple where they face each other across
    a spacer or a gap, along the first one's normal; their meshes need not match. `J` and `J2`
    take their values in the first one's cells. A tag of both a region and a surface is the region.
    """

    J = Parameter("J/m^2")
    between = Setting(_check_pair)
    J2 = Parameter("J/m^2", default=0)

    def __init__(
        self,
        J: CoefficientLike,
        between: tuple[Any, Any],
        J2: CoefficientLike = 0,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(J, between, J2, name=name)

    def _side(self, system: System, key: Any) -> Array:
        domain, mesh = system._domain, system.mesh
        members = key if isinstance(key, tuple) else (key,)
        if all(selection.tags_of(mesh.regions, member) for member in members):
            if not anywhere(mesh.comm, domain.region(key).any()):
                raise InputError(f"RKKY: region {show(key)} is not magnetic; name the two magnets")
            return region_faces(domain, key)
        try:
            return magnetic_faces(system, key) & domain.outer
        except InputError as error:
            regions = [name or tag for tag, name in mesh.regions.items()]
            raise InputError(f"RKKY: {error}; the mesh's regions are {regions}") from None

    def _bind(self, system: System) -> Contribution:
        first, second = (self._side(system, key) for key in self.between)
        if anywhere(system.mesh.comm, (first & second).any()):
            raise InputError(f"RKKY: the two sides of between={show(self.between)} overlap")
        link = Link(system._domain, first, second)
        if link.area == 0:
            raise InputError(
                f"RKKY: the surfaces of between={show(self.between)} do not face each other across "
                "a spacer or a gap. Layers that share nodes have one m there, so leave a thin "
                "non-magnetic layer between them"
            )
        J, J2 = self._coefficient("J", system), self._coefficient("J2", system)
        for c in (J, J2):
            acts = c.is_zero or c.varies or anywhere(system.mesh.comm, c.cells()[link.cells].any())
            if not acts and isinstance(self._values[c.name], Mapping):
                raise InputError(
                    f"RKKY: {c.name} is zero in {show(self.between[0])}, where it is read"
                )
            read = np.bincount(link.cells, minlength=len(first)) > 0
            advice.warn_if_idle("RKKY", c, cells=read)
        coupling = _Coupling(system, link, J, J2)
        if J2.is_zero and not J.varies:
            return LinearContribution(coupling.linear, system._moments)
        return coupling


class _Coupling(Contribution):
    linear: LinearField

    def __init__(self, system: System, link: Link, J: Coefficient, J2: Coefficient) -> None:
        super().__init__(system._domain, system._moments)
        self._link, self._coefficients = link, (J, J2)
        self.driven = J.varies or J2.varies
        self._strengths = self._weigh(system.t)
        values = np.einsum("p,pi,pj->pij", self._strengths[0], *link.weights)
        used = values != 0
        row, column = np.broadcast_arrays(link.nodes[0][:, :, None], link.nodes[1][:, None, :])
        row, column = np.append(row[used], column[used]), np.append(column[used], row[used])
        blocks = np.tile(values[used], 2).reshape(-1, 1, 1)
        rows = sp.csr_array(assemble.from_blocks(self.domain, row, column, blocks))
        self.linear = LinearField(self.domain, assemble.scale_rows(rows, 1 / (MU0 * self.moments)))

    def _weigh(self, t: float) -> list[Array]:
        return [c.cells(t)[self._link.cells] * self._link.areas for c in self._coefficients]

    def field(self, m: Array, t: float) -> Array:
        (J, J2), (a, b) = self._weigh(t) if self.driven else self._strengths, self._link.values(m)
        strength = (J + 2 * J2 * vectors.dots(a, b))[:, None]
        return self._link.spread(strength * b, strength * a) / (MU0 * self.moments[:, None])

    def energy(self, m: Array, t: float) -> float:
        J, J2 = self._weigh(t) if self.driven else self._strengths
        cosine = vectors.dots(*self._link.values(m))
        return -float(total(self.domain.comm, (J + J2 * cosine) @ cosine))

    def signals(self) -> list[Signal]:
        return [signal for c in self._coefficients for signal in c.signals()]
