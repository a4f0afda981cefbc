"""Interfaces with jumps, spin pumping and contacts, against closed forms and conservation laws."""

import warnings

import numpy as np
import pytest
from helpers import CHARGE, GAMMA, HBAR, MS, MU0, MU_B, NM, WORLD, means, precession, twisted

import femag as fm

pytestmark = pytest.mark.parallel
VF = fm.Conductor.from_valet_fert
RHO_F, BETA, T_F, R_B, ASYMMETRY, G = 7.5e-8, 0.46, 3 * NM, 5e-16, 0.77, 1e15
RHO, LAMBDA, SPACER = 1.7e-8, 50 * NM, 4 * NM
COBALT, COPPER = VF(RHO_F, 1e-3, BETA), VF(RHO, LAMBDA)
RHO_PT, LAMBDA_PT, D_PT, THETA, G_PT = 2e-7, 1.5 * NM, 4 * NM, 0.08, 5e14
PLATINUM = VF(RHO_PT, LAMBDA_PT, theta=THETA)
VALVE = {"bottom": 2, "a": 3, "spacer": 4, "b": 3, "top": 2}


@pytest.fixture(params=[fm.shapes.stack, fm.Grid.stack], ids=["mesh", "grid"])
def stack(request):
    def make(layers, size=(2, 2), h=2, dz=1, **options):
        layers = {name: d * NM for name, d in layers.items()}
        return request.param(layers, np.multiply(size, NM), h=h * NM, dz=dz * NM, **options)

    return make


def at_angle(angle):
    return {"a": (0, 0, 1), "b": (np.sin(angle), 0, np.cos(angle))}


def ends(current=1e-6, lead=True):
    return [
        fm.Contact("zmin", current=current, lead=lead),
        fm.Contact("zmax", voltage=0, lead=lead),
    ]


def valve(mesh, metal=COPPER, drive=None, **law):
    system = fm.System(mesh, {("a", "b"): MS}, 0.01, GAMMA, at_angle(0))
    interface = fm.ValetFertInterface((("a", "b"), ("bottom", "spacer", "top")), **law)
    conductors = {("a", "b"): COBALT, ("bottom", "spacer", "top"): metal}
    system.add(
        term := fm.SpinDiffusion(
            conductors, **drive or {"contacts": ends()}, interfaces=[interface]
        )
    )
    return system, term


def area_resistance(term, leads=4 * NM * RHO):
    return term.voltage("zmin") / term.current("zmin") * 4 * NM**2 - leads


def valve_closed_form(angle, r_b=R_B):
    series = RHO_F * T_F + 2 * r_b + RHO * LAMBDA
    P = (BETA * RHO_F * T_F + 2 * ASYMMETRY * r_b) / series
    Y = np.tanh(SPACER / 2 / LAMBDA) ** np.array([1, -1]) / (2 * RHO * LAMBDA)
    Z = np.sin(angle / 2) ** 2 / (G + Y[0]) + np.cos(angle / 2) ** 2 / (G + Y[1])
    plain = 2 * (RHO_F * T_F + 2 * r_b - P**2 * series) + RHO * SPACER
    return plain + P**2 / (1 / Z + 1 / (2 * series) - G)


@pytest.mark.long
@pytest.mark.parametrize(
    "metal", [COPPER, fm.Conductor(C0=0.5 / RHO, D0=5e-3, lambda_sf=LAMBDA)], ids=["same", "plain"]
)
def test_a_spin_valve_has_its_resistance_at_every_angle(stack, metal):
    system, term = valve(stack(VALVE), metal, r_b=R_B, gamma=ASYMMETRY, g_mix=G)
    for degrees, expected in (0, 1.79443), (90, 1.93497), (180, 2.45261):
        system.m = at_angle(np.radians(degrees))
        assert valve_closed_form(np.radians(degrees)) == pytest.approx(expected * 1e-15, rel=1e-5)
        assert area_resistance(term) == pytest.approx(expected * 1e-15, rel=2e-4, abs=0)


