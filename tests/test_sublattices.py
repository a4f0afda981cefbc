"""Antiferromagnets and ferrimagnets against their closed forms."""

import re

import numpy as np
import pytest
from crystals import (
    A12,
    BA,
    BE,
    GYRO,
    SPEED,
    STACKS,
    WIDTH,
    A,
    J,
    K,
    M,
    biased_film,
    block,
    crystal,
    in_GHz,
    modes,
    on_both,
    staggered,
)
from helpers import K_B, MU0, NM, assert_field_is_gradient, twisted
from scipy.optimize import brentq
from test_own_terms import DampingLike

import femag as fm

pytestmark = [pytest.mark.parallel, on_both]
FLOP = np.sqrt(BA * (2 * BE + BA))


def test_the_resonance_splits_in_a_field(kind):
    system = crystal(block(kind))
    system.add(fm.Zeeman(B=(0, 0, 2)))
    assert modes(system, 2) == pytest.approx(in_GHz([FLOP - 2, FLOP + 2]), rel=1e-6)


def test_the_lower_mode_of_a_field_along_a_sublattice_turns_with_the_other(kind):
    system = crystal(block(kind))
    system.add(fm.Zeeman(B=(0, 0, 2)))
    lower = fm.eigenmodes(system, 1).modes[0]
    assert np.abs(lower["b"]).max() > 1.05 * np.abs(lower["a"]).max()


def test_a_ferrimagnet_has_two_modes(kind):
    M1, gamma = 5e5, 1.1 * GYRO
    system = crystal(block(kind), Ms=(M1, M), gamma=gamma * MU0)
    system.add(fm.Zeeman(B=(0, 0, 1)))
    a, b = gamma * ((2 * K - J) / M1 + 1), GYRO * ((2 * K - J) / M - 1)
    roots = np.roots([1, b - a, gamma * GYRO * J**2 / (M1 * M) - a * b])
    assert modes(system, 2) == pytest.approx(np.sort(np.abs(roots)) / (2e9 * np.pi), rel=1e-6)


def test_three_sublattices_form_a_triangle_with_three_modes(kind):
    starts = {"a": (1, 0, 0.1), "b": (0, 1, 0), "c": (-1, -1, 0.2)}
    sublattices = {name: fm.Sublattice(M, m=m) for name, m in starts.items()}
    system = fm.System(block(kind), sublattices=sublattices)
    system.add(fm.Exchange(A), fm.SublatticeExchange(J), fm.UniaxialAnisotropy(-K, (0, 0, 1)))
    fm.minimize(system)
    assert system["a"].m.average() @ system["c"].m.average() == pytest.approx(-0.5, abs=1e-6)
    f = in_GHz(np.sqrt(1.5 * BE * BA))
    assert modes(system, 3) == pytest.approx([0, f, f], rel=1e-5)


def test_the_dm_vector_of_three_sublattices_chooses_their_sense(kind):
    starts = {"a": (1, 0, 0.3), "b": (0, 0.1, 1), "c": (-1, 0, -1)}
    sublattices = {name: fm.Sublattice(M, m=m) for name, m in starts.items()}
    system = fm.System(block(kind, (1, 1, 1)), sublattices=sublattices)
    system.add(fm.SublatticeExchange(J, d=(0, 0, -4e5)))
    fm.minimize(system)
    a, b, c = (system[name].m.average() for name in "abc")
    turns = [np.cross(*pair)[2] for pair in ((a, b), (b, c), (c, a))]
    assert turns == pytest.approx([np.sqrt(3) / 2] * 3, abs=1e-5)


def test_the_magnon_band(kind):
    system = crystal(block(kind, (4, 1, 1), 0.25 * NM, periodic="xyz"))
    k = np.array([5e7, 2e8, 4e8])
    bands = fm.eigenmodes(system, 2, k=np.outer(k, (1, 0, 0))).frequencies / 1e9
    exact = in_GHz(np.sqrt((BE + BA + 2 * A * k**2 / M) ** 2 - (BE + A12 * k**2 / M) ** 2))
    assert bands == pytest.approx(np.column_stack([exact, exact]), rel=1e-3)


