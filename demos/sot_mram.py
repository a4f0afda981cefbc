"""Writing and reading a spin-orbit torque MRAM cell (Abert 2019, last application)."""

from importlib.resources import files
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import femag as fm
from femag.demos import CLOSED_FORM, FEMAG, PROGRAM, Check, report

J_WRITE, MAGNETS = 1e12, ("free", "pinned")
MS, ALPHA, HX, HBAR, CHARGE = 0.796e6, 0.02, -31830, 1.054571817e-34, 1.602176634e-19


def cell(J=2.1e-17):
    """Return the system and the conductors. J = 2.1e-17 J means λ_J = 0.1 nm, and so a warning."""
    copy = Path(__file__).with_name("sot_mram.geo")  # `femag demo` puts one beside this script.
    mesh = fm.Mesh.from_geo(copy if copy.exists() else files("femag.geometries") / copy.name, 1e-9)
    system = fm.System(mesh, Ms={MAGNETS: MS}, alpha=ALPHA, m=(0, 0, 1))
    conductors = {
        "strip": fm.Conductor(C0=6e6, D0=1e-3, tau_sf=2e-15, theta=0.3),
        MAGNETS: fm.Conductor(C0=1e6, D0=1e-3, tau_sf=5e-14, J=J, beta=0.9, beta_prime=0.8),
        ("spacer", "cap"): fm.Conductor(C0=6e6, D0=5e-3, tau_sf=1.225e-13),
    }
    return system, conductors


def read_out(J, angles):
    """Return the pillar's resistance for each angle between the layers."""
    system, conductors = cell(J)
    top = fm.Contact("top", current=-1e-6)
    contacts = [fm.Contact(("left", "right"), voltage=0, lead=False), top]
    system.add(transport := fm.SpinDiffusion(conductors, contacts, continuous="accumulation"))
    resistances = []
    for angle in angles:
        system.m = {"free": (0, np.sin(angle), np.cos(angle)), "pinned": (0, 0, 1)}
        resistances.append(transport.voltage(top) / transport.current(top))
    return np.array(resistances)


def write(sign, output, start=1, alpha=ALPHA):
    """Send the paper's pulse along `sign` times x, and let the layers ring down until 4 ns."""
    system, conductors = cell()
    system.alpha, system.m = alpha, {"free": (0, 0, start), "pinned": (0, 0, 1)}
    system.add(fm.Exchange(16e-12), fm.Demag(), fm.Zeeman(H=(HX, 0, 0)))
    system.add(fm.UniaxialAnisotropy({"free": 0.4e6, "pinned": 1e6}, axis=(0, 0, 1)))
    fm.minimize(system)

    pulse = fm.Contact(
        "right",
        current_density=lambda t: -sign * J_WRITE * np.clip(2 - t / 0.5e-9, 0, 1),
        lead=False,
    )
    contacts = [fm.Contact("left", voltage=0, lead=False), pulse]
    transport = fm.SpinDiffusion(conductors, contacts, continuous="accumulation", hanle=False)
    system.add(transport, oersted := fm.Oersted(transport))
    layers = {name: lambda s, name=name: s.m.average(name)[2] for name in MAGNETS}
    s, H = transport.accumulation, oersted.H
    during = fm.evolve(system, 1e-9, every=5e-12, columns=layers, snapshots=2.5e-10, output=output)
    system.remove(oersted)
    system.remove(transport)
    after = fm.evolve(system, 4e-9, every=5e-12, columns=layers)
    columns = {name: np.append(during[name], after[name][1:]) for name in ("t", *MAGNETS)}
    (table := fm.Table(columns, {"t": "s"})).plot(path=f"{output}/mz.png")
    s.plot(f"{output}/s.png", x=0)
    H.plot(f"{output}/oersted.png", x=0)
    return table


