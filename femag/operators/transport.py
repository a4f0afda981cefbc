"""The problem of spin diffusion, and what a discretisation makes of it.

With S = (e / µB) s, and Js = (e / µB) js indexed by [spin, direction]:

    je = -2 C0 ∇u + 2 D0 β' (∇S)ᵀ m            Js = 2 C0 β m ⊗ ∇u - 2 D0 ∇S
    je'_i = je_i + θ ε_ijk Js_jk                Js'_ij = Js_ij - θ ε_ijk je_k
    ∇·je' = 0            ∂S/∂t + ∇·Js' + S/τ_sf + S × m/τ_J + m × (S × m)/τ_φ = 0

The unknowns at a node are S / `unit`, which is in volts, and then u if it is solved for. Where
the spin potential is to be continuous, the material is rescaled so that it is that unknown.

Anisotropic magnetoresistance and the anomalous Hall effect add δj to je, and -β m ⊗ δj to Js.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from petsc4py import PETSc

from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.links import Links
from femag.fields.coefficients import Coefficient


@dataclass
class Material:
    """The parameters on each cell of the conductors. Rates are in 1/s."""

    domain: Domain
    C0: Array
    D0: Array
    flip: Array
    precession: Array
    dephasing: Array
    beta: Array
    beta_prime: Array
    theta: Array
    amr: Array
    theta_ah: Array
    #: The cells in which m counts: the magnet's, and those of interface layers.
    polarised: Array
    #: The true S over that of the equations. D0 and the rates hold this factor already.
    capacity: Array
    #: The cells whose dephasing only stands for the collinear limit. They pump no spin.
    collinear: Array
    #: Whether any layer is polarised by the mean of two magnets, which is shorter than one.
    blends: bool = False
    #: With sublattices: their net m along their axis. `precession` holds this factor already.
    alignment: Array | None = None


def anisotropy_factors(amr: Any, theta_ah: Any) -> tuple[Any, Any, Any]:
    """Return a, b and c in δj = a j + b m (m·j) + c m × j, for the isotropic current j.

    That inverts E = ρ (j + amr m (m·j) + θ m × j).
    """
    across = 1 / (1 + theta_ah**2)
    return across - 1, 1 / (1 + amr) - across, -theta_ah * across


@dataclass
class Terminal:
    """A contact on a domain."""

    name: str
    faces: Array
    #: The integral of each shape function over the contact.
    weights: Array
    area: float
    #: What the drive gives. With a "current", the contact is an equipotential that floats.
    kind: Literal["voltage", "current", "density"]
    lead: bool
    drive: Coefficient
    factor: float
    #: The resistor between a voltage's source and the contact, in Ω.
    resistance: float = 0.0

    @property
    def is_voltage(self) -> bool:
        """Whether the drive is a voltage, so that it fixes the level of the potential."""
        return self.kind == "voltage"

    @property
    def is_held(self) -> bool:
        """Whether each single solve takes the potential there as given."""
        return self.kind != "density"

    @property
    def floats(self) -> bool:
        """Whether that potential follows from the current."""
        return self.kind == "current" or self.resistance > 0

    def values(self, t: float) -> Array:
        """Return the drive at the nodes."""
        return self.drive.nodes(t) * self.factor

    def level(self, t: float) -> float:
        """Return the mean voltage of its source, or the current that it feeds."""
        integral = float(total(self.drive.domain.comm, self.weights @ self.values(t)))
        return integral / self.area if self.is_held else integral


@dataclass
class Circuit:
    """Two contacts on joined faces, which stand for the far ends of an endless conductor.

    The potential is then the unknown u, which is periodic, plus a ramp along the axis.
    """

    axis: int
    #: The contacts, and whether each lies at the cell's upper face.
    terminals: list[Terminal]
    upper: list[bool]

    def __post_init__(self) -> None:
        self._domain = domain = self.terminals[0].drive.domain
        self.period = float(domain.lattice.periods[self.axis])
        self._low = domain.lattice.centre[self.axis] - self.period / 2

    def drive(self, t: float) -> tuple[bool, float]:
        """Return whether the current along the axis is given, and then that, else the slope."""
        signed = [
            (2 * up - 1) * c.level(t) for c, up in zip(self.terminals, self.upper, strict=True)
        ]
        if all(terminal.is_voltage for terminal in self.terminals):
            return False, sum(signed) / self.period
        return True, -signed[int(self.terminals[0].is_voltage)]

    def ramp(self, x: Array, slope: float, t: float) -> Array:
        """Return its values at (n, 3) points."""
        held = int(not self.terminals[0].is_voltage)
        origin = self._low + self.period * self.upper[held]
        return self.terminals[held].level(t) + slope * (x[:, self.axis] - origin)

    def current(self, je: Array) -> float:
        """Return the current along the axis, which is the same through every cross-section."""
        domain = self._domain
        return float(total(domain.comm, domain.cell_volumes @ je[:, self.axis])) / self.period


@dataclass
class TransportProblem:
    """Conductors with their contacts, or with a `given` current density or potential."""

    material: Material
    terminals: list[Terminal]
    given: Coefficient | None
    #: The faces beyond which spin decays into an endless lead.
    leads: Array
    #: Contacts on joined faces, in place of `terminals`.
    circuit: Circuit | None = None
    #: The pairs of unknowns between which the interface laws act.
    links: Links | None = None

    def __post_init__(self) -> None:
        material = self.material
        domain = self.material.domain
        #: "contacts", "j" or "u"; and the number of unknowns at a node.
        self.drive = "contacts" if self.given is None else self.given.name
        self.width = 4 if self.given is None else 3

        def most(values: Array) -> float:
            return float(largest(domain.comm, values.max(initial=0)))

        scale = domain.mesh.summary.scale
        #: The size of D0.
        self.diffusion = most(material.D0) or most(material.flip) * scale**2 or 1.0
        conductance = most(material.C0) or 1e6
        #: S over the unknown; and the factor on every equation, which makes the entries about 1.
        self.unit = conductance / self.diffusion
        self.factor = 1 / (conductance * scale)

    @property
    def contacts(self) -> list[Terminal]:
        """The contacts of either kind."""
        return self.terminals if self.circuit is None else self.circuit.terminals

    def ramp_gradient(self, slope: float) -> Array:
        """Return the gradient of a circuit's ramp."""
        return np.zeros(3) if self.circuit is None else slope * np.eye(3)[self.circuit.axis]

    @property
    def held(self) -> Array:
        """The faces whose potential is fixed."""
        faces = [terminal.faces for terminal in self.terminals if terminal.is_held]
        return np.logical_or.reduce([np.zeros_like(self.leads), *faces])

    @property
    def linked(self) -> Array:
        """The outer faces all of whose unknowns have a link."""
        domain = self.material.domain
        faces = domain.faces.outer & (self.links is not None)
        if self.links is not None:
            areas = domain.halo.extend(self.links.integrate(np.ones(self.links.numbers.shape)))
            faces[domain.faces.outer] = (areas[domain.faces.nodes(domain.faces.outer)] > 0).all(
                axis=1
            )
        return faces

    @property
    def follows_spin(self) -> Array:
        """By how much u follows the spin's unknown along m, in each cell.

        A magnetic lead's potential, far from the device, lacks that part.
        """
        material = self.material
        ratio = material.D0 / np.where(material.C0 > 0, material.C0, np.inf)
        return np.asarray(self.unit * material.beta_prime * ratio)


