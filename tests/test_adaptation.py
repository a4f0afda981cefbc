"""`adapt`, and the drivers on meshes that adapt."""

import json
import shutil

import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, ROOT, WORLD, A

import femag as fm
from femag.demos import mesh_error

pytestmark = pytest.mark.parallel
K, WIDTH, ALPHA, H = 5.2e5, 5 * NM, 1.0, 3e5
#: Without a hard axis, a wall precesses as it goes at this velocity.
VELOCITY = GAMMA * WIDTH * H * ALPHA / (1 + ALPHA**2)
SIGMA = 4 * np.sqrt(A * K)


def wire(position=0.0, length=240 * NM, A=A):
    mesh = fm.shapes.box((length, 5 * NM, NM), (round(length / (10 * NM)), 1, 1))
    system = fm.System(mesh, MS, ALPHA, m=fm.states.wall(WIDTH, position))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)))
    return system


def wall_energy(system):
    return (system.energy() + K * system.mesh.volume()) / (5 * NM * NM)


def driven(**options):
    (system := wire(-60 * NM, **options)).add(fm.Zeeman(H=(0, 0, H)))
    return system


@pytest.mark.long
@pytest.mark.on_two
def test_adapt_meets_its_tolerance_says_so_and_leaves_the_system_alone(log):
    system = wire(7 * NM)
    before, counts = system.m, []
    for tol in (1e-2, 1e-3):
        result = fm.adapt(system, tol=tol)
        assert 0.1 * tol < fm.estimate_error(result).relative <= tol
        assert wall_energy(result) == pytest.approx(SIGMA, rel=tol)
        assert (result.terms, result.alpha) == (system.terms, ALPHA)
        counts.append(result.mesh.num_nodes)
    assert system.mesh is before.mesh
    np.testing.assert_array_equal(system.m.values, before.values)
    assert WORLD.rank or "adapt has reached tol = 0.001" in log.text
    assert fm.adapt(result, tol=2e-2).mesh.num_nodes < counts[0] < counts[1]


@pytest.mark.long
@pytest.mark.on_two
def test_a_budget_gives_the_best_system_so_far_and_a_warning():
    with pytest.warns(fm.FemagWarning, match="not reached tol = 1e-05.*max_nodes = 600") as caught:
        result = fm.adapt(wire(), tol=1e-5, max_nodes=600)
    assert (len(caught), 200 < result.mesh.num_nodes <= 600) == (1, True)
    assert wall_energy(result) == pytest.approx(SIGMA, rel=1e-2)
    with pytest.warns(fm.FemagWarning, match="max_nodes = 5 "):
        assert fm.adapt(wire(), max_nodes=5).mesh.num_nodes == 100


@pytest.mark.long
def test_a_skyrmion_survives_cells_that_are_larger_than_itself():
    system = mesh_error.skyrmion(lambda size, _, **how: fm.shapes.box(size, (8, 8, 1), **how), 1)
    result, background = fm.adapt(system, tol=1e-2), mesh_error.K * system.mesh.volume()
    assert fm.skyrmion_number(result.m) == pytest.approx(-1, abs=1e-6)
    exact = mesh_error.skyrmion_energy() + background
    assert result.energy() + background == pytest.approx(exact, rel=0.02, abs=0)


@pytest.mark.long
@pytest.mark.on_two
def test_a_device_keeps_its_contacts_and_its_spin_accumulation():
    mesh, C0 = fm.shapes.box((120 * NM, 5 * NM, NM), (12, 1, 1)), 1.2e6
    system = fm.System(mesh, MS, ALPHA, m=fm.states.wall(WIDTH))
    metal = fm.Conductor(C0=C0, D0=1e-3, tau_sf=5e-12, beta=0.5, beta_prime=0.5, J=1e-21)
    contacts = [fm.Contact(end, voltage=0, lead=False) for end in ("xmin", "xmax")]
    transport = fm.SpinDiffusion({None: metal}, contacts=contacts, dynamic=True)
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), transport)
    result = fm.adapt(system, tol=1e-2)
    contacts[1].voltage = 1e-2
    fm.evolve(result, 1e-12)
    assert transport.potential.mesh is result.mesh is not mesh
    j = transport.current_density.average()[0]
    assert j == pytest.approx(-2 * C0 * 1e-2 / (120 * NM), rel=0.05)
    before, first = transport.accumulation.average(), result.mesh
    fm.evolve(result, 1.0001e-12, adapt=3e-3)
    assert transport.accumulation.mesh is result.mesh is not first
    np.testing.assert_allclose(
        transport.accumulation.average(), before, atol=0.03 * np.abs(before).max()
    )


@pytest.mark.long
def test_a_weak_field_drives_a_free_wall_out_of_an_adapting_mesh():
    wire = fm.shapes.box((160e-9, 10e-9, 2e-9), (16, 1, 1))
    system = fm.System(wire, 8e5, m=fm.states.wall(5e-9))
    system.add(fm.Exchange(1.3e-11), fm.UniaxialAnisotropy(5e5, (0, 0, 1)))
    system.add(fm.Zeeman(B=(0, 0, 1e-3)))
    assert fm.adapt(system).m.average()[2] == pytest.approx(1)


