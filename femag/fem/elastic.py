"""Quadratic tetrahedra for the displacement, since linear ones are far too stiff in bending."""

import basix
import numpy as np
import scipy.sparse as sp
import ufl

from femag.core.parallel import largest
from femag.core.requirements import dolfinx
from femag.core.types import Array
from femag.fem.form_cache import compile_form
from femag.fem.p1 import P1Domain, renumbered
from femag.operators.elastic_elements import BASIS, ElasticElements, ElasticNodes

#: The nodes' shares of the mass, for each order. The quadratic ones are in the proportion of the
#: mass matrix's diagonal, after Hinton, Rock and Zienkiewicz, since its row sums are not positive.
_MASS_SHARES = {1: [1 / 4] * 4, 2: [1 / 36] * 4 + [4 / 27] * 6}


class Tetrahedra(ElasticElements):
    """The nodes are the corners, and for the order 2 also the middles of the edges."""

    def __init__(self, body: P1Domain, order: int) -> None:
        self._body = body
        self.order = order
        shape = basix.CellType.tetrahedron
        element = basix.create_element(basix.ElementFamily.P, shape, order)
        self.nodes = _nodes(body, np.array(basix.topology(shape)[1] * (order - 1), int))
        self.mass_shares = np.array(_MASS_SHARES[order])
        # Face i lies opposite corner i.
        hats = np.column_stack([1 - element.points.sum(axis=1), element.points])
        self.on_face = hats.T < 1e-9
        self.load_shares = self.on_face * np.isclose(hats.max(axis=1), 1 / order) / 3
        self.face_hats = (1 - np.eye(4)) / 3
        #: The slopes of φ along the reference cell's axes, as [corner, node, axis].
        self._slopes = element.tabulate(1, basix.geometry(shape))[1:, :, :, 0].transpose(1, 2, 0)

    def stiffness(self, C: Array) -> sp.bsr_array:
        """Assemble the weak form over the rank's own cells."""
        body = self._body
        count = len(self.nodes.points)
        space = dolfinx.fem.functionspace(body.dolfinx_mesh, ("Lagrange", self.order, (3,)))
        space = renumbered(space, dolfinx.common.IndexMap(body.comm, count), self.nodes.cells)

        def strain(u: ufl.Argument) -> ufl.core.expr.Expr:
            return ufl.as_vector([ufl.inner(ufl.as_matrix(E.tolist()), ufl.grad(u)) for E in BASIS])

        stress = body.cell_function(C) * strain(ufl.TrialFunction(space))
        form = ufl.dot(stress, strain(ufl.TestFunction(space))) * body.dx()
        matrix = dolfinx.fem.assemble_matrix(compile_form(form, body.comm))
        parts = matrix.data.reshape(-1, 3, 3), matrix.indices, matrix.indptr
        return sp.bsr_array(tuple(map(np.array, parts)), (3 * count,) * 2, blocksize=(3, 3))

    def _gradients(self, weights: Array, cells: Array | slice) -> Array:
        """Return sums of ∇φ at the corners, one for each row of weights."""
        slopes = np.tensordot(weights, self._slopes, 1)
        return np.asarray(slopes @ self._body.gradients(cells)[:, None, 1:])

    def hat_gradients(self, cells: Array) -> Array:
        """Integrate exactly, since ∇φ is linear."""
        volumes = self._body.cell_volumes[cells, None, None, None]
        return np.asarray(volumes * self._gradients((1 + np.eye(4)) / 20, cells))

    def face_strains(self, u: Array, C: Array) -> Array:
        """Take the slopes of u there."""
        own = self.nodes.halo.extend(u)[self.nodes.cells].swapaxes(1, 2)
        return np.tensordot(own[:, None] @ self._gradients(self.face_hats, slice(None)), BASIS.T)

    def on_body(self, u: Array) -> Array:
        """Return the values at the corners."""
        body = self._body
        corners = self.nodes.halo.extend(u)[self.nodes.cells[:, :4]]
        counts = body.gather_sum(body.cells, np.ones(body.cells.shape))
        return np.asarray(body.gather_sum(body.cells, corners) / counts[:, None])


def _nodes(body: P1Domain, edges: Array) -> ElasticNodes:
    """Return the corners, and the middles of the edges between these pairs of corners."""
    count = len(body.points)
    ends = np.sort(body.cells[:, edges.reshape(-1, 2)], axis=2).astype(np.int64)
    keys, which = np.unique(ends[..., 0] * count + ends[..., 1], return_inverse=True)
    cells = np.hstack([body.cells, count + which.reshape(ends.shape[:2])])
    first, second = np.divmod(keys, max(count, 1))
    points = np.vstack([body.points, (body.points[first] + body.points[second]) / 2])
    base = 1 + int(largest(body.comm, body.node_ids.max(initial=0)))
    # In a short period, two edges may join the same unknowns, in different images.
    steps = body.lattice.steps(body.offsets[second] - body.offsets[first]) @ [9, 3, 1]

    def with_edges(ids: Array, steps: Array | int) -> Array:
        a, b = ids[first], ids[second]
        return np.append(
            ids,
            base + np.minimum(27 * (a * base + b) + 13 + steps, 27 * (b * base + a) + 13 - steps),
        )

    masters = body.halo.extend(body.ids.astype(np.int64))
    node_ids = with_edges(body.node_ids.astype(np.int64), 0)
    return ElasticNodes(body, cells, points, node_ids, with_edges(masters, steps))
