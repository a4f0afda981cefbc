"""Tunnel barriers, against Slonczewski's junction and the macrospin's closed forms."""

import numpy as np
import pytest
from helpers import CHARGE, GAMMA, HBAR, MU0, NM, WORLD
from scipy.optimize import brentq

import femag as fm

pytestmark = pytest.mark.parallel
G0, P, MS, FREE = 1e11, 0.6, 1e6, 1.5 * NM
RA, TMR = 1 / (G0 * (1 + P**2)), 2 * P**2 / (1 - P**2)
METAL, BOTH = fm.Conductor.from_valet_fert(1e-7, 5 * NM, 0.5, lambda_J=NM), ("fixed", "free")


@pytest.fixture(params=[fm.shapes.stack, fm.Grid.stack], ids=["mesh", "grid"])
def stack(request):
    return request.param


def junction(stack, V=0.3, size=(2, 2), oxide=True, alpha=0.01, resistance=0.0, **law):
    layers = {"fixed": 1.5 * NM, **({"oxide": 0.75 * NM} if oxide else {}), "free": FREE}
    mesh = stack(layers, np.multiply(size, NM), h=2 * NM, dz=0.75 * NM)
    separate = {} if oxide else {"separate": [BOTH]}
    system = fm.System(mesh, {BOTH: MS}, alpha, GAMMA, (0, 0, 1), fixed="fixed", **separate)
    barrier = fm.TunnelBarrier(("free", "fixed"), **{"RA": RA, "TMR": TMR} | law)
    contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", V, resistance=resistance)]
    system.add(term := fm.SpinDiffusion({BOTH: METAL}, contacts, interfaces=[barrier]))
    return system, term, barrier


def turn(system, angle):
    system.m = {"fixed": (0, 0, 1), "free": (np.sin(angle), 0, np.cos(angle))}


@pytest.mark.parametrize("oxide", [True, False], ids=["oxide", "touching"])
def test_the_current_and_both_torques_at_every_angle(stack, oxide):
    system, term, barrier = junction(stack, oxide=oxide)
    for angle in 0.3, np.pi / 2, 2.5:
        turn(system, angle)
        current = G0 * 0.3 * (1 + P**2 * np.cos(angle)) * 4 * NM**2
        assert [term.current("zmax"), term.current(barrier)] == pytest.approx([current] * 2, 1e-3)
        assert term.voltage(barrier) == pytest.approx(0.3, rel=1e-3)
        # Electrons go from fixed to free: free turns towards fixed, and fixed away from free.
        for layer in BOTH:
            H = system.field(term).average(layer)
            assert pytest.approx((0, -3142.7 * np.sin(angle), 0), abs=5) == H


