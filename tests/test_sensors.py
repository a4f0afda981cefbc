"""A junction as a sensor: its resistance, loops with a sense current, and what follows its bias."""

import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, A
from test_interfaces import stack as stack

import femag as fm

pytestmark = [pytest.mark.parallel, pytest.mark.long]
VF = fm.Conductor.from_valet_fert
MAGNETS, AREA = ("ref", "free"), 4 * NM**2


def junction(stack, RA=1e-11, m=(0, 1, 0), barrier=None, **drive):
    mesh = stack({"ref": 1, "oxide": 1, "free": 1})
    system = fm.System(mesh, {MAGNETS: MS}, 0.02, GAMMA, {"ref": (1, 0, 0), "free": m}, fixed="ref")
    law = fm.TunnelBarrier(("free", "ref"), RA, 1.5, **barrier or {})
    contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", **drive)]
    system.add(term := fm.SpinDiffusion({MAGNETS: VF(2e-7, 6 * NM)}, contacts, interfaces=[law]))
    return system, term, law


def by_angle(cosine, RA=1e-11):
    square = 1.5 / 3.5
    return RA / AREA * (1 + square) / (1 + square * cosine)


@pytest.mark.on_two
@pytest.mark.parametrize(
    "drive",
    [{"voltage": 0}, {"current": 0}, {"current_density": 1e8}, {"voltage": 0.1, "resistance": 1e6}],
)
def test_the_resistance_of_a_junction_holds_for_any_drive(stack, drive):
    _, term, _ = junction(stack, m=(1, 1, 0), **drive)
    assert term.resistance("zmax") == pytest.approx(by_angle(0.5**0.5), rel=1e-3)


def test_the_resistance_is_the_slope_at_the_present_bias(stack):
    _, term, _ = junction(stack, m=(-1, 0, 0), barrier={"V_half": 0.4}, voltage=0.3)
    source, found, currents = term.contacts[1], term.resistance("zmax"), []
    for source.voltage in 0.299, 0.301:
        currents.append(term.current("zmax"))
    assert found == pytest.approx(0.002 / np.diff(currents)[0], rel=1e-3)
    assert found < 0.8 * 0.3 / np.mean(currents)


def test_other_contacts_keep_their_sources(stack):
    """A wire is tapped near its middle, and its far end is grounded through a resistor."""
    system = fm.System(stack({"a": 1}, (42, 1), h=1), MS, m=(0, 0, 1))
    half = 2e-7 * 20.5 * NM / NM**2
    tap = fm.Contact(lambda x: (abs(x[0]) < 1.01 * NM) & (x[2] > 0.49 * NM), current=0, name="tap")
    contacts = [fm.Contact("xmin", voltage=0), fm.Contact("xmax", voltage=1, resistance=half), tap]
    system.add(term := fm.SpinDiffusion({"a": VF(2e-7, 5 * NM)}, contacts))
    assert term.resistance("xmax") == pytest.approx(2 * half, rel=0.02)
    assert term.resistance(tap) == pytest.approx(half * 2 / 3, rel=0.04)
    with pytest.raises(fm.InputError, match="none of the contacts"):
        term.resistance("ymin")


def test_an_endless_wire_has_the_resistance_of_one_period(stack):
    system = fm.System(stack({"a": 2}, (8, 2), periodic="x"), MS, m=(1, 0, 0))
    contacts = [fm.Contact("xmin", voltage=0), fm.Contact("xmax", current=0)]
    system.add(term := fm.SpinDiffusion({"a": VF(2e-7, 5 * NM, amr=0.02)}, contacts))
    assert term.resistance("xmax") == pytest.approx(1.02 * 2e-7 * 8 * NM / AREA, rel=1e-6)


@pytest.mark.on_two
def test_a_loop_takes_a_sense_current_and_refuses_one_that_turns_m(stack):
    system, term, _ = junction(stack, 1e-10, voltage=0.002)
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy({"free": 1e4}, (0, 1, 0)))
    B = np.linspace(-0.015, 0.015, 5)
    table = fm.hysteresis(system, B=np.outer(B, (1, 0, 0)))
    assert table["R_zmax"] == pytest.approx(by_angle(B * MS / 2e4, 1e-10), rel=1e-3)
    term.contacts[1].voltage = 1.0
    with pytest.raises(fm.InputError, match="at field number 0 it turns m by"):
        fm.hysteresis(system, B=np.outer(B, (1, 0, 0)))


