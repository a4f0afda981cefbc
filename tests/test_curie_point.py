"""The Landau-Lifshitz-Bloch equation, against mean-field theory and Boltzmann's law."""

import numpy as np
import pytest
from crystals import GYRO, block, on_both
from helpers import CHARGE, HBAR, K_B, MU_B, NM, assert_field_is_gradient, means, twisted
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from test_ranks_agree import assert_ranks_agree

import femag as fm
from femag.adaptation.resolution import largest_angle

pytestmark = pytest.mark.parallel
TC, MU, LAMBDA, M0, A0, K0 = 630, 0.6 * MU_B, 0.1, 5e5, 1e-11, 5e6


def order(t):
    return brentq(lambda m: 1 / np.tanh(3 * m / t) - t / (3 * m) - m, 1e-3, 1) if t < 1 else 0.0


def chi(t):
    """In 1/T."""
    x = 3 * order(t) / t
    slope = 1 / x**2 - 1 / np.sinh(x) ** 2 if t < 1 else 1 / 3
    return MU / (K_B * TC * t) * slope / (1 - 3 * slope / t)


def magnet(mesh, t, *terms, m=(0, 0, 1), **options):
    system = fm.System(mesh, M0, LAMBDA, m=m)
    T = (lambda f: lambda t: TC * f(t))(t) if callable(t) else TC * t
    system.add(*terms, fm.LandauLifshitzBloch(T, TC, MU, **{"noise": False} | options))
    return system


def spin(t, *terms, **options):
    return magnet(block("grid", (1, 1, 1)), t, *terms, **options)


@on_both
@pytest.mark.parametrize("t", [0, 0.5, 0.9, 0.99, 1.1])
def test_the_length_settles_at_the_mean_fields_order(kind, t):
    table = fm.evolve(magnet(block(kind), t), 2e-11 if t > 0.95 else 2e-12)
    assert table["mz"][-1] == pytest.approx(order(t) if t else 1, abs=2e-5)


@pytest.mark.parametrize("t", [0.5, 0.9, 1.1])
def test_the_length_relaxes_in_the_longitudinal_time(t):
    time = chi(t) / (GYRO * 2 * LAMBDA * t / 3)
    table = fm.evolve(spin(t, m=(0, 0, order(t) + 0.002)), 3 * time, time / 2)
    decay = np.polyfit(table["t"], np.log(table["mz"] - order(t)), 1)[0]
    assert -1 / decay == pytest.approx(time, rel=0.004, abs=0)


@pytest.mark.parametrize("t", [0.9, 1.1])
def test_a_field_stretches_m_by_the_susceptibility(t):
    table = fm.evolve(spin(t, fm.Zeeman(B=(0, 0, 0.5))), 5e-12)
    assert (table["mz"][-1] - order(t)) / 0.5 == pytest.approx(chi(t), rel=0.003)


def test_m_precesses_and_is_damped_by_the_transverse_damping():
    t, B = 0.9, 2.0
    system = spin(t, fm.Zeeman(B=(0, 0, B)), m=(1e-3, 0, order(t) + chi(t) * B))
    table = fm.evolve(system, 2e-11, 1e-12)
    rate = GYRO * B * (1j - LAMBDA * (1 - t / 3) / table["mz"][-1])
    assert table["mx"] + 1j * table["my"] == pytest.approx(1e-3 * np.exp(rate * table["t"]), 2e-3)


