"""Spin diffusion and the Oersted field, against closed forms."""

import warnings

import numpy as np
import pytest
from helpers import CHARGE, GAMMA, HBAR, MS, MU_B, NM, means, twisted

import femag as fm
from femag.formats.series import read as read_series
from femag.transport import solver

pytestmark = pytest.mark.parallel
J = 1e11
METAL = {"C0": 6e6, "D0": 5e-3, "lambda_sf": 8 * NM}
MAGNET = {"C0": 1e6, "D0": 1e-3, "lambda_sf": 5 * NM, "beta": 0.9, "beta_prime": 0.6}
FM, NM_, COUPLED = (
    fm.Conductor(**MAGNET),
    fm.Conductor(**METAL),
    fm.Conductor(**MAGNET, lambda_J=2 * NM),
)


@pytest.fixture(params=[fm.shapes.stack, fm.Grid.stack], ids=["mesh", "grid"])
def stack(request):
    return request.param


@pytest.fixture
def pillar(stack):
    def make(layers, dz=0.25):
        layers = {name: d * NM for name, d in layers.items()}
        return stack(layers, size=(NM / 2, NM / 2), h=NM / 2, dz=dz * NM)

    return make


@pytest.fixture
def bilayer(stack):
    layers = {"soft": 3 * NM, "hard": 2 * NM, "cap": 2 * NM}
    return stack(layers, size=(8 * NM, 6 * NM), h=2 * NM, dz=NM)


def upwards(lead=False):
    return [
        fm.Contact("zmin", current_density=J, lead=lead),
        fm.Contact("zmax", voltage=0, lead=lead),
    ]


def solved(mesh, m, conductors, **drive):
    """Return a device in the paper's model. `test_device_defaults` has the default one."""
    drive = {"continuous": "accumulation", "collinear": False} | drive
    system = fm.System(mesh, dict.fromkeys(m, MS), 0.1, GAMMA, m)
    system.add(term := fm.SpinDiffusion(conductors, **drive))
    return system, term


@pytest.mark.long
@pytest.mark.parametrize(
    ("metal", "drive"),
    [
        (60, {"contacts": upwards()}),
        (
            60,
            {
                "contacts": [
                    fm.Contact("zmin", voltage=0.1),
                    fm.Contact("zmax", current=-J * NM**2 / 4),
                ]
            },
        ),
        (60, {"j": (0, 0, J)}),
        (2, {"contacts": upwards(lead=True)}),
        (2, {"j": (0, 0, J), "leads": ("zmin", "zmax")}),
    ],
)
def test_spin_accumulates_at_an_interface(pillar, metal, drive):
    """Electrons that enter the magnet from the metal leave the opposite moment behind."""
    _, term = solved(pillar({"f": 30, "n": metal}), {"f": (0, 1, 0)}, {"f": FM, "n": NM_}, **drive)
    inner = 5 * NM * np.sqrt(1 - 0.54)
    peak = -0.9 * MU_B / CHARGE * J / (2e-3 * (1 - 0.54) / inner + 1e-2 / (8 * NM))
    z = (15 - metal / 2) * NM + np.array([-3, 0, 2]) * NM
    s = term.accumulation.at(np.outer(z, (0, 0, 1)))
    assert s[:, 1] == pytest.approx(peak * np.exp([-3 * NM / inner, 0, -2 / 8]), rel=0.01)
    assert np.abs(s[:, [0, 2]]).max() < 1e-6 * abs(peak)
    assert term.current("zmin") / (J * NM**2 / 4) == pytest.approx(1)


