"""Mesh Voronoi grains for many seeds, and print the failures, the worst cells and the times.

python benchmarks/grains.py            # 100 seeds of each kind
python benchmarks/grains.py 1 1000     # one seed, and about 1000 grains
"""

import os
import sys
import warnings

import numpy as np

import femag as fm
from femag.mesh.data import EDGES, FACES

SIZE, H, GAP = 20e-9, 7e-9, 2e-9


def kinds(grains):
    """Yield a name, a solid with room for so many grains, and voronoi's keywords."""
    volume, area = grains * np.pi / 6 * SIZE**3, grains * np.pi / 4 * SIZE**2
    bodies = {
        "cube": fm.solids.box([np.cbrt(volume)] * 3),
        "sphere": fm.solids.sphere(np.cbrt(grains) * SIZE / 2),
        "film": fm.solids.box((np.sqrt(area), np.sqrt(area), H)),
        "disc": fm.solids.cylinder(np.sqrt(area / np.pi), H),
    }
    for name, solid in bodies.items():
        for gap in (0, GAP):
            yield (
                name + "+gap" * bool(gap),
                solid,
                {"columnar": name in ("film", "disc"), "gap": gap},
            )


def worst(mesh):
    """Return the least and the greatest dihedral angle, and the least altitude over h."""
    corners = mesh.local.points[mesh.local.cells][:, FACES]
    normals = np.cross(corners[:, :, 1] - corners[:, :, 0], corners[:, :, 2] - corners[:, :, 0])
    areas = np.linalg.norm(normals, axis=2, keepdims=True)
    a, b = ((normals / areas)[:, faces] for faces in EDGES.T)
    angles = np.degrees(np.arccos(np.clip(-(a * b).sum(axis=2), -1, 1)))
    return angles.min(), angles.max(), (6 * mesh.local.volumes / areas.max(axis=(1, 2))).min() / H


def main(seeds=100, grains=25, *only):
    warnings.simplefilter("error", fm.FemagWarning)
    print("kind | failures | least, greatest dihedral angle | least altitude / h | nodes | CPU s")
    for name, solid, options in kinds(int(grains)):
        if only and name not in only:
            continue
        rows, start = [], sum(os.times()[:4])
        for seed in range(int(seeds)):
            try:
                parts = fm.solids.voronoi(solid, SIZE, seed, **options)
                mesh = fm.Mesh.from_solids(parts, H)
                assert (mesh.num_bodies, len(mesh.regions)) == (1, len(parts))
                rows.append([*worst(mesh), mesh.num_nodes, seed])
            except (fm.FemagError, fm.FemagWarning, AssertionError) as error:
                print(f"  seed {seed}: {error!r}", flush=True)
        if rows:
            least, most, altitude, nodes, done = np.transpose(rows)
            print(
                f"{name} | {int(seeds) - len(rows)} | {least.min():.1f}° (seed "
                f"{done[least.argmin()]:.0f}), {most.max():.1f}° | {altitude.min():.3f} | "
                f"{nodes.mean():.0f} | {(sum(os.times()[:4]) - start) / int(seeds):.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