@on_both
@pytest.mark.long
def test_a_wall_has_its_width_and_is_shorter_in_its_middle(kind):
    me = order(0.9)
    width = np.sqrt(A0 / (K0 * me))
    mesh = block(kind, (151, 1, 1), 0.2 * NM)
    terms = fm.Exchange(A0), fm.UniaxialAnisotropy(K0, (0, 0, 1))
    system = magnet(mesh, 0.9, *terms, m=fm.states.wall(3 * NM))
    system.alpha = 1
    fm.evolve(system, 3e-12)
    x = np.array([[0, 0, 0], [2 * NM, 0, 0], [14 * NM, 0, 0]])
    centre, side, far = system.m.at(x) / me
    assert 2 * NM / np.arctanh(-side[2]) == pytest.approx(width, rel=0.003, abs=0)
    assert centre[1] == pytest.approx(np.sqrt(1 - 8 * chi(0.9) * K0 * me / M0), rel=0.002)
    assert far[2] == pytest.approx(-1, abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "t"), [("grid", 0.9), ("mesh", 0.9), ("grid", 1.05)])
def test_the_noise_gives_boltzmanns_mean_square(kind, t):
    side = 2 * NM
    system = magnet(block(kind, (16, 16, 4), side, periodic="xyz"), t, noise=True, seed=2)
    table = fm.evolve(system, 2.2e-11, 1e-13, columns={"m2": lambda s: (s.m**2).average().sum()})

    def weight(m):
        w = (m**2 - order(t) ** 2) ** 2 / (8 * order(t) ** 2) if t < 1 else m**2 / 2
        w += 0.15 * m**4 / (t - 1) * (t > 1)
        return m**2 * np.exp(-M0 * side**3 * w / (chi(t) * K_B * TC * t))

    exact = quad(lambda m: m**2 * weight(m), 0, 1)[0] / quad(weight, 0, 1)[0]
    assert table["m2"][20:].mean() == pytest.approx(exact, rel=0.003 if t < 1 else 0.01)


@pytest.mark.long
def test_the_noise_gives_langevins_law_for_the_direction():
    side, t, B = 2 * NM, 0.5, 3.0
    terms = [fm.Zeeman(B=(0, 0, B))]
    system = magnet(block("grid", (32, 32, 1), side), t, *terms, noise=True, seed=1)
    system.alpha = 0.5
    table = fm.evolve(system, 3e-11, 1e-12)
    x = M0 * side**3 * order(t) * B / (K_B * TC * t)
    assert table["mz"][8:].mean() / order(t) == pytest.approx(1 / np.tanh(x) - 1 / x, abs=0.02)


AXES = np.array([(0, 0, 1), (1, 0, 0), (1, 1, 1), (1, 1, 0)])
AXES = AXES / np.linalg.norm(AXES, axis=1, keepdims=True)


@on_both
def test_anisotropies_fall_by_callen_and_callens_law(kind):
    me, K = order(0.7), 1e5

    def energies(term):
        system = magnet(block(kind), 0.7, term)
        found = []
        for axis in AXES:
            system.m = me * axis
            found.append(system.energy(term) / (K * 32 * NM**3))
        system.m = lambda x: 0.3 * np.array(twisted(x))
        assert_field_is_gradient(system, term)
        return np.array(found)

    z = AXES[:, 2]
    assert energies(fm.UniaxialAnisotropy(K, (0, 0, 1))) == pytest.approx(me**3 * (1 - z**2))
    assert energies(fm.UniaxialAnisotropy(-K, (0, 0, 1))) == pytest.approx(me**3 * z**2)
    fourth = 6 / 7 * me**3 * (1 - z**2) + me**10 * (1 / 7 + 6 / 7 * z**2 - z**4)
    assert energies(fm.UniaxialAnisotropy(0, (0, 0, 1), K)) == pytest.approx(fourth)
    pairs = np.array([0, 0, 1 / 3, 1 / 4])
    assert energies(fm.CubicAnisotropy(K)) == pytest.approx(me**10 * pairs)
    assert energies(fm.CubicAnisotropy(-K)) == pytest.approx(me**10 * (1 / 3 - pairs))
    sixth = me**10 * pairs / 11 + me**21 * (AXES.prod(axis=1) ** 2 - pairs / 11)
    assert energies(fm.CubicAnisotropy(0, Kc2=K)) == pytest.approx(sixth)
    assert energies(fm.SurfaceAnisotropy(K * 2 * NM, "zmax")) == pytest.approx(me**3 * (1 - z**2))


