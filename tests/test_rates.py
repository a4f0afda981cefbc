"""Thermal rates, against Brown's Fokker-Planck equation, closed forms and counted reversals."""

import numpy as np
import pytest
from crystals import BOXES, block, crystal
from mpi4py import MPI
from single_spins import AXIAL, BK, KT, MS, K, T, spin

import femag as fm
from femag.rates import stationary, turnover

pytestmark = pytest.mark.parallel
on_both = pytest.mark.parametrize("kind", BOXES)
A = 1e-11
WALL = np.sqrt(A / K)


@on_both
@pytest.mark.parametrize(
    ("sigma", "h", "alpha", "exact", "limit"),
    [
        (20, 0, 0.1, 42.97, 0.08),
        (40, 0.3, 1, 38.49, 0.08),
        (40, 0.3, 0.1, 41.63, 0.08),
        (40, 0.3, 0.01, 17.5, 0.2),
    ],
)
def test_a_uniaxial_spin_has_browns_rate(kind, sigma, h, alpha, exact, limit):
    system = spin(kind, sigma, alpha)
    system.add(fm.Zeeman(B=(h * BK, 0, 0)))
    path = fm.energy_path(system, AXIAL)
    rate = path.rate(T)
    assert 2 * rate == pytest.approx(exact, abs=min(limit * exact, 2 * rate.error))
    assert path.lifetime(T) * rate == pytest.approx(1)


@on_both
def test_a_cubic_spin_has_browns_rate(kind):
    system = spin(kind, 60, 1, fm.CubicAnisotropy(K))
    assert 4 * fm.energy_path(system, AXIAL[:2]).rate(T) == pytest.approx(7478, rel=0.08)


def langer(first, second, well, barrier):
    """Return a spin's rate over one saddle at α = 1, from its curvatures in tesla."""
    growth = 1.76085963e11 * (np.sqrt((second - first) ** 2 - 4 * first * second) - first - second)
    return growth / (8 * np.pi) * np.sqrt(well / -(first * second)) * np.exp(-barrier)


def biaxial(kind, length=None, cells=1):
    """Return a wire of w = A m'² - K mz² + K my², whose barrier is 40 kT."""
    length = length or 2 * WALL
    side = np.sqrt(40 * KT / K / length)
    system = fm.System(BOXES[kind]((length, side, side), (cells, 1, 1)), MS, 1, m=(0, 0, 1))
    system.add(fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.UniaxialAnisotropy(-K, (0, 1, 0), name="y"))
    system.add(fm.Exchange(A))
    return system


def test_both_saddles_count_and_a_wire_has_the_factor_of_its_modes():
    one, many = (fm.energy_path(biaxial("grid", cells=n), AXIAL).rate(T) for n in (1, 40))
    assert one == pytest.approx(2 * langer(-BK, BK, 2 * BK**2, 40), rel=0.04, abs=0)
    assert one.saddles == 2
    assert many / one == pytest.approx(2.5604, rel=0.02)


def test_saddles_that_follow_each_other_are_no_ways_side_by_side():
    """A cubic spin gets from z to -z through any of four wells, with two saddles on each way."""
    system = spin("grid", 120, 1, fm.CubicAnisotropy(K))
    rate = fm.energy_path(system, AXIAL).rate(T)
    # With a rate Γ over each saddle, it takes 1 / 4Γ and then 1 / 2Γ, and has to try twice.
    assert rate == pytest.approx(langer(-BK, BK / 2, BK**2, 30) / 1.5, rel=0.08, abs=0)


def cell(kind, comm=MPI.COMM_WORLD):
    mesh = BOXES[kind]((24e-9, 12e-9, 2e-9), (12, 6, 1), comm=comm)
    system = fm.System(mesh, 1e6, 0.02, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(9e5, (0, 0, 1)), fm.Demag())
    return system


@pytest.mark.long
@on_both
def test_the_sampled_determinant_agrees_with_the_exact_one(kind, monkeypatch):
    exact = fm.energy_path(cell(kind), AXIAL).rate(T)
    monkeypatch.setattr(stationary, "_MOST_DENSE", 0)
    assert fm.energy_path(cell(kind), AXIAL).rate(T) == pytest.approx(exact, rel=0.1, abs=0)


