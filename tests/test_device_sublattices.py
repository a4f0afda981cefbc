"""Sublattices and temperature on the back end for GPUs, against femag's own kernels."""

import numpy as np
import pytest
from crystals import A12, J, M, biased_film, block, crystal, on_both, staggered
from helpers import NM, twisted
from test_device import both

import femag as fm

pytestmark = [pytest.mark.long, on_both]


def ferrimagnet(kind, Ms=5e5):
    system = crystal(block(kind, (5, 3, 2)), twisted, (Ms, M), gamma=2.4e5)
    system.add(fm.Demag(), *staggered((0, 0.1, 0)), fm.InterfaceDMI(1e-3, on="a"))
    return system


def test_two_sublattices_take_the_hosts_steps(kind, log):
    def work():
        system = ferrimagnet(kind)
        system.add(fm.SublatticeExchange(J / 10, A=A12 / 10, d=(0, 4e5, 0), name="canting"))
        system.add(fm.ZhangLi((1e13, 0, 0), 1, 0.1), fm.SpinOrbitTorque(1e12, (0, 1, 0), 0.3, NM))
        table = fm.evolve(system, 3e-13, every=1e-13, method="dopri5")
        return np.append(system.m.gather()[1], table["nx"])

    on_host, found = both(work)
    assert np.abs(found - on_host).max() < 1e-8
    assert "stepping on" in log.text
    assert "on the host" not in log.text


def test_sublattices_get_the_hosts_noise(kind):
    def work():
        system = ferrimagnet(kind)
        system.add(fm.Thermal(300, seed=3))
        fm.evolve(system, 1e-13)
        return system.m.gather()[1]

    on_host, found = both(work)
    assert np.abs(found - on_host).max() < 1e-8


def test_a_biased_film_relaxes_as_on_the_host(kind, log):
    def work():
        system = biased_film(kind, h=2 * NM)
        system.add(fm.Zeeman(B=(0, 0.3, 0)))
        return fm.minimize(system).energy, system.m.gather()[1]

    on_host, found = both(work)
    assert found[0] == pytest.approx(on_host[0], rel=1e-7, abs=0)
    assert np.abs(found[1] - on_host[1]).max() < 1e-3
    assert "minimising on" in log.text


def test_an_ms_that_varies_gives_the_hosts_motion(kind):
    def work():
        system = ferrimagnet(kind, lambda t: 5e5 - 1e17 * t)
        fm.evolve(system, 5e-13)
        return system.m.gather()[1]

    on_host, found = both(work)
    assert np.abs(found - on_host).max() < 1e-3


def test_a_free_length_steps_on_the_host_and_says_so(kind, log):
    def work():
        system = fm.System(block(kind, (5, 3, 2)), 5e5, 0.1, m=twisted)
        system.add(fm.Exchange(1e-11), fm.Demag())
        system.add(fm.LandauLifshitzBloch(500, 630, 3 * fm.MU_B, seed=1))
        fm.evolve(system, 2e-13)
        return system.m.gather()[1]

    on_host, found = both(work)
    assert np.abs(found - on_host).max() < 1e-8
    assert "stepping on the host" in log.text