@dataclass(frozen=True, eq=False)
class Excitation:
    """All that one linear solve takes as given."""

    t: float
    #: m at the conductors' nodes. With sublattices that is their axis, and `net` is their mean.
    m: Array
    net: Array
    #: The current densities that leave the conductors at a link's two sides are `conductances`
    #: times the values there, plus `sources`.
    conductances: Array
    sources: Array
    #: What each contact gets beyond its drive: a potential if it is held, else a current density.
    #: One that floats has this potential alone.
    potentials: Array
    #: The factor on the user's drives: 1, or 0 for the response to one potential or slope alone.
    share: float = 1.0
    #: The slope of a circuit's ramp, in V/m.
    slope: float = 0.0
    #: The spin potential, at the same nodes as m, with which the motion of m is at rest.
    pumped: Array | None = None


@dataclass(eq=False)
class Solution:
    """The unknowns for one excitation."""

    excitation: Excitation
    x: Array
    #: The relative residual to which they were found.
    rtol: float = 0.0
    #: The current that enters through each contact, once it is known.
    currents: Array | None = None
    #: What the interface laws give at each link.
    crossing: Array | None = None

    @property
    def t(self) -> float:
        """The time."""
        return self.excitation.t


def at_all_nodes(u: Coefficient, t: float) -> Array:
    """Return a given potential at the rank's nodes. A function of x need not be periodic."""
    domain = u.domain
    values = domain.halo.extend(u.nodes(t))
    if not (domain.lattice and any(piece.of_x for piece in u.pieces)):
        return values
    cells, corners = np.nonzero(domain.offsets.any(axis=1)[domain.cells])
    nodes = domain.cells[cells, corners]
    rise = np.zeros(len(cells))
    for sign, x in ((1, domain.points[nodes]), (-1, domain.points[nodes] - domain.offsets[nodes])):
        for which, value in u.samplers(cells, x):
            rise[which] += sign * (value(t) if callable(value) else value)
    values[nodes] += rise
    return values


