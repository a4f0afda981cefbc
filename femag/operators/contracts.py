"""The operators that a discretisation builds for the terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from ufl.core.expr import Expr

from femag.core.types import Array, Options
from femag.device.forms import Form
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator

#: The singular value below which the blocks of a long-range matrix are cut off.
DEFAULT_COMPRESSION = 1e-5
#: What the near field of a mesh may miss of the energy of a smooth state, over µ0 Ms² V / 2.
DEFAULT_NEAR_TOL = 3e-3


@dataclass
class Density:
    """A local energy density in J/m³, or a torque's field in A/m, as a formula in UFL."""

    #: Takes m, and a dict of the parameters together with the position x and the normal n.
    formula: Callable[[Expr, dict[str, Expr]], Expr]
    #: Each parameter's value in each cell.
    parameters: Mapping[str, Array]
    is_energy: bool
    #: The mask of the faces on which it lives, per area; `None` for the volume.
    faces: Array | None = None
    #: The mask of the faces across which m jumps, so that no derivative is taken there.
    cuts: Array | None = None
    #: The exchange stiffness that other terms give each cell along x, y and z.
    stiffness: Array | None = None
    #: The numbers of the sublattices on which it acts; `None` for all.
    layers: tuple[int, ...] | None = None


class LocalOperator(Protocol):
    """A `Density` on a magnet."""

    #: Whether the field is linear in m, and whether the formula has branches in m.
    is_linear: bool
    is_piecewise: bool
    #: Whether the formula has derivatives of m, and the cells are too few for any.
    lacks_neighbours: bool
    #: Whether the result depends on the density's `stiffness`.
    reads_stiffness: bool
    #: A bound on the degree of the field as a polynomial in m, if it is one.
    degree: int

    def update(self, parameters: Mapping[str, Array]) -> None:
        """Take new values of the parameters."""

    def field(self, m: Array) -> Array:
        """Return the field in A/m."""

    def energy(self, m: Array) -> float:
        """Return the energy in J."""

    def cell_energies(self, m: Array) -> Array:
        """Return each cell's share of that energy."""

    def jacobian(self, m: Array) -> LinearField:
        """Return the derivative of the field by m."""

    def jacobian_by_image(self, m: Array) -> ImageBlocks:
        """Return that derivative, with the periodic images of each node kept apart."""


@dataclass(frozen=True)
class MagnetostaticOptions:
    """The arguments of `Demag`."""

    method: str | None
    bem: str
    tol: float
    corrected: bool
    petsc_options: Options
    near_tol: float = DEFAULT_NEAR_TOL


class Magnetostatics(Protocol):
    """The linear, symmetric map from m to its demagnetising field."""

    #: The name of the method.
    method: str
    #: A cheap, local part of the map, if it knows one.
    local: LinearField | None

    def __call__(self, m: Array) -> Array:
        """Return the field in A/m."""

    def form(self) -> Form | None:
        """Return the map for a device, on one rank; `None` if it needs the host's solvers."""

    def bloch(self, k: Array) -> Operator:
        """Return the map for a complex m that is multiplied by exp(-i k·R) in the image at R."""

    def aim(self, rtol: float) -> float:
        """Ask iterative solvers for this relative residual. Returns the one that they leave."""


class BiotSavart(Protocol):
    """The map from a current density in the cells to its magnetic field at the nodes."""

    def __call__(self, j: Array) -> Array:
        """Return the field in A/m."""

    def aim(self, rtol: float) -> float:
        """Ask iterative solvers for this relative residual. Returns the one that they leave."""


class Advection(Protocol):
    """The derivative of m along a velocity u that is constant in each cell."""

    def __call__(self, m: Array) -> tuple[Array, Array]:
        """Return the integrals over each node's volume of (u·∇)m, and of ξ (u·∇)m."""

    def forms(self) -> tuple[Form, Form]:
        """Return the same two maps for a device, on one rank."""

    def row_sums(self) -> Array:
        """Return, for each node, the most that the first integral can be for unit vectors."""
