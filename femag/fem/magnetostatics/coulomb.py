"""The demagnetising field from the Coulomb energy of the magnetic charges themselves."""

import numpy as np
from scipy.spatial import KDTree

from femag.bem import near_field
from femag.bem.clouds import CORE
from femag.bem.dense import DenseClouds
from femag.bem.elements import Elements
from femag.bem.hmatrix import CloudMatrix
from femag.bem.near_rows import Nodes
from femag.bem.pair_blocks import PairBlocks, pairs_within
from femag.core.parallel import concatenate, largest, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.fem.magnetostatics import charges
from femag.fem.magnetostatics.sharpening import INVERSE_ROOT, sharpening
from femag.fem.p1 import P1Domain
from femag.fem.poisson import Poisson
from femag.linalg.halo import Halo
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator

#: Two nodes have a block of their own within this many times the radius of their cores.
_PATTERN = 2.56
#: Beyond these numbers, the Poisson problems of the hybrid methods cost far less.
_MAX_INNER_NODES, _MAX_DENSE_NODES, _MAX_PAIRS_PER_NODE, _MAX_PAIRS = 100_000, 10_000, 1500, 1e7


def obstacle(domain: P1Domain, dense: bool) -> str | None:
    """Say what makes this method too costly for a magnet, if anything does."""
    comm, triangles = domain.comm, domain.face_nodes(domain.outer)
    inner = total(
        comm, np.count_nonzero(domain.gather_sum(triangles, np.ones(triangles.shape)) == 0)
    )
    if inner > _MAX_INNER_NODES:
        return f"{inner:.0f} nodes lie inside the magnet"
    if dense and domain.global_size > _MAX_DENSE_NODES:
        return f"a dense matrix of all {domain.global_size} nodes is too large"
    if domain.global_size**2 <= _MAX_PAIRS:
        return None
    # Count the nodes near some cells, which are the same on any number of ranks.
    stride = 1 + int(total(comm, len(domain.cells))) // 300
    corners = concatenate(comm, domain.points[domain.cells[domain.cell_ids % stride == 0]])
    radii = np.linalg.norm(np.ptp(corners, axis=1), axis=1) / 2 * charges.CORE_SIZE * _PATTERN
    nodes = KDTree(domain.positions.reshape(-1, 3))
    counts = total(comm, nodes.query_ball_point(corners.mean(axis=1), radii, return_length=True))
    if len(counts) and (near := counts.mean()) > max(
        _MAX_PAIRS_PER_NODE, _MAX_PAIRS / domain.global_size
    ):
        return f"the cells are so flat or so long that each has {near:.0f} nodes nearby"
    return None


class Coulomb:
    """The Galerkin operator of the charges of a linear m, which needs no Poisson problem.

    Called with the load ∫ M·∇v, it returns the potential of those charges lumped at the nodes.
    `field` adds what that misses between neighbours.
    """

    def __init__(self, domain: P1Domain, Ms: Array, dense: bool, tol: float) -> None:
        self._domain, comm, self._scale = domain, domain.comm, domain.mesh.summary.scale
        self.poissons: list[Poisson] = []
        faces = charges.ChargedFaces(domain, Ms)
        elements = charges.charged_elements(domain, Ms, faces)
        clouds = concatenate(comm, charges.node_clouds(domain, faces, elements).T).T
        # In the order of the ids, the compression is the same on any number of ranks.
        self._order = np.argsort(concatenate(comm, domain.ids))
        self._own = np.argsort(self._order)[domain.offset : domain.offset + domain.size]
        self._counts = np.diff(domain.ranges).tolist()
        self._set_up_near(elements, clouds)
        self._set_up_far(np.ascontiguousarray(clouds[:, self._order]), dense, tol)

    @timed("set-up: far field")
    def _set_up_far(self, clouds: Array, dense: bool, tol: float) -> None:
        comm = self._domain.comm
        self.operator = DenseClouds(comm, clouds) if dense else CloudMatrix(comm, clouds, tol)

    @timed("set-up: near field")
    def _set_up_near(self, own: Elements, clouds: Array) -> None:
        domain = self._domain
        elements, numbers = _with_neighbours(domain, own)
        self._halo = Halo(domain, numbers[domain.size :])
        bodies, volumes = (
            self._halo.extend(v[: domain.size]) for v in (domain.bodies[1], domain.volumes)
        )
        clouds = np.ascontiguousarray(clouds[:, numbers])
        nodes = Nodes(clouds[:3].T.copy(), _PATTERN / 2 * clouds[CORE], volumes, bodies)
        pairs = pairs_within(nodes.points, nodes.radii, len(domain.numbers))
        found = near_field.correction(clouds, nodes, elements, len(own.nodes), pairs)
        self._blocks = PairBlocks(pairs, found.blocks, found.own)
        self._lumped = self._halo.accumulate(found.lumped)

    @timed("far field")
    def __call__(self, load: Array) -> Array:
        """Return the potential of the lumped charges."""
        comm = self._domain.comm
        if comm.size > 1:
            mine, load = load, np.empty(len(self._order))
            comm.Allgatherv(mine, (load, self._counts))
        return self.operator.product(load[self._order])[self._own] / self._scale

    def field(self, Ms: Array, moments: Array, far: Operator, sharpened: bool) -> Operator:
        """Return the whole field, given the `far` one that this potential causes."""
        factors = -(self._scale**3) / moments[:, None]
        lumped = LinearField.from_tensors(self._domain, self._lumped * factors[:, :, None])
        sharpen = sharpening(self._domain, Ms, moments, INVERSE_ROOT) if sharpened else np.asarray

        def apply(m: Array) -> Array:
            sharp = sharpen(m)
            field = sharpen(far(sharp) + factors * self._near(sharp))
            lumped.add_product(m, field)
            return field

        return apply

    @timed("near field")
    def _near(self, m: Array) -> Array:
        product = self._blocks.product(np.ascontiguousarray(self._halo.extend(m)))
        return self._halo.accumulate(product)


def _with_neighbours(domain: P1Domain, own: Elements) -> tuple[Elements, Array]:
    """Append other ranks' elements that lie within reach of this one's.

    Also returns the global numbers of the nodes: first the domain's, then the further ones.
    """
    comm = domain.comm
    if comm.size == 1:
        return own, domain.numbers
    ends = np.stack([-own.centres, own.centres]).max(axis=1, initial=-np.inf)
    radius = largest(comm, own.radii.max(initial=0))
    numbered = own._replace(nodes=np.where(own.nodes < 0, -1, domain.numbers[own.nodes]))
    leaving = []
    for rank, (low, high) in enumerate(comm.allgather(ends)):
        gap = np.maximum(np.maximum(-low - own.centres, own.centres - high), 0)
        close = (gap**2).sum(axis=1) < 2 * near_field.REACH**2 * (own.radii**2 + radius**2)
        leaving.append([part[close & (rank != comm.rank)] for part in numbered])
    every = Elements(*map(np.concatenate, zip(numbered, *comm.alltoall(leaving), strict=True)))
    numbers = np.append(domain.numbers, np.setdiff1d(every.nodes, np.append(domain.numbers, -1)))
    local = np.full(domain.global_size + 1, -1)
    local[numbers] = np.arange(len(numbers))
    return every._replace(nodes=local[every.nodes]), numbers
