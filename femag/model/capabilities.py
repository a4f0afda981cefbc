"""What only some contributions offer, as protocols. A term has one by having its members."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.sparse import csr_array

from femag.core.parallel import anywhere
from femag.core.types import Array, Row
from femag.device.forms import Form
from femag.fields.field import Field
from femag.linalg import vectors
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.model.contribution import Contribution
from femag.model.equation import Equation, StiffEquation
from femag.model.noise import Noise
from femag.operators.contracts import Density

#: The relative residual to which a term's own solver goes, unless an integrator asks otherwise.
DEFAULT_RTOL = 1e-9


@runtime_checkable
class Evolves(Protocol):
    """It brings further variables into the state, each with its equation."""

    @property
    def equations(self) -> Sequence[Equation | StiffEquation]:
        """Those equations. A term with a stiff one must be slow."""


@runtime_checkable
class Iterates(Protocol):
    """Its field comes from an iterative solver."""

    #: The relative residual at which that may stop.
    rtol: float

    def solver_error(self) -> float:
        """Return the error, in A/m, that the solver may have left in the last field."""


@runtime_checkable
class SavesSolves(Iterates, Protocol):
    """It does without most solves unless its `rtol`, here an error over Ms, is tiny.

    While that is infinite, its Jacobian is a bound on the true one that favours every instability.
    """

    saves_solves: bool


@runtime_checkable
class IsCompressed(Protocol):
    """Its field has a small error that no solver takes away."""

    #: The torque, over Ms, below which a minimum is not worth refining.
    precision: float


@runtime_checkable
class IsLinear(Protocol):
    """Its field is costly, but a linear map of m alone."""

    #: A bound on the norm of that map, in A/m.
    norm: float
    #: Gives the product for the host's arrays by a device that has the map, or else `None`.
    detour: Callable[[Array], Array | None]


@runtime_checkable
class HasForm(Protocol):
    """A device may be able to evaluate its field."""

    def form(self) -> Form | None:
        """Return the field as a form of m and t; `None` if it needs the host."""


@runtime_checkable
class InterpolatesEnergy(Protocol):
    """A table's row can have its energy without an evaluation of its field."""

    def energy_near(self, m: Array, t: float, remainder: Array, of_sample: float) -> float:
        """Return the energy from the field, less `linear`, of a state near m.

        `of_sample` is the energy of that state in that `remainder`.
        """


@runtime_checkable
class Damps(Protocol):
    """Its field may depend on dm/dt, as that of spin pumping does."""

    #: The part that is a Gilbert damping, as α Ms V / γ at each node; `None` if it does not damp.
    damping: Array | None

    def field_beyond_damping(self, m: Array, t: float) -> Array:
        """Return the field without that part, which the magnet's α takes in."""

    def further_damping(self, m: Array, t: float) -> Operator:
        """Return the map from dm/dt to the field that it causes beyond that part."""

    def thermal_field(
        self, m: Array, t: float, dt: float, gilbert: Array, normals: list[Array]
    ) -> Array:
        """Return a step's noise for all its damping, and for the α / γ in `gilbert`.

        `normals` are three independent draws.
        """


@runtime_checkable
class Settles(Protocol):
    """Its results depend on how m has moved."""

    def field_at_rest(self, m: Array, t: float) -> Array:
        """Return the field on an m that has been held still for long."""

    def columns_at_rest(self, m: Array, t: float) -> Row:
        """Return the columns for such an m."""


@runtime_checkable
class Remembers(Protocol):
    """Its field may depend on more than m and t: on a past, or on noise."""

    #: Whether it does not, so that a checkpoint can know the term again by its field.
    repeatable: bool


@runtime_checkable
class HasColumns(Protocol):
    """It adds columns to the table."""

    def columns(self, m: Array, t: float) -> Row:
        """Return those that may be interpolated in time."""

    def derived(self, values: dict[str, float]) -> Row:
        """Return the columns that follow from the values of those."""


@runtime_checkable
class HasFields(Protocol):
    """It adds fields to the snapshots."""

    def fields(self, m: Array, t: float) -> list[Field]:
        """Return them."""


@runtime_checkable
class IsLocal(Protocol):
    """It is a formula in m and its gradient."""

    #: Gives that formula, with its parameters at a time.
    density_at: Callable[[float], Density]


@runtime_checkable
class HasSprings(Protocol):
    """It joins pairs of nodes as the exchange does."""

    #: The scalar matrix of `linear` up to its diagonal, in a form whose energy is a sum of squares.
    springs: csr_array | None


@runtime_checkable
class Touches(Protocol):
    """It couples the two sides of an interface."""

    linear: LinearField
    #: The interface's area around each node.
    areas: Array


@runtime_checkable
class HasBonds(Protocol):
    """It joins the sublattices at each place, by the energy density -J m1·m2."""

    #: The numbers of each two sublattices, with their J in each of the mesh's cells.
    bonds: list[tuple[int, int, Array]]


@runtime_checkable
class Consults(Protocol):
    """It depends on the other terms, which may be added after it."""

    def consult(self, parts: Sequence[Contribution]) -> None:
        """Learn of all the system's contributions."""


@runtime_checkable
class Reports(Protocol):
    """A term with results, which are those of the system that has computed last."""

    def report_on(self, part: Contribution) -> None:
        """Take its contribution to that system."""


@runtime_checkable
class MayRunAway(Protocol):
    """It may be free to move for ever, so that no state is at rest."""

    def require_rest(self, t: float) -> None:
        """Refuse that."""


@runtime_checkable
class ClaimsCells(Protocol):
    """A second term of its kind could count the same thing twice."""

    #: The cells in which it would.
    claimed_cells: Array | None


@runtime_checkable
class Drifts(Protocol):
    """Its `linear` holds the values that a live parameter had when it was built."""

    def is_stale(self, t: float) -> bool:
        """Tell whether that has drifted so far that the term had better be built anew."""


@runtime_checkable
class MayIdle(Protocol):
    """Whether it acts depends on the other terms."""

    def idle(self, is_source: bool) -> str | None:
        """Return the reason, if there is one, why the term cannot act on the motion of m."""


def dampings(parts: Iterable[object]) -> dict[Damps, Array]:
    """Return the contributions that damp, each with its Gilbert damping."""
    return {p: p.damping for p in parts if isinstance(p, Damps) and p.damping is not None}


def field_at_rest(part: Contribution, m: Array, t: float) -> Array:
    """Return any contribution's field on an m that has been held still for long."""
    return part.field_at_rest(m, t) if isinstance(part, Settles) else part.field(m, t)


def acts(part: Contribution, t: float) -> bool:
    """Tell whether there is a field at this time, for any of several random states."""
    if isinstance(part, Noise):
        return part.acts(t)
    domain = part.domain
    states = (vectors.normalise(domain.random_vectors(seed)) for seed in range(8))
    with np.errstate(all="ignore"):  # A formula need not hold for these.
        return any(anywhere(domain.comm, field_at_rest(part, m, t).any()) for m in states)
