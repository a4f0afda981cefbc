"""Motions that a run could miss: faint ones, local ones, and those too fast for its rows."""

import re

import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, A

import femag as fm
from femag.fields.endless_wire import EndlessWire

pytestmark = [pytest.mark.parallel, pytest.mark.long]
kinds = pytest.mark.parametrize("box", [fm.shapes.box, fm.Grid], ids=["mesh", "grid"])


@pytest.mark.on_two
@pytest.mark.parametrize(
    ("kind", "gap", "tilt", "method"),
    [
        (fm.Grid, 1, 1e-5, None),
        (fm.Grid, 0, 1e-4, None),
        (fm.shapes, 1, 1e-3, None),
        (fm.shapes, 1, 1e-5, "tangent-plane"),
    ],
)
def test_a_faint_fast_mode_keeps_its_damping_beside_a_wide_slow_one(kind, gap, tilt, method):
    K, B, alpha, until = 4e5, 0.05, 0.01, 2e-10
    layers = dict.fromkeys(["soft", *["gap"] * gap, "hard"], 5 * NM)
    mesh = kind.stack(layers, size=(5 * NM, 5 * NM), h=5 * NM)
    m = {"soft": (1, 0, 0.3), "hard": (tilt, 0, 1)}
    system = fm.System(mesh, {("soft", "hard"): MS}, alpha, GAMMA, m)
    system.add(fm.UniaxialAnisotropy({"hard": K}, (0, 0, 1)), fm.Zeeman(B=(0, 0, B)))
    fm.evolve(system, until, method=method)
    omega = GAMMA / MU0 * (2 * K / MS + B) / (1 + alpha**2)
    decay = -np.log(np.hypot(*system.m.average("hard")[:2]) / tilt)
    assert decay == pytest.approx(alpha * omega * until, rel=0.03)


@kinds
@pytest.mark.on_two
@pytest.mark.parametrize("term", ["field", "anisotropy"])
def test_a_pulse_in_one_cell_of_many_is_felt(box, term):
    """It is as if the call were cut at the pulse."""

    def run(ends):
        def pulse(x, t):
            return (np.abs(x[0] - 7.4 * NM) < 0.45 * NM) * (5e-11 < t < 5.1e-11)

        system = fm.System(box((3000 * NM, NM, NM), (3000, 1, 1)), MS, 0.01, m=(0, 0, 1))
        if term == "field":
            system.add(fm.Zeeman(B=lambda x, t: (pulse(x, t), 0, 0)))
        else:
            system.add(fm.UniaxialAnisotropy(lambda x, t: 1e6 * pulse(x, t), (1, 0, 1)))
        return [fm.evolve(system, end)["my"][-1] for end in ends][-1]

    cut = run([5e-11, 5.1e-11, 1e-10])
    assert abs(cut) > 1e-5
    assert run([1e-10]) == pytest.approx(cut, rel=1e-3)


@kinds
@pytest.mark.on_two
@pytest.mark.parametrize("folds", [0.7, 1.2])
def test_a_wave_that_is_too_fast_for_the_rows_is_refused_with_the_every_it_needs(
    box, folds, folder
):
    length, B = 80 * NM, 1.0
    k = 2 * np.pi / length
    f = GAMMA / MU0 * (B + 2 * A * k**2 / MS) / (2 * np.pi)

    def waves(every):
        ring = fm.System(box((length, NM, NM), (20, 1, 1), periodic="x"), MS, 0.01, GAMMA)
        ring.m = lambda x: (0.01 * np.cos(k * x[0]), 0, 1)
        ring.add(fm.Exchange(A), fm.Zeeman(B=(0, 0, B)))
        line = np.linspace((-length / 2, 0, 0), (length / 2, 0, 0), 11)
        fm.evolve(ring, 24 * every, every, record={"line": line}, output=folder)
        return fm.dispersion(fm.Table.read(folder), "line", period=length)

    folded = waves(folds / f)
    for use in folded.plot, lambda: folded.amplitude, lambda: folded.peaks(k):
        with pytest.raises(fm.InputError, match="false branch") as caught:
            use()
    every = float(re.search(r"every=(\S+)", str(caught.value))[1])
    assert waves(every).peaks(k) == pytest.approx(f, rel=0.01)