def test_a_new_temperature_reaches_the_anisotropy():
    system = spin(0.5, term := fm.UniaxialAnisotropy(K0, (0, 0, 1)), m=(1, 0, 0))
    system.terms[1].T = 0.9 * TC
    assert system.energy(term) == pytest.approx(K0 * order(0.9) * 8 * NM**3, 1e-6, 0)


def bloch(course, field=lambda m, t: np.zeros(3)):
    """The equation as its textbooks write it, for a course of T / Tc."""

    def rate(time, m):
        t = course(time)
        me, square, B = order(t), m @ m, field(m, t)
        stretch = (1 - square / me**2) / 2 if t < 1 else -1 - 0.6 * square / (t - 1)
        B = B + stretch / chi(t) * m
        along = 2 * LAMBDA * t / 3
        across = LAMBDA * (1 - t / 3) if t < 1 else along
        damping = along * (m @ B) * m - across * np.cross(m, np.cross(m, B))
        return GYRO * (damping / square - np.cross(m, B))

    return rate


def test_a_pulse_of_heat_lets_a_weak_field_reverse_a_hard_grain():
    def course(t):
        return 0.5 + 0.7 * np.exp(-(((t - 3e-12) / 1.5e-12) ** 2))

    def field(m, t):
        return np.array([0.2, 0, -1]) - 2 * K0 / M0 * order(t) * m * (1, 1, 0)

    terms = fm.Zeeman(B=(0.2, 0, -1)), fm.UniaxialAnisotropy(K0, (0, 0, 1))
    table = fm.evolve(spin(course, *terms), 8e-12, 5e-13)
    exact = solve_ivp(bloch(course, field), (0, 8e-12), (0, 0, 1), t_eval=table["t"], rtol=1e-8)
    assert means(table) == pytest.approx(exact.y.T, abs=2e-3)
    assert table["mz"][-1] < -0.7


def test_a_spin_torque_does_not_fall_with_the_length():
    t, j, d = 0.9, 1e11, 2 * NM
    system = spin(t, fm.SpinOrbitTorque(j, (0, 1, 0), 0.2, d), m=(0, 0, order(t)))
    torque = GYRO * HBAR * j * 0.2 / (2 * CHARGE * M0 * d)
    assert fm.evolve(system, 1e-12)["my"][-1] == pytest.approx(torque * 1e-12, rel=1e-3)


@on_both
def test_an_antiferromagnet_orders_as_its_sublattices_do_and_its_resonance_softens(kind):
    t, J, K = 0.8, -4e7, 1e5
    me = order(t)
    system = fm.System(
        block(kind), alpha=1e-3, sublattices={name: fm.Sublattice(M0) for name in "ab"}
    )
    system.add(fm.SublatticeExchange(J), fm.UniaxialAnisotropy(K, (0, 0, 1)))
    system.add(fm.LandauLifshitzBloch(t * TC, TC, MU, noise=False))
    system.neel = (1e-3, 0, me)
    table = fm.evolve(system, 2e-11, 5e-14)
    assert table["nz"][-1] == pytest.approx(me, abs=1e-4)
    BE, BA = -J / M0 * me, 2 * K / M0 * me**2
    zeros = table["t"][1:][np.diff(np.sign(table["nx"])) != 0]
    assert np.pi / np.diff(zeros).mean() == pytest.approx(GYRO * np.sqrt(BA * (2 * BE + BA)), 5e-3)


