"""The demagnetising field."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from femag.core import checks
from femag.core.attached import Attached
from femag.core.errors import InputError
from femag.core.parallel import anywhere, largest
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.device.forms import IDENTITY, Constant, Form
from femag.discretisation.stack import Stack
from femag.linalg import sparse
from femag.linalg.krylov import check_options
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.model.capabilities import DEFAULT_RTOL
from femag.model.contribution import (
    Contribution,
    Cost,
    Input,
    Linearisation,
    cell_work,
    on_complex,
    work,
)
from femag.model.magnet import Magnet
from femag.model.parameters import Setting
from femag.model.sublattices import Names
from femag.model.term import Term, WithMs
from femag.operators.contracts import (
    DEFAULT_COMPRESSION,
    DEFAULT_NEAR_TOL,
    MagnetostaticOptions,
    Magnetostatics,
)
from femag.operators.factory import operators_on

_METHODS = ("coulomb", "fredkin-koehler", "garcia-cervera-roma", "truncation", "shell")
_MATRICES = ("hmatrix", "dense", "bempp")


def _check_tol(name: str, value: object) -> None:
    if not checks.positive(name, value) < 1:
        raise InputError(
            f"{name} must lie below 1, not {value}; the default is {DEFAULT_COMPRESSION}"
        )


def _check_near_tol(name: str, value: object) -> None:
    if not 1e-4 <= checks.positive(name, value) <= DEFAULT_NEAR_TOL:
        raise InputError(
            f"{name} must lie from 0.0001 to the default of {DEFAULT_NEAR_TOL}, not at {value}; "
            "the time and the memory of the near field grow as its inverse"
        )


class Demag(Term):
    """The demagnetising (magnetostatic) field, `-µ0 Ms m·H / 2`, of bodies in open space.

    - `method`: "coulomb", "fredkin-koehler" or "garcia-cervera-roma", which need no air; or
      "truncation" or "shell", which need the air that `shapes.with_air` adds. With none, femag
      takes the first, or the second where that costs far less.
    - `bem`: the matrix of the long-range part: "hmatrix", compressed or as a convolution; "dense";
      or "bempp", the boundary operator of bempp-cl.
    - `tol` (1): the singular value at which the compression cuts off.
    - `corrected`: whether to undo the elements' smoothing, and make uniform states exact.
    - `petsc_options`: a dict for the Poisson solvers of any other method, which then are PETSc's.
    - `near_tol` (1): what "coulomb" on a mesh may miss, by the limited range of its near field, of
      the energy of a state that varies over eight cells or more. It counts in µ0 Ms² V / 2.
    """

    with_Ms = WithMs.MOMENT
    method = Setting(lambda name, value: checks.choice(name, value, _METHODS), default=None)
    bem = Setting(lambda name, value: checks.choice(name, value, _MATRICES))
    tol = Setting(_check_tol)
    corrected = Setting()
    petsc_options = Setting(lambda _, value: check_options(value))
    near_tol = Setting(_check_near_tol)

    def __init__(
        self,
        method: str | None = None,
        bem: str = "hmatrix",
        tol: float = DEFAULT_COMPRESSION,
        *,
        corrected: bool = True,
        petsc_options: Options | None = None,
        near_tol: float = DEFAULT_NEAR_TOL,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        super().__init__(method, bem, tol, corrected, petsc_options, near_tol, name=name, on=on)

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Set up the magnetostatic problem."""
        petsc = check_options(self.petsc_options)
        options = MagnetostaticOptions(
            self.method, self.bem, self.tol, self.corrected, petsc, self.near_tol
        )
        Ms = magnet.Ms if self.layers_in(magnet) is None else magnet.Ms * self.cells_in(magnet)
        if magnet.varying_Ms is None:
            return _Demag(magnet, Ms, operators_on(magnet.domain).magnetostatics(Ms, options))
        kept = _KEPT.get(magnet)
        if kept is None or kept.options != options or not kept.suits(magnet, Ms):
            kept = _Kept(magnet, Ms, options)
            _KEPT.set(magnet, kept)
        return _Demag(magnet, Ms, _Scaled(kept, magnet.moments / kept.moments))


