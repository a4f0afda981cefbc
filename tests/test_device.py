"""The back end for GPUs. JAX runs it on the CPU, or with FEMAG_TEST_DEVICE=gpu on a card."""

import copy
import gc
import json
import os
import sys
import weakref

import jax
import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, ROOT, A, cube, means, precession, run, script, twisted
from mpi4py import MPI
from test_own_terms import DampingLike
from test_rare_events import in_a_field, tail
from test_small_motions import bar
from test_split_clouds import small_ones_too  # noqa: F401

import femag as fm
from femag.demos import laws, random_systems
from femag.device import cards, maps
from femag.linalg.backends import devices

DEVICE = os.environ.get("FEMAG_TEST_DEVICE", "cpu")
pytestmark = pytest.mark.long


@pytest.fixture
def card():
    with fm.use_device(DEVICE):
        yield devices.current(MPI.COMM_SELF)


@pytest.fixture(params=[fm.shapes, fm.Grid], ids=["mesh", "grid"])
def kind(request):
    return request.param


def both(work):
    """Return the results of femag's own kernels, and of the device."""
    with fm.use_device(None):
        on_host = work()
    with fm.use_device(DEVICE):
        return on_host, work()


def layers(kind, *terms, alpha=0.05, **options):
    parts = {"a": 2 * NM, "gap": NM, "b": 2 * NM}
    mesh = kind.stack(parts, size=(12 * NM, 6 * NM), h=2 * NM, dz=NM)
    system = fm.System(mesh, {"a": MS, "b": MS / 2}, alpha, GAMMA, twisted, **options)
    system.add(fm.Exchange(A / 10), *terms)
    return system


def free(size=(24, 16, 10), h=3.5, **options):
    return fm.Mesh.from_solids(fm.solids.ellipsoid(np.array(size) * NM / 2), h * NM, **options)


def lumpy(periodic, cells):
    """Return a box whose layers are unequal, so that its nodes lie on no grid."""
    size = (cells * 2 * NM, 12 * NM)
    return fm.shapes.stack({"a": 2 * NM, "b": 2.7 * NM}, size, h=2 * NM, periodic=periodic)


BODIES = {
    "film on a grid": lambda: fm.Grid((14 * NM, 22 * NM, 2 * NM), h=2 * NM),
    "round body on a grid": lambda: fm.Grid.from_solids(fm.solids.sphere(7 * NM), 2 * NM),
    "periodic grid": lambda: fm.Grid((14 * NM, 10 * NM, 6 * NM), h=2 * NM, periodic="xz"),
    "regular mesh": lambda: fm.shapes.box((40 * NM, 18 * NM, 4 * NM), h=2 * NM),
    "periodic regular mesh": lambda: fm.shapes.box(
        (40 * NM, 32 * NM, 4 * NM), h=2 * NM, periodic="x"
    ),
    "free mesh": lambda: free((160, 16, 10)),
    "small periodic mesh": lambda: lumpy("xy", 5),
    "periodic mesh": lambda: lumpy("x", 30),
}


def assert_demag_agrees(card, mesh, separate=False, **options):
    with fm.use_device(None):
        system = fm.System(mesh, lambda x: MS * (1 + (x[0] > 0)), m=twisted, separate=separate)
        system.add(fm.Demag(**options))
        part, m = system.bound_terms().parts["demag"], system.magnet.m
        expected = part.field(m, 0)
    found = maps.LinearMap(card, part.form(), np.ones(len(m)), MS).of_host(m)
    assert np.abs(found - expected).max() < 1e-7 * np.abs(expected).max()


@pytest.mark.parametrize("name", BODIES)
def test_each_demag_operator_is_the_hosts(card, name):
    assert_demag_agrees(card, BODIES[name]())


