"""Models that are not what the user meant must give the right result, or say so."""

import math
import random

import numpy as np
import pytest
from helpers import CHARGE, HBAR, MS, MU0, NM, WORLD, A, bilayer, cube, means, solids, twisted
from scipy import interpolate

import femag as fm
from femag.core import parallel

pytestmark = pytest.mark.parallel


def warns(text):
    return pytest.warns(fm.FemagWarning, match=text)


def two_materials():
    mesh = fm.shapes.stack({"soft": 2 * NM, "gap": NM, "hard": 3 * NM}, size=(NM, NM), h=3 * NM)
    system = fm.System(mesh, {"soft": 1.7e6, "hard": 4e5}, 0.1, m=(0, 0, 1))
    system.add(fm.Exchange(1e-10), fm.UniaxialAnisotropy({"soft": 8.5e4, "hard": 2e5}, (0, 0, 1)))
    return system


@pytest.mark.long
@pytest.mark.on_two
def test_coercivity_and_remanence_are_those_of_the_moment():
    """The soft layer has 34/46 of the moment and 2/5 of the volume, and reverses at 0.1 T."""
    system = two_materials()
    fields = np.outer([0.5, 0, -0.099, -0.101, -0.5, 0], (0, 0, 1))
    loop = fm.hysteresis(system, B=fields, columns={"M": lambda _: 7})
    assert system.moment() / NM**3 == pytest.approx([0, 0, -2.2e6], abs=1e3)
    assert system.moment("hard") / NM**3 == pytest.approx([0, 0, 1.2e6], abs=1e3)
    assert MU0 * loop.coercivity == pytest.approx(0.1, abs=1e-3)
    assert loop.remanence == pytest.approx((1 + 22 / 46) / 2)
    assert [loop[name][-1] for name in ("m", "Mz", "M")] == pytest.approx([0.2, -4.4e5, 7])
    assert loop.units["Mz"] == "A/m"


@pytest.mark.parametrize("place", [{"thickness": 3 * NM}, {"surface": "zmax"}])
@pytest.mark.parametrize("radius", [10 * NM, 20 * NM])
def test_a_nanocontact_exerts_its_whole_torque(place, radius):
    def j(x):
        return 1e11 * (np.hypot(x[0], x[1]) < radius)

    mesh = fm.shapes.cylinder(30 * NM, 3 * NM, 4 * NM)
    for spelling in (j, lambda x, t: j(x)):
        system = fm.System(mesh, MS, m=(1, 0, 0))
        system.add(fm.Slonczewski(spelling, (0, 0, 1), 0.5, **place))
        exact = HBAR / CHARGE * 1e11 * 0.25 / (MU0 * MS) * np.pi * radius**2
        assert -system.field().average()[1] * mesh.volume() == pytest.approx(exact, 0.05, abs=0)


def test_a_torque_multiplies_its_parameters_within_each_region():
    system = fm.System(bilayer(), {(1, 2): MS}, m=(1, 0, 0))
    system.add(fm.SpinOrbitTorque({1: 1e12, 2: lambda t: -2e12}, (0, 0, 1), {1: 0.1, 2: 0.3}, NM))
    exact = HBAR / (2 * MU0 * CHARGE * MS * NM) * (3 * 1e11 - 2 * 6e11) / 5
    assert -system.field().average()[1] == pytest.approx(exact)


def off_the_magnet(x, t=0):
    return 1e-3 * (x[2] > 2 * NM)