def test_an_altermagnets_magnons_split_along_its_axes_and_not_between(kind):
    delta, k = 1e-12, 2e8
    system = crystal(block(kind, (2, 2, 1), 0.25 * NM, periodic="xyz"))
    system.remove("exchange")
    for name, sign in ("a", 1), ("b", -1):
        system.add(fm.Exchange(A * np.eye(3) + sign * delta * np.diag([1, -1, 0]), on=name))
    splittings = [np.ptp(modes(system, 2, k=q)) for q in ((k, 0, 0), (k, k, 0))]
    assert splittings == pytest.approx([in_GHz(4 * delta * k**2 / M), 0], rel=1e-3, abs=1e-4)


@pytest.mark.long
def test_the_three_fields_of_the_spin_flop(kind):
    system = crystal(block(kind, (1, 1, 1)))
    B = np.arange(9.9, 10.1, 0.002)
    loop = fm.hysteresis(system, B=np.outer(np.append(B, B[::-1]), (0, 0, 1)))
    flopped = np.abs(loop["nz"]) < 0.5
    assert loop["B"][flopped][0] == pytest.approx(FLOP, abs=0.003)
    falling = (2 * BE - BA) * np.sqrt(BA / (2 * BE + BA))
    assert loop["B"][flopped][-1] == pytest.approx(falling, abs=0.003)
    equal = np.interp(0, loop["E"][: len(B)][33:55] - loop["E"][::-1][: len(B)][33:55], B[33:55])
    assert equal == pytest.approx(np.sqrt(BA * (2 * BE - BA)), abs=0.003)
    assert loop["M"][len(B)] == pytest.approx(2 * M * B[-1] / (2 * BE - BA), rel=1e-4)


def test_the_uniform_dmi_gives_a_weak_moment(kind):
    d = 4e5
    system = crystal(block(kind), neel=(1, 0, 0), K=0)
    system.terms[2].d = (0, 0, d)
    fm.minimize(system)
    weak = system.moment() / system["a"].moment()[0] * M * system.neel.average()[0]
    # The energy d·(m1 × m2) is least where m1 × m2 points against d.
    assert weak == pytest.approx([0, -2 * M * np.sin(np.arctan(d / -J) / 2), 0], abs=4)


def wire(kind, **options):
    mesh = block(kind, (500, 1, 1), 0.4 * NM)
    system = crystal(mesh, fm.states.wall(WIDTH, middle=(1, 0, 0)), **options)
    fm.minimize(system)
    return system


def speed_and_width(system, until):
    table = fm.evolve(system, until, until / 10, window=True, columns={"wall": fm.wall_position})
    across = system.neel.x**2 + system.neel.y**2
    return np.diff(table["wall_x"])[-1] / (until / 10), across.average() * 200 * NM / 2


@pytest.mark.long
def test_a_wall_contracts_under_a_staggered_field(kind):
    system = wire(kind)
    system.add(*staggered((0, 0, 0.1)))
    slow = GYRO * 0.1 * WIDTH / 0.01
    speed = slow / np.hypot(1, slow / SPEED)
    width = WIDTH * np.sqrt(1 - (speed / SPEED) ** 2)
    assert speed_and_width(system, 40e-12) == pytest.approx((speed, width), rel=0.005)


@pytest.mark.long
def test_a_field_drives_a_wall_at_the_compensation_of_angular_momentum(kind):
    system = wire(kind, Ms=(1.1 * M, M), gamma=1.1 * GYRO * MU0)
    system.add(fm.Zeeman(B=(0, 0, 0.2)))
    slow = 0.1 * M * 0.2 * WIDTH / (0.01 * 2 * M / GYRO)
    speed = slow / np.hypot(1, slow / SPEED)
    width = WIDTH * np.sqrt(1 - (speed / SPEED) ** 2)
    assert speed_and_width(system, 60e-12) == pytest.approx((speed, width), rel=0.005)


def test_a_compensated_body_has_no_demag_and_no_stray_field(kind):
    system = crystal(block(kind, (4, 3, 2)), neel=twisted)
    system.add(demag := fm.Demag())
    assert np.abs(system.field(demag)).max() < 1e-9 * M
    assert fm.stray_field(system, (0, 0, 5 * NM)) == pytest.approx(np.zeros(3), abs=1e-9 * M)
    assert np.abs(fm.mfm(system, 3 * NM, derivative=0, pixel=4 * NM)).max() < 1e-9 * M


