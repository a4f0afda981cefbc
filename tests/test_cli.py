"""The `femag` command."""

import subprocess
import sys
from pathlib import Path

import pytest
from helpers import MS, NM, bilayer, run, twisted
from mesh_files import content, sample
from PIL import Image

import femag as fm
from femag import diagnose
from femag.cli import main

FEMAG = Path(sys.executable).with_name("femag")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.inp").write_bytes(content("abaqus", sample()))


def test_check_tries_the_installation():
    done = subprocess.run([FEMAG, "check"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "two ranks work" in done.stdout


def test_check_says_what_to_mend(monkeypatch, capsys):
    monkeypatch.setattr(diagnose, "CHECKS", {"Cache": diagnose.CHECKS["Cache"]})
    monkeypatch.setattr(diagnose, "cache_folder", lambda: None)
    assert main(["check"]) == 1
    assert "set FEMAG_CACHE" in capsys.readouterr().out
    code = "import sys, runpy; sys.modules['dolfinx'] = None;"
    code += "runpy.run_path(sys.argv[1], None, '__main__')"
    done = run("-c", code, FEMAG)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "femag[fenicsx]" in done.stderr


def test_info_describes_a_mesh(capsys):
    assert main(["info", "model.inp"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    for fact in (
        "Abaqus",
        "cells: 12",
        "bodies: 1",
        "3 × 2 × 1",
        "'all' volume 6",
        "'bottom' area 6",
        "quality",
    ):
        assert fact in text


@pytest.mark.parametrize("ending", ["msh", "vtu", "xdmf"])
def test_convert_keeps_the_groups(ending):
    assert main(["convert", "model.inp", f"out.{ending}", "--unit", "2"]) == 0
    mesh = fm.Mesh.read(f"out.{ending}", 0.5)
    assert [mesh.volume(), mesh.volume(3), mesh.area(1)] == pytest.approx(
        [6, sample().volume(2), 6]
    )
    assert ending != "msh" or mesh.regions == {1: "all", 2: "côté gauche", 3: "right"}


def test_plot_and_convert_take_a_result():
    system = fm.System(bilayer(), MS, 0.1, m=twisted)
    system.add(fm.Zeeman(B=(0, 0, 1)))
    fm.evolve(system, 1e-11, every=1e-12, snapshots=1e-11, output="out")
    for options, picture in (
        ([], "out/plot.png"),
        (["--field", "m", "--y=1e-9"], "out/m.png"),
        (["--animate", "-o", "a.gif"], "a.gif"),
    ):
        assert main(["plot", "out", *options]) == 0
        with Image.open(picture) as image:
            assert image.width > 500
    assert main(["convert", "out", "m.ovf", "--cells", "16", "12", "14"]) == 0
    point = (NM, NM / 2, 0.5 * NM)
    assert fm.Field.read("m.ovf", system.mesh).at(point) == pytest.approx(
        system.m.at(point), abs=0.01
    )


def test_demo_lists_and_copies(capsys):
    assert main(["demo"]) == 0
    assert "standard problem 4" in capsys.readouterr().out
    assert main(["demo", "sot_mram", "mine"]) == 0
    assert sorted(path.name for path in Path("mine").iterdir()) == ["sot_mram.geo", "sot_mram.py"]
    assert main(["demo", "sot_mram", "mine"]) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["info", "missing.msh"], "No such file"),
        (["info", "."], "a folder"),
        (["convert", "model.inp", "out.stl"], "unknown file ending"),
        (["convert", "model.inp", "nowhere/out.vtu"], "cannot write"),
        (["plot", "."], "table.tsv"),
        (["plot", ".", "--animate"], "no snapshots"),
        (["demo", "sp6"], "unknown demo"),
    ],
)
def test_an_error_is_one_line(capsys, arguments, message):
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