@pytest.mark.parametrize(
    "term",
    [
        lambda: fm.SpinOrbitTorque({"cap": 1e12}, (0, 1, 0), 0.1, NM),
        lambda: fm.SpinOrbitTorque(1e12, (0, 1, 0), {"cap": 0.1}, NM),
        lambda: fm.SpinOrbitTorque({"soft": lambda t: 1e12}, (0, 1, 0), 0.1, NM, region="hard"),
        lambda: fm.Slonczewski({"soft": 1e12}, (0, 1, 0), {"hard": 0.5}, NM),
        lambda: fm.ZhangLi({"cap": (1e12, 0, 0)}, 0.5),
        lambda: fm.InterfaceDMI({"cap": 3e-3, "soft": 0}),
        lambda: fm.InterfaceDMI(lambda x: off_the_magnet(x)),
        lambda: fm.UniaxialAnisotropy(1e5, (0, 0, 1), Ku2={"cap": 1e4}),
        lambda: fm.DMI({"soft": np.eye(3)}, D={"hard": 1e-3}),
        lambda: fm.SurfaceAnisotropy({"hard": 1e-3}, "zmin"),
        lambda: fm.Zeeman(B=lambda x: (0, 0, 0.1 * (x[0] > 2))),
        lambda: fm.Thermal({"cap": 300}),
        lambda: fm.Oersted(lambda x: (1e12 * (x[2] > 2), 0, 0)),
    ],
)
def test_no_term_acts_nowhere_in_silence(term):
    with warns("acts nowhere"):
        fm.System(bilayer(), {(1, 2): MS}, m=(0, 0, 1)).add(term())


@pytest.mark.parametrize(
    ("alpha", "term"),
    [
        (0.1, lambda: fm.Zeeman(B=lambda x, t: (0, 0, off_the_magnet(x) * np.sin(1e12 * t)))),
        (0, lambda: fm.Thermal(300)),
        (0.1, lambda: fm.SpinDiffusion({3: fm.Conductor(D0=1e-3, tau_sf=1)}, j=(1e11, 0, 0))),
    ],
)
def test_a_run_finds_the_terms_that_will_not_act(alpha, term):
    system = fm.System(bilayer(), {(1, 2): MS}, alpha, m=(0, 0, 1))
    system.add(term())
    with warns("acts nowhere"):
        fm.evolve(system, 1e-13)


@pytest.mark.long
def test_terms_that_are_switched_off_or_differ_give_no_warning():
    system = fm.System(bilayer(), {(1, 2): MS}, 0.1, m=(0, 0, 1))
    system.add(fm.Exchange({1: A, 3: A}), fm.Exchange({2: A}), fm.InterfaceDMI({1: 0}))
    system.add(fm.Zeeman(B=(0, 0, 0)), fm.Zeeman(B=(0, 0, 0)), fm.Zeeman(B=(0, 0, 0.1)))
    system.add(*(fm.Zeeman(B=lambda x, t, k=k: (0, 0, k * (t > 1) * x[0])) for k in (1, 2)))
    system.add(fm.SpinOrbitTorque(0, (0, 1, 0), 0.1, NM))
    assert fm.evolve(system, 1e-13)["mz"] == pytest.approx(1)


@pytest.mark.parametrize(
    "term",
    [
        fm.Demag,
        lambda: fm.Exchange(A),
        lambda: fm.UniaxialAnisotropy(1e5, (0, 0, 1)),
        lambda: fm.Zeeman(B=lambda t: (0, 0, 0.1)),
    ],
)
@pytest.mark.filterwarnings("ignore:cells of")
def test_a_notebook_cell_that_runs_again_is_noticed(term):
    system = fm.System(cube(), MS, m=(0, 0, 1))
    system.add(term())
    with warns("already has .* notebook"):
        system.add(term())


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: fm.System(cube(), 1.0), "tesla"),
        (lambda: fm.System(bilayer(), {1: MS, 2: 800}), "emu/cm³"),
        (lambda: fm.System(cube(), MS).add(fm.Exchange(1.3e-6)), "erg/cm"),
        (lambda: fm.System(cube(), MS).add(fm.BulkDMI(3)), "mJ/m²"),
        (lambda: fm.System(cube(), MS).add(fm.DMI("D2d", D=3)), "mJ/m²"),
        (lambda: fm.System(bilayer(), {1: MS}, {3: 0.1}), "alpha of System is zero"),
        (lambda: fm.evolve(two_materials(), 0), "already, so evolve does nothing"),
    ],
)
def test_a_slip_of_units_or_times_is_named(make, text):
    with warns(text):
        make()