def test_demag_and_the_stray_field_are_those_of_the_sum(kind):
    """A ferromagnet lies on a ferrimagnet, and is opposed to it."""
    mesh = STACKS[kind]({"low": 2 * NM, "high": 2 * NM}, (8 * NM, 6 * NM), h=2 * NM)

    def opposed(x):
        return np.negative(twisted(x))

    sublattices = {
        "a": fm.Sublattice({"low": 5e5}, m=twisted),
        "b": fm.Sublattice({"low": 3e5}, m=opposed),
        "f": fm.Sublattice({"high": 8e5}, m=opposed),
    }
    system = fm.System(mesh, sublattices=sublattices)
    plain = fm.System(mesh, {"low": 2e5, "high": 8e5}, separate=True)
    plain.m = {"low": twisted, "high": opposed}
    for own in system, plain:
        own.add(fm.Demag())
    assert system.energy() == pytest.approx(plain.energy(), rel=2e-3, abs=0)
    assert system.moment() == pytest.approx(plain.moment(), rel=1e-5, abs=0)
    point = 0, NM, 6 * NM
    assert fm.stray_field(system, point) == pytest.approx(fm.stray_field(plain, point), rel=1e-4)
    found = system["b"].field().average()
    assert found == pytest.approx(plain.field().average("low"), abs=2e3)


def test_a_ferrimagnetic_films_bloch_waves_feel_the_demag_of_its_net_moment(kind):
    mesh = block(kind, (2, 1, 1), 2 * NM, periodic="xy")
    system = crystal(mesh, (1, 0, 0), Ms=(9e5, 1e5), J=-4e9, K=0)
    plain = fm.System(mesh, 8e5, m=(1, 0, 0))
    plain.add(fm.Exchange(2 * A - A12))
    for own in system, plain:
        own.add(fm.Demag(), fm.Zeeman(B=(0.1, 0, 0)))
    for k in (3e7, 0, 0), (0, 3e7, 0):
        assert modes(system, 1, k=k) == pytest.approx(modes(plain, 1, k=k), rel=1e-3)


@pytest.mark.long
@pytest.mark.on_two
def test_the_exchange_bias_of_a_film_on_an_uncompensated_surface(kind):
    """The film drags a partial wall into the antiferromagnet, as in Mauri's model."""
    Jeb, moment = 2e-3, 8e5 * 2 * NM
    system = biased_film(kind, Jeb, h=0.25 * NM)
    system.add(fm.UniaxialAnisotropy(-2e6, (0, 0, 1), on="f"))
    B = np.linspace(0.7, 1.5, 41)
    loop = fm.hysteresis(system, B=np.outer(-B, (1, 1e-3, 0)))
    wall = 2 * np.sqrt((2 * A - A12) * 2 * K)
    # Within a few ångströms of the surface, the coupling also cants the two sublattices.
    canting = 2 * np.sqrt((2 * A + A12) * -2 * J)
    angle = brentq(lambda a: wall * np.sin(a - Jeb * np.cos(a) / canting) - Jeb * np.cos(a), 0, 1.5)
    assert np.interp(0, -loop["mx_f"], B) == pytest.approx(Jeb * np.cos(angle) / moment, rel=0.01)


def test_an_interface_joins_the_sublattices_that_it_is_told_to(kind):
    def energy(on):
        system = biased_film(kind, on=on, h=2 * NM)
        system["b"].m = (-1, 1, 0)
        return system.energy("interface_exchange") / (-1e-3 * 4 * NM**2)

    found = [energy(on) for on in (("f", "a"), ("a", "f"), ("f", "b"), None)]
    assert found == pytest.approx([1, 1, -(0.5**0.5), 1 - 0.5**0.5])


@pytest.mark.parametrize("coupling", [fm.InterfaceExchange, fm.RKKY])
def test_two_antiferromagnets_are_joined_like_with_like(kind, coupling):
    mesh = STACKS[kind]({"low": 2 * NM, "high": 2 * NM}, (4 * NM, 2 * NM), h=2 * NM)
    system = crystal(mesh, {"low": (0, 0, 1), "high": (0, 3, 4)}, separate=True)
    both, crossed = (coupling(1e-3, ("low", "high"), on=on) for on in (None, ("a", "b")))
    system.add(both, crossed)
    energies = np.array([system.energy(both), system.energy(crossed)]) / (1e-3 * 8 * NM**2)
    assert energies == pytest.approx([-1.6, 0.8])


