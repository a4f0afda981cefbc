"""The demos, installed as `femag.demos`. Each `main` returns its checks against a reference."""

from pathlib import Path

import numpy as np

import femag as fm

#: What is checked, femag's value, the reference, and the largest difference that passes.
type Check = tuple[str, float, float, float]


def distance(table: fm.Table, problem: str) -> float:
    """Return the largest difference in a component of ⟨m⟩ from a stored OOMMF run."""
    oommf = fm.Table.read(Path(__file__).parent / "reference" / f"{problem}.tsv")
    shared = oommf["t"] <= table["t"][-1] * (1 + 1e-9)
    return max(
        float(np.abs(np.interp(oommf["t"], table["t"], table[name]) - oommf[name])[shared].max())
        for name in ("mx", "my", "mz")
    )


def report(checks: list[Check]) -> bool:
    """Print checks as rows of a Markdown table, and tell whether all but the known misses pass."""
    fm.echo("| Check | femag | Reference | Limit | |\n|---|---|---|---|---|")
    passed = [abs(value - reference) <= limit for _, value, reference, limit in checks]
    for (name, value, reference, limit), good in zip(checks, passed, strict=True):
        verdict = "ok" if good else "MISSED"
        fm.echo(f"| {name} | {value:.5g} | {reference:.5g} | ±{limit:.3g} | {verdict} |")
    return all(good or "known miss" in check[0] for check, good in zip(checks, passed, strict=True))
