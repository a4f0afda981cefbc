"""A system with sublattices: its attributes, its tables and files, its ranks, and bad input."""

import copy

import numpy as np
import pytest
from crystals import A12, STACKS, WIDTH, A, J, K, M, biased_film, block, crystal, on_both
from helpers import NM, twisted
from mpi4py import MPI
from test_ranks_agree import assert_ranks_agree

import femag as fm

pytestmark = pytest.mark.parallel


@on_both
def test_each_sublattice_has_its_own_state_and_material(kind):
    sublattices = {"Fe": fm.Sublattice(M, 0.02), "Gd": fm.Sublattice(3e5, gamma=2e5)}
    system = fm.System(block(kind), alpha=0.1, sublattices=sublattices)
    system["Fe"].m = (0, 0, 2)
    with pytest.raises(fm.InputError, match="missing for the sublattice 'Gd'"):
        system.moment()
    system["Gd"].m = (0, 1, 0)
    assert system.sublattices == ("Fe", "Gd")
    assert system.alpha == {"Fe": 0.02, "Gd": 0.1}
    assert system.neel.average() == pytest.approx([0, -0.5, 0.5])
    system["Gd"].Ms = 1e5
    system["Gd"].alpha = 0.3
    assert (system["Gd"].Ms, system["Gd"].alpha, system["Fe"].alpha) == (1e5, 0.3, 0.02)
    assert system.moment() / (32 * NM**3) == pytest.approx([0, 1e5, M])
    assert system["Fe"].moment() / (32 * NM**3) == pytest.approx([0, 0, M])
    saved = system.m
    twin = copy.copy(system)
    system.m = {"Fe": (1, 0, 0), "Gd": (1, 0, 0)}
    assert twin["Gd"].m.average() == pytest.approx([0, 1, 0])
    for same in saved, saved.gather():
        system.m = same
        assert np.abs(system.m - saved).max() < 1e-15


def test_a_single_sublattice_is_a_plain_magnet():
    system = fm.System(block("grid"), alpha=0.1, sublattices={"a": fm.Sublattice(M)})
    system.m = (1, 0, 1)
    system.add(fm.Zeeman(B=(0, 0, 1), on="a"))
    assert system.Ms == system["a"].Ms == M
    assert fm.evolve(system, 1e-9)["mz"][-1] > 0.999
    assert system["a"].m.at((0, 0, 0))[2] > 0.999


@on_both
def test_the_neel_vector_can_be_assigned_in_any_form(kind):
    system = crystal(block(kind, (4, 3, 1), periodic="x"))
    rng = np.random.default_rng(0)
    forms = [twisted, fm.states.skyrmion(3 * NM), lambda x: rng.normal(size=x.shape), {1: twisted}]
    for value in [*forms, system["a"].m]:
        system.neel = value
        assert np.abs(system["a"].m + system["b"].m).max() < 1e-12


@on_both
def test_a_dict_may_go_by_sublattices_and_one_may_be_fixed(kind):
    system = crystal(block(kind), neel=(1, 0, 1), fixed="b", alpha=0.5)
    system.add(fm.Zeeman(B={"a": (0, 50, 0)}))
    fm.evolve(system, 2e-11)
    assert system["b"].m.average() == pytest.approx([-(0.5**0.5), 0, -(0.5**0.5)])
    assert system["a"].m.average()[1] == pytest.approx(50 / np.hypot(50, 100), abs=0.002)


@on_both
def test_positions_and_charges_take_the_neel_vector(kind):
    centre = 4 * NM, -2 * NM, 0
    system = crystal(block(kind, (24, 24, 1)), fm.states.skyrmion(10 * NM, center=centre))
    charge = fm.skyrmion_number(system)
    assert abs(charge) == pytest.approx(1, abs=0.02)
    assert fm.skyrmion_number(system["b"]) == pytest.approx(-charge)
    assert fm.skyrmion_position(system) == pytest.approx(centre, abs=0.1 * NM)