@pytest.mark.long
@pytest.mark.on_two
def test_a_prescribed_potential_drives_spin(pillar):
    mesh, slope = pillar({"f": 30, "n": 60}), -J / 2e6
    _, term = solved(mesh, {"f": (0, 0, 1)}, {"f": FM, "n": NM_}, u=lambda x: slope * x[2])
    peak = -0.9 * MU_B / CHARGE * J / (2e-3 / (5 * NM) + 1e-2 / (8 * NM))
    assert term.accumulation.at((0, 0, -15 * NM))[2] == pytest.approx(peak, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("r_b", [0, 5e-16])
def test_valet_fert_magnetoresistance(pillar, r_b):
    """Two endless magnets round a spacer without spin flip, by Valet and Fert's resistances."""
    rho, length, beta, gamma, spacer = 1e-7, 6 * NM, 0.5, 0.7 * bool(r_b), 2e-8 * 4 * NM
    layers = {"a": 40, "i": 0.25, "n": 4, "k": 0.25, "b": 40} if r_b else {"a": 40, "n": 4, "b": 40}
    conductors = {
        ("a", "b"): fm.Conductor.from_valet_fert(rho, length, beta),
        "n": fm.Conductor.from_valet_fert(2e-8, 1e-4),
    }
    if r_b:
        conductors["i", "k"] = fm.Conductor.from_valet_fert(r_b=r_b, gamma=gamma, thickness=NM / 4)
    system, term = solved(
        pillar(layers), {"a": (1, 0, 0), "b": (1, 0, 0)}, conductors, contacts=upwards()
    )
    parallel = term.voltage("zmin") / J
    system.m = {"a": (1, 0, 0), "b": (-1, 0, 0)}
    change = 2 * (beta * rho * length + gamma * r_b) ** 2 / (rho * length + r_b + spacer / 2)
    antiparallel = 80 * NM * rho * (1 - beta**2) + spacer + 2 * r_b + 2 * beta**2 * rho * length
    assert term.voltage("zmin") / J / antiparallel == pytest.approx(1, rel=2e-3)
    assert (term.voltage("zmin") / J - parallel) / change == pytest.approx(1, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("drive", ["contacts", "j"])
def test_the_spin_hall_effect_has_its_size_and_sign(stack, drive):
    """For θ > 0 and a current along x, moment along -y flows to the top: js_yz = -θ (µB/e) j_x."""
    theta, d, length = 0.1, 10 * NM, 3 * NM
    mesh = stack({"metal": d, "magnet": NM}, size=(60 * NM, 40 * NM), h=5 * NM, dz=NM / 2)
    contacts = [
        fm.Contact(lambda x: (x[0] < -29 * NM) & (x[2] < 4.6 * NM), current_density=J),
        fm.Contact(lambda x: (x[0] > 29 * NM) & (x[2] < 4.6 * NM), voltage=0),
    ]
    metal = {"metal": fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=length, theta=theta)}
    _, term = solved(
        mesh,
        {"magnet": (0, 0, 1)},
        metal,
        **{drive: contacts if drive == "contacts" else (J, 0, 0)},
    )
    top = -theta * MU_B / CHARGE * J * length / 2e-3 * np.tanh(d / (2 * length))
    s = term.accumulation.at([[0, 0, 4.5 * NM], [0, 0, -5.5 * NM]])
    assert s[:, 1] == pytest.approx([top, -top], rel=0.02)


@pytest.mark.long
def test_the_inverse_spin_hall_effect_gives_a_voltage(stack):
    """Moment along y diffuses up into the metal. With open ends, no net current flows along x."""
    theta, d, length = 0.05, 12 * NM, 2 * NM
    mesh = stack({"f": 20 * NM, "n": d}, size=(4e-6, 1e-6), h=2e-7, dz=NM / 2)
    metal = fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=length, theta=theta)
    contacts = [fm.Contact("zmin", current_density=J), fm.Contact("zmax", current_density=-J)]
    contacts.append(fm.Contact(lambda x: (x[0] < -1.99e-6) & (x[1] < -0.29e-6), voltage=0))
    _, term = solved(mesh, {"f": (0, 1, 0)}, {"f": FM, "n": metal}, contacts=contacts)
    S = -0.9 * J / (2e-3 * np.sqrt(1 - 0.54) / (5 * NM) + 2e-3 / length)
    slope = theta * 2e-3 * S / (2e6 * (20 * NM + d))
    u = term.potential.at([[5e-7, 0, 0], [1.5e-6, 0, 0]])
    assert (u[1] - u[0]) / 1e-6 == pytest.approx(slope, rel=0.02)


