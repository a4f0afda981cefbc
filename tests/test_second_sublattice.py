"""A second unit vector joins the state from outside the package: an antiferromagnet."""

import numpy as np
import pytest
from helpers import GAMMA, MS, NM, ROOT, run

import femag as fm
from femag.model.contribution import Contribution
from femag.model.equation import Equation
from femag.model.term import Term
from femag.model.variable import Geometry, Variable

#: The fields of the exchange between the sublattices, and of the anisotropy along z, in A/m.
EXCHANGE, ANISOTROPY = 4e6, 2e5
RESONANCE = GAMMA * np.sqrt(ANISOTROPY * (2 * EXCHANGE + ANISOTROPY))


def field_on(own, other):
    return ANISOTROPY * own * [0, 0, 1] - EXCHANGE * other


class SecondLLG(Equation):
    def __init__(self, magnet, variable):
        super().__init__(variable, alpha=0.0)
        self.magnet = magnet

    def rate(self, x, t):
        return -GAMMA * np.cross(x, field_on(x, self.magnet.m))

    def frequency(self, x, t):
        return GAMMA * (2 * EXCHANGE + ANISOTROPY)


class Coupling(Contribution):
    has_energy = False

    def __init__(self, magnet, second):
        super().__init__(magnet.domain, magnet.moments)
        self.magnet, self.second = magnet, second
        self.equations = [SecondLLG(magnet, second)]

    def field(self, m, t):
        return field_on(m, self.magnet.state[self.second])


class SecondSublattice(Term):
    def bind_to_magnet(self, magnet):
        down = np.tile([0.0, 0.0, -1.0], (magnet.domain.size, 1))
        second = Variable("m2", "1", magnet.domain, magnet.moments, down, Geometry.SPHERE, self)
        return Coupling(magnet, second)


def antiferromagnet(kind, m=(0.01, 0, 1)):
    size, cells = (8 * NM, 2 * NM, 2 * NM), (4, 1, 1)
    mesh = fm.Grid(size, cells) if kind == "grid" else fm.shapes.box(size, cells=cells)
    system = fm.System(mesh, MS, alpha=0, gamma=GAMMA, m=m)
    system.add(SecondSublattice())
    return system


def second_of(system):
    variable = system.magnet.contribution(system.terms[0]).second
    return variable.as_field(system.magnet.state[variable])


def tilt(t):
    """Return mx + i my. Its two modes turn at the resonance, in opposite senses."""
    stiffness = GAMMA * (EXCHANGE + ANISOTROPY)
    return 0.01 * (np.cos(RESONANCE * t) + 1j * stiffness / RESONANCE * np.sin(RESONANCE * t))


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["mesh", "grid"])
@pytest.mark.parametrize("method", [None, "dopri5", "tangent-plane", "bdf", "midpoint"])
def test_two_sublattices_ring_at_the_antiferromagnetic_resonance(kind, method):
    system = antiferromagnet(kind)
    table = fm.evolve(system, 4 * np.pi / RESONANCE, 1e-12, method)
    assert table["mx"] + 1j * table["my"] == pytest.approx(tilt(table["t"]), abs=3e-4)
    assert np.linalg.norm(second_of(system).values, axis=1) == pytest.approx(1, abs=1e-12)


def ring(kind, folder, *ends):
    """Run a twisted state to each of some times, and return both sublattices."""
    system = antiferromagnet(kind, lambda x: (0.1 + x[0] / (50 * NM), 0 * x[0], 1 + 0 * x[0]))
    stored = {"output": folder, "snapshots": 1e-11, "resume": True} if folder else {}
    for end in ends:
        fm.evolve(system, end, tol=1e-8, **stored)
    return np.hstack([system.m.gather()[1], second_of(system).gather()[1]])


@pytest.mark.parametrize("kind", ["mesh", "grid"])
def test_both_resume_on_another_number_of_ranks(kind, tmp_path):
    script = f"import test_second_sublattice as t; t.ring({kind!r}, 'out', 1e-11)"
    done = run("-c", script, ranks=2, cwd=tmp_path, PYTHONPATH=str(ROOT / "tests"))
    assert done.returncode == 0, done.stderr
    resumed = ring(kind, tmp_path / "out", 1e-11, 2e-11)
    assert resumed == pytest.approx(ring(kind, None, 2e-11), abs=1e-5)
    assert fm.snapshots(tmp_path / "out", name="m2")[1].average()[2] < -0.5