def test_so_are_a_dense_one_and_a_split_one_with_seams(card, small_ones_too):  # noqa: F811
    assert_demag_agrees(card, free(), bem="dense", corrected=False)
    grains = fm.solids.voronoi(fm.solids.box((16 * NM,) * 3), size=12 * NM, seed=1)
    assert_demag_agrees(card, fm.Mesh.from_solids(grains, 4 * NM), separate=True)


def pulse(t):
    return np.sin(2e12 * t)


def test_terms_with_a_form_take_the_hosts_steps(kind, log):
    def work():
        system = layers(kind, fm.Demag(), fm.InterfaceDMI(1e-3), fixed=lambda x: x[0] > 4.5 * NM)
        system.add(fm.UniaxialAnisotropy({"a": 3e5}, (1, 2, 3), {"a": 1e5}))
        system.add(fm.CubicAnisotropy(1e5), DampingLike({"a": 1e5}, (0, 1, 0)))
        system.add(fm.Zeeman(B={"a": lambda t: (pulse(t), 0, 0.1), "b": (0, 0.2, 0)}))
        system.add(
            fm.RKKY(1e-3, ("a", "b")), fm.ZhangLi(lambda t: (1e13 * pulse(t), 3e12, 0), 1, 1)
        )
        system.add(
            fm.Slonczewski(lambda t: 1e12 * pulse(t), (0, 1, 1), 0.4, 2 * NM, 2, 0.1, region="b")
        )
        system.add(fm.SpinOrbitTorque(1e12, (0, 1, 0), 0.3, 2 * NM, 0.1))
        table = fm.evolve(system, 2e-12, every=3e-13)
        return np.append(system.m.gather()[1], table["E"] / table["E"][0])

    on_host, found = both(work)
    assert np.abs(found - on_host).max() < 1e-9
    assert "stepping on" in log.text
    assert "on the host" not in log.text


@pytest.mark.parametrize("options", [{"method": "dopri5"}, {"method": "rkf45", "dt": 3e-14}])
def test_the_other_pairs_and_their_rows_follow_a_precession(card, options):
    system = fm.System(cube(), MS, 0.1, GAMMA, (np.sin(1), 0, np.cos(1)))
    system.add(fm.Zeeman(H=(0, 0, 2e6)))
    table = fm.evolve(system, 2e-11, every=7e-13, **options)
    assert means(table) == pytest.approx(precession(table["t"], 2e6, 0.1), abs=2e-4)


def test_terms_without_a_form_are_slow_and_share_one_transfer(kind, log):
    def work():
        metal = fm.Conductor(D0=1e-3, lambda_sf=5 * NM, lambda_J=5 * NM, beta=0.8, beta_prime=0.7)
        system = layers(kind, fm.Demag(), fm.Zeeman(B=lambda x, t: (0, x[0] * 1e8 * pulse(t), 0)))
        system.add(fm.SpinDiffusion({"a": metal}, j=(1e11, 0, 0)))
        system.add(random_systems.MeanField(1e5, (0, 0, 1)), fm.RKKY(1e-4, ("a", "b"), 1e-4))
        fm.evolve(system, 3e-12, method="rk4")
        card = devices.current(MPI.COMM_SELF)
        if card is not None:
            before = card.fetched, fm.timings()["demag field"][0]
            fm.evolve(system, 8e-12, method="rk4")
            assert card.fetched - before[0] < fm.timings()["demag field"][0] - before[1] + 8
        else:
            fm.evolve(system, 8e-12, method="rk4")
        return system.m.gather()[1]

    on_host, found = both(work)
    assert np.abs(found - on_host).max() < 3e-4
    assert "on the host: zeeman, spin_diffusion, mean_field, rkky" in log.text


def test_an_implicit_scheme_steps_on_the_host_and_says_so(log):
    def work():
        system = layers(fm.Grid, fm.Demag())
        return means(fm.evolve(system, 2e-12, every=5e-13, method="bdf"))

    on_host, found = both(work)
    assert found == pytest.approx(on_host, abs=1e-9)
    assert "stepping on the host, since the scheme is implicit" in log.text