@on_both
def test_an_assigned_m_keeps_a_length_of_up_to_one(kind):
    system = magnet(block(kind), 0.5, m=(0, 0.3, 0.4))
    assert system.m.average() == pytest.approx([0, 0.3, 0.4])
    again = magnet(block(kind), 0.5, m=system.m)
    assert again.m.average() == pytest.approx([0, 0.3, 0.4])
    for direction in (0, 3, 4), lambda x: (0 * x[0], 3 * NM, 4 * NM):
        system.m = direction
        assert system.m.average() == pytest.approx([0, 0.6, 0.8])
    again.remove("landau_lifshitz_bloch")
    assert again.m.average() == pytest.approx([0, 0.6, 0.8])
    assert fm.minimize(again).converged


@on_both
def test_a_resume_keeps_the_length_and_the_noise(kind, folder):
    def run(until, **options):
        system = magnet(block(kind), lambda t: 0.9 + 1e11 * t, fm.Exchange(A0), noise=True, seed=4)
        return fm.evolve(system, until, 1e-13, **options)

    run(5e-13, output=folder, snapshots=5e-13)
    resumed, whole = run(1.5e-12, output=folder, resume=True), run(1.5e-12)
    assert means(resumed) == pytest.approx(means(whole), abs=1e-10)
    assert np.abs(fm.snapshots(folder)[-1]).max() < 0.6


@on_both
def test_ranks_agree_on_noise_that_a_laser_heats(kind):
    def run(comm):
        system = fm.System(block(kind, (6, 2, 1), comm=comm), M0, LAMBDA, m=twisted)
        electrons = {"sommerfeld": 1e3, "electron_phonon": 1e18, "electron_conductivity": 20}
        heat = fm.Heating(lambda x: 3e21 * (x[0] > 0), 5, 3e6, **electrons)
        system.add(fm.Exchange(A0), fm.Demag(), fm.UniaxialAnisotropy(K0, (0, 0, 1)))
        system.add(fm.LandauLifshitzBloch(heat.electron_temperature, TC, MU, seed=1))
        return fm.evolve(system, 2e-13, 1e-13)

    assert assert_ranks_agree(run, 1e-3)["Te_max"][-1] > TC


ELECTRONS = {"sommerfeld": 1000, "electron_phonon": 1e18}


def pulse(t):
    return 5e8 * np.exp(-(((t - 1e-13) / 2e-14) ** 2)) / (2e-14 * np.sqrt(np.pi))


def two_temperatures(until):
    def rate(t, T):
        flow = 1e18 * (T[0] - T[1])
        return (pulse(t) - flow) / (1000 * T[0]), flow / 3e6

    options = {"rtol": 1e-9, "max_step": 5e-15, "dense_output": True}
    return solve_ivp(rate, (0, until), (300, 300), **options).sol


@on_both
@pytest.mark.long
@pytest.mark.parametrize("noise", [False, True])
def test_a_laser_heats_the_electrons_which_heat_the_lattice_and_the_spins(kind, noise):
    system = fm.System(block(kind, h=50 * NM), M0, LAMBDA, m=(0, 0, order(300 / TC)))
    heat = fm.Heating(pulse, 10, 3e6, **ELECTRONS)
    Tc = 1.5 * TC
    system.add(fm.LandauLifshitzBloch(heat.electron_temperature, Tc, MU * 1.5, 0, noise))
    table = fm.evolve(system, 8e-12, 1e-13)
    exact = two_temperatures(8e-12)
    assert table["Te_mean"] == pytest.approx(exact(table["t"])[0], rel=0.003)
    assert table["T_mean"] == pytest.approx(exact(table["t"])[1], rel=0.003)
    assert table["T_mean"][-1] == pytest.approx(448.19, rel=0.002)
    rate = bloch(lambda t: exact(t)[0] / Tc)
    options = {"t_eval": table["t"], "rtol": 1e-8, "max_step": 2e-14}
    m = solve_ivp(rate, (0, 8e-12), means(table)[0], **options).y
    assert table["mz"] == pytest.approx(m[2], abs=0.005)


