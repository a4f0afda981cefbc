"""The demagnetising field from the Coulomb energy of the magnetic charges themselves."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from femag.bem import near_field
from femag.bem.clouds import CORE, Clouds
from femag.bem.dense import DenseClouds
from femag.bem.elements import Elements
from femag.bem.ewald import PeriodicClouds
from femag.bem.hmatrix import CloudMatrix
from femag.bem.near_rows import Nodes
from femag.bem.pair_blocks import PairBlocks, pairs_within
from femag.core.parallel import concatenate, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.fem.magnetostatics import charges, unfolded
from femag.fem.magnetostatics.neighbours import with_neighbours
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
        comm, count = self._domain.comm, clouds.shape[1]
        self.operator: DenseClouds | CloudMatrix | PeriodicClouds
        if lattice := self._domain.lattice:
            self.operator = PeriodicClouds(comm, clouds, lattice.periods / self._scale, dense, tol)
        elif dense:
            self.operator = DenseClouds(comm, Clouds(clouds), count)
        else:
            self.operator = CloudMatrix(comm, Clouds(clouds), count, tol)

    @timed("set-up: near field")
    def _set_up_near(self, own: Elements, clouds: Array) -> None:
        domain = self._domain
        elements, numbers, self._offsets = with_neighbours(domain, own)
        self._halo = Halo(domain, numbers[domain.size :])
        bodies, volumes = (
            self._halo.extend(v[: domain.size]) for v in (domain.bodies[1], domain.volumes)
        )
        clouds = np.ascontiguousarray(clouds[:, numbers])
        clouds[:3] += self._offsets.T / self._scale
        nodes = Nodes(clouds[:3].T.copy(), _PATTERN / 2 * clouds[CORE], volumes, bodies)
        pairs = pairs_within(nodes.points, nodes.radii, len(domain.numbers))
        found = near_field.correction(clouds, nodes, elements, len(own.nodes), pairs)
        self._blocks = PairBlocks(pairs, found.blocks, found.own)
        self._lumped = self._halo.accumulate(found.lumped)

    @timed("far field")
    def __call__(self, load: Array) -> Array:
        """Return the potential of the lumped charges."""
        return self._far(self.operator.product, load)

    def _far(self, product: Operator, load: Array) -> Array:
        comm = self._domain.comm
        if comm.size > 1:
            mine, load = load, np.empty(len(self._order), load.dtype)
            comm.Allgatherv(mine, (load, self._counts))
        return product(load[self._order])[self._own] / self._scale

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

    def bloch(self, Ms: Array, moments: Array, sharpened: bool) -> Callable[[Array], Operator]:
        """Return the function of k that gives the same field for a Bloch wave."""
        domain, clouds = self._domain, self.operator
        assert isinstance(clouds, PeriodicClouds)
        charge, mass = unfolded.divergence(domain, Ms), unfolded.mass(domain, Ms)
        force, weights = charge.T.tocsr(), 1 / moments[:, None]

        def blocks(m: Array) -> Array:
            real, imaginary = (self._blocks.product(part.copy()) for part in (m.real, m.imag))
            return real + 1j * imaginary

        def operator(k: Array) -> Operator:
            far = clouds.bloch(k * self._scale)
            fold = partial(unfolded.folded, domain.halo, domain.offsets, k)
            load, smooth = fold(lambda m: charge @ m.ravel()), fold(mass.dot)
            pull = fold(lambda u: (force @ u).reshape(-1, 3))
            near = unfolded.folded(self._halo, self._offsets, k, blocks)

            def sharpen(m: Array) -> Array:
                result = term = m
                for coefficient in INVERSE_ROOT if sharpened else ():
                    term = term - weights * smooth(term)
                    result = result + coefficient * term
                return result

            def apply(m: Array) -> Array:
                sharp = sharpen(m.astype(complex))
                field = pull(self._far(far, load(sharp))) + self._scale**3 * near(sharp)
                lumped = self._scale**3 * np.einsum("nab,nb->na", self._lumped, m)
                return -sharpen(weights * field) - weights * lumped

            return apply

        return operator

    @timed("near field")
    def _near(self, m: Array) -> Array:
        product = self._blocks.product(np.ascontiguousarray(self._halo.extend(m)))
        return self._halo.accumulate(product)
