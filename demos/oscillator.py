"""A spin-torque oscillator: frequency and tilt against the polariser's thickness (Abert 2019)."""

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

B, ALPHA, GAMMA = 0.6, 0.1, 2.21276e5
MAGNET = fm.Conductor(D0=1e-3, lambda_sf=10e-9, lambda_J=2.24e-9, beta=0.8, beta_prime=0.9)
METAL = fm.Conductor(D0=5e-3, lambda_sf=10e-9)


def oscillate(thickness, h, until, A=2.8e-11):
    """Return the free layer's frequency and tilt, and the frequency that balances the torque."""
    layers = {"bottom": 3e-9, "polariser": thickness, "spacer": 1.5e-9, "free": 3e-9, "top": 3e-9}
    mesh = fm.shapes.stack(layers, radius=30e-9, h=h, dz=1e-9)
    Ms = {"polariser": 1.24 / fm.MU0, "free": 1 / fm.MU0}
    system = fm.System(mesh, Ms, ALPHA, GAMMA, m={"polariser": (0, 0, 1), "free": (1, 0, 0.5)})
    system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=(0, 0, B)))
    system.add(fm.UniaxialAnisotropy({"polariser": 1e6}, axis=(0, 0, 1)))
    conductors = {("polariser", "free"): MAGNET, ("bottom", "spacer", "top"): METAL}
    # The electrons flow from the free layer to the polariser, so the torque opposes the damping.
    as_in_the_paper = {"leads": ("zmin", "zmax"), "continuous": "accumulation", "hanle": False}
    system.add(torque := fm.SpinDiffusion(conductors, j=(0, 0, 4e11), **as_in_the_paper))
    table = fm.evolve(system, until, every=2e-12, columns={"free": lambda s: s.m.average("free")})

    last = table["t"] > 0.8 * until
    phase = np.unwrap(np.arctan2(table["free_y"], table["free_x"]))[last]
    frequency = np.polyfit(table["t"][last], phase, 1)[0] / (2 * np.pi)
    # In steady, rigid rotation, damping takes all the angular momentum that the torque gives.
    given = taken = 0
    for name in Ms:
        m, H = system.m.average(name), system.field(torque).average(name)
        given += Ms[name] * layers[name] * GAMMA * np.cross(m, H)[2]
        taken += Ms[name] * layers[name] * ALPHA * (m[0] ** 2 + m[1] ** 2)
    balanced = given / (2 * np.pi * taken)
    return frequency, np.degrees(np.arccos(table["free_z"][last].mean())), balanced


def main(output="results/oscillator", coarse=False):
    # The balance is exact for rigid layers, so a run with a very stiff exchange is the check.
    runs = {3e-9: oscillate(3e-9, 20e-9, 7e-10, A=1e-9)}
    rigid, _, balanced = runs[3e-9]
    if not coarse:
        runs = {d: oscillate(d, 7e-9, 1e-9) for d in (2e-9, 3e-9, 5e-9, 7e-9, 10e-9)}
    frequency, tilt, _ = np.transpose(list(runs.values()))
    columns = {"polariser": list(runs), "frequency": frequency, "tilt in degrees": tilt}
    fm.Table(columns, {"polariser": "m", "frequency": "Hz"}).plot(path=f"{output}/oscillator.png")
    return [
        Check(
            "Oscillator: GHz of rigid layers, by the torque's balance",
            rigid / 1e9,
            balanced / 1e9,
            0.01e-9 * balanced,
            CLOSED_FORM,
        )
    ]


if __name__ == "__main__":
    report(main())