@pytest.mark.long
@pytest.mark.on_two
def test_a_prescribed_current_gives_the_torque_of_contacts(stack):
    fields = []
    for drive in None, {"j": (0, 0, 1e-6 / (4 * NM**2)), "leads": ("zmin", "zmax")}:
        system, term = valve(stack(VALVE), drive=drive, r_b=R_B, gamma=ASYMMETRY, g_mix=G)
        system.m = at_angle(1)
        fields.append(system.field(term).average("b"))
    assert fields[0] == pytest.approx(fields[1], rel=1e-4, abs=1e-2)
    # Electrons come from b, and those that a reflects turn b away from a.
    assert np.cross(at_angle(1)["b"], fields[0])[2] > 100


@pytest.mark.long
@pytest.mark.parametrize("delta", [0.0, 0.25, 2.0])
def test_an_interface_is_the_limit_of_a_thin_layer_with_memory_loss(stack, delta):
    """The layer is the bulk model, with λ = d / δ."""
    found = []
    for thin in False, True:
        layers = {"a": 3, **({"between": 0.5} if thin else {}), "top": 2}
        system = fm.System(stack(layers, dz=0.05 if thin else 0.5), {"a": MS}, m=(0, 0, 1))
        conductors = {"a": VF(RHO_F, 5 * NM, BETA), "top": COPPER}
        law = {"r_b": R_B, "gamma": ASYMMETRY, "delta": delta}
        conductors |= {"between": VF(thickness=0.5 * NM, **law)} if thin else {}
        interfaces = [] if thin else [fm.ValetFertInterface(("a", "top"), **law)]
        system.add(term := fm.SpinDiffusion(conductors, ends(), interfaces=interfaces))
        found.append((area_resistance(term, 0), term.accumulation.average("top")[2]))
    assert found[0] == pytest.approx(found[1], rel=0.01, abs=0)


def bilayer(stack, m, g_mix=G_PT, current=1e-6, dz=0.25, **options):
    mesh = stack({"metal": 4, "garnet": 3}, dz=dz, periodic="xy")
    system = fm.System(mesh, {"garnet": MS}, 0.002, GAMMA, m)
    contacts = [fm.Contact("xmin", current=current), fm.Contact("xmax", voltage=0)]
    law = fm.ValetFertInterface(("metal", "garnet"), g_mix=g_mix)
    system.add(term := fm.SpinDiffusion({"metal": PLATINUM}, contacts, interfaces=[law], **options))
    return system, term


def backflow(g_mix=G_PT):
    return 1 + 2 * RHO_PT * LAMBDA_PT * g_mix / np.tanh(D_PT / LAMBDA_PT)


@pytest.mark.long
def test_the_spin_hall_magnetoresistance_of_a_magnetic_insulator(stack):
    system, term = bilayer(stack, (0, 1, 0))
    gains = []
    for system.m in (0, 1, 0), (1, 0, 0), (0, 0, 1):
        gains.append(1e-6 / term.voltage("xmin") * RHO_PT / D_PT - 1)
    assert gains[0] == pytest.approx(4.176e-3, rel=0.01)
    assert gains[0] - np.array(gains[1:]) == pytest.approx(4.183e-4, rel=0.015)


