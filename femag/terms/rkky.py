"""Interlayer exchange."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import scipy.sparse as sp

from femag.core.checks import show
from femag.core.constants import MU0
from femag.core.errors import InputError
from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.discretisation.coefficients import Coefficient, CoefficientLike, Signal
from femag.discretisation.overlap import Overlap
from femag.linalg import sparse, vectors
from femag.linalg.linear_field import LinearField
from femag.mesh import selection
from femag.mesh.selection import Region, Surface
from femag.model import advice
from femag.model.contribution import Contribution, LinearContribution
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Setting
from femag.model.term import Term


def _check_pair(name: str, value: object) -> None:
    if not isinstance(value, tuple | list) or len(value) != 2 or value[0] == value[1]:
        raise InputError(f"{name} must name two different regions or surfaces, not {show(value)}")


class RKKY(Term):
    """Interlayer exchange, `-J m1·m2 - J2 (m1·m2)²` per area.

    The two sides couple where they face each other across a spacer or a gap, along the first one's
    normal. Their meshes need not match. On a `Grid`, two regions may also touch: the coupling then
    takes the place of the exchange between them.

    - `J`, `J2` (J/m²): the bilinear and the biquadratic constant, read in the first side's cells.
    - `between`: two regions or two surfaces. A tag of both a region and a surface is the region.
    """

    J = Parameter("J/m^2")
    between = Setting(_check_pair)
    J2 = Parameter("J/m^2", default=0)

    def __init__(
        self,
        J: CoefficientLike,
        between: tuple[Region | Surface, Region | Surface],
        J2: CoefficientLike = 0,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(J, between, J2, name=name)

    def _cells(self, magnet: Magnet, key: Region | Surface) -> Array | None:
        """Return the cells of a side, if it is given as a region."""
        members = key if isinstance(key, tuple) else (key,)
        if not all(selection.tags_of(magnet.mesh.regions, member) for member in members):
            return None
        if not anywhere(magnet.comm, (cells := magnet.domain.region(cast(Region, key))).any()):
            raise InputError(f"RKKY: region {show(key)} is not magnetic; name the two magnets")
        return cells

    def faces_cut_on(self, magnet: Magnet) -> Array | None:
        """Return the faces at which the two regions touch, as far as m can jump there."""
        first, second = (self._cells(magnet, key) for key in self.between)
        if first is None or second is None:
            return None
        return magnet.domain.free_interface(first, second) | magnet.domain.free_interface(
            second, first
        )

    def _side(self, magnet: Magnet, key: Region | Surface) -> Array:
        domain, mesh = magnet.domain, magnet.mesh
        if (cells := self._cells(magnet, key)) is not None:
            touching = self.faces_cut_on(magnet)
            return cells[:, None] & (domain.outer if touching is None else domain.outer | touching)
        try:
            return magnet.faces(key) & domain.outer
        except InputError as error:
            regions = [name or tag for tag, name in mesh.regions.items()]
            raise InputError(f"RKKY: {error}; the mesh's regions are {regions}") from None

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Pair the two surfaces. A constant bilinear coupling becomes a matrix."""
        first, second = (self._side(magnet, key) for key in self.between)
        if anywhere(magnet.comm, (first & second).any()):
            raise InputError(f"RKKY: the two sides of between={show(self.between)} overlap")
        overlap = magnet.domain.overlap(first, second)
        if overlap.area == 0:
            raise InputError(
                f"RKKY: the surfaces of between={show(self.between)} do not face each other across "
                "a spacer or a gap. On a Mesh, layers that touch have one m there, so leave a thin "
                "non-magnetic layer between them; on a Grid, give those as regions"
            )
        J, J2 = self._coefficient("J", magnet), self._coefficient("J2", magnet)
        for c in (J, J2):
            acts = c.is_zero or c.varies or anywhere(magnet.comm, c.cells()[overlap.cells].any())
            if not acts and isinstance(self.given_values()[c.name], Mapping):
                raise InputError(
                    f"RKKY: {c.name} is zero in {show(self.between[0])}, where it is read"
                )
            read = np.bincount(overlap.cells, minlength=len(first)) > 0
            advice.warn_if_idle("RKKY", c, cells=read)
        coupling = _Coupling(magnet, overlap, J, J2)
        if J2.is_zero and not J.varies:
            return LinearContribution(magnet.domain, magnet.moments, coupling.linear)
        return coupling


class _Coupling(Contribution):
    linear: LinearField

    def __init__(self, magnet: Magnet, overlap: Overlap, J: Coefficient, J2: Coefficient) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self._overlap, self._coefficients = overlap, (J, J2)
        self.driven = J.varies or J2.varies
        self._strengths = self._weigh(magnet.t)
        values = np.einsum("p,pi,pj->pij", self._strengths[0], *overlap.weights)
        used = values != 0
        row, column = np.broadcast_arrays(
            overlap.nodes[0][:, :, None], overlap.nodes[1][:, None, :]
        )
        row, column = np.append(row[used], column[used]), np.append(column[used], row[used])
        blocks = np.tile(values[used], 2).reshape(-1, 1, 1)
        rows = sp.csr_array(sparse.from_blocks(self.domain, row, column, blocks))
        self.linear = LinearField(self.domain, sparse.scale_rows(rows, 1 / (MU0 * self.moments)))

    def _weigh(self, t: float) -> list[Array]:
        return [c.cells(t)[self._overlap.cells] * self._overlap.areas for c in self._coefficients]

    def field(self, m: Array, t: float) -> Array:
        (J, J2), (a, b) = (
            self._weigh(t) if self.driven else self._strengths,
            self._overlap.values(m),
        )
        strength = (J + 2 * J2 * vectors.dots(a, b))[:, None]
        return self._overlap.spread(strength * b, strength * a) / (MU0 * self.moments[:, None])

    def energy(self, m: Array, t: float) -> float:
        J, J2 = self._weigh(t) if self.driven else self._strengths
        cosine = vectors.dots(*self._overlap.values(m))
        return -float(total(self.domain.comm, (J + J2 * cosine) @ cosine))

    def signals(self) -> list[Signal]:
        return [signal for c in self._coefficients for signal in c.signals()]
