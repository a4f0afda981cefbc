"""Other programs' tables."""

import numpy as np
import pytest

import femag as fm

ROWS = [[0, 1.5], [1e-12, -0.25]]
NAMED, WITH_UNITS = {"t": "", "mx": ""}, {"t": "s", "mx": ""}
BARE = {"column_1": "", "column_2": ""}


@pytest.fixture
def read(tmp_path):
    def work(text, encoding="utf-8"):
        (tmp_path / "table").write_text(text, encoding, newline="")
        return fm.Table.read(tmp_path / "table")

    return work


@pytest.mark.parametrize(
    ("text", "units"),
    [
        ("# t (s)\tmx ()\n0\t1.5\n1e-12\t-0.25\n", WITH_UNITS),
        ("#t      mx   \n#<s>    <>  \n  0    1.5 \n  1e-12   -0.25 \n", WITH_UNITS),
        ("#t                 mx     \n+0.0e+00    +1.5e+00\n+1.0e-12    -2.5e-01\n", NAMED),
        ("0.0e+00 1.5e+00\n1.0e-12 -2.5e-01\n", BARE),
        ("# made by a script of mine\n0,1.5\n1e-12,-0.25\n", BARE),
        ("# run 3\n# t [s] mx\n0 1.5\n\n1D-12 -0.25\n# the end\n", WITH_UNITS),
        ("# t, mx\n0 1.5\n1e-12 -0.25\n", NAMED),
        ("# t mx\n# alpha = 0.1\n0 1.5\n1e-12 -0.25\n", NAMED),
        ("# Curie curve\n# T m\n0 1.5\n1e-12 -0.25\n", {"T": "", "m": ""}),
        ("t\tmx\n0\t1,5\n1E-12\t-0,25\n", NAMED),
        ("t mx\n0 1.5\n1e-12 -0.25", NAMED),
        ('"t (s)","mx"\r\n0,1.5\r\n1E-12,-0.25', WITH_UNITS),
        ("sep=;\nRun 3;\n;\nt (s);mx\n0;1,5\n1,00E-12;-0,25\n;\n", WITH_UNITS),
        ("Run 3\nt;mx\ns;\n0;1.5\n1E-12;−0.25\n", WITH_UNITS),
        ('t,mx\n0,"1,5"\n1E-12,"-0,25"\n', NAMED),
        (",,,\n,Run 3,,\n,t,mx,\n,0,1.5,\n,1e-12,-0.25,\n", NAMED),
        ("Run 3,\n0,1.5\n1e-12,-0.25\n", BARE),
        ("Temperature,300\nt,mx\n0,1.5\n1e-12,-0.25\n", NAMED),
        (
            '"# femag table, format 1",\n# units: s,1\nt,mx\n0,1.5\n1e-12,-0.25\n',
            {"t": "s", "mx": "1"},
        ),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_is_read_with_its_names_and_units(read, text, units, encoding):
    table = read(text, encoding)
    assert table.units == units
    assert np.transpose(list(dict(table).values())).tolist() == ROWS


ODT = (
    "# ODT 1.0\n# Table Start\n# Title: a run\n"
    "# Columns: {Oxs_TimeDriver::Simulation time} \\\n#  Oxs_TimeDriver::mx %s\n"
    "# Units: s {} %s\n%s# Table End\n"
)


def test_oommfs_tables_are_read_even_with_one_row(read):
    table = read(ODT % ("", "", "  1e-12  0.5\n"))
    assert table.units == {"Oxs_TimeDriver::Simulation time": "s", "Oxs_TimeDriver::mx": ""}
    assert (table["t"].tolist(), table["mx"].tolist()) == ([1e-12], [0.5])
    table = read(ODT % ("", "", "0 1\n") + ODT % ("Oxs_UZeeman::B", "mT", "1 0.5 20\n2 {} 30\n"))
    np.testing.assert_equal([table["mx"], table["B"]], [[1, 0.5, np.nan], [np.nan, 20, 30]])


def test_dates_gaps_repeats_and_whole_headings(read):
    table = read("#when  a  a\n1970/01/02-00:00:05  1  2\n")
    assert [table[name][0] for name in ("when", "a", "a_2")] == [86405, 1, 2]
    table = read("E (J)\tm[0]\tf(t)\n1\t\t3\n")
    assert (table.columns, table["E (J)"][0]) == (["E", "m[0]", "f(t)"], 1)
    assert np.isnan(table["m[0]"][0])
    assert len(read("# t (s)\tmx ()\n")) == 0
    with pytest.warns(fm.FemagWarning, match="cut short"):
        assert len(read("# t (s)\tmx ()\n0\t1\n1e-")) == 1
    with pytest.warns(fm.FemagWarning, match="cut short"):
        assert len(read("# t (s)\tmx ()\n0\t1.4e-05\n1\t1.5")) == 1
    assert len(read("# t (s)\tmx ()\n0\t1.4e-05\n1\t1.5e-05")) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,mx\n1,abc\n2,3\n", "line 2: 'abc' is no number"),
        ("t,mx\n1,2\n2\n3,4\n", "line 3: 1 values, where 2"),
        ("t,mx\n0,1,5\n1,2,5\n", "3 values stand under 2 names"),
        ("t;mx\n1.000;0,5\n", "'0,5' is no number"),
        ('t,mx\n1,"1,234"\n', "'1,234' is no number"),
        ("t,mx\n#DIV/0!,1\n2,3\n", "'#DIV/0!' is no number"),
        ("t,mx\n0,1\n#DIV/0!,1\n2,3\n", "'#DIV/0!' is no number"),
        ("note,H,M\nstart,1,2\n,2,3\n", "'start' is no number"),
        ("H\n1,5\n2,5\n", "2 values stand under 1 names"),
        ("Dear colleague\nhere it is\n", "holds no table"),
    ],
)
def test_what_is_unclear_is_refused(read, text, message):
    with pytest.raises(fm.InputError, match=message):
        read(text)