@pytest.mark.long
def test_a_complex_mixing_conductance_gives_both_torques(stack):
    """Chen et al., Phys. Rev. B 87, 144411; the signs are those of `SpinOrbitTorque`."""
    g_mix, j = G_PT * (1 + 0.4j), 1e-6 / (2 * NM * D_PT)
    system, term = bilayer(stack, (0, 0, 1), g_mix)
    through = 2 * RHO_PT * LAMBDA_PT * g_mix / backflow(g_mix) * np.tanh(D_PT / 2 / LAMBDA_PT)
    expected = THETA * j * HBAR / (2 * CHARGE * MU0 * MS * 3 * NM) * through
    # A bulk magnet's exchange coupling sets the sign of the field-like part.
    mesh = stack({"metal": 4, "garnet": 3}, dz=0.25, periodic="xy")
    bulk = fm.System(mesh, {"garnet": MS}, m=(0, 0, 1))
    conductors = {"metal": PLATINUM, "garnet": VF(RHO_PT, 10 * NM, lambda_J=NM)}
    bulk.add(reference := fm.SpinDiffusion(conductors, j=(j, 0, 0)))
    signs = np.sign(bulk.field(reference).average()[:2]) * (1, -1)
    found = system.field(term).average()
    assert found[:2] == pytest.approx(signs * (expected.real, expected.imag), rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"dynamic": True}], ids=["steady", "dynamic"])
def test_pumping_damps_the_precession_and_raises_a_spin_hall_voltage(stack, options):
    H, start = 1e5, 0.5
    system, _ = bilayer(
        stack, (0, np.cos(start), np.sin(start)), current=0, pumping=True, **options
    )
    system.add(fm.Exchange(2e-11), fm.Zeeman(H=(0, H, 0)))
    table = fm.evolve(system, 1e-9, every=5e-11)
    added = GAMMA / MU0 * HBAR**2 * G_PT / (2 * CHARGE**2 * MS * 3 * NM * backflow())
    assert added == pytest.approx(6.099e-3, rel=1e-3)
    decay = np.log(np.tan(np.arccos(table["my"]) / 2))
    assert -np.polyfit(table["t"], decay, 1)[0] / (GAMMA * H) - 0.002 == pytest.approx(
        added, rel=0.01
    )
    # The metal is a better spin sink in an open circuit, by 1 + θ². So the voltage that builds up
    # falls along a current whose torque damps.
    driven, torque = bilayer(stack, (0, 0, 1))
    sign = np.sign(np.cross(driven.field(torque).average(), (0, 0, 1))[1])
    pumped = G_PT / backflow() * HBAR * GAMMA * H / CHARGE * (1 - table["my"][1:] ** 2)
    field = THETA * RHO_PT * pumped * LAMBDA_PT / D_PT * np.tanh(D_PT / 2 / LAMBDA_PT)
    assert table["V_xmin"][1:] == pytest.approx(sign * field * 2 * NM, rel=0.02)


@pytest.mark.long
def test_two_layers_that_precess_together_pump_less(stack):
    """A spacer with little spin flip passes what one layer pumps on to the other."""
    rates = []
    for phase in 1, -1:
        mesh = stack({"a": 3, "spacer": 2, "b": 3}, periodic="xy")
        system = fm.System(
            mesh, {("a", "b"): MS}, 0.005, GAMMA, {"a": (1e-3, 0, 1), "b": (1e-3 * phase, 0, 1)}
        )
        law = fm.ValetFertInterface(("spacer", ("a", "b")), g_mix=G_PT)
        term = fm.SpinDiffusion(
            {"spacer": VF(1e-9, 1e-6)}, j=(0, 0, 0), interfaces=[law], pumping=True
        )
        with warnings.catch_warnings(action="error"):
            system.add(term, fm.Exchange(2e-11), fm.Zeeman(H=(0, 0, 1e5)))
        fm.evolve(system, 5e-10)
        rates.append(-np.log(np.hypot(*system.m.average("a")[:2]) / 1e-3) / (GAMMA * 5e-5))
    bare = GAMMA / MU0 * HBAR**2 * G_PT / (2 * CHARGE**2 * MS * 3 * NM)
    assert rates == pytest.approx([0.005, 0.005 + bare], abs=0.02 * bare)


