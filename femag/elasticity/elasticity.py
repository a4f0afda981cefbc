"""The term of an elastic body, and the energies that it brings into its system."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, Self, cast, runtime_checkable

import numpy as np

from femag.core import checks
from femag.core.attached import Attached
from femag.core.errors import InputError
from femag.core.parallel import anywhere, collective
from femag.core.types import Array, Options
from femag.discretisation.domain import Domain
from femag.elasticity import tensors
from femag.elasticity.boundaries import Boundaries, check_by_surface
from femag.elasticity.coupling import Coupling
from femag.elasticity.deformation import Deformation
from femag.elasticity.medium import Medium
from femag.elasticity.sound import Inertia
from femag.fields import coefficients
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal
from femag.fields.field import Field
from femag.fields.mapped import combined
from femag.linalg.krylov import check_options
from femag.linalg.linear_field import LinearField
from femag.mesh.selection import Surface
from femag.model.contribution import Contribution, Cost, Input, Linearisation
from femag.model.equation import Equation
from femag.model.magnet import Magnet
from femag.model.noise import Noise
from femag.model.parameters import Parameter, Setting
from femag.model.term import Term
from femag.operators.elastic_elements import ElasticElements
from femag.operators.factory import operators_on
from femag.terms.anisotropy import Axes, crystal_axes
from femag.transport.dropped import make_room

#: No solid has moduli that are all below this, in Pa, nor a density below that, in kg/m³.
_SOFTEST = 1e4
_LIGHTEST = 30.0

_ELEMENTS = Attached[dict[int, ElasticElements]]("the elements of the displacement, by their order")
_DEFORMATIONS = Attached[dict["Elasticity", tuple[object, Deformation]]]("the elastic bodies")


def require_stable(C11: Array, C12: Array, C44: Array) -> None:
    """Refuse the moduli of some cells, unless every strain costs energy."""
    bad = (C44 <= 0) | (C11 <= C12) | (C11 + 2 * C12 <= 0)
    if bad.any():
        values = ", ".join(f"{own[bad][0]:.4g}" for own in (C11, C12, C44))
        raise InputError(
            f"the stiffness C11, C12, C44 = {values} is not positive: a crystal needs C44 > 0, "
            "C11 > C12 and C11 + 2 C12 > 0. A region that a dict leaves out gets zero"
        )
    if (C11 < _SOFTEST).any():
        raise InputError(f"C11 = {C11.min():.4g} looks like GPa; moduli are in Pa, such as 250e9")


def _check_displacement(name: str, value: object) -> None:
    if isinstance(value, Mapping):
        check_by_surface(name, value)
    else:
        coefficients.check(name, value, (3,))


def _check_order(name: str, value: object) -> None:
    if checks.count(name, value) > 2:
        raise InputError(f"{name} must be 1 or 2, not {value}")


class _Start(Setting):
    """A setting that may give the start of the waves, so that assigning it starts them anew."""

    def __set__(self, term: Any, value: object) -> None:
        super().__set__(term, value)
        magnet = vars(term).get("_magnet")
        if magnet is not None and not isinstance(value, Mapping):
            magnet.bring_to_rest()


class _Displacement(_Start):
    """It is given as a setting, and read as a result."""

    def __get__(self, term: Any, owner: type | None = None) -> Any:
        return self if term is None else term.results()[0]


@runtime_checkable
class Strains(Protocol):
    """A term that may couple m to an elastic body."""

    def coupling_to(self, elasticity: "Elasticity", magnet: Magnet) -> Coupling | None:
        """Return its coupling, if it is one to that body."""


class Elasticity(Term):
    """An elastic body of cubic or isotropic crystals, which a `Magnetoelastic` takes as its strain.

    Without `rho` it is always at rest, and with it `evolve` and the modes have elastic waves. The
    body is all cells that have a stiffness, magnetic or not. Its faces are free unless they are
    named here, and it needs no clamp. Along a periodic direction, its mean strain is zero.

    Tables get `E_elastic`, and where they apply `E_kinetic` and the tractions' `E_load`. Snapshots
    get the displacement, the strain and the stress. Read, `.displacement` is the present field.

    - `C11`, `C12`, `C44` (Pa): the moduli. An isotropic solid has C11 - C12 = 2 C44.
    - `rho` (kg/m³): the density.
    - `axes` (1): two or three orthogonal vectors along the cube edges; by default x and y.
    - `clamped`: a surface, or several, on which u is zero.
    - `traction`: `{surface: vector}`, the force per area in Pa.
    - `displacement`: `{surface: vector}` holds u there, in metres; a component that is `None` stays
      free. Any other coefficient is the u with which waves start, beyond that at rest.
    - `damping` (1/s): the rate at which friction takes the energy of a wave.
    - `absorbing`: a surface, or several, through which waves leave.
    - `velocity` (m/s): the du/dt with which waves start.
    - `order`: that of the elements on a mesh. 1 is many times cheaper, and too stiff in bending.
    - `petsc_options`: a dict for the solver of the body at rest.
    """

    keeps_magnet = True
    C11 = Parameter("Pa")
    C12 = Parameter("Pa")
    C44 = Parameter("Pa")
    rho = Parameter("kg/m^3", default=None)
    axes = Axes("1", (3, 3), default=None, direction=True)
    clamped = Setting(default=None)
    traction = Setting(check_by_surface, default=None)
    displacement = _Displacement(_check_displacement, default=None)
    damping = Parameter("1/s", default=None)
    absorbing = Setting(default=None)
    velocity = _Start(lambda name, value: coefficients.check(name, value, (3,)), default=None)
    order = Setting(_check_order)
    petsc_options = Setting(lambda _, value: check_options(value))

    def __init__(
        self,
        C11: CoefficientLike,
        C12: CoefficientLike,
        C44: CoefficientLike,
        rho: CoefficientLike = None,
        axes: CoefficientLike = None,
        clamped: Surface | list[Surface] | None = None,
        traction: Mapping[Surface, CoefficientLike] | None = None,
        displacement: CoefficientLike = None,
        damping: CoefficientLike = None,
        absorbing: Surface | list[Surface] | None = None,
        *,
        velocity: CoefficientLike = None,
        order: int = 2,
        petsc_options: Options | None = None,
        name: str | None = None,
    ) -> None:
        faces = clamped, traction, displacement, damping, absorbing
        rest = velocity, order, petsc_options
        super().__init__(C11, C12, C44, rho, axes, *faces, *rest, name=name or "elastic")
        if all(np.isscalar(own) for own in (C11, C12, C44)):
            require_stable(*np.array([[C11], [C12], [C44]], float))
        self._magnet: Magnet | None = None
        self._load: Term = _FurtherEnergy(self, Deformation.load_energy, "load")
        self._kinetic: Term = _FurtherEnergy(self, Deformation.kinetic_energy, "kinetic")

    @classmethod
    def isotropic(cls, E: CoefficientLike, nu: CoefficientLike, *more: Any, **named: Any) -> Self:
        """Return an isotropic body.

        - `E` (Pa): Young's modulus.
        - `nu` (1): Poisson's ratio.
        - `more`, `named`: the other parameters, from `rho` on.
        """

        def lame(E: Array, nu: Array) -> Array:
            if not np.all((nu > -1) & (nu < 0.5)):
                raise InputError(
                    f"nu = {checks.show(nu)} gives no positive stiffness; it lies below 0.5"
                )
            return E * nu / ((1 + nu) * (1 - 2 * nu))

        given = {"E": E, "nu": nu}
        C12 = combined(lame, given, "Pa")
        C11 = combined(lambda E, nu: lame(E, nu) + E / (1 + nu), given, "Pa")
        return cls(C11, C12, combined(lambda E, nu: E / (2 + 2 * nu), given, "Pa"), *more, **named)

    def results(self) -> list[Field]:
        """Return the displacement, the strain and the stress in the system that computed last."""
        if self._magnet is None:
            raise InputError("there is no strain yet; add the term that takes this one to a system")
        magnet = self._magnet
        return self.deformation(magnet).fields(magnet.m, magnet.t)

    @property
    def strain(self) -> Field:
        """The present strain, as a tensor in each cell."""
        return self.results()[1]

    @property
    def stress(self) -> Field:
        """The present stress in Pa, likewise. It includes that of the magnetostriction."""
        return self.results()[2]

    def companions(self) -> list[Term]:
        """Return the terms of its other energies."""
        return [self._load] * bool(self.traction) + [self._kinetic] * (self.rho is not None)

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Return its energy, with the equation of its waves."""
        return _Elastic(magnet, self.deformation(magnet), Deformation.elastic_energy)

    def report_on(self, part: Contribution) -> None:
        """Give the results of that one's system from now on."""
        self._magnet = cast(_Elastic, part).deformation.magnet

    def deformation(self, magnet: Magnet) -> Deformation:
        """Return the body in a system. What a change of the parameters leaves as it was is kept."""
        known = _DEFORMATIONS.of(magnet, dict)
        made, before = known.get(self, (None, None))
        revision = self.settings_revision()
        # A copy of a magnet has the original's at first.
        if before is None or made != revision or before.magnet is not magnet:
            make_room(magnet)
            before = self._deformation(magnet, None if before is None else before.medium)
            _DEFORMATIONS.set(magnet, known | {self: (revision, before)})
        self._magnet = magnet
        return before

    def _cells(self, key: str, domain: Domain) -> Array:
        coefficient = Coefficient(key, getattr(self, key), (), domain)
        if coefficient.varies:
            raise InputError(f"{key} of Elasticity cannot depend on t or on the temperature")
        return coefficient.cells()

    def _deformation(self, magnet: Magnet, before: Medium | None) -> Deformation:
        whole = Domain.everywhere(magnet.mesh)
        moduli = np.array([self._cells(key, whole) for key in ("C11", "C12", "C44")])
        if not anywhere(whole.comm, moduli.any()):
            raise InputError("the stiffness of Elasticity is not positive: it is zero everywhere")
        body = Domain.of(magnet.mesh, moduli.any(axis=0))
        moduli = moduli[:, body.parent]
        with collective(body.comm):
            require_stable(*moduli)
        C = tensors.stiffness(moduli[0], moduli[1], moduli[2], crystal_axes(self.axes, body))
        known = _ELEMENTS.of(body, dict)
        if self.order not in known:
            known[self.order] = operators_on(body).elastic_elements(self.order)
        elements = known[self.order]
        given = self.given_values()["displacement"]
        held = given if isinstance(given, Mapping) else {}
        boundaries = Boundaries(elements, self.clamped, held, self.traction or {})
        parts = elements, C, boundaries.held, check_options(self.petsc_options)
        medium = before if before is not None and before.suits(*parts) else Medium(*parts)
        deformation = Deformation(magnet, medium, boundaries, lambda: self._couplings(magnet))
        start = {"displacement": None if isinstance(given, Mapping) else given}
        start["velocity"] = self.velocity
        if self.rho is not None:
            values = [_at_nodes(key, value, elements) for key, value in start.items()]
            deformation.set_in_motion(self._inertia(medium, boundaries), np.stack(values, 1), self)
            return deformation
        for key, value in (start | {"damping": self.damping, "absorbing": self.absorbing}).items():
            if value is not None:
                held_by = ". To hold a face, give {surface: vector}" * (key == "displacement")
                raise InputError(f"this {key} of Elasticity is for waves, which need rho{held_by}")
        deformation.require_balance(magnet.t)
        return deformation

    def _couplings(self, magnet: Magnet) -> list[Coupling]:
        terms = (term for term, _ in magnet.bound.linked if isinstance(term, Strains))
        return [own for term in terms if (own := term.coupling_to(self, magnet)) is not None]

    def _inertia(self, medium: Medium, boundaries: Boundaries) -> Inertia:
        body = medium.body
        rho = self._cells("rho", body)
        damping = 0 * rho if self.damping is None else self._cells("damping", body)
        with collective(body.comm):
            if (rho < _LIGHTEST).any():
                cause = "looks like g/cm³" if rho.min() > 0 else "lies in a cell with a stiffness"
                raise InputError(f"rho = {rho.min():.4g} {cause}; give it there in kg/m³")
            if (damping < 0).any():
                raise InputError(f"damping of Elasticity is negative ({damping.min():.4g})")
            if 0 < damping.max(initial=0) < 1e3:
                raise InputError(f"damping = {damping.max():.4g} is a rate in 1/s, such as 1e8")
        dashpots = None
        if self.absorbing is not None:
            dashpots = boundaries.dashpots(self.absorbing, medium.C, rho)
        return Inertia(medium, rho, damping, dashpots)


