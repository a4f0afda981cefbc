"""Run the demos, and print their checks against the references. Arguments pick some by name."""

import importlib
import logging
import pkgutil
import sys

import femag as fm
from femag import demos

if __name__ == "__main__":
    logging.getLogger("femag").setLevel(logging.ERROR)
    rows = []
    for name in sys.argv[1:] or [module.name for module in pkgutil.iter_modules(demos.__path__)]:
        fm.echo(f"Running {name}")
        rows += importlib.import_module(f"femag.demos.{name}").main()
    sys.exit(not demos.report(rows))
