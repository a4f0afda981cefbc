"""The demagnetising field from the Coulomb energy of the magnetic charges themselves."""

from collections.abc import Callable
from functools import partial

import numpy as np

from femag.codegen.jit import kernel
from femag.core import memory_guard
from femag.core.errors import InputError
from femag.core.parallel import anywhere, concatenate, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.coulomb.clouds import CORE
from femag.coulomb.integrals.elements import Elements
from femag.coulomb.lattice import ewald
from femag.coulomb.lattice.node_grid import GridPairs, NodeGrid
from femag.coulomb.lattice.split_clouds import Split
from femag.coulomb.near import near_field, pair_weights
from femag.coulomb.near.grid_near_field import Patch, ShortCopy
from femag.coulomb.near.near_rows import Nodes
from femag.coulomb.near.pair_blocks import PairBlocks
from femag.coulomb.near.pairs import pairs_within
from femag.coulomb.near.stencil_blocks import StencilBlocks
from femag.device.forms import Constant, Form
from femag.fem.hat_matrices import Integral, between_nodes
from femag.fem.magnetostatics import charges, unfolded
from femag.fem.magnetostatics.far_field import FarField
from femag.fem.magnetostatics.neighbours import too_many_images, with_neighbours
from femag.fem.magnetostatics.sharpening import INVERSE_ROOT, Sharpening
from femag.fem.p1 import P1Domain
from femag.fem.poisson import Poisson
from femag.linalg.convolution import by_parts
from femag.linalg.halo import Halo
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.operators.contracts import DEFAULT_NEAR_TOL, MagnetostaticOptions

#: Two nodes have a block of their own within this many times the radius of their cores.
_PATTERN = 2.56
#: Beyond these numbers, the Poisson problems of the hybrid methods cost far less than an H-matrix,
#: and than a dense one.
_MAX_INNER_NODES, _MAX_DENSE_NODES = 100_000, 10_000
#: Cells with more nodes nearby are flat or long, and the hybrid methods may err on them by a third.
_MANY_NEARBY = 600
#: The memory that a node, and a pair of nearby nodes, take during the set-up.
_BYTES_PER_NODE = 2000
_BYTES_PER_PAIR = 30
#: A short copy with more nodes than this saves no memory.
_MAX_COPY = 60_000
#: Nor does one with so many times the nodes, most of which are periodic images.
_MAX_IMAGES = 4


def _stretch(near_tol: float) -> float:
    """Return the factor on all ranges of the near field. What it misses falls with their cube."""
    return float(np.cbrt(DEFAULT_NEAR_TOL / near_tol))


def node_grid(domain: P1Domain, near_tol: float) -> NodeGrid | None:
    """Return the regular grid on which the nodes lie, if there is one and it is of use."""
    scale, periods = domain.mesh.summary.scale, domain.lattice.periods
    points, sides = charges.scaled(domain), domain.cell_sizes() / scale
    # That covers `_reach`, and a cell's own size.
    furthest = (pair_weights.REACH + 2 + _PATTERN) * _stretch(near_tol)
    grid = NodeGrid.of(domain.comm, points, sides, charges.CORE_SIZE, periods / scale, furthest)
    if grid is None or not periods.any():
        return grid
    radius = float(np.linalg.norm(grid.steps)) / 2 * scale * _stretch(near_tol)
    few = domain.global_size <= ewald.FEW
    return None if few or too_many_images(domain, _reach(domain, grid), radius) else grid


def _reach(domain: P1Domain, grid: NodeGrid | None) -> float:
    """Return how far the near field looks. On a grid, a rank works out its nodes' whole rows."""
    return pair_weights.REACH + (grid is not None) * (1 + _PATTERN * (domain.bodies[0] > 1))