@pytest.mark.long
def test_spin_hall_magnetoresistance(stack):
    """Along a film the inverse effect returns charge: σ rises by 2 θ² (λ/d) tanh(d/2λ)."""
    theta, d, length = 0.3, 8 * NM, 2 * NM
    mesh = stack({"metal": d, "magnet": NM}, size=(2e-6, 2e-6), h=2e-7, dz=NM / 4)
    metal = {"metal": fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=length, theta=theta)}
    ends = [lambda x, s=s: (s * x[0] > 0.99e-6) & (x[2] < 3.6 * NM) for s in (-1, 1)]
    contacts = [fm.Contact(ends[0], current_density=J), fm.Contact(ends[1], voltage=0)]
    _, term = solved(mesh, {"magnet": (0, 0, 1)}, metal, contacts=contacts)
    gain = J * 2e-6 / 2e6 / term.voltage(contacts[0]) - 1
    assert gain == pytest.approx(2 * theta**2 * length / d * np.tanh(d / (2 * length)), rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("lambda_phi", [np.inf, 2.5 * NM])
def test_transverse_spin_precesses_decays_and_hands_its_moment_to_m(pillar, lambda_phi):
    free = fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=10 * NM, lambda_J=2 * NM, lambda_phi=lambda_phi)
    mesh, m = pillar({"p": 10, "n": 2, "f": 20}, 0.1), {"p": (1, 0, 0), "f": (0, 0, 1)}
    system, term = solved(mesh, m, {"p": FM, "n": NM_, "f": free}, j=(0, 0, J))
    s = term.accumulation.at([[0, 0, -4 * NM], [0, 0, -NM]]) @ [1, 1j, 0]
    absorbed = 1 / lambda_phi**2 - 1j / (2 * NM) ** 2
    k = np.sqrt(1 / (10 * NM) ** 2 + absorbed)
    assert s[1] / s[0] == pytest.approx(np.exp(-3 * NM * k), rel=0.01)
    torque = -GAMMA * MS * np.cross(m["f"], system.field().average("f")) @ [1, 1j, 0] * 20 * NM
    entering = 2e-3 * k * s[0]
    assert torque == pytest.approx(entering * absorbed / k**2, rel=0.01)


def test_charge_and_spin_are_conserved_in_three_dimensions(bilayer):
    mesh = bilayer
    endless = {"C0": 1e6, "D0": 1e-3, "tau_sf": np.inf, "theta": 0.2}
    magnet = fm.Conductor(**endless, beta=0.7, beta_prime=0.5, lambda_J=2 * NM, tau_phi=1e-14)
    side = fm.Contact(
        lambda x: (x[0] > 3.9 * NM) & (x[2] < -1.4 * NM), current=lambda t: 2e-6, name="side"
    )
    contacts = [fm.Contact("zmin", voltage=1e-3), fm.Contact("zmax", voltage=0), side]
    for contact in contacts:
        contact.lead = False
    system, term = solved(
        mesh, {"hard": twisted}, {("soft", "cap"): NM_, "hard": magnet}, contacts=contacts
    )
    currents = np.array([term.current(contact) for contact in contacts])
    assert abs(currents.sum()) < 1e-7 * np.abs(currents).max()
    assert term.current(mesh.interface("soft", "hard")) == pytest.approx(-currents[1], rel=1e-7)
    assert abs(term.current("ymin")) == 0
    # All moment that the magnet gains, the metal has lost by spin flip.
    gained = -GAMMA * mesh.comm.allreduce(
        system.magnet.moments @ np.cross(system.magnet.m, system.field().values)
    )
    flipped = (
        term.accumulation.average(("soft", "cap"))
        * mesh.volume(("soft", "cap"))
        * 1e-2
        / (8 * NM) ** 2
    )
    assert gained / np.abs(gained).max() == pytest.approx(-flipped / np.abs(gained).max(), abs=1e-5)