@pytest.mark.long
@pytest.mark.on_two
def test_the_magnetoresistance_falls_with_the_bias_behind_a_resistor(stack):
    area = 4 * NM**2
    system, term, barrier = junction(stack, 1.0, resistance=RA / area, V_half=0.4)

    def resistance(V):
        return RA / area * (1 + TMR / (1 + (V / 0.4) ** 2))

    assert term.voltage(barrier) == pytest.approx(0.5, rel=1e-3)
    turn(system, np.pi)
    V = brentq(lambda V: V + V / resistance(V) * RA / area - 1, 0, 1)
    assert term.voltage(barrier) == pytest.approx(V, rel=1e-3)
    assert term.current("zmax") == pytest.approx(V / resistance(V), rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("start", [0.02, np.pi - 0.02], ids=["parallel", "antiparallel"])
def test_the_critical_voltage_of_a_macrospin(stack, start):
    """It is the same in both directions, although the currents differ."""
    HK, alpha = 2e5, 0.01
    critical = -np.sign(np.cos(start)) * 2 * CHARGE * MU0 * MS * FREE * alpha * HK / (HBAR * G0 * P)
    growth = []
    for share in 0.8, 1.2:
        system, *_ = junction(stack, share * critical, alpha=alpha)
        system.add(fm.Exchange(2e-11), fm.UniaxialAnisotropy(MU0 * MS * HK / 2, (0, 0, 1)))
        turn(system, start)
        fm.evolve(system, 5e-10)
        growth.append(np.log(np.hypot(*system.m.average("free")[:2]) / 0.02))
    assert np.interp(0, growth, [0.8, 1.2]) == pytest.approx(1, abs=0.005)
    assert growth[1] == pytest.approx(0.2 * alpha * GAMMA * HK * 5e-10, rel=0.03)


@pytest.mark.long
def test_the_current_follows_a_wall_across_the_junction(stack):
    system, term, barrier = junction(stack, size=(120, 2))
    for centre in -20 * NM, 10 * NM:

        def wall(x, centre=centre):
            along = (x[0] - centre) / (4 * NM)
            return 1 / np.cosh(along), 0, np.tanh(along)

        system.m = {"fixed": (0, 0, 1), "free": wall}
        mean = 0.3 * G0 * (1 - P**2 * centre / (60 * NM))
        assert term.current(barrier) == pytest.approx(mean * 240 * NM**2, rel=1e-3)
        z = system.mesh.bounds[1][2] - 1.1 * NM
        j = term.current_density.at([(-57 * NM, 0, z), (57 * NM, 0, z)])[:, 2]
        assert j == pytest.approx(-0.3 * G0 * (1 + P**2 * np.array([-1, 1])), rel=2e-3)


@pytest.mark.long
def test_a_junction_keeps_the_angular_momentum(stack):
    """With no spin flip and no leads, the torques on the two layers add up to what passes."""
    system, term, _ = junction(stack, size=(8, 4))
    for contact in term.contacts:
        contact.lead = False
    term.conductors = {BOTH: fm.Conductor(C0=5e6, D0=1e-3, tau_sf=1e-13, lambda_J=NM)}
    system.m = {"fixed": (0, 0.6, 0.8), "free": lambda x: (1, x[0] / (4 * NM), 0.2)}
    m, H = system.magnet.m, system.field(term).values
    gained = -GAMMA * WORLD.allreduce(system.magnet.moments @ np.cross(m, H))
    flipped = term.accumulation.average() * 96 * NM**3 / 1e-13
    assert gained == pytest.approx(-flipped, rel=0.01, abs=0.002 * np.abs(flipped).max())


@pytest.mark.long
@pytest.mark.on_two
def test_an_anisotropy_follows_the_barriers_voltage(stack):
    def pulse(t):
        return 2 * np.clip(t / 1e-10, 0, 1)

    system, _, barrier = junction(stack, pulse, alpha=0, RA=1e-6)
    system.add(fm.Exchange(2e-11))
    system.add(fm.UniaxialAnisotropy({"free": 1e5 - 3e4 * barrier.voltage}, (0, 0, 1)))
    turn(system, 0.3)
    table = fm.evolve(system, 2e-10, every=1e-11)
    assert table["V_barrier"] == pytest.approx(pulse(table["t"]), abs=1e-3)
    angle = GAMMA * 2 * (1e5 * 2e-10 - 3e4 * 3e-10) / (MU0 * MS) * np.cos(0.3)
    expected = np.sin(0.3) * np.array([np.cos(angle), np.sin(angle)])
    assert system.m.average("free")[:2] == pytest.approx(expected, abs=1e-3)


@pytest.mark.long
def test_a_round_pillar_on_a_wider_layer_has_its_own_area():
    solids = {
        "fixed": fm.solids.box((20 * NM, 20 * NM, 2 * NM)),
        "free": fm.solids.cylinder(6 * NM, 2 * NM).translate((0, 0, 3 * NM)),
    }
    mesh = fm.Mesh.from_solids(solids, h=2 * NM, dz=NM)
    system = fm.System(mesh, MS, m=(0, 0, 1))
    contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", 0.3)]
    laws = [fm.TunnelBarrier(BOTH, RA, TMR)]
    system.add(term := fm.SpinDiffusion({BOTH: METAL}, contacts, interfaces=laws))
    assert term.current(laws[0]) == pytest.approx(-0.3 / RA * np.pi * 36 * NM**2, rel=0.025)


@pytest.mark.long
@pytest.mark.on_two
def test_bad_barriers_are_refused(stack):
    def add(layers, between=BOTH, conductors=BOTH, drive=None, **law):
        mesh = stack(dict.fromkeys(layers, NM), (2 * NM, 2 * NM), h=NM)
        system = fm.System(mesh, {BOTH: MS}, m=(0, 0, 1))
        drive = drive or {"contacts": [fm.Contact("zmin", 0), fm.Contact("zmax", 1)]}
        laws = [fm.TunnelBarrier(between, **{"RA": RA, "TMR": TMR} | law)]
        metal = fm.Conductor.from_valet_fert(1e-7, 5 * NM)
        system.add(fm.SpinDiffusion({conductors: metal}, **drive, interfaces=laws))

    layers = "fixed", "oxide", "free"
    for arguments, message in [
        ({"layers": BOTH}, "shorted by shared nodes"),
        ({"layers": layers, "conductors": layers}, "do not meet"),
        ({"layers": layers, "between": ("fixed", "oxide")}, "not the oxide"),
        ({"layers": layers, "drive": {"j": (0, 0, 1e10)}}, "needs contacts"),
        ({"layers": layers, "RA": 10}, "Ω m²"),
        ({"layers": layers, "TMR": 150}, "150 % is 1.5"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            add(**arguments)
