"""The FMR standard problem of Baker et al., JMMM 421, 428 (2017): eigenmodes and a ring-down."""

import time

import numpy as np
from femag.demos import report
from scipy.signal import find_peaks

import femag as fm

OOMMF = (8.27, 11.23)  # GHz, fitted to the published trace


def field(slope):
    return 8e4 * np.array([1, slope, 0]) / np.hypot(1, slope)


def two_peaks(f, height):
    peaks, found = find_peaks(height, prominence=0)
    return np.sort(f[peaks[np.argsort(found["prominences"])[-2:]]]) / 1e9


def main(output="results/fmr", coarse=False):
    mesh = fm.shapes.box((120e-9, 120e-9, 10e-9), cells=(24, 24, 2) if coarse else (36, 36, 4))
    system = fm.System(mesh, Ms=8e5, alpha=0.008, gamma=2.210173e5, m=field(0.7))
    system.add(fm.Exchange(1.3e-11), fm.Demag(), bias := fm.Zeeman(H=field(0.7)))
    fm.minimize(system)
    start = time.perf_counter()
    modes = fm.eigenmodes(system, 10)
    solving = time.perf_counter() - start
    absorption = modes.absorption(direction=(-0.7, 1, 0))
    absorption.plot(path=f"{output}/absorption.png")
    modes.modes[0].plot(f"{output}/mode_0.png", component="y")
    peaks = two_peaks(absorption["f"], absorption["absorption"])
    checks = [
        (f"FMR: peak {i + 1} in GHz", peaks[i], f, (0.02 if coarse else 0.01) * f)
        for i, f in enumerate(OOMMF)
    ]
    if coarse:
        return checks

    bias.H = field(0.715)
    fm.minimize(system)
    bias.H = field(0.7)
    start = time.perf_counter()
    spectrum = fm.evolve(system, until=20e-9, every=5e-12).spectrum("my")
    share = solving / (time.perf_counter() - start)
    low = spectrum["f"] < 2e10
    fm.Table({name: spectrum[name][low] for name in spectrum}, spectrum.units).plot(
        path=f"{output}/ring_down.png"
    )
    rung = two_peaks(spectrum["f"], spectrum["my"])
    checks += [
        (f"FMR: the ring-down's peak {i + 1} in GHz", rung[i], f, 0.003 * f)
        for i, f in enumerate(peaks)
    ]
    return [*checks, ("FMR: time for ten modes over the ring-down's", share, 0, 1)]


if __name__ == "__main__":
    report(main())