@pytest.mark.long
@on_both
def test_ranks_agree_on_a_rate(kind):
    alone, together = (
        fm.energy_path(cell(kind, comm), AXIAL).rate(T) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
    )
    assert together == pytest.approx(alone, rel=0.03, abs=0)


@on_both
def test_a_path_that_is_read_back_has_its_rate(kind, folder):
    first = fm.energy_path(spin(kind, 20, 0.1), AXIAL, output=folder)
    again = fm.energy_path(spin(kind, 20, 0.1), AXIAL, output=folder, resume=True)
    assert again.rate(T) == pytest.approx(first.rate(T), rel=1e-6)


@pytest.mark.long
def test_a_path_on_an_adapted_mesh_has_the_energy_of_a_wall(folder):
    mesh = BOXES["mesh"]((40e-9, 3e-9, 3e-9), (7, 1, 1))
    system = fm.System(mesh, MS, 0.1, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(1e6, (0, 0, 1)))
    for resume in False, True:
        path = fm.energy_path(system, AXIAL, adapt=True, output=folder / "path", resume=resume)
        assert path.barrier == pytest.approx(4 * np.sqrt(A * 1e6) * 9e-18, rel=0.01, abs=0)
    assert system.mesh is mesh


@pytest.mark.parametrize(("unit", "size"), [("kT", KT), ("eV", 1.602176634e-19)])
def test_a_path_is_drawn_in_a_unit(unit, size):
    figure = fm.energy_path(spin("grid", 20, 0.1), AXIAL).plot(unit=unit)
    assert figure.axes[0].lines[0].get_ydata().max() == pytest.approx(20 * KT / size, rel=1e-4)


@pytest.mark.parametrize(("sigma", "alpha", "message"), [(2, 0.1, "only 2 kT"), (20, 0, "alpha")])
def test_bad_input_names_its_cause(sigma, alpha, message):
    with pytest.raises(fm.InputError, match=message):
        fm.energy_path(spin("grid", sigma, alpha), AXIAL).rate(T)


def test_an_orbit_that_is_too_long_to_follow_has_the_loss_of_one_spin(monkeypatch):
    monkeypatch.setattr(turnover, "_MOST_WORK", 0)
    system = spin("grid", 40, 0.01)
    system.add(fm.Zeeman(B=(0.3 * BK, 0, 0)))
    rate = fm.energy_path(system, AXIAL).rate(T)
    assert rate == pytest.approx(17.5 / 2, abs=rate.error)
    assert rate.error < 0.4 * rate


def test_an_antiferromagnets_rate_vanishes_with_its_damping():
    def rate(alpha):
        system = crystal(block("grid", (1, 1, 1), 10e-9), alpha=alpha, K=5e4)
        states = [dict(zip(system.sublattices, (m, np.negative(m)), strict=True)) for m in AXIAL]
        return fm.energy_path(system, states).rate(T)

    assert rate(1e-6) / rate(1e-5) == pytest.approx(0.1, rel=0.2)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the cells do not resolve")
def test_a_wall_reverses_a_cell_as_often_as_noise_does():
    """Many like wires with a barrier of 11 kT lie side by side, without demag. About 50 reverse."""
    side = np.sqrt(11 * KT / (4 * np.sqrt(A * K)))
    length, cells, count = 5 * WALL, 8, 600

    def wires(count):
        rows = {"wires": lambda x: (np.round(x[1] / side) + count) % 2 == 1}
        size = length, (2 * count - 1) * side, side
        grid = fm.Grid(size, (cells, 2 * count - 1, 1), regions=rows)
        system = fm.System(grid, {"wires": MS}, 1, m=(0, 0, 1))
        system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)))
        return system

    rate = fm.energy_path(wires(1), AXIAL).rate(T)
    system = wires(count)
    system.add(fm.Thermal(T, seed=2))
    fm.evolve(system, 2e-9)  # A wall takes about 1 ns to cross.
    first = system.m.average()[2]
    fm.evolve(system, 2e-9 + 0.09 / rate)
    counted = np.log(first / system.m.average()[2]) / 0.18 * rate
    assert 1 / 1.5 < counted / rate < 1.5
