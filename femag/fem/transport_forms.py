"""The weak forms of spin diffusion, derived from the definitions of the two currents.

`operators/transport.py` has those definitions, and the unknowns.
"""

import dolfinx
import numpy as np
import ufl
from ufl import cross, dot, grad, inner, outer
from ufl.core.expr import Expr

from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.fem.fitted_terms import FittedTerms
from femag.fem.p1 import VERTEX_RULE, P1Domain
from femag.operators.spin_layers import slowing
from femag.operators.transport import TransportProblem, anisotropy_factors

_EXACT = {"quadrature_degree": 2}


class Forms:
    """The forms for a `drive`: "contacts", or a prescribed "j" or "u".

    The matrix is `fixed`, plus `moving`, which holds the terms with m and only the cells with it.
    """

    def __init__(self, domain: P1Domain, problem: TransportProblem, m_jumps: bool) -> None:
        material, terminals, leads = problem.material, problem.terminals, problem.leads
        self._domain, self._drive, self.width = domain, (drive := problem.drive), problem.width
        self._unit, self._factor = (
            dolfinx.fem.Constant(domain.dolfinx_mesh, c) for c in (problem.unit, problem.factor)
        )

        def cellwise(values: Array) -> Expr:
            return domain.cell_function(values) if anywhere(domain.comm, values.any()) else 0

        names: tuple[str, ...] = (
            "C0",
            "D0",
            "precession",
            "dephasing",
            "beta",
            "beta_prime",
            "theta",
        )
        names += ("amr", "theta_ah")
        self._blends = material.blends
        self._p = p = {name: cellwise(getattr(material, name)) for name in names}
        #: The inputs: m, the given je or ∇u, each current contact's density, and the solution.
        self.m = dolfinx.fem.Function(domain.space((3,), "corners" if m_jumps else "Lagrange"))
        #: What polarises the currents. With sublattices, that is their net m, and `m` their axis.
        self.net = net = self.m if material.alignment is None else self.m.copy()
        self.fitted = FittedTerms(domain, problem, self.m, net)
        self._hall = self.fitted.hall
        self.given = dolfinx.fem.Function(domain.space((3,), "DG"))
        self._has_slope = drive == "u" or problem.circuit is not None
        fed = [terminal for terminal in terminals if not terminal.is_held]
        self.inflows = [dolfinx.fem.Function(domain.space()) for _ in fed]
        self.solution = dolfinx.fem.Function(space := domain.space((self.width,)))

        (S, u), (v, w) = (
            self._split(ufl.TrialFunction(space), self._unit),
            self._split(ufl.TestFunction(space), 1),
        )
        m, n = self.m, ufl.FacetNormal(domain.dolfinx_mesh)
        polarised = material.polarised[:, None]
        crossed = domain.faces.outer & (problem.circuit is None)
        masks = [leads, leads & polarised, problem.held & polarised, crossed & polarised]
        ds = domain.ds([*masks, *(terminal.faces for terminal in fed)], _EXACT)
        self._magnetic_leads = ds(1)
        dx, lumped = domain.dx(_EXACT), domain.dx(VERTEX_RULE)
        magnet = domain.dx(VERTEX_RULE, material.polarised)

        def flow(je: Expr, Js: Expr) -> Expr:
            return -inner(Js, grad(v)) - dot(je, _gradient(w))

        plain, with_m = self._currents(S, _gradient(u), ufl.zero(3))
        ohmic = -2 * p["C0"] * _gradient(u)
        leak = domain.cell_function(np.sqrt(2 * material.D0 * material.flip))  # 2 D0 / λ_sf
        in_cells, at_corners = self.fitted.flips(S, v)
        self.fixed = self._scaled(
            (flow(*plain) + in_cells) * dx, at_corners * lumped, leak * dot(S, v) * ds(0)
        )
        within = self.fitted.along(S, v) + self.fitted.across(S, ohmic, v, _gradient(w))
        absorbed = p["precession"] * cross(S, m) + p["dephasing"] * cross(m, cross(S, m))
        # For currents that are linear in m, one point gives what the four corners do.
        linear = not self._blends and all(isinstance(p[k], int) for k in ("amr", "theta_ah"))
        # That needs an integral of its own, or FFCx would reuse the centre's m at the corners.
        centres = magnet.reconstruct(subdomain_id=1, metadata={"quadrature_degree": 1})
        self.moving = self._scaled(
            flow(*with_m) * (centres if linear else magnet),
            (dot(absorbed, v) + within) * magnet,
            cellwise(np.sqrt(slowing(problem)) - 1) * leak * dot(m, S) * dot(m, v) * ds(1),
            dot(self.fitted.further_leak(S), v) * ds(1),
            -p["beta"] * dot(plain[0] + with_m[0], n) * dot(net, v) * ds(2),
        )

        # Where current crosses a magnet's boundary, its drift of spin crosses too: ∂S/∂n = 0.
        driven = self._currents(ufl.zero(3), *self._prescribed())
        je, Js = (a + b for a, b in zip(*driven, strict=True))
        drift = -p["beta"] * dot(net, v) * dot(je, n)
        within = self.fitted.across(-self.fitted.pumped, self._drifting(0), v, _gradient(w))
        self.load = self._scaled(
            -(flow(je, Js) + within) * lumped,
            -drift * ds(3),
            dot(self.fitted.into_leads(self.fitted.pumped), v) * ds(1),
            *(j * (w - p["beta"] * dot(net, v)) * ds(4 + i) for i, j in enumerate(self.inflows)),
        )

    def _scaled(self, *forms: ufl.Form) -> ufl.Form | None:
        """Return the sum of the forms that are not zero, times the factor; `None` if all are."""
        integrals = [i for form in forms for i in form.integrals()]
        return self._factor * ufl.Form(integrals) if integrals else None

    def _split(self, x: Expr, unit: Expr) -> tuple[Expr, Expr]:
        return unit * ufl.as_vector([x[0], x[1], x[2]]), x[3] if self.width == 4 else 0

    def _prescribed(self) -> tuple[Expr, Expr]:
        """Return the given ∇u and the given je."""
        return (
            self.given if self._has_slope else ufl.zero(3),
            self.given if self._drive == "j" else ufl.zero(3),
        )

    def _drifting(self, u: Expr) -> Expr:
        """Return the current with which spin drifts, for the unknown u and what is prescribed."""
        slope, j = self._prescribed()
        return j - 2 * self._p["C0"] * (slope + _gradient(u))

    def _currents(
        self, S: Expr, slope: Expr, j: Expr
    ) -> tuple[tuple[Expr, Expr], tuple[Expr, Expr]]:
        """Return (je', Js'): the parts without m, and the parts with it."""
        p, m = self._p, self.net
        dS = ufl.zero(3, 3) if isinstance(S, ufl.constantvalue.Zero) else grad(S)
        back, spin = 2 * p["D0"] * p["beta_prime"] * dot(m, dS), -2 * p["D0"] * dS
        # Two half layers in series conduct less than one whose polarisation is their mean.
        both = p["beta"] * p["beta_prime"]
        less = (1 - both) / (1 - both * dot(self.m, self.m)) - 1 if self._blends else 0
        if self._drive == "j":  # Here 2 C0 ∇u is eliminated, as back - j.
            drift = p["beta"] * outer(m, (1 + less) * back - j)
            return self._with_hall(j, spin), self._with_hall(ufl.zero(3), drift + less * spin)
        ohmic = -2 * p["C0"] * slope
        drift = -p["beta"] * outer(m, ohmic)
        je, Js = self._with_hall(back + less * (ohmic + back), drift + less * (spin + drift))
        extra = self._anisotropic(ohmic + back)
        return self._with_hall(ohmic, spin), (je + extra, Js - p["beta"] * outer(m, extra))

    def _anisotropic(self, j: Expr) -> Expr:
        """Return what the magnetoresistance and the anomalous Hall effect add to a current."""
        (a, b, c), m = anisotropy_factors(self._p["amr"], self._p["theta_ah"]), self.m
        return a * j + b * dot(m, j) * m + c * cross(self.net, j)

    def _with_hall(self, je: Expr, Js: Expr) -> tuple[Expr, Expr]:
        theta, weighted = self._p["theta"], Js * self._hall
        charge = ufl.as_vector(
            [weighted[j, k] - weighted[k, j] for j, k in ((1, 2), (2, 0), (0, 1))]
        )
        spin = ufl.as_matrix([[0, je[2], -je[1]], [-je[2], 0, je[0]], [je[1], -je[0], 0]])
        return je if self._drive == "j" else je + theta * charge, Js - theta * spin * self._hall

    def means(self, spin: bool) -> ufl.Form:
        """Return the form of the cell means of the solution's je', or of its Js'."""
        S, u = self._split(self.solution, self._unit)
        slope, j = self._prescribed()
        # The charge current is the one that the equations conserve.
        self._hall = 1 if spin else self.fitted.hall
        parts = self._currents(S, slope + _gradient(u), j)
        current = parts[0][spin] + parts[1][spin]
        if not spin and self._drive != "j":
            current += self.fitted.charge_current(S - self.fitted.pumped, self._drifting(u))
        test = ufl.TestFunction(self._domain.space(current.ufl_shape, "DG"))
        return inner(current, test) * self._domain.dx(VERTEX_RULE)

    def hidden(self) -> ufl.Form:
        """Return the form of the spin that fitted cells lose beyond their corners' values."""
        S, u = self._split(self.solution, self._unit)
        v = ufl.TestFunction(self._domain.space((3,), "corners"))
        lost = self.fitted.across(S - self.fitted.pumped, self._drifting(u), v, ufl.zero(3))
        return lost * self._domain.dx(VERTEX_RULE)

    def in_leads(self) -> ufl.Form:
        """Return the form of the spin across m that is lost in the absorbing leads."""
        S = self._split(self.solution, self._unit)[0]
        v = ufl.TestFunction(self._domain.space((3,), "corners"))
        return dot(self.fitted.into_leads(S - self.fitted.pumped), v) * self._magnetic_leads


def _gradient(u: Expr) -> Expr:
    return ufl.zero(3) if isinstance(u, int) else grad(u)