@pytest.mark.parametrize("share", [0.1, 1.1])
def test_a_minimum_is_refused_where_a_current_undoes_the_damping(stack, share):
    """The torque is zero on this state, which turns unstable at the field α Hk."""
    system, Hk = fm.System(stack({"a": 1}), MS, 0.02, m=(0, 0, 1)), 2e5
    critical = 0.02 * Hk * MU0 * MS * NM * 2 * 1.602e-19 / 1.0546e-34
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(MU0 * MS * Hk / 2, (0, 0, 1)))
    system.add(fm.Slonczewski(-share * critical, (0, 0, 1), 1.0, NM))
    if share < 1:
        assert fm.minimize(system).converged
    else:
        with pytest.raises(fm.InputError, match=r"changes the damping by 1\.1 times"):
            fm.minimize(system)


@pytest.mark.on_two
@pytest.mark.parametrize("V", [0.3, -0.3])
def test_the_field_like_torque_of_a_barrier_is_a_coupling(stack, V):
    fields = []
    for pair in None, (2e-5, -1e-4):
        system, term, _ = junction(stack, barrier={"field_like": pair}, voltage=V)
        fields.append(system.field(term).average("free"))
    J = 2e-5 * V - 1e-4 * V**2  # A positive one favours parallel layers.
    assert fields[1] - fields[0] == pytest.approx([J / (MU0 * MS * NM), 0, 0], rel=1e-3, abs=1e-3)


def test_the_field_like_part_of_slonczewskis_torque_takes_an_angular_law(stack):
    system = fm.System(stack({"a": 1}), MS, m=(0.8, 0, 0.6))
    law = fm.Slonczewski.symmetric(0.2, 2.0)
    system.add(own := fm.Slonczewski(1e11, (0, 0, 1), 0.5, NM, eta_prime=law))
    system.add(plain := fm.Slonczewski(1e11, (0, 0, 1), 0.5, NM, eps_prime=0.8 / (5 + 3 * 0.6)))
    assert system.field(own).average() == pytest.approx(system.field(plain).average())


#: Each term with its arguments. A live field is a scalar, so it can stand for the floats.
TERMS = {
    fm.Exchange: {"A": 3e-12},
    fm.UniaxialAnisotropy: {"Ku1": 1e5, "axis": (1, 0, 1), "Ku2": 1e5},
    fm.CubicAnisotropy: {"Kc1": 2e5, "axes": ((1, 0, 0), (0, 1, 0)), "Kc2": 2e6},
    fm.SurfaceAnisotropy: {"Ks": 1e-4, "surface": "zmax", "axis": (1, 0, 1)},
    fm.InterfaceDMI: {"D": 3e-4, "normal": (0, 0, 1)},
    fm.BulkDMI: {"D": 3e-4},
    fm.DMI: {"tensor": ((0, 1, 0), (1, 0, 0), (0, 0, 0)), "D": 3e-4},
    fm.RKKY: {"J": 1e-4, "between": MAGNETS, "J2": 1e-4},
    fm.InterfaceExchange: {"J": 1e-4, "between": ("free", "cap")},
    fm.Zeeman: {"B": (0.1, 0, 0)},
    fm.ZhangLi: {"j": (2e12, 0, 0), "P": 0.5, "xi": 0.5},
    fm.Slonczewski: {"j": 1e12, "p": (0, 1, 0), "P": 0.4, "thickness": NM, "Lambda": 1.5}
    | {"eps_prime": 0.2, "region": "free"},
    fm.SpinOrbitTorque: {"j": 1e12, "p": (0, 1, 0), "theta_dl": 0.2, "thickness": NM}
    | {"theta_fl": 0.2, "region": "free"},
    fm.Oersted: {"current": (0, 0, 1e13)},
}
PARAMETERS = [
    pytest.param(kind, key, id=f"{kind.__name__}-{key}")
    for kind, arguments in TERMS.items()
    for key in arguments
    if key not in ("surface", "between", "region")
]


def waveform(t):
    return np.sin(2e10 * np.pi * t) ** 2


