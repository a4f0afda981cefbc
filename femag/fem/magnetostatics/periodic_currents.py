"""The magnetic field of a current and all its periodic images, on a mesh.

H is the Coulomb potential of ∇ × j, which for a j that is constant in each cell is a sheet j × n
on each face. The sheets are lumped at the nodes, and summed as the demagnetising field's charges
are. Near the faces on which j jumps, their closed form replaces that.
"""

import numpy as np
import scipy
import scipy.sparse as sp

from femag.codegen.elementary import smoothstep
from femag.codegen.jit import kernel
from femag.core.errors import InputError
from femag.core.parallel import anywhere, largest
from femag.core.types import Array, Options
from femag.coulomb.clouds import CORE, SPREAD, WEIGHT, interactions
from femag.coulomb.integrals.triangles import single_layer
from femag.fem.magnetostatics import charges
from femag.fem.magnetostatics.far_field import FarField
from femag.fem.p1 import P1Domain
from femag.linalg.halo import localise
from femag.operators.contracts import DEFAULT_COMPRESSION

#: The closed form fades out between these distances, in cores.
_FADE = (1.6, 2.4)
#: A smaller share of the largest j is a step of a smooth current, and no jump.
_JUMP = 0.2


class PeriodicCurrentField:
    """The field at the nodes. With three periodic directions, the mean current does not count."""

    def __init__(self, domain: P1Domain, options: Options) -> None:
        if options:
            raise InputError("on a periodic mesh, Oersted has no solver; leave out petsc_options")
        self._domain, self._scale, ones = domain, domain.mesh.summary.scale, domain.cell_volumes**0
        faces = charges.ChargedFaces(domain, ones)
        radii = np.zeros(len(domain.points))
        diagonals = np.linalg.norm(domain.cell_sizes(), axis=1, keepdims=True) / self._scale
        np.maximum.at(radii, domain.cells, diagonals / 2)
        cores = charges.CORE_SIZE * domain.halo.accumulate(radii, np.maximum)
        own = charges.clouds_of(domain, charges.lumping(domain, faces), cores)
        own[SPREAD:] /= 2  # Only the source is spread out, and each pair adds both spreads.
        self._clouds, self._far = own, FarField(domain, own, None, False, DEFAULT_COMPRESSION)
        self._gradients = domain.gradients() * domain.cell_volumes[:, None, None]
        self._correct(
            domain.faces.outer | (domain.faces.beyond(domain.parts) != domain.parts[:, None])
        )

    def _correct(self, faces: Array) -> None:
        """Set up what the lumped sheets of some faces miss at the nodes nearby."""
        domain, scale = self._domain, self._scale
        self._faces, triangles = faces, domain.faces.nodes(faces)
        nodes = np.array(domain.halo.extend(self._clouds.T).T, order="C")
        nodes[:3] += domain.offsets.T / scale
        centres, cores = nodes[:3].T[triangles].mean(axis=1), nodes[CORE][triangles].max(axis=1)
        numbers, clouds = self._clouds_near(centres, _FADE[1] * cores.max(initial=0))
        near = scipy.spatial.KDTree(clouds[:3].T).query_ball_point(centres, _FADE[1] * cores)
        starts = np.cumsum([0, *map(len, near)])
        targets = np.concatenate([np.empty(0), *near]).astype(np.int64)
        missed = _missed(nodes, triangles, cores, clouds, starts, targets)
        self._halo, (places,) = localise(domain, numbers[targets])
        shape = len(triangles), domain.size + self._halo.size
        self._near = sp.csr_array((missed, places.astype(np.int64), starts), shape).T

    def _clouds_near(self, points: Array, reach: float) -> tuple[Array, Array]:
        """Return the numbers and the clouds of all nodes and images near some points' box."""
        domain, lattice, scale = self._domain, self._domain.lattice, self._scale
        ends = np.stack([-points.T, points.T]).max(axis=2, initial=-np.inf) + reach
        furthest = np.ptp(domain.bounds, axis=0) + largest(domain.comm, reach) * scale
        shifts, leaving = lattice.translations(furthest) * lattice.periods / scale, []
        images = self._clouds[:3].T + shifts[:, None]
        for low, high in domain.comm.allgather(ends):
            shift, node = np.nonzero(((images >= -low) & (images <= high)).all(axis=2))
            clouds = np.column_stack([images[shift, node], self._clouds[3:, node].T])
            leaving.append((domain.offset + node, clouds))
        numbers, clouds = map(np.concatenate, zip(*domain.comm.alltoall(leaving), strict=True))
        return numbers, np.ascontiguousarray(clouds.T)

    def __call__(self, j: Array) -> Array:
        """Return the field at the nodes, for the current density in each cell."""
        domain, comm = self._domain, self._domain.comm
        jumps = np.abs(domain.faces.beyond(j) - j[:, None]).max(axis=2)
        jumps = jumps > _JUMP * largest(comm, np.abs(j).max(initial=0))
        if anywhere(comm, (jumps & ~self._faces).any()):
            self._correct(self._faces | jumps)
        loads = domain.gather_sum(domain.cells, np.cross(j[:, None], self._gradients))
        far = [self._far.product(load.copy()) for load in loads.T]
        sheets = np.cross(j[np.nonzero(self._faces)[0]], domain.faces.vectors(self._faces))
        return (np.column_stack(far) + self._halo.accumulate(self._near @ sheets)) / self._scale

    def aim(self, rtol: float) -> float:
        """Return zero, since nothing is iterated."""
        return 0.0


@kernel
def _missed(
    nodes: Array,
    triangles: Array,
    cores: Array,
    clouds: Array,
    starts: Array,
    targets: Array,
) -> Array:
    """Return the potential of each triangle's unit charge at its targets, less the lumped one."""
    out = np.zeros(len(targets))
    for f in range(len(triangles)):
        n = starts[f + 1] - starts[f]
        local, line, mine = np.empty((len(nodes), n + 3)), np.empty(n), out[starts[f] :]
        for k in range(len(nodes)):
            for i in range(n):
                local[k, i] = clouds[k, targets[starts[f] + i]]
            for i in range(3):
                local[k, n + i] = nodes[k, triangles[f, i]]
        local[WEIGHT] = 1
        for corner in range(n, n + 3):
            interactions(local, corner, 0, n, line)
            for i in range(n):
                mine[i] -= line[i] / 3
        x = [(local[0, i], local[1, i], local[2, i]) for i in range(n + 3)]
        a, b, c = x[n], x[n + 1], x[n + 2]
        square = 0.0
        for k in range(3):
            p, q = (k + 1) % 3, (k + 2) % 3
            square += ((b[p] - a[p]) * (c[q] - a[q]) - (b[q] - a[q]) * (c[p] - a[p])) ** 2
        for i in range(n):
            away = 0.0
            for k in range(3):
                away += (x[i][k] - (a[k] + b[k] + c[k]) / 3) ** 2
            mine[i] += single_layer(x[i], a, b, c) * 2 / np.sqrt(square)
            mine[i] *= 1 - smoothstep(np.sqrt(away) / cores[f], _FADE)
    return out