class MeanField(fm.NonlocalTerm):
    H = fm.Parameter("A/m")

    def field(self, m, H, Ms, integrate):
        return H * integrate(Ms * m)[:, None] / integrate(Ms)

    def energy(self, m, H, Ms, integrate):
        return -MU0 / 2 * integrate(Ms * (m * self.field(m, H, Ms, integrate)).sum(0))


class Bare(fm.EnergyTerm):
    """It has no parameter that could be zero, and a constructor that knows no `on`."""

    def __init__(self):
        super().__init__()

    def density(self, m, Ms):
        return Ms * m[0] * m[1] ** 2


TERMS = {
    "exchange": lambda **on: fm.Exchange(A, **on),
    "uniaxial": lambda **on: fm.UniaxialAnisotropy(K, (1, 2, 3), K, **on),
    "cubic": lambda **on: fm.CubicAnisotropy(K, **on),
    "surface": lambda **on: fm.SurfaceAnisotropy(1e-4, "zmax", **on),
    "interface dmi": lambda **on: fm.InterfaceDMI(1e-3, **on),
    "bulk dmi": lambda **on: fm.BulkDMI(1e-3, **on),
    "zeeman": lambda **on: fm.Zeeman(B=lambda x, t: (x[1] / NM, 0.1, t), **on),
    "demag": lambda **on: fm.Demag(**on),
    "oersted": lambda **on: fm.Oersted((1e12, 0, 0), **on),
    "zhang-li": lambda **on: fm.ZhangLi((1e12, 0, 0), 0.5, 0.1, **on),
    "slonczewski": lambda **on: fm.Slonczewski(1e11, (0, 0, 1), 0.5, surface="zmin", **on),
    "spin-orbit": lambda **on: fm.SpinOrbitTorque(1e11, (0, 1, 0), 0.1, NM, 0.05, **on),
    "own energy": Bare,
    "own torque": lambda **on: DampingLike(1e4, (0, 0, 1), **on),
    "own nonlocal": lambda **on: MeanField(1e4, **on),
}


@pytest.mark.long
@pytest.mark.parametrize("term", TERMS)
def test_a_term_on_one_sublattice_acts_as_on_that_magnet_alone(kind, term):
    mesh = block(kind, (3, 2, 2))
    sublattices = {"a": fm.Sublattice(7e5, m=(1, 0, 0)), "b": fm.Sublattice(M, m=twisted)}
    system = fm.System(mesh, sublattices=sublattices)
    alone = fm.System(mesh, M, m=twisted)
    system.add(TERMS[term](on="b"))
    alone.add(TERMS[term]())
    size = np.abs(alone.field()).max()
    assert np.abs(system["b"].field() - alone.field()).max() < 1e-6 * size
    assert np.abs(system["a"].field()).max() == 0
    assert system.energy() == pytest.approx(alone.energy(), rel=1e-6, abs=0)


@pytest.mark.parametrize("varies", [False, True])
def test_the_couplings_field_is_the_gradient_of_its_energy(kind, varies):
    mesh = STACKS[kind]({"low": 4 * NM, "high": 2 * NM}, (6 * NM, 4 * NM), h=2 * NM, periodic="x")
    sublattices = {
        "a": fm.Sublattice(lambda x: M + 1e13 * x[1], m=twisted),
        "b": fm.Sublattice({"low": 3e5}, m=lambda x: twisted(x[::-1])),
    }
    system = fm.System(mesh, sublattices=sublattices)
    J = (lambda t: -1e6 * (1 + t)) if varies else -1e6
    term = fm.SublatticeExchange(J, ("b", "a"), lambda x: 1e-3 * x[1], (1e5, 2e5, -3e5))
    system.add(fm.Exchange(A), term)
    system.t = 1
    assert_field_is_gradient(system, term)
    assert system.energy_density(term).integral() == pytest.approx(system.energy(term), 1e-9, 0)


