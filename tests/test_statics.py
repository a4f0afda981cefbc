"""Minimisation, hysteresis and energy paths."""

import re

import numpy as np
import pytest
import ufl
from helpers import K_B, MS, MU0, NM, WORLD, A, cube
from scipy.optimize import brentq

import femag as fm
from femag.demos import cubic_loops
from femag.formats.series import read as read_series
from femag.optimize import landscape
from femag.optimize.recent_fields import RecentFields

pytestmark = pytest.mark.parallel
KU = 2e5
HK = 2 * KU / (MU0 * MS)
BARRIER = KU * (4 * NM) ** 3


def grain(m=(0, 0, 1)):
    system = fm.System(cube(), MS, m=m)
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(KU, (0, 0, 1)))
    return system


@pytest.mark.long
@pytest.mark.parametrize("method", [None, "bb"])
def test_the_minimiser_stays_in_the_nearest_minimum(method):
    system = grain()
    system.add(fm.Zeeman(H=-0.49 * HK * np.sqrt([0.5, 0, 0.5])))
    result = fm.minimize(system, method, tol=1e-2)
    theta = brentq(lambda a: np.sin(2 * a) / 2 - 0.49 * np.sin(a + np.pi / 4), 0, np.pi / 4)
    assert system.m.average() == pytest.approx([-np.sin(theta), 0, np.cos(theta)], abs=1e-5)
    assert result.converged
    assert "below tol" in result.reason
    assert system.max_torque() == pytest.approx(result.max_torque, abs=1e-6)
    assert result.max_torque <= 1e-2


@pytest.mark.parametrize("method", [None, "bb"])
@pytest.mark.parametrize(("field", "start", "end"), [(-0.99, 1, 1), (-1.01, 1, -1), (0, 0, None)])
def test_the_minimiser_does_not_rest_on_a_saddle(method, field, start, end):
    system = grain((1 - start, 0, start))
    system.add(fm.Zeeman(H=(0, 0, field * HK)))
    fm.minimize(system, method)
    mz = system.m.average()[2]
    assert (abs(mz) if end is None else mz) == pytest.approx(end or 1)


@pytest.mark.long
@pytest.mark.on_two
def test_both_methods_find_one_state_and_the_default_is_the_faster():
    results, states = [], []
    system = fm.System(fm.shapes.box((100 * NM, 25 * NM, 3 * NM), cells=(20, 5, 1)), MS)
    system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=(0, 0.03, 0)))
    for method in (None, "bb"):
        system.m = (1, 0.25, 0.1)
        results.append(fm.minimize(system, method))
        states.append(system.m.gather()[1])
    assert states[0] == pytest.approx(states[1], abs=1e-4)
    assert results[0].evaluations < results[1].evaluations / 3


@pytest.mark.long
@pytest.mark.on_two
def test_a_large_system_saves_memory_and_finds_the_same_minimum(monkeypatch):
    def minimum():
        grid = fm.Grid((60 * NM, 30 * NM, 6 * NM), h=3 * NM)
        system = fm.System(grid, MS, m=(1, 0.8, 0.3))
        system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=(0, 0.02, 0)))
        assert fm.minimize(system, tol=1e-4).converged
        return system.m.gather()[1]

    usual = minimum()
    monkeypatch.setattr(landscape, "_LARGE", 0)
    assert minimum() == pytest.approx(usual, abs=1e-7)


def test_a_minimiser_that_stops_early_says_so():
    system = grain((1, 0, 1))
    system.add(fm.Zeeman(B=(0.01, 0.02, 0)))
    before = system.energy()
    with pytest.warns(fm.FemagWarning, match="max_iterations = 1"):
        assert not fm.minimize(system, max_iterations=1).converged
    with pytest.raises(fm.ConvergenceError, match="raise tol"):
        fm.minimize(system, tol=1e-30)
    assert system.energy() < before
    assert system.max_torque() < 1


@pytest.mark.long
def test_a_loop_has_its_coercivity_remanence_and_files(folder):
    system, direction = grain(), np.array([0.5, 0, 0.75**0.5])
    fields = fm.field_loop(MU0 * HK * direction, steps=100)
    loop = fm.hysteresis(system, B=fields, output=folder, snapshots=100)
    assert len(loop) == len(fm.Table.read(folder)) == 201
    assert loop.coercivity / HK == pytest.approx(
        (0.5 ** (2 / 3) + 0.75 ** (1 / 3)) ** -1.5, abs=0.01
    )
    assert loop.remanence == pytest.approx(direction[2], abs=1e-5)
    assert loop["E_sweep"] / (-MS * 64 * NM**3) == pytest.approx(loop["B"] * loop["m"], abs=1e-9)
    assert loop["Hx"] * MU0 == pytest.approx(fields[:, 0])
    assert [t for t, _ in read_series(folder / "snapshots.pvd")] == [0, 100, 200]
    assert len(system.terms) == 2


@pytest.mark.long
@pytest.mark.on_two
def test_bad_sweeps_are_refused():
    with pytest.raises(fm.InputError, match=r"H must be real numbers of shape \(n, 3\)"):
        fm.hysteresis(grain(), H=[1e4, 2e4, 3e4])
    with pytest.raises(fm.InputError, match="never passes through zero"):
        _ = fm.hysteresis(grain(), B=[(0, 0, 0.1), (0, 0, -0.1)]).coercivity


