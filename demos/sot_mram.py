"""Writing and reading a spin-orbit torque MRAM cell (Abert 2019, last application)."""

from importlib.resources import files
from pathlib import Path

import numpy as np
from femag.demos import report

import femag as fm

J_WRITE, MAGNETS = 1e12, ("free", "pinned")


def cell(J=2.1e-17):
    """Return the system and the conductors. J = 2.1e-17 J means λ_J = 0.1 nm, and so a warning."""
    copy = Path(__file__).with_name("sot_mram.geo")  # `femag demo` puts one beside this script.
    mesh = fm.Mesh.from_geo(copy if copy.exists() else files("femag.geometries") / copy.name, 1e-9)
    system = fm.System(mesh, Ms={MAGNETS: 0.796e6}, alpha=0.02, m=(0, 0, 1))
    conductors = {
        "strip": fm.Conductor(C0=6e6, D0=1e-3, tau_sf=2e-15, theta=0.3),
        MAGNETS: fm.Conductor(C0=1e6, D0=1e-3, tau_sf=5e-14, J=J, beta=0.9, beta_prime=0.8),
        ("spacer", "cap"): fm.Conductor(C0=6e6, D0=5e-3, tau_sf=1.225e-13),
    }
    return system, conductors


def read_out(J, angles):
    """Return the pillar's resistance for each angle between the layers."""
    system, conductors = cell(J)
    top = fm.Contact("top", current=-1e-6, lead=True)
    system.add(
        transport := fm.SpinDiffusion(conductors, [fm.Contact(("left", "right"), voltage=0), top])
    )
    resistances = []
    for angle in angles:
        system.m = {"free": (0, np.sin(angle), np.cos(angle)), "pinned": (0, 0, 1)}
        resistances.append(transport.voltage(top) / transport.current(top))
    return np.array(resistances)


def write(sign, until, output):
    """Send a pulse along `sign` times x, and return the table."""
    system, conductors = cell()
    system.add(fm.Exchange(16e-12), fm.Demag(), fm.Zeeman(H=(-31830, 0, 0)))
    system.add(fm.UniaxialAnisotropy({"free": 0.4e6, "pinned": 1e6}, axis=(0, 0, 1)))
    fm.minimize(system)

    pulse = fm.Contact(
        "right", current_density=lambda t: -sign * J_WRITE * np.clip(2 - t / 0.5e-9, 0, 1)
    )
    transport = fm.SpinDiffusion(conductors, [fm.Contact("left", voltage=0), pulse])
    system.add(transport, oersted := fm.Oersted(transport))
    layers = {name: lambda s, name=name: s.m.average(name)[2] for name in MAGNETS}
    s, H = transport.accumulation, oersted.H
    table = fm.evolve(system, until, every=5e-12, columns=layers, snapshots=2.5e-10, output=output)
    table.plot(*MAGNETS, path=f"{output}/mz.png")
    s.plot(f"{output}/s.png", x=0)
    H.plot(f"{output}/oersted.png", x=0)
    return table


def main(output="results/sot_mram", coarse=False):
    checks = []
    if not coarse:
        # With the field along -x and θ > 0, it is a current along -x that turns mz down.
        on, off = write(-1, 4e-9, f"{output}/write"), write(1, 1.2e-9, f"{output}/opposite")
        pinned = min(on["pinned"].min(), off["pinned"].min())
        # Where the torque holds m along y, mz is the applied field over the damping-like one.
        held = -31830 / (0.3 * J_WRITE * 1.0546e-34 / (2 * 1.6022e-19 * fm.MU0 * 0.796e6 * 1e-9))
        checks = [
            (
                "MRAM: free layer's mz in the write pulse",
                np.interp(0.5e-9, on["t"], on["free"]),
                held,
                0.05,
            ),
            ("MRAM: free layer's mz after it (a known miss)", on["free"][-100:].mean(), -1, 0.2),
            ("MRAM: free layer's mz after the opposite pulse", off["free"][-1], 1, 0.1),
            ("MRAM: pinned layer's lowest mz", pinned, 1, 0.01),
        ]
    angles = np.linspace(0, np.pi, 3 if coarse else 13)
    curves = {f"J = {J} J": read_out(J, angles) for J in (2.1e-17, 2.1e-20)[: 1 if coarse else 2]}
    table = fm.Table({"angle in degrees": np.degrees(angles)} | curves, dict.fromkeys(curves, "Ω"))
    table.plot(path=f"{output}/read_out.png")
    R = curves["J = 2.1e-17 J"]
    return [*checks, ("MRAM: (R_ap − R_p) / R_ap", 1 - R[0] / R[-1], 0.24, 0.01)]


if __name__ == "__main__":
    report(main())