def test_a_thin_film_gets_its_mass_scaling():
    def work():
        mesh = fm.shapes.box((24 * NM, 21 * NM, 0.8 * NM), (8, 7, 1))
        system = fm.System(mesh, MS, 0.1, GAMMA, lambda x: (1, x[0] / (24 * NM), 0.3))
        system.add(fm.Exchange(A), fm.Demag())
        fm.timings(reset=True)
        fm.evolve(system, 2e-11)
        return system.m.gather()[1], fm.timings()["explicit step"][0]

    on_host, found = both(work)
    assert np.abs(found[0] - on_host[0]).max() < 1e-6
    assert found[1] == pytest.approx(on_host[1], abs=2)


@pytest.mark.parametrize("T", [lambda t: 300 + 1e14 * t, lambda x, t: 300 + 1e22 * x[0] * t])
def test_a_seed_has_the_hosts_noise(kind, T):
    def work():
        system = layers(kind, fm.Demag(), fm.Thermal(T, seed=2**63 + 5))
        fm.evolve(system, 1.5e-12)
        return system.m.gather()[1]

    on_host, found = both(work)
    assert np.abs(found - on_host).max() < 1e-9


@pytest.mark.parametrize("frequency", [1e11, 5e11])
def test_noise_does_not_let_a_fast_antenna_on_the_host_slip_between_samples(frequency):
    def work():
        ends = []
        for B in (0, 0.05):
            system = fm.System(fm.Grid((50 * NM, 10 * NM, 5 * NM), h=5 * NM), MS, 0.1, m=(1, 0, 0))
            spot = fm.Zeeman(
                B=lambda x, t, B=B: (0, B * (x[0] > 0) * np.sin(6.28 * frequency * t), 0)
            )
            system.add(fm.Exchange(A), fm.Demag(), fm.Thermal(1e-3, seed=1), spot)
            ends.append(means(fm.evolve(system, 2e-11, 3e-13)))
        return ends[1] - ends[0]

    on_host, found = both(work)
    assert np.abs(found - on_host).max() < 0.01 * np.abs(on_host).max()


def test_a_negative_temperature_is_refused(card):
    system = layers(fm.Grid, fm.Thermal(lambda t: 300 - 1e15 * t))
    with pytest.raises(fm.InputError, match="T is negative"):
        fm.evolve(system, 1e-12, dt=1e-14)


@pytest.mark.parametrize("method", ["lbfgs", "bb"])
def test_a_loop_leaves_its_saddle_at_stoner_and_wohlfarths_field(card, kind, method, log):
    system = fm.System(kind.stack({"a": 4 * NM}, (4 * NM, 4 * NM), h=2 * NM), MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(2e5, (0, 0, 1)))
    fields = np.outer([0, -0.99, -1.01], (0, 0, 2 * 2e5 / (MU0 * MS)))
    assert fm.hysteresis(system, H=fields, method=method)["mz"] == pytest.approx([1, 1, -1])
    assert "minimising on" in log.text


def test_a_minimum_is_the_hosts(kind, log):
    def work():
        system = layers(kind, fm.Demag(), fm.CubicAnisotropy(1e5), fixed=lambda x: x[0] > 4.5 * NM)
        system.add(fm.RKKY(-1e-4, ("a", "b"), -1e-4))
        return fm.minimize(system).energy, system.m.gather()[1]

    on_host, found = both(work)
    assert found[0] == pytest.approx(on_host[0], rel=1e-7, abs=0)
    assert np.abs(found[1] - on_host[1]).max() < 1e-3
    assert "on the host: rkky" in log.text


@pytest.mark.parametrize("grid", [False, True])
@pytest.mark.parametrize("seed", [1, 2])
def test_random_systems_follow_their_small_fixed_steps(card, seed, grid):
    error, about = random_systems.compare(seed, periods=4, grid=grid)
    assert error < random_systems.LIMIT, about


