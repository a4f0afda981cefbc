"""Tables, snapshots and result folders."""

import json
import os
import pty
import subprocess
import termios

import numpy as np
import pytest
from helpers import MS, NM, WORLD, bilayer, command, means, script, twisted
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import femag as fm
from femag.formats.series import read as read_series


def turning():
    system = fm.System(bilayer(), {"soft": MS, "hard": MS / 2}, 0.1, m=twisted)
    system.add(fm.Zeeman(B=(0, 0, 0.5)))
    return system


def vtk_grid(path):
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


@pytest.mark.parallel
def test_the_table_on_disk_is_the_one_returned(folder):
    columns = {"soft": lambda s: s.m.average("soft")}
    table = fm.evolve(turning(), 1e-11, every=1e-12, columns=columns, output=folder)
    stored = fm.Table.read(folder)
    assert " ".join(stored.columns) == "t mx my mz E E_zeeman soft_x soft_y soft_z Mx My Mz"
    assert (stored.units["t"], stored.units["E"], len(stored)) == ("s", "J", 11)
    assert all(np.array_equal(stored[name], table[name]) for name in table)
    record = json.loads((folder / "run.json").read_text())
    assert record["calls"][0]["model"]["term zeeman"]["B"] == [0, 0, 0.5]
    assert (record["mesh"]["nodes"], record["versions"]["femag"]) == (160, fm.__version__)
    assert vtk_grid(folder / "mesh.vtu").GetNumberOfCells() == 504


@pytest.mark.parallel
def test_vtk_opens_the_snapshots_as_a_time_series(folder):
    system = turning()
    fm.evolve(system, 1e-11, snapshots=4e-12, output=folder)
    series = read_series(folder / "snapshots.pvd")
    assert [t for t, _ in series] == pytest.approx([0, 4e-12, 8e-12, 1e-11], abs=1e-24)
    grid = vtk_grid(folder / series[-1][1])
    points = vtk_to_numpy(grid.GetPoints().GetData())
    assert vtk_to_numpy(grid.GetPointData().GetArray("m")) == pytest.approx(system.m.at(points))
    cells = points[vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(-1, 4)] / NM
    assert np.linalg.det(cells[:, 1:] - cells[:, :1]).sum() / 6 == pytest.approx(240)
    assert set(vtk_to_numpy(grid.GetCellData().GetArray("region"))) == {1, 2}


@pytest.mark.parallel
def test_later_calls_append_and_a_new_run_moves_the_old_one_aside(folder, log):
    system, output = turning(), folder / "out"
    fm.evolve(system, 2e-12, every=1e-12, snapshots=2e-12, output=output)
    system.add(fm.Zeeman(B=(0.1, 0, 0), name="bias"))
    second = fm.evolve(system, 4e-12, every=1e-12, snapshots=2e-12, output=output)
    stored = fm.Table.read(output)
    assert stored["t"] * 1e12 == pytest.approx([0, 1, 2, 3, 4])
    assert np.isnan(stored["E_bias"]).tolist() == [True, True, True, False, False]
    assert np.array_equal(means(second), means(stored)[2:])
    assert len(read_series(output / "snapshots.pvd")) == 3

    fm.evolve(turning(), 1e-12, output=output)
    assert [len(fm.Table.read(folder / name)) for name in ("out", "out.old1")] == [2, 5]
    assert WORLD.rank or "moved to" in log.text


def test_the_working_folder_keeps_its_other_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "script.py").touch()
    for until in (1e-12, 2e-12):
        fm.evolve(turning(), until, output=".")
    assert (tmp_path / "script.py").exists()
    assert fm.Table.read("results.old1")["t"][-1] == 1e-12


@pytest.mark.parallel
def test_an_output_that_is_a_file_is_refused(folder):
    (folder / "taken").touch()
    with pytest.raises(fm.InputError, match="cannot write .*taken"):
        fm.evolve(turning(), 1e-12, output=folder / "taken")


def test_progress_is_a_bar_on_a_terminal_and_plain_lines_elsewhere(tmp_path):
    text = """
        from femag.output import progress
        progress._FIRST_LINE = 0
        system = fm.System(fm.shapes.box((4e-9,) * 3, cells=(1, 1, 1)), 8e5, 0, m=(1, 0, 0))
        system.add(fm.Zeeman(B=(0, 0, 1)))
        fm.evolve(system, 1e-8, method="rk4")
    """
    launch = command(script(tmp_path, text))
    piped = subprocess.run(launch, capture_output=True, check=True).stderr
    assert b"femag: evolve: " in piped
    assert b" %, t = " in piped
    assert b"\r" not in piped
    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run(launch, stderr=terminal, check=True)
    assert b"\revolve:   0%|" in os.read(reader, 1 << 16)
