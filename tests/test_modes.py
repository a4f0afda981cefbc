"""Eigenmodes against closed forms."""

import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, A, cube, ellipsoid_factors, rod

import femag as fm

pytestmark = pytest.mark.parallel
HZ = GAMMA / (2 * np.pi)


@pytest.mark.long
@pytest.mark.on_two
def test_an_ellipsoid_follows_kittel():
    axes, H, alpha = (12, 8, 5), 1e5, 0.01
    system = fm.System(
        fm.shapes.ellipsoid(np.multiply(axes, NM), 1.8 * NM), MS, alpha, GAMMA, (1, 0, 0)
    )
    system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(H=(H, 0, 0)))
    fm.minimize(system)
    modes, N = fm.eigenmodes(system, 2), ellipsoid_factors(axes)
    Hy, Hz = H + (N[1:] - N[0]) * MS
    assert modes.frequencies[0] == pytest.approx(HZ * np.sqrt(Hy * Hz), rel=0.01)
    assert modes.linewidths[0] == pytest.approx(HZ * alpha * (Hy + Hz), rel=0.01)
    _, y, z = modes.modes[0].average()
    assert z / y == pytest.approx(-1j * np.sqrt(Hy / Hz), rel=0.01)  # Anticlockwise about m.
    peak = modes.absorption((0, 1, 0), modes.frequencies[:1])["absorption"][0]
    assert peak == pytest.approx(MS * np.sqrt(Hz / Hy) / (alpha * (Hy + Hz)), rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("H", [0, 2e4])
def test_a_rod_has_its_standing_waves(H, folder):
    length = 100 * NM
    system = fm.System(rod(length, 100), MS, gamma=GAMMA, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.Zeeman(H=(0, 0, H)))
    modes, k = fm.eigenmodes(system, 6), np.arange(6) * np.pi / length
    assert modes.frequencies == pytest.approx(
        HZ * (H + 2 * A * k**2 / (MU0 * MS)), rel=0.01, abs=1e4
    )
    points, values = modes.modes[3].gather()
    profile = np.abs(np.cos(k[3] * (points[:, 0] + length / 2)))
    assert np.linalg.norm(values, axis=1) == pytest.approx(profile, abs=0.01)
    modes.modes[3].save(folder / "mode.vtu")
    assert np.array_equal(fm.Field.read(folder / "mode.vtu", system.mesh).gather()[1], values)


@pytest.mark.long
def test_modes_of_one_frequency_are_all_found():
    """Three equal rods do not couple, so each mode is there three times."""
    layers = {name: (20 if name in "ace" else 1) * NM for name in "abcde"}
    system = fm.System(
        fm.shapes.stack(layers, size=(NM, NM), h=NM), {tuple("ace"): MS}, m=(1, 0, 0), gamma=GAMMA
    )
    system.add(fm.Exchange(A), fm.Zeeman(H=(1e5, 0, 0)))
    wave = 1e5 + 2 * A * (np.pi / (20 * NM)) ** 2 / (MU0 * MS)
    assert fm.eigenmodes(system, 6).frequencies == pytest.approx(
        HZ * np.repeat([1e5, wave], 3), rel=0.01
    )


@pytest.mark.long
@pytest.mark.on_two
def test_a_nonlinear_term_gives_its_hessian_and_rings_at_that_frequency():
    system = fm.System(cube(), MS, 0.01, GAMMA, (0, 0, 1))
    system.add(fm.Exchange(A), fm.CubicAnisotropy(1e5))
    frequency = fm.eigenmodes(system, 1).frequencies[0]
    assert frequency == pytest.approx(HZ * 2e5 / (MU0 * MS))
    system.m = (0.02, 0, 1)
    spectrum = fm.evolve(system, 1.003e-9, every=5e-12, method="tangent-plane").spectrum(
        "my", padding=40
    )
    assert spectrum["f"][spectrum["my"].argmax()] == pytest.approx(frequency, rel=0.01)


def test_a_sine_has_its_amplitude_in_the_spectrum():
    t = np.arange(200) * 1e-11
    spectrum = fm.Table({"t": t, "mx": 0.5 + 0.1 * np.sin(2 * np.pi * 5e9 * t)}).spectrum("mx")
    assert (spectrum["f"][spectrum["mx"].argmax()], spectrum["mx"].max()) == pytest.approx(
        (5e9, 0.1)
    )
    with pytest.raises(fm.InputError, match="evenly spaced"):
        fm.Table({"t": t**2, "mx": t}).spectrum("mx")


@pytest.mark.parametrize("cells", [1, 30])
@pytest.mark.parametrize("m", [(1, 0, 0), (1, 0, 1)])
def test_a_state_that_is_no_minimum_is_refused(cells, m):
    system = fm.System(rod(30 * NM, cells), MS, m=m)
    system.add(fm.Exchange(100 * A), fm.UniaxialAnisotropy(1e5, (0, 0, 1)))
    with pytest.raises(fm.InputError, match="not a minimum"):
        fm.eigenmodes(system, 2)


@pytest.mark.long
@pytest.mark.parametrize("cells", [1, 4])
@pytest.mark.parametrize("H", [0, 20])
def test_an_easy_plane_has_a_zero_mode_and_a_tiny_field_lifts_it(cells, H):
    system = fm.System(cube(5 * NM, cells), MS, gamma=GAMMA, m=(1, 0, 0))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(-4e5, (0, 0, 1)), fm.Zeeman(H=(H, 0, 0)))
    kittel = GAMMA * np.sqrt(H * (H + 8e5 / (MU0 * MS))) / (2 * np.pi)
    assert fm.eigenmodes(system, 2).frequencies[0] == pytest.approx(kittel, rel=1e-3, abs=1)


