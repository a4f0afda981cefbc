import numpy as np
import pytest
from helpers import (
    MS,
    MU0,
    NM,
    aharoni,
    assert_field_is_gradient,
    bilayer,
    cube,
    ellipsoid_factors,
    order,
    solids,
    twisted,
    whole_arrays,
)
from mpi4py import MPI

import femag as fm
from femag.core import memory_guard
from femag.linalg import cholesky

pytestmark = pytest.mark.parallel
KM = MU0 * MS**2 / 2
METHODS = [None, "fredkin-koehler"]


def magnet(mesh, m=(1, 0, 0), Ms=MS, **options):
    system = fm.System(mesh, Ms, m=m)
    system.add(fm.Demag(**options))
    return system


def factors(system):
    result = []
    for axis in np.eye(3):
        system.m = axis
        result.append(system.energy() / (KM * system.mesh.volume()))
    return result


@pytest.mark.long
@pytest.mark.parametrize(
    ("sides", "cells"),
    [
        ((1, 1, 1), (1, 1, 1)),
        ((30, 20, 10), (5, 4, 3)),
        ((200, 50, 2), (20, 5, 1)),
        ((20, 12, 6), None),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_boxes_have_aharonis_factors(sides, cells, method):
    mesh = fm.shapes.box(np.multiply(sides, NM), cells, None if cells else 3 * NM)
    assert factors(magnet(mesh, method=method)) == pytest.approx(aharoni(sides), rel=5e-3)


@pytest.mark.long
@pytest.mark.parametrize("axes", [(10, 10, 10), (16, 10, 7)])
def test_ellipsoids_have_their_factors_and_a_uniform_field(axes):
    system = magnet(fm.shapes.ellipsoid(np.multiply(axes, NM), 1.6 * NM))
    exact = ellipsoid_factors(axes)
    assert factors(system) == pytest.approx(exact, rel=5e-3)
    # The facets' own charges show at single nodes of the surface.
    errors = np.linalg.norm(system.field().gather()[1] / MS + [0, 0, exact[2]], axis=1)
    assert np.sqrt((errors**2).mean()) < 0.01
    assert np.abs(system.field().at(np.diag(axes) * NM / 2) / MS + [0, 0, exact[2]]).max() < 0.002


@pytest.mark.long
def test_a_hollow_sphere_holds_the_field_of_its_cavity():
    def shell(occ):
        outer, inner = occ.addSphere(0, 0, 0, 10), occ.addSphere(0, 0, 0, 5)
        return {"shell": occ.cut([(3, outer)], [(3, inner)])[0][0][1]}

    system = magnet(solids(shell, 1.3))
    assert factors(system) == pytest.approx([1 / 3] * 3, rel=5e-3)
    dipole = (5 / 7.5) ** 3 / 3
    field = system.field().at([[0, 0, 7.5 * NM], [7.5 * NM, 0, 0]])[:, 2] / MS
    assert field == pytest.approx([-1 / 3 - 2 * dipole, -1 / 3 + dipole], abs=0.012)


@pytest.mark.long
def test_two_bodies_couple_as_dipoles():
    mesh = solids(
        lambda occ: {"a": occ.addSphere(0, 0, 0, 4), "b": occ.addSphere(15, 0, 0, 3)}, 1.2
    )
    system = magnet(mesh, Ms={"a": MS, "b": MS / 2})
    coupling = MU0 * MS**2 / 2 * mesh.volume("a") * mesh.volume("b") / (4 * np.pi * (15 * NM) ** 3)
    for axis, factor in (((1, 0, 0), -2), ((0, 0, 1), 1)):
        system.m = axis
        parallel = system.energy()
        system.m = {"a": axis, "b": np.negative(axis)}
        assert (parallel - system.energy()) / (2 * coupling) == pytest.approx(factor, rel=3e-3)


@pytest.mark.long
@pytest.mark.parametrize("spacer", [0, 1])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("method", METHODS)
def test_stacked_layers_are_exact_by_superposition(spacer, sign, method):
    """Boxes that share their cross-section couple by a sum of Aharoni's self-energies."""
    if not spacer and sign < 0:
        sign = 1  # Layers that share nodes cannot be opposed, so these only differ in Ms.
    layers = {"a": 2 * NM} | ({"gap": spacer * NM} if spacer else {}) | {"b": 3 * NM}
    mesh = fm.shapes.stack(layers, size=(40 * NM, 30 * NM), h=5 * NM)
    system = magnet(
        mesh, {"a": (1, 0, 0), "b": (sign, 0, 0)}, {"a": MS, "b": 0.6 * MS}, method=method
    )

    def own(d):
        return 1200 * d * aharoni((40, 30, d))[0] if d else 0

    mutual = own(5 + spacer) - own(2 + spacer) - own(3 + spacer) + own(spacer)
    exact = own(2) + 0.36 * own(3) + sign * 0.6 * mutual
    assert system.energy() / (KM * NM**3) == pytest.approx(exact, rel=5e-3)


@pytest.mark.long
def test_bodies_that_touch_act_as_one():
    points, cells = whole_arrays(cube(8 * NM, 6, comm=MPI.COMM_SELF))
    both = np.vstack([points, points + np.array([8, 0, 0])]), np.vstack([cells, cells + 343])
    with pytest.warns(fm.FemagWarning, match="touch"):
        apart = magnet(fm.Mesh.from_arrays(*both, NM), twisted, corrected=False)
    merged = magnet(fm.Mesh.from_arrays(*both, NM, merge=True), twisted, corrected=False)
    assert apart.energy() / merged.energy() == pytest.approx(1, abs=5e-3)


@pytest.mark.long
@pytest.mark.parametrize("Ms", [{"soft": MS, "hard": MS / 3}, {"soft": MS, "cap": MS / 3}])
@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_the_field_is_the_gradient_of_the_energy(Ms, corrected, method):
    system = magnet(bilayer(), twisted, Ms, corrected=corrected, method=method)
    assert_field_is_gradient(system, "demag")


@pytest.mark.long
def test_the_energy_of_a_radial_state_converges_at_second_order():
    """M = r / R has no curl and no stray field, so H = -M. It needs |m| ≠ 1, so it is set raw."""
    sizes, errors = np.array([3.4, 2.4, 1.7]), []
    for h in sizes:
        system = magnet(fm.shapes.sphere(10 * NM, h * NM), corrected=False, method=METHODS[1])
        radius = np.cbrt(system.mesh.volume() * 3 / (4 * np.pi))
        system.magnet.move_to(system.magnet.state_with(system.magnet.domain.positions / radius, 0))
        errors.append(1 - system.energy() / (0.6 * KM * system.mesh.volume()))
    assert 0 < errors[-1] < 0.01
    assert order(sizes, errors) == pytest.approx(2, abs=0.35)


@pytest.mark.long
@pytest.mark.on_two
def test_the_three_boundary_operators_converge_to_one_field():
    gaps = []
    for n in (3, 6):
        mesh = fm.shapes.box((12 * NM, 10 * NM, 8 * NM), cells=(n, n, n))
        hmatrix, dense, bempp = (
            magnet(mesh, twisted, method=METHODS[1], bem=bem).field().gather()[1] / MS
            for bem in ("hmatrix", "dense", "bempp")
        )
        assert np.abs(hmatrix - dense).max() < 2e-4
        gaps.append(np.sqrt(((bempp - dense) ** 2).mean()))
    assert gaps[1] < min(gaps[0] / 2, 0.01)


def test_ranks_multigrid_and_petsc_options_give_one_field(monkeypatch):
    def field(**options):
        comm, options["method"] = options.pop("comm", None), METHODS[1]
        system = magnet(bilayer(comm=comm), twisted, {"soft": MS, "cap": MS / 2}, **options)
        return system.field().gather()[1] / MS, system.bound_terms().contributions[
            0
        ].operator.potential.neumann.direct

    serial, direct = field(comm=MPI.COMM_SELF)
    assert direct
    assert field()[0] == pytest.approx(serial, abs=1e-5)
    assert field(petsc_options={"pc_type": "jacobi"})[0] == pytest.approx(serial, abs=1e-5)
    monkeypatch.setattr(cholesky, "MAX_ENTRIES", 10)
    multigrid, direct = field()
    assert not direct
    assert multigrid == pytest.approx(serial, abs=1e-5)


@pytest.mark.long
@pytest.mark.on_two
def test_solver_trouble_is_named():
    mesh = cube(8 * NM, 5)
    with pytest.raises(fm.ConvergenceError, match="after 1 iterations"):
        magnet(mesh, method=METHODS[1], petsc_options={"pc_type": "none", "ksp_max_it": 1})
    with pytest.raises(fm.InputError, match="PETSc refuses.*no_such"):
        magnet(mesh, method=METHODS[1], petsc_options={"pc_type": "no_such"})
    with pytest.warns(fm.FemagWarning, match="ksp_rtoll"):
        magnet(mesh, method=METHODS[1], petsc_options={"ksp_rtoll": 1e-5})
    with pytest.raises(fm.InputError, match="no Poisson problem"):
        magnet(mesh, bem="bempp")
    with pytest.raises(fm.InputError, match="unknown bem 'fmm'"):
        fm.Demag(bem="fmm")


@pytest.mark.parametrize("bem", ["dense", "bempp"])
def test_a_dense_operator_that_cannot_fit_is_refused(monkeypatch, bem):
    mesh = cube(8 * NM, 8)
    monkeypatch.setattr(memory_guard, "available", lambda: 1e6)
    with pytest.raises(fm.InputError, match=r"386 surface nodes needs about 0.00\d+ GB.*hmatrix"):
        magnet(mesh, method=METHODS[1], bem=bem)
