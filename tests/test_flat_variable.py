"""A scalar with its own equation joins the state from outside the package.

It is a field h along x that relaxes towards χ mx, as slowly relaxing impurities do.
"""

import numpy as np
import pytest
import scipy.linalg
from helpers import GAMMA, MS, NM, ROOT, run

import femag as fm
from femag.model import migration
from femag.model.contribution import Contribution, Cost
from femag.model.equation import Equation, StiffEquation
from femag.model.term import Term
from femag.model.variable import Variable

APPLIED, CHI, TAU = 4e5, 2e5, 1e-11


class Relaxation(Equation):
    def __init__(self, magnet, variable):
        super().__init__(variable, alpha=1.0, scale=CHI)
        self.magnet = magnet

    def rate(self, x, t):
        return (CHI * self.magnet.m[:, 0] - x) / TAU

    def frequency(self, x, t):
        return 1 / TAU


class StiffRelaxation(StiffEquation):
    relaxation = TAU

    def __init__(self, variable):
        self.variable = variable

    def solve(self, state):
        step = state.derivatives[self.variable]
        return (CHI * state.m[:, 0] / TAU + step.y) / (step.c + 1 / TAU)


class Lagging(Contribution):
    has_energy = False

    def __init__(self, magnet, h, stiff):
        super().__init__(magnet.domain, magnet.moments)
        self.magnet, self.h = magnet, h
        self.cost = Cost.SLOW if stiff else Cost.FAST
        self.equations = [StiffRelaxation(h) if stiff else Relaxation(magnet, h)]

    def field(self, m, t):
        state = self.magnet.state
        h = self.equations[0].solve(state) if self.h in state.derivatives else state[self.h]
        return np.outer(h, [1, 0, 0])


class Impurities(Term):
    def __init__(self, stiff):
        super().__init__()
        self._stiff = stiff

    def bind_to_magnet(self, magnet):
        domain = magnet.domain
        h = Variable("h", "A/m", domain, domain.volumes, np.zeros(domain.size), owner=self)
        return Lagging(magnet, h, self._stiff)


def bar(kind, count=4):
    size, cells = (8 * NM, 2 * NM, 2 * NM), (count, 1, 1)
    return fm.Grid(size, cells) if kind == "grid" else fm.shapes.box(size, cells=cells)


def doped(mesh, stiff, m=(0.01, 0, 1)):
    system = fm.System(mesh, MS, alpha=0, gamma=GAMMA, m=m)
    system.add(Impurities(stiff), fm.Zeeman(H=(0, 0, APPLIED)))
    return system


def h_of(system):
    variable = system.magnet.contribution(system.terms[0]).h
    return variable.as_field(system.magnet.state[variable])


def exact(t):
    """Return mx, my and h / χ of a small motion."""
    turn = GAMMA * APPLIED
    matrix = np.array([[0, -turn, 0], [turn, 0, -GAMMA * CHI], [1 / TAU, 0, -1 / TAU]])
    return scipy.linalg.expm(matrix * t) @ [0.01, 0, 0]


both = pytest.mark.parametrize("stiff", [False, True], ids=["one rate", "two rates"])
kinds = pytest.mark.parametrize("kind", ["mesh", "grid"])


@both
@kinds
@pytest.mark.parallel
@pytest.mark.parametrize("how", [{}, {"method": "bdf"}, {"dt": 1e-13}], ids=str)
def test_a_lagging_field_damps_the_precession(kind, stiff, how):
    columns = {"h": lambda system: h_of(system).average() / CHI}
    table = fm.evolve(doped(bar(kind), stiff), 1e-10, 1e-11, columns=columns, **how)
    found = np.column_stack([table["mx"], table["my"], table["h"]])
    assert found == pytest.approx(np.array([exact(t) for t in table["t"]]), abs=3e-5)


@both
@kinds
@pytest.mark.parallel
def test_it_goes_along_to_another_mesh(kind, stiff):
    system = doped(bar(kind), stiff)
    fm.evolve(system, 2e-11)
    migration.move(system, bar(kind, 7))
    fm.evolve(system, 3e-11)
    assert h_of(system).values / CHI == pytest.approx(exact(3e-11)[2], abs=3e-5)


def relax(kind, stiff, folder, *ends):
    """Run a twisted state to each of some times, and return h / χ."""
    system = doped(bar(kind), stiff, lambda x: (0.3 + x[0] / (9 * NM), 0 * x[0], 1 + 0 * x[0]))
    for end in ends:
        fm.evolve(system, end, tol=1e-7, output=folder, resume=bool(folder))
    return h_of(system).gather()[1] / CHI


@both
@kinds
def test_it_resumes_on_another_number_of_ranks(kind, stiff, tmp_path):
    script = f"import test_flat_variable as t; t.relax({kind!r}, {stiff}, 'out', 1e-11)"
    done = run("-c", script, ranks=2, cwd=tmp_path, PYTHONPATH=str(ROOT / "tests"))
    assert done.returncode == 0, done.stderr
    resumed = relax(kind, stiff, tmp_path / "out", 1e-11, 2e-11)
    assert resumed == pytest.approx(relax(kind, stiff, None, 2e-11), abs=1e-4)
