"""Devices from their required arguments alone, against closed forms and laws."""

import shutil

import numpy as np
import pytest
import released_cuts
from helpers import CHARGE, GAMMA, MS, MU_B, NM, ROOT, on_root
from test_interfaces import BETA, COBALT, COPPER, LAMBDA, RHO, RHO_F, SPACER, T_F, VALVE, at_angle
from test_interfaces import stack as stack

import femag as fm

pytestmark = [pytest.mark.parallel, pytest.mark.long]
VF = fm.Conductor.from_valet_fert
MAGNETS, METALS = ("a", "b"), ("bottom", "spacer", "top")


def ends(current=1e-6):
    return [fm.Contact("zmin", voltage=0), fm.Contact("zmax", current=current)]


def valve(mesh, magnet=COBALT, metal=COPPER, **options):
    system = fm.System(mesh, {MAGNETS: MS}, 0.01, GAMMA, at_angle(0))
    system.add(term := fm.SpinDiffusion({MAGNETS: magnet, METALS: metal}, ends(), **options))
    return system, term


@pytest.mark.on_two
def test_a_valve_of_valet_fert_parameters_has_the_collinear_limit_at_every_angle(stack):
    system, term = valve(stack(VALVE))
    series = RHO_F * T_F + RHO * LAMBDA
    P, Y = BETA * RHO_F * T_F / series, np.tanh(SPACER / 2 / LAMBDA) ** np.array([1, -1])
    found, exact = [], []
    for angle in np.radians([0, 30, 90, 180]):
        system.m = at_angle(angle)
        found.append(term.resistance("zmax") * 4 * NM**2)
        spacer = Y @ [np.sin(angle / 2) ** 2, np.cos(angle / 2) ** 2] / (2 * RHO * LAMBDA)
        exact.append(P**2 / (spacer + 1 / (2 * series)))
    assert np.subtract(found, found[0]) / np.ptp(exact) == pytest.approx(
        np.subtract(exact, exact[0]) / np.ptp(exact), abs=0.01
    )


def test_such_a_magnet_takes_the_torque_of_an_ideal_mixing_conductance(stack):
    ideal = fm.ValetFertInterface((MAGNETS, METALS), g_mix=2e17)
    torques = []
    for options in {}, {"interfaces": [ideal]}, {"collinear": False}:
        system, term = valve(stack(VALVE), **options)
        system.m = at_angle(np.pi / 2)
        torques.append(system.field(term).average("b")[1])
    assert torques[0] == pytest.approx(torques[1], rel=0.02)
    assert abs(torques[0]) > 1e3
    assert torques[2] == 0


@pytest.mark.on_two
def test_meshing_more_of_a_lead_changes_nothing(stack):
    magnet = fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=10 * NM, beta=0.8, beta_prime=0.8)
    metal, found = fm.Conductor(C0=6e6, D0=5e-3, lambda_sf=50 * NM), []
    for length in 1, 30:
        system, term = valve(stack(VALVE | {"bottom": length, "top": length}), magnet, metal)
        parallel = term.resistance("zmax")
        system.m = at_angle(2.0)
        found.append([term.resistance("zmax") - parallel, system.field(term).average("b")[1]])
    assert found[0] == pytest.approx(found[1], rel=1e-3)


def test_the_units_of_the_accumulation_do_not_change_a_resistance(stack):
    found = []
    for D0 in 1e-3, 2e-2:
        system, term = valve(stack(VALVE), metal=VF(RHO, LAMBDA, D0=D0))
        system.m = at_angle(np.pi)
        found.append(term.resistance("zmax"))
    assert found[0] == pytest.approx(found[1], rel=1e-8)


