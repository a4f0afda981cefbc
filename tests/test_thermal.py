"""Langevin dynamics against equilibrium statistics."""

import json
import re

import numpy as np
import pytest
from helpers import GAMMA, K_B, MS, MU0, NM, WORLD, A, cube, means, rod
from mpi4py import MPI
from scipy.integrate import quad
from scipy.linalg import expm

import femag as fm

T, VOLUME = 300, (5 * NM) ** 3


def grains(alpha=1, count=1000):
    """Separate tetrahedra without exchange: each corner is one grain of `VOLUME`."""
    corners = np.vstack([np.zeros(3), np.eye(3)]) * np.cbrt(24 * VOLUME) / NM
    points = (corners + 20 * np.arange(count)[:, None, None]).reshape(-1, 3)
    mesh = fm.Mesh.from_arrays(points, np.arange(4 * count).reshape(-1, 4), NM)
    return fm.System(mesh, MS, alpha, m=(0, 0, 1))


@pytest.mark.parametrize(
    ("method", "dt", "alpha"), [(None, None, 1), (None, 2.5e-13, 0.5), ("midpoint", 1e-12, 1)]
)
def test_langevins_law(method, dt, alpha):
    system, x = grains(alpha), 2.0
    system.add(fm.Zeeman(B=(0, 0, x * K_B * T / (MS * VOLUME))), fm.Thermal(T, seed=1))
    table = fm.evolve(system, 1.5e-9, every=1e-11, method=method, dt=dt)
    assert table["mz"][40:].mean() == pytest.approx(1 / np.tanh(x) - 1 / x, rel=0.02)


@pytest.mark.parametrize("dt", [1e-12, 5e-13])
def test_a_uniaxial_grain_has_boltzmanns_distribution(dt):
    system, barrier, seen = grains(count=1500), 2.0, []
    system.add(fm.UniaxialAnisotropy(barrier * K_B * T / VOLUME, (0, 0, 1)), fm.Thermal(T, seed=2))
    fm.evolve(system, 5e-10, dt=dt)
    fm.evolve(
        system,
        1.5e-9,
        2e-11,
        dt=dt,
        columns={"_": lambda s: seen.append(s.m.gather()[1][:, 2]) or 0},
    )
    edges = np.linspace(0, 1, 5)
    exact = np.array([quad(lambda z: np.exp(barrier * z * z), a, a + 0.25)[0] for a in edges[:-1]])
    found = np.histogram(np.abs(seen), edges)[0]
    assert found / found.sum() == pytest.approx(exact / exact.sum(), rel=0.02)


@pytest.mark.parametrize("steps", [(5e-13, 1e-12), (1e-12, 5e-13), (1e-13, 1e-12)])
def test_another_step_repeats_no_noise(steps):
    """A free spin's mz decays in Néel's time. Noise that came twice would speed that up."""
    system, half = grains(), 2e-11
    system.add(fm.Thermal(T, seed=4))
    for k, dt in enumerate(steps, start=1):
        table = fm.evolve(system, k * half, dt=dt)
    neel = MS * VOLUME / (1.76086e11 * K_B * T)
    assert -np.log(table["mz"][-1]) == pytest.approx(2 * half / neel, rel=0.05)


def test_a_rods_spin_waves_share_the_energy_equally():
    """Each of the N modes holds k T, and so does each standing wave, short or long."""
    n, h, cold, B, seen = 40, 4 * NM, 0.5, 2.0, []
    system = fm.System(rod(n * h, n, h), MS, 0.3, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.Zeeman(B=(0, 0, B)))
    ground, modes = system.energy(), fm.eigenmodes(system, 30)
    system.add(fm.Thermal(cold, seed=3))
    fm.evolve(system, 2e-11)
    table = fm.evolve(
        system, 3e-9, 2e-12, columns={"_": lambda s: seen.append(s.magnet.m[:, :2]) or 0}
    )
    assert (table["E"].mean() - ground) / (system.mesh.num_nodes * K_B * cold) == pytest.approx(
        1, rel=0.02
    )
    for band in np.arange(30).reshape(3, 10):
        energies = []
        for k in band:
            v = modes.modes[k].values[:, :2]
            size = system.magnet.moments @ (np.abs(v) ** 2).sum(axis=1)
            amplitudes = np.einsum("tnk,nk,n->t", seen, v.conj(), system.magnet.moments) / size
            omega = 2 * np.pi * modes.frequencies[k]
            energies.append(MU0 * size * omega / system.gamma * (np.abs(amplitudes) ** 2).mean())
        assert np.mean(energies) / (K_B * cold) == pytest.approx(1, rel=0.04)


