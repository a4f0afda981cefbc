"""A perpendicular STT-MRAM cell of 30 nm, on a synthetic antiferromagnet.

It shows the resistance loop, and the switching time beside Sun's law (Phys. Rev. B 62, 570).
"""

import numpy as np
from scipy.integrate import solve_ivp

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

RADIUS, FREE, MS, A, K, ALPHA, GAMMA = 15e-9, 1.5e-9, 1.2e6, 2e-11, 9.5e5, 0.03, 2.211e5
RA, TMR, V_HALF = 3e-12, 1.5, 0.8
HBAR, CHARGE = 1.054571817e-34, 1.602176634e-19
MAGNETS, TILT = ("hard", "reference", "free"), 0.1


def spin_torque(V):
    """Return the damping-like field in A/m that a voltage across the barrier causes."""
    ratio = TMR / (1 + (V / V_HALF) ** 2)
    P = np.sqrt(ratio / (ratio + 2))
    return HBAR * V * P / (RA * (1 + P**2) * 2 * CHARGE * fm.MU0 * MS * FREE)


def cell(h):
    layers = {"hard": 2.2e-9, "ruthenium": 0.8e-9, "reference": 1.5e-9, "oxide": 1e-9, "free": FREE}
    mesh = fm.shapes.stack(layers, radius=RADIUS, h=h, dz=2.2e-9)
    system = fm.System(mesh, {MAGNETS: MS}, {"free": ALPHA, MAGNETS[:2]: 0.2}, GAMMA)
    system.m = {"hard": (0, 0, -1), ("reference", "free"): (0, 0, 1)}
    system.add(fm.Exchange(A), fm.Demag(), fm.RKKY(-1.5e-3, ("hard", "reference")))
    system.add(fm.UniaxialAnisotropy({"free": K, MAGNETS[:2]: 1.2e6}, axis=(0, 0, 1)))
    fm.minimize(system)

    material, source = fm.Conductor.from_valet_fert, fm.Contact("zmax", voltage=0)
    conductors = {MAGNETS: material(2e-7, 6e-9, 0.5), "ruthenium": material(1e-7, 4e-9)}
    barrier = fm.TunnelBarrier(("free", "reference"), RA, TMR, V_HALF)
    contacts = [fm.Contact("zmin", voltage=0), source]
    ruthenium = fm.ValetFertInterface((MAGNETS[:2], "ruthenium"), r_b=5e-16, g_mix=4e14)
    system.add(fm.SpinDiffusion(conductors, contacts, interfaces=[barrier, ruthenium]))
    return system, source


def macrospin(system, rest):
    """Return the rigid free layer's anisotropy field, and the others' stray field at it."""
    energies = []
    for direction in (0, 0, 1), (1, 0, 0), (0, 0, -1):
        system.m = {"free": direction, MAGNETS[:2]: rest}
        energies.append(system.energy() / (fm.MU0 * MS * system.mesh.volume("free")))
    up, flat, down = energies
    return 2 * flat - up - down, (down - up) / 2


def crossings(t, mz):
    """Return the times at which mz changes its sign."""
    before = np.flatnonzero(mz[:-1] * mz[1:] < 0)
    return t[before] + np.diff(t)[before] * mz[before] / (mz[before] - mz[before + 1])


def rigid(HK, stray, voltage, start, until):
    """Return the times at which one spin with Slonczewski's torque crosses the equator."""

    def rate(t, m):
        H = np.array([0, 0, stray + HK * m[2]]) + spin_torque(voltage(t)) * np.cross(m, (0, 0, 1))
        turn = -GAMMA / (1 + ALPHA**2) * np.cross(m, H)
        return turn + ALPHA * np.cross(m, turn)

    motion = solve_ivp(rate, (0, until), start, rtol=1e-7, atol=1e-9)
    return crossings(motion.t, motion.y[2])


def main(output="results/stt_mram", coarse=False):
    system, source = cell(5e-9 if coarse else 4e-9)
    rest, free = system.m, {"free": lambda s: s.m.average("free")[2]}
    HK, stray = macrospin(system, rest)

    # A negative voltage sends electrons to the reference layer, and writes the antiparallel state.
    voltages, start = (
        np.array([-1.6] if coarse else [-1.1, -1.3, -1.6]),
        (np.sin(TILT), 0, np.cos(TILT)),
    )
    times, exact = [], []
    for source.voltage in voltages:
        system.m, system.t = {"free": start, MAGNETS[:2]: rest}, 0
        table = fm.evolve(system, 5e-9, 5e-12, columns=free, stop=lambda s: free["free"](s) < -0.2)
        times.append(crossings(table["t"], table["free"])[0])
        exact.append(rigid(HK, stray, lambda _: source.voltage, start, 5e-9)[0])
    growth = GAMMA / (1 + ALPHA**2) * (-spin_torque(voltages) - ALPHA * (HK + stray))
    curves = {"femag": times, "one spin": exact, "Sun's law": np.log(np.pi / 2 / TILT) / growth}
    table = fm.Table({"V": voltages} | curves, {"V": "V"} | dict.fromkeys(curves, "s"))
    table.plot(path=f"{output}/switching_time.png")
    name, worst = (
        "STT-MRAM: switching time over one spin's",
        np.argmax(np.abs(np.log(np.divide(times, exact)))),
    )
    checks = [Check(name, times[worst] / exact[worst], 1, 0.03, CLOSED_FORM)]
    if coarse:
        return checks

    # Each half of the loop starts from the tilt that stands for thermal noise.
    halves, area, rise = [], system.mesh.volume("free") / FREE, 2.4e-9
    for bit, sign in (1, 1), (0, -1):

        def triangle(t, sign=sign):
            return -sign * np.interp(t, [0, rise, 1.5 * rise], [0.02, 1.6, 0.02])

        tilted = np.multiply(start, (1, 1, sign))
        system.m, system.t, source.voltage = {"free": tilted, MAGNETS[:2]: rest}, 0, triangle
        halves.append(table := fm.evolve(system, 1.5 * rise, 1e-11, columns=free))
        found = triangle(crossings(table["t"], table["free"])[0])
        expected = triangle(rigid(HK, stray, triangle, tilted, 1.5 * rise)[0])
        checks.append(
            Check(f"STT-MRAM: volts that write {bit}", found, expected, 0.08, CLOSED_FORM)
        )
    V, R = (np.concatenate([half[name] for half in halves]) for name in ("V_zmax", "R_zmax"))
    fm.Table({"V": V, "R": R}, {"V": "V", "R": "Ω"}).plot(path=f"{output}/loop.png")
    high, low = (half["R_zmax"][-1] * area / RA for half in halves)
    return [
        *checks,
        Check("STT-MRAM: low resistance, times the area over RA", low, 1, 0.01, CLOSED_FORM),
        Check("STT-MRAM: high resistance over the low", high / low, 1 + TMR, 0.025, CLOSED_FORM),
    ]


if __name__ == "__main__":
    report(main())
