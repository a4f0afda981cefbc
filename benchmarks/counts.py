"""What a rank holds and sends. `mpirun python counts.py NAME` prints the ranks' largest as JSON."""

import json
import resource
import sys

import numpy as np
from mpi4py import MPI

import femag as fm
from femag.core.parallel import WideComm
from femag.fem.magnetostatics.boundary import Boundary
from femag.linalg.halo import Halo

SENT = [0]


def counting(name):
    def call(self, message, *arguments, **named):
        content = arguments[0] if message is MPI.IN_PLACE else message
        if name == "Alltoallv":
            SENT[0] += content[0].itemsize * sum(content[1])
        else:
            SENT[0] += content.nbytes if name[0].isupper() else len(MPI.pickle.dumps(content))
        return getattr(WideComm, name)(self, message, *arguments, **named)

    return call


CALLS = "Allreduce Allgather Allgatherv Alltoallv Isend allgather alltoall bcast gather"
METHODS = {name: counting(name) for name in CALLS.split()}
# petsc4py knows mpi4py's communicators by their module's name.
Counted = type("Counted", (WideComm,), METHODS | {"__module__": MPI.__name__})


def count_halos():
    """PETSc moves these, so they are counted by their ghosts."""

    def counted(plain):
        def call(self, values, *arguments):
            SENT[0] += self.size * values.itemsize * int(np.prod(values.shape[1:]))
            return plain(self, values, *arguments)

        return call

    Halo.ghosts, Halo.accumulate = counted(Halo.ghosts), counted(Halo.accumulate)


def demag(mesh):
    system = fm.System(mesh, Ms=8e5, m=(1, 0.25, 0.1))
    system.add(fm.Exchange(1.3e-11), fm.Demag())
    return lambda: system.bound_terms()(system.magnet.m.copy(), 0.0)


def regular(n, comm):
    return demag(fm.shapes.box((4e-9 * n, 4e-9 * n, 5e-9), (n, n, 1), comm=comm))


def layered(n, comm):
    """Layers of two heights leave no regular grid, so this takes the H-matrix."""
    size = (1.4e-9 * n,) * 2
    return demag(fm.shapes.stack({"a": 3e-9, "b": 4e-9}, size, h=4e-9, comm=comm))


def periodic(n, comm):
    """The same layers in an endless film, by Ewald's sum."""
    size = (0.8e-9 * max(n, 80),) * 2
    return demag(fm.shapes.stack({"a": 3e-9, "b": 4e-9}, size, h=4e-9, periodic="xy", comm=comm))


def surface(n, comm):
    """The boundary operator of Fredkin and Koehler's method, without the Poisson problems."""
    mesh = fm.shapes.box((1e-9 * n,) * 3, (n // 7,) * 3, comm=comm)
    boundary = Boundary(fm.System(mesh, Ms=8e5).magnet.domain)
    operator, x = boundary.operator("hmatrix", 1e-5), np.ones(boundary.surface.size)
    return lambda: operator.products(x, x)


def peak():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    make, comm = globals()[sys.argv[1]], Counted(MPI.COMM_WORLD)
    make(14, MPI.COMM_SELF)()  # The libraries and the kernels take the same on any number of ranks.
    before, field = peak(), make(400, comm)
    count_halos()
    field()
    SENT[0] = 0
    field()
    most = np.max(MPI.COMM_WORLD.allgather((peak() - before, SENT[0])), axis=0).tolist()
    fm.echo(json.dumps({"memory": most[0], "sent": most[1]}))