@pytest.mark.long
def test_the_pumping_into_a_metallic_magnets_bulk_damps_as_a_mixing_conductance(stack):
    mesh, length = stack({"metal": 4, "magnet": 3}, dz=0.125, periodic="xy"), 0.5 * NM
    system = fm.System(mesh, {"magnet": MS}, 0, GAMMA, (np.sin(0.3), 0, np.cos(0.3)))
    conductors = {"metal": VF(RHO_PT, LAMBDA_PT), "magnet": VF(RHO_PT, 1e-3, lambda_phi=length)}
    system.add(fm.SpinDiffusion(conductors, j=(0, 0, 0), pumping=True))
    system.add(fm.Exchange(2e-11), fm.Zeeman(H=(0, 0, 1e5)))
    table = fm.evolve(system, 5e-10, every=5e-11)
    g_mix = 1 / (2 * RHO_PT * length)
    alpha = GAMMA / MU0 * HBAR**2 * g_mix / (2 * CHARGE**2 * MS * 3 * NM * backflow(g_mix))
    assert np.arccos(table["mz"]) == pytest.approx(
        np.arccos(precession(table["t"], 1e5, alpha, 0.3)[:, 2]), rel=0.004
    )


def patch(axis, at, **others):
    """Return a part of a face of a device of 12×8 nm."""

    def chosen(x):
        inside = np.abs(x["xyz".index(axis)] - at * NM) < 1e-3 * NM
        for name, (low, high) in others.items():
            along = x["xyz".index(name)] / NM
            inside &= (along > low - 1e-3) & (along < high + 1e-3)
        return inside

    return chosen


@pytest.mark.long
def test_onsager_reciprocity_and_the_conservation_of_charge(stack):
    """R(ab, cd; m) = R(cd, ab; -m), with every effect at once, and a texture."""
    mesh = stack({"metal": 3, "magnet": 2, "cap": 1}, size=(12, 8))
    low = mesh.bounds[0][2] / NM
    metal = {"z": (low, low + 2)}
    pads = [patch("x", -6, y=(-4, 0), **metal), patch("x", 6, y=(0, 4), **metal)]
    pads += [patch("y", -4, x=(0, 4), **metal), patch("y", 4, x=(-4, 0), **metal)]
    conductors = {
        "metal": VF(RHO_PT, 3 * NM, theta=0.3),
        "magnet": VF(3e-7, 5 * NM, 0.6, lambda_J=2 * NM, amr=0.05, theta_ah=0.05),
        "cap": COPPER,
    }
    laws = [
        fm.ValetFertInterface(("metal", "magnet"), R_B, 0.5, G * (1 + 0.3j), delta=0.5),
        fm.ValetFertInterface(("magnet", "cap"), R_B, 0.7),
    ]

    def resistance(sign, order):
        system = fm.System(mesh, {"magnet": MS}, m=lambda x: sign * np.array(twisted(x)))
        drives = {"current": 1e-5}, {"voltage": 0}, {"current": 0}, {"current": 0}
        contacts = [
            fm.Contact(pads[i], **d, name=f"c{i}") for i, d in zip(order, drives, strict=True)
        ]
        system.add(term := fm.SpinDiffusion(conductors, contacts, interfaces=laws))
        assert [term.current(c) for c in contacts] == pytest.approx([1e-5, -1e-5, 0, 0], abs=1e-10)
        assert term.current(laws[1]) == pytest.approx(0, abs=1e-10)
        return (term.voltage(contacts[2]) - term.voltage(contacts[3])) / 1e-5

    forward, reversed_m = resistance(1, (0, 1, 2, 3)), resistance(-1, (0, 1, 2, 3))
    assert abs(forward - reversed_m) > 0.01 * abs(forward)
    assert resistance(-1, (2, 3, 0, 1)) == pytest.approx(
        forward, abs=0.01 * abs(forward - reversed_m)
    )


