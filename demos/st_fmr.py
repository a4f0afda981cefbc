"""Spin-torque FMR in the middle of a wide Pt/permalloy strip (Liu et al., PRL 106, 036601).

A microwave current drives m by its spin Hall torque and its Oersted field. The magnetoresistance
mixes that motion with the current into a steady voltage. A fit of its line shape gives the
damping-like field, which is then compared with that of a steady current on m at rest.
"""

import numpy as np
from scipy.optimize import curve_fit

import femag as fm
from femag.demos import FEMAG, Check, report

MS, ALPHA, GAMMA, FREQUENCY, SIDE = 8e5, 0.03, 2.211e5, 8e9, 5e-9
OMEGA, CURRENT, ANGLE = 2 * np.pi * FREQUENCY, 2e-6, np.pi / 4


def in_plane(angle):
    return np.array([np.cos(angle), np.sin(angle), 0])


def strip(current):
    layers = {"platinum": 6e-9, "permalloy": 4e-9}
    mesh = fm.shapes.stack(layers, (SIDE, SIDE), h=SIDE, dz=2e-9, dz_interface=5e-10, periodic="xy")
    system = fm.System(mesh, {"permalloy": MS}, ALPHA, GAMMA, in_plane(ANGLE))
    material = fm.Conductor.from_valet_fert
    conductors = {
        "platinum": material(2e-7, 1.5e-9, theta=0.08),
        "permalloy": material(4.5e-7, 5e-9, 0.7, amr=0.02),
    }
    interface = fm.ValetFertInterface(("platinum", "permalloy"), 5e-16, 0.5, g_mix=6e14)
    contacts = [fm.Contact("xmin", current=current), fm.Contact("xmax", voltage=0)]
    transport = fm.SpinDiffusion(conductors, contacts, interfaces=[interface])
    system.add(fm.Exchange(1.3e-11), fm.Demag(), transport, fm.Oersted(transport))
    return system, transport


def at_rest():
    """Return the damping-like field for m across the spins, the resistance, and its slope."""
    system, transport = strip(CURRENT)
    field, R = system.field(transport).average()[2] / np.cos(ANGLE), []
    for turn in 0, 0.05, -0.05:
        system.m = in_plane(ANGLE + turn)
        R.append(transport.voltage("xmin") / CURRENT)
    return field, R[0], (R[1] - R[2]) / 0.1


def mixing_voltage(H, resistance, settling):
    system, _ = strip(lambda t: CURRENT * np.sin(OMEGA * t))
    system.add(fm.Zeeman(H=tuple(H * in_plane(ANGLE))))
    table = fm.evolve(system, (settling + 2) / FREQUENCY, every=1 / (16 * FREQUENCY))
    return (table["V_xmin"] - resistance * table["I_xmin"])[-32:].mean()


def swing(H, damping_like, field_like, alpha):
    """Return the part of m's swing in the plane that is in phase with the current, in radians."""
    w = OMEGA / GAMMA
    along, across = H + 1j * alpha * w, H + MS + 1j * alpha * w
    response = (across * field_like + 1j * w * damping_like) / (along * across - w**2)
    return np.cos(ANGLE) * response.real


def main(output="results/st_fmr", coarse=False):
    field, resistance, slope = at_rest()
    resonance = np.hypot(MS / 2, OMEGA / GAMMA) - MS / 2
    H = resonance + ALPHA * OMEGA / GAMMA * (
        np.linspace(-1, 1, 3) if coarse else np.linspace(-3, 3, 13)
    )
    V = np.array(fm.sweep(lambda H: mixing_voltage(H, resistance, 13 if coarse else 18), H))

    def line(H, damping_like, field_like, alpha=ALPHA):
        return swing(H, damping_like, field_like, alpha)

    found = curve_fit(line, H, V / (CURRENT * slope / 2), (1, 1, ALPHA)[: 2 if coarse else 3])[0]
    curves = {"femag": V, "fit": CURRENT * slope / 2 * line(H, *found)}
    curves["its symmetric part"] = CURRENT * slope / 2 * line(H, found[0], 0, *found[2:])
    table = fm.Table({"H": H} | curves, {"H": "A/m"} | dict.fromkeys(curves, "V"))
    table.plot(path=f"{output}/line.png")
    name = "ST-FMR: damping-like field in A/m, by the line and at rest"
    return [Check(name, found[0], field, 0.02 * abs(field), FEMAG)]


if __name__ == "__main__":
    report(main())