@pytest.mark.parametrize(("kind", "key"), PARAMETERS)
def test_a_live_parameter_acts_as_the_same_function_of_time_or_is_refused(kind, key):
    def final(value):
        layers = dict.fromkeys(["ref", "oxide", "free", "cap"], NM)
        grid, magnets = fm.Grid.stack(layers, (8 * NM, 4 * NM), h=4 * NM), (*MAGNETS, "cap")
        m = {"ref": (1, 0, 0), "free": lambda x: (0.3, x[0] / (4 * NM), 1), "cap": (0, 0.5, 1)}
        system = fm.System(grid, {magnets: MS}, 0.02, GAMMA, m, fixed="ref", separate=True)
        law = fm.TunnelBarrier(("free", "ref"), 1e-7, 1.5)
        contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", voltage=waveform)]
        system.add(fm.SpinDiffusion({magnets: VF(2e-7, 6 * NM)}, contacts, interfaces=[law]))
        system.add(kind(**TERMS[kind] | {key: value(law.voltage)}))
        fm.evolve(system, 7e-11)
        return system.m.gather()[1]

    plain = TERMS[kind][key]
    if key == "thickness" or not isinstance(plain, float):
        for value in lambda V: V, lambda V: (V, 0, 1):
            with pytest.raises(fm.InputError, match="live"):
                final(value)
        return
    live = final(lambda V: plain * (1 + V))
    given = final(lambda _: lambda t: plain * (1 + waveform(t)))
    assert np.abs(live - given).max() < 0.02 * np.abs(given - final(lambda _: plain)).max()


@pytest.mark.on_two
@pytest.mark.parametrize("capacity", [None, 3e6])
def test_a_wire_whose_resistance_follows_its_own_heat(stack, capacity):
    length, rho, kappa, slope, phase = 40 * NM, 2e-7, 20, 4e-3, 0.7
    j = 2 * phase / length * np.sqrt(kappa / (rho * slope))
    system = fm.System(stack({"a": 2}, (40, 2), dz=2), MS, 0.1, m=(1, 0, 0))
    contacts = [fm.Contact("xmin", voltage=0), fm.Contact("xmax", current=j * AREA)]
    term = fm.SpinDiffusion({"a": VF(rho, 5 * NM)}, contacts)
    T = fm.JouleHeating(term, kappa, capacity, {("xmin", "xmax"): 300}).temperature
    term.conductors = {"a": VF(rho * (1 + slope * (T - 300)), 5 * NM)}
    system.add(term)
    table = fm.evolve(system, 2e-10 if capacity else 1e-13)
    assert table["T_max"][-1] - 300 == pytest.approx((1 / np.cos(phase) - 1) / slope, rel=0.01)
    exact = rho * length / AREA * np.tan(phase) / phase
    assert [table["R_xmax"][-1], term.resistance("xmax")] == pytest.approx([exact] * 2, rel=0.003)


def test_the_magnetoresistance_of_a_junction_follows_its_temperature(stack):
    system, term, law = junction(stack, m=(-1, 0, 0), voltage=0.01)
    heating = fm.JouleHeating(term, 20, sinks={"zmin": 300})
    law.TMR = 1.5 * (1 - heating.temperature / 900)
    system.add(heating)
    for T in 300, 600:
        heating.sinks = {"zmin": T}
        assert term.resistance("zmax") * AREA == pytest.approx(1e-11 * (2.5 - T / 600), rel=2e-3)


def test_a_well_damped_layer_does_not_hide_that_a_current_switches_another(stack):
    mesh = stack({"a": 2, "gap": 2, "b": 2}, dz=2)
    system = fm.System(mesh, {("a", "b"): MS}, {"a": 0.1, "b": 0.005}, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy({"a": 1e5, "b": 1.5e5}, (0, 0, 1)))
    critical = 0.005 * 3e5 * 2 * NM * 2 * 1.602e-19 / 1.0546e-34
    system.add(fm.Slonczewski(-1.2 * critical, (0, 0, 1), 1.0, 2 * NM))
    with pytest.raises(fm.InputError, match=r"changes the damping by 1\.2 times"):
        fm.minimize(system)


def test_a_live_anisotropy_adds_to_a_constant_one(stack):
    system, _, law = junction(stack, m=(0, 0, 1), voltage=0.5)
    system.add(fm.UniaxialAnisotropy({"free": 1e4}, (0, 0, 1)))
    system.add(fm.UniaxialAnisotropy({"free": 2e4 * law.voltage}, (0, 0, 1)))
    assert system.energy() / (AREA * NM) == pytest.approx(-2e4, rel=1e-3)
