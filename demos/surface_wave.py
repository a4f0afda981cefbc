"""A surface acoustic wave drives a nickel film, which absorbs it in a fourfold pattern.

The experiment is that of Weiler et al., Phys. Rev. Lett. 106, 117601 (2011). The substrate is taken
as isotropic, and the film as so thin that it does not change the wave.
"""

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

MS, A, ALPHA, GYRO, B1, THICKNESS = 4.8e5, 8e-12, 0.05, 1.76e11, 7e6, 10e-9
FREQUENCY, STRAIN = 2.24e9, 1e-6


def closed_form(wave: fm.RayleighWave, B: float, angle: float) -> float:
    """Return the power per volume that a film takes, if m is uniform across its thickness."""
    k = np.linalg.norm(wave.k)
    in_plane = 1 + np.expm1(-k * THICKNESS) / (k * THICKNESS)
    omega = 2 * np.pi * FREQUENCY / GYRO
    both = B + 2 * A * k**2 / MS + 1j * ALPHA * omega
    along = both + fm.MU0 * MS * in_plane * np.sin(angle) ** 2
    across = both + fm.MU0 * MS * (1 - in_plane)
    drive = B1 * STRAIN * np.sin(2 * angle) / MS
    response = across / (along * across - omega**2)
    return float(-np.pi * FREQUENCY * MS * drive**2 * response.imag)


def main(
    output: str = "results/surface_wave", coarse: bool = False, grid: bool = False
) -> list[Check]:
    box = fm.Grid if grid else fm.shapes.box
    film = box((10e-9, 10e-9, THICKNESS), cells=(2, 2, 2), periodic="xy")
    wave = fm.RayleighWave(FREQUENCY, STRAIN, 200e9, 60e9, 4650, surface=-THICKNESS / 2)
    drive = fm.Magnetoelastic(B1, B1, wave.profile)
    system = fm.System(film, MS, ALPHA, fm.MU0 * GYRO)
    system.add(fm.Exchange(A), fm.Demag(), field := fm.Zeeman(B=(0, 0, 0)))

    degrees = np.arange(0, 361, 45 if coarse else 5)
    strengths = [8e-3] if coarse else [4e-3, 8e-3, 12e-3, 20e-3]
    columns = {"angle in degrees": degrees}
    errors = []
    for B in strengths:
        powers = []
        for angle in np.radians(degrees):
            system.m = np.cos(angle), np.sin(angle), 0
            field.B = B * np.cos(angle), B * np.sin(angle), 0
            response = fm.susceptibility(system, drive, FREQUENCY, k=wave.k)
            powers.append(response["power"][0] / (100e-18 * THICKNESS))
        columns[f"{B * 1e3:g} mT"] = np.array(powers)
        exact = np.array([closed_form(wave, B, angle) for angle in np.radians(degrees)])
        errors.append(np.abs(powers - exact).max() / exact.max())
    units = dict.fromkeys(list(columns)[1:], "W/m^3")
    fm.Table(columns, units).plot(path=f"{output}/absorption.png", title="The absorbed power")
    name = "Surface wave: largest error of the power against the angle, over the peak"
    return [Check(name, max(errors), 0, 0.01, CLOSED_FORM)]


if __name__ == "__main__":
    report(main())
