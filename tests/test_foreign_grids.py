"""Other programs' states on grids: their empty cells, their hidden cells, and their layouts."""

import numpy as np
import pytest
from helpers import MS, NM

import femag as fm


def ovf(path, title, units="", form="Text", rows=("0 0 0", "8 0 0", "0 6 0", "0 0 0")):
    box = "".join(
        f"# {a}min: 0\n# {a}nodes: {n}\n# {a}stepsize: 1\n"
        for a, n in zip("xyz", (4, 1, 1), strict=True)
    )
    path.write_text(
        f"# OOMMF OVF 2.0\n# Begin: Segment\n# Begin: Header\n# Title: {title}\n# meshunit: nm\n"
        f"# meshtype: rectangular\n{box}# valuedim: 3\n# valueunits: {units}\n# End: Header\n"
        f"# Begin: Data {form}\n" + "\n".join(rows) + f"\n# End: Data {form}\n# End: Segment\n"
    )
    return path


@pytest.mark.parametrize(
    ("title", "units", "cells"),
    [
        ("Field", "None None None", 2),
        ("H_sweep_3.ovf", "A/m A/m A/m", 2),
        ("SPIRIT Version 2.2.0", "none none none", 2),
        ("", "", 2),
        ("Hext", "A/m A/m A/m", 4),
        ("B_ext", "T T T", 4),
        ("Oxs_FixedZeeman::Field", "A/m A/m A/m", 4),
    ],
)
def test_the_zeros_of_a_state_are_empty_cells_under_any_title(tmp_path, title, units, cells):
    grid = fm.Grid.read(path := ovf(tmp_path / "a.ovf", title, units))
    assert grid.volume() / NM**3 == pytest.approx(cells)
    if cells == 2:
        system = fm.System(grid, MS, m=fm.Field.read(path, grid))
        assert system.moment() / (MS * NM**3) == pytest.approx([1, 1, 0])


def test_the_zeros_of_femags_own_field_are_no_empty_cells(tmp_path):
    system = fm.System(fm.Grid((4 * NM, NM, NM), h=NM), MS, m=(1, 0, 0))
    system.add(fm.Zeeman(H=lambda x: (1e4 * (x[0] > 0), 0, 0)))
    field = system.field()
    field.name = "antenna"
    field.save(tmp_path / "a.ovf")
    assert fm.Grid.read(tmp_path / "a.ovf").volume() / NM**3 == pytest.approx(4)


def test_an_ending_or_a_length_of_one_outweighs_the_title(tmp_path):
    state = ovf(tmp_path / "a.ovf", "zero_field", rows=["0 0 0", "0.6 0.8 0"] * 2)
    grids = fm.Grid.read(state), fm.Grid.read(ovf(tmp_path / "a.ohf", "Field"))
    assert [grid.volume() / NM**3 for grid in grids] == pytest.approx([2, 4])


def test_spirits_commas_are_read(tmp_path):
    path = ovf(tmp_path / "a.ovf", "SPIRIT", form="CSV", rows=[" 0.6,  0.0, -0.8,"] * 4)
    assert fm.Field.read(path, fm.Grid.read(path)).average() == pytest.approx([0.6, 0, -0.8])


def array(name, values, width=1, kind="Float64"):
    text = " ".join(map(str, np.ravel(values)))
    return f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{width}">{text}</DataArray>'


@pytest.mark.parametrize(
    ("on_cells", "on_points"), [([0, 32, 0], None), (None, [0, 0, 0, 2] + [0] * 12)]
)
def test_hidden_cells_are_no_magnet(tmp_path, on_cells, on_points):
    cells, points = (
        "" if v is None else array("vtkGhostType", v, 1, "UInt8") for v in (on_cells, on_points)
    )
    (path := tmp_path / "a.vti").write_text(
        '<VTKFile type="ImageData"><ImageData WholeExtent="0 3 0 1 0 1" Spacing="1e-9 1e-9 1e-9">'
        f'<Piece Extent="0 3 0 1 0 1"><CellData>{array("m", np.eye(3), 3)}{cells}</CellData>'
        f"<PointData>{points}</PointData></Piece></ImageData></VTKFile>"
    )
    grid = fm.Grid.read(path)
    moment = fm.System(grid, MS, m=fm.Field.read(path, grid)).moment() / (MS * NM**3)
    assert moment == pytest.approx([1, 0, 1] if on_cells else [1, 1, 0])


