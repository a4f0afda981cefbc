"""Modes and the linear response under a steady current, and with spin pumping."""

import numpy as np
import pytest
from helpers import CHARGE, GAMMA, HBAR, MS, MU0, MU_B, NM, A
from scipy.optimize import brentq
from test_interfaces import stack as stack

import femag as fm

pytestmark = [pytest.mark.parallel, pytest.mark.long]
VF = fm.Conductor.from_valet_fert
MAGNETS, H, ALPHA = ("ref", "free"), 2e5, 0.02
#: The current density whose damping-like field is 1 A/m, in a layer of 2 nm with P = 1.
UNIT = 2 * MU0 * CHARGE * MS * 2 * NM / HBAR


def film(stack, size, j, p=(0, 0, 1)):
    system = fm.System(stack({"a": 2}, size, dz=2), MS, ALPHA, GAMMA, (0, 0, 1))
    system.add(fm.Exchange(A), fm.Zeeman(H=(0, 0, H)), fm.Slonczewski(j * UNIT, p, 1.0, 2 * NM))
    return system


@pytest.mark.on_two
@pytest.mark.parametrize("size", [(2, 2), (60, 20)])
@pytest.mark.parametrize("share", [-1, 0.5, 1.5])
def test_a_damping_like_torque_moves_the_frequency_along_the_imaginary_axis(stack, size, share):
    found = fm.eigenmodes(film(stack, size, -share * ALPHA * H), 1).complex_frequencies[0]
    exact = GAMMA * H * (1 - 1j * share * ALPHA) / (1 - 1j * ALPHA) / (2 * np.pi)
    assert [found.real, found.imag] == pytest.approx([exact.real, exact.imag], rel=1e-3)


@pytest.mark.on_two
def test_the_response_under_a_current_is_that_of_its_modes(stack):
    system, f = film(stack, (60, 20), -0.8 * ALPHA * H), np.linspace(6.9e9, 7.2e9, 7)
    field = H * (1 - 0.8j * ALPHA)
    turning = 2 * np.pi * f / GAMMA * (1 - 1j * ALPHA)
    exact = MS / 2 * (1 / (field - turning) + 1 / (field + turning).conj())
    assert fm.susceptibility(system, (1, 0, 0), f).chi == pytest.approx(exact, rel=1e-3)
    found = fm.eigenmodes(system, 2).absorption((1, 0, 0), f)["absorption"]
    assert found == pytest.approx(-exact.imag, rel=1e-3)
    with pytest.raises(fm.InputError, match="grows, so there is no steady response"):
        fm.susceptibility(film(stack, (2, 2), -1.2 * ALPHA * H), (1, 0, 0), f)


def test_modes_are_those_of_the_state_that_the_torque_has_turned(stack):
    system = film(stack, (2, 2), 0.3 * H, (1, 0, 0))
    found = fm.eigenmodes(system, 1).complex_frequencies[0]
    assert system.m.average() == pytest.approx([0, 0, 1])
    system.alpha = 1
    fm.evolve(system, 1e-9)
    system.alpha = ALPHA
    assert abs(system.m.average()[1]) == pytest.approx(0.3, rel=1e-3)
    assert fm.eigenmodes(system, 1).complex_frequencies[0] == pytest.approx(found, rel=1e-5)
    assert found.real == pytest.approx(GAMMA * H * (1 - 0.09) ** 0.5 / (2 * np.pi), rel=2e-3)
    with pytest.raises(fm.InputError, match="not near a state of rest"):
        fm.eigenmodes(film(stack, (2, 2), 1.5 * H, (1, 0, 0)), 1)