def warm(seed=7, **options):
    system = fm.System(cube(8 * NM, 2, **options), MS, 0.1, m=(0, 0, 1))
    system.add(
        fm.Exchange(A), fm.Zeeman(H=(0, 0, 1 / MU0)), fm.Thermal(lambda x: 30 + 0 * x[0], seed)
    )
    return system


@pytest.mark.parallel
@pytest.mark.parametrize("method", [None, "midpoint"])
def test_a_seed_gives_one_noise_on_any_ranks_and_across_a_resume(folder, method):
    def final(system, until=3e-12, **options):
        fm.evolve(system, until, method=method, **options)
        return system.m.gather()[1]

    serial = final(warm(comm=MPI.COMM_SELF))
    assert final(warm(), every=7e-14) == pytest.approx(serial, abs=1e-9)
    final(warm(), 1e-12, output=folder)
    assert final(warm(), output=folder, resume=True) == pytest.approx(serial, abs=1e-9)
    assert np.abs(final(warm(seed=8)) - serial).max() > 1e-2


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
def test_schemes_that_are_wrong_for_noise_refuse_it():
    for method in ("tangent-plane", "bdf", "dopri5", "rkf45", "rk4"):
        with pytest.raises(fm.InputError, match="not right for the noise of Thermal"):
            fm.evolve(warm(), 1e-12, method=method)
    with pytest.raises(fm.InputError, match="give dt instead"):
        fm.evolve(warm(), 1e-12, tol=1e-5)
    with pytest.raises(fm.InputError, match="T is negative"):
        warm().add(fm.Thermal(-1))


def by_strides_and_plain(make, log, part, until, every):
    """Return the tables of two runs with one noise. The first must have sampled `part` sparsely."""
    fm.timings(reset=True)
    sparse = fm.evolve(make(), until, every)
    dt, calls = float(re.findall(r"dt = (\S+) s", WORLD.bcast(log.text))[-1]), fm.timings()[part][0]
    assert calls < 1.1 * until / dt
    return sparse, fm.evolve(make(), until, every, dt=dt)


@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.parametrize("box", [fm.shapes.box, fm.Grid], ids=["mesh", "grid"])
@pytest.mark.parametrize("m", [(0, 0, 1), (1, 0, 0)], ids=["upright", "flat"])
def test_sampling_demag_in_strides_keeps_the_energy_at_low_damping(box, m, log):
    def make():
        system = fm.System(box((24 * NM, 12 * NM, 3 * NM), (6, 3, 1)), MS, 0.01, m=m)
        system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=np.multiply(m, 0.1 + m[2])))
        fm.minimize(system)
        system.add(fm.Thermal(3, seed=4))
        return system

    tables = by_strides_and_plain(make, log, "demag field", 1e-10, 1e-12)
    sparse, plain = ((table["E"] - table["E"][0])[50:].mean() for table in tables)
    assert sparse / plain == pytest.approx(1, abs=0.01)
    assert means(tables[0]) == pytest.approx(means(tables[1]), abs=0.03 * np.ptp(tables[1]["my"]))


@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.on_two
def test_sampling_spin_transport_in_strides_keeps_a_layers_path(log):
    def make():
        layers, both = dict.fromkeys(("a", "oxide", "b"), 2 * NM), ("a", "b")
        mesh = fm.Grid.stack(layers, (6 * NM, 6 * NM), h=3 * NM, dz=2 * NM)
        system = fm.System(mesh, {both: MS}, 0.01, m={"a": (0, 0, 1), "b": (1, 0, 2)}, fixed="a")
        contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", voltage=-2)]
        metal, barrier = (
            fm.Conductor.from_valet_fert(2e-7, 6 * NM),
            fm.TunnelBarrier(both, 3e-12, 1),
        )
        # Spin that the bulk absorbs acts so strongly on short waves that no stride would do.
        system.add(fm.SpinDiffusion({both: metal}, contacts, interfaces=[barrier], collinear=False))
        system.add(fm.Exchange(A), fm.Zeeman(B=(0, 0, 0.3)), fm.Thermal(30, seed=5))
        return system

    sparse, plain = by_strides_and_plain(make, log, "spin diffusion: solve", 2e-11, 2e-12)
    assert np.ptp(plain["mz"]) > 0.01
    assert means(sparse) == pytest.approx(means(plain), abs=3e-4)


@pytest.mark.long
@pytest.mark.parametrize("alpha", [1e-4, 1e-3])
def test_the_step_takes_no_heat_from_the_fastest_mode_at_low_damping(alpha):
    """Noise balances Gilbert's damping alone, so any other loss leaves a mode that much colder."""
    h, until = 7 * NM, 1e-9
    ring = fm.System(fm.Grid((2 * h, h, h), (2, 1, 1), periodic="x"), MS, alpha)
    ring.m = lambda x: (1e-2 * np.sign(x[0]), 0, 1)
    ring.add(fm.Exchange(A), fm.Thermal(1e-12, seed=1))
    omega = ring.gamma * 8 * A / (MU0 * MS * h**2)
    table = fm.evolve(ring, until)
    decay = np.log(table["E"][0] / table["E"][-1])
    assert decay == pytest.approx(2 * alpha * omega * until, rel=0.015)


