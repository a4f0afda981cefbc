"""Thin films, whose stiffness across the thickness the default scheme takes away."""

import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, A

import femag as fm

pytestmark = pytest.mark.parallel

FILMS = {
    "box": lambda: fm.shapes.box((48 * NM, 42 * NM, 0.8 * NM), (16, 14, 1)),
    "disc of two layers": lambda: fm.Mesh.from_solids(
        fm.solids.cylinder(22 * NM, 1.4 * NM), 4 * NM, dz=0.7 * NM
    ),
    "periodic grid": lambda: fm.Grid((48 * NM, 42 * NM, 1.5 * NM), (16, 14, 3), periodic="x"),
}


def run(make, until, **options):
    """Return the end state, the table, and the number of explicit steps."""
    system = make()
    fm.timings(reset=True)
    table = fm.evolve(system, until, every=until / 10, **options)
    assert "tangent solve" not in fm.timings()
    return system.m.gather()[1], table, fm.timings()["explicit step"][0]


@pytest.mark.long
@pytest.mark.parametrize("alpha", [0.1, 0.003])
@pytest.mark.parametrize("name", FILMS)
def test_a_texture_moves_as_without_scaling_in_fewer_steps(name, alpha):
    def make():
        def wave(x):
            return np.cos(turn := np.sin(2 * np.pi * x[0] / (48 * NM))), np.sin(turn), 0.3

        system = fm.System(FILMS[name](), MS, alpha, GAMMA, wave)
        system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=(0.02, 0.1, 0)))
        return system

    (m, _, steps), (plain, _, more) = run(make, 6e-11), run(make, 6e-11, method="rk4")
    assert np.abs(m - plain).max() < 5e-4
    # At low damping a mesh's columns ring for long, and the scaling has to wait for that.
    assert steps <= more * (0.4 if alpha > 0.01 or "grid" in name else 1)


@pytest.mark.long
def test_a_tiny_precession_keeps_its_frequency_and_its_low_damping():
    alpha, H, until = 2e-4, 1 / MU0, 3e-10

    def make():
        mesh = fm.shapes.box((10 * NM, 10 * NM, 0.8 * NM), (2, 2, 1))
        system = fm.System(mesh, MS, alpha, GAMMA, (1e-6, 0, 1))
        system.add(fm.Exchange(A), fm.Zeeman(H=(0, 0, H)))
        return system

    m, _, steps = run(make, until)
    found = np.log((m[:, 0] + 1j * m[:, 1]).mean() / 1e-6 / np.exp(1j * GAMMA * H * until))
    assert found.real == pytest.approx(-alpha * GAMMA * H * until, rel=0.01)
    assert abs(found.imag) < 1e-4 * GAMMA * H * until
    assert steps < until / 3e-13  # Without scaling, steps are stable up to 0.7e-13 s.


@pytest.mark.long
@pytest.mark.on_two
def test_a_drive_across_the_thickness_turns_the_scaling_off():
    """Near the frequency of the standing wave across the film, the twist is that of its mode."""
    thickness, H, alpha, start = 1.5 * NM, 1e5, 0.05, 2e-11
    mode = GAMMA * (H + 8 * A / (MU0 * MS * thickness**2))
    omega, size = 0.8 * mode, 2e4

    def drive(x, t):
        h = size * np.sign(x[2]) * np.clip((t - start) / 1e-12, 0, 1)
        return h * np.cos(omega * t), h * np.sin(omega * t), H

    def make():
        mesh = fm.Grid((10 * NM, 10 * NM, np.sqrt(2) * thickness), (2, 2, 2))
        system = fm.System(mesh, MS, alpha, GAMMA, (0.01, 0, 1))
        system.add(fm.Exchange(A), fm.Zeeman(H=drive))
        return system

    m, _, steps = run(make, until := 3.6e-11)
    twist = np.abs((m[:, 0] + 1j * m[:, 1]) - (m[:, 0] + 1j * m[:, 1]).mean())
    assert twist == pytest.approx(GAMMA * size / abs(mode - omega + 1j * alpha * omega), rel=5e-3)
    assert steps < 0.95 * run(make, until, method="rk4")[2]


@pytest.mark.long
@pytest.mark.parametrize("make", [fm.Grid, fm.shapes.box], ids=["grid", "mesh"])
def test_layers_of_unequal_damping_precess_with_their_mean(make):
    H, until, mean = 0.1 / MU0, 1e-10, 0.255
    mesh = make((10 * NM, 10 * NM, 1.2 * NM), (2, 2, 2))
    system = fm.System(mesh, MS, lambda x: 0.01 + 0.49 * (x[2] > 0), GAMMA, (1e-3, 0, 1))
    system.add(fm.Exchange(A), fm.Zeeman(H=(0, 0, H)))
    fm.evolve(system, until)
    mx, my, _ = system.m.average()
    exact = GAMMA * H * until * (1j - mean) / (1 + mean**2)
    assert abs(np.log((mx + 1j * my) / 1e-3) / exact - 1) < 1e-4