class _Kept:
    """The operator for one Ms. With m scaled at the nodes, it serves an Ms that varies too."""

    def __init__(self, magnet: Magnet, Ms: Array, options: MagnetostaticOptions) -> None:
        self.options = options
        self._Ms = Ms
        self.moments = magnet.moments
        self.operator = operators_on(magnet.domain).magnetostatics(Ms, options)

    @cached_property
    def form(self) -> Form | None:
        """Its form. A device keeps the large parts of that for as long as they live."""
        return self.operator.form()

    def suits(self, magnet: Magnet, wanted: Array) -> bool:
        """Tell whether the nodal factors give every cell its Ms to a hundredth."""
        Ms = self._Ms * magnet.domain.cell_means(magnet.moments / self.moments)
        return not anywhere(magnet.comm, not np.allclose(Ms, wanted, 0.01, 0))


_KEPT = Attached[_Kept]("the demag operator for a live Ms")


class _Scaled:
    """An operator that is given m times a factor at each node."""

    def __init__(self, kept: _Kept, factors: Array) -> None:
        self._kept = kept
        self._operator = operator = kept.operator
        self._factors = factors[:, None]
        self.method = operator.method
        self.local = operator.local
        local = operator.local
        if local is not None:  # It has one tensor for each node.
            self.local = LinearField(local.layout, blocks=sparse.scale_rows(local.blocks, factors))

    def __call__(self, m: Array) -> Array:
        return self._operator(m * self._factors)

    def form(self) -> Form | None:
        plain = self._kept.form
        return None if plain is None else plain @ (Constant.of(self._factors) * IDENTITY)

    def bloch(self, k: Array) -> Operator:
        apply = self._operator.bloch(k)
        return lambda m: apply(m * self._factors)

    def aim(self, rtol: float) -> float:
        return self._operator.aim(rtol)


class _Demag(Contribution):
    cost = Cost.SLOW
    built_from = Input.MATERIAL
    rtol = DEFAULT_RTOL
    # Below this, a minimiser follows the compression's noise, which has no symmetry.
    precision = 1e-5

    def __init__(self, magnet: Magnet, Ms: Array, operator: Magnetostatics) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self.operator = operator
        self.linear = operator.local
        whole = self.domain.summed(Ms) if isinstance(self.domain, Stack) else Ms
        self.norm = float(largest(magnet.comm, whole.max(initial=0)))
        self.claimed_cells = Ms > 0
        self.detour: Callable[[Array], Array | None] = lambda _: None
        self._residual = 0.0
        self._cell_Ms = Ms
        self._last: tuple[Array, Array] | None = None

    @timed("demag field")
    def _apply(self, m: Array) -> Array:
        self._residual = self.operator.aim(self.rtol)
        field = self.detour(m)
        return self.operator(m) if field is None else field

    def form(self) -> Form | None:
        return self.operator.form()

    def field(self, m: Array, t: float) -> Array:
        if self._last is None or self._last[0] is not m:
            self._last = None  # It would add to the peak of memory.
            self._last = (m, self._apply(m))
        return self._last[1]

    def energy(self, m: Array, t: float) -> float:
        return work(self, m, self.field(m, t)) / 2

    def cell_energies(self, m: Array, t: float) -> Array:
        return self._cell_Ms * cell_work(self, m, self.field(m, t)) / 2

    def energy_near(self, m: Array, t: float, remainder: Array, of_sample: float) -> float:
        # The operator is linear and symmetric, so this errs only by the square of the distance.
        local = 0.0 if self.linear is None else work(self, m, self.linear.product(m))
        return work(self, m, remainder) + (local - of_sample) / 2

    def jacobian(self, m: Array, t: float) -> Operator:
        return self._apply

    def linearise(self, m: Array, t: float) -> Linearisation:
        def far(k: Array | None) -> Operator:
            self.operator.aim(self.rtol)
            return on_complex(self._apply) if k is None else self.operator.bloch(k)

        return Linearisation(far=far, rough=self.linear)

    def solver_error(self) -> float:
        return float(self._residual * self.norm)

    def stiffness(self, m: Array, t: float) -> float:
        return self.norm
