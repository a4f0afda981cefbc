"""Each hand-written piece against the library's, on the film of standard problem 4.

`python kernels.py` prints `{piece: [femag's seconds, the library's, its name]}` as JSON.
"""

import json
import time
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

import femag as fm
from femag.equations.llg_kernel import explicit_form
from femag.fem import poisson
from femag.linalg import sparse
from femag.linalg.backends.petsc import PetscProduct
from femag.linalg.products import SparseOperator
from femag.linalg.tangent import TangentSystem
from femag.optimize.preconditioner import Preconditioner
from femag.pictures import sections, slices

WORLD = MPI.COMM_WORLD


def seconds(*tasks, rounds=15):
    """Return each task's median time. They take turns, so that they share the machine's moods."""
    times = np.zeros((rounds + 1, len(tasks)))
    for index in np.ndindex(times.shape):
        WORLD.Barrier()
        start = time.perf_counter()
        tasks[index[1]]()
        WORLD.Barrier()
        times[index] = time.perf_counter() - start
    return np.median(times[1:], axis=0).tolist()


def against_petsc(make, use):
    """Time something that is made once with the kernels, and once on the reference path."""
    tuned = make()
    with fm.petsc_only():
        plain = make()

    def reference():
        with fm.petsc_only():
            use(plain)

    return [*seconds(lambda: use(tuned), reference), "PETSc"]


def sparse_products(system):
    domain, m, linear = system.magnet.domain, system.magnet.m, system.bound_terms().linear
    matrix, ones, out = poisson.stiffness(domain), np.ones(len(m)), np.empty(m.shape)
    tuned, petsc = (
        SparseOperator(domain, matrix),
        sparse.to_petsc(WORLD, sparse.on_components(matrix)),
    )
    rivals = [PetscProduct(petsc)]
    rivals += [sp.csr_array(matrix).dot] * (WORLD.size == 1)
    own, *others = seconds(lambda: tuned(m), *(lambda f=f: f(m) for f in rivals))
    regular = seconds(lambda: tuned.added_to(m, m), lambda: m + tuned(m))
    return {
        "Runs of equal rows": [*regular, "femag's product row by row"],
        "A scalar matrix times vectors": [own, min(others), ("PETSc", "SciPy")[np.argmin(others)]],
        "The linear field": against_petsc(lambda: linear, lambda field: field.product(m)),
        "The LLG equation's right side": against_petsc(
            lambda: explicit_form(linear), lambda rate: rate(m, m, ones, ones, out)
        ),
    }


def solvers(system):
    domain, m, linear = system.magnet.domain, system.magnet.m, system.bound_terms().linear
    fixed, stiffness = domain.ids == 0, poisson.stiffness(domain)
    diagonal, coupling = np.tile([[1.0, -9], [9, 1]], (len(m), 1, 1)), np.full(len(m), 1e-8)

    def refill(tangent):
        tangent.align(m)
        tangent.fill(diagonal, coupling)

    def minimiser():
        return Preconditioner(system.bound_terms(), system.magnet.moments / total, {})

    field, total = system.field().values, system.magnet.totals()[0]
    return {
        "The minimiser's inner solve": against_petsc(
            minimiser, lambda inner: inner.solve(m.copy(), field, field, 1.6e4, 0.03)
        ),
        "A Cholesky solve": against_petsc(
            lambda: poisson.Poisson(domain, stiffness, fixed, {}), lambda solve: solve(m[:, 0])
        ),
        "The tangent-plane matrix": against_petsc(
            lambda: TangentSystem("a benchmark", linear, False, {}), refill
        ),
    }


def terms(system):
    magnet, found = system.magnet, {}
    for name, term in {
        "A demag field": fm.Demag(),
        "Cubic anisotropy's field": fm.CubicAnisotropy(1e4),
        "The Zhang-Li torque of a changing current": fm.ZhangLi(lambda t: (1e12, 0, 0), 0.5),
    }.items():
        found[name] = against_petsc(
            lambda term=term: term.bind_to_magnet(magnet),
            lambda part: part.field(magnet.m.copy(), 0.0),
        )
    return found


def transforms():
    def demag():
        grid = fm.Grid((500e-9, 125e-9, 3e-9), (100, 25, 2))
        system = fm.System(grid, Ms=8e5, m=fm.states.vortex())
        return fm.Demag().bind_to_magnet(system.magnet).operator, system.magnet.m

    return {
        "A grid's convolution": [*against_petsc(demag, lambda own: own[0](own[1]))[:2], "SciPy"]
    }


def slicer(system):
    """Time a slice of 800 × 200 pixels: femag's cut, DOLFINx's search for points, and VTK's."""
    field, (low, high), z = system.m, system.mesh.bounds, 0.3e-9
    axes = np.linspace(low[0], high[0], 800), np.linspace(low[1], high[1], 200), [z]
    pixels = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)

    def own():
        section = sections.slice_of(field, z=z)
        slices.raster(
            section.corners[..., :2], section.values, np.array([low, high])[:, :2], (200, 800)
        )

    rivals = {"DOLFINx": lambda: field.at(pixels)}
    with suppress(ImportError):
        from vtkmodules.util import numpy_support as arrays
        from vtkmodules.vtkCommonCore import vtkPoints
        from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkImageData, vtkUnstructuredGrid
        from vtkmodules.vtkFiltersCore import vtkProbeFilter

        def by_vtk():
            grid, points, cells = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
            points.SetData(arrays.numpy_to_vtk(field.domain.points * 1e9, deep=True))
            cells.SetData(4, arrays.numpy_to_vtk(field.domain.cells.ravel().astype(int), deep=True))
            grid.SetPoints(points)
            grid.SetCells(10, cells)
            grid.GetPointData().SetVectors(arrays.numpy_to_vtk(field.values, deep=True))
            image, probe = vtkImageData(), vtkProbeFilter()
            image.SetDimensions(800, 200, 1)
            image.SetOrigin(*pixels[0] * 1e9)
            image.SetSpacing(*(high - low)[:2] * 1e9 / [799, 199], 1)
            probe.SetInputData(image)
            probe.SetSourceData(grid)
            probe.Update()

        rivals["VTK"] = by_vtk
    mine, *others = seconds(own, *rivals.values(), rounds=3)
    return {"A slice's pixels": [mine, min(others), list(rivals)[np.argmin(others)]]}


if __name__ == "__main__":
    mesh = fm.shapes.box((500e-9, 125e-9, 3e-9), cells=(100, 25, 2))
    film = fm.System(mesh, Ms=8e5, m=fm.states.vortex())
    film.add(fm.Exchange(1.3e-11), fm.UniaxialAnisotropy(1e4, (1, 2, 3)))
    figures = sparse_products(film) | solvers(film) | terms(film) | transforms()
    fm.echo(json.dumps(figures | (slicer(film) if WORLD.size == 1 else {})))
