"""What a user asks of an adapting mesh."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import require_alike
from femag.mesh.refinement.refiner import require_tetrahedra
from femag.model.system import System

type Adapt = bool | float | Mapping[str, float] | None

#: The default tolerance of `fm.adapt`, which makes a mesh for one state.
_TOL = 5e-3
#: That of the drivers, which pass through many states.
_DRIVERS_TOL = 1e-2
_MAX_NODES = 100_000
#: An error relative to the applied field counts a weaker field as this share of Ms.
LEAST_FIELD = 0.05


@dataclass(frozen=True)
class Accuracy:
    """A bound on the relative error of the energy, and one on the number of nodes."""

    tol: float
    max_nodes: int

    @property
    def of_fields(self) -> float:
        """The relative error that is allowed in the field of a jump or an onset."""
        return 0.7 * self.tol

    def as_arguments(self) -> dict[str, float]:
        """Return what a result folder records of it."""
        return {"adapt": self.tol, "max_nodes": self.max_nodes}

    @classmethod
    def of(cls, system: System, tol: float | None, max_nodes: float | None) -> "Accuracy":
        """Check the arguments, and that the system can adapt."""
        if not isinstance(system, System):
            raise InputError(f"adapt takes a System, not a {type(system).__name__}")
        system.magnet.require_unit_length("an adapting mesh")
        base = require_tetrahedra(system.mesh.base or system.mesh)
        tol = _TOL if tol is None else checks.positive("the tol of adapt", tol)
        if not 1e-6 <= tol < 1:
            raise InputError(
                f"the tol of adapt is a relative error, from 1e-6 to below 1, not {tol:.3g}"
            )
        if isinstance(max_nodes, float) and max_nodes.is_integer():
            max_nodes = int(max_nodes)
        default = max(_MAX_NODES, 4 * base.num_nodes, system.mesh.num_nodes)
        most = default if max_nodes is None else checks.count("max_nodes", max_nodes)
        require_alike(base.comm, tol=tol, max_nodes=most)
        if system.bound_terms().is_live:
            raise InputError(
                "a mesh cannot adapt while a parameter follows a live field; adapt it first, with "
                "that field's .now()"
            )
        return cls(tol, most)

    @classmethod
    def asked(cls, system: System, adapt: Adapt) -> "Accuracy | None":
        """Read a driver's `adapt=`."""
        if adapt is None or isinstance(adapt, bool | np.bool_):
            return cls.of(system, _DRIVERS_TOL, None) if adapt else None
        if not isinstance(adapt, Mapping):
            if not isinstance(adapt, float | np.floating):
                raise InputError(
                    "adapt must be True, a tolerance such as 0.005, or a dict with 'tol' and "
                    f"'max_nodes', not {checks.show(adapt)}"
                )
            adapt = {"tol": float(adapt)}
        for key in adapt:
            checks.choice("key of adapt", key, ("tol", "max_nodes"))
        tol = adapt.get("tol")
        return cls.of(system, _DRIVERS_TOL if tol is None else tol, adapt.get("max_nodes"))
