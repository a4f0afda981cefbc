"""Users' terms whose field at one node depends on m anywhere, written with NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.constants import MU0
from femag.core.errors import InputError, warn
from femag.core.parallel import concatenate, shared_failure, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.stack import rows_of
from femag.fields.coefficients import Coefficient, Signal
from femag.linalg import vectors
from femag.model import advice
from femag.model.contribution import Contribution, Cost
from femag.model.magnet import Magnet
from femag.model.term import Term, WithMs
from femag.terms.formulas import argument_names

type Nodal = dict[str, Array]

_POWER_ITERATIONS = 6
#: The units of the parameters whose energy is their product with Ms.
_FIELDS = ("A/m", "T")


class NonlocalTerm(Term):
    """The base of your own terms that couple distant nodes, written with NumPy arrays.

    Declare each parameter as a `Parameter`, and write `field(self, m, ...)`, which returns H in
    A/m. Add `energy(self, m, ...)`, in J, unless it is a torque. Arrays have this rank's n nodes
    as their last axis, so m and H are (3, n). Further arguments are named after the parameters,
    or are any of these:

    - `x` (m), `Ms` (A/m) and `volumes` (m³): the nodes' places, magnetisations and volumes.
    - `integrate(values)`: the integral over the whole magnet.
    - `gather(values)`: the values at the nodes of all ranks, in the mesh's order.

    Where materials meet, a node's parameter is their mean by volume, or by moment if its unit is
    "A/m" or "T". So `integrate(K)` and `integrate(Ms * H)` are both exact.

    The methods are called for one sublattice at a time.
    """

    with_Ms = WithMs.FIELD

    def field(self, m: Array, *parameters: Any, **named: Any) -> Any:
        """Return the field at this rank's nodes."""
        raise InputError(f"{type(self).__name__} must define field(self, m, ...)")

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Evaluate the parameters at the nodes, and check the field against the energy."""
        volume = np.ones(len(magnet.Ms))
        coefficients = {
            key: self._coefficient(key, magnet, magnet.Ms if parameter.unit in _FIELDS else volume)
            for key, parameter in self.given_parameters().items()
        }
        for coefficient in (c for c in coefficients.values() if not c.is_direction):
            advice.warn_if_idle(type(self).__name__, coefficient, nodal=True)
        bound = _Nonlocal(self, magnet, coefficients)
        bound.check(magnet.t)
        return bound


class _Methods:
    """A term's methods on one sublattice, whose nodes are some `rows` of the magnet's."""

    def __init__(self, term: NonlocalTerm, domain: Domain, rows: slice) -> None:
        self._kind = type(term).__name__
        self._domain = domain
        self.rows = rows
        order = np.argsort(concatenate(domain.comm, domain.ids))
        self._known: dict[str, object] = {
            "x": _read_only(domain.positions.T),
            "volumes": _read_only(domain.volumes),
            "integrate": lambda values: total(domain.comm, (values * domain.volumes).sum(axis=-1)),
            "gather": lambda values: concatenate(domain.comm, np.asarray(values).T)[order].T,
        }
        self._known |= dict.fromkeys(["Ms", *term.declared_settings()])
        self._methods: dict[str, tuple[Callable[..., Any], list[str]]] = {}
        for name in ("field", "energy"):
            method = getattr(term, name, None)
            if callable(method):
                title = f"{self._kind}.{name}"
                self._methods[name] = method, argument_names(title, method, [*self._known])

    def _call[T](self, name: str, m: Array, nodal: Nodal, check: Callable[[Any], T]) -> T:
        method, names = self._methods[name]
        known = self._known | {key: values[..., self.rows] for key, values in nodal.items()}
        with shared_failure(self._domain.comm, f"{self._kind}.{name}"):
            return check(method(_read_only(m[self.rows].T), **{key: known[key] for key in names}))

    def field(self, m: Array, nodal: Nodal) -> Array:
        return self._call("field", m, nodal, self._as_field)

    def _as_field(self, value: Any) -> Array:
        field = np.empty((self._domain.size, 3))
        try:
            field[:, 0], field[:, 1], field[:, 2] = value
        except (TypeError, ValueError):
            raise InputError(
                f"{self._kind}.field must return 3 components, each a number or an array of shape "
                f"({len(field)},), but gave {checks.show(value)}"
            ) from None
        return field

    def energy(self, m: Array, nodal: Nodal) -> float:
        return self._call("energy", m, nodal, lambda E: checks.number(f"{self._kind}.energy", E))


class _Nonlocal(Contribution):
    cost = Cost.SLOW

    def __init__(
        self, term: NonlocalTerm, magnet: Magnet, coefficients: dict[str, Coefficient]
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        domain = magnet.domain
        self._magnet = magnet
        self._kind = type(term).__name__
        self._coefficients = coefficients
        self.driven = magnet.has_timed_Ms or any(c.varies for c in coefficients.values())
        self.has_energy = callable(getattr(term, "energy", None))
        rows = rows_of(domain)
        chosen = term.layers_in(magnet) or range(len(rows))
        self._each = [_Methods(term, domain.layers[k], rows[k]) for k in chosen]
        self._steady = {"Ms": _read_only(self.moments / domain.volumes)}
        self._steady |= {key: _at_nodes(c, magnet.t) for key, c in coefficients.items()}

    def _nodal(self, t: float) -> Nodal:
        """Return Ms and the parameters at the nodes."""
        varying = {k: _at_nodes(c, t) for k, c in self._coefficients.items() if c.varies}
        if self._magnet.has_timed_Ms and "Ms" not in self._coefficients:
            varying["Ms"] = _read_only(self.domain.node_means(self._magnet.Ms_at(t)))
        return self._steady | varying

    def field(self, m: Array, t: float) -> Array:
        nodal = self._nodal(t)
        field = np.zeros(m.shape)
        for own in self._each:
            field[own.rows] = own.field(m, nodal)
        return field

    def energy(self, m: Array, t: float) -> float:
        nodal = self._nodal(t)
        return sum(own.energy(m, nodal) for own in self._each)

    def check(self, t: float) -> None:
        """Warn unless the field is -δE/δm / (µ0 Ms), along a rotation of a tilted state."""
        domain, step = self.domain, 1e-4
        m = vectors.normalise(domain.random_vectors(0) + np.array([0.5, 0.7, 0.9]))
        with np.errstate(all="ignore"):  # The formula need not hold for this m.
            turn = vectors.tangential(m, self.field(m, t))
        size = np.sqrt(total(domain.comm, (turn**2).sum()) / domain.global_size)
        if not self.has_energy or not 0 < size < np.inf:
            return
        ahead, behind = (vectors.normalise(m + h / size * turn) for h in (step, -step))
        slope = (self.energy(ahead, t) - self.energy(behind, t)) / (2 * step) * size
        ratio = slope / (-MU0 * total(domain.comm, vectors.inner(self.moments, turn, turn)))
        if not abs(ratio - 1) < 0.01:
            warn(
                f"the energy of {self._kind} changes {ratio:.3g} times as fast as its field says. "
                "The field must be -δE/δm / (µ0 Ms), and the energy that of the whole magnet"
            )

    def stiffness(self, m: Array, t: float) -> float:
        """Estimate the Jacobian's largest eigenvalue by the power method."""
        jacobian, v, size = self.jacobian(m, t), self.domain.random_vectors(0), 1.0
        for _ in range(_POWER_ITERATIONS):
            v = jacobian(v / size)
            if not 0 < (size := float(np.sqrt(total(self.domain.comm, (v**2).sum())))) < np.inf:
                return 0.0
        return size

    def signals(self) -> list[Signal]:
        return [signal for c in self._coefficients.values() for signal in c.signals()]


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


def _at_nodes(coefficient: Coefficient, t: float) -> Array:
    values = coefficient.nodes(t)
    if coefficient.is_direction:
        length = np.linalg.norm(values, axis=-1, keepdims=True)
        values = values / np.where(length > 0, length, 1)
    return _read_only(np.moveaxis(values, 0, -1))