def wall_speed(system, B=0.1, until=3e-10):
    """Return it over the closed form for a wall with no hard axis, at α = 1."""
    system.t = 0
    fm.evolve(system, until, window="x")
    return fm.wall_position(system, axis="x")[0] / (GAMMA / MU0 * B * 5 * NM / 2 * until)


@kinds
@pytest.mark.on_two
@pytest.mark.parametrize("periodic", ["y", "yz"])
def test_a_window_follows_a_wall_across_an_endless_film_and_starts_anew_with_m(box, periodic):
    mesh = box((120 * NM, 4 * NM, NM), (80, 2, 1), periodic=periodic)
    system = fm.System(mesh, 1e6, 1, GAMMA, fm.states.wall(5 * NM))
    system.add(fm.Exchange(1e-11), fm.UniaxialAnisotropy(4e5, (0, 0, 1)), fm.Zeeman(B=(0, 0, 0.1)))
    start = system.m
    for _ in range(2):
        assert abs(wall_speed(system)) == pytest.approx(1, abs=0.02)
        assert system.shift.any()
        system.m = start
        assert not system.shift.any()


@pytest.mark.parametrize(("periodic", "m"), [("y", (1, 1, 2)), ("yz", (1, 1, 2))])
def test_beyond_the_window_an_endless_film_goes_on(periodic, m):
    """With the field of the rest, a piece has the demagnetising field of the whole."""
    system = fm.System(fm.Grid((120 * NM, 4 * NM, 4 * NM), (30, 2, 1), periodic=periodic), MS, m=m)
    system.add(fm.Demag())
    magnet = system.magnet
    rest = EndlessWire(magnet.domain, 0).field_of_the_rest(magnet.m, magnet.Ms)
    inside = np.abs(magnet.domain.positions[:, 0]) < 50 * NM
    whole = -MS * magnet.m * (0, 0, periodic == "y")
    assert (system.field().values + rest)[inside] == pytest.approx(whole[inside], abs=2e-3 * MS)


@pytest.mark.on_two
@pytest.mark.parametrize(
    ("kind", "separate"), [(fm.Grid, False), (fm.Grid, True), (fm.shapes, True)]
)
def test_skyrmions_in_antiparallel_layers_are_one_even_if_they_are_offset(kind, separate):
    mesh = kind.stack(dict.fromkeys("abc", NM), size=(50 * NM, 50 * NM), h=2 * NM, dz=NM)
    m = {
        name: fm.states.skyrmion(8 * NM, center=(5 * NM, y * NM, 0), polarity=sign, helicity=turn)
        for name, y, sign, turn in (("a", 1, -1, 0), ("b", -2, 1, np.pi), ("c", 1, -1, 0))
    }
    system = fm.System(mesh, MS, m=m, separate=separate)
    assert fm.skyrmion_position(system)[:2] / NM == pytest.approx([5, 0], abs=0.1)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_spectrum_refuses_a_line_that_is_too_fast_for_the_rows(noisy, folder):
    def spectrum(every, **options):
        system = fm.System(fm.Grid((20 * NM,) * 3, (1, 1, 1)), MS, 0.002, GAMMA, (0.1, 0, 1))
        system.add(fm.Zeeman(B=(0, 0, 1)), *[fm.Thermal(300, seed=1)] * noisy)
        return fm.evolve(system, 1e-9, every, **options).spectrum()

    for _ in range(2):  # The second call is read back.
        with pytest.raises(fm.InputError, match="every=1e-11 or less"):
            spectrum(2.5e-11, output=folder, resume=True)
    with pytest.raises(fm.InputError, match="every=1e-11 or less"):
        fm.Table.read(folder).spectrum("my")
    found = spectrum(1e-11)
    assert found["f"][found["mx"].argmax()] == pytest.approx(GAMMA / MU0 / (2 * np.pi), rel=0.01)


def test_a_spectrum_takes_thermal_noise_for_no_folded_line():
    system = fm.System(fm.Grid((5 * NM,) * 3, (1, 1, 1)), MS, 0.5, GAMMA, (0, 0, 1))
    system.add(fm.Zeeman(B=(0, 0, 0.2)), fm.Thermal(10, seed=1))
    found = fm.evolve(system, 3e-9, 1e-11).spectrum()
    assert found["f"][found["mx"].argmax()] < 2 * 0.2 * GAMMA / MU0 / (2 * np.pi)
