"""The contract between a term and everything that uses it."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy.sparse import csr_array

from femag.core.constants import MU0
from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.coefficients import Signal
from femag.fields.field import Field
from femag.linalg import vectors
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.model.seeds import Seeds
from femag.operators.contracts import Density

#: Columns of a table, as `{name: (value, unit)}`.
type Row = dict[str, tuple[float, str]]

#: The relative residual to which a term's own solver goes, unless an integrator asks otherwise.
DEFAULT_RTOL = 1e-9


class Cost(Enum):
    """How an integrator is to evaluate a field."""

    #: `linear` is the whole field. Such fields are summed once, and implicit schemes invert them.
    LINEAR = auto()
    #: At every stage.
    FAST = auto()
    #: On a longer step, and extrapolated between; only `linear` is evaluated at every stage.
    SLOW = auto()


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

    A torque counts as the field H that exerts it as -γ m × H.
    """

    cost = Cost.FAST
    has_energy = True
    #: Whether the field changes on its own, and not only with m.
    driven = False
    #: Whether an evaluation costs far more than any step of the fast terms.
    heavy = False
    #: Whether the field is a function of m and t alone: no state of its own, and no noise.
    repeatable = True
    #: Whether it has an `energy_near`, which saves evaluating the field for a table's row.
    interpolates_energy = False
    #: Whether the field is a formula that may give NaN for some m.
    may_be_undefined = False
    #: Whether it must be built anew when the magnet's `stiffnesses` change.
    reads_stiffness = False
    #: The torque, over Ms, below which a minimum is not worth refining.
    precision = 1e-6
    #: The field's linear part, or a cheap approximation of it that integrators treat as fast.
    linear: LinearField | None = None
    #: The scalar matrix of `linear` up to its diagonal, in a form whose energy is a sum of squares.
    springs: csr_array | None = None
    #: The cells in which a second term of this kind would count the same thing twice.
    claimed_cells: Array | None = None
    #: The other contributions whose results this one reads.
    sources: tuple[object, ...] = ()
    #: Whether it reads the magnet's moments as it goes, so that it holds for a new Ms too.
    outlasts_Ms = False
    #: Whether it keeps nothing of its magnet but the cells and Ms, so that a twin can use it too.
    outlasts_magnet = False
    #: Gives the formula of a local term, with its parameters at a time.
    density_at: Callable[[float], Density] | None = None
    #: The part of the torque that is a Gilbert damping, as α Ms V / γ at each node.
    damping: Array | None = None

    def __init__(self, domain: Domain, moments: Array) -> None:
        self.domain, self.moments, self._rtol = domain, moments, DEFAULT_RTOL

    def aim(self, rtol: float) -> None:
        """Set the relative residual at which the term's own solver may stop."""
        self._rtol = rtol

    def field(self, m: Array, t: float) -> Array:
        """Return the field in A/m. The caller does not change it."""
        raise NotImplementedError

    def field_beyond_damping(self, m: Array, t: float) -> Array:
        """Return the field without the part `damping`, which the magnet's α takes in."""
        return self.field(m, t)

    def field_at_rest(self, m: Array, t: float) -> Array:
        """Return the field on an m that has been held still for long."""
        return self.field(m, t)

    def further_damping(self, m: Array, t: float) -> Operator | None:
        """Return the map from dm/dt to the field that it causes beyond the part `damping`."""
        return None

    def is_stale(self, t: float) -> bool:
        """Tell whether a live parameter has drifted so far that it had better be built anew."""
        return False

    def energy(self, m: Array, t: float) -> float:
        """Return the energy in J."""
        raise NotImplementedError

    def cell_energies(self, m: Array, t: float) -> Array | None:
        """Return the energy of each cell in J, or `None` if the term cannot say where it lies."""
        return None

    def energy_near(self, m: Array, t: float, remainder: Array, work: float) -> float:
        """Return the energy of a slow term from its field, less `linear`, for a state near m.

        `work` is the energy of that state in that `remainder`.
        """
        raise NotImplementedError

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

    def idle(self, is_source: bool) -> str | None:
        """Return the reason, if there is one, why the term cannot act on the motion of m."""
        return None

    def acts(self, t: float) -> bool:
        """Tell whether there is a field at this time, for any of several random states."""
        states = (vectors.normalise(self.domain.random_vectors(seed)) for seed in range(8))
        with np.errstate(all="ignore"):  # A formula need not hold for these.
            return any(anywhere(self.domain.comm, self.field_at_rest(m, t).any()) for m in states)

    def signals(self) -> list[Signal]:
        """Return the user's functions of time on which the field depends."""
        return []

    def columns(self, m: Array, t: float) -> Row:
        """Return further columns for the table."""
        return {}

    def columns_at_rest(self, m: Array, t: float) -> Row:
        """Return those of an m that has been held still for long."""
        return self.columns(m, t)

    def derived(self, values: dict[str, float]) -> Row:
        """Return the columns that follow from the values of `columns`."""
        return {}

    def fields(self, m: Array, t: float) -> list[Field]:
        """Return further fields for snapshots."""
        return []

    def step_error(self) -> float:
        """Return the relative error of the last step that a term's own equation has tried."""
        return 0.0

    def solver_error(self) -> float:
        """Return the error, in A/m, that the term's own solver may have left in its last field."""
        return 0.0

    def commit(self, m: Array, t: float) -> None:
        """Learn that the run has reached this state. A term's own equation advances here."""

    def own_state(self) -> Field | None:
        """Return the unknowns of the term's own equation, for a checkpoint."""
        return None

    @property
    def own_domain(self) -> Domain:
        """The domain of `own_state`."""
        return self.domain

    def restore(self, values: Array, t: float) -> None:
        """Take back the values of `own_state`."""

    def forget_past(self) -> None:
        """Learn that a drive may have jumped, so that earlier steps say nothing of the next."""

    def thermal_field(
        self, m: Array, t: float, dt: float, gilbert: Array, normals: list[Array]
    ) -> Array:
        """Return a step's noise for all of a term's damping, if it has a `damping`.

        It includes the noise of the α / γ in `gilbert`. `normals` are three independent draws.
        """
        raise NotImplementedError

    def work(self, m: Array, field: Array) -> float:
        """Return -µ0 ∫ Ms m·H, the energy of m in a given field."""
        return -MU0 * float(total(self.domain.comm, vectors.inner(self.moments, m, field)))

    def cell_work(self, m: Array, field: Array) -> Array:
        """Return each cell's integral of -µ0 m·H, which lacks only Ms for an energy."""
        return -MU0 * self.domain.cell_means(vectors.dots(m, field)) * self.domain.cell_volumes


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
        self._by_cell, self._by_image = by_cell, by_image
        self.linear, self._offset, self.has_energy = linear, offset or 0.0, offset is not None
        self._quadratic = bool(total(self.domain.comm, linear.scalar.nnz + linear.blocks.nnz))

    def field(self, m: Array, t: float) -> Array:
        """Return the field."""
        return self.linear(m)

    def energy(self, m: Array, t: float) -> float:
        """Return the energy."""
        energy = self._offset
        if self._quadratic:
            energy += self.work(m, self.linear.product(m)) / 2
        if self.linear.constant is not None:
            energy += self.work(m, self.linear.constant)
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


class Noise(Contribution):
    """A field of white noise. `field` gives its mean, and only the integrator draws from it."""

    cost = Cost.LINEAR
    has_energy = repeatable = False
    seeds: Seeds

    def field(self, m: Array, t: float) -> Array:
        """Return zero."""
        return np.zeros(m.shape)

    def acts(self, t: float) -> bool:
        """Tell whether there is noise at this time."""
        one = np.ones(self.domain.size)
        return anywhere(self.domain.comm, self.strength(t, one, one).any())

    def strength(self, t: float, alpha: Array, gamma: Array) -> Array:
        """Return each node's variance of a component, times the step over which it is held."""
        raise NotImplementedError

    def temperature(self, t: float, domain: Domain | None = None) -> tuple[Array, Array]:
        """Return T at the magnet's nodes or another domain's, and each one's share that has a T."""
        raise NotImplementedError

    def draw(self, step: int) -> Array:
        """Return the standard normal vectors of the step with that number."""
        raise NotImplementedError