@pytest.mark.filterwarnings("ignore::femag.FemagWarning")
@pytest.mark.parametrize(
    ("law", "grid"),
    [
        (laws.each_row_of_a_loop_is_a_minimum, True),
        (laws.a_minimum_survives_a_nanotesla_and_a_degree, False),
        (laws.a_cut_a_reset_and_a_resume_change_no_motion, True),
        (laws.a_body_far_away_changes_nothing, False),
    ],
)
def test_the_laws_hold(card, law, grid):
    assert law(1, grid) < 1


@pytest.fixture
def in_singles(monkeypatch):
    """Let small systems have demag in 32 bits too. Returns the list of those products."""
    monkeypatch.setattr(maps, "_LEAST_FOR_SINGLES", 0)
    calls, rough = [], maps.LinearMap.rough
    monkeypatch.setattr(maps.LinearMap, "rough", lambda *given: calls.append(1) or rough(*given))
    return calls


@pytest.mark.parametrize(("alpha", "tilt"), [(0, 1e-3), (1e-4, 1e-7), (0.02, 1e-5)])
def test_32_bits_keep_the_damping_of_a_tiny_motion(in_singles, alpha, tilt):
    def work():
        mesh = fm.Grid((120 * NM, 60 * NM, 30 * NM), cells=(8, 4, 2))
        system = fm.System(mesh, 1.4e5, alpha, GAMMA, (1, 0, 0))
        system.add(fm.Exchange(3.7e-12), fm.Demag(), fm.Zeeman(B=(0.1, 0, 0)))
        with fm.use_device(None):
            fm.minimize(system, tol=1e-7)
        system.m = system.m.gather()[1] + [0, tilt, 0]
        table = fm.evolve(system, 3e-9, every=1e-10)
        return (table["my"] + 1j * table["mz"]) / tilt

    on_host, found = both(work)
    assert np.abs(found - on_host).max() < 1e-3 * np.abs(on_host[-10:]).max()
    assert len(in_singles) > 100 or alpha < 0.01


def test_32_bits_let_a_minimiser_reach_a_tight_tolerance(card, in_singles):
    system = fm.System(fm.Grid((64 * NM, 32 * NM, 4 * NM), h=4 * NM), MS, m=(1, 0.25, 0.1))
    system.add(fm.Exchange(A), fm.Demag())
    assert fm.minimize(system, tol=1e-5, max_iterations=200).converged
    assert len(in_singles) > 5
    assert copy.deepcopy(system).energy() == pytest.approx(system.energy(), rel=1e-12, abs=0)


def test_32_bits_do_not_stir_a_mesh_at_rest(card, in_singles):
    system, _ = bar(1e-4)
    before = system.m.gather()[1]
    energy = fm.evolve(system, 1e-9, every=1e-10)["E"]
    assert np.abs(system.m.gather()[1] - before).max() < 2e-5
    assert np.diff(energy).max() < 1e-13 * abs(energy[0])
    assert len(in_singles) > 5


@pytest.fixture
def compiled():
    """Return the list to which each compilation adds."""
    found = []

    def listen(event, *_, **names):
        if event.endswith("backend_compile_duration"):
            found.append(names)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("T", [0, 300])
def test_nothing_is_compiled_after_the_first_steps(card, kind, compiled, T):
    jax.clear_caches()
    field, easy = fm.Zeeman(B=(0, 0, 0)), fm.UniaxialAnisotropy(1e5, (0, 0, 1))
    cubic, torque = fm.CubicAnisotropy(1e4), fm.Slonczewski(1e10, (0, 0, 1), 0.5, 2 * NM)
    system = layers(kind, fm.Demag(), field, easy, cubic, torque, *[fm.Thermal(T)] * bool(T))
    fm.evolve(system, 3e-13)
    assert compiled
    compiled.clear()
    fm.evolve(system, 1e-11, every=1e-12)
    field.B, easy.Ku1, easy.axis, cubic.Kc1, torque.j = (0.1, 0.2, 0), 2e5, (1, 1, 0), -3e4, -1e11
    system.alpha, system.terms[0].A = 0.2, A / 7
    fm.evolve(system, 2e-11, every=1e-12)
    assert compiled == []