def wire(make, cells, **further):
    mesh = make((200 * NM, 2 * NM, 2 * NM), cells=(cells, 1, 1))
    system = fm.System(mesh, MS, 0.02, GAMMA, (1, 0, 0))
    contacts = [fm.Contact("xmin", voltage=0), fm.Contact("xmax", current=4e-6)]
    system.add(term := fm.SpinDiffusion({1: VF(2.9e-7, 5.5 * NM, 0.7, **further)}, contacts))
    uniform = term.resistance("xmax")
    system.m = lambda x: (np.tanh(x[0] / (10 * NM)), 1 / np.cosh(x[0] / (10 * NM)), 0)
    return system, term, term.resistance("xmax") - uniform


@pytest.mark.parametrize("make", [fm.shapes.box, fm.Grid], ids=["mesh", "grid"])
@pytest.mark.parametrize("further", [{}, {"lambda_J": 2 * NM}])
def test_a_wall_takes_the_spin_of_its_current_once(make, further):
    def speeds(*terms):
        """Return how fast the wall moves and tilts, without damping."""
        H, m = sum(system.field(term).gather()[1] for term in terms), system.m.gather()[1]
        rate = -GAMMA * np.cross(m, H).mean(axis=0) * 200 * NM
        return np.array([rate[0] / 2, rate[2] / np.pi])

    system, term, _ = wire(make, 100, **further)
    assert speeds(term)[0] == pytest.approx(-0.7e12 * MU_B / (CHARGE * MS), rel=0.03)
    system.add(local := fm.ZhangLi(term, 0.5, 0.3))
    alone = fm.ZhangLi((-1e12, 0, 0), 0.5, 0.3)
    system.add(alone)
    assert speeds(term, local) == pytest.approx(speeds(alone), rel=0.05)
    local.additive = True
    assert speeds(local) == pytest.approx(speeds(alone), rel=1e-3)
    local.additive = False
    system.remove(term)
    assert speeds(local) == pytest.approx(speeds(alone), rel=1e-3)


@pytest.mark.parametrize("further", [{"lambda_J": 2 * NM}, {"lambda_phi": 2 * NM}])
def test_a_wall_on_a_grid_has_the_resistance_that_it_has_on_a_fine_mesh(further):
    exact = wire(fm.shapes.box, 1000, **further)[2]
    assert wire(fm.Grid, 100, **further)[2] == pytest.approx(exact, rel=0.1)


@pytest.mark.on_two
@pytest.mark.parametrize("make", [fm.shapes.stack, fm.Grid.stack], ids=["mesh", "grid"])
@pytest.mark.parametrize("oxide", [False, True])
def test_the_oersted_field_of_a_pillar_obeys_ampere(make, oxide):
    radius, current = 20 * NM, 1e-3
    mesh = make(dict.fromkeys(("a", "spacer", "b"), 2 * NM), radius=radius, h=3 * NM, dz=NM)
    system = fm.System(mesh, {MAGNETS: MS}, m=(0, 0, 1))
    laws = [fm.TunnelBarrier(("b", "a"), 1e-12, 1.0)] * oxide
    conductors = {MAGNETS + ("spacer",) * (not oxide): VF(2e-7, 20 * NM)}
    system.add(term := fm.SpinDiffusion(conductors, ends(current), interfaces=laws))
    system.add(oersted := fm.Oersted(term))
    r = np.array([6, 12, 16]) * NM
    for z in -2.5 * NM, 1.5 * NM:
        found = system.field(oersted).at(np.column_stack([r, 0 * r, 0 * r + z]))
        assert -found[:, 1] == pytest.approx(current * r / (2 * np.pi * radius**2), rel=0.02)


def test_probes_along_a_bilayer_leave_its_resistance(stack):
    system = fm.System(stack({"cu": 4, "py": 4}, (20, 8), dz=2), {"py": MS}, m=(0, 0, 1))
    contacts = [fm.Contact("xmin", voltage=0), fm.Contact("xmax", current=1)]
    contacts += [fm.Contact(side, current=0) for side in ("ymin", "ymax")]
    system.add(term := fm.SpinDiffusion({"cu": VF(2e-8, 4e-7), "py": VF(3e-7, 5e-8)}, contacts))
    exact = 20 * NM / (32 * NM**2 * (1 / 2e-8 + 1 / 3e-7))
    assert term.voltage("xmax") == pytest.approx(exact, rel=1e-6)


