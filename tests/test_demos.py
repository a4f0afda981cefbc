"""Every demo, in its coarse version, against its outside reference."""

import importlib
import pkgutil
import warnings

import pytest
from helpers import WORLD

from femag import demos

#: These have many small steps, which ranks only slow down. `make validate RANKS=2` runs them all.
SERIAL = {
    "retention",
    "magnetite",
    "ring_down",
    "astroid",
    "fmr",
    "oscillator",
    "sp5_diffusion",
    "sp2",
    "dmi",
    "pinning",
    "rkky",
    "sp4",
    "workloads",
    "spin_waves",
    "magnonic_crystal",
    "st_fmr",
    "stt_mram",
    "mesh_error",
    "travelling_wall",
    "laws",
    "device_laws",
    "terahertz_oscillator",
    "compensation",
    "heat_assisted_writing",
    "surface_wave",
    "strain_switching",
    "elastic_limits",
}
NAMES = [module.name for module in pkgutil.iter_modules(demos.__path__) if not module.ispkg]
NAMES.sort(key=lambda name: name != "sp4_petsc")  # Ranks get it, as they compile bempp-cl anyway.
RANKS = [pytest.mark.parallel, pytest.mark.long]


@pytest.mark.on_two
@pytest.mark.parametrize(
    ("name", "kind"),
    [pytest.param(n, "own", marks=[] if n in SERIAL else RANKS) for n in NAMES]
    + [pytest.param(n, "grid", marks=RANKS) for n in ("sp5", "random_systems")]
    + [
        (n, "grid")
        for n in (
            "sp2",
            "sp3",
            "sp4",
            "fmr",
            "dmi",
            "pinning",
            "rkky",
            "magnonic_crystal",
            "mesh_error",
            "laws",
            "device_laws",
            "compensation",
            "elastic_limits",
        )
    ],
)
@pytest.mark.filterwarnings("ignore:the cells at the interfaces .* are coarser")
def test_the_demo_meets_its_reference(name, kind, folder):
    if name == "heat_assisted_writing":  # Its coarse cells pin a wall in one grain.
        warnings.filterwarnings("ignore", "the cells do not resolve m")
    main = importlib.import_module(f"femag.demos.{name}").main
    checks = main(str(folder), coarse=True, **({"grid": True} if kind == "grid" else {}))
    assert checks
    assert [check for check in checks if not check.passed] == []
    assert WORLD.rank or list(folder.glob("*.png"))
