"""Joule heating, and the parameters that follow it, against the heat equation's closed forms."""

import numpy as np
import pytest
from helpers import GAMMA, K_B, MS, MU0, NM, means

import femag as fm

pytestmark = pytest.mark.parallel
RHO, KAPPA, CAPACITY, J, LENGTH = 3e-7, 30.0, 3.5e6, 2e12, 100 * NM
METAL, POWER = fm.Conductor.from_valet_fert(RHO, 5 * NM), RHO * J**2
ENDS = {"xmin": 300, "xmax": 300}


@pytest.fixture(params=[fm.shapes.stack, fm.Grid.stack], ids=["mesh", "grid"])
def stack(request):
    return request.param


def wire(stack, length=LENGTH, j=J, alpha=0.1, layers=None):
    mesh = stack(layers or {"wire": 4 * NM}, (length, 4 * NM), h=4 * NM, dz=4 * NM)
    system = fm.System(mesh, {"wire": MS}, alpha, GAMMA, (0, 0, 1))
    contacts = [fm.Contact("xmin", current_density=j), fm.Contact("xmax", voltage=0)]
    system.add(transport := fm.SpinDiffusion({"wire": METAL}, contacts))
    return system, transport


def block(stack, **options):
    """Return a short wire that loses no heat, and so warms evenly."""
    system, transport = wire(stack, 8 * NM, **options)
    return system, fm.JouleHeating(transport, KAPPA, CAPACITY)


@pytest.mark.parametrize("resistance", [0, 1e-9])
def test_a_wire_between_two_sinks_has_a_parabola(stack, resistance):
    system, transport = wire(stack)
    sinks = {"xmin": (300, resistance), "xmax": (320, resistance)}
    system.add(heat := fm.JouleHeating(transport, KAPPA, sinks=sinks))
    x = np.array([-32, 0, 16]) * NM
    expected = POWER * ((LENGTH**2 / 4 - x**2) / (2 * KAPPA) + resistance * LENGTH / 2)
    expected += 10 + 20 * x / (LENGTH + 2 * resistance * KAPPA)
    assert heat.temperature.at(np.outer(x, (1, 0, 0))) - 300 == pytest.approx(expected, rel=0.005)


@pytest.mark.long
def test_a_wire_warms_and_cools_as_its_fourier_series_says(stack):
    system, transport = wire(stack, j=lambda t: J * (t < 3e-10))
    system.add(fm.JouleHeating(transport, KAPPA, CAPACITY, ENDS))
    table = fm.evolve(system, 6e-10, every=3e-11)
    n = np.arange(1, 99, 2)[:, None]
    rates = KAPPA / CAPACITY * (n * np.pi / LENGTH) ** 2

    def rise(t):
        return (
            8 * POWER / CAPACITY / (n * np.pi) ** 2 * -np.expm1(-rates * t.clip(0)) / rates
        ).sum(0)

    expected = rise(table["t"]) - rise(table["t"] - 3e-10)
    assert table["T_mean"] - 300 == pytest.approx(expected, abs=0.01 * expected.max())


def test_heat_leaves_through_a_boundary_resistance_and_an_insulator(stack):
    system, transport = wire(stack, 8 * NM, layers={"oxide": 20 * NM, "wire": 4 * NM})
    conductivity, resistances = {"wire": 3e3, "oxide": 1.4}, {("wire", "oxide"): 2e-8}
    heat = fm.JouleHeating(transport, conductivity, sinks={"zmin": 77}, resistances=resistances)
    system.add(heat)
    expected = POWER * 4 * NM * (20 * NM / 1.4 + 2e-8)
    assert heat.temperature.average("wire") - 77 == pytest.approx(expected, rel=1e-3)