@pytest.mark.parametrize("stack", [fm.shapes.stack, fm.Grid.stack], ids=["mesh", "grid"])
def test_a_steady_source_heats_a_film_on_a_substrate(stack):
    q, d, L = 1e18, 4 * NM, 20 * NM
    mesh = stack({"glass": L, "film": d}, (4 * NM, 4 * NM), h=4 * NM, dz=NM)
    system = fm.System(mesh, {"film": M0}, 1, m=(0, 0, 1))
    conductivity = {"glass": 1.0, "film": 10.0}
    exact = 300 + q * d * (L + d / 30)
    system.add(steady := fm.Heating({"film": q}, conductivity, sinks={"zmin": 300}))
    assert steady.temperature.average("film") == pytest.approx(exact, abs=0.05)
    system.remove(steady)
    electrons = {"sommerfeld": {"film": 100}, "electron_phonon": 1e17}
    system.add(heat := fm.Heating({"film": q}, conductivity, 1e5, {"zmin": 300}, **electrons))
    table = fm.evolve(system, 1e-9)
    assert table["T_mean"][-1] == pytest.approx(exact, abs=0.05)
    assert table["Te_mean"][-1] == pytest.approx(exact + q / 1e17, abs=0.05)
    glass = [T.average("glass") for T in (heat.temperature, heat.electron_temperature)]
    assert glass[1] == pytest.approx(glass[0], abs=0.3)


def evolved(*terms, **options):
    fm.evolve(spin(0.5, *terms), 1e-13, **options)


def heated(**options):
    fm.System(block("grid"), M0).add(fm.Heating(1e18, 10, **options))


