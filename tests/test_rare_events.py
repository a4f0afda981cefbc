"""Rare events, against Boltzmann's distribution and the Fokker-Planck equation."""

import numpy as np
import pytest
from crystals import BOXES
from mpi4py import MPI
from single_spins import BK, KT, MS, K, T, spin

import femag as fm
from femag.rates.batch import Batch

pytestmark = pytest.mark.parallel
#: The time in which the precession of a spin with α = 0.1 decays.
UNIT = 0.22943e-9


def mz(system):
    return system.m.average()[2]


def written(**options):
    """Return a spin that settles for five units, and then gets twice its critical torque."""
    system = spin("grid", 60, 0.1, **options)
    side = (60 * KT / K) ** (1 / 3)
    j = 2 * 0.1 * BK * 2 * 1.602176634e-19 * MS * side / (1.054571817e-34 * 0.5)
    torque = fm.Slonczewski(j=lambda t: j * (t >= 5 * UNIT), p=(0, 0, -1), P=0.5, thickness=side)
    system.add(fm.Thermal(T), torque)
    return system


@pytest.mark.long
def test_a_write_fails_once_in_a_million():
    found = fm.rare_event(written(), (5 + 8.782) * UNIT, mz, 0, walkers=300, seed=1)
    assert found.probability == pytest.approx(1e-6, abs=3 * found.error)
    assert found.error < 0.2e-6


def in_a_field(kind, **options):
    """Return a small moment whose energy is -6 kT mz."""
    system = fm.System(BOXES[kind]((2e-9,) * 3, (1, 1, 1), **options), MS, 1, m=(0, 0, 1))
    system.add(fm.Zeeman(B=(0, 0, 6 * KT / (MS * 8e-27))), fm.Thermal(T))
    if kind == "mesh":
        system.add(fm.Exchange(3e-11))
    return system


def tail(system, level=0, **options):
    options = {"walkers": 100, "repeats": 6, "seed": 1} | options
    return fm.rare_event(system, 1.5e-11, lambda system: -mz(system), level, **options)


def test_a_tail_of_boltzmanns_distribution():
    system = in_a_field("grid")
    found = tail(system, 0.5, walkers=300)
    assert found.probability == pytest.approx(np.expm1(3) / np.expm1(12), abs=3 * found.error)
    assert found.error < 0.25 * found.probability
    assert system.t == 0
    assert mz(system) == 1


@pytest.mark.long
@pytest.mark.parametrize("kind", BOXES)
def test_walkers_one_by_one_agree_with_those_in_a_batch(kind, monkeypatch):
    def run(**options):
        return fm.rare_event(in_a_field(kind), 1e-12, lambda s: -mz(s), -0.95, seed=1, **options)

    together = run(walkers=200, every=5e-13)
    monkeypatch.setattr(Batch, "of", lambda _: None)
    apart = run(walkers=20, repeats=8, every=5e-13)
    assert apart.probability == pytest.approx(together.probability, abs=3.5 * apart.error)
    assert apart.error < 0.2 * apart.probability


@pytest.mark.filterwarnings("ignore:the runs scatter")
def test_ranks_agree():
    alone = tail(in_a_field("grid", comm=MPI.COMM_SELF), walkers=30)
    assert tail(in_a_field("grid"), walkers=30).estimates == pytest.approx(alone.estimates)


@pytest.mark.filterwarnings("ignore:the runs scatter")
def test_a_killed_call_goes_on_with_the_same_walkers(folder):
    calls = iter(range(1500))

    def failing(system):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return -mz(system)

    options = {"walkers": 30, "repeats": 6, "seed": 1, "output": folder}
    with pytest.raises(KeyboardInterrupt):
        fm.rare_event(in_a_field("grid"), 1.5e-11, failing, 0, checkpoint=1e-6, **options)
    resumed = tail(in_a_field("grid"), resume=True, **options)
    assert resumed.estimates == pytest.approx(tail(in_a_field("grid"), walkers=30).estimates)


BAD = {
    "no walker advances": lambda: fm.rare_event(in_a_field("grid"), 1e-12, lambda _: 0.0, 1),
    "the level": lambda: tail(in_a_field("grid"), 2, walkers=10),
    "without noise": lambda: tail(spin("grid", 60, 1)),
    "function of the system": lambda: fm.rare_event(in_a_field("grid"), 1e-12, "mz", 1),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises(fm.InputError, match=message):
        BAD[message]()
