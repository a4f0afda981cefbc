"""The demos, installed as `femag.demos`. Each `main` returns its checks against a reference.

Those with `grid=` run by finite differences too.
"""

import itertools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

import femag as fm

#: Where a reference comes from. A program's may be a published run, or one made for femag.
CLOSED_FORM, PROGRAM, FEMAG = "closed form", "another program", "femag itself"


class Check(NamedTuple):
    """What is checked, femag's value, the reference, and the largest difference that passes."""

    name: str
    value: float
    reference: float
    limit: float
    source: str

    @property
    def passed(self) -> bool:
        return bool(abs(self.value - self.reference) <= self.limit)


def reference(problem: str) -> fm.Table:
    """Return a stored OOMMF run."""
    return fm.Table.read(Path(__file__).parent / "reference" / f"{problem}.tsv")


def distance(table: fm.Table, problem: str) -> float:
    """Return the largest difference in a component of ⟨m⟩ from a stored OOMMF run."""
    oommf = reference(problem)
    shared = oommf["t"] <= table["t"][-1] * (1 + 1e-9)
    return max(
        float(np.abs(np.interp(oommf["t"], table["t"], table[name]) - oommf[name])[shared].max())
        for name in ("mx", "my", "mz")
    )


def try_laws(
    laws: list[Callable[[int, bool], float]], count: int, grid: bool, output: str
) -> list[Check]:
    """Give the laws so many seeds in turn, shared among the ranks. Returns their worst breaches."""
    world = MPI.COMM_WORLD
    seeds = range(world.rank, count, world.size)
    with warnings.catch_warnings(action="ignore", category=fm.FemagWarning):  # Coarse cells serve.
        mine = [(seed, float(laws[seed % len(laws)](seed, grid))) for seed in seeds]
    tried, breaches = np.transpose(sorted(itertools.chain(*world.allgather(mine))))
    fm.Table({"seed": tried, "breach": breaches}).plot(path=f"{output}/breaches.png")
    names = [f"Law: {law.__name__.replace('_', ' ')}" for law in laws]
    return [
        Check(name, breaches[k :: len(laws)].max(), 0, 1, FEMAG) for k, name in enumerate(names)
    ]


def report(checks: list[tuple]) -> bool:
    """Print checks as rows of a Markdown table, and tell whether all pass."""
    rows = [Check(*(*check, "")[:5]) for check in checks]  # A user's own may name no source.
    fm.echo("| Check | femag | Reference | Limit | From | |\n|---|---|---|---|---|---|")
    for row in rows:
        numbers = f"{row.value:.5g} | {row.reference:.5g} | ±{row.limit:.3g}"
        fm.echo(f"| {row.name} | {numbers} | {row.source} | {'ok' if row.passed else 'MISSED'} |")
    return all(row.passed for row in rows)
