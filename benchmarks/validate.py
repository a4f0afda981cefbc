"""Run the demos, and print their checks against the references. Arguments pick some by name.

With `--mesh` or `--grid`, only that discretisation runs.
"""

import importlib
import inspect
import logging
import pkgutil
import sys

import femag as fm
from femag import demos

GRIDS_ONLY = ("workloads", "write_errors", "heat_assisted_writing")


def runs(name):
    """Return the arguments of a demo's `main` for each discretisation that it has."""
    main = importlib.import_module(f"femag.demos.{name}").main
    if "grid" in inspect.signature(main).parameters:
        return main, {"mesh": {}, "grid": {"output": f"results/{name}_grid", "grid": True}}
    return main, {"grid" if name in GRIDS_ONLY else "mesh": {}}


if __name__ == "__main__":
    logging.getLogger("femag").setLevel(logging.ERROR)
    kinds = [kind for kind in ("mesh", "grid") if f"--{kind}" in sys.argv] or ["mesh", "grid"]
    names = [name for name in sys.argv[1:] if name not in ("--mesh", "--grid")]
    rows = {}
    for name in names or [module.name for module in pkgutil.iter_modules(demos.__path__)]:
        main, arguments = runs(name)
        for kind in (kind for kind in kinds if kind in arguments):
            fm.echo(f"Running {name} on a {kind}")
            for check in main(**arguments[kind]):
                rows.setdefault(check.name, {})[kind] = check
    fm.echo("| Check | Mesh | Grid | Reference | Limit | From | |\n" + "|---" * 7 + "|")
    for name, row in rows.items():
        values = " | ".join(
            f"{row[kind].value:.5g}" if kind in row else "" for kind in ("mesh", "grid")
        )
        references = ", ".join(dict.fromkeys(f"{check.reference:.5g}" for check in row.values()))
        first, missed = next(iter(row.values())), [k for k, c in row.items() if not c.passed]
        verdict = f"MISSED on the {' and the '.join(missed)}" if missed else "ok"
        columns = name, values, references, f"±{first.limit:.3g}", first.source, verdict
        fm.echo(f"| {' | '.join(columns)} |")
    sys.exit(not all(check.passed for row in rows.values() for check in row.values()))