def test_a_field_in_amperes_per_metre_is_converted_for_b():
    source = fm.System(cube(), MS, m=(0, 0, 1))
    source.add(fm.Zeeman(H=(0, 0, 50)))
    system = fm.System(source.mesh, MS, m=(0, 0, 1))
    with warns("B is in T, but the field 'H_eff' is in A/m"):
        system.add(fm.Zeeman(B=source.field()))
    assert system.field().average() == pytest.approx([0, 0, 50])


def test_a_mask_with_a_sawtooth_edge_is_named():
    mesh = fm.shapes.box((20 * NM, 20 * NM, 2 * NM), (10, 10, 1))
    with warns("sawtooth"):
        fm.System(mesh, lambda x: MS * (np.hypot(x[0], x[1]) < 8 * NM))
    straight = fm.System(mesh, lambda x: MS * (x[0] < 0), m=(0, 0, 1))
    assert straight.moment()[2] / MS == pytest.approx(mesh.volume() / 2, 1e-9, 0)


@pytest.mark.parametrize(
    ("second", "text"),
    [
        (lambda occ: occ.addSphere(2, 2, 2, 1.2), "solids overlap"),
        (lambda occ: occ.addBox(3, 1, 1, 4, 2, 2), "solids overlap"),
        (lambda occ: occ.addCylinder(2, 2, 4, 0, 0, 2, 1.3), "touch without equal nodes"),
    ],
)
def test_solids_that_are_not_fragmented_are_named(second, text):
    with warns(f"{text}.*BooleanFragments"):
        solids(lambda occ: {"a": occ.addBox(0, 0, 0, 4, 4, 4), "b": second(occ)}, 1.5)
    apart = solids(
        lambda occ: {"a": occ.addBox(0, 0, 0, 4, 4, 4), "b": occ.addBox(1, 1, 4.01, 2, 2, 2)}, 1.5
    )
    assert apart.num_bodies == 2


L = 4 * NM
POINTWISE = [
    lambda x: (0, 0, np.exp(-(np.linalg.norm(x) ** 2) / L**2)),
    lambda x: (x[1] / L, 0, np.exp(-np.sum(x**2) / L**2)),
    lambda x: x / np.linalg.norm([x[0], x[1], L]),
    lambda x: (x[0] / L * (np.linalg.norm(x) < L), 0, 0),
    lambda x: (0, 0, float(np.linalg.norm(x - [2 * NM, NM, NM / 2]) < NM)),
    lambda x: (1, 0, 0) if x[0] < 0 else (0, math.cos(x[1] / L), 0),
    lambda x: (np.abs(x).max() / L, 0, 0),
    lambda x: np.cross([0, 0, 1], x / L),
    lambda x: (0, 0, 1) if np.linalg.norm([x[0] - 2 * NM, x[1] - 1.1 * NM]) < NM else x / L,
]


@pytest.mark.parametrize("function", POINTWISE)
def test_a_function_for_one_point_gives_its_values(function):
    def later(x, t):
        return np.sin(1e12 * t) * np.array(function(x))

    for given, t, factor in ((function, 0, 1), (later, 1e-12, np.sin(1))):
        system = fm.System(bilayer(), MS, 0.1, m=(0, 0, 1))
        system.add(fm.Zeeman(B=given))
        if t:
            fm.evolve(system, 1e-15)
        system.t = t
        points, H = system.field().gather()
        assert pytest.approx(factor * np.array([function(x) for x in points])) == MU0 * H