@pytest.mark.long
@pytest.mark.on_two
def test_the_magnets_get_the_angular_momentum_that_the_current_loses(stack):
    mesh = stack(VALVE, size=(8, 6))
    gamma = 2 * MU_B * MU0 / HBAR
    system = fm.System(mesh, {("a", "b"): MS}, 0, gamma, {"a": (0, 0.6, 0.8), "b": twisted})
    metal = fm.Conductor(C0=6e6, D0=5e-3, tau_sf=1e-13)
    conductors = {("a", "b"): VF(RHO_F, 1e-3, BETA, lambda_J=2 * NM), "spacer": metal}
    conductors |= {("bottom", "top"): metal}
    laws = [
        fm.ValetFertInterface(("spacer", ("a", "b")), R_B, ASYMMETRY, G * (1 + 0.2j)),
        fm.ValetFertInterface(("top", "b"), R_B, ASYMMETRY),
    ]
    system.add(term := fm.SpinDiffusion(conductors, ends(1e-5, False), interfaces=laws))
    m, H = system.magnet.m, system.field(term).values
    gained = -gamma * WORLD.allreduce(system.magnet.moments @ np.cross(m, H))
    flipped = term.accumulation.average(("bottom", "spacer", "top")) * 8 * 48 * NM**3 / 1e-13
    assert gained == pytest.approx(-flipped, rel=1e-3, abs=0)


@pytest.mark.long
def test_a_current_contact_is_an_equipotential_beside_an_oxide_cap(stack):
    mesh = stack({"metal": 4, "cap": 2}, size=(20, 4))
    system = fm.System(mesh, {"metal": MS}, m=(1, 0, 0))
    conductors = {"metal": VF(1e-7, 5 * NM), "cap": VF(1e-1, 5 * NM)}
    source = fm.Contact("xmin", current=1e-5)
    system.add(term := fm.SpinDiffusion(conductors, [source, fm.Contact("xmax", voltage=0)]))
    assert term.voltage(source) / 1e-5 == pytest.approx(1e-7 * 20 / 16 / NM, rel=1e-5)
    source.current_density = 1e-5 / (24 * NM**2)
    assert term.voltage(source) / 1e-5 > 100 * 1e-7 * 20 / 16 / NM


def test_a_series_resistor_divides_the_voltage(stack):
    system = fm.System(stack({"metal": 4}, size=(20, 4)), MS, m=(1, 0, 0))
    contacts = [fm.Contact("xmin", voltage=1, resistance=50), fm.Contact("xmax", voltage=0)]
    system.add(term := fm.SpinDiffusion({"metal": VF(1e-7, 5 * NM)}, contacts))
    assert term.current("xmin") == pytest.approx(1 / 175, rel=1e-6)
    assert term.voltage("xmin") == pytest.approx(125 / 175, rel=1e-6)


def test_anisotropic_magnetoresistance_and_the_hall_effects(stack):
    """An endless strip has E = ρ (j + amr m (m·j) + θ m × j)."""
    system = fm.System(stack({"magnet": 2}, size=(2, 8), periodic="x"), MS, m=(1, 0, 0))
    contacts = [fm.Contact("xmin", current=1e-5), fm.Contact("xmax", voltage=0)]
    conductor = VF(2e-7, 5 * NM, amr=0.03, theta_ah=0.02)
    system.add(term := fm.SpinDiffusion({"magnet": conductor}, contacts))
    j = np.array([1e-5 / (16 * NM**2), 0, 0])
    for system.m in (m := np.array([[1, 0, 0], [0, 0, 1], [0.6, 0.8, 0], [0.48, -0.6, 0.64]])):
        m = system.m.average()
        E = 2e-7 * (j + 0.03 * m * (m @ j) + 0.02 * np.cross(m, j))
        across = (term.voltage("ymin") - term.voltage("ymax")) / (8 * NM)
        assert (term.voltage("xmin") / (2 * NM), across) == pytest.approx(E[:2], abs=1e-5 * E[0])


