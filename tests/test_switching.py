"""The minima of a grain, its switching field, and its loops at a temperature."""

import numpy as np
import pytest
from crystals import BOXES
from scipy.integrate import cumulative_trapezoid
from single_spins import BK, KT, MS, K, T, spin

import femag as fm

pytestmark = pytest.mark.parallel
on_both = pytest.mark.parametrize("kind", BOXES)
ASKEW = np.array([1, 0, -1]) / np.sqrt(2)


@on_both
@pytest.mark.parametrize(("sign", "count"), [(1, 6), (-1, 8)])
def test_a_cubic_grain_has_a_minimum_along_each_easy_axis(kind, sign, count):
    system = spin(kind, 60, 1, fm.CubicAnisotropy(sign * K))
    system.add(fm.Zeeman(B=(1e-3, 2e-3, 4e-3)))
    minima = fm.find_minima(system, 40, seed=1)
    assert len(minima) == count
    assert np.all(np.diff([own.energy for own in minima]) > 0)
    assert minima[0].m.average()[2] > 0.5
    assert system.m.average() == pytest.approx([0, 0, 1])


def test_a_flat_valley_is_one_minimum():
    system = spin("grid", 60, 1, fm.UniaxialAnisotropy(-K, (0, 0, 1)))
    assert len(fm.find_minima(system, seed=1)) == 1


@on_both
@pytest.mark.parametrize("degrees", [0, 10, 45, 70])
def test_the_switching_field_lies_on_the_astroid(kind, degrees):
    across, along = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    field = fm.MU0 * fm.switching_field(spin(kind, 60, 1), (across, 0, -along))
    assert field == pytest.approx(BK / (across ** (2 / 3) + along ** (2 / 3)) ** 1.5, rel=1e-3)


def test_a_field_along_m_switches_nothing():
    with pytest.raises(fm.InputError, match="without any jump"):
        fm.switching_field(spin("grid", 60, 1), (1, 0, 3))


def median_field(sigma, rate):
    """Return that of the master equation, with Langer's rates at α = 1 in a field at 45°."""
    fields = np.linspace(0.05, 0.499, 900)
    angles = np.linspace(0, np.pi, 20001)
    rates = []
    for h in fields:
        along = np.cos(angles - 0.75 * np.pi)
        energy = np.sin(angles) ** 2 / 2 - h * along
        well, top = np.flatnonzero(np.diff(np.sign(np.diff(energy))))[:2] + 1
        first = np.cos(2 * angles) + h * along
        second = np.cos(angles) ** 2 + h * along
        a, b = first[top], second[top]
        growth = 1.76085963e11 * BK * (np.sqrt((b - a) ** 2 - 4 * a * b) - a - b) / 4
        ratio = np.sqrt(first[well] * second[well] / -(a * b))
        rates.append(
            growth / (2 * np.pi) * ratio * np.exp(-2 * sigma * (energy[top] - energy[well]))
        )
    escapes = cumulative_trapezoid(rates, BK * fields / rate, initial=0)
    return BK * np.interp(np.log(2), escapes, fields)


def loop(kind, rate, **options):
    fields = np.arange(0.04, 0.12, 5e-4)
    table = fm.hysteresis(spin(kind, 100, 1), B=np.outer(fields, ASKEW), T=T, rate=rate, **options)
    return fields[np.argmax(table["mz"] < 0)] - 2.5e-4


@pytest.mark.parametrize(("kind", "rate"), [("grid", 1e-3), ("grid", 1e3), ("mesh", 1)])
def test_a_thermal_loop_switches_where_its_master_equation_does(kind, rate):
    assert loop(kind, rate) == pytest.approx(median_field(100, rate), rel=0.02)


def test_a_thermal_loop_resumes(folder):
    loop("grid", 1, output=folder, stop=lambda system: system.m.average()[0] > 0.17)
    assert loop("grid", 1, output=folder, resume=True) == loop("grid", 1)


@pytest.mark.parametrize("given", [{"T": T}, {"rate": 1}])
def test_a_thermal_loop_needs_both_its_temperature_and_its_rate(given):
    with pytest.raises(fm.InputError, match="rate"):
        fm.hysteresis(spin("grid", 60, 1), B=np.outer([0, 0.1], ASKEW), **given)


def test_grains_switch_in_the_order_of_their_rates_and_not_of_their_switching_fields():
    side = (100 * KT / K) ** (1 / 3)
    regions = {"small": lambda x: x[0] < -2 * side, "large": lambda x: x[0] > -side}
    grid = fm.Grid((6 * side, side, side), (6, 1, 1), regions=regions)
    system = fm.System(grid, {("small", "large"): MS}, 1, m=(0, 0, 1))
    system.add(
        fm.Exchange(1e-10), fm.UniaxialAnisotropy({"small": K, "large": 0.95 * K}, (0, 0, 1))
    )
    fields = np.arange(0.04, 0.125, 5e-4)
    small = {"small": lambda system: system.m.average("small")[2]}
    table = fm.hysteresis(system, B=np.outer(fields, ASKEW), T=T, rate=1, columns=small)
    switched = np.argmax(table["small"] < 0)
    assert fields[switched] == pytest.approx(median_field(100, 1), rel=0.02)
    assert table["mz"][switched] > 0 > table["mz"][-1]


def test_the_chance_to_switch_adds_up_over_minor_loops_and_on_the_way_back():
    def mz(fields):
        B = np.outer(fields, ASKEW) * median_field(100, 1)
        return fm.hysteresis(spin("grid", 100, 1), B=B, T=T, rate=1)["mz"]

    cycles = mz([0.9, 0.97] * 20)
    assert cycles[1] > 0 > cycles[-1]
    assert mz([1.2, 0])[-1] < 0