def test_a_hidden_tetrahedron_is_left_out(tmp_path):
    points = np.vstack([np.zeros(3), np.eye(3), np.ones(3)])
    (path := tmp_path / "a.vtu").write_text(
        '<VTKFile type="UnstructuredGrid"><UnstructuredGrid><Piece NumberOfPoints="5" '
        f'NumberOfCells="2"><Points>{array("x", points, 3)}</Points><Cells>'
        f"{array('connectivity', [0, 1, 2, 3, 1, 2, 3, 4], 1, 'Int32')}"
        f"{array('offsets', [4, 8], 1, 'Int32')}{array('types', [10, 10], 1, 'UInt8')}</Cells>"
        f"<CellData>{array('vtkGhostType', [0, 32], 1, 'UInt8')}</CellData>"
        "</Piece></UnstructuredGrid></VTKFile>"
    )
    assert fm.Mesh.read(path, 1).volume() == pytest.approx(1 / 6)


def test_one_row_of_points_stays_where_it_lies(tmp_path):
    x = np.arange(-10.0, 11)
    (path := tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 3.0\nrow\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 21 1 1\n"
        "ORIGIN -1e-8 0 0\nSPACING 1e-9 1 1\nPOINT_DATA 21\nSCALARS a double\n"
        "LOOKUP_TABLE default\n" + " ".join(map(str, x)) + "\n"
    )
    field = fm.Field.read(path, fm.shapes.box((8 * NM, 2 * NM, 2 * NM), (4, 1, 1)))
    assert field.at((3 * NM, NM / 2, 0)) == pytest.approx(3)


@pytest.mark.parametrize("ending", [".vts", ".vtk"])
@pytest.mark.parametrize("shear", [0, 0.25])
def test_structured_grids_are_read(tmp_path, ending, shear):
    import pyvista

    x, y, z = np.meshgrid(np.arange(-4.0, 5), np.arange(-2.0, 3), [-1.0, 1], indexing="ij")
    written = pyvista.StructuredGrid((x + shear * y) * NM, y * NM, z * NM)
    written.point_data["a"] = written.points @ [1, 2, 3] / NM
    written.cell_data["m"] = np.outer(np.arange(32) % 8 < 6, [0, 0, 1.0])
    written.save(path := tmp_path / f"a{ending}")
    mesh = fm.shapes.box((4 * NM, 2 * NM, 2 * NM), (4, 2, 1))
    assert fm.Field.read(path, mesh, name="a").at((NM, NM, -NM)) == pytest.approx(0, abs=1e-6)
    assert fm.Field.read(path, mesh, name="a").at((NM, 0, NM)) == pytest.approx(4)
    whole = fm.Mesh.read(path, 1) if shear else fm.Grid.read(path)
    assert whole.volume() / NM**3 == pytest.approx(64 if shear else 48)


def test_a_structured_grid_may_run_along_y_first_or_round_an_axis(tmp_path):
    import pyvista

    r, angle, z = np.meshgrid([0, 2, 4.0], np.linspace(0, 2 * np.pi, 17), [-1, 1.0], indexing="ij")
    x, y, flat = np.meshgrid(np.arange(-4.0, 5), np.arange(-2.0, 3), [0.0])
    mesh = fm.shapes.box((4 * NM, 2 * NM, 2 * NM), (4, 2, 1))
    for points in ([r * np.cos(angle), r * np.sin(angle), z], [x, y, flat]):
        written = pyvista.StructuredGrid(*np.multiply(points, NM))
        written.point_data["a"] = written.points @ [1, 2, 0] / NM
        written.save(tmp_path / "a.vts")
        assert fm.Field.read(tmp_path / "a.vts", mesh).at((NM, NM, 0)) == pytest.approx(3)