@pytest.mark.long
@pytest.mark.on_two
def test_a_mix_of_conductors_keeps_the_spin_potential_continuous(stack):
    plain = fm.Conductor(C0=0.5 / RHO, D0=5e-3, lambda_sf=LAMBDA)

    def change(metal, **options):
        system = fm.System(stack(VALVE), {("a", "b"): MS}, m=at_angle(0))
        conductors = {("a", "b"): COBALT, ("bottom", "spacer", "top"): metal}
        system.add(term := fm.SpinDiffusion(conductors, ends(), **options))
        parallel, system.m = area_resistance(term), at_angle(np.pi)
        return area_resistance(term) - parallel

    expected = valve_closed_form(np.pi, 0) - valve_closed_form(0, 0)
    assert change(COPPER) == pytest.approx(expected, rel=1e-3, abs=0)
    assert change(plain) == pytest.approx(expected, rel=1e-3, abs=0)
    assert change(plain, continuous="accumulation") != pytest.approx(expected, 0.3, 0)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("dz", [1, 0.5, 1 / 3, 0.25])
def test_a_resistive_layer_between_two_magnets_is_the_same_in_any_number_of_cells(stack, dz):
    """Each spin passes two half layers in series; the magnets flip all spin at once."""
    system = fm.System(stack({"a": 1, "layer": 1, "b": 1}, dz=dz), {("a", "b"): MS}, m=at_angle(0))
    layer = VF(r_b=1e-12, gamma=0.5, thickness=NM)
    system.add(term := fm.SpinDiffusion({("a", "b"): VF(1e-8, NM), "layer": layer}, ends()))
    parallel, system.m = area_resistance(term, 0), at_angle(np.pi)
    assert (parallel / 1e-12, area_resistance(term, 0) / 1e-12) == pytest.approx((0.75, 1), 1e-3)


def test_an_interface_layers_lambda_J_turns_the_magnet_beside_it(stack):
    """It absorbs all the spin that the spin Hall effect sends, as a good spin sink does."""
    mesh = stack({"metal": 4, "layer": 0.5, "magnet": 1}, dz=0.125, periodic="xy")
    system = fm.System(mesh, {"magnet": MS}, m=(0, 0, 1))
    layer = VF(r_b=1e-20, thickness=0.5 * NM, lambda_J=0.2 * NM)
    conductors = {"metal": PLATINUM, "layer": layer, "magnet": VF(RHO_F, 10 * NM)}
    system.add(term := fm.SpinDiffusion(conductors, j={"metal": (1e11, 0, 0)}))
    whole = THETA * 1e11 * HBAR / (2 * CHARGE * MU0 * MS * NM) * (1 - 1 / np.cosh(D_PT / LAMBDA_PT))
    assert abs(system.field(term).average()[0]) == pytest.approx(whole, rel=0.01)


@pytest.mark.long
def test_a_contrast_of_a_million_leaves_a_run_by_voltage_that_by_current(stack):
    def run(**drive):
        mesh = stack({"a": 3, "spacer": 2, "b": 2, "top": 1, "oxide": 1}, size=(6, 4))
        system = fm.System(mesh, {("a", "b"): MS}, 0.05, GAMMA, at_angle(1), fixed="a")
        magnet = VF(RHO_F, 10 * NM, BETA, lambda_J=NM)
        conductors = {("a", "b"): magnet, ("spacer", "top"): COPPER, "oxide": VF(1e-1, 10 * NM)}
        contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", **drive)]
        system.add(fm.SpinDiffusion(conductors, contacts), fm.Exchange(1e-11))
        system.add(fm.Zeeman(H=(0, 0, 1e5)))
        return fm.evolve(system, 2e-10, every=1e-11)

    by_voltage, by_current = run(voltage=-30), run(current_density=-3e11)
    assert by_voltage["I_zmax"] == pytest.approx(by_current["I_zmax"], rel=1e-4)
    assert np.ptp(by_current["mz"]) > 0.02
    assert means(by_voltage) == pytest.approx(means(by_current), abs=3e-4)