def test_random_functions_are_random_at_each_point_and_keep_their_seed():
    mesh = bilayer()
    spread = fm.System(mesh, MS, m=lambda x: [random.gauss() for _ in "xyz"]).m.gather()[1].std(0)
    assert spread == pytest.approx([3**-0.5] * 3, abs=0.15)
    seeded = fm.System(mesh, MS, m=lambda x: np.random.default_rng(1).normal(size=x.shape))
    assert seeded.m.gather()[1].std(0) == pytest.approx([3**-0.5] * 3, abs=0.15)
    used, fresh = np.random.default_rng(1), np.random.default_rng(1)
    system = fm.System(mesh, MS, m=lambda x: used.normal(size=x.shape))
    fresh.normal(size=(3, len(system.magnet.m)))
    assert used.random() == fresh.random()


def test_what_cannot_be_told_apart_shows_the_array_form():
    with warns("depends on the other points.*np.where"):
        fm.System(bilayer(), MS, m=lambda x: ((x[0] - x[0].min()) / NM, 1, 0))
    with warns("depends on the other points"):
        fm.System(bilayer(), MS, m=lambda x: (x[2] / x[2].std(), 1, 0))
    with pytest.raises(IndexError) as caught:
        fm.System(bilayer(), MS, m=lambda x: (x[3], 1, 0))
    assert "np.where" in caught.value.__notes__[0]
    mesh = bilayer()
    assert mesh.area(lambda x: x[2] > 3.4 * NM and x[0] > -1e-12) / NM**2 == pytest.approx(24)


@pytest.mark.parametrize(
    "make",
    [
        lambda t, y: interpolate.interp1d(t, y, axis=0),
        interpolate.CubicSpline,
        interpolate.PchipInterpolator,
        interpolate.make_interp_spline,
    ],
)
def test_an_interpolant_is_a_waveform(make):
    """A field that rises linearly turns a spin by γ ∫ H dt."""
    t = np.linspace(0, 1e-11, 5)
    system = fm.System(cube(), MS, 0, 2e5, m=(1, 0, 0))
    system.add(fm.Zeeman(H=make(t, np.outer(t, (0, 0, 1e17)))))
    assert means(fm.evolve(system, 1e-11))[-1] == pytest.approx([np.cos(1), np.sin(1), 0], abs=1e-3)
    with pytest.raises((fm.InputError, fm.FemagWarning), match="needed at"):
        fm.evolve(system, 2e-11)
    with pytest.raises(fm.InputError, match=r"lambda t: \(0, 0, f\(t\)\)"):
        fm.Zeeman(B=make(t, t))
    with pytest.raises(fm.InputError, match=r"lambda x: f\(x\[2\]\)"):
        fm.System(cube(), make(t, t))
    with warns("taken as a function of t"):
        fm.UniaxialAnisotropy(make(t, t), (0, 0, 1))


several = pytest.mark.skipif(WORLD.size == 1, reason="it takes several ranks")


@several
def test_what_differs_between_ranks_is_noticed():
    own, system = 0.1 * (1 + WORLD.rank), fm.System(bilayer(), MS, 0.1, m=twisted)
    with warns("B differs between the MPI ranks"):
        system.add(fm.Zeeman(B=(0, 0, own)))
    assert MU0 * system.field().average()[2] == pytest.approx(0.1)
    with warns("function for m differs"):
        system.m = lambda x: (own, x[0] / NM, 1)
    with pytest.raises(fm.InputError, match="until differs"):
        fm.evolve(system, own * 1e-12)
    with pytest.raises(fm.InputError, match="points differs"):
        system.m.at((own * NM, 0, 0))
    system.add(fm.Zeeman(B=lambda t: (np.sin(own * 1e12 * t), 0, 0)))
    with warns("function for B differs"):
        fm.evolve(system, 1e-13)


@several
def test_a_column_that_fails_on_one_rank_fails_on_all():
    def column(system):
        return system.m.average()[0] + 1 / (1 - WORLD.rank)

    with pytest.raises(ZeroDivisionError):
        fm.evolve(two_materials(), 1e-13, columns={"c": column})
    assert parallel.total(WORLD, 1) == WORLD.size
