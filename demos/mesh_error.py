"""The estimate of the energy's error over the true error, for four textures on three meshes each.

The wall has a closed form, and the skyrmion an ordinary differential equation (Rohart and
Thiaville, Phys. Rev. B 88, 184422). The vortex and the flower are extrapolated from finer grids.
"""

import warnings

import numpy as np
from scipy.integrate import solve_bvp

import femag as fm
from femag.demos import CLOSED_FORM, FEMAG, Check, report

MS, A, K, D = 8e5, 1.3e-11, 5.2e5, 2.8e-3
WIDTH, EXCHANGE_LENGTH = np.sqrt(A / K), np.sqrt(2 * A / (fm.MU0 * MS**2))


def wall(box, n):
    """A Bloch wall with n cells in its width, in a bar of that cross-section."""
    system = fm.System(
        box((20 * WIDTH, WIDTH, WIDTH), (round(20 * n), round(n), round(n))),
        MS,
        m=fm.states.wall(WIDTH),
    )
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)))
    return system


def skyrmion(box, n):
    film = box((24 * WIDTH, 24 * WIDTH, 1e-9), (24 * n, 24 * n, 1), periodic="xy")
    system = fm.System(film, MS, m=fm.states.skyrmion(2 * WIDTH, width=WIDTH))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.InterfaceDMI(-D))
    return system


def skyrmion_energy():
    """Solve for the polar angle of m against r, in units of the wall's width."""
    d, r = D / np.sqrt(A * K), np.geomspace(1e-3, 20, 4000)

    def slopes(r, y):
        sin, cos = np.sin(y[0]), np.cos(y[0])
        return [y[1], -y[1] / r + sin * cos * (1 + r**-2.0) - d * sin**2 / r]

    def ends(inner, outer):
        return [inner[0] - r[0] * inner[1] - np.pi, outer[0]]

    guess = 2 * np.arctan(np.sinh(2) / np.sinh(r))
    found = solve_bvp(slopes, ends, r, [guess, np.gradient(guess, r)], tol=1e-6, max_nodes=10**5)
    angle, slope = found.sol(r)
    density = (
        slope**2 + np.sin(angle) ** 2 * (1 + r**-2.0) + d * (slope + np.sin(2 * angle) / 2 / r)
    )
    return 2 * np.pi * A * 1e-9 * np.trapezoid(density * r, r) - K * 1e-9 * (24 * WIDTH) ** 2


def vortex(box, n):
    system = fm.System(box((80e-9, 80e-9, 10e-9), (8 * n, 8 * n, n)), MS, m=fm.states.vortex())
    system.add(fm.Exchange(A), fm.Demag())
    return system


def flower(box, n):
    """The cube of standard problem 3, at a size at which the flower is the ground state."""
    system = fm.System(box((8 * EXCHANGE_LENGTH,) * 3, (n,) * 3), MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(0.05 * fm.MU0 * MS**2, (0, 0, 1)), fm.Demag())
    return system


def relaxed(system):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the cells do not resolve m")
        fm.minimize(system)
    return system


def extrapolated(texture, counts):
    """Return the energy on infinitely small cells, from two grids."""
    (coarse, fine), ratio = (
        (relaxed(texture(fm.Grid, n)).energy() for n in counts),
        np.divide(*counts),
    )
    return fine + (fine - coarse) / (ratio**-2 - 1)


def main(output="results/mesh_error", coarse=False, grid=False):
    cases = {
        wall: ((1.5, 2, 4), 4 * np.sqrt(A * K) * WIDTH**2 - 20 * K * WIDTH**3, CLOSED_FORM),
        skyrmion: ((2, 3, 5), skyrmion_energy(), CLOSED_FORM),
        vortex: ((2, 3, 5), extrapolated(vortex, (4, 6) if coarse else (8, 12)), FEMAG),
        flower: ((6, 10, 16), extrapolated(flower, (14, 20) if coarse else (28, 40)), FEMAG),
    }
    checks, curves = [], {}
    for texture, (counts, exact, source) in cases.items():
        ratios = curves[texture.__name__] = []
        for n in counts[: 2 if coarse else 3]:
            system = relaxed(texture(fm.Grid if grid else fm.shapes.box, n))
            ratios.append(fm.estimate_error(system).energy / abs(system.energy() - exact))
            name = f"Estimated over true error, {texture.__name__}, n = {n}"
            checks.append(Check(name, ratios[-1], 1.25, 0.75, source))
    fm.Table({"mesh": 1 + np.arange(len(ratios))} | curves).plot(path=f"{output}/ratios.png")
    return checks


if __name__ == "__main__":
    report(main())