def valve(mesh, fixed=None, **options):
    system = fm.System(mesh, {MAGNETS: MS}, 0.005, GAMMA, (0, 0, 1), fixed=fixed)
    law = fm.ValetFertInterface(("cu", MAGNETS), 5e-16, 0.7, 6e14)
    contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", current_density=0)]
    conductors = {MAGNETS: VF(2.9e-7, 5.5 * NM, 0.7), "cu": VF(2e-8, 400 * NM)}
    system.add(fm.SpinDiffusion(conductors, contacts, interfaces=[law], **options))
    system.add(fm.Exchange(A), fm.Zeeman(B=(0, 0, 0.5)))
    system.add(fm.UniaxialAnisotropy({"ref": 1e6}, (0, 0, 1)))
    return system, contacts[1]


def decay(system):
    """Return the rate at which a small tilt of the free layer dies away."""
    system.m, system.t = {"ref": (0, 0, 1), "free": (0.02, 0, 1)}, 0
    tilt = {"tilt": lambda s: np.hypot(*s.m.average("free")[:2])}
    table = fm.evolve(system, 2e-10, 5e-12, columns=tilt)
    system.m = (0, 0, 1)
    return -np.polyfit(table["t"], np.log(table["tilt"]), 1)[0]


@pytest.mark.on_two
def test_a_layer_has_the_damping_that_it_pumps_into_another(stack):
    system, _ = valve(stack({"ref": 4, "cu": 4, "free": 2}, dz=2), pumping=True)
    modes = fm.eigenmodes(system, 1)
    conductance = 1 / (2 / 6e14 + 2 * 2e-8 * 4 * NM) * 2 * np.pi * HBAR / CHARGE**2
    exact = 0.005 + 2 * MU_B * conductance / (4 * np.pi * MS * 2 * NM)
    assert modes.linewidths[0] / (2 * modes.frequencies[0]) == pytest.approx(exact, rel=0.02)
    f = modes.frequencies[0] + modes.linewidths[0] * np.array([-0.5, 0, 0.5])
    line = fm.susceptibility(system, {"free": (1, 0, 0)}, f)["absorption"]
    assert line / line[1] == pytest.approx([0.5, 1, 0.5], rel=0.02)


def test_a_mode_starts_to_grow_at_the_current_at_which_evolve_says_so(stack):
    system, source = valve(stack({"ref": 4, "cu": 4, "free": 2}, dz=2), "ref")

    def linewidth(j):
        source.current_density = j
        return fm.eigenmodes(system, 1).linewidths[0]

    threshold, rates = brentq(linewidth, -1e12, 0, rtol=1e-4), []
    for source.current_density in 0.99 * threshold, 1.01 * threshold:
        rates.append(decay(system))
    assert rates[0] > 0 > rates[1]


@pytest.mark.on_two
def test_a_long_bloch_wave_has_the_damping_of_the_uniform_mode():
    layers = {"ref": 4 * NM, "cu": 4 * NM, "free": 2 * NM}
    grid = fm.Grid.stack(layers, (10 * NM, 10 * NM), h=5 * NM, periodic="xy")
    system = fm.System(grid, {("ref", "free"): 8e5}, 0.005, m=(0, 0, 1))
    material = fm.Conductor.from_valet_fert
    conductors = {("ref", "free"): material(2.9e-7, 5.5 * NM, 0.7), "cu": material(2e-8, 400 * NM)}
    law = fm.ValetFertInterface(("cu", ("ref", "free")), 5e-16, 0.7, 6e14)
    ground = [fm.Contact("zmin", voltage=0)]
    system.add(fm.SpinDiffusion(conductors, ground, interfaces=[law], pumping=True))
    system.add(fm.Exchange(1.3e-11), fm.Zeeman(B=(0, 0, 0.5)))
    system.add(fm.UniaxialAnisotropy({"ref": 1e6}, (0, 0, 1)))
    with pytest.warns(fm.FemagWarning, match="diffuses from each crest"):
        wave = fm.eigenmodes(system, 1, k=(1e6, 0, 0))
    # The other layer takes half of what the free one pumps.
    pumped = 6e14 / 3.874e-5 * 9.274e-24 / (4 * np.pi * 8e5 * 2 * NM)
    assert wave.linewidths[0] / wave.frequencies[0] / 2 == pytest.approx(0.005 + pumped, rel=0.03)