def test_nor_after_the_first_field_of_a_loop(card, kind, compiled):
    system = layers(kind, fm.Demag(), easy := fm.UniaxialAnisotropy(8e5, (0, 0, 1)))
    fm.hysteresis(system, B=[(0, 0, 3)])
    compiled.clear()
    easy.Ku1 = 7e5
    assert fm.hysteresis(system, B=np.outer([3, 0, -3, -5], (0, 0, 1)))["mz"][-1] < -0.99
    assert compiled == []


@pytest.mark.parametrize("T", [0, 300])
def test_no_array_crosses_between_rows(card, kind, T):
    def crossings(until):
        system = layers(kind, fm.Demag(), fm.CubicAnisotropy(1e5), *[fm.Thermal(T)] * bool(T))
        system.add(fm.Zeeman(B=lambda t: (0, 0.1 * (t % 2e-12 < 1e-12), 0)))
        system.add(fm.ZhangLi((1e12, 0, 0), 0.5))
        before = np.array([card.sent, card.fetched])
        fm.evolve(system, until)
        return [card.sent, card.fetched] - before

    assert crossings(10.5e-12) == pytest.approx(crossings(2.5e-12), abs=0)


def test_nor_within_a_minimisation(card, kind):
    system = layers(kind, fm.Demag())
    before = card.fetched
    assert fm.minimize(system).iterations > 10
    assert card.fetched - before <= 3  # The check of demag, m, and the field for its energy.


def test_a_checkpoint_goes_from_the_device_to_the_host_and_back(kind, folder):
    def in_turn(name, *choices):
        for k, device in enumerate(choices, start=1):
            with fm.use_device(device):
                system = layers(kind, fm.Demag(), fm.Thermal(300, seed=1))
                table = fm.evolve(system, k * 1e-12, 5e-13, output=folder / name, resume=True)
        return np.vstack([means(table), system.m.gather()[1]])

    mixed = in_turn("mixed", DEVICE, None, DEVICE)
    assert mixed == pytest.approx(in_turn("host", None, None, None), abs=1e-9)


def test_a_reset_run_repeats_bit_for_bit_and_a_dropped_system_is_freed(card, in_singles):
    system = fm.System(lumpy("x", 30), MS, 0.1, m=twisted)
    system.add(fm.Exchange(A / 10), fm.Demag())
    ends = [laws.final(system, twisted, 2e-12) for _ in range(2)]
    assert np.array_equal(*ends)
    fm.minimize(system, tol=1e5, keep_symmetry=True)
    magnet = weakref.ref(system.magnet)
    gc.disable()
    try:
        del system
        assert magnet() is None
    finally:
        gc.enable()


