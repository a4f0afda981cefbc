"""The contract between a term and everything that uses it."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, Flag, auto

import numpy as np

from femag.core.constants import MU0
from femag.core.parallel import total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.coefficients import Signal
from femag.linalg import vectors
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator


class Cost(Enum):
    """How an integrator is to evaluate a field."""

    #: `linear` is the whole field. Such fields are summed once, and implicit schemes invert them.
    LINEAR = auto()
    #: At every stage.
    FAST = auto()
    #: On a longer step, and extrapolated between; only `linear` is evaluated at every stage.
    SLOW = auto()
    #: The same, and an evaluation costs far more than any step of the fast terms.
    HEAVY = auto()

    @property
    def is_slow(self) -> bool:
        """Whether it is one of the last two."""
        return self in (Cost.SLOW, Cost.HEAVY)


class Input(Flag):
    """What a contribution may be built from, besides its term's parameters and the cells.

    It is built anew when one of its own inputs changes.
    """

    #: The magnet object itself, whose state or other terms it reads as it goes.
    MAGNET = auto()
    #: Ms, and the faces at which the exchange is cut.
    MATERIAL = auto()
    #: The exchange stiffnesses of the other terms.
    STIFFNESS = auto()
    #: The nodes that are held fixed.
    FIXED = auto()
    #: The term that frees the length of m, and its temperature.
    ORDER = auto()


@dataclass
class Linearisation:
    """The derivative of a field by m, for complex waves: a sparse part plus a long-range one."""

    near: ImageBlocks | None = None
    #: Gives the long-range part for a wave vector; `None` stands for an m that simply repeats.
    far: Callable[[Array | None], Operator] | None = None
    #: A sparse stand-in for that part, for preconditioners.
    rough: LinearField | None = None
    #: Whether it holds for Bloch waves.
    knows_images: bool = True


def on_complex(operator: Operator) -> Operator:
    """Return a real linear map as one of complex values."""
    return lambda v: operator(v.real.copy()) + 1j * operator(v.imag.copy())


class Contribution:
    """What one term does to one magnet, as a function of the nodal m and of t.

    A torque counts as the field H that exerts it as -γ m × H. `capabilities.py` has the
    protocols for what only some terms offer.
    """

    cost = Cost.FAST
    has_energy = True
    #: Whether the field changes on its own, and not only with m.
    driven = False
    built_from = Input.MAGNET | Input.MATERIAL
    #: The field's linear part, or a cheap approximation of it that integrators treat as fast.
    linear: LinearField | None = None
    #: The other contributions whose results this one reads.
    sources: tuple[object, ...] = ()

    def __init__(self, domain: Domain, moments: Array) -> None:
        self.domain = domain
        self.moments = moments

    def field(self, m: Array, t: float) -> Array:
        """Return the field in A/m. The caller does not change it."""
        raise NotImplementedError

    def energy(self, m: Array, t: float) -> float:
        """Return the energy in J."""
        raise NotImplementedError

    def cell_energies(self, m: Array, t: float) -> Array | None:
        """Return the energy of each cell in J, or `None` if the term cannot say where it lies."""
        return None

    def jacobian(self, m: Array, t: float) -> Operator:
        """Return the map from a small change of m to that of the field; here by differences."""

        def difference(v: Array) -> Array:
            step = 1e-5 / max(np.sqrt(total(self.domain.comm, (v**2).sum())), 1e-300)
            return (self.field(m + step * v, t) - self.field(m - step * v, t)) / (2 * step)

        return difference

    def linearise(self, m: Array, t: float) -> Linearisation:
        """Return the Jacobian in the form that spin waves need."""
        jacobian = on_complex(self.jacobian(m, t))
        return Linearisation(far=lambda _: jacobian, rough=self.linear, knows_images=False)

    def stiffness(self, m: Array, t: float) -> float:
        """Bound the Jacobian, in A/m, of the part that `linear` leaves out; 0 if unknown."""
        return 0.0

    def signals(self) -> list[Signal]:
        """Return the user's functions of time on which the field depends."""
        return []


def work(part: Contribution, m: Array, field: Array) -> float:
    """Return -µ0 ∫ Ms m·H, the energy of m in a given field."""
    return -MU0 * float(total(part.domain.comm, vectors.inner(part.moments, m, field)))


def cell_work(part: Contribution, m: Array, field: Array) -> Array:
    """Return each cell's integral of -µ0 m·H, which lacks only Ms for an energy."""
    return -MU0 * part.domain.cell_means(vectors.dots(m, field)) * part.domain.cell_volumes


class LinearContribution(Contribution):
    """A constant field that is linear in m. `offset` is its energy at m = 0; a torque has none."""

    cost = Cost.LINEAR
    linear: LinearField

    def __init__(
        self,
        domain: Domain,
        moments: Array,
        linear: LinearField,
        offset: float | None = 0.0,
        by_cell: Callable[[Array, float], Array | None] | None = None,
        by_image: Callable[[Array, float], ImageBlocks] | None = None,
    ) -> None:
        super().__init__(domain, moments)
        self._by_cell = by_cell
        self._by_image = by_image
        self.linear = linear
        self._offset = offset or 0.0
        self.has_energy = offset is not None
        self._quadratic = bool(total(self.domain.comm, linear.scalar.nnz + linear.blocks.nnz))

    def field(self, m: Array, t: float) -> Array:
        """Return the field."""
        return self.linear(m)

    def energy(self, m: Array, t: float) -> float:
        """Return the energy."""
        energy = self._offset
        if self._quadratic:
            energy += work(self, m, self.linear.product(m)) / 2
        if self.linear.constant is not None:
            energy += work(self, m, self.linear.constant)
        return energy

    def cell_energies(self, m: Array, t: float) -> Array | None:
        """Return the energy of each cell."""
        return None if self._by_cell is None else self._by_cell(m, t)

    def jacobian(self, m: Array, t: float) -> Operator:
        """Return the linear part."""
        return self.linear.product

    def linearise(self, m: Array, t: float) -> Linearisation:
        """Return the linear part, which must be built anew to tell periodic images apart."""
        if self.domain.lattice and self._by_image is not None:
            return Linearisation(self._by_image(m, t))
        return Linearisation(ImageBlocks.of(self.linear), knows_images=not self._quadratic)