def _at_nodes(name: str, value: CoefficientLike, elements: ElasticElements) -> Array:
    """Return a vector coefficient at the displacement's unknowns."""
    nodes = elements.nodes
    values = np.zeros((nodes.cells.size, 3))
    if value is not None:
        cells = np.repeat(np.arange(len(nodes.cells)), nodes.cells.shape[1])
        coefficient = Coefficient(name, value, (3,), nodes.body)
        for which, own in coefficient.samplers(cells, nodes.points[nodes.cells.ravel()]):
            values[which] = own(0.0) if callable(own) else own
    counts = nodes.gather_sum(nodes.cells, np.ones(nodes.cells.shape))
    return np.asarray(nodes.gather_sum(nodes.cells.ravel(), values) / counts[:, None])


type _Formula = Callable[[Deformation, Array, float], float]


class _Energy(Contribution):
    """An energy of the body, which acts on m only through the strain."""

    cost = Cost.LINEAR
    built_from = Input.MAGNET
    linear: LinearField

    def __init__(self, magnet: Magnet, deformation: Deformation, formula: _Formula) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self.deformation = deformation
        self._formula = formula
        self.linear = LinearField(magnet.domain)

    def field(self, m: Array, t: float) -> Array:
        return np.zeros(m.shape)

    def energy(self, m: Array, t: float) -> float:
        return self._formula(self.deformation, m, t)

    def linearise(self, m: Array, t: float) -> Linearisation:
        return Linearisation()


