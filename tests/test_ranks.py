"""Real runs under mpirun."""

import pytest
from helpers import ROOT, run, script


@pytest.mark.alone
@pytest.mark.parametrize(("ranks", "marks"), [(2, "two"), (3, "three")])
def test_the_parallel_tests_pass_on_several_ranks(ranks, marks, tmp_path):
    options = [
        "-q",
        "-p",
        "no:cacheprovider",
        "-p",
        "no:xdist",
        "-m",
        marks,
        "--basetemp",
        tmp_path,
    ]
    done = run("-m", "pytest", *options, ranks=ranks, cwd=ROOT, timeout=3000)
    assert done.returncode == 0, done.stderr[-6000:] + done.stdout[-2000:]
    assert done.stdout.count(" passed") == ranks


def test_an_exception_on_one_rank_ends_the_job(tmp_path):
    text = """
        mesh = fm.shapes.box((4e-9,) * 3, cells=(2, 2, 2))
        if mesh.comm.rank == 1:
            raise KeyError("only here")
        mesh.volume()
    """
    done = run(script(tmp_path, text), ranks=2, timeout=120)
    assert done.returncode != 0
    assert "only here" in done.stderr


def test_a_script_needs_no_rank_test(tmp_path):
    text = """
        system = fm.System(fm.shapes.box((4e-9,) * 3, cells=(1, 1, 1)), 8e5, 0.1, m=(1, 0, 0))
        system.add(fm.Zeeman(H=(0, 0, 0.1)))
        fm.echo("rows:", len(fm.evolve(system, 1e-11, every=1e-12, output="out")))
        system.add(fm.Exchange(A={"nowhere": 1e-11}))
    """
    done = run(script(tmp_path, text), ranks=2, cwd=tmp_path, timeout=120)
    assert done.returncode != 0
    assert done.stdout.count("rows: 11") == 1
    assert done.stderr.count("looks like tesla") == 1
    assert done.stderr.count("InputError: A: unknown region 'nowhere'") == 1