@pytest.mark.long
@pytest.mark.parametrize("count", [2, 3])
def test_the_minimisers_work_does_not_grow_with_the_exchange_field(kind, count):
    def evaluations(J):
        def start(k):
            def m(x):
                angle = 2 * np.pi * k / count + np.tanh(x[0] / (10 * NM) + x[1] / (20 * NM))
                return np.sin(angle), 0.1 * np.cos(angle), np.cos(angle)

            return m

        sublattices = {name: fm.Sublattice(M, m=start(k)) for k, name in enumerate("abc"[:count])}
        system = fm.System(block(kind, (24, 12, 1)), sublattices=sublattices)
        system.add(fm.Exchange(A), fm.SublatticeExchange(J), fm.InterfaceDMI(3e-4))
        system.add(fm.UniaxialAnisotropy(K, (0, 0, 1), on="a"))
        return fm.minimize(system).evaluations

    assert evaluations(100 * J) < 1.3 * evaluations(J / 4)


@pytest.mark.long
def test_the_implicit_schemes_steps_do_not_grow_with_the_exchange_field(kind, log):
    def steps(J):
        system = crystal(block(kind, (160, 1, 1), NM), fm.states.wall(WIDTH), J=J)
        system.alpha = 0.1
        fm.minimize(system, keep_symmetry=True)
        for name, B in ("a", 0.01), ("b", -0.01):
            system.add(fm.Zeeman(B=lambda t, B=B: (0, 0, B * np.tanh(t / 1e-11) ** 2), on=name))
        fm.evolve(system, 1e-10, method="tangent-plane")
        assert fm.wall_position(system)[0] == pytest.approx(GYRO * 0.1 * WIDTH * 9e-11, rel=0.02)
        return int(log.messages[-1].split(" steps")[0].split()[-1])

    assert steps(30 * J) < 1.3 * steps(J)


@pytest.mark.long
def test_the_barrier_of_a_grain_and_of_a_wire(kind):
    up, aside = ({"a": m, "b": np.negative(m)} for m in ((0, 0, 1), (1, 0, 0)))
    down = {"a": up["b"], "b": up["a"]}
    grain = fm.energy_path(crystal(block(kind)), [up, aside, down], images=7)
    assert grain.barrier == pytest.approx(2 * K * 32 * NM**3, rel=1e-4, abs=0)
    assert np.abs(grain.steps[0].saddle.neel.z).max() < 0.01
    rod = fm.energy_path(crystal(block(kind, (120, 1, 1), NM)), [up, aside, down])
    assert rod.barrier == pytest.approx(8 * K * WIDTH * NM**2, rel=0.005, abs=0)


@pytest.mark.long
def test_the_response_to_a_field_is_the_perpendicular_susceptibility(kind):
    system = crystal(block(kind))
    f = in_GHz(FLOP) * 1e9 * np.array([1e-4, 0.5, 1, 1.5])
    omega = 2 * np.pi * f / GYRO
    own = BA + 0.01j * omega
    exact = 2 * MU0 * M * own / (own * (2 * BE + own) - omega**2)
    assert fm.susceptibility(system, (1, 0, 0), f).chi == pytest.approx(exact, rel=1e-4)


@pytest.mark.long
def test_each_sublattice_has_its_own_noise_and_all_modes_have_kT(kind):
    side, T = 10 * NM, 100
    sublattices = {"a": fm.Sublattice(M, 0.2), "b": fm.Sublattice(3e5, 0.05, 2.5e5)}
    system = fm.System(block(kind, (12, 12, 1), side), sublattices=sublattices)
    system.neel = (0, 0, 1)
    system.add(fm.UniaxialAnisotropy(1e6, (0, 0, 1)), fm.SublatticeExchange(-4e6))
    ground = system.energy()
    system.add(fm.Thermal(T, seed=1))
    table = fm.evolve(system, 2e-10, 1e-12)
    count = len(system.m.gather()[0])
    assert np.mean(table["E"][20:] - ground) == pytest.approx(count * K_B * T, rel=0.025, abs=0)


def test_a_compensated_surface_couples_by_canting_and_thick_cells_say_what_they_miss(kind):
    def coupling(h):
        system = biased_film(kind, on=None, h=h)
        system["f"].m = (0, 1, 0)
        before = system.energy()
        exact = -(1e-3**2) / np.sqrt(-2 * J * (2 * A + A12))
        return (fm.minimize(system).energy - before) / (2 * NM) ** 2 / exact

    assert coupling(0.0625 * NM) == pytest.approx(1, abs=0.03)
    with pytest.warns(fm.FemagWarning, match="too weak") as told:
        found = coupling(NM)
    share = int(re.search(r"about (\d+)%", str(told[0].message))[1])
    assert 1 - found == pytest.approx(share / 100, abs=0.06)
