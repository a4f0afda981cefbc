"""The noise of spin pumping: it must keep a device in equilibrium, and only then."""

import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM
from test_interfaces import stack as stack

import femag as fm
from femag.linalg import vectors
from femag.linalg.square_root import times_root
from femag.transport.pumping import Ripples

pytestmark = [pytest.mark.parallel, pytest.mark.long]
VF, K_B = fm.Conductor.from_valet_fert, 1.380649e-23


@pytest.mark.parametrize("lowest", [1e-2, 0.3, 1])
def test_the_root_of_an_operator_is_right_in_every_mode(lowest):
    values = 7 * np.geomspace(lowest, 1, 50)
    root = times_root(lambda v: values * v, np.ones(50), values[0], values[-1])
    assert root == pytest.approx(np.sqrt(values), rel=0.01)


@pytest.mark.on_two
@pytest.mark.parametrize("magnet", [{}, {"lambda_J": NM}])
def test_the_noise_of_each_motion_is_that_of_its_damping(stack, magnet):
    mesh = stack({"a": 2, "spacer": 2, "b": 2}, dz=2)
    system = fm.System(mesh, {("a", "b"): MS}, 0.005, GAMMA, {"a": (0, 0, 1), "b": (0, 0.3, 1)})
    conductors = {("a", "b"): VF(3e-7, 5 * NM, 0.7, **magnet), "spacer": VF(2e-8, 400 * NM)}
    laws = [] if magnet else [fm.ValetFertInterface(("spacer", ("a", "b")), 5e-16, 0.7, 6e14)]
    term = fm.SpinDiffusion(
        conductors, [fm.Contact("zmin", voltage=0)], interfaces=laws, pumping=True
    )
    system.add(term, fm.Thermal(300, seed=1))
    system.bound_terms()
    own, part, dt = system.magnet, system.magnet.contribution(term), 1e-18
    m, gilbert, add = own.m, np.full(own.domain.size, 0.005 / GAMMA), mesh.comm.allreduce
    rates = []
    for signs in np.ones(len(m)), np.sign(own.domain.positions[:, 2]):
        rate = vectors.tangential(m, signs[:, None] * np.array([1.0, 0, 0]))
        drag = (own.rates(0)[0] / GAMMA)[:, None] * rate - part.further_damping(m, 0)(rate)
        rates.append(add(np.vdot(own.moments[:, None] * rate, drag)))
        # The noise is a symmetric map of its draw, so one draw gives a motion's whole variance.
        draw = np.sqrt(own.moments)[:, None] * rate
        noise = part.thermal_field(m, 0, dt, gilbert, [draw, 0 * draw, 0 * draw])
        if magnet:  # The motion that the noise causes pumps too, and here that matters.
            alpha, gamma = (v[:, None] for v in own.rates(0))
            turn = -gamma / (1 + alpha**2) * np.cross(m, noise)
            noise = noise - part.further_damping(m, 0)(turn + alpha * np.cross(m, turn))
        variance = add(np.vdot(own.moments[:, None] * noise, noise))
        assert variance * MU0 * dt / (2 * K_B * 300) / rates[-1] == pytest.approx(1, abs=0.04)
    assert rates[1] > 2 * rates[0]


@pytest.mark.parametrize("waves", [1, 4, 8, 16])
def test_ripples_share_out_the_variance_as_they_do_the_damping(waves):
    magnet = fm.System(fm.Grid((32 * NM, NM, NM), (64, 1, 1), periodic="x"), MS).magnet
    wave = np.cos(waves * np.pi * magnet.domain.positions[:, :1] / (16 * NM)) * np.ones(3)
    ripples = Ripples(magnet)
    parts = ripples.mix(wave, 0 * wave), ripples.mix(0 * wave, wave), ripples.removed_from(wave)
    smooth, rough, damped = (np.vdot(part, wave) / np.vdot(wave, wave) for part in parts)
    assert [smooth**2, smooth**2 + rough**2] == pytest.approx([damped, 1], abs=0.03)