@pytest.mark.long
def test_a_relaxed_wall_slides_freely():
    system = fm.System(rod(120 * NM, 120), MS, m=fm.states.wall(6 * NM, middle=(1, 0.3, 0)))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(5e5, (0, 0, 1)))
    system.add(fm.UniaxialAnisotropy(-2e5, (1, 0, 0)))
    fm.minimize(system)
    lowest, next_one = fm.eigenmodes(system, 2).frequencies
    assert lowest < 1e-4 * next_one


@pytest.mark.long
@pytest.mark.parametrize("B", [0, 5e-4])
def test_a_line_as_wide_as_its_frequency_has_polders_shape(B):
    alpha, H, f = 0.02, B / MU0, np.linspace(1e7, 3e9, 30)
    film = fm.System(fm.Grid((5 * NM,) * 3, (1, 1, 1), periodic="xy"), MS, alpha, GAMMA, (1, 0, 0))
    film.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(H=(H, 0, 0)))
    w = f / HZ
    soft, hard = H + 1j * alpha * w, H + MS + 1j * alpha * w
    polder = -(MS * hard / (soft * hard - w**2)).imag
    found = fm.eigenmodes(film, 1).absorption((0, 1, 0), f)["absorption"]
    assert found == pytest.approx(polder, rel=1e-4)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("box", [fm.shapes.box, fm.Grid], ids=["mesh", "grid"])
@pytest.mark.parametrize("count", [1, 4])
def test_the_absorption_of_a_few_modes_is_the_linear_response(box, count):
    def alpha(x):
        return 0.02 + 0.1 * (x[0] > 20 * NM)

    system = fm.System(box((120 * NM, 50 * NM, 8 * NM), (20, 8, 1)), MS, alpha, m=(1, 0.2, 0))
    system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=(0.04, 0.01, 0)))
    fm.minimize(system)
    modes = fm.eigenmodes(system, count)
    f = np.linspace(0.05, 1, 25) * modes.frequencies[-1]
    for drive in (0, 1, 0), (1, 0, 1):
        exact = fm.susceptibility(system, drive, f)["absorption"]
        assert modes.absorption(drive, f)["absorption"] == pytest.approx(exact, rel=0.01)
