"""Spin that decays within a cell, against the closed forms of a stack."""

from contextlib import nullcontext

import numpy as np
import pytest
from helpers import CHARGE, HBAR, MU0, NM

import femag as fm

pytestmark = [pytest.mark.parallel, pytest.mark.long]
VF = fm.Conductor.from_valet_fert
kinds = pytest.mark.parametrize("kind", [fm.shapes, fm.Grid], ids=["mesh", "grid"])
RHO, LAMBDA, THETA, MS, D, E = 2e-7, 1.5 * NM, 0.05, 1e6, 5 * NM, 1e5


def platinum():
    return VF(RHO, LAMBDA, theta=THETA)


def field_of(admittance, thickness):
    """Return the complex field of the spin that a sink takes from platinum (Chen et al., 2013)."""
    own = np.tanh(D / LAMBDA) / (RHO * LAMBDA)
    source = THETA * E * LAMBDA * np.tanh(D / 2 / LAMBDA)
    return HBAR / (2 * CHARGE * MU0 * MS * thickness) * source / (1 / own + 1 / admittance)


def bilayer(kind, magnet, interfaces=None):
    mesh = kind.stack({"pt": D, "co": D}, (10 * NM, 10 * NM), h=D, periodic="xy")
    system = fm.System(mesh, {"co": MS}, m=(0, 0, 1))
    contacts = [fm.Contact("xmin", voltage=0), fm.Contact("xmax", voltage=E * 10 * NM)]
    system.add(
        term := fm.SpinDiffusion({"pt": platinum()} | magnet, contacts, interfaces=interfaces)
    )
    return system, term


@kinds
@pytest.mark.on_two
def test_one_cell_of_platinum_has_its_torque_its_magnetoresistance_and_its_mean_spin(kind):
    system, term = bilayer(kind, {}, [fm.ValetFertInterface(("pt", "co"), g_mix=6e14)])
    H, current = system.field(term).average(), term.current("xmax")
    assert abs(H[0]) == pytest.approx(field_of(2 * 6e14, D), rel=0.005)
    # What the magnet takes is missing from the mean spin, which would be zero.
    flipped = abs(term.accumulation.average("pt")[1]) * 2e-9 / (2 * RHO) / LAMBDA**2
    assert flipped == pytest.approx(1.76086e11 * MU0 * MS * abs(H[0]) / 1.00116, rel=0.005)
    system.m = (0, 1, 0)
    loaded = 2 * 6e14 * RHO * LAMBDA / (1 + 2 * 6e14 * RHO * LAMBDA / np.tanh(D / LAMBDA))
    gain = THETA**2 * LAMBDA / D * np.tanh(D / 2 / LAMBDA) ** 2 * loaded
    assert term.current("xmax") / current - 1 == pytest.approx(gain, rel=0.01)
    assert fm.estimate_error(system).transport < 0.01


@kinds
@pytest.mark.on_two
def test_one_cell_of_a_magnet_absorbs_and_turns_the_spin(kind):
    system, term = bilayer(kind, {"co": VF(3e-7, 10 * NM, lambda_J=NM, lambda_phi=2 * NM)})
    absorbed = 1j / NM**2 + 1 / (2 * NM) ** 2
    k = np.sqrt(absorbed + 1 / (10 * NM) ** 2)
    exact = field_of(k * np.tanh(k * D) / 3e-7, D) * absorbed / k**2
    found = np.abs(system.field(term).average()[:2])
    assert found == pytest.approx(np.abs([exact.real, exact.imag]), rel=0.01)


@pytest.mark.on_two
def test_a_pillar_drains_only_a_narrow_rim_of_its_track():
    track = fm.solids.box((40 * NM, 10 * NM, D))
    pillar = fm.solids.box((20 * NM, 10 * NM, NM)).translate((0, 0, (D + NM) / 2))
    mesh = fm.Mesh.from_solids({"pt": track, "co": pillar}, 10 * NM, periodic="y")
    system = fm.System(mesh, {"co": MS}, m=(0, 0, 1))
    contacts = [fm.Contact("xmin", voltage=0), fm.Contact("xmax", voltage=E * 40 * NM)]
    sink = fm.ValetFertInterface(("pt", "co"), g_mix=1e17)
    system.add(term := fm.SpinDiffusion({"pt": platinum()}, contacts, interfaces=[sink]))
    # By Wiener and Hopf's method, each edge of a perfect sink on a half-space adds λ/2.
    exact = field_of(2e17, NM) * (1 + LAMBDA / (20 * NM))
    assert abs(system.field(term).average()[0]) == pytest.approx(exact, rel=0.02)


