"""Textures in separate grains, where m jumps at the boundaries."""

import numpy as np
import pytest

import femag as fm

pytestmark = [pytest.mark.parallel, pytest.mark.parametrize("kind", ["mesh", "grid"])]
NM = 1e-9


def build(kind, solids, h):
    return {"mesh": fm.Mesh, "grid": fm.Grid}[kind].from_solids(solids, h=h)


def test_a_skyrmion_counts_across_grain_boundaries_and_layers_stay_apart(kind):
    """m is constant in each grain, so that all of the charge lies on the boundaries."""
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
