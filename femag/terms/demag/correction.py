"""Two corrections to the field of a linear potential. Both keep the operator symmetric."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import ufl

from femag.core.parallel import total
from femag.core.types import Array
from femag.fem import assemble
from femag.fem.domain import Domain
from femag.fem.linear import LinearField
from femag.fem.stencil import Stencil
from femag.terms.demag.uniform import UniformStates

#: Bodies are corrected one by one up to this number; more are dealt into as many groups.
_GROUPS = 4


def _symmetric(tensors: Array) -> Array:
    return (tensors + tensors.transpose(0, 2, 1)) / 2


class Corrected:
    """The field `S N S m + C m`, for a plain demag operator N.

    On its way from the nodes to the cells, m is smoothed by M_L⁻¹M, with M the mass matrix and
    M_L its lumped form, and so is the field on its way back. S = 2 − M_L⁻¹M undoes that.
    C holds one tensor per node, which makes the energy of every uniform state exact.
    """

    def __init__(
        self, domain: Domain, Ms: Array, moments: Array, plain: Callable[[Array], Array]
    ) -> None:
        self._domain, self._plain, self._moments = domain, plain, moments
        u, v = ufl.TrialFunction(domain.space()), ufl.TestFunction(domain.space())
        mass = assemble.rows(domain, domain.cell_function(Ms) * u * v * domain.dx())
        identity = sp.eye_array(*mass.shape, k=domain.offset, format="csr")
        self._sharpen = Stencil(domain, 2 * identity - assemble.scale_rows(mass, 1 / moments))

        count, body = domain.bodies
        groups, group = min(count, _GROUPS), body % _GROUPS
        members = group[: domain.size] == np.arange(groups)[:, None]
        states = UniformStates(domain, Ms)
        own_exact, own_missing = np.zeros((2, domain.size, 3, 3))
        missing = np.empty((domain.size, 3, groups, 3))
        for g, member in enumerate(members):
            exact = states.forces(group[domain.cells[:, 0]] == g) / moments[:, None, None]
            for k, axis in enumerate(np.eye(3)):
                missing[:, :, g, k] = exact[:, :, k] - self._sharpened(np.outer(member, axis))
            own_exact[member], own_missing[member] = exact[member], missing[member, :, g]
            missing[member, :, g] -= _symmetric(own_missing[member])
        self._tensors = LinearField.from_tensors(domain, _symmetric(own_missing))
        #: The field if each node's whole body had that node's m. In a film, that is most of it.
        self.local = LinearField.from_tensors(domain, _symmetric(own_exact))
        self._mutual = _Mutual(domain, moments, members, missing) if groups > 1 else None

    def _sharpened(self, m: Array) -> Array:
        return self._sharpen(self._plain(self._sharpen(m)))

    def __call__(self, m: Array) -> Array:
        """Return the field."""
        field = self._sharpened(m)
        self._tensors.add_product(m, field)
        if self._mutual is not None:
            field += self._mutual(m)
        return field


class _Mutual:
    """What one body's uniform state lacks in the others, driven by that body's mean m.

    This is the symmetric update of lowest rank, so parallel and antiparallel layers are both exact.
    """

    def __init__(self, domain: Domain, moments: Array, members: Array, missing: Array) -> None:
        self._comm, self._moments = domain.comm, np.repeat(moments, 3)
        self._missing = missing.reshape(3 * domain.size, 3 * len(members))
        self._spread = members.T / total(domain.comm, members @ moments)
        self._means = np.ascontiguousarray(self._spread.T * moments)
        weighted = (members * moments) @ missing.reshape(domain.size, 9 * len(members))
        twice = total(domain.comm, weighted).reshape(3 * len(members), -1)
        self._twice = (twice + twice.T) / 2

    def __call__(self, m: Array) -> Array:
        parts = [(self._means @ m).ravel(), (self._moments * m.ravel()) @ self._missing]
        means, back = total(self._comm, np.array(parts))
        spread = self._spread @ (back - self._twice @ means).reshape(-1, 3)
        return (self._missing @ means).reshape(-1, 3) + spread
