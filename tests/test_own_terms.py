"""Users' torques and non-local terms."""

import copy

import numpy as np
import pytest
import ufl
from helpers import CHARGE, GAMMA, MS, MU0, MU_B, NM, A, bilayer, cube, means, rod, twisted

import femag as fm

pytestmark = pytest.mark.parallel


class DampingLike(fm.TorqueTerm):
    a = fm.Parameter("A/m")
    p = fm.Parameter("1", direction=True)

    def field(self, m, a, p):
        return a * ufl.cross(m, p)


class Adiabatic(fm.TorqueTerm):
    u = fm.Parameter("m/s", (3,))

    def field(self, m, u):
        return -ufl.cross(m, ufl.grad(m) * u) / GAMMA


class MeanField(fm.NonlocalTerm):
    H = fm.Parameter("A/m")

    def field(self, m, H, integrate):
        return H * integrate(m)[:, None] / integrate(1)

    def energy(self, m, H, Ms, integrate):
        return -MU0 / 2 * integrate(Ms * (m * self.field(m, H, integrate)).sum(axis=0))


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("method", ["rk4", "tangent-plane"])
@pytest.mark.parametrize("a", [1e5, lambda t: 2e5 * t / 5e-11])
def test_an_unsymmetric_torque_pulls_m_towards_p(method, a):
    """Its tensor at each node is antisymmetric. Without damping, m·p = tanh(γ ∫ a dt)."""
    system = fm.System(cube(), MS, 0, GAMMA, m=(1, 0, 0))
    system.add(DampingLike(a, (0, 3, 4)))
    table = fm.evolve(system, 5e-11, method=method)
    assert means(table)[-1] @ [0, 0.6, 0.8] == pytest.approx(np.tanh(GAMMA * 5e-6), abs=2e-4)
    assert "E_damping_like" not in table.columns
    with pytest.raises(fm.InputError, match="DampingLike is a torque"):
        fm.minimize(system)


@pytest.mark.long
def test_a_torque_with_derivatives_moves_a_wall_at_its_velocity():
    system = fm.System(rod(100 * NM, 100), MS, 0, GAMMA, m=fm.states.wall(5 * NM))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(A / (5 * NM) ** 2, (0, 0, 1)))
    system.add(own := Adiabatic((200, 0, 0)))
    assert fm.evolve(system, 2e-11)["mz"][-1] * 50 * NM == pytest.approx(200 * 2e-11, rel=0.01)
    system.add(built_in := fm.ZhangLi((-200 * CHARGE * MS / MU_B, 0, 0), P=1))
    fields = [system.field(term).gather()[1] for term in (own, built_in)]
    assert fields[0] == pytest.approx(fields[1], abs=1e-6 * np.abs(fields[1]).max())


@pytest.mark.long
@pytest.mark.on_two
def test_a_mean_field_couples_distant_grains():
    """Two equal grains precess about their mean: at γ H when nearly parallel, and 0 together."""
    mesh = fm.shapes.stack({"a": NM, "gap": NM, "b": NM}, size=(NM, NM), h=NM)
    system = fm.System(
        mesh, {("a", "b"): MS}, 0, GAMMA, m={"a": (0.6, 0, 0.8), "b": (-0.6, 0, 0.8)}
    )
    system.add(fm.Exchange(A), MeanField(1e5))
    energy = fm.evolve(system, 1e-10, 3e-11)["E_mean_field"]
    assert energy / (MU0 * MS * NM**3) == pytest.approx(-1e5 * 0.64, rel=1e-4)
    angle = GAMMA * 0.8e5 * 1e-10
    wanted = [0.6 * np.cos(angle), 0.6 * np.sin(angle), 0.8]
    assert system.m.average("a") == pytest.approx(wanted, abs=1e-3)
    system.add(fm.Zeeman(H=(0, 0, 5e4)))
    fm.minimize(system)
    frequencies = fm.eigenmodes(system, 2).frequencies
    assert 2 * np.pi * frequencies / GAMMA == pytest.approx([5e4, 1.5e5], rel=1e-4)


def test_a_nonlocal_term_reads_all_ranks_nodes():
    class Mirror(fm.NonlocalTerm):
        def field(self, m, x, gather):
            image = np.linalg.norm(x[:, :, None] + gather(x)[:, None], axis=0).argmin(axis=1)
            return gather(m)[:, image]

    system = fm.System(bilayer(), MS, m=twisted)
    system.add(Mirror())
    points, H = system.field().gather()
    assert pytest.approx(system.m.at(-points)) == H


