"""Spins that are held, under every driver."""

import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, A, twisted

import femag as fm

pytestmark = pytest.mark.parallel
both = pytest.mark.parametrize("grid", [False, True], ids=["mesh", "grid"])
LENGTH = 40 * NM


def clamped(grid, m, ends=np.abs):
    """A rod whose held spins lie at ±LENGTH / 2."""
    mesh = fm.shapes.box((LENGTH, NM, NM), cells=(20, 1, 1))
    mesh = fm.Grid((1.05 * LENGTH, NM, NM), (21, 1, 1)) if grid else mesh
    system = fm.System(mesh, MS, 0.1, GAMMA, m=m, fixed=lambda x: ends(x[0]) > 0.49 * LENGTH)
    system.add(fm.Exchange(A))
    return system


@pytest.mark.long
@both
@pytest.mark.parametrize("method", ["lbfgs", "bb"])
def test_held_ends_give_an_even_twist(grid, method):
    system = clamped(grid, lambda x: (x[0] < 0, x[0] >= 0, 0.3 * (abs(x[0]) < 9 * NM)))
    assert fm.minimize(system, method).converged
    assert system.energy() / NM**2 == pytest.approx(A * (np.pi / 2) ** 2 / LENGTH, rel=1e-3)
    assert system.max_torque() < 1
    system.fixed = None
    fm.minimize(system)
    assert system.energy() / (A * NM) == pytest.approx(0, abs=1e-6)


@pytest.mark.long
@both
def test_standing_waves_have_nodes_at_held_ends(grid):
    system = clamped(grid, (0, 0, 1))
    k = 2 * np.sin(np.pi * np.arange(1, 3) / 40) / (2 * NM)
    expected = GAMMA * 2 * A / (MU0 * MS) * k**2 / (2 * np.pi)
    assert fm.eigenmodes(system, 2).frequencies == pytest.approx(expected, rel=1e-6)


@both
@pytest.mark.parametrize("method", ["rk4", "tangent-plane", "midpoint", "thermal"])
def test_dynamics_leaves_held_spins_alone(grid, method):
    system = clamped(grid, twisted)
    system.add(fm.Zeeman(B=(0, 0.5, 0)), *[fm.Thermal(300)] * (method == "thermal"))
    points, before = system.m.gather()
    fm.evolve(system, 3e-13, method=None if method == "thermal" else method)
    moved, held = np.abs(system.m.gather()[1] - before).max(axis=1), abs(points[:, 0]) > 19 * NM
    assert moved[held].max() < 1e-13
    assert moved[~held].min() > 1e-4


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("stack", [fm.shapes.stack, fm.Grid.stack], ids=["mesh", "grid"])
def test_a_held_layer_biases_a_loop_and_a_barrier(stack, folder):
    """A thin free layer feels the field J / (µ0 Ms t), so its barrier is K V (1 + h)²."""
    mesh, K = stack({"pinned": NM, "free": NM}, size=(2 * NM, 2 * NM), h=2 * NM), 1e5
    system = fm.System(mesh, MS, m=(0, 0, 1), fixed="pinned", separate=True)
    system.add(fm.Exchange(1e-10), fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.InterfaceExchange(4e-5))
    path = fm.energy_path(system, [(0, 0, 1), (1, 0, 0), (0, 0, -1)])
    assert path.barrier / (K * 4 * NM**3) == pytest.approx(1.2**2, rel=2e-3)
    fields = np.outer([-1.19, -1.21, 0.79, 0.81], (0, 0, 2 * K / MS))
    loop = fm.hysteresis(system, B=fields, columns=["pinned", "free"], output=folder)
    assert loop["pinned"][:, 2] == pytest.approx(1)
    assert loop["free_z"] == pytest.approx([1, -1, -1, 1])
    system = fm.System(mesh, MS, m=(0, 0, 1), separate=True)
    with pytest.raises(fm.InputError, match="another model"):
        fm.hysteresis(system, B=fields, output=folder, resume=True)
    with pytest.raises(fm.InputError, match="holds no node"):
        system.fixed = lambda x: x[0] > 1
    system.fixed = ("pinned", "free")
    system.add(fm.Zeeman(B=(1, 0, 0)))
    assert fm.minimize(system).iterations == 0