def obstacle(domain: P1Domain, grid: NodeGrid | None, options: MagnetostaticOptions) -> str | None:
    """Say what makes a hybrid method far cheaper for a magnet, and about as good, if anything."""
    comm, triangles = domain.comm, domain.faces.nodes(domain.faces.outer)
    if options.bem == "dense" and domain.global_size > _MAX_DENSE_NODES:
        return f"a dense matrix of all {domain.global_size} nodes is too large"
    nearby = _nodes_nearby(domain)
    pairs = nearby * _stretch(options.near_tol) ** 3
    if nearby > _MANY_NEARBY:
        memory_guard.require(
            comm,
            _BYTES_PER_PAIR * pairs * domain.size * (grid is None),
            f"demag on cells so flat or so long that each has {nearby:.0f} nodes nearby",
            "use fewer layers, smaller cells across them, or a Grid",
        )
        return None
    inner = total(
        comm, np.count_nonzero(domain.gather_sum(triangles, np.ones(triangles.shape)) == 0)
    )
    if inner <= _MAX_INNER_NODES or (grid and grid.shape.prod() < 2 * domain.global_size):
        return None
    reason = f"{inner:.0f} nodes lie inside the magnet"
    points = charges.scaled(domain)[: domain.size].T
    if grid or not Split.of(comm, points, charges.largest_core(domain), options.tol):
        return reason
    size = (_BYTES_PER_NODE + _BYTES_PER_PAIR * pairs) * domain.size
    try:
        memory_guard.require(comm, size, "method='coulomb'", reason)
    except InputError as shortage:
        return str(shortage)
    return None


def _nodes_nearby(domain: P1Domain) -> float:
    """Return the mean number of nodes that the near field couples to a cell."""
    comm = domain.comm
    # Count the nodes near some cells, which are the same on any number of ranks.
    stride = 1 + int(total(comm, len(domain.cells))) // 300
    corners = concatenate(comm, domain.points[domain.cells[domain.cell_ids % stride == 0]])
    radii = np.linalg.norm(np.ptp(corners, axis=1), axis=1) / 2 * charges.CORE_SIZE * _PATTERN
    nodes = np.ascontiguousarray(domain.positions.T)
    count = total(comm, _count_within(nodes, corners.mean(axis=1), radii))
    return float(count / max(len(radii), 1))


@kernel
def _count_within(nodes: Array, centres: Array, radii: Array) -> int:
    """Return the sum of the numbers of (3, n) nodes in some balls."""
    count = 0
    for c in range(len(radii)):
        x, y, z = centres[c]
        for i in range(nodes.shape[1]):
            square = (nodes[0, i] - x) ** 2 + (nodes[1, i] - y) ** 2 + (nodes[2, i] - z) ** 2
            count += square <= radii[c] ** 2
    return count


