"""femag's compiled kernels against the same products and solves by PETSc."""

import numpy as np
import pytest
import scipy.fft
from helpers import MS, NM, WORLD, A, means, run, twisted
from test_own_terms import DampingLike

import femag as fm
from femag.coulomb.hmatrix import between_ranks, hmatrix
from femag.coulomb.lattice import short_range
from femag.coulomb.near import pair_blocks, stencil_blocks
from femag.equations import llg_kernel
from femag.fem import advection
from femag.linalg import (
    backends,
    cholesky,
    linear_field,
    products,
    runs,
    tangent_cg,
    tangent_matrix,
    vectors,
)
from femag.linalg.backends.petsc import PetscBackend
from femag.terms import polynomial

pytestmark = pytest.mark.parallel
KERNELS = {
    hmatrix: "apply apply_both apply_symmetric",
    between_ranks: "apply apply_transposed",
    stencil_blocks: "_product _product_of_runs",
    tangent_cg: "_fill _solve",
    pair_blocks: "_product",
    short_range: "_product",
    advection: "_advect",
    polynomial: "_evaluate",
    llg_kernel: "_exchange _exchange_and_twist _landau_lifshitz",
    runs: "add_product",
    cholesky: "_forward _backward",
    linear_field: "_add _add_on_site",
    products: "_scalar _isotropic _divergence _gradient",
    tangent_matrix: "_fill _project _lift",
}


def both(monkeypatch, work):
    """Run by the kernels, and then by PETSc with the kernels taken away."""
    tuned = work()
    for module, names in KERNELS.items():
        for name in names.split():
            monkeypatch.setattr(module, name, None)
    with fm.petsc_only():
        return tuned, work()


def layers(cells=3):
    size = (2 * cells * NM, 6 * NM)
    mesh = fm.shapes.stack({"a": 2 * NM, "gap": NM, "b": 2 * NM}, size=size, h=2 * NM)
    return fm.System(mesh, {"a": MS, "b": MS / 2}, 0.05, m=twisted)


@pytest.mark.parametrize(
    "term",
    [
        fm.Demag,
        lambda: fm.Demag(bem="dense"),
        lambda: fm.Demag("fredkin-koehler"),
        lambda: fm.Demag("garcia-cervera-roma"),
        lambda: fm.Oersted((1e12, 0, 0)),
        lambda: fm.ZhangLi((1e12, 2e11, 0), 0.5, 0.1),
        lambda: fm.RKKY(1e-3, ("a", "b"), 2e-4),
        lambda: fm.Slonczewski(1e11, "a", 0.4, 2 * NM, region="b"),
    ],
)
def test_each_field_is_petscs(monkeypatch, term):
    system = layers(40)  # Long enough for blocks of low rank.
    system.add(term())
    tuned, plain = both(monkeypatch, lambda: system.field().gather()[1])
    assert np.abs(tuned - plain).max() < 1e-11 * np.abs(plain).max()


@pytest.mark.long
@pytest.mark.parametrize(("method", "limit"), [("rk4", 1e-12), ("bdf", 1e-9)])
def test_the_steps_are_petscs(monkeypatch, method, limit):
    def work():
        system = layers()
        system.add(fm.Exchange(A), fm.InterfaceDMI(2e-3), fm.UniaxialAnisotropy(3e5, (1, 2, 3)))
        system.add(fm.CubicAnisotropy(1e5), DampingLike({"a": 1e5}, (0, 1, 0)), fm.Demag())
        return means(fm.evolve(system, 2e-13, 5e-14, method, dt=2e-14))

    tuned, plain = both(monkeypatch, work)
    assert np.ptp(plain, axis=0).max() > 1e-3
    assert tuned == pytest.approx(plain, abs=limit)


@pytest.mark.long
def test_a_minimum_and_its_modes_are_petscs(monkeypatch):
    def work():
        system = layers(10)
        system.add(fm.Exchange(A), fm.Zeeman(B=(0.1, 0, 0)), fm.Demag())
        return [fm.minimize(system).energy / NM**3, *fm.eigenmodes(system, 2).frequencies]

    tuned, plain = both(monkeypatch, work)
    assert tuned == pytest.approx(plain, rel=1e-5)


@pytest.mark.skipif(WORLD.size > 1, reason="it starts a process")
def test_the_environment_sets_the_switch():
    code = "from femag.linalg import backends; print(type(backends.current()).__name__)"
    assert run("-c", code, FEMAG_PETSC_ONLY="1").stdout == "PetscBackend\n"


class Counted:
    """A module that counts how often its functions are asked for."""

    def __init__(self, module):
        self.module, self.asked = module, set()

    def __getattr__(self, name):
        self.asked.add(name)
        return getattr(self.module, name)


def test_another_back_end_supplies_the_vector_operations_the_products_and_the_transforms():
    class Another(PetscBackend):
        vectors, transforms, products = Counted(vectors), Counted(scipy.fft), 0

        def product(self, *arguments):
            self.products += 1
            return super().product(*arguments)

    def final():
        system = fm.System(fm.Grid((16 * NM, 8 * NM, 2 * NM), h=2 * NM), MS, 0.05, m=twisted)
        system.add(fm.Exchange(A), fm.Demag())
        fm.evolve(system, 1e-12, method="rk4")
        return system.m.average()

    with backends.using(another := Another()):
        found = final()
    assert found == pytest.approx(final(), abs=1e-9)
    assert another.vectors.asked >= {"combine", "normalise", "inner", "tangential"}
    assert another.transforms.asked == {"fft", "ifft", "rfft", "irfft"}
    assert another.products
