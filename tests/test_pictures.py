"""Pictures: in a real Jupyter kernel, in scripts, of modes, and in three dimensions."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import MS, NM, bilayer, rod
from PIL import Image

import femag as fm
from femag.core.parallel import as_world
from femag.output import progress
from femag.pictures import figures, opengl


@pytest.fixture(autouse=True)
def _no_figures():
    plt.switch_backend("agg")
    plt.close("all")


def film():
    grid = fm.Grid((8 * NM, 4 * NM, NM), h=NM)
    return fm.System(grid, MS, 0.1, m=lambda x: (np.cos(x[0] / NM), np.sin(x[0] / NM), 0))


def test_each_cell_of_a_fresh_kernel_shows_one_picture(tmp_path, monkeypatch):
    # These take seconds to load, which every process that collects the tests would pay.
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    start = """
        import femag as fm
        system = fm.System(fm.Grid((4e-9, 2e-9, 1e-9), h=1e-9), 8e5, 0.1, m=(1, 0, 0))
        system.add(fm.Zeeman(B=(0, 0, 1)))
        table = fm.evolve(system, 1e-12)
    """
    cells = [
        "system.m.plot()",
        "figure = table.plot(path='table.png')",
        "import matplotlib.pyplot as plt; system.m.z.plot(); plt.show()",
        "system.m.x.plot(ax=plt.subplots()[1])",
        "figure",
        "system.m.plot3d(arrows=8)",
        "plt.switch_backend('agg'); table.plot()",
    ]
    book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(c) for c in (start, *cells)])
    # The kernel is this Python, and talks through files in the test's folder.
    client = NotebookClient(book, timeout=300, resources={"metadata": {"path": tmp_path}})
    client.km = client.create_kernel_manager()
    client.km.kernel_spec.argv[0] = sys.executable
    client.km.transport, client.km.ip = "ipc", "kernel"
    monkeypatch.chdir(tmp_path)
    first, *rest = client.execute(cleanup_kc=True).cells
    assert "\revolve:   0%|" in "".join(output.text for output in first.outputs)
    for cell in rest:
        assert ["image/png" in output.get("data", ()) for output in cell.outputs] == [True]


def test_a_script_can_show_its_figures_and_piles_none_up(tmp_path):
    m, own = film().m, plt.figure()
    m.plot(tmp_path / "m.png")
    fm.Table({"t": [0, 1], "mx": [0, 1]}).plot(path=tmp_path / "t.png")
    assert (plt.get_fignums(), plt.gcf()) == ([own.number], own)
    assert m.plot() is plt.gcf()
    for _ in range(25):
        last = figures.new()
    assert len(plt.get_fignums()) == 5
    assert plt.fignum_exists(own.number)
    assert plt.gcf() is last


def test_plots_take_axes_a_title_and_a_colour_map():
    figure, (left, right) = plt.subplots(1, 2)
    assert film().m.y.plot(ax=left, title="Mine", cmap="gray") is figure
    image = left.images[0]
    assert (left.get_title(), image.cmap.name) == ("Mine", "gray")
    assert image.get_array()[0, [0, -1]].tolist() == pytest.approx(np.sin([-3.5, 3.5]))
    assert image.get_clim() == pytest.approx(np.sin([-1.5, 1.5]))
    # The second curve would get other prefixes on its own.
    for size in (1e-9, 1e-12):
        ramp = np.array([0, size])
        figures.curves(("t", "s", ramp), [("E", "J", ramp)], right, "Two", "gray")
    assert (right.get_xlabel(), right.get_ylabel(), right.get_title()) == (
        "t (ns)",
        "E (nJ)",
        "Two",
    )
    assert right.lines[1].get_xydata()[1] == pytest.approx([1e-3, 1e-3])
    assert right.lines[1].get_color() == (0, 0, 0, 1)
    assert figures.scaled("q", "A^2/m^2", 4e6) == ("q (10⁶ A^2/m^2)", 1e-6)
    for wrong in ({"ax": figure}, {"cmap": "greyish"}):
        with pytest.raises(fm.InputError, match="Matplotlib's"):
            film().m.plot(**wrong)


def test_a_colour_map_leaves_nan_out_and_centres_on_zero():
    a, b = np.meshgrid([0.0, 2, 4], [0.0, 2, 4])
    x, w = np.where(a < b, np.nan, a - b), np.where(a < b, np.nan, a - 1)
    tiles = figures.colour_map(("x", "1", x), ("y", "1", a + b), ("w", "1", w)).axes[0].collections
    centres = [path.vertices[:4].mean(axis=0) for path in tiles[0].get_paths()]
    assert centres == pytest.approx(np.column_stack([x[a >= b], (a + b)[a >= b]]))
    assert (tiles[0].get_array().tolist(), tiles[0].get_clim()) == (w[a >= b].tolist(), (-3, 3))


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
def test_a_mode_is_drawn_by_amplitude_and_phase_off_its_nodal_plane():
    system = fm.System(bilayer(), MS, m=(1, 0, 0))
    system.add(fm.Zeeman(H=lambda x: (0, 0, 1e5 * x[1] / (3 * NM))))
    mode = 1j * system.field().with_unit("1") / 1e5  # It has no real part, and none at y = 0.
    amplitude, phase = mode.plot().axes[:2]
    assert amplitude.get_title().endswith("y = 3 nm")
    assert amplitude.images[0].get_array()[9, 9] == pytest.approx(1)
    hues = plt.get_cmap("hsv")([0.25, 0.75])
    assert phase.images[0].get_array()[9, 9].data == pytest.approx(hues[1], abs=0.03)
    image = mode.plot(ax=plt.subplots()[1], z=0).axes[0].images[0].get_array().data
    assert image[[0, -1], 9] == pytest.approx(hues, abs=0.03)


def test_the_frames_of_a_scalar_share_one_scale(tmp_path):
    system = fm.System(rod(4 * NM, 2), MS, 0.1, m=(1, 0, 0))
    contacts = [
        fm.Contact("xmin", voltage=0),
        fm.Contact("xmax", voltage=lambda t: 1e-3 + 1e10 * t),
    ]
    system.add(fm.SpinDiffusion({1: fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=5 * NM)}, contacts))
    fm.evolve(system, 1e-13, snapshots=1e-13, output=tmp_path)
    fm.animate(tmp_path, tmp_path / "u.gif", "u", title="Potential", cmap="gray")
    with Image.open(tmp_path / "u.gif") as movie:
        greys = []
        for frame in range(2):
            movie.seek(frame)
            greys.append(movie.convert("L").getpixel((movie.width // 2, movie.height // 2)))
    assert greys[1] / greys[0] == pytest.approx(2, rel=0.15)
    assert not plt.get_fignums()


@pytest.mark.parallel
def test_the_runs_of_a_sweep_draw_no_bars_over_each_other(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with as_world(progress.MPI.COMM_SELF):
        progress.Progress("evolve").close(None)
    assert ("%|" in capsys.readouterr().err) == (progress.MPI.COMM_WORLD.size == 1)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["mesh", "grid"])
def test_pyvista_gets_the_whole_field(kind):
    layers = {"soft": 3 * NM, "hard": 2 * NM, "cap": 2 * NM}
    grid = fm.Grid.stack(layers, size=(8 * NM, 6 * NM), h=NM)
    start = {"soft": (0, 0, 1), "hard": (1, 0, 0)}
    system = fm.System(grid if kind == "grid" else bilayer(), {(1, 2): MS}, m=start, separate=True)
    body = system.m.to_pyvista()
    volumes = body.compute_cell_sizes()["Volume"] / NM**3
    m = body["m"] if kind == "grid" else body.point_data_to_cell_data()["m"]
    assert volumes @ m == pytest.approx([96, 0, 144])
    assert np.array_equal(body["region"], 1 + (body.cell_centers().points[:, 2] > -NM / 2))


def test_views_show_regions_arrows_and_isosurfaces_where_they_are(tmp_path):
    def colour(figure, *place):
        image = figure.axes[0].images[0]
        left, right, bottom, top = image.get_extent()
        rows, columns = image.get_array().shape[:2]
        row, column = (top - place[1]) / (top - bottom), (place[0] - left) / (right - left)
        return image.get_array().data[int(row * rows), int(column * columns)] / 255

    figure = fm.plot3d(bilayer(), view=(0, -1, 0), cmap="brg")
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == [
        "soft",
        "hard",
        "cap",
    ]
    assert [colour(figure, 0.4, z).argmax() for z in (-2.1, -0.1, 2.9)] == [2, 0, 1]
    # A ring of mz = 0 at r = 3 nm, on which m points outwards: red at +x, and cyan at -x.
    grid = fm.Grid((10 * NM,) * 3, h=NM / 2)
    m = fm.System(grid, MS, m=lambda x: (x[0], x[1], 3 * NM - np.linalg.norm(x, axis=0))).m
    figure = m.plot3d(tmp_path / "m.png", isosurfaces=0, view=(0, 0, 1))
    assert (colour(figure, 2.8, 0).argmax(), colour(figure, -2.8, 0).argmin()) == (0, 0)
    assert np.ptp(colour(figure, 3.2, 0)) < 0.15
    # One arrow along +x has its wide head on the right.
    figure = fm.plot3d(fm.System(grid, MS, m=(1, 0, 0)), arrows=1, view=(0, 0, 1))
    assert np.ptp(colour(figure, 1, 1.2)) > 0.3 > np.ptp(colour(figure, -1, 1.2))
    with pytest.raises(fm.InputError, match="m_z is nowhere 2"):
        m.plot3d(isosurfaces=2)


def test_a_machine_without_opengl_gets_an_error(monkeypatch, tmp_path):
    monkeypatch.setattr(opengl, "_working_window", opengl._working_window.__wrapped__)  # noqa: SLF001
    monkeypatch.setenv("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    monkeypatch.setenv("__EGL_VENDOR_LIBRARY_FILENAMES", str(tmp_path / "no driver"))
    monkeypatch.delenv("DISPLAY", raising=False)
    with pytest.raises(fm.FemagError, match="apt-get install libegl1"):
        fm.plot3d(film())