@pytest.mark.long
@pytest.mark.on_two
def test_without_diffusion_the_torque_is_zhang_and_lis(stack):
    system = fm.System(stack({"wire": NM}, size=(90 * NM, NM), h=NM), MS, m=fm.states.wall(8 * NM))
    local = fm.Conductor(D0=0, tau_sf=1e-13, J=HBAR / (0.3 * 1e-13), beta=0.8)
    system.add(fm.SpinDiffusion({1: local}, j=(J, 0, 0)), fm.ZhangLi((J, 0, 0), P=0.8, xi=0.3))
    ours, theirs = (
        np.cross(system.m.gather()[1], system.field(t).gather()[1]) for t in system.terms
    )
    assert np.abs(ours - theirs).max() < 0.01 * np.abs(theirs).max()


@pytest.mark.long
@pytest.mark.parametrize("method", [None, "tangent-plane"])
def test_dynamic_spin_builds_up_and_settles_to_the_equilibrium(pillar, method):
    """With one spin-flip time throughout, the total moment rises as 1 - exp(-t/τ)."""
    tau = 1e-13
    conductors = {
        "f": fm.Conductor(D0=1e-3, tau_sf=tau, beta=0.8),
        "n": fm.Conductor(D0=3e-3, tau_sf=tau),
    }
    mesh, m = pillar({"f": 20, "n": 20}, 1), {"f": (0, 0, 1)}
    settled = solved(mesh, m, conductors, j=(0, 0, J))[1].accumulation
    system, term = solved(mesh, m, conductors, j=(0, 0, J), dynamic=True)
    columns = {"s": lambda _: term.accumulation.average()[2]}
    table = fm.evolve(system, 12 * tau, every=tau / 2, method=method, columns=columns)
    assert table["s"] / settled.average()[2] == pytest.approx(
        1 - np.exp(-table["t"] / tau), abs=0.01
    )
    assert term.accumulation.gather()[1] == pytest.approx(settled.gather()[1], rel=1e-3, abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("dynamic", [False, True])
def test_a_strong_coupling_does_not_pin_m_and_the_output_is_whole(pillar, folder, dynamic):
    strong = fm.Conductor(**MAGNET, lambda_J=0.1 * NM)
    mesh, m = pillar({"p": 6, "n": 2, "f": 2, "cap": 6}, 1), {"p": (0, 0, 1), "f": (1, 0, 0)}
    contacts = [
        fm.Contact("zmin", current_density=lambda t: -10 * J * (t < 2e-11)),
        fm.Contact("zmax", voltage=0),
    ]
    tables = []
    for options in ({"output": folder, "snapshots": 2e-11}, {"tol": 1e-6}):
        system, _ = solved(
            mesh, m, {("p", "f"): strong, ("n", "cap"): NM_}, contacts=contacts, dynamic=dynamic
        )
        system.add(fm.Exchange(1e-11), fm.UniaxialAnisotropy({"p": 2e6}, (0, 0, 1)))
        tables.append(fm.evolve(system, 3e-11, every=3e-12, method="tangent-plane", **options))
    assert system.m.average("f")[2] > 0.1  # Electrons from the polariser pull m towards it.
    assert means(tables[0]) == pytest.approx(means(tables[1]), abs=1e-3)
    table = fm.Table.read(folder)
    assert table["I_zmin"][1:6] / (-10 * J * NM**2 / 4) == pytest.approx(1)
    assert table["I_zmax"][1:6] / table["I_zmin"][1:6] == pytest.approx(-1, rel=1e-4)
    assert table["R_zmin"][1:6] == pytest.approx(table["V_zmin"][1:6] / table["I_zmin"][1:6])
    content = (folder / read_series(folder / "snapshots.pvd")[1][1]).read_text()
    assert all(f'Name="{name}"' in content for name in ("m", "s", "u", "je", "js"))


@pytest.mark.long
def test_multigrid_iterations_stay_bounded_under_refinement(stack, monkeypatch):
    def solve(h):
        mesh = stack({"a": 4 * NM, "n": 2 * NM, "b": 2 * NM}, size=(12 * NM, 12 * NM), h=h * NM)
        conductors = {("a", "b"): COUPLED, "n": fm.Conductor(**METAL, theta=0.2)}
        system, term = solved(mesh, {"a": (0, 0, 1), "b": twisted}, conductors, contacts=upwards())
        return term.voltage("zmin"), system.magnet.contribution(term).device.solver.iterations

    direct = solve(1)[0]
    monkeypatch.setattr(solver, "MAX_DIRECT_NODES", 0)
    (voltage, coarse), (_, fine) = solve(1), solve(0.5)
    assert voltage == pytest.approx(direct, rel=1e-6)
    assert 3 < fine < min(1.5 * coarse, 60)


@pytest.mark.long
def test_a_coarse_grid_keeps_an_interfaces_spin_conductance():
    """Transverse spin decays within a tenth of a cell, and still is absorbed at the right rate."""
    torques = []
    for dz in (2, 0.025):
        layers = {"p": 10 * NM, "n": 2 * NM, "f": 4 * NM}
        free = fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=10 * NM, lambda_J=0.2 * NM)
        with warnings.catch_warnings(action="ignore", category=fm.FemagWarning):
            system, _ = solved(
                fm.Grid.stack(layers, (NM, NM), h=NM, dz=dz * NM),
                {"p": (1, 0, 0), "f": (0, 0, 1)},
                {"p": FM, "n": NM_, "f": free},
                contacts=upwards(),
            )
        torques.append(system.field().average("f"))
    assert torques[0] == pytest.approx(torques[1], abs=0.03 * np.abs(torques[1]).max())