def held_by_the_pulse(dz):
    """Return mz after 0.5 ns of current in endless layers, and that of the closed-form torque.

    The cell's own mesh is of free tetrahedra, so it is no sharp test. This one is layered. The
    anisotropy and the field along z stand for the pillar's shape and for the pinned layer.
    """
    HK, applied, lambda_J, lambda_sf, d, t = 1.5e5, np.array([HX, 0, 5e4]), 1e-10, 2e-9, 1e-8, 1e-9
    mesh = fm.shapes.stack({"strip": d, "free": t}, size=(1e-10, 1e-10), h=1e-10, dz=dz)
    system = fm.System(mesh, {"free": MS}, ALPHA, 2.211e5, m=(0, 0, 1))
    system.add(fm.Exchange(16e-12), fm.Zeeman(H=tuple(applied)))
    system.add(fm.UniaxialAnisotropy(fm.MU0 * MS * HK / 2, axis=(0, 0, 1)))
    conductors = {
        "strip": fm.Conductor(D0=1e-3, lambda_sf=lambda_sf, theta=0.3),
        "free": fm.Conductor(D0=1e-3, lambda_sf=1e-8, lambda_J=lambda_J),
    }
    system.add(fm.SpinDiffusion(conductors, j=(-J_WRITE, 0, 0)))
    fm.evolve(system, 0.5e-9)

    # The spin Hall current divides between the magnet and the strip, as between two admittances.
    magnet, strip = np.exp(-0.25j * np.pi) / lambda_J, np.tanh(d / lambda_sf) / lambda_sf
    whole = 0.3 * J_WRITE * HBAR / (2 * CHARGE * fm.MU0 * MS * t) * (1 - 1 / np.cosh(d / lambda_sf))
    torque, y = whole * magnet / (magnet + strip), np.array([0, 1, 0])

    def rate(_, m):
        H = applied + (0, 0, HK * m[2]) + torque.real * np.cross(m, y) - torque.imag * y
        turn = -2.211e5 / (1 + ALPHA**2) * np.cross(m, H)
        return turn + ALPHA * np.cross(m, turn)

    macrospin = solve_ivp(rate, (0, 0.5e-9), (0, 0, 1), rtol=1e-8, atol=1e-10)
    return system.m.average()[2], macrospin.y[2, -1]


def main(output="results/sot_mram", coarse=False):
    held = held_by_the_pulse(5e-11 if coarse else 2e-11)
    checks = [Check("MRAM: mz in the pulse, for endless layers", *held, 0.005, CLOSED_FORM)]
    if not coarse:
        # With the field along -x and θ > 0, it is a current along -x that turns mz down.
        runs = {a: write(-1, f"{output}/alpha_{a}", alpha=a) for a in (0.018, ALPHA, 0.022, 0.03)}
        forward, back = runs[ALPHA], write(1, f"{output}/reversed", start=-1)
        # The ring-down's phase picks the final well, so that state is shown and not checked.
        curves = {f"α = {alpha}": run["free"] for alpha, run in runs.items()}
        fm.Table({"t": forward["t"]} | curves, {"t": "s"}).plot(path=f"{output}/alpha.png")
        for name, mz in curves.items():
            fm.echo(f"At {name}, the forward pulse leaves mz = {mz[-100:].mean():+.2f}")
        pinned = min(forward["pinned"].min(), back["pinned"].min())
        checks += [
            Check(
                "MRAM: lowest mz in the forward pulse",
                forward["free"][:201].min(),
                -0.78,
                0.03,
                FEMAG,
            ),
            Check(
                "MRAM: mz written by the reversed pulse",
                back["free"][-100:].mean(),
                1,
                0.05,
                CLOSED_FORM,
            ),
            Check("MRAM: pinned layer's lowest mz", pinned, 1, 0.01, PROGRAM),
        ]
    angles = np.linspace(0, np.pi, 3 if coarse else 13)
    curves = {f"J = {J} J": read_out(J, angles) for J in (2.1e-17, 2.1e-20)[: 1 if coarse else 2]}
    table = fm.Table({"angle in degrees": np.degrees(angles)} | curves, dict.fromkeys(curves, "Ω"))
    table.plot(path=f"{output}/read_out.png")
    R = curves["J = 2.1e-17 J"]
    return [*checks, Check("MRAM: (R_ap − R_p) / R_ap", 1 - R[0] / R[-1], 0.24, 0.01, PROGRAM)]


if __name__ == "__main__":
    report(main())
