"""Solids from pictures and from CAD files, and the limits of solids."""

import re

import numpy as np
import pytest
from helpers import NM
from PIL import Image

import femag as fm
from femag import solids
from femag.mesh import gmsh_model
from femag.mesh.solids.bodies import Polyhedron

Y, X = np.mgrid[:80, :160] + 0.5


def traced(tmp_path, pixels, name="a.png"):
    """The solid of a picture, in which a pixel measures 1 nm."""
    Image.fromarray(pixels).save(tmp_path / name)
    return solids.from_image(tmp_path / name, (pixels.shape[1] * NM, None, NM))


def area(solid):
    loops = [leaf.polygons() for leaf in solid.tree.leaves()]
    sizes = [
        [abs((np.conj(z := p @ [1, 1j]) * np.roll(z, -1)).imag.sum()) / 2 for p in q] for q in loops
    ]
    return sum(outer - sum(holes) for outer, *holes in sizes)


def width(solid, along, angle):
    """The mean width of a wire from the pixel (20, 20), over four pixels of its length."""
    u, v = np.meshgrid(along + np.linspace(-2, 2, 9), np.arange(-8, 8, 0.02))
    z = (20 + 20j + (u + 1j * v).ravel() * np.exp(1j * angle) - 80 - 40j).conj()
    return 16 * solid.tree.contains(np.column_stack([z.real, z.imag, 0 * z.real]) * NM).mean()


@pytest.mark.parametrize("angle", [0, 0.1, 0.37])
@pytest.mark.parametrize("wide", [2, 3, 5])
@pytest.mark.parametrize("slit", [False, True])
def test_a_wire_or_a_slit_keeps_its_width(tmp_path, wide, angle, slit):
    z = (X - 20 + 1j * (Y - 20)) * np.exp(-1j * angle)
    dark = (abs(z) < 15) | ((z.real > 0) & (z.real < 130) & (abs(z.imag - 0.1) < wide / 2))
    solid = traced(tmp_path, np.uint8(255 * (dark == slit)))
    found = np.array([width(solid, along, angle) for along in range(19, 128, 4)])
    assert (16 - found if slit else found) == pytest.approx(wide, abs=0.5)
    assert abs(area(solid) - (dark != slit).sum()) < 0.01 * dark.sum()


@pytest.mark.parametrize("wide", [1, 2, 4])
def test_a_wire_that_leaves_the_picture_ends_in_a_flat_face(tmp_path, wide):
    dark = (np.hypot(X - 20, Y - 20) < 15) | ((X > 20) & (Y > 18) & (18 + wide > Y))
    mesh = fm.Mesh.from_solids(traced(tmp_path, np.uint8(255 * ~dark)), NM)
    assert mesh.area("xmax") / NM**2 == pytest.approx(wide, rel=0.02)
    assert mesh.volume() / NM**3 == pytest.approx(dark.sum(), rel=0.01)


def test_a_turned_rectangle_has_four_straight_sides(tmp_path):
    for angle in np.arange(0.05, 1.57, 0.075):
        z = (X - 80 + 1j * (Y - 40)) * np.exp(1j * angle)
        (prism,) = traced(
            tmp_path, np.uint8(255 * ((abs(z.real) > 30) | (abs(z.imag) > 20)))
        ).tree.leaves()
        assert list(map(len, prism.loops[0])) == [2] * 4


@pytest.mark.parametrize("seed", range(6))
def test_random_blots_keep_their_area_and_their_pixels(tmp_path, seed):
    from scipy.ndimage import binary_erosion, gaussian_filter

    dark = gaussian_filter(np.random.default_rng(seed).normal(size=X.shape), 1.5 + seed) > 0.01
    solid = traced(tmp_path, np.uint8(255 * ~dark))
    assert area(solid) == pytest.approx(dark.sum(), rel=0.01)
    inside = solid.tree.contains(np.stack([X - 80, 40 - Y, 0 * X], -1).reshape(-1, 3) * NM)
    assert inside[binary_erosion(dark, np.ones((3, 3))).ravel()].all()
    assert not inside[binary_erosion(~dark, np.ones((3, 3))).ravel()].any()


