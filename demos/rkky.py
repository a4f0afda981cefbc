"""Interlayer exchange: two thick layers (Suess et al., arXiv:2206.11063), and two thin ones."""

import numpy as np

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

MS, A, KU = 1 / fm.MU0, 1e-11, 1e5
HK = 2 * KU / (fm.MU0 * MS)


def pair(thickness, J, dz, grid):
    layers = {"bottom": thickness, "spacer": 1e-9, "top": thickness}
    stack = fm.Grid.stack if grid else fm.shapes.stack
    mesh = stack(layers, size=(1e-9, 1e-9), h=1e-9, dz=dz)
    system = fm.System(mesh, {"bottom": MS, "top": MS}, m={"bottom": (0, 1, 0), "top": (0, -1, 0)})
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(KU, axis=(0, 1, 0)))
    system.add(fm.RKKY(J, between=("bottom", "top")))
    return system


def main(output="results/rkky", coarse=False, grid=False):
    # Along a hard axis, the interface saturates last. The square of its tilt falls linearly.
    system, J = pair(60e-9 if coarse else 400e-9, -2e-3, 0.5e-9 if grid else 1e-9, grid), -2e-3
    tilt = {"tilt": lambda s: s.m.at((0, 0, 0.5e-9))[1] ** 2}
    sweep = fm.hysteresis(system, H=np.outer(np.linspace(0, 6, 61), (0, 0, HK)), columns=tilt)
    sweep.plot("mz", "tilt", path=f"{output}/saturation.png")
    last = np.flatnonzero(sweep["tilt"] > 1e-4)[-2:]
    saturation = np.polyfit(sweep["tilt"][last], sweep["H"][last], 1)[1]
    exact = (2 * KU + 2 * J**2 / A) / (fm.MU0 * MS)

    # Along the easy axis, a synthetic antiferromagnet flops, closes up, and flops back later.
    J, d = -4e-4, 1e-9
    H_ex, steps = -J / (fm.MU0 * MS * d), 250 if coarse else 1000
    up = np.outer(np.linspace(0, 2 * H_ex, steps + 1), (0, 1, 0))
    loop = fm.hysteresis(pair(d, J, d, grid), H=np.concatenate([up, up[::-1], -up, -up[::-1]]))
    loop.plot(path=f"{output}/loop.png")
    H, m = (loop[name][: 2 * steps + 2] for name in ("H", "m"))
    flop = np.sqrt(HK * (2 * H_ex + HK))
    fields = {
        "spin flop": (H[np.argmax(m > 0.1)], flop),
        "saturation": (H[np.argmax(m > 0.999)], 2 * H_ex - HK),
        "return": (H[np.flatnonzero(m > 0.1)[-1]], flop * (2 * H_ex - HK) / (2 * H_ex + HK)),
    }
    return [
        Check(
            "RKKY: saturation field over Hk",
            saturation / HK,
            exact / HK,
            0.02 * exact / HK,
            CLOSED_FORM,
        ),
        *(
            Check(f"Antiferromagnet: {name} over Hk", a / HK, b / HK, 0.02 * b / HK, CLOSED_FORM)
            for name, (a, b) in fields.items()
        ),
    ]


if __name__ == "__main__":
    report(main())