@pytest.mark.parametrize("method", ["string", "neb"])
def test_a_path_climbs_to_the_saddle_between_its_images(method, folder):
    system = grain()
    system.add(fm.Zeeman(H=(0.3 * HK, 0, 0)))
    path = fm.energy_path(system, [(0, 0, 1), (1, 1, 0.3), (0, 0, -1)], 6, method, output=folder)
    assert path.barrier / BARRIER == pytest.approx(0.49, rel=1e-4)
    assert path.images[path.energies.argmax()].average() == pytest.approx([1, 0, 0], abs=3e-3)
    assert path.lifetime(300, 1e-10) == pytest.approx(
        1e-10 * np.exp(path.barrier / (K_B * 300)), abs=0
    )
    assert system.m.average() == pytest.approx([0, 0, 1])
    assert np.array_equal(fm.Table.read(folder / "path.tsv")["E"], path.energies)


@pytest.mark.long
@pytest.mark.parametrize("method", ["string", "neb"])
def test_weighting_draws_images_to_the_top(method):
    states = [(0, 0, 1), (1, 0, 0), (0, 0, -1)]
    gaps = np.diff(fm.energy_path(grain(), states, 9, method, weighting=3).distances)
    assert gaps[3] < 0.7 * gaps[0]


@pytest.mark.long
@pytest.mark.on_two
def test_opposite_states_need_one_between_them():
    with pytest.raises(fm.InputError, match="opposite.*put a state between"):
        fm.energy_path(grain(), [(0, 0, 1), (0, 0, -1)])
    with pytest.raises(fm.InputError, match="one and the same minimum"):
        fm.energy_path(grain(), [(0, 0.1, 1), (0.1, 0, 1)])


class Sixth(fm.EnergyTerm):
    K = fm.Parameter("J/m^3")

    def density(self, m, K):
        return -K * m[2] ** 6 + K * ufl.exp(m[1] ** 2)


@pytest.mark.long
def test_a_users_term_works_with_every_driver():
    system = fm.System(cube(), MS, alpha=1, m=(1, 0.2, 2))
    system.add(fm.Exchange(A), Sixth(KU))
    assert fm.evolve(system, 1e-10)["mz"][-1] == pytest.approx(1, abs=1e-3)
    path = fm.energy_path(system, [(0, 0, 1), (1, 0.2, 0), (0, 0, -1)], images=7)
    assert path.barrier / BARRIER == pytest.approx(1, rel=1e-3)
    sweep = fm.hysteresis(system, H=[(0, 0, -h * HK) for h in (2.9, 3.1)])
    assert sweep["mz"] == pytest.approx([1, -1])


@pytest.mark.long
@pytest.mark.parametrize("method", ["lbfgs", "bb"])
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 142, 294])
def test_a_cubic_grain_jumps_to_the_well_that_gradient_flow_reaches(method, seed):
    """Seed 0 is a jump that lands in another well if steps cut corners. The last two pass within
    1e-4 of an instability.
    """
    found, wanted = cubic_loops.loop(seed, method, WORLD)
    assert found == pytest.approx(wanted, abs=0.01)


@pytest.mark.long
def test_a_turning_field_has_a_torque_curve_and_no_coercivity():
    """At rest, the field's torque balances the anisotropy's, which is K V sin 2θ."""
    angles = np.linspace(0, 2 * np.pi, 25)
    fields = 4 * HK * np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    sweep = fm.hysteresis(grain(), H=fields)
    assert sweep["angle"] == pytest.approx(angles)
    theta = np.arctan2(sweep["mx"], sweep["mz"])
    assert sweep["torque"] / BARRIER == pytest.approx(np.sin(2 * theta), abs=1e-4)
    for name in ("coercivity", "remanence"):
        with pytest.raises(fm.InputError, match=f"no {name}"):
            getattr(sweep, name)
    biased = fm.hysteresis(grain(), H=fm.field_loop((0, 0, HK), 40) + np.array([0.5 * HK, 0, 0]))
    assert "torque" not in biased.columns
    with pytest.warns(fm.FemagWarning, match="coercivity of .* is uncertain by"):
        assert biased.coercivity > 0


@pytest.mark.long
def test_the_hint_for_a_second_anisotropy_constant_converts_it():
    K1, K2 = KU, 0.3 * KU
    with pytest.raises(fm.InputError, match="sin⁴θ") as caught:
        fm.UniaxialAnisotropy(Ku1=K1, K2=K2, axis=(0, 0, 1))
    hint = re.search(r"write (.*?) for", str(caught.value))[1]
    term = eval(f"fm.UniaxialAnisotropy({hint}, axis=(0, 0, 1))", {"fm": fm, "K1": K1, "K2": K2})
    system, energies = fm.System(cube(), MS, m=(0, 0, 1)), []
    system.add(term)
    for system.m in (0, 0, 1), (1, 0, 1):
        energies.append(system.energy() / system.mesh.volume())
    assert np.ptp(energies) == pytest.approx(K1 / 2 + K2 / 4)


@pytest.mark.parametrize("make", [fm.shapes.box, fm.Grid], ids=["mesh", "grid"])
def test_the_flow_needs_few_demag_fields_and_each_errs_less_than_allowed(make, monkeypatch):
    errors, field = [], RecentFields.field

    def checked(self, m, allowed):
        found, doubt = field(self, m, allowed)
        landscape = self._landscape
        errors.append(landscape.distance(found - landscape.field(m)) / allowed)
        return found, doubt

    monkeypatch.setattr(RecentFields, "field", checked)
    system = fm.System(make((48 * NM, 24 * NM, 6 * NM), (12, 6, 2)), MS, m=(1, 0.1, 0))
    system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=(-0.3, 0.03, 0)))
    fm.minimize(system)
    assert system.m.average()[0] < -0.98
    assert max(errors) < 1
    assert np.mean(np.array(errors) > 1e-6) > 0.5
