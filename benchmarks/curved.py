"""Round bodies, which need a fine grid. `python curved.py NAME H` prints ⟨m⟩ as JSON."""

import json
import sys

import numpy as np
import oommf

MS, A, MU0 = 8e5, 1.3e-11, 4e-7 * np.pi
RADIUS, BASE, HEIGHT = 40e-9, 20e-9, 40e-9
#: Brown's field at which a sphere begins to curl.
NUCLEATION = MS / 3 - 2 * A / (MU0 * MS) * (2.081576 / RADIUS) ** 2
FIELDS = {
    "sphere": np.outer([0.9, 0.95, 1.2], (0, 0, MU0 * NUCLEATION)),
    # Without the bias along y, the loop has a plane of symmetry, in which OOMMF rests on a saddle.
    "cone": np.outer(np.linspace(0.3, -0.3, 20), (0.5, 0, np.sqrt(0.75))) + np.array([0, 0.01, 0]),
}


def nucleation_error(trace):
    """Below the nucleation field mz falls linearly. Follow that line up to its value above."""
    low, high, above = np.array(trace)[:, 2]
    return (0.95 + 0.05 * (above - high) / (high - low)) - 1


def for_oommf(name, h):
    if name == "sphere":
        size, inside = (2 * RADIUS,) * 3, f"$x * $x + $y * $y + $z * $z < {RADIUS**2}"
    else:
        size = (2 * BASE, 2 * BASE, HEIGHT)
        inside = f"hypot($x, $y) < {BASE} * (0.5 - $z / {HEIGHT})"
    start, cells = f"return [list [expr {{-$y}}] $x {2 * RADIUS}]", np.rint(np.divide(size, h))
    return [oommf.body(size, cells, start, f"({inside}) * {MS}", A) + oommf.statics(FIELDS[name])]


if __name__ == "__main__":
    import femag as fm

    name, h = sys.argv[1], float(sys.argv[2])
    solid = fm.solids.sphere(RADIUS) if name == "sphere" else fm.solids.cone(BASE, 0, HEIGHT)
    system = fm.System(fm.Mesh.from_solids(solid, h), MS, m=lambda x: (-x[1], x[0], 2 * RADIUS))
    system.add(fm.Exchange(A), fm.Demag())
    table = fm.hysteresis(system, B=FIELDS[name])
    fm.echo(json.dumps({"trace": np.column_stack([table[f"m{k}"] for k in "xyz"]).tolist()}))
