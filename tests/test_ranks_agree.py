"""Short runs give the same on all ranks together as on one alone.

The physics behind each is checked at length on one rank, in the file that its name points to.
"""

import numpy as np
import pytest
from helpers import MS, NM, A, twisted
from mpi4py import MPI

import femag as fm

pytestmark = pytest.mark.parallel
K = 5.2e5
BOXES = {"mesh": fm.shapes.box, "grid": fm.Grid}
METAL = fm.Conductor.from_valet_fert(2e-7, 5 * NM, 0.5, lambda_J=2 * NM, theta=0.1)


def assert_ranks_agree(run, tol):
    """Each column of the table that `run(comm)` returns must agree, to a share of its size."""
    alone, together = run(MPI.COMM_SELF), run(MPI.COMM_WORLD)
    assert alone.columns == together.columns
    for name in alone:
        floor = {"1": 1, "A/m": MS, "J": np.abs(alone["E"]).max()}.get(alone.units[name], 0)
        size = max(np.abs(alone[name]).max(), floor)
        np.testing.assert_allclose(together[name], alone[name], 0, tol * size, err_msg=name)
    return alone


def wire(comm, kind, **options):
    """A magnetic wire that carries a current."""
    mesh = BOXES[kind]((16 * NM, 4 * NM, 2 * NM), (8, 2, 1), comm=comm)
    system = fm.System(mesh, MS, 0.1, m=twisted)
    contacts = [fm.Contact("xmin", voltage=0), fm.Contact("xmax", voltage=0.02)]
    system.add(transport := fm.SpinDiffusion({1: METAL}, contacts, **options))
    return system, transport


@pytest.mark.parametrize("kind", BOXES)
@pytest.mark.parametrize("live", ["Ms", "A"])
def test_ranks_agree_on_heating_with_live_parameters(kind, live):
    def run(comm):
        system, transport = wire(comm, kind)
        system.add(heat := fm.JouleHeating(transport, 30, 3e4, sinks={"xmin": 300}))
        share = 1 - heat.temperature / (3e4 if live == "Ms" else 2e3)
        system.add(fm.Exchange(A * share if live == "A" else A))
        if live == "Ms":
            system.Ms = MS * share
        return fm.evolve(system, 2e-13, 1e-13)

    assert assert_ranks_agree(run, 1e-3)["T_max"][-1] > 330


@pytest.mark.parametrize("kind", BOXES)
@pytest.mark.parametrize("dynamic", [False, True])
def test_ranks_agree_on_transport_that_turns_m(kind, dynamic):
    def run(comm):
        system, _ = wire(comm, kind, dynamic=dynamic)
        system.add(fm.Exchange(A))
        return fm.evolve(system, 4e-13, 2e-13)

    assert np.ptp(assert_ranks_agree(run, 1e-3)["my"]) > 1e-3


@pytest.mark.parametrize("stack", [fm.shapes.stack, fm.Grid.stack], ids=BOXES)
def test_ranks_agree_on_interfaces_that_pump(stack):
    def run(comm):
        mesh = stack({"metal": 2 * NM, "magnet": 2 * NM}, (8 * NM, 4 * NM), h=2 * NM, comm=comm)
        system = fm.System(mesh, {"magnet": MS}, 0.01, m=(1, 1, 0))
        law = fm.ValetFertInterface(("metal", "magnet"), r_b=5e-16, gamma=0.5, g_mix=6e14)
        contacts = [fm.Contact("xmin", current=0), fm.Contact("xmax", voltage=0)]
        conductors = {
            "metal": fm.Conductor.from_valet_fert(2e-7, 5 * NM, theta=0.1),
            "magnet": METAL,
        }
        system.add(
            fm.SpinDiffusion(conductors, contacts, interfaces=[law], pumping=True, dynamic=True)
        )
        system.add(fm.Exchange(A), fm.Zeeman(B=(0, 1, 0)))
        table = fm.evolve(system, 4e-13, 2e-13)
        return fm.Table({k: table[k] for k in ("E", "mx", "my", "mz", "V_xmin")}, table.units)

    assert assert_ranks_agree(run, 1e-2)["V_xmin"][-1] != 0


def test_ranks_agree_on_weak_drives_across_short_runs_and_a_resume(folder):
    def run(comm):
        output = folder / (f"rank{MPI.COMM_WORLD.rank}" if comm is MPI.COMM_SELF else "all")
        for ends in ([2e-11], [2e-11, 4e-11, 6e-11]):
            mesh = fm.shapes.box((200 * NM, 5 * NM, NM), (10, 1, 1), comm=comm)
            system = fm.System(mesh, MS, 0.3, m=fm.states.wall(5 * NM, -20 * NM))
            system.add(
                fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.Zeeman(B=(0, 0, 0.6))
            )
            for until in ends:
                fm.evolve(system, until, adapt=0.02, output=output, resume=True)
        table = fm.Table.read(output)
        return fm.Table({name: table[name] for name in ("t", "E", "mz")}, table.units)

    assert np.ptp(assert_ranks_agree(run, 2e-3)["mz"]) > 0.05


def with_defect(comm):
    parts = {
        "bar": fm.solids.box((20 * NM, 4 * NM, NM)).repeat((3, 1), 20 * NM),
        "defect": fm.solids.box((10 * NM, 4 * NM, NM)),
    }
    system = fm.System(fm.Mesh.from_solids(parts, 20 * NM, comm=comm), MS, 0.5, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy({"bar": K, "defect": 0}, (0, 0, 1)))
    return system


@pytest.mark.filterwarnings("ignore:adapt cannot vouch for spin waves")
def test_ranks_agree_on_switching_in_a_ramp():
    def run(comm):
        system = with_defect(comm)
        system.add(fm.Zeeman(B=lambda t: np.multiply((0.1, 0, -1), min(t / 5e-12, 1))))
        table = fm.evolve(system, 2e-11, 1e-11, adapt=0.02)
        return fm.Table({name: table[name] for name in ("E", "mx", "mz")}, table.units)

    assert assert_ranks_agree(run, 2e-3)["mz"][-1] < 0.99


def test_ranks_agree_on_switching_in_a_sweep():
    def run(comm):
        fields = -np.outer(np.arange(0.5, 0.9, 0.04), (0.05, 0, 1))
        table = fm.hysteresis(with_defect(comm), B=fields, adapt=0.02)
        return fm.Table({name: table[name] for name in ("E", "mz")}, table.units)

    mz = assert_ranks_agree(run, 2e-3)["mz"]
    assert mz[0] > 0.9 > -0.9 > mz[-1]


def test_a_transport_in_two_systems_shows_the_one_that_computed_last():
    first, transport = wire(MPI.COMM_WORLD, "grid")
    second = fm.System(first.mesh, MS, 0.1, m=(0, 0, 1))
    second.add(transport)
    for system in first, second, first:
        system.energy()
        assert transport.last_magnet() is system.magnet
