"""The problem of spin diffusion, and what a discretisation makes of it.

With S = (e / µB) s, and Js = (e / µB) js indexed by [spin, direction]:

    je = -2 C0 ∇u + 2 D0 β' (∇S)ᵀ m            Js = 2 C0 β m ⊗ ∇u - 2 D0 ∇S
    je'_i = je_i + θ ε_ijk Js_jk                Js'_ij = Js_ij - θ ε_ijk je_k
    ∇·je' = 0            ∂S/∂t + ∇·Js' + S/τ_sf + S × m/τ_J + m × (S × m)/τ_φ = 0

The unknowns at a node are S / `unit`, which is in volts, and then u if it is solved for.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.discretisation.coefficients import Coefficient
from femag.discretisation.domain import Domain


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
    #: The cells in which m counts: the magnet's, and those of interface layers.
    polarised: Array


@dataclass
class Terminal:
    """A contact on a domain."""

    name: str
    faces: Array
    #: The integral of each shape function over the contact.
    weights: Array
    area: float
    fixes_potential: bool
    lead: bool
    drive: Coefficient
    factor: float

    def values(self, t: float) -> Array:
        """Return the voltage, or the inward current density, at the nodes."""
        return self.drive.nodes(t) * self.factor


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

    def _value(self, terminal: Terminal, t: float) -> float:
        """Return a contact's voltage, or the current that it feeds."""
        integral = float(total(self._domain.comm, terminal.weights @ terminal.values(t)))
        return integral / terminal.area if terminal.fixes_potential else integral

    def drive(self, t: float) -> tuple[bool, float]:
        """Return whether the current along the axis is given, and then that, else the slope."""
        signed = [
            (2 * up - 1) * self._value(c, t)
            for c, up in zip(self.terminals, self.upper, strict=True)
        ]
        if all(terminal.fixes_potential for terminal in self.terminals):
            return False, sum(signed) / self.period
        return True, -signed[int(self.terminals[0].fixes_potential)]

    def ramp(self, x: Array, slope: float, t: float) -> Array:
        """Return its values at (n, 3) points."""
        held = int(not self.terminals[0].fixes_potential)
        origin = self._low + self.period * self.upper[held]
        return self._value(self.terminals[held], t) + slope * (x[:, self.axis] - origin)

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

    def __post_init__(self) -> None:
        material, domain = self.material, self.material.domain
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
        self.unit, self.factor = conductance / self.diffusion, 1 / (conductance * scale)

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
        faces = [terminal.faces for terminal in self.terminals if terminal.fixes_potential]
        return np.logical_or.reduce([np.zeros_like(self.leads), *faces])

    @property
    def leads_with_given_current(self) -> Array:
        """Those of the leads through which the current is prescribed."""
        return self.leads & ~self.held & (self.drive != "u")


@dataclass
class Solution:
    """The unknowns for one m and t."""

    t: float
    #: m at the conductors' nodes.
    m: Array
    x: Array
    #: The relative residual to which they were found.
    rtol: float = 0.0
    #: The slope of a circuit's ramp, in V/m.
    slope: float = 0.0


def at_all_nodes(u: Coefficient, t: float) -> Array:
    """Return a given potential at the rank's nodes. A function of x need not be periodic."""
    domain = u.domain
    values = domain.halo.extend(u.nodes(t))
    if not (domain.lattice and any(piece.of_x for piece in u.pieces)):
        return values
    cells, corners = np.nonzero(domain.offsets.any(axis=1)[domain.cells])
    nodes, rise = domain.cells[cells, corners], np.zeros(len(cells))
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

    @abstractmethod
    def load(self, m: Array, t: float, slope: float = 0.0) -> Array:
        """Take m at the conductors' nodes, and return the (nodes, width) right side."""

    @abstractmethod
    def assemble(self, diagonal: Array | None) -> None:
        """Fill the operator and the matrix for the m of the last `load`, and add a diagonal."""

    @abstractmethod
    def currents(self, solution: Solution, spin: bool) -> Array:
        """Return je in each cell, or with `spin` the tensor Js; both are in A/m²."""

    @abstractmethod
    def mean_potential(self, solution: Solution, faces: Array) -> float:
        """Return the mean of the unknown u over some faces, each of which is marked once."""

    @abstractmethod
    def contact_currents(self, solution: Solution) -> list[float]:
        """Return the current that enters through each contact. Together they balance."""

    @abstractmethod
    def entering(self, solution: Solution, faces: Array, region: Array | None) -> float:
        """Return the current that enters a device with contacts through some faces.

        Those are outer ones, or the faces by which the cells in `region` meet other cells.
        """