class TransportEquations(ABC):
    """The linear system for the present m, and the currents of its solution."""

    #: The system's operator, and a matrix that equals it or is close enough to precondition it.
    operator: PETSc.Mat
    matrix: PETSc.Mat

    def __init__(self, problem: TransportProblem) -> None:
        self.problem = problem
        self._charge: tuple[Solution, Array] | None = None

    def current_density(self, solution: Solution) -> Array:
        """Return je in each cell."""
        if self._charge is None or self._charge[0] is not solution:
            self._charge = solution, self.currents(solution, spin=False)
        return self._charge[1]

    def lump(self, values: Array) -> Array:
        """Return the integral of cell values around each node, with the weights of the spin."""
        return self.problem.material.domain.lump(values)

    def values(self, solution: Solution) -> Array:
        """Return the nodal values for which the unknowns stand."""
        return solution.x

    @abstractmethod
    def mean_spin(self, solution: Solution) -> Array:
        """Return the mean of the spin's unknowns in each cell, with its decay between the nodes."""

    @abstractmethod
    def hidden_spin(self, solution: Solution) -> Array | None:
        """Return what the spin across m has beyond its unknowns, in fitted cells and in leads.

        That is its integral with each shape function, as [cell, corner, component].
        """

    @abstractmethod
    def load(self, excitation: Excitation) -> Array:
        """Return the (nodes, width) right side."""

    @abstractmethod
    def assemble(self, excitation: Excitation, diagonal: Array | None) -> None:
        """Fill the operator and the matrix, and add a block to each node's diagonal."""

    @abstractmethod
    def traces(self, solution: Solution) -> Array:
        """Return the values on the faces at the links' ends, as [link, side, unknown]."""

    @abstractmethod
    def power(self, solution: Solution) -> Array:
        """Return the integral of -je·∇u over each cell, in W, for a device with contacts."""

    @abstractmethod
    def currents(self, solution: Solution, spin: bool) -> Array:
        """Return je in each cell, or with `spin` the tensor Js; both are in A/m²."""

    @abstractmethod
    def mean_potential(self, solution: Solution, faces: Array) -> float:
        """Return the mean of the unknown u over some faces, each of which is marked once.

        On a lead it is that of the far lead, continued straight back to the face.
        """

    @abstractmethod
    def contact_currents(self, solution: Solution) -> list[float]:
        """Return the current that enters through each contact. Together they balance."""

    @abstractmethod
    def entering(self, solution: Solution, faces: Array, region: Array | None) -> float:
        """Return the current that enters a device with contacts through some faces.

        Those are outer ones, or the faces by which the cells in `region` meet other cells.
        """