@pytest.mark.long
@pytest.mark.on_two
def test_the_fine_zone_follows_a_wall_and_the_books_add_up(folder):
    system, until, line = driven(), 120 * NM / VELOCITY, np.outer([-60, 60], (NM, 0, 0))
    options = {"columns": {"r": fm.wall_position, "all": 1}, "record": {"line": line}}
    table = fm.evolve(
        system, until, until / 40, adapt=True, output=folder, snapshots=until / 4, **options
    )
    np.testing.assert_allclose(table["r_x"], -60 * NM + VELOCITY * table["t"], atol=1.2 * NM)
    np.testing.assert_allclose(table["all_z"], table["mz"], atol=1e-12)
    np.testing.assert_allclose(table.records["line"][[0, -1], :, 2], [[0, -1], [1, 0]], atol=0.2)
    assert table["nodes"][-1] == system.mesh.num_nodes
    changes = table["dE_remesh"][1:]
    assert (changes[np.diff(table["nodes"]) != 0] != 0).all()
    assert 0 < np.abs(changes).max() < 3e-3 * SIGMA * 5 * NM * NM
    series = fm.snapshots(folder)
    assert len({field.mesh.num_nodes for field in series}) > 1
    for field, row in zip(series, range(0, 41, 10), strict=True):
        assert field.mesh.num_nodes == table["nodes"][row]
        assert field.average()[2] == pytest.approx(table["mz"][row], abs=1e-6)


@pytest.mark.long
@pytest.mark.on_two
def test_a_run_resumes_on_the_mesh_of_its_checkpoint(folder):
    until = 80 * NM / VELOCITY
    options = {"every": until / 8, "adapt": True, "output": folder, "resume": True}
    fm.evolve(first := driven(), until / 2, **options)
    fm.evolve(again := driven(), until / 2, **options)
    assert again.mesh.summary.fingerprint == first.mesh.summary.fingerprint
    np.testing.assert_array_equal(again.m.gather()[1], first.m.gather()[1])
    table = fm.evolve(driven(), until, **options)
    np.testing.assert_allclose(table["mz"] * 120 * NM, -60 * NM + VELOCITY * table["t"], atol=NM)
    assert len(fm.Table.read(folder / "table.tsv")["t"]) == 9
    other = driven(A=2 * A)
    with pytest.raises(fm.InputError, match="another model"):
        fm.evolve(other, until, **options)
    assert other.mesh.base is None
    for system, changed in (driven(length=200 * NM), {}), (driven(), {"adapt": None}):
        with pytest.raises(fm.InputError, match="another mesh"):
            fm.evolve(system, until, **options | changed)
    with np.load(folder / "checkpoint.npz") as stored:
        assert json.loads(stored["notes"].tobytes())["format"] == 2


def test_results_of_format_2_open_and_resume(folder):
    """Two ranks have run `driven` to 0.2 ns, with a row every 0.1 ns. Any number may go on."""
    if WORLD.rank == 0:
        shutil.copytree(ROOT / "tests/data/format2", folder / "out")
    WORLD.Barrier()
    last = fm.snapshots(folder / "out")[-1]
    assert last.average()[2] * 120 * NM == pytest.approx(-60 * NM + VELOCITY * 2e-10, abs=NM)
    options = {"every": 1e-10, "adapt": True, "output": folder / "out", "resume": True}
    table = fm.evolve(driven(), 4e-10, **options)
    assert (len(table), table["nodes"][2]) == (5, last.mesh.num_nodes)
    np.testing.assert_allclose(table["mz"] * 120 * NM, -60 * NM + VELOCITY * table["t"], atol=NM)


@pytest.mark.long
@pytest.mark.on_two
def test_a_sweep_finds_the_pinning_field_of_an_interface_and_resumes(folder):
    def sweep(**options):
        mesh = fm.shapes.stack({"soft": 48 * NM, "hard": 48 * NM}, size=(4 * NM, NM), h=8 * NM)
        system = fm.System(mesh, MS, m=fm.states.wall(WIDTH, normal=(0, 0, 1)))
        system.add(fm.Exchange(A), fm.UniaxialAnisotropy({"soft": K / 4, "hard": K}, (0, 0, 1)))
        return fm.hysteresis(
            system,
            H=np.outer(sizes, (0, 0, 1)),
            adapt=True,
            output=folder,
            snapshots=1,
            columns=["soft"],
            **options,
        )

    # The closed form is that of Kronmüller and Goll, Physica B 319, 122 (2002).
    sizes = 2 * K / (MU0 * MS) * (1 - 1 / 4) / 4 * np.array([0.3, 0.7, 0.98, 1.02])
    sweep(stop=lambda s: s.m.average()[2] > -1, checkpoint=0)
    table = sweep(resume=True)
    assert (table["mz"] > 0.999).tolist() == [False, False, False, True]
    assert table["nodes"][-1] < table["nodes"][:-1].min()
    assert fm.snapshots(folder)[1].average("soft")[2] == pytest.approx(table["soft_z"][1])


@pytest.mark.long
@pytest.mark.on_two
def test_what_cannot_adapt_is_refused():
    grid = fm.System(fm.Grid((4 * NM,) * 3, (2, 2, 2)), MS, ALPHA, m=(1, 0, 0))
    (hot := wire()).add(fm.Thermal(300))
    for call, message in (
        (lambda: fm.adapt(grid), "a Grid has one cell size"),
        (lambda: fm.evolve(grid, 1e-12, adapt=True), "a Grid has one cell size"),
        (lambda: fm.adapt(wire().mesh), "takes a System"),
        (lambda: fm.adapt(wire(), tol=1e-20), "a relative error"),
        (lambda: fm.adapt(wire(), max_nodes=0), "max_nodes"),
        (lambda: fm.adapt(hot), "Thermal is a torque"),
        (lambda: fm.evolve(hot, 1e-12, adapt=True), "cannot be used with Thermal"),
        (lambda: fm.evolve(wire(), 1e-12, adapt=True, window=True), "window= or adapt="),
        (lambda: fm.evolve(wire(), 1e-12, adapt="yes"), "adapt must be True"),
        (lambda: fm.hysteresis(wire(), B=[(0, 0, 0)], adapt={"nodes": 9}), "max_nodes"),
    ):
        with pytest.raises(fm.InputError, match=message):
            call()