def test_a_grids_conductors_may_be_one_cell_thick_and_differ_a_millionfold():
    grid = fm.Grid.stack({"a": NM, "oxide": NM, "f": NM}, (3 * NM, 2 * NM), h=NM)
    oxide = fm.Conductor(**METAL | {"C0": 6.0})
    contacts = [fm.Contact("zmin", voltage=1), fm.Contact("zmax", voltage=0)]
    _, term = solved(grid, {"f": (0, 0, 1)}, {("a", "f"): NM_, "oxide": oxide}, contacts=contacts)
    resistance = (2 / 12e6 + 1 / 12) * NM / (6 * NM**2)
    assert term.current(grid.interface("a", "oxide")) * resistance == pytest.approx(1, rel=1e-8)


@pytest.mark.long
def test_a_wire_has_its_oersted_field():
    radius, half = 5 * NM, 30 * NM
    system = fm.System(fm.shapes.cylinder(radius, 2 * half, 0.8 * NM, dz=3 * NM), MS, m=(1, 0, 0))
    system.add(fm.Oersted((0, 0, J)))
    r = np.array([2.5, 4.5]) * NM
    field = system.field().at(np.outer(r, (1, 0, 0)))
    exact = J * r / 2 * half / np.sqrt(half**2 + radius**2)
    assert field[:, 1] == pytest.approx(exact, rel=0.015)
    assert np.abs(field[:, [0, 2]]).max() < 0.01 * exact.max()