BAD = [
    (lambda: fm.minimize(spin(0.5)), "frees the length"),
    (lambda: fm.minimize(spin(0.5, noise=True)), "frees the length"),
    (lambda: fm.hysteresis(spin(0.5), B=[(0, 0, 1)]), "frees the length"),
    (lambda: fm.eigenmodes(spin(0.5), 1), "frees the length"),
    (lambda: fm.susceptibility(spin(0.5), (1, 0, 0), 1e9), "frees the length"),
    (lambda: fm.energy_path(spin(0.5), [(0, 0, 1), (1, 0, 0)]), "frees the length"),
    (lambda: fm.estimate_error(spin(0.5)), "frees the length"),
    (lambda: fm.adapt(magnet(block("mesh"), 0.5)), "frees the length"),
    (lambda: evolved(method="tangent-plane"), "keep the length"),
    (lambda: evolved(fm.Thermal(300)), "noise of its own"),
    (lambda: evolved(fm.LandauLifshitzBloch(300, TC, MU)), "takes one"),
    (lambda: spin(-1), "T is negative"),
    (lambda: fm.System(block("grid"), M0).add(fm.LandauLifshitzBloch(1, TC, 2.2)), "fm.MU_B"),
    (lambda: fm.System(block("grid"), M0).add(fm.LandauLifshitzBloch(1, 0, MU)), "Tc of"),
    (lambda: setattr(s := spin(0.5), "Ms", lambda t: M0) or s.energy(), "value at 0 K"),
    (lambda: heated(heat_capacity=3e6, sommerfeld=1e3), "needs electron_phonon"),
    (lambda: heated(**ELECTRONS), "needs heat_capacity"),
    (lambda: heated(), "reaches no sink"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(fm.InputError, match=message):
        call()


def flashed(T=300, **options):
    system = fm.System(block("grid", h=10 * NM), M0, 0.005, m=(0, 0, 0.8))
    return system, fm.Heating(flash, 10, 3e6, initial=T, **options)


def flash(t):
    return 1e22 * np.exp(-(((t - 5.3e-13) / 2e-14) ** 2))


FLASH = 1e22 * 2e-14 * np.sqrt(np.pi)


@pytest.mark.parametrize("bloch", [False, True], ids=["Thermal", "LLB"])
def test_a_pulse_that_is_shorter_than_the_noises_step_leaves_its_whole_heat(bloch):
    system, heat = flashed()
    T = heat.temperature
    system.add(fm.LandauLifshitzBloch(T, TC, 3 * fm.MU_B, 1) if bloch else fm.Thermal(T, 1))
    assert fm.evolve(system, 2e-12)["T_mean"][-1] - 300 == pytest.approx(FLASH / 3e6, rel=0.005)


@pytest.mark.parametrize("order", [("m", "t"), ("t", "m"), ("t",)])
def test_a_new_m_and_an_earlier_time_start_the_heat_anew(order):
    system, heat = flashed()
    system.add(heat)
    first = fm.evolve(system, 1e-12)["T_mean"]
    for name in order:
        setattr(system, name, {"m": (0, 0, 1), "t": 0}[name])
    assert fm.evolve(system, 1e-12)["T_mean"][0] == pytest.approx(first[0 if "m" in order else -1])


def test_electrons_may_start_at_0_K_and_no_source_may_cool_below_it():
    system, heat = flashed(0, **ELECTRONS)
    system.add(heat)
    T = fm.evolve(system, 6e-12)["T_mean"][-1]
    assert pytest.approx(FLASH, rel=0.01) == 3e6 * T + 500 * T**2
    for options in {}, ELECTRONS:
        system, heat = flashed(**options)
        heat.source = -1e21
        system.add(heat)
        with pytest.raises(fm.InputError, match="below 0 K"):
            fm.evolve(system, 5e-12)


def test_a_state_without_order_is_kept_and_does_not_order_unwarned():
    system = fm.System(block("grid"), M0, LAMBDA, m=(0, 0, 1))
    system.add(bath := fm.LandauLifshitzBloch(1.5 * TC, TC, MU, noise=False))
    fm.evolve(system, 1e-12)
    system.m = system.m
    assert abs(system.m.average()[2]) < 1e-5
    bath.T = 300
    with pytest.warns(fm.FemagWarning, match="all but vanished"):
        fm.evolve(system, 1.1e-12)


def test_a_layer_above_its_curie_point_polarises_no_current():
    layers = {"fixed": 4 * NM, "spacer": 2 * NM, "free": 4 * NM}
    mesh = fm.Grid.stack(layers, (4 * NM, 4 * NM), h=4 * NM, dz=2 * NM)
    magnet = fm.Conductor.from_valet_fert(4e-7, 5 * NM, 0.7)
    metals = {("fixed", "free"): magnet, "spacer": fm.Conductor.from_valet_fert(2e-8, 400 * NM)}
    contacts = [fm.Contact("zmin", current=1e-6), fm.Contact("zmax", voltage=0)]
    signals = []
    for length in 0.8, 1e-6:
        system = fm.System(mesh, {("fixed", "free"): M0}, LAMBDA)
        torque = fm.Slonczewski(1e11, "fixed", 0.5, 4 * NM, region="free")
        system.add(fm.LandauLifshitzBloch(300, TC, MU), valve := fm.SpinDiffusion(metals, contacts))
        system.add(torque)
        resistances = []
        for free in (0.8, 0, 0), (-0.8, 0, 0), (0, 0.8, 0):
            system.m = {"fixed": (length, 0, 0), "free": free}
            resistances.append(valve.resistance("zmin"))
        signals.append([resistances[1] - resistances[0], abs(system.field(torque)).max()])
    assert np.abs(np.divide(*signals[::-1])).max() < 1e-3


def test_two_lengths_side_by_side_are_no_unresolved_texture():
    mesh = fm.Grid.stack({"soft": 4 * NM, "hard": 4 * NM}, (2 * NM, 2 * NM), h=2 * NM)
    system = fm.System(mesh, M0, LAMBDA, m={"soft": (0, 0, 0.01), "hard": (0, 0, 0.8)})
    system.add(fm.Exchange(1e-11), fm.LandauLifshitzBloch(600, {"soft": 500, "hard": 1e3}, MU))
    assert largest_angle(system.bound_terms(), system.magnet.m) == 0