@kinds
@pytest.mark.on_two
@pytest.mark.parametrize("absorbing", [{}, {"lambda_J": 2 * NM}], ids=["at once", "turning"])
def test_a_magnetic_lead_is_as_good_as_more_of_the_magnet(kind, absorbing):
    found = []
    for length in 2 * NM, 60 * NM:
        mesh = kind.stack(
            {"a": length, "cu": 2 * NM, "b": length}, (4 * NM,) * 2, h=4 * NM, dz=2 * NM
        )
        system = fm.System(mesh, {("a", "b"): MS}, m={"a": (1, 0, 0), "b": (0, 1, 0)})
        conductors = {("a", "b"): VF(3e-7, 5 * NM, 0.7, **absorbing), "cu": VF(2e-8, 400 * NM)}
        contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", current=1e-6)]
        system.add(term := fm.SpinDiffusion(conductors, contacts))
        torque, crossed = length * system.field(term).average("b")[2], term.voltage("zmax")
        system.m = (1, 0, 0)
        found.append([1e9 * torque, crossed - term.voltage("zmax")])
        assert abs(term.voltage("zmin")) < 1e-6 * crossed
    assert found[0] == pytest.approx(found[1], rel=0.01)


@kinds
def test_a_magnetic_lead_moves_with_its_magnet_and_adds_no_damping_by_pumping(kind):
    mesh = kind.stack({"co": 2 * NM}, (4 * NM,) * 2, h=4 * NM, dz=2 * NM)
    found = []
    for lead in True, False:
        system = fm.System(mesh, MS, alpha=0, m=(0, 0, 1))
        magnet = {"co": VF(3e-7, 5 * NM, lambda_J=2 * NM, lambda_phi=3 * NM)}
        contacts = [fm.Contact("zmax", voltage=0, lead=lead)]
        system.add(fm.SpinDiffusion(magnet, contacts, pumping=True))
        found.append(system.magnet.rates(0)[0])
    assert found[0] == pytest.approx(found[1], rel=1e-4)


@kinds
def test_a_stage_of_a_step_whose_m_is_too_long_gets_the_same_torque(kind):
    system, term = bilayer(kind, {"co": VF(3e-7, 10 * NM, 0.5)})
    system.m = (0, 0.6, 0.8)
    part, m = system.magnet.contribution(term), system.magnet.m
    assert part.field(1.001 * m, 0) == pytest.approx(part.field(m, 0), rel=0.01, abs=1)


def test_the_estimate_sees_what_a_pillar_of_one_cell_leaves():
    track = fm.solids.box((30 * NM, 10 * NM, 2 * NM))
    pillar = fm.solids.box((10 * NM, 10 * NM, NM)).translate((0, 0, 1.5 * NM))
    signals = []
    for h in 0.5 * NM, 10 * NM:
        grid = fm.Grid.from_solids({"pt": track, "co": pillar}, (h, 10 * NM, NM), periodic="y")
        system = fm.System(grid, {"co": MS}, m=(0, 0, 1))
        contacts = [fm.Contact("xmin", voltage=0), fm.Contact("xmax", current=1e-5)]
        law = fm.ValetFertInterface(("pt", "co"), 5e-16, g_mix=6e14)
        term = fm.SpinDiffusion(
            {"pt": platinum(), "co": VF(1e-6, 6 * NM)}, contacts, interfaces=[law]
        )
        with pytest.warns(fm.FemagWarning, match="about 10 %") if h > NM else nullcontext():
            system.add(term)
        system.m = (0, 1, 0)
        along, system.m = term.voltage("xmax"), (0, 0, 1)
        signals.append(term.voltage("xmax") - along)
    error, estimate = abs(signals[1] / signals[0] - 1), fm.estimate_error(system)
    assert 0.03 < error / 2 < estimate.transport == estimate.relative < 2 * error
    assert term.voltage("xmax") - along == pytest.approx(signals[1], rel=1e-4)


def test_cells_that_the_fit_cannot_mend_are_warned_of():
    track = fm.solids.box((40 * NM, 20 * NM, 8 * NM))
    mesh = fm.Mesh.from_solids({"pt": track, "co": fm.solids.sphere(8 * NM)}, 6 * NM)
    system = fm.System(mesh, {"co": MS}, m=(0, 0, 1))
    with pytest.warns(fm.FemagWarning, match=r"\['pt'\] are coarser .* off by about \d+ %"):
        system.add(fm.SpinDiffusion({"pt": platinum(), "co": VF(3e-7, 50 * NM)}, j=(1e11, 0, 0)))


@pytest.mark.parametrize("drive", ["contacts", "j"])
@pytest.mark.parametrize("period", [None, 4 * NM])
def test_the_leads_of_a_slab_or_a_wire_give_it_amperes_field(drive, period):
    periodic = "y" if period else ""
    grid = fm.Grid((12 * NM, period or 12 * NM, 2 * NM), h=2 * NM, periodic=periodic)
    system = fm.System(grid, MS, m=(0, 0, 1))
    ends = [fm.Contact("zmin", current_density=1e11), fm.Contact("zmax", voltage=0)]
    term = fm.SpinDiffusion(
        {1: VF(3e-7, 5 * NM)}, **{drive: (0, 0, 1e11) if drive == "j" else ends}
    )
    system.add(term, oersted := fm.Oersted(term))
    H = system.field(oersted).at((NM, NM, 0))
    assert H[1] == pytest.approx(1e11 * NM / (1 if period else 2), rel=0.02)
