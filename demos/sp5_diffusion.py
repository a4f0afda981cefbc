"""Standard problem 5 by spin diffusion, which tends to Zhang and Li's torque as λ_sf shrinks."""

import numpy as np

import femag as fm
from femag.demos import FEMAG, Check, report
from femag.demos.sp5 import vortex

BETA, J = 0.9, (1e12 / 0.9, 0, 0)


def main(output="results/sp5_diffusion", coarse=False):
    # The equilibrium does not depend on the damping, so take the one that reaches it first.
    system, checks = vortex((20, 20, 2) if coarse else (28, 28, 2), alpha=1), []
    lengths, start = np.array([0.5, 10] if coarse else [0.5, 3, 10]) * 1e-9, system.m

    def displaced(torque):
        system.m, system.t = start, 0
        system.add(torque)
        fm.evolve(system, until=2e-11 if coarse else 2e-9)
        system.remove(torque)
        return system.m.average()[:2]

    for xi in (0.5,) if coarse else (0.05, 0.5):
        local = displaced(fm.ZhangLi(J, P=BETA, xi=xi))
        found = []
        for length in lengths:
            magnet = fm.Conductor(
                D0=1e-3, lambda_sf=length, lambda_J=length * np.sqrt(xi), beta=BETA, beta_prime=0.8
            )
            found.append(displaced(fm.SpinDiffusion({1: magnet}, j=J)))
        columns = {"lambda_sf": lengths}
        for k, name in enumerate(("mx", "my")):
            columns |= {
                name: np.array(found)[:, k],
                f"{name}, Zhang-Li": np.full(len(lengths), local[k]),
            }
        fm.Table(columns, {"lambda_sf": "m"}).plot(*list(columns)[1:], path=f"{output}/xi_{xi}.png")
        gaps = np.linalg.norm(found - local, axis=1) / np.linalg.norm(local)
        checks.append(
            Check(
                f"SP5 by diffusion, ξ = {xi}: off Zhang-Li at λ_sf = 0.5 nm",
                gaps[0],
                0,
                0.01,
                FEMAG,
            )
        )
        checks.append(
            Check(
                f"SP5 by diffusion, ξ = {xi}: that gap grows with λ_sf",
                float((np.diff(gaps) > 0).all()),
                1,
                0,
                FEMAG,
            )
        )
    return checks


if __name__ == "__main__":
    report(main())