def garnet(stack, T):
    """Return one macrospin of an insulator under platinum, with probes along x."""
    mesh = stack({"garnet": 2, "metal": 2}, dz=2)
    system = fm.System(mesh, {"garnet": MS}, 0.01, GAMMA, (0, 1, 0))
    contacts = [fm.Contact("xmin", voltage=0), fm.Contact("xmax", current=0)]
    law = fm.ValetFertInterface(("metal", "garnet"), g_mix=2e14)
    metal = {"metal": VF(2e-7, 3 * NM, theta=0.1)}
    term = fm.SpinDiffusion(metal, contacts, interfaces=[law], pumping=True)
    system.add(term, fm.Thermal(T), fm.Zeeman(B=(0, 2, 0)))
    return system, term


@pytest.mark.on_two
@pytest.mark.parametrize("metal", [0, 10, 20])
def test_a_voltage_appears_only_where_temperatures_differ(metal):
    def stack(layers, dz):
        return fm.Grid.stack({k: d * NM for k, d in layers.items()}, (2 * NM,) * 2, h=dz * NM)

    def voltage(T):
        """Return the mean over Boltzmann's distribution at 10 K, by Gauss's rule."""
        system, term = garnet(stack, {"garnet": 10, "metal": T})
        depth = MS * 8 * NM**3 * 2 / (K_B * 10)
        found = 0
        for x, weight in zip(*np.polynomial.laguerre.laggauss(2), strict=True):
            y = 1 - x / depth
            for angle in np.arange(4) * np.pi / 2:
                system.m = (np.sqrt(1 - y**2) * np.cos(angle), y, np.sqrt(1 - y**2) * np.sin(angle))
                found += weight / 4 * term.voltage("xmax")
        return found

    # Into a cold metal, the magnons pump as a steady precession does.
    assert voltage(metal) / voltage(0) == pytest.approx(1 - metal / 10, abs=0.02)


@pytest.mark.on_two
def test_a_run_with_that_noise_resumes(stack, folder):
    def final(*ends, **keep):
        system, _ = garnet(stack, 30)
        system.terms[1].seed = 3
        for end in ends:
            table = fm.evolve(system, end, 1e-12, **keep)
        return np.append(system.m.average(), 1e4 * table["V_xmax"][-1])

    whole = final(2e-12, 4e-12)
    final(2e-12, output=folder, resume=True)
    assert final(2e-12, 4e-12, output=folder, resume=True) == pytest.approx(whole, abs=1e-3)
    assert abs(whole[0]) + abs(whole[2]) > 0.01


@pytest.mark.on_two
def test_a_system_that_is_reset_or_loses_its_noise_pumps_nothing(stack):
    system, term = garnet(stack, 30)
    fm.evolve(system, 1e-12)
    system.m, system.t = (0, 1, 0), 0
    cold = term.voltage("xmax")
    system.remove(system.terms[1])
    assert abs(term.voltage("xmax")) < 1e-6 * abs(cold)


def test_the_noise_of_pumping_follows_a_steady_heating(stack):
    system, term = garnet(stack, 30)
    at_first = term.voltage("xmax")
    system.remove(system.terms[1])
    heating = fm.JouleHeating(term, 30, sinks={"zmin": 60})
    system.add(heating, fm.Thermal(heating.temperature))
    assert term.voltage("xmax") / at_first == pytest.approx(2, rel=0.01)


def test_a_warm_metal_alone_shakes_a_cold_magnet(stack):
    system, _ = garnet(stack, {"metal": 30})
    system.terms[1].seed = 1
    assert fm.evolve(system, 1e-12)["my"][-1] < 1 - 1e-6


def test_a_jump_of_T_that_the_bulks_pumping_cannot_feel_is_warned_of(stack):
    system = fm.System(stack({"a": 2, "metal": 2}, dz=2), {"a": MS}, 0.01, GAMMA, (0, 1, 0))
    conductors = {"a": VF(3e-7, 5 * NM, lambda_J=NM), "metal": VF(2e-7, 3 * NM)}
    term = fm.SpinDiffusion(conductors, [fm.Contact("zmin", voltage=0)], pumping=True)
    system.add(term, noise := fm.Thermal({"a": 300}))
    fm.evolve(system, 1e-14)
    noise.T = {"a": 320, "metal": 300}
    with pytest.warns(fm.FemagWarning, match="no spin Seebeck effect"):
        fm.evolve(system, 2e-14)