@pytest.mark.long
@pytest.mark.on_two
def test_thick_and_graded_cells_give_one_magnetoresistance():
    def gain(h, **sizes):
        layers = {"metal": D_PT, "garnet": 3 * NM}
        mesh = fm.shapes.stack(layers, (2 * h, 2 * h), h=h, periodic="xy", **sizes)
        system, term = bilayer(lambda *_, **__: mesh, (0, 1, 0))
        along, system.m = 1e-6 / term.voltage("xmin"), (1, 0, 0)
        return (along - 1e-6 / term.voltage("xmin")) * RHO_PT / D_PT

    assert gain(NM, dz=2 * NM) == pytest.approx(4.183e-4, rel=0.02)
    with warnings.catch_warnings(action="error"):
        assert gain(20 * NM, dz=2 * NM, dz_interface=0.2 * NM) == pytest.approx(4.183e-4, rel=0.02)


@pytest.mark.long
@pytest.mark.on_two
def test_layers_are_graded_towards_their_faces():
    sizes = {"h": 10 * NM, "dz": 4 * NM, "dz_interface": 0.2 * NM}
    solids = {
        "metal": fm.solids.box((20 * NM, 20 * NM, 20 * NM)).translate((0, 0, 10 * NM)),
        "magnet": fm.solids.cylinder(6 * NM, 2 * NM).translate((0, 0, 21 * NM)),
    }
    for mesh in (
        fm.shapes.stack({"metal": 20 * NM, "magnet": 2 * NM}, (20 * NM, 20 * NM), **sizes),
        fm.Mesh.from_solids(solids, **sizes),
    ):
        z = np.concatenate(WORLD.allgather(mesh.local.points[:, 2] - mesh.bounds[0][2])) / NM
        levels = np.unique(z.round(6))
        steps, interface = np.diff(levels), np.flatnonzero(levels == 20)[0]
        assert steps[[0, interface - 1, interface, -1]] == pytest.approx(0.17, abs=0.0301)
        assert 2 < steps.max() <= 4
        assert np.abs(np.diff(np.log(steps))).max() < np.log(1.6)


@pytest.mark.parametrize(
    ("laws", "message"),
    [
        ([(("a", "b"), {"r_b": R_B})], "do not meet"),
        ([(("a", "spacer"), {"r_b": R_B}), (("spacer", ("a", "b")), {"g_mix": G})], "two laws"),
        ([(("a", ("a", "spacer")), {"r_b": R_B})], "overlap"),
        ([(("a", "spacer"), {})], "needs r_b or g_mix"),
        ([(("a", "spacer"), {"gamma": 0.5, "g_mix": G})], "no effect without r_b"),
        ([(("a", "spacer"), {"g_mix": 2e19})], "multiply by"),
        ([(("a", "spacer"), {"r_b": R_B, "gamma": 1})], "between -1 and 1"),
        ([(("a", "spacer"), {"r_b": 0.5})], "in Ω m²"),
        ([(("a", "spacer"), {"g_mix": 15})], "is tiny"),
        ([(("spacer", "a"), {"r_b": R_B, "gamma": {"a": 0.7}})], "swap the two"),
        ([(("b", "top"), {"r_b": R_B})], "not among the conductors"),
        ([(("a", "spacre"), {"r_b": R_B})], "spacre"),
    ],
)
def test_bad_interfaces_are_refused(stack, laws, message):
    system = fm.System(stack(VALVE), {("a", "b"): MS}, m=at_angle(0))
    conductors = {("a", "b"): COBALT, ("bottom", "spacer"): COPPER}
    with pytest.raises(fm.InputError, match=message):
        interfaces = [fm.ValetFertInterface(pair, **values) for pair, values in laws]
        system.add(fm.SpinDiffusion(conductors, j=(0, 0, 1e11), interfaces=interfaces))
