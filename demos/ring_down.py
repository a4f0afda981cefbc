"""Small oscillations at low damping: their frequency and their decay."""

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

MS, A, GAMMA, H, ALPHA = 1.4e5, 3.7e-12, 2.211e5, 8e4, 2e-4


def film_mode(until):
    """Return the Kittel mode of a YIG cube with a film's easy plane, from a tilt of 1e-5."""
    system = fm.System(fm.shapes.box((2e-8,) * 3, cells=(1, 1, 1)), MS, ALPHA, GAMMA, m=(1, 0, 0))
    system.add(fm.Exchange(A), fm.Zeeman(H=(H, 0, 0)))
    system.add(fm.UniaxialAnisotropy(-fm.MU0 * MS**2 / 2, axis=(0, 0, 1)))
    system.m = (1, 1e-5, 0)
    table = fm.evolve(system, until, every=1e-11)
    return table["t"], np.sqrt(H) * table["my"] + 1j * np.sqrt(H + MS) * table["mz"]


def sphere_mode(until):
    """Return the uniform mode of a YIG sphere with demag, whose own field must cancel."""
    system = fm.System(fm.shapes.sphere(4e-8, 1.6e-8), MS, ALPHA, GAMMA, m=(1, 0, 0))
    system.add(fm.Exchange(A), fm.Demag(), bias := fm.Zeeman(H=(H, 1e-3 * H, 0)))
    fm.minimize(system, tol=1e-4)
    tilted, bias.H = system.m, (H, 0, 0)
    fm.minimize(system, tol=1e-4)
    rest, system.m = system.m.average(), tilted
    table = fm.evolve(system, until, every=1e-11)
    return table["t"], table["my"] - rest[1] + 1j * (table["mz"] - rest[2])


def main(output="results/ring_down", coarse=False):
    checks, curves = [], {}
    for name, mode, omega, rate in (
        ("film", film_mode, GAMMA * np.sqrt(H * (H + MS)), ALPHA * GAMMA * (H + MS / 2)),
        ("sphere", sphere_mode, GAMMA * H, ALPHA * GAMMA * H),
    ):
        t, z = mode(1e-8 if coarse else 5e-8)
        curves[name] = np.abs(z / z[0])
        turning = np.polyfit(t, np.unwrap(np.angle(z)), 1)[0]
        decay = -np.polyfit(t, np.log(curves[name]), 1)[0]
        checks += [
            Check(f"YIG {name}: frequency over Kittel's", turning / omega, 1, 0.005, CLOSED_FORM),
            Check(f"YIG {name}: decay over Gilbert's", decay / rate, 1, 0.01, CLOSED_FORM),
        ]
    fm.Table({"t": t} | curves, {"t": "s"}).plot(path=f"{output}/decay.png")
    return checks


if __name__ == "__main__":
    report(main())