def test_the_damping_by_pumping_follows_a_layer_that_is_held_later(stack):
    def damping(fixed):
        system, _ = valve(stack(VALVE), interfaces=[law], pumping=True)
        system.fixed = fixed
        system.bound_terms()
        system.fixed = "a"
        return system.magnet.rates(0)[0]

    law = fm.ValetFertInterface((MAGNETS, METALS), 5e-16, 0.7, 6e14)
    system = fm.System(stack(VALVE), {MAGNETS: MS}, 0.01, GAMMA, at_angle(0), fixed="a")
    conductors = {MAGNETS: COBALT, METALS: COPPER}
    system.add(fm.SpinDiffusion(conductors, ends(), interfaces=[law], pumping=True))
    assert damping(None) == pytest.approx(system.magnet.rates(0)[0], rel=1e-6)


def test_a_stored_device_says_which_former_defaults_it_needs(folder):
    on_root(lambda: shutil.copytree(ROOT / "tests/data/format1_cuts/pillar", folder / "out"))
    with pytest.raises(fm.InputError, match=r"collinear=False.*'accumulation'.*lead=False"):
        fm.evolve(
            released_cuts.pillar(former=False),
            4e-12,
            output=folder / "out",
            resume=True,
            **released_cuts.OPTIONS,
        )


@pytest.mark.on_two
@pytest.mark.parametrize("kind", [fm.Mesh, fm.Grid])
@pytest.mark.filterwarnings("ignore:the cells at the interfaces .* are coarser")
def test_a_non_local_valve_has_its_hanle_curve(kind):
    """Spin turns as m does. The channel is meshed only a little beyond the two magnets."""
    side, distance, length, D0 = 10 * NM, 400 * NM, 300 * NM, 2e-3
    pad = fm.solids.box((side,) * 3)
    parts = {"channel": fm.solids.box((distance + 5 * side, side, side))}
    parts |= {n: pad.translate((k * distance / 2, 0, side)) for n, k in (("a", -1), ("b", 1))}
    system = fm.System(kind.from_solids(parts, side), {MAGNETS: MS}, m=(1, 0, 0))

    def top(sign):
        return lambda x: (x[2] > 1.49 * side) & (sign * x[0] > 0)

    contacts = [fm.Contact("xmin", voltage=0), fm.Contact(top(-1), current=1e-4)]
    contacts += [far := fm.Contact("xmax", current=0), probe := fm.Contact(top(1), current=0)]
    conductors = {"channel": VF(2e-8, length, D0=D0), MAGNETS: VF(3e-7, 20 * NM)}
    law = fm.ValetFertInterface((MAGNETS, "channel"), r_b=1e-11, gamma=0.3)
    system.add(term := fm.SpinDiffusion(conductors, contacts, interfaces=[law]))
    system.add(applied := fm.Zeeman(B=(0, 0, 1e-3)))
    fields, found = np.array([0, 0.1, 0.3, -0.6]), []
    for B in fields:
        applied.B = (0, 0, B)
        for b, weight in ((1, 0, 0), 1), ((0, 1, 0), 1j):
            system.m = {"a": (1, 0, 0), "b": b}
            found.append(weight * (term.voltage(probe) - term.voltage(far)))
    k = np.sqrt(1 - 1j * 1.76086e11 * fields * length**2 / (2 * D0))
    exact = np.exp(-k * distance / length) / k * (0.3**2 * 1e-4 * 2e-8 * length / (2 * side**2))
    assert np.reshape(found, (-1, 2)).sum(axis=1) == pytest.approx(exact, rel=0.02)
