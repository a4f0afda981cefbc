"""The FMR standard problem of Baker et al., JMMM 421, 428 (2017): eigenmodes and a ring-down."""

import numpy as np
from scipy.signal import find_peaks

import femag as fm
from femag.demos import FEMAG, PROGRAM, Check, report

OOMMF = (8.27, 11.23)  # GHz, fitted to the published trace


def field(slope):
    return 8e4 * np.array([1, slope, 0]) / np.hypot(1, slope)


def two_peaks(f, height):
    peaks, found = find_peaks(height, prominence=0)
    return np.sort(f[peaks[np.argsort(found["prominences"])[-2:]]]) / 1e9


def decay(table, f):
    """Return the rate at which the oscillation of ⟨my⟩ near the frequency f dies out."""
    t, centres = table["t"], np.array([3e-9, 6e-9])
    signal = (table["my"] - table["my"][-1]) * np.exp(-2j * np.pi * f * t)
    early, late = np.abs(np.exp(-(((t - centres[:, None]) / 0.8e-9) ** 2)) @ signal)
    return np.log(early / late) / np.ptp(centres)


def main(output="results/fmr", coarse=False, grid=False):
    box = fm.Grid if grid else fm.shapes.box
    mesh = box((120e-9, 120e-9, 10e-9), cells=(24, 24, 2) if coarse else (36, 36, 4))
    system = fm.System(mesh, Ms=8e5, alpha=0.008, gamma=2.210173e5, m=field(0.7))
    system.add(fm.Exchange(1.3e-11), fm.Demag(), bias := fm.Zeeman(H=field(0.7)))
    fm.minimize(system)
    modes = fm.eigenmodes(system, 10)
    absorption = modes.absorption(direction=(-0.7, 1, 0))
    absorption.plot(path=f"{output}/absorption.png")
    modes.modes[0].plot(f"{output}/mode_0.png", component="y")
    peaks = two_peaks(absorption["f"], absorption["absorption"])
    checks = [
        Check(f"FMR: peak {i + 1} in GHz", peaks[i], f, (0.02 if coarse else 0.01) * f, PROGRAM)
        for i, f in enumerate(OOMMF)
    ]
    if coarse:
        return checks

    bias.H = field(0.715)
    fm.minimize(system)
    bias.H = field(0.7)
    table = fm.evolve(system, until=20e-9, every=5e-12)
    spectrum = table.spectrum("my")
    low = spectrum["f"] < 2e10
    fm.Table({name: spectrum[name][low] for name in spectrum}, spectrum.units).plot(
        path=f"{output}/ring_down.png"
    )
    rung = two_peaks(spectrum["f"], spectrum["my"])
    checks += [
        Check(f"FMR: the ring-down's peak {i + 1} in GHz", rung[i], f, 0.003 * f, FEMAG)
        for i, f in enumerate(peaks)
    ]
    for i, f in enumerate(peaks * 1e9):
        rate = np.pi * modes.linewidths[np.abs(modes.frequencies - f).argmin()] / 1e9
        name = f"FMR: the ring-down's decay rate {i + 1} in 1/ns"
        checks.append(Check(name, decay(table, f) / 1e9, rate, 0.01 * rate, FEMAG))
    return checks


if __name__ == "__main__":
    report(main())