@on_both
def test_tables_records_and_files_hold_each_sublattice(kind, folder):
    system = biased_film(kind, h=2 * NM)
    system["f"].m = (1, 1, 0)
    low, high = system.mesh.bounds[:, 2]
    line = np.linspace((0, 0, low + NM), (0, 0, high - NM), 26)
    table = fm.evolve(system, 1e-12, 5e-13, snapshots=5e-13, record={"z": line}, output=folder)
    for name in "fab":
        last = [table[f"m{axis}_{name}"][-1] for axis in "xyz"]
        assert last == pytest.approx(system[name].m.average())
        stored = fm.Field.read(folder, system.mesh, name=f"m_{name}")
        assert np.abs(stored - system[name].m).max() == 0
    assert [table[f"n{axis}"][-1] for axis in "xyz"] == pytest.approx(system.neel.average())
    assert table["Mx"][-1] * 208 * NM**3 == pytest.approx(system.moment()[0], 1e-9, 0)
    assert table.records["z"][-1, 3] == pytest.approx(system.neel.at(line[3]))
    assert table.records["z_b"][-1, 3] == pytest.approx(system["b"].m.at(line[3]))
    assert np.isnan(table.records["z_f"][-1, 3]).all()
    assert fm.snapshots(folder)[-1].at(line[3]) == pytest.approx(system.neel.at(line[3]))
    system.m.save(folder / "all.vtu")
    assert fm.Field.read(folder / "all.vtu", system.mesh, name="m_b").average()[0] < -0.99


def test_pictures_show_the_neel_vector(folder):
    system = crystal(block("grid", (8, 8, 1)), neel=fm.states.vortex())
    figure = system.m.plot(folder / "m.png", component="x")
    assert "neel" in "".join(ax.get_title() + ax.get_ylabel() for ax in figure.axes)
    fm.evolve(system, 1e-13, snapshots=5e-14, output=folder / "run")
    fm.animate(folder / "run", folder / "run.gif")
    assert (folder / "run.gif").stat().st_size > 1000


def test_a_spectrum_of_the_neel_vector_refuses_a_folded_resonance():
    system = crystal(block("grid", (1, 1, 1)), neel=(0.01, 0, 1), alpha=1e-4)
    table = fm.evolve(system, 2e-10, every=2.5e-12)
    with pytest.raises(fm.InputError, match="every"):
        table.spectrum("nx")


@on_both
def test_a_resume_goes_on_with_all_sublattices(kind, folder):
    def run(until, **options):
        system = biased_film(kind, h=2 * NM)
        system["f"].m = (1, 1, 0)
        system.add(fm.Thermal(50, seed=3))
        return fm.evolve(system, until, 1e-13, **options)

    run(2e-13, output=folder)
    resumed, whole = run(4e-13, output=folder, resume=True), run(4e-13)
    assert resumed["my_b"] == pytest.approx(whole["my_b"], abs=1e-10)
    other = biased_film(kind, h=2 * NM, on=("f", "b"))
    other.add(fm.Thermal(50, seed=3))
    with pytest.raises(fm.InputError, match="on of term interface_exchange"):
        fm.evolve(other, 4e-13, 1e-13, output=folder, resume=True)


@on_both
@pytest.mark.parametrize("method", ["rk4", "tangent-plane"])
def test_ranks_agree_on_a_ferromagnet_on_a_ferrimagnet(kind, method):
    def run(comm):
        layers = {"low": 4 * NM, "high": 2 * NM}
        mesh = STACKS[kind](layers, (12 * NM, 4 * NM), h=2 * NM, comm=comm)
        sublattices = {"a": fm.Sublattice(M, m=twisted), "b": fm.Sublattice({"low": 3e5})}
        system = fm.System(mesh, alpha=0.1, sublattices=sublattices)
        system["b"].m = lambda x: np.negative(twisted(x))
        system.add(fm.Exchange(A), fm.SublatticeExchange(J, A=A12, d=(0, 1e6, 0)), fm.Demag())
        system.add(fm.InterfaceExchange(-1e-3, ("high", "low"), on=("a", "b")), fm.BulkDMI(1e-3))
        return fm.evolve(system, 1e-12, 5e-13, method=method)

    assert np.ptp(assert_ranks_agree(run, 1e-3)["nx"]) > 1e-2


