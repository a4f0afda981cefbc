"""Textures in separate grains, where m jumps at the boundaries."""

import numpy as np
import pytest

import femag as fm

pytestmark = [pytest.mark.parallel, pytest.mark.parametrize("kind", ["mesh", "grid"])]
NM = 1e-9


def build(kind, solids, h):
    return {"mesh": fm.Mesh, "grid": fm.Grid}[kind].from_solids(solids, h=h)


@pytest.mark.long
@pytest.mark.on_two
def test_a_skyrmion_counts_across_grain_boundaries_and_layers_stay_apart(kind):
    """M is constant in each grain, so that all of the charge lies on the boundaries."""
    skyrmion, tiles, m = fm.states.skyrmion(8 * NM, width=4 * NM), {}, {}
    for i, j, k in np.ndindex(6, 6, 2):
        centre = np.array([6 * i - 15, 6 * j - 15, 2 * k - 1]) * NM
        tiles[f"{i}{j}{k}"] = fm.solids.box((6 * NM, 6 * NM, 2 * NM)).translate(centre)
        inside = skyrmion(centre[:, None])[:, 0] if 0 < min(i, j) <= max(i, j) < 5 else (0, 0, 1)
        m[f"{i}{j}{k}"] = (1 - 2 * k) * np.array(inside)
    system = fm.System(build(kind, tiles, 2 * NM), Ms=8e5, m=m, separate=True)
    assert fm.skyrmion_number(system) == pytest.approx(0, abs=1e-9)
    for k in (0, 1):
        layer = tuple(name for name in tiles if name[2] == str(k))
        assert fm.skyrmion_number(system, layer) == pytest.approx(2 * k - 1)
        found = fm.skyrmion_position(system, layer) / NM
        assert found == pytest.approx((0, 0, 2 * k - 1), abs=0.3)
    system.m = {name: (0, 0, -1) if name[2] == "1" else value for name, value in m.items()}
    assert fm.skyrmion_number(system) == pytest.approx(-0.5)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.filterwarnings("ignore:.*stiffer")
def test_a_current_moves_a_wall_through_stiffly_coupled_grains_at_the_drift_velocity(kind):
    grain = fm.solids.box((10 * NM, 2 * NM, 2 * NM))
    row = {f"g{i}": grain.translate(((10 * i - 45) * NM, 0, 0)) for i in range(10)}
    wall, j, xi = fm.states.wall(np.sqrt(1e-11 / 3e5), -10 * NM), 2e12, 0.3
    system = fm.System(build(kind, row, 2 * NM), Ms=8e5, alpha=xi, m=wall, separate=True)
    system.add(fm.Exchange(1e-11), fm.InterfaceExchange(0.5), fm.UniaxialAnisotropy(3e5, (0, 0, 1)))
    system.add(fm.ZhangLi((-j, 0, 0), 1, xi))
    fm.evolve(system, 1.5e-10)
    drift = j * 9.274e-24 / (1.602e-19 * 8e5 * (1 + xi**2))
    assert fm.wall_position(system)[0] + 10 * NM == pytest.approx(drift * 1.5e-10, rel=0.025)