@pytest.mark.long
def test_the_step_follows_a_temperature_that_starts_at_zero(folder):
    """The mz of free spins decays in Néel's time, which a step of 1 ps would exceed."""

    def heated(until, **options):
        system = fm.System(fm.Grid((8000 * NM, NM, NM), (8000, 1, 1)), MS, 1, m=(0, 0, 1))
        system.add(fm.Thermal(lambda t: T * (t > 2e-12), seed=1))
        return fm.evolve(system, until, **options)["mz"][-1]

    neel = MS * NM**3 / (1.76086e11 * K_B * T)
    assert -np.log(whole := heated(3e-12)) == pytest.approx(1e-12 / neel, rel=0.04)
    heated(2.5e-12, output=folder)
    assert heated(3e-12, output=folder, resume=True) == pytest.approx(whole, abs=1e-7)


@pytest.mark.long
def test_stop_sees_a_first_passage_in_browns_time():
    count, barrier, gamma = 6000, 2.0, 1.76086e11
    system = fm.System(fm.Grid((count * 5 * NM, 5 * NM, 5 * NM), (count, 1, 1)), MS, 1, m=(0, 0, 1))
    system.add(fm.UniaxialAnisotropy(barrier * K_B * T / VOLUME, (0, 0, 1)), fm.Thermal(T, seed=3))
    crossed = np.zeros(count, bool)

    def stop(system):
        crossed[system.magnet.m[:, 2] < 0] = True
        return False

    # Fokker and Planck's equation for mz in cells, with an absorbing equator.
    edges, until = np.linspace(0, 1, 401), 2e-10
    z, diffusion = (edges[1:] + edges[:-1]) / 2, gamma * K_B * T / (2 * MS * VOLUME)
    links = diffusion * (1 - edges**2) * np.exp(barrier * edges**2) * 400**2
    links[0] *= 2
    rates = np.diag(links[1:-1], 1) + np.diag(links[1:-1], -1) - np.diag(links[1:] + links[:-1])
    exact = 1 - expm(until * rates / np.exp(barrier * z**2))[:, -1].sum()
    fm.evolve(system, until, stop=stop)
    assert crossed.mean() == pytest.approx(exact, rel=0.05)


def trial(system, **options):
    system.m, system.t = (0, 0, 1), 0
    return fm.evolve(system, 3e-13, **options)["mx"][-1]


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [None, 5])
def test_trials_differ_and_only_a_seed_repeats_a_script(seed):
    scripts = [[trial(system) for _ in range(3)] for system in (warm(seed), warm(seed))]
    assert len(set(scripts[0])) == 3
    assert len(set(scripts[0]) & set(scripts[1])) == (0 if seed is None else 3)
    system = warm(seed)
    trial(system)
    system.terms[-1].seed = 5
    assert trial(system) == trial(warm(5))


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [None, 5])
def test_each_calls_seed_is_recorded_and_a_resume_keeps_it(seed, folder):
    system = warm(seed)
    trial(system)
    trial(system, output=folder)
    recorded = json.loads((folder / "run.json").read_text())["calls"][0]["model"]["term thermal"]
    whole = fm.evolve(warm(recorded["seed"]), 6e-13)["mx"][-1]
    resumed = fm.evolve(warm(seed), 6e-13, output=folder, resume=True)["mx"][-1]
    assert resumed == pytest.approx(whole, abs=1e-9)
    with pytest.raises(fm.InputError, match="seed of term thermal"):
        fm.evolve(warm(6), 9e-13, output=folder, resume=True)


@pytest.mark.long
@pytest.mark.parametrize("frequency", [1e11, 5e11])
def test_a_fast_drive_of_a_slow_term_is_not_aliased(frequency):
    """A gated anisotropy turns a spin at rest in no other field by ∫ γ H_K m_z dt."""
    system = fm.System(fm.Grid((20 * NM,) * 3, (1, 1, 1)), MS, 1e-3, GAMMA, (1, 0, 1))
    omega, K = 2 * np.pi * frequency, 2e4
    system.add(fm.UniaxialAnisotropy(lambda t: K * np.sin(omega * t), (0, 0, 1)), fm.Thermal(1e-9))
    table = fm.evolve(system, 4e-11, 3e-13)
    size = GAMMA * 2 * K / (MU0 * MS) * np.sqrt(0.5) / omega
    angle = np.arctan2(table["my"], table["mx"])
    assert angle == pytest.approx(size * (1 - np.cos(omega * table["t"])), abs=0.04 * size)