@pytest.mark.long
@pytest.mark.on_two
def test_a_mesh_adapts_to_an_antiferromagnets_wall():
    mesh = fm.shapes.box((160 * NM, 4 * NM, 4 * NM), cells=(40, 1, 1))
    system = crystal(mesh, fm.states.wall(WIDTH))
    system.add(fm.Demag())
    fm.minimize(system, keep_symmetry=True)
    ground = (J - 2 * K) * 2560 * NM**3
    exact = 8 * K * WIDTH * 16 * NM**2
    estimate = fm.estimate_error(system)
    assert estimate.excess == pytest.approx(system.energy() - ground - exact, rel=0.35, abs=0)
    fine = fm.adapt(system, tol=0.002)
    assert fine.energy() - ground == pytest.approx(exact, rel=0.002, abs=0)


@pytest.mark.long
def test_an_adapting_mesh_follows_an_antiferromagnets_wall():
    mesh = fm.shapes.box((320 * NM, 8 * NM, 2 * NM), cells=(40, 1, 1))
    system = crystal(mesh, fm.states.wall(WIDTH), alpha=0.1)
    system.add(fm.Zeeman(B={"a": (0, 0, 0.1), "b": (0, 0, -0.1)}))
    table = fm.evolve(system, 4e-11, 1e-11, adapt=True, columns={"wall": fm.wall_position})
    assert np.diff(table["wall_x"])[-1] / 1e-11 == pytest.approx(1466, rel=0.01)


def test_the_estimate_on_a_grid_counts_the_stiffness_between_the_sublattices():
    system = crystal(block("grid", (40, 1, 1), 4 * NM), fm.states.wall(WIDTH))
    fm.minimize(system, keep_symmetry=True)
    excess = system.energy() - (J - 2 * K) * 2560 * NM**3 - 8 * K * WIDTH * 16 * NM**2
    assert fm.estimate_error(system).excess == pytest.approx(excess, rel=0.2, abs=0)


def test_an_exchange_field_of_100_T_draws_no_warning():
    system = crystal(block("grid", (1, 1, 1)))
    assert fm.hysteresis(system, B=[(150, 0, 0), (250, 0, 0)])["mx"] == pytest.approx(
        [150 / 200.5, 1], rel=1e-5
    )


def afm():
    return crystal(block("grid", comm=MPI.COMM_SELF))


def plain():
    return fm.System(block("grid", comm=MPI.COMM_SELF), M, m=(0, 0, 1))


def too_stiff():
    system = crystal(block("grid", (8, 1, 1), 0.2 * NM))
    system.terms[2].A = -5 * A
    fm.minimize(system)


