"""The write error rate of an STT-MRAM cell at 300 K, against the length of the pulse.

The free layer and the barrier are those of `stt_mram`. At a fixed voltage the barrier's torque has
no angular law, so it is solved for once, and then acts as a local torque. Each run writes an array
of cells at once, and the runs are dealt out to the ranks.

The cell of 30 nm has its demagnetising field, and does not stay uniform. One of 9 nm with the same
anisotropy field is taken as one spin, and checked against Brown's Fokker-Planck equation with a
spin torque (Butler et al., IEEE Trans. Magn. 48, 4684). That equation knows no thermal spin waves,
which weaken the anisotropy of a cell that is resolved, so the large cell switches sooner.
"""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm
from scipy.stats import beta

import femag as fm
from femag.demos import CLOSED_FORM, Check, report
from femag.demos.stt_mram import ALPHA, FREE, GAMMA, MS, RA, TMR, V_HALF, A, K, spin_torque
from femag.pictures.figures import save

T, K_B, HK, VOLTAGE, H = 300, 1.380649e-23, 2.65e5, -1.6, 3e-8 / 7
BOTH = ("reference", "free")
#: The time in which α = 1 brings a cell close to thermal equilibrium in its well.
WARMING = 1e-10


def barrier_torque():
    """Return the local torque that equals the barrier's."""
    mesh = fm.Grid.stack(dict.fromkeys(("reference", "oxide", "free"), FREE), (H, H), h=H, dz=FREE)
    system = fm.System(mesh, {BOTH: MS}, m={"reference": (0, 0, 1), "free": (1, 0, 0)})
    metal = fm.Conductor.from_valet_fert(2e-7, 6e-9, 0.5)
    contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", voltage=VOLTAGE)]
    barrier = fm.TunnelBarrier(BOTH, RA, TMR, V_HALF)
    system.add(solved := fm.SpinDiffusion({BOTH: metal}, contacts, interfaces=[barrier]))
    system.add(unit := fm.Slonczewski(j=1e11, p=(0, 0, 1), P=0.5, thickness=FREE))
    found, per_unit = (system.field(term).average("free")[1] for term in (solved, unit))
    return partial(fm.Slonczewski, j=1e11 * found / per_unit, p=(0, 0, 1), P=0.5, thickness=FREE)


def unswitched(seed, torque, width, h, count, pulses):
    """Return how many of count² cells, each `width` grid cells of h across, fail in each pulse."""
    pitch = 2 * width * h

    def inside(x):
        return np.hypot(*(x[:2] % pitch - width * h / 2)) < width * h / 2

    cells = (2 * width * count,) * 2
    grid = fm.Grid((count * pitch, count * pitch, FREE), (*cells, 1), regions={"free": inside})
    system = fm.System(grid, MS, 1, GAMMA, (0, 0, 1))
    system.add(fm.Thermal(T, seed))
    if width > 1:
        system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.Demag())
    else:
        system.add(fm.UniaxialAnisotropy(fm.MU0 * MS * HK / 2, (0, 0, 1)))
    fm.evolve(system, WARMING)

    def errors(system):
        x, m = system.m.gather()
        which = (x[:, :2] // pitch % count @ (1, count)).astype(int)
        return (np.bincount(which, m[:, 2]) > 0).sum()

    system.alpha, start = ALPHA, system.t
    system.add(torque())
    table = fm.evolve(system, start + pulses[-1], pulses[1], columns={"errors": errors})
    return table["errors"], grid.volume("free") / count**2


def fokker_planck(volume, pulses, bins=400):
    """Return the chance that one spin still has mz > 0, after the same warming and pulses."""
    barrier = fm.MU0 * MS * HK * volume / (2 * K_B * T)
    edges = -np.cos(np.linspace(0, np.pi, bins + 1))
    z, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)

    def propagator(alpha, torque, duration):
        # The torque acts as a field along z. Scharfetter and Gummel's rates join the bins.
        rise = -barrier * np.diff(z**2 + 2 * z * torque / (alpha * HK)) + 1e-12
        diffusion = alpha * GAMMA * HK / (1 + alpha**2) / (2 * barrier) * (1 - edges[1:-1] ** 2)
        up, down = (diffusion / np.diff(z) * step / np.expm1(step) for step in (rise, -rise))
        rates = np.diag(up / widths[:-1], -1) + np.diag(down / widths[1:], 1)
        return expm((rates - np.diag(rates.sum(axis=0))) * duration)

    shares, result = propagator(1, 0, WARMING)[:, -1], []
    step = propagator(ALPHA, spin_torque(VOLTAGE), pulses[1])
    for _ in pulses:
        result.append(shares[z > 0].sum())
        shares = step @ shares
    return np.array(result)


def main(output="results/write_errors", coarse=False):
    pulses, checks, figure = np.linspace(0, 8e-10, 17)[: 9 if coarse else None], [], Figure()
    axes, torque = figure.subplots(), barrier_torque()
    cases = [(1, 2 * H, 16, 2)] if coarse else [(1, 2 * H, 64, 8), (7, H, 4, 12)]
    for width, h, count, runs in cases:
        one = partial(unswitched, torque=torque, width=width, h=h, count=count, pulses=pulses)
        results, total = fm.sweep(one, range(runs)), count**2 * runs
        failed, theory = sum(errors for errors, _ in results), fokker_planck(results[0][1], pulses)
        # Jeffreys' interval of 68 %.
        rate, ends = failed / total, beta.ppf([[0.16], [0.84]], failed + 0.5, total - failed + 0.5)
        label = f"{width * h * 1e9:.0f} nm"
        (line,) = axes.semilogy(pulses * 1e9, theory, label=f"{label}, Fokker-Planck")
        axes.errorbar(
            pulses * 1e9, rate, np.abs(ends - rate), fmt="o", c=line.get_color(), label=label
        )
        if width == 1:  # Kolmogorov's limit, which chance exceeds once in a hundred times.
            name = "Write error rate of 9 nm: largest difference from Fokker-Planck"
            checks.append(
                Check(name, np.abs(rate - theory).max(), 0, 1.63 / total**0.5, CLOSED_FORM)
            )
    axes.set(xlabel="pulse length (ns)", ylabel="write error rate", ylim=(1e-4, 1.3))
    axes.legend()
    save(figure, f"{output}/write_errors.png")
    return checks


if __name__ == "__main__":
    report(main())