@pytest.mark.parametrize(
    ("shape", "exact"),
    [
        (lambda x, y: (abs(x - 80) < 60) & (y > 20) & (y < 22.75), 330),
        (lambda x, y: np.hypot(x - 30.3, y - 30) < 4, 16 * np.pi),
        (lambda x, y: np.hypot(x - 30.3, y - 30) < 2, 4 * np.pi),
    ],
)
def test_shaded_edges_give_the_area_that_was_drawn(tmp_path, shape, exact):
    y, x = (np.mgrid[:640, :1280] + 0.5) / 8
    shares = shape(x, y).reshape(80, 8, 160, 8).mean(axis=(1, 3))
    assert area(traced(tmp_path, np.uint8(255.4 * (1 - shares)))) == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    ("dark", "light", "name"),
    [
        (np.uint8(0), np.uint8(1), "a.png"),
        (np.uint16(1000), np.uint16(1001), "a.png"),
        (np.uint8([0, 0, 255]), np.uint8([255, 0, 0]), "a.png"),
        (np.uint8([0, 0, 255]), np.uint8([255, 0, 0]), "a.jpg"),
    ],
)
def test_the_darker_of_any_two_tones_is_the_material(tmp_path, dark, light, name):
    left = (X < 48).reshape(*X.shape, *[1] * np.ndim(dark))
    solid = traced(tmp_path, np.where(left, dark, light), name)
    assert area(solid) == pytest.approx(48 * 80, rel=0.01)
    assert solid.tree.hull[0, 0] == pytest.approx(-80 * NM, abs=0.1 * NM)


def test_a_picture_without_two_clear_tones_says_so(tmp_path):
    with pytest.raises(fm.InputError, match="little contrast"):
        traced(tmp_path, np.uint8(100 + X / 8))
    with pytest.warns(fm.FemagWarning, match=r"equally bright.*\[255, 0, 0\]"):
        traced(tmp_path, np.uint8(np.where(X[..., None] < 48, (255, 0, 0), (0, 140, 0))))
    assert area(traced(tmp_path, np.zeros((4, 5), np.uint8))) == 20


def step(path, build):
    with gmsh_model.private_model() as gmsh:
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.write(str(path))
    return path.read_text()


def volume(path, h):
    return fm.Mesh.from_solids(solids.read(path, NM), h * NM).volume() / NM**3


@pytest.mark.parametrize(("prefix", "side"), [(".CENTI.", 10), (".DECI.", 100)])
def test_parts_in_different_units_keep_their_relative_size(tmp_path, log, prefix, side):
    path = tmp_path / "a.step"
    text = step(path, lambda occ: (occ.addBox(0, 0, 0, 10, 10, 10), occ.addBox(-2, 0, 0, 1, 1, 1)))
    path.write_text(prefix.join(text.rsplit(".MILLI.", 1)))
    sizes = [np.ptp(leaf.hull, axis=0) / NM for leaf in solids.read(path, NM).tree.leaves()]
    assert sizes == [pytest.approx([10] * 3), pytest.approx([side] * 3)]
    assert "different units" in log.text


@pytest.mark.parametrize(
    ("build", "shells", "exact"),
    [
        (lambda occ: (occ.addBox(0, 0, 0, 4, 4, 4), occ.addBox(1, 1, 1, 2, 2, 2)), 2, 56),
        (lambda occ: (occ.addSphere(9, 0, 0, 3), occ.addBox(0, 0, 0, 4, 4, 4)), 1, 64 + 36 * np.pi),
    ],
)
def test_closed_shells_are_solids_or_cavities(tmp_path, build, shells, exact):
    text = step(path := tmp_path / "a.step", build)
    shell = r"SHELL_BASED_SURFACE_MODEL('',(\1))"
    text = re.sub(r"MANIFOLD_SOLID_BREP\('',(#\d+)\)", shell, text, count=shells)
    path.write_text(text.replace("ADVANCED_BREP_SHAPE", "MANIFOLD_SURFACE_SHAPE", shells))
    assert volume(path, 1) == pytest.approx(exact, rel=2e-3)