@pytest.mark.long
@pytest.mark.on_two
def test_the_oersted_field_reaches_a_magnet_across_a_gap(stack):
    """A strip along x lies below the magnet. Biot and Savart's integral is summed on a grid."""
    mesh = stack({"strip": 4 * NM, "gap": 2 * NM, "f": 2 * NM}, size=(30 * NM, 12 * NM), h=NM)
    ends = [lambda x, s=s: (s * x[0] > 14.9 * NM) & (x[2] < 0.1 * NM) for s in (-1, 1)]
    contacts = [
        fm.Contact(ends[0], current_density=lambda t: J * t / 1e-9),
        fm.Contact(ends[1], voltage=0),
    ]
    system, term = solved(mesh, {"f": (1, 0, 0)}, {"strip": NM_}, contacts=contacts)
    system.t, point = 1e-9, np.array([2, 3, 3]) * NM
    axes = [
        (np.arange(n) + 0.5) * NM / 4 - start
        for n, start in ((120, 15 * NM), (48, 6 * NM), (16, 4 * NM))
    ]
    r = point - np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    exact = (
        np.cross([J, 0, 0], r / np.linalg.norm(r, axis=1, keepdims=True) ** 3).sum(axis=0)
        * (NM / 4) ** 3
        / (4 * np.pi)
    )
    for current in (term, {"strip": (J, 0, 0)}):
        system.add(oersted := fm.Oersted(current, leads=False))
        assert system.field(oersted).at(point) == pytest.approx(
            exact, abs=0.01 * np.abs(exact).max()
        )


ALL = {("soft", "hard", "cap"): NM_}
GROUND = fm.Contact("zmin", voltage=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: fm.SpinDiffusion(ALL, [fm.Contact("zmin", current=1e-6)]),
            "no contact fixes the potential",
        ),
        (lambda: fm.SpinDiffusion(ALL, []), "no contact fixes the potential"),
        (
            lambda: fm.SpinDiffusion({("soft", "cap"): NM_}, [GROUND]),
            r"no contact reaches.*\['cap'\]",
        ),
        (lambda: fm.SpinDiffusion(ALL, [GROUND, fm.Contact("boundary", current=1)]), "overlap"),
        (lambda: fm.SpinDiffusion(ALL, [GROUND, fm.Contact("xmin", voltage=1)]), "shorts them"),
        (lambda: fm.SpinDiffusion({"cap": NM_}, [GROUND]), "lies on an insulator"),
        (
            lambda: fm.SpinDiffusion({"cap": NM_}, [fm.Contact("boundary", voltage=0)]),
            "partly on an insulator",
        ),
        (lambda: fm.SpinDiffusion({"lead": NM_}, j=(0, 0, J)), "unknown region 'lead'"),
        (lambda: fm.SpinDiffusion(ALL, [GROUND], j=(0, 0, J)), "exactly one of"),
        (lambda: fm.SpinDiffusion({1: fm.Conductor(D0=1e-3, tau_sf=1e-13)}, [GROUND]), "needs C0"),
        (lambda: fm.Conductor(**METAL, beta=1, beta_prime=1), "must lie below 1"),
        (lambda: fm.Conductor(**METAL, tau_sf=1e-13), "exactly one of tau_sf=, lambda_sf="),
        (lambda: fm.Conductor(**METAL, J=1e-20, lambda_J=NM), "exactly one of J=, lambda_J="),
        (lambda: fm.Conductor(**METAL, sigma=1e6), "unknown parameter of Conductor 'sigma'"),
        (lambda: fm.Contact("zmin", voltage=0, current=1), "exactly one of"),
    ],
)
def test_bad_devices_are_refused(bilayer, make, message):
    with pytest.raises(fm.InputError, match=message):
        fm.System(bilayer, {"hard": MS}).add(make())


@pytest.mark.long
@pytest.mark.on_two
def test_suspicious_devices_are_warned_of(bilayer):
    system = fm.System(bilayer, {"hard": MS})
    with pytest.warns(fm.FemagWarning, match="'cap' is not magnetic"):
        system.add(fm.SpinDiffusion({"cap": FM}, j=(0, 0, J)))