@pytest.mark.long
def test_a_tunnel_barrier_gives_off_its_current_times_its_voltage(stack):
    mesh = stack({"a": 2 * NM, "oxide": NM, "b": 2 * NM}, (4 * NM, 4 * NM), h=2 * NM, dz=NM)
    system = fm.System(mesh, {("a", "b"): MS}, m=(0, 0, 1))
    contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", voltage=0.5)]
    laws = [fm.TunnelBarrier(("a", "b"), 5e-12, 1.0)]
    system.add(transport := fm.SpinDiffusion({("a", "b"): METAL}, contacts, interfaces=laws))
    sinks = dict.fromkeys(("zmin", "zmax"), (300, 4e-9))
    system.add(heat := fm.JouleHeating(transport, {("a", "b"): KAPPA, "oxide": 0.4}, sinks=sinks))
    for sign, RA in (1, 5e-12), (-1, 1e-11):
        system.m = {"a": (0, 0, 1), "b": (0, 0, sign)}
        expected = 0.25 / RA / 2 * (4e-9 + NM / KAPPA)
        assert heat.temperature.average("b") - 300 == pytest.approx(expected, rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("which", ["K", "Ms"])
def test_a_spin_precesses_as_its_warming_parameter_says(stack, which):
    system, heat = block(stack, alpha=0)
    falling, until = 1 - (heat.temperature - 300) / 500, 3e-10
    system.m = (np.sin(0.3), 0, np.cos(0.3))
    system.add(fm.UniaxialAnisotropy(1e5 * falling if which == "K" else 1e5, (0, 0, 1)))
    if which == "Ms":
        system.Ms = MS * falling
    table = fm.evolve(system, until, every=3e-11)
    assert table["T_max"] - 300 == pytest.approx(POWER / CAPACITY * table["t"], rel=1e-3, abs=1e-3)
    fall, t = POWER / CAPACITY / 500, table["t"]
    time = t - fall * t**2 / 2 if which == "K" else -np.log(1 - fall * t) / fall
    angle = np.unwrap(np.arctan2(table["my"], table["mx"]))
    assert angle == pytest.approx(GAMMA * 2e5 / (MU0 * MS) * np.cos(0.3) * time, rel=2e-3)


@pytest.mark.long
def test_a_spin_wave_slows_as_the_exchange_weakens(stack):
    """The same run at the mean A has the same phase, since the frequency is linear in A."""
    tables = []
    for live in True, False:
        system, transport = wire(stack, 40 * NM, alpha=0)
        T = fm.JouleHeating(transport, KAPPA, CAPACITY).temperature
        rise = T - 300 if live else POWER / CAPACITY * 1e-10
        system.add(fm.Exchange(1e-11 * (1 - rise / 200)))
        system.m = lambda x: (0.01 * np.sin(np.pi * x[0] / (40 * NM)), 0, 1)
        fm.evolve(system, 2e-10)
        tables.append(system.m.at((15 * NM, 0, 0)))
    assert tables[0] == pytest.approx(tables[1], abs=1e-4)


@pytest.mark.long
def test_the_noise_has_the_temperature_of_its_place(stack):
    """Free spins in a field have Langevin's mean, and each is at its own temperature."""
    system, transport = wire(stack, 400 * NM, j=J / 2, alpha=1)
    heat = fm.JouleHeating(transport, KAPPA, sinks={"xmin": 100, "xmax": 100})
    system.add(fm.Zeeman(H=(0, 0, 3e6)), fm.Thermal(heat.temperature, seed=1))
    table = fm.evolve(system, 4e-10, every=2e-12)
    mean = 100 + POWER / 4 * (400 * NM) ** 2 / (12 * KAPPA)
    assert table["T_mean"] == pytest.approx(mean, rel=1e-3)
    spins = system.magnet.domain.global_size
    expected = K_B * mean * spins / (MU0 * MS * 400 * 16 * NM**3 * 3e6)
    assert 1 - table["mz"][5:].mean() == pytest.approx(expected, rel=0.05)


@pytest.mark.long
@pytest.mark.on_two
def test_a_resumed_run_keeps_its_temperature(stack, folder):
    def run(until, **options):
        system, heat = block(stack)
        system.m = (1, 0, 1)
        system.add(fm.UniaxialAnisotropy(1e5 * (2 - heat.temperature / 300), (0, 0, 1)))
        return fm.evolve(system, until, every=2e-11, **options)

    run(1e-10, output=folder, snapshots=1e-10)
    resumed, whole = run(2e-10, output=folder, snapshots=1e-10, resume=True), run(2e-10)
    assert resumed["T_max"] - 300 == pytest.approx(POWER / CAPACITY * whole["t"], abs=0.05)
    assert means(resumed) == pytest.approx(means(whole), abs=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "reaches no sink"),
        ({"sinks": {"zmin": 300}, "conductivity": {"wire": 1, "base": 1}}, "reaches no sink"),
        ({"sinks": ENDS, "conductivity": {"base": 1}}, "needs a conductivity"),
        ({"sinks": ENDS, "conductivity": -1}, "negative"),
        ({"sinks": {"xmin": -20}}, "kelvin"),
        ({"heat_capacity": 1e6, "initial": -20}, "kelvin"),
        ({"sinks": {"xmin": 300, "boundary": 400}}, "overlap"),
        ({"sinks": {"zmin": {"wire": 300}}}, "leaves out a region"),
        ({"resistances": {("wire", "oxide"): 1e-8, ("oxide", "wire"): 1e-8}}, "one interface"),
        ({"sinks": ["xmin"]}, "must be a dict"),
        ({"heat_capacity": {"wire": 1e6}}, "needs a heat_capacity"),
        ({"sinks": ENDS, "resistances": {("wire", "base"): 1e-8}}, "do not meet"),
    ],
)
def test_bad_heat_problems_are_refused(stack, arguments, message):
    system, transport = wire(stack, 8 * NM, layers=dict.fromkeys(("base", "oxide", "wire"), 4 * NM))
    with pytest.raises(fm.InputError, match=message):
        system.add(fm.JouleHeating(transport, **{"conductivity": KAPPA} | arguments))


