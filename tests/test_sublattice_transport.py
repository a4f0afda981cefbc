"""Spin diffusion and pumping in magnets with sublattices."""

import numpy as np
import pytest
from crystals import BA, BE, GYRO, STACKS, J, K, M, on_both
from helpers import CHARGE, HBAR, NM, twisted
from test_ranks_agree import assert_ranks_agree

import femag as fm

pytestmark = [pytest.mark.parallel, on_both]
VF = fm.Conductor.from_valet_fert
RHO, LAMBDA, THETA, G_MIX, D_PT, D = 2e-7, 1.5 * NM, 0.1, 6e14, 4 * NM, 2 * NM
PLATINUM = VF(RHO, LAMBDA, theta=THETA)


def bilayer(kind, Ms, dz=0.5 * NM, periodic="xy", **options):
    layers = {"metal": D_PT, "magnet": D}
    mesh = STACKS[kind](layers, (4 * NM, 2 * NM), h=2 * NM, dz=dz, periodic=periodic, **options)
    if np.ndim(Ms) == 0:
        return fm.System(mesh, {"magnet": Ms}, 0.002)
    sublattices = {"abc"[i]: fm.Sublattice({"magnet": own}) for i, own in enumerate(Ms)}
    return fm.System(mesh, alpha=0.002, sublattices=sublattices)


def torques(system, term):
    """The torque on each sublattice, or on the one magnet, per volume."""
    parts = [system[name] for name in system.sublattices] or [system]
    return np.array([np.cross(p.m, p.field(term)).average() * p.Ms["magnet"] for p in parts])


MAGNETS = {
    "insulator": (None, {"g_mix": G_MIX * (1 + 0.3j)}),
    "collinear": (VF(RHO, 5 * NM, 0.5, amr=0.02, theta_ah=0.02), None),
    "absorbing": (VF(RHO, 5 * NM, 0.5, lambda_J=NM, lambda_phi=2 * NM), None),
    "interface": (VF(RHO, 5 * NM, 0.5), {"g_mix": G_MIX, "r_b": 5e-16, "gamma": 0.6}),
}


def even(conductor, **more):
    return fm.Conductor(C0=conductor.C0, D0=conductor.D0, lambda_sf=conductor.lambda_sf, **more)


#: The same magnets, without all that is odd in m.
EVEN = {
    "insulator": (None, {"g_mix": G_MIX}),
    "collinear": (even(MAGNETS["collinear"][0], amr=0.02), None),
    "absorbing": (even(MAGNETS["absorbing"][0], lambda_phi=2 * NM), None),
}


def transport(magnet, among=MAGNETS, **options):
    conductor, law = among[magnet]
    conductors = {"metal": PLATINUM} | ({"magnet": conductor} if conductor else {})
    interfaces = [fm.ValetFertInterface(("metal", "magnet"), **law)] if law else None
    drive = [fm.Contact("xmin", voltage=1e-3), fm.Contact("xmax", voltage=0)]
    return fm.SpinDiffusion(conductors, drive, interfaces=interfaces, **options)