class Coulomb:
    """The Galerkin operator of the charges of a linear m, which needs no Poisson problem.

    Called with the load ∫ M·∇v, it returns the potential of those charges lumped at the nodes.
    `field` adds what that misses between neighbours.
    """

    def __init__(
        self, domain: P1Domain, Ms: Array, grid: NodeGrid | None, options: MagnetostaticOptions
    ) -> None:
        self._domain, self._scale = domain, domain.mesh.summary.scale
        self.poissons: list[Poisson] = []
        faces = charges.ChargedFaces(domain, Ms)
        elements = charges.charged_elements(domain, Ms, faces, grid is not None)
        clouds = charges.node_clouds(domain, faces, elements)
        stretch = _stretch(options.near_tol)
        self._set_up_near(elements._replace(radii=stretch * elements.radii), clouds, grid, stretch)
        del elements  # They would add to the peak of memory.
        self.far = FarField(domain, clouds, grid, options.bem == "dense", options.tol)

    @timed("set-up: near field")
    def _set_up_near(
        self, own: Elements, clouds: Array, grid: NodeGrid | None, stretch: float
    ) -> None:
        domain, comm = self._domain, self._domain.comm
        elements, numbers, self._offsets = with_neighbours(domain, own, _reach(domain, grid))
        self._halo = Halo(domain, numbers[domain.size :])
        bodies, volumes = (
            self._halo.extend(v[: domain.size]) for v in (domain.bodies[1], domain.volumes)
        )
        clouds = self._halo.extend(clouds.T).T.copy()
        clouds[:3] += self._offsets.T / self._scale
        nodes = Nodes(clouds[:3].T.copy(), stretch * _PATTERN / 2 * clouds[CORE], volumes, bodies)
        self._blocks: PairBlocks | StencilBlocks
        if grid is not None and not anywhere(comm, not domain.size):
            copy = ShortCopy(grid, Patch(clouds, nodes, elements), domain.bodies[0])
            most = min(_MAX_COPY, _MAX_IMAGES * domain.size if domain.lattice else np.inf)
            if not anywhere(comm, copy.size > most or copy.has_twins):
                self._blocks, self._lumped = copy.correction(domain.size)
                self._halo = Halo(domain, numbers[ghosts := self._blocks.ghosts])
                if domain.lattice:
                    self._offsets = self._offsets[np.append(np.arange(domain.size), ghosts)]
                return
        pairs = pairs_within(nodes.points, nodes.radii, len(domain.numbers))
        between = None
        if grid is not None and len(own.nodes):
            between = GridPairs(grid, clouds, *grid.stencils(clouds), pair_weights.reach(elements))
        found = near_field.correction(clouds, nodes, elements, len(own.nodes), pairs, between)
        self._blocks = PairBlocks(pairs, found.blocks, found.own)
        self._lumped = self._halo.accumulate(found.lumped)

    @timed("far field")
    def __call__(self, load: Array) -> Array:
        """Return the potential of the lumped charges."""
        return self.far.product(load) / self._scale

    def field(
        self, Ms: Array, moments: Array, far: Operator, sharpened: bool
    ) -> tuple[Operator, Callable[[Form, Form], Form]]:
        """Return the whole field, given the `far` one that this potential causes.

        Also returns what makes its form, of those of the load and of the potential's gradient.
        """
        factors = -(self._scale**3) / moments[:, None]
        lumped = LinearField.from_tensors(self._domain, self._lumped * factors[:, :, None])
        sharpen = Sharpening(self._domain, Ms, moments, INVERSE_ROOT if sharpened else ())

        def apply(m: Array) -> Array:
            sharp = sharpen(m)
            field = sharpen(far(sharp) + factors * self._near(sharp))
            lumped.add_product(m, field)
            return field

        def form(load: Form, gradient: Form) -> Form:
            extend, accumulate = self._halo.forms()
            near = self._blocks.form() @ extend
            near = near if isinstance(self._blocks, StencilBlocks) else accumulate @ near
            potential = self.far.form() @ (Constant.of(1 / self._scale) * load)
            sharp = sharpen.form()
            whole = gradient @ potential + Constant.of(factors) * near
            return sharp @ whole @ sharp + lumped.form()

        return apply, form

    def bloch(self, Ms: Array, moments: Array, sharpened: bool) -> Callable[[Array], Operator]:
        """Return the function of k that gives the same field for a Bloch wave."""
        domain, whole_rows = self._domain, isinstance(self._blocks, StencilBlocks)
        charge = between_nodes(domain, Ms, Integral.DIVERGENCE)
        mass = between_nodes(domain, Ms, Integral.MASS)
        force, weights = charge.T.tocsr(), 1 / moments[:, None]

        blocks = partial(by_parts, self._blocks.product)

        def operator(k: Array) -> Operator:
            far = self.far.bloch(k * self._scale)
            fold = partial(unfolded.folded, domain.halo, domain.offsets, k)
            load, smooth = fold(lambda m: charge @ m.ravel()), fold(mass.dot)
            pull = fold(lambda u: (force @ u).reshape(-1, 3))
            near = unfolded.folded(self._halo, self._offsets, k, blocks, whole_rows)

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