@pytest.mark.parametrize("make", [fm.Mesh.from_solids, fm.Grid.from_solids], ids=["mesh", "grid"])
def test_a_region_around_a_pillar_shorts_none_of_its_resistances(make):
    def layer(side, height, z):
        return fm.solids.box(np.array([side, side, height]) * NM).translate((0, 0, z * NM))

    solids = {"around": layer(16, 8, 4), "a": layer(8, 4, 2), "b": layer(8, 4, 6)}
    system, both = fm.System(make(solids, h=4 * NM, dz=2 * NM), {"b": MS}, m=(0, 0, 1)), ("a", "b")
    contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", current=J * 64 * NM**2)]
    conductors = {both: METAL, "around": fm.Conductor.from_valet_fert(1, 5 * NM)}
    laws = [fm.ValetFertInterface(both, r_b=1e-14)]
    system.add(transport := fm.SpinDiffusion(conductors, contacts, interfaces=laws))
    assert transport.voltage("zmax") / J == pytest.approx(1e-14 + RHO * 8 * NM, rel=1e-3, abs=0)
    heat = fm.JouleHeating(
        transport, {both: 3e4, "around": 1e-6}, sinks={"zmin": 300}, resistances={both: 1e-9}
    )
    system.add(heat)
    expected = (POWER * 4 * NM + 1e-14 * J**2 / 2) * 1e-9
    assert heat.temperature.average("b") - 300 == pytest.approx(expected, rel=2e-3)


@pytest.mark.long
@pytest.mark.on_two
def test_setting_the_clock_keeps_the_temperature(stack):
    system, heat = block(stack)
    system.add(heat)
    for turn, system.t in enumerate((1e-9, -1e-9, 3e-9), start=1):
        fm.evolve(system, system.t + 1e-11)
        assert heat.temperature.max() - 300 == pytest.approx(turn * POWER / CAPACITY * 1e-11, 1e-3)


@pytest.mark.long
@pytest.mark.on_two
def test_a_short_pulse_leaves_its_heat_under_noise(stack):
    system, heat = block(stack, j=lambda t: J * (3e-12 < t < 4e-12))
    system.add(fm.Thermal(heat.temperature))
    fm.evolve(system, 1e-11)
    assert heat.temperature.max() - 300 == pytest.approx(POWER / CAPACITY * 1e-12, rel=0.01)


def test_a_start_by_region_is_not_diluted(stack):
    system, transport = wire(stack, 8 * NM, layers={"base": 8 * NM, "wire": 4 * NM})
    system.add(heat := fm.JouleHeating(transport, KAPPA, CAPACITY, initial={"wire": 400}))
    assert (heat.temperature.min(), heat.temperature.average("wire")) == pytest.approx((300, 400))


@pytest.mark.parametrize("read_between", [False, True])
def test_a_term_that_returns_has_its_temperature_and_a_static_one_forgets_it(stack, read_between):
    system, heat = block(stack)
    system.add(heat)
    fm.evolve(system, 1e-12)
    warm = 300 + POWER * 1e-12 / CAPACITY
    system.remove(heat)
    if read_between:
        system.energy()
    system.add(heat)
    assert heat.temperature.average() == pytest.approx(warm, abs=1e-3)
    heat.sinks, heat.heat_capacity = ENDS, None
    assert heat.temperature.average() > 300
    if read_between:
        system.energy()
    heat.heat_capacity = CAPACITY
    assert heat.temperature.average() == pytest.approx(300, abs=1e-9)