BAD = [
    (lambda: afm()["c"], "unknown sublattice 'c'"),
    (lambda: afm().m["c"], "unknown sublattice 'c'"),
    (lambda: plain()["a"], "no sublattices"),
    (lambda: plain().neel, "no two sublattices"),
    (lambda: afm().add(fm.Zeeman(B=(0, 0, 1), on="c")), "unknown sublattice 'c'"),
    (lambda: plain().add(fm.Demag(on="a")), "unknown sublattice 'a'"),
    (lambda: fm.Exchange(A, on=1), "on must be the name"),
    (lambda: afm().add(fm.Exchange({"c": A})), "the sublattices are"),
    (lambda: afm().add(fm.SublatticeExchange(J, ("a", "c"))), "unknown sublattice 'c'"),
    (lambda: fm.SublatticeExchange(J, ("a", "a")), "with itself"),
    (lambda: afm().add(fm.SublatticeExchange(J, on="a")), "with itself"),
    (lambda: plain().add(fm.SublatticeExchange(J)), "needs two sublattices"),
    (lambda: biased_film("grid").add(fm.SublatticeExchange(J, ("f", "a"))), "no cell in common"),
    (lambda: biased_film("grid", on=("a", "b")), "nothing to couple"),
    (lambda: setattr(afm(), "m", (0, 0, 1)), "m is ambiguous"),
    (lambda: setattr(afm(), "m", afm()["a"].m), "m is ambiguous"),
    (lambda: setattr(afm(), "m", {"a": (0, 0, 1)}), "m is ambiguous"),
    (lambda: setattr(afm(), "m", {"a": (0, 0, 1), "c": (0, 0, 1)}), "unknown sublattice 'c'"),
    (lambda: setattr(afm(), "Ms", M), "Ms is ambiguous"),
    (lambda: setattr(afm()["a"], "ms", M), "unknown attribute"),
    (lambda: setattr(biased_film("grid"), "neel", (1, 0, 0)), "only to two"),
    (lambda: setattr(plain(), "m", afm().m), "a value for each of the sublattices"),
    (lambda: afm().m.at((0, 0, 0)), "a value for each of the sublattices"),
    (lambda: fm.energy_path(afm(), [(0, 0, 1), (1, 0, 0)]), r"states\[0\] is ambiguous"),
    (lambda: fm.System(block("grid"), M, sublattices={"a": fm.Sublattice(M)}), "exactly one"),
    (lambda: fm.System(block("grid"), sublattices={"a": M}), "must be a dict"),
    (lambda: fm.System(block("grid"), sublattices={"a/b": fm.Sublattice(M)}), "letters"),
    (lambda: crystal(block("grid"), Ms=(M, 0)), "sublattice 'b' = 0 is zero everywhere"),
    (too_stiff, "waves on these cells"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(fm.InputError, match=message):
        call()


def film_on_a_crystal(kind, side=2 * NM):
    mesh = STACKS[kind]({"afm": 4 * NM, "film": 2 * NM}, (side, side), h=2 * NM)
    sublattices = {name: fm.Sublattice({"afm": M}) for name in "ab"}
    system = fm.System(mesh, alpha=0.1, sublattices=sublattices | {"f": fm.Sublattice({"film": M})})
    system.m = {("a", "f"): (1, 0, 0), "b": (-1, 0, 0)}
    return system


@on_both
def test_a_films_charge_is_not_blended_with_the_crystal_below(kind, folder):
    system = film_on_a_crystal(kind, 40 * NM)
    skyrmion = fm.states.skyrmion(8 * NM)
    system.m = {"a": lambda x: -skyrmion(x), ("b", "f"): skyrmion}
    charges = [fm.skyrmion_number(system, region) for region in ("film", "afm")]
    assert charges == pytest.approx([-1, 1], abs=0.01)
    fm.evolve(system, 1e-15, output=folder, snapshots=1e-15)
    for name, field in ("neel", system.m.order()), ("m_f", system["f"].m):
        found = fm.Field.read(folder, system.mesh, name=name)
        assert found.average("film") == pytest.approx(field.average("film"), abs=1e-6)


@on_both
def test_the_remanence_of_a_film_does_not_count_the_crystal_below(kind):
    system = film_on_a_crystal(kind)
    system.add(fm.Exchange(A), fm.SublatticeExchange(J), fm.UniaxialAnisotropy(K, (1, 0, 0)))
    loop = fm.hysteresis(system, B=np.outer([0.1, 0, -0.1], (1, 0, 0)))
    assert loop.remanence == pytest.approx(1, abs=1e-3)


def test_dicts_and_functions_that_would_be_misread_are_refused():
    system = film_on_a_crystal("mesh")
    with pytest.raises(fm.InputError, match="belongs to a pair"):
        system.add(fm.SublatticeExchange({"b": J}))
    with pytest.raises(fm.InputError, match="alpha is ambiguous"):
        system.alpha = {"a": 0.2}
    system.alpha = {"f": 0.01, ("a", "b"): 0.2}
    assert {name: system[name].alpha for name in system} == {"a": 0.2, "b": 0.2, "f": 0.01}
    stepped = crystal(block("mesh", (2, 2, 2)), Ms=(M, lambda x: M * (1 + (x[2] > 0))))
    with pytest.raises(fm.InputError, match="jumps within one region"):
        stepped.add(fm.Demag())
