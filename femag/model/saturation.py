"""The cells that a user's Ms makes magnetic, with their unknowns."""

from dataclasses import dataclass

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import anywhere, collective
from femag.core.types import Array
from femag.discretisation import seams
from femag.discretisation.domain import Domain
from femag.discretisation.stack import Stack
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.mesh.base import BaseMesh
from femag.model import advice, sublattices


@dataclass
class Saturation:
    """Ms at one time: each sublattice's coefficient on the whole mesh, and its cell values."""

    coefficients: list[Coefficient]
    on_mesh: list[Array]
    domain: Domain

    @classmethod
    def of(
        cls, mesh: BaseMesh, value: CoefficientLike, separate: seams.Separate, t: float | None
    ) -> "Saturation":
        """Read a magnet's Ms at a time, or for a new magnet."""
        whole = Domain.everywhere(mesh)
        given = sublattices.by_name(value) or {"": value}
        coefficients = []
        on_mesh = []
        for name, own in given.items():
            title = f"Ms of the sublattice {name!r}" if name else "Ms"
            coefficients.append(Coefficient(title, own, (), whole))
            on_mesh.append(not_negative(coefficients[-1], coefficients[-1].cells(t or 0.0)))
            if not anywhere(mesh.comm, on_mesh[-1].any()):
                if t is not None and coefficients[-1].varies:
                    raise vanishes()
                raise InputError(
                    f"{title} = {checks.show(own)} is zero everywhere; give a magnet Ms > 0"
                )
        apart = seams.asked_apart(mesh, separate, np.any(on_mesh, axis=0))
        layers = [Domain.of(mesh, cells > 0, apart) for cells in on_mesh]
        if len(layers) == 1:
            return cls(coefficients, on_mesh, layers[0])
        return cls(coefficients, on_mesh, Stack.of_layers(dict(zip(given, layers, strict=True))))

    @property
    def cells(self) -> Array:
        """The values in the domain's cells."""
        pairs = zip(self.on_mesh, self.domain.layers, strict=True)
        return np.concatenate([values[layer.parent] for values, layer in pairs])

    @property
    def varies(self) -> bool:
        """Whether it is a function of t, or follows a live field."""
        return any(own.varies for own in self.coefficients)

    def advise_units(self) -> None:
        """Warn if it looks like a number in other units than A/m."""
        for coefficient, values in zip(self.coefficients, self.on_mesh, strict=True):
            advice.advise_saturation(coefficient, values)

    def warn_if_jagged(self) -> None:
        """Warn if the magnet ends along slanted faces of the tetrahedra."""
        if not self.domain.whole:
            advice.warn_if_jagged(self.coefficients[0].domain, np.any(self.on_mesh, axis=0))


def not_negative(coefficient: Coefficient, values: Array) -> Array:
    """Return some of a coefficient's values, of which none may be negative."""
    with collective(coefficient.domain.comm):
        if (values < 0).any():
            raise InputError(
                f"{coefficient.name} is negative ({values.min():.6g}); give a value of at least 0"
            )
    return values


def vanishes() -> InputError:
    """Return the error for an Ms that has fallen to zero during a run."""
    return InputError(
        "a new Ms must be above zero on the same cells; keep it above zero, as by np.maximum, or "
        "pass the Curie point with fm.LandauLifshitzBloch"
    )