def test_loose_faces_are_sewn_and_an_open_surface_is_refused(tmp_path):
    def faces(occ, count):
        corners = np.vstack([np.zeros(3), 6 * np.eye(3)])
        for k in range(count):
            ends = [occ.addPoint(*x) for x in np.delete(corners, k, axis=0)]
            lines = [occ.addLine(ends[i - 1], ends[i]) for i in range(3)]
            occ.addPlaneSurface([occ.addCurveLoop(lines)])

    step(path := tmp_path / "a.step", lambda occ: faces(occ, 4))
    assert volume(path, 2) == pytest.approx(36)
    step(path, lambda occ: faces(occ, 3))
    with pytest.raises(fm.InputError, match="open surfaces"):
        solids.read(path, NM)


def test_each_body_of_a_file_holds_only_itself(tmp_path):
    step(
        path := tmp_path / "a.step",
        lambda occ: [occ.addBox(2 * k, 0, 0, 1, 1, 1) for k in range(9)],
    )
    leaves = list(solids.read(path, NM).tree.leaves())
    assert [leaf.brep.count(b"\nSo\n") for leaf in leaves] == [1] * 9
    assert volume(path, 1) == pytest.approx(9)


def test_shells_are_compared_only_with_those_around_them(tmp_path, monkeypatch):
    corners = np.vstack([np.zeros(3), np.eye(3)])[[[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]]]
    nest = np.vstack([size * corners + inset for size, inset in ((16, 0), (8, 1), (2, 2))])
    facets = np.zeros(12 * 30, [("n", "<f4", 3), ("corners", "<f4", (3, 3)), ("a", "<u2")])
    facets["corners"] = np.vstack([np.add(nest, (20 * k, 0, 0)) for k in range(30)])
    (tmp_path / "a.stl").write_bytes(
        bytes(80) + len(facets).to_bytes(4, "little") + facets.tobytes()
    )
    asked, holds = [], Polyhedron.holds
    monkeypatch.setattr(Polyhedron, "holds", lambda *given: asked.append(1) or holds(*given))
    tree = solids.read(tmp_path / "a.stl", NM, center=False).tree
    assert len(asked) == 3 * 30
    assert tree.contains(np.outer([0.5, 1.5, 2.2], [NM] * 3)).tolist() == [True, False, True]


def nested(levels):
    solid = solids.box((20 * NM, 20 * NM, 4 * NM))
    for k in range(levels // 2):
        dot = solids.box((4 * NM, 4 * NM, 4 * NM)).translate((4 * NM * (k % 2), 0, 0))
        solid = (solid | dot) - dot
    return solid


def test_booleans_may_be_nested_up_to_their_limit():
    grid = fm.Grid.from_solids(nested(400).translate((NM, 0, 0)), h=4 * NM)
    assert grid.volume() / NM**3 == pytest.approx(1600 - 128)


def doubled(solid, times):
    for _ in range(times):
        solid = solid | solid
    return solid


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda dot: nested(500), "nested more than 400 deep"),
        (lambda dot: dot.repeat((20, 20), 9 * NM).repeat((20, 20), 200 * NM), "160000 copies"),
        (lambda dot: doubled(dot, 30), "1048576 simple bodies"),
        (lambda dot: dot.repeat((3, 3), 20), "pitch = 20.*metres"),
        (lambda dot: (dot | dot.translate((20, 20, 20))).bounds, "translation.*metres"),
        (lambda dot: solids.voronoi(dot - dot, NM, 1), "empty"),
    ],
)
def test_solids_beyond_a_limit_are_refused(make, words):
    with pytest.raises(fm.InputError, match=words):
        make(solids.sphere(2 * NM))