@pytest.mark.long
@pytest.mark.parametrize("magnet", MAGNETS)
def test_parallel_sublattices_act_as_one_magnet(kind, magnet):
    found = []
    for Ms, m in (8e5, twisted), ((6e5, 2e5), dict.fromkeys("ab", twisted)):
        system = bilayer(kind, Ms, periodic="")
        system.add(term := transport(magnet))
        system.m = m
        found.append((torques(system, term), term.current("xmin")))
    (whole, current), (parts, same) = found
    assert parts == pytest.approx(np.outer([0.75, 0.25], whole), abs=1e-5 * np.abs(whole).max())
    assert same == pytest.approx(current, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("magnet", MAGNETS)
def test_an_antiferromagnet_absorbs_spin_but_polarises_none(kind, magnet):
    """It acts as a ferromagnet along its Néel vector, without all that is odd in m."""
    system = bilayer(kind, (M, M))
    system.neel = (1, 2, 2)
    system.add(term := transport(magnet))
    shares = torques(system, term)
    assert np.abs(shares).max() > 0
    if magnet not in EVEN:
        assert shares[0] == pytest.approx(shares[1], rel=1e-6)
        return
    plain = bilayer(kind, 2 * M)
    plain.m = (1, 2, 2)
    plain.add(same := transport(magnet, EVEN))
    whole = torques(plain, same)[0]
    assert shares.sum(axis=0) == pytest.approx(whole, abs=1e-3 * np.abs(whole).max())
    assert term.current("xmin") == pytest.approx(same.current("xmin"), rel=5e-4)
    assert (np.abs(shares[0] - shares[1]).max() > 0.1 * np.abs(whole).max()) == (
        magnet != "collinear"
    )


def test_a_triangle_of_sublattices_absorbs_spin_in_its_plane_half_as_well(kind):
    """Then it has the torque of a collinear magnet with twice the dephasing time."""
    found = []
    angles = 0.4 + np.arange(3) * 2 * np.pi / 3
    triangle = {n: (np.cos(a), np.sin(a), 0) for n, a in zip("abc", angles, strict=True)}
    for Ms, m, length in ((M,) * 3, triangle, 2 * NM), (3 * M, (0, 0, 1), 8**0.5 * NM):
        system = bilayer(kind, Ms, dz=0.125 * NM)
        system.m = m
        conductors = {"metal": PLATINUM, "magnet": VF(RHO, 20 * NM, lambda_phi=length)}
        system.add(term := fm.SpinDiffusion(conductors, j={"metal": (1e11, 0, 0)}))
        found.append(torques(system, term).sum(axis=0))
    assert found[0] == pytest.approx(found[1], abs=0.003 * np.abs(found[1]).max())
    system = bilayer(kind, (M,) * 3)
    system.m = triangle
    system.add(transport("collinear"))
    with pytest.raises(fm.InputError, match="not collinear"):
        fm.evolve(system, 1e-13)


@pytest.mark.long
@pytest.mark.parametrize("bulk", [False, True], ids=["interface", "bulk"])
def test_both_sublattices_pump_and_their_dampings_add(kind, bulk):
    g_mix = 1 / (2 * RHO * 0.5 * NM) if bulk else G_MIX
    conductors = {"metal": VF(RHO, LAMBDA)}
    laws = None if bulk else [fm.ValetFertInterface(("metal", "magnet"), g_mix=g_mix)]
    if bulk:
        conductors["magnet"] = VF(RHO, 1e-3, lambda_phi=0.5 * NM)
    system = bilayer(kind, (M, M), dz=(0.0625 if bulk else 0.5) * NM)
    system.neel = (0, 0, 1)
    system.add(fm.SpinDiffusion(conductors, j=(0, 0, 0), interfaces=laws, pumping=True))
    system.add(fm.Exchange(1e-8), fm.SublatticeExchange(J), fm.UniaxialAnisotropy(K, (0, 0, 1)))
    backflow = 1 + 2 * RHO * LAMBDA * g_mix / np.tanh(D_PT / LAMBDA)
    pumped = GYRO * HBAR**2 * g_mix / (2 * CHARGE**2 * 2 * M * D)
    # The Néel vector loses what does not flow back. The net moment loses what one sublattice
    # pumps into the other, which in the bulk happens over the whole thickness.
    of_neel = 0.002 + pumped / backflow
    of_moment = 0.002 + pumped * (D / (0.5 * NM) if bulk else 1)
    rate = GYRO * (of_neel * (2 * BE + BA) + of_moment * BA) / (2 + 2 * of_neel * of_moment)
    assert np.pi * fm.eigenmodes(system, 1).linewidths[0] == pytest.approx(rate, rel=0.01)


@pytest.mark.long
def test_the_two_resonances_pump_opposite_voltages(kind):
    voltages = []
    # So little is pumped that the modes keep their undamped shapes.
    g_mix = G_MIX / 100
    for sign in 1, -1:
        system = bilayer(kind, (M, M), dz=0.5 * NM)
        system.alpha = 1e-4
        ratio = (BE + BA + sign * np.sqrt(BA * (2 * BE + BA))) / BE
        system.m = {"a": (0.05 * ratio, 1, 0), "b": (-0.05, -1, 0)}
        law = fm.ValetFertInterface(("metal", "magnet"), g_mix=g_mix)
        contacts = [fm.Contact("xmin", current=0), fm.Contact("xmax", voltage=0)]
        system.add(fm.SpinDiffusion({"metal": PLATINUM}, contacts, interfaces=[law], pumping=True))
        system.add(
            fm.Exchange(2e-11), fm.SublatticeExchange(J), fm.UniaxialAnisotropy(K, (0, 1, 0))
        )
        table = fm.evolve(system, 1e-12, 2.5e-13)
        squares = sum(1 - table[f"my_{name}"] ** 2 for name in "ab") / 2
        voltages.append((table["V_xmin"] / squares)[1:].mean())
    pumped = g_mix * HBAR * GYRO * np.sqrt(BA * (2 * BE + BA)) / CHARGE
    field = THETA * RHO * pumped * LAMBDA / D_PT * np.tanh(D_PT / 2 / LAMBDA)
    assert np.abs(voltages) == pytest.approx([field * 4 * NM] * 2, rel=0.015)
    assert voltages[0] * voltages[1] < 0


def test_a_tunnel_barrier_sees_the_net_moment_of_a_ferrimagnet(kind):
    mesh = STACKS[kind]({"fixed": D, "oxide": NM, "free": D}, (2 * NM, 2 * NM), h=2 * NM)
    sublattices = {"a": fm.Sublattice({("fixed", "free"): 3 * M}), "b": fm.Sublattice({"free": M})}
    system = fm.System(mesh, sublattices=sublattices)
    barrier = fm.TunnelBarrier(("fixed", "free"), RA=1e-11, TMR=1.0)
    contacts = [fm.Contact("zmax", voltage=1e-3), fm.Contact("zmin", voltage=0)]
    metal = {("fixed", "free"): VF(RHO, 5 * NM)}
    system.add(term := fm.SpinDiffusion(metal, contacts, interfaces=[barrier]))
    currents = []
    for sign in 1, -1:
        system.m = {"a": {"fixed": (0, 0, 1), "free": (0, 0, sign)}, "b": (0, 0, -sign)}
        currents.append(term.current("zmax"))
    assert np.ptp(currents) / np.sum(currents) == pytest.approx(0.5 / 3, rel=1e-3)


def test_ranks_agree_on_a_ferrimagnet_that_is_driven_and_pumps(kind):
    def run(comm):
        system = bilayer(kind, (5e5, M), dz=2 * NM, periodic="", comm=comm)
        system.neel = twisted
        term = transport("absorbing", pumping=True)
        system.add(term, fm.Exchange(1e-11), fm.SublatticeExchange(J), fm.Oersted(term))
        system.add(fm.ZhangLi(term, 0.5), fm.JouleHeating(term, 20, 3e6))
        return fm.evolve(system, 1e-13, 5e-14)

    assert np.ptp(assert_ranks_agree(run, 1e-3)["nx"]) > 1e-5