def test_the_slips_in_a_users_term_are_named():
    class Backwards(MeanField):
        def energy(self, m, H, Ms, integrate):
            return -super().energy(m, H, Ms, integrate)

    class Transposed(fm.NonlocalTerm):
        def field(self, m):
            return m.T

    class Scalar(fm.TorqueTerm):
        def field(self, m):
            return m[0]

    class Misspelt(DampingLike):
        def field(self, m, A):
            return m

    system = fm.System(bilayer(), MS, m=twisted)
    with pytest.warns(fm.FemagWarning, match="changes -1 times as fast"):
        system.add(Backwards(1e5))
    for term, text in [
        (Transposed(), "must return 3 components"),
        (Scalar(), "must be a vector of three"),
        (Misspelt(1, (0, 0, 1)), "unknown argument of Misspelt.field 'A'"),
    ]:
        with pytest.raises(fm.InputError, match=text):
            system.add(term)


def test_a_column_sees_its_rows_state_however_it_reaches_the_system():
    system = fm.System(cube(), MS, 0.1, m=(1, 0, 0))
    system.add(fm.Zeeman(B=(0, 0, 0.1)))
    columns = {"given": lambda s: s.m.average()[0], "outer": lambda _: system.m.average()[0]}
    table = fm.evolve(system, 1e-10, 1e-12, columns=columns | {"clock": lambda _: system.t})
    assert np.array([table["given"], table["outer"]]) == pytest.approx(np.tile(table["mx"], (2, 1)))
    assert np.array_equal(table["clock"], table["t"])


def test_a_column_may_try_another_state_without_disturbing_the_run():
    def aligned(s):
        s.m = (0, 0, 1)
        return s.energy() / (MS * s.mesh.volume())

    system = fm.System(cube(), MS, 0, GAMMA, m=(1, 0, 0))
    system.add(fm.Zeeman(B=(0, 0, 0.1)))
    twin = copy.copy(system)
    table = fm.evolve(system, 1e-11, 1e-12, columns={"e": lambda s: aligned(s) if s.t else -0.1})
    assert table["e"] == pytest.approx(-0.1)
    assert table["mx"] == pytest.approx(np.cos(GAMMA * 0.1 / MU0 * table["t"]), abs=1e-4)
    assert (twin.t, twin.m.average()[0]) == (0, pytest.approx(1))


def test_a_formula_holds_where_it_is_defined_and_is_named_where_not():
    class Root(fm.TorqueTerm):
        n = fm.Parameter("A/m")

        def field(self, m, *, n=1.0):
            return 0, 0, n * ufl.sqrt(m[0])

    system = fm.System(cube(), MS, 0.1, m=(1, 0, 0))
    system.add(Root(1e4))
    assert system.field().average() == pytest.approx([0, 0, 1e4])
    system.m = (-1, 0, 0)
    with pytest.raises(fm.InputError, match="field of the term root is NaN"):
        fm.evolve(system, 1e-12)


def test_a_nonlocal_energy_is_exact_where_ms_jumps():
    class Uniaxial(fm.NonlocalTerm):
        K = fm.Parameter("J/m^3")

        def field(self, m, K, Ms):
            return 0, 0, 2 * K * m[2] / (MU0 * Ms)

        def energy(self, m, K, integrate):
            return -integrate(K * m[2] ** 2)

    system = fm.System(bilayer(), {"soft": 1.4e6, "hard": 1e5}, m=(0, 0, 1))
    system.add(Uniaxial({"hard": 1e5}))
    assert system.energy() / system.mesh.volume("hard") == pytest.approx(-1e5)


@pytest.mark.long
@pytest.mark.on_two
def test_a_resume_sees_a_plain_attribute_of_a_users_term(folder):
    class Plain(fm.NonlocalTerm):
        def field(self, m):
            return 0, 0, self.h

    def run(h):
        system, term = fm.System(cube(), MS, 0.1, m=(1, 0, 0)), Plain()
        term.h = h
        system.add(term)
        fm.evolve(system, 1e-13, output=folder, resume=True)

    run(1e5)
    run(1e5)
    with pytest.raises(fm.InputError, match="term plain differs"):
        run(-1e5)