def test_a_full_card_gets_one_message_and_loses_nothing(card, monkeypatch):
    system = layers(fm.Grid, fm.Demag())
    before = system.m.gather()[1]
    monkeypatch.setattr(cards.Card, "free_bytes", lambda _: 1e3)
    for call in (lambda: fm.minimize(system), lambda: fm.evolve(system, 1e-12)):
        with pytest.raises(fm.InputError, match=r"needs at least .* GB more on .* larger card"):
            call()
    monkeypatch.undo()

    def fail(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory\nand pages more")

    monkeypatch.setattr(maps.Follower, "__call__", fail)
    with pytest.raises(fm.InputError, match=r"more memory than the card has.*memory\); use"):
        fm.evolve(system, 1e-12)
    assert np.array_equal(system.m.gather()[1], before)


def test_a_device_that_computes_wrongly_is_refused(card, monkeypatch):
    monkeypatch.setattr(maps.LinearMap, "of_host", lambda _, m: 0 * m)
    with pytest.raises(fm.FemagError, match="differs from the host's"):
        fm.evolve(layers(fm.Grid, fm.Demag()), 1e-12)


def test_bad_choices_are_refused(monkeypatch):
    with pytest.raises(fm.InputError, match="gpu"):
        fm.use_device("cuda")
    with fm.use_device(DEVICE), fm.petsc_only(), pytest.raises(fm.InputError, match="petsc_only"):
        layers(fm.Grid)
    monkeypatch.setattr(devices, "_card", devices._card.__wrapped__)  # noqa: SLF001
    monkeypatch.delitem(sys.modules, "femag.device.cards")
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(fm.InputError, match=r"needs JAX.*femag\[gpu\]"):
        fm.use_device("cpu")
    assert not devices.is_chosen()


def test_a_missing_gpu_is_no_silent_fall_back(folder):
    text = "fm.System(fm.Grid((4e-9,) * 3, (1, 1, 1)), 8e5)"
    done = run(script(folder, text), FEMAG_DEVICE="gpu", JAX_PLATFORMS="cpu")
    assert "InputError: JAX finds no GPU" in done.stderr


def test_each_rank_of_a_sweep_takes_a_card_and_one_system_takes_no_two(folder):
    text = """
    from mpi4py import MPI
    from femag.linalg.backends import devices

    def one(B):
        system = fm.System(fm.Grid((8e-9, 4e-9, 4e-9), (2, 1, 1)), 8e5, 1, m=(1, 0, 0))
        system.add(fm.Zeeman(B=(0, 0, B)))
        return devices.current(MPI.COMM_SELF).name[:5], round(fm.evolve(system, 1e-10)["mz"][-1])

    fm.echo(fm.sweep(one, [1, -1]), fm.sweep(one, [1]))
    try:
        one(1)
    except fm.InputError as error:
        fm.echo(error)
    """
    two = {"FEMAG_DEVICE": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    lines = run(script(folder, text), ranks=2, **two).stdout.splitlines()
    assert lines[0] == "[('CPU 0', 1), ('CPU 1', -1)] [('CPU 0', 1)]"
    assert lines[1].startswith("one system cannot be spread over several cards")


def test_the_benchmark_runs_from_saved_operators_with_jax_alone(folder):
    saved = folder / "film.pickle"
    assert run(ROOT / "benchmarks/devices.py", "save", "film", 12, saved).returncode == 0
    for name in ("dolfinx", "petsc4py", "mpi4py", "numba", "ufl", "h5py"):
        (folder / f"{name}.py").write_text("raise ImportError")
    done = run(ROOT / "benchmarks/saved_operators.py", saved, DEVICE, PYTHONPATH=str(folder))
    assert json.loads(done.stdout)["error"] < 1e-12


@pytest.mark.parametrize("rho", [None, 8900])
def test_an_elastic_body_stays_on_the_host(kind, rho, log):
    def work():
        body = fm.Elasticity(250e9, 160e9, 118e9, rho, clamped="zmin")
        system = layers(kind, fm.Demag(), fm.Magnetoelastic(1e8, 1e8, body))
        table = fm.evolve(system, 5e-13)
        return table["E_elastic"][-1], fm.minimize(system).energy

    on_host, found = both(work)
    assert found == pytest.approx(on_host, rel=1e-3, abs=0)
    assert "on the host" in log.text


def test_walkers_on_the_device_find_a_tail_of_boltzmanns_distribution(card):
    found = tail(in_a_field("grid"), 0.5, walkers=300, repeats=20)
    assert found.probability == pytest.approx(np.expm1(3) / np.expm1(12), abs=3 * found.error)
    assert found.error < 0.3 * found.probability
