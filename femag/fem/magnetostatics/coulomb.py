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
from femag.bem.grid_near_field import Patch, ShortCopy, StencilBlocks, cuboid_groups
from femag.bem.hmatrix import CloudMatrix
from femag.bem.near_rows import Nodes
from femag.bem.node_grid import GridClouds, GridPairs, NodeGrid
from femag.bem.pair_blocks import PairBlocks, pairs_within
from femag.core.parallel import anywhere, concatenate, total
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
#: A short copy with more nodes than this saves no memory.
_MAX_COPY = 60_000


def node_grid(domain: P1Domain) -> NodeGrid | None:
    """Return the regular grid on which the nodes of an open magnet lie, if there is one."""
    if domain.lattice:
        return None
    sides = domain.cell_sizes() / domain.mesh.summary.scale
    return NodeGrid.of(domain.comm, charges.scaled(domain)[: domain.size], sides, charges.CORE_SIZE)


def obstacle(domain: P1Domain, grid: NodeGrid | None, dense: bool) -> str | None:
    """Say what makes this method too costly for a magnet, if anything does."""
    comm, triangles = domain.comm, domain.face_nodes(domain.outer)
    inner = total(
        comm, np.count_nonzero(domain.gather_sum(triangles, np.ones(triangles.shape)) == 0)
    )
    if inner > _MAX_INNER_NODES and not (grid and grid.shape.prod() < 2 * domain.global_size):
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


class _Gathered:
    """Whole vectors in the order of the ids, for the dense and the periodic sum."""

    def __init__(self, domain: P1Domain) -> None:
        self._comm, self._order = domain.comm, np.argsort(concatenate(domain.comm, domain.ids))
        self._own = np.argsort(self._order)[domain.own_numbers]

    def values(self, own: Array) -> Array:
        return concatenate(self._comm, own)[self._order]

    def operator(self, product: Operator) -> Operator:
        return lambda own: product(self.values(own))[self._own]


class Coulomb:
    """The Galerkin operator of the charges of a linear m, which needs no Poisson problem.

    Called with the load ∫ M·∇v, it returns the potential of those charges lumped at the nodes.
    `field` adds what that misses between neighbours.
    """

    def __init__(
        self, domain: P1Domain, Ms: Array, grid: NodeGrid | None, dense: bool, tol: float
    ) -> None:
        self._domain, self._scale = domain, domain.mesh.summary.scale
        self.poissons: list[Poisson] = []
        faces = charges.ChargedFaces(domain, Ms)
        elements = charges.charged_elements(domain, Ms, faces)
        clouds = charges.node_clouds(domain, faces, elements)
        self._set_up_near(elements, clouds, grid)
        self._set_up_far(clouds, grid, dense, tol)

    @timed("set-up: far field")
    def _set_up_far(self, clouds: Array, grid: NodeGrid | None, dense: bool, tol: float) -> None:
        comm, lattice = self._domain.comm, self._domain.lattice
        self.operator: DenseClouds | CloudMatrix | GridClouds | PeriodicClouds
        if lattice or dense:
            self._gathered = _Gathered(self._domain)
            clouds = np.ascontiguousarray(self._gathered.values(clouds.T).T)
        if lattice:
            self.operator = PeriodicClouds(comm, clouds, lattice.periods / self._scale, dense, tol)
        elif dense:
            self.operator = DenseClouds(comm, Clouds(clouds), clouds.shape[1])
        elif grid is not None:
            self.operator = GridClouds(comm, grid, clouds)
        else:
            self.operator = CloudMatrix(comm, Clouds(clouds), clouds.shape[1], tol)
        product = self.operator.product
        self._far = self._gathered.operator(product) if lattice or dense else product

    @timed("set-up: near field")
    def _set_up_near(self, own: Elements, clouds: Array, grid: NodeGrid | None) -> None:
        domain, comm = self._domain, self._domain.comm
        # A node's whole row needs the cells around it too, which may be another rank's.
        reach = near_field.REACH + (grid is not None) * (1 + _PATTERN * (domain.bodies[0] > 1))
        elements, numbers, self._offsets = with_neighbours(domain, own, reach)
        self._halo = Halo(domain, numbers[domain.size :])
        bodies, volumes = (
            self._halo.extend(v[: domain.size]) for v in (domain.bodies[1], domain.volumes)
        )
        clouds = self._halo.extend(clouds.T).T.copy()
        clouds[:3] += self._offsets.T / self._scale
        nodes = Nodes(clouds[:3].T.copy(), _PATTERN / 2 * clouds[CORE], volumes, bodies)
        self._blocks: PairBlocks | StencilBlocks
        if grid is not None and not anywhere(comm, not domain.size):
            copy = ShortCopy(grid, Patch(clouds, nodes, elements), domain.bodies[0])
            if not anywhere(comm, copy.size > _MAX_COPY or copy.has_twins):
                self._blocks, self._lumped = copy.correction(domain.size)
                self._halo = Halo(domain, numbers[self._blocks.ghosts])
                return
        pairs = pairs_within(nodes.points, nodes.radii, len(domain.numbers))
        between, groups = None, near_field.compact_groups(elements, len(own.nodes))
        if grid is not None and groups:
            between, groups = (
                GridPairs(grid, clouds, *grid.stencils(clouds), near_field.reach(elements)),
                cuboid_groups(grid, own),
            )
        found = near_field.correction(clouds, nodes, elements, groups, pairs, between)
        self._blocks = PairBlocks(pairs, found.blocks, found.own)
        self._lumped = self._halo.accumulate(found.lumped)

    @timed("far field")
    def __call__(self, load: Array) -> Array:
        """Return the potential of the lumped charges."""
        return self._far(load) / self._scale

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
            far = self._gathered.operator(clouds.bloch(k * self._scale))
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
                field = pull(far(load(sharp)) / self._scale) + self._scale**3 * near(sharp)
                lumped = self._scale**3 * np.einsum("nab,nb->na", self._lumped, m)
                return -sharpen(weights * field) - weights * lumped

            return apply

        return operator

    @timed("near field")
    def _near(self, m: Array) -> Array:
        product = self._blocks.product(np.ascontiguousarray(self._halo.extend(m)))
        return (
            product if isinstance(self._blocks, StencilBlocks) else self._halo.accumulate(product)
        )