class _Elastic(_Energy):
    def require_rest(self, t: float) -> None:
        self.deformation.require_balance(t)

    @property
    def equations(self) -> Sequence[Equation]:
        return self.deformation.equations

    def signals(self) -> list[Signal]:
        return self.deformation.boundaries.signals()

    def fields(self, m: Array, t: float) -> list[Field]:
        return self.deformation.fields(m, t)

    def consult(self, parts: Sequence[Contribution]) -> None:
        if self.equations and any(isinstance(part, Noise) for part in parts):
            raise InputError(
                "elastic waves have no thermal noise of their own, and would cool the magnet; with "
                "noise, leave out rho, or give the strain of the wave"
            )


def deformations(parts: Sequence[Contribution]) -> list[Deformation]:
    """Return the elastic bodies among a system's contributions."""
    return [part.deformation for part in parts if isinstance(part, _Elastic)]


class _FurtherEnergy(Term):
    """A part of a body's energy that has a column of its own."""

    keeps_magnet = True

    def __init__(self, body: Elasticity, formula: _Formula, name: str) -> None:
        super().__init__(name=name)
        self._body = body
        self._formula = formula

    def settings_revision(self) -> object:
        return self._body.settings_revision()

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        return _Energy(magnet, self._body.deformation(magnet), self._formula)
