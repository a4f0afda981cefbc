"""A wall pinned at a hard/soft interface: Heistracher et al., JMMM 548, 168875 (2022)."""

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

A, K, JS = 1e-11, 1e6, 1.0


def main(output="results/pinning", coarse=False, grid=False):
    step = 0.5e-9 if coarse else 0.25e-9
    stack = fm.Grid.stack if grid else fm.shapes.stack
    mesh = stack({"soft": 40e-9, "hard": 40e-9}, size=(step, step), h=step)
    checks, curves = [], {}
    fields = np.arange(0.4, 1.7, 0.02 if coarse else 0.005)
    for case in ("akj", "a") if coarse else ("akj", "ak", "aj", "a", "kj", "k"):
        # Each letter lowers one parameter of the soft phase.
        a, k, j = (
            ratio if letter in case else 1
            for letter, ratio in zip("akj", (0.25, 0.1, 0.25), strict=True)
        )
        system = fm.System(mesh, Ms={"soft": j * JS / fm.MU0, "hard": JS / fm.MU0})
        system.m = fm.states.wall(3e-9, normal=(0, 0, 1), before=(0, 0, 1))
        system.add(fm.Exchange({"soft": a * A, "hard": A}))
        system.add(fm.UniaxialAnisotropy({"soft": k * K, "hard": K}, axis=(0, 0, 1)))
        curves[case] = fm.hysteresis(system, B=np.outer(fields, (0, 0, 1)))["mz"]

        first = np.argmax(curves[case] > 0.999)
        exact = fm.MU0 * 2 * K / JS * (1 - k * a) / (1 + np.sqrt(j * a)) ** 2
        checks.append(
            Check(
                f"Pinning field in T, case {case}",
                fields[first - 1 : first + 1].mean(),
                exact,
                0.03 * exact,
                CLOSED_FORM,
            )
        )
    fm.Table({"B": fields} | curves, {"B": "T"}).plot(path=f"{output}/mz.png")
    return checks


if __name__ == "__main__":
    report(main())
