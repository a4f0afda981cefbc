"""A vortex in a large disc, and a wall in a hard bar, on meshes that adapt from coarse ones.

Beyond its core a vortex has no charges, so the energy of the ring between two radii is
2π A t ln(R / r). The reference is thus extrapolated from uniform meshes of a small disc.
"""

import warnings

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, FEMAG, Check, report

MS, A, RADIUS, SMALL, THICKNESS = 8e5, 1.3e-11, 250e-9, 60e-9, 20e-9


def disc(radius, h):
    system = fm.System(fm.shapes.cylinder(radius, THICKNESS, h), MS, m=fm.states.vortex())
    system.add(fm.Exchange(A), fm.Demag())
    return system


def core_radius(system):
    """Return the radius at which mz = 1/2 in the middle plane, as the mean over some rays."""
    r, angles = np.linspace(0, 30e-9, 301), np.linspace(0, 2 * np.pi, 24, endpoint=False)
    rays = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    points = fm.core_position(system) * [1, 1, 0] + r[:, None, None] * rays
    mz = system.m.at(points.reshape(-1, 3))[:, 2].reshape(len(r), -1).mean(axis=1)
    inner = slice(int(np.argmax(mz < 0.3)), None, -1)
    return float(np.interp(0.5, mz[inner], r[inner]))


def uniform(h, small):
    """Return the large disc's energy, core radius and nodes for uniform cells."""
    system = disc(small, h)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the cells do not resolve m")
        fm.minimize(system)
    energy = system.energy() + 2 * np.pi * A * THICKNESS * np.log(RADIUS / small)
    return energy, core_radius(system), system.mesh.num_nodes * (RADIUS / small) ** 2


def vortex(output, coarse):
    sizes = THICKNESS / np.array([5, 7] if coarse else [5, 7, 9])
    runs = np.array([uniform(h, SMALL * (0.7 if coarse else 1)) for h in sizes])
    slopes, limits = np.polyfit((sizes * 1e9) ** 2, runs[:, :2], 1)
    system = fm.adapt(disc(RADIUS, 20e-9), tol=1.6e-2 if coarse else None)
    system.m.plot(f"{output}/vortex.png", component="z", cells=True, z=THICKNESS / 2)
    found, slack = np.array([system.energy(), core_radius(system)]), 4 if coarse else 1
    # The cells that a uniform mesh needs for both of these limits, and the nodes that it then has.
    h = np.sqrt(np.abs(slack * np.array([0.002, 0.02]) * limits / slopes).min()) * 1e-9
    nodes = np.exp(np.polyval(np.polyfit(np.log(sizes), np.log(runs[:, 2]), 1), np.log(h)))
    return [
        Check(
            "Adapted vortex: energy, over the limit", found[0] / limits[0], 1, 0.002 * slack, FEMAG
        ),
        Check(
            "Adapted vortex: core radius in nm",
            found[1] * 1e9,
            limits[1] * 1e9,
            2e7 * limits[1] * slack,
            FEMAG,
        ),
        Check(
            "Adapted vortex: nodes, over a uniform mesh's",
            system.mesh.num_nodes / nodes,
            0,
            0.2,
            FEMAG,
        ),
    ]


def wall():
    A, K, side = 7.7e-12, 4.3e6, 5e-9  # Nd₂Fe₁₄B, whose wall is 1.3 nm wide.
    bar = fm.shapes.box((40 * side, side, side), cells=(40, 1, 1))
    system = fm.System(bar, 1.61 / fm.MU0, m=fm.states.wall(side))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)))
    energy = (fm.adapt(system).energy() + K * bar.volume()) / side**2
    name = "Adapted wall in a hard bar: energy over 4√(AK)"
    return [Check(name, energy / (4 * np.sqrt(A * K)), 1, 0.003, CLOSED_FORM)]


def main(output="results/adapted_states", coarse=False):
    return vortex(output, coarse) + wall()


if __name__ == "__main__":
    report(main())
