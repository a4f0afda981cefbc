"""`femag compile`: tiny simulations that fill the cache with the code of everyday runs."""

import logging
import warnings
from collections.abc import Callable, Iterator

import femag as fm
from femag.core.log import logger
from femag.mesh.base import BaseMesh

_SIZE, _CELLS = (12e-9, 9e-9, 1e-9), (4, 3, 1)
_MESHES: dict[str, Callable[[], BaseMesh]] = {
    "regular meshes": lambda: fm.shapes.box(_SIZE, _CELLS),
    "free meshes": lambda: fm.shapes.sphere(2e-9, 1.5e-9),
    "grids": lambda: fm.Grid(_SIZE, _CELLS),
}


def _simulate(mesh: BaseMesh) -> None:
    system = fm.System(mesh, Ms=8e5, alpha=0.1, m=(1, 0.3, 0.1))
    system.add(fm.Exchange(1.3e-11), fm.Demag(), fm.Zeeman(B=(0.1, 0, 0)))
    fm.minimize(system)
    fm.evolve(system, 2e-13, every=1e-13, method="rk4")
    system.add(fm.UniaxialAnisotropy(1e5, (0, 0, 1)), fm.InterfaceDMI(1e-3))
    for method in ("rk4", "tangent-plane", None):
        fm.evolve(system, system.t + (2e-13 if method else 3e-12), every=1e-13, method=method)
    system.add(fm.Thermal(300))
    fm.evolve(system, system.t + 2e-13)


def run() -> Iterator[str]:
    """Yield the name of each kind of mesh, and then compile its code."""
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        for name, make in _MESHES.items():
            yield name
            with warnings.catch_warnings(action="ignore", category=fm.FemagWarning):
                _simulate(make())
    finally:
        logger.setLevel(level)
