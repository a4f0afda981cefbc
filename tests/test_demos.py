"""Every demo, in its coarse version, against its outside reference."""

import importlib
import pkgutil

import pytest
from helpers import WORLD

from femag import demos

#: These have many small steps, which ranks only slow down. `make validate RANKS=2` runs them all.
SERIAL = {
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
}
NAMES = [module.name for module in pkgutil.iter_modules(demos.__path__) if not module.ispkg]
RANKS = [pytest.mark.parallel, pytest.mark.long]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in SERIAL else RANKS) for n in NAMES]
)
@pytest.mark.filterwarnings("ignore:cells of .* are coarser")
def test_the_demo_meets_its_reference(name, folder):
    checks = importlib.import_module(f"femag.demos.{name}").main(str(folder), coarse=True)
    assert checks
    assert [check for check in checks if not check.passed] == []
    assert WORLD.rank or list(folder.glob("*.png"))
