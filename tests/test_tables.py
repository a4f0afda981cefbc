"""Other programs' tables."""

import numpy as np
import pytest

import femag as fm

ROWS = [[0, 1.5], [1e-12, -0.25]]
NAMED, WITH_UNITS = {"t": "", "mx": ""}, {"t": "s", "mx": ""}
BARE = {"column_1": "", "column_2": ""}


@pytest.fixture
def read(tmp_path):
    def work(text, encoding="utf-8", **options):
        (tmp_path / "table").write_text(text, encoding, newline="")
        return fm.Table.read(tmp_path / "table", **options)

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
        ("t,mx\ns,emu/g\n0,1.5\n1e-12,-0.25\n", {"t": "s", "mx": "emu/g"}),
        ("t\tmx\ns\t1\nrun A\trun B\n0\t1.5\n1e-12\t-0.25\n", {"t": "s", "mx": "1"}),
        ("t\tmx\n\t\nrun A\trun A\n0\t1.5\n1e-12\t-0.25\n", NAMED),
        ("Sample,NiFe\nMass,5.2\nt,mx\n0,1.5\n1e-12,-0.25\nEnd of the file\n", NAMED),
        ("[Header]\n1,2,3\n[Data]\nt,mx\n0,1.5\n1e-12,-0.25\n", NAMED),
        ("Model 29\nN = 2\n\n+0.0E-01,+1.5E+00\n\n+1E-12,-2.5E-01\n\nModel 29; the end\n", BARE),
        ("Run 3 of 5\nt mx\n0 1.5\n1e-12 -0.25 # low\nEnd of run 3\n", NAMED),
        ("t,mx\n0,1.5\nt,mx\n1e-12,-0.25\n", NAMED),
        ("t,mx\n0,1.5\nSegment 2,\n1e-12,-0.25\n", NAMED),
        ("# t mx\n0 1.5\n# sweep down\n1e-12 -0.25\n", NAMED),
        ("t （s）;mx\ns;\n０;１．５\n1.0e-12;-0,25\n", WITH_UNITS),
        ("# t mx\n0 1.5\n# decreasing t\n1e-12 -0.25\n", NAMED),
        ("# t mx\n0 1.5\n# second branch (down)\n1e-12 -0.25\n", NAMED),
        ('"t\n(s)",mx\n0,1.5\n1e-12,-0.25\n', WITH_UNITS),
        ("t\tmx\nseconds\t\n\t300 K\n0\t1.5\n1e-12\t-0.25\n", {"t": "seconds", "mx": ""}),
        ("t\tmx\n\t\nrun A\trun B\n0\t1.5\n1e-12\t-0.25\n", NAMED),
        ("a\tb\nX0\t0\n***End_of_Header***\t\nt\tmx\tComment\n0\t1.5\n1e-12\t-0.25\n", NAMED),
        ("t mx\n0 1,5\n1e-12 -0,25\n", NAMED),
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
        ("H;M\n10.000;1\n5.000;2\n500;3\n", "line 2: '10.000'.*thousands.*decimal="),
        ("H,10,300\n0,1,2\n1,2,3\n", "line 1 holds both words and numbers.*header=1"),
        ("5,6\nH,M\n0,1\n", "line 1: numbers stand above the names"),
        ("H (Oe),M\n0,1\nH (T),M\n1,2\n", "'H' is in Oe under one header, and in T"),
        ("name,Hc\nCo,1\nFe,failed\nNi,2\n", "line 3: 'failed' is no number"),
        ("H,M\n0,1\nERR,ERR\n1,2\n", "line 3: 'ERR' is no number"),
        ("H\n1,5\n2,5\n", "2 values stand under 1 names"),
        ("Dear colleague\nhere it is\n", "holds no table"),
    ],
)
def test_what_is_unclear_is_refused(read, text, message):
    with pytest.raises(fm.InputError, match=message):
        read(text)


NAN = np.nan


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (
            "Status,H (Oe),M\nsettling,9,1\nsettling,7,2\n,5,3\n",
            {"Status": ["settling", "settling", ""], "H": [9, 7, 5], "M": [1, 2, 3]},
        ),
        (
            "Note,T,H,M\ncentred,300,0.5,\n,301,100,0.25\n",
            {"Note": ["centred", ""], "T": [300, 301], "H": [0.5, 100], "M": [NAN, 0.25]},
        ),
        ("Note,H,M\nstart,,\n,1,2\n", {"Note": ["start", ""], "H": [NAN, 1], "M": [NAN, 2]}),
        (
            "up,1,2\ndown,3,4\n",
            {"column_1": ["up", "down"], "column_2": [1, 3], "column_3": [2, 4]},
        ),
        ('H,M,Note\n1,2\n3,4,"a, b; c"\n', {"H": [1, 3], "M": [2, 4], "Note": ["", "a, b; c"]}),
        ("name,Hc\nA 1,5\nB 2,6\n", {"name": ["A 1", "B 2"], "Hc": [5, 6]}),
        ("H,M\nn/a,N/A\n1,--\n2,3\nn/a,n/a\n", {"H": [NAN, 1, 2, NAN], "M": [NAN, NAN, 3, NAN]}),
        (
            "t,M\n1970-01-01 00:01:00.25,1\n1970-01-01T02:00:00+01:00,2\n",
            {"t": [60.25, 3600], "M": [1, 2]},
        ),
        ("day,M\n01/02/2024,1\n03.04.2024,2\n", {"day": ["01/02/2024", "03.04.2024"], "M": [1, 2]}),
        ("H\tT\n0,500\t300,001\n1,500\t300,25\n", {"H": [0.5, 1.5], "T": [300.001, 300.25]}),
        ("% f (GHz)   Z (Ω)\n1   1+2i\n2   3-4i\n", {"f": [1, 2], "Z": ["1+2i", "3-4i"]}),
        ("H;M\n10.000;1\n1.234,5;2,5\n", {"H": [1e4, 1234.5], "M": [1, 2.5]}),
        ("H;M\n10.000;1\n0.500;2\n", {"H": [10, 0.5], "M": [1, 2]}),
        (
            "# t (s)\tmx ()\n0\t1\n# t (s)\tmy ()\n1\t5\n",
            {"t": [0, 1], "mx": [1, NAN], "my": [NAN, 5]},
        ),
        ("H,M\n1,2\nT,R\n3,4\n", {"H": [1, NAN], "M": [2, NAN], "T": [NAN, 3], "R": [NAN, 4]}),
        ("sample,n\nA,1\nB,2\n", {"sample": ["A", "B"], "n": [1, 2]}),
        ("name,Hc\nA,\n#1,2\nB,3\nC,\n", {"name": ["A", "#1", "B", "C"], "Hc": [NAN, 2, 3, NAN]}),
        ("dim,E\n1D,1\n2D,2\n", {"dim": ["1D", "2D"], "E": [1, 2]}),
        ("H\tnote\n1\tgain; 3\n2\tgain; 4\n", {"H": [1, 2], "note": ["gain; 3", "gain; 4"]}),
        (",0,1\n0,1.5,2.5\n", {"column_1": [0], "0": [1.5], "1": [2.5]}),
        ("H,M\n1,2\nM,T,H\n3,4,5\n", {"H": [1, 5], "M": [2, 3], "T": [NAN, 4]}),
    ],
)
def test_every_row_and_every_text_is_kept(read, tmp_path, text, columns):
    table = read(text)
    np.testing.assert_equal({name: table[name].tolist() for name in table}, columns)
    table.save(tmp_path / "own.tsv")
    np.testing.assert_equal(dict(fm.Table.read(tmp_path / "own.tsv")), dict(table))


def test_an_option_settles_what_is_ambiguous(read):
    text = "H;M\n10.000;1\n500;3\n"
    assert [read(text, decimal=mark)["H"][0] for mark in ",."] == [1e4, 10]
    table = read("5,6\nH,10,300\n0,1,2\n", header=2)
    assert (table.columns, table["300"].tolist()) == (["H", "10", "300"], [2])


def test_boriss_vectors_get_a_column_for_each_component(read):
    table = read("time (s)\t<M> (A/m) <film> (0m, 0m; 9nm, 3nm)\t\t\t\n\n0\t8\t1\t2\n1\t7\t3\t4\n")
    assert table.units == {"time": "s", "<M>_x": "A/m", "<M>_y": "A/m", "<M>_z": "A/m"}
    assert table["<M>"].tolist() == [[8, 1, 2], [7, 3, 4]]


def test_oommfs_units_may_come_first(read):
    block = "# Table Start\n# Units: {}\n# Columns: {}\n1 2\n# Table End\n"
    table = read("# ODT 1.0\n" + block.format("mT A/m", "Bx Mx") + block.format("s J", "t E"))
    assert table.units == {"Bx": "mT", "Mx": "A/m", "t": "s", "E": "J"}


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["Поле", "Момент"], "cp1251"),
        (["Магнитное поле", "Намагниченность"], "koi8-r"),
        (["磁場", "磁化"], "cp932"),
        (["磁場", "サンプル"], "euc-jp"),
        (["B in µT", "Température"], "cp1252"),
        (["j in A/m²", "Größe"], "cp1252"),
        (["d in Å", "Ø in µm"], "cp1252"),
        (["Поле", "µ"], "utf-8"),
        (["H", "µ"], "utf-16-be"),
    ],
)
def test_names_keep_their_letters_above_many_rows(read, names, encoding):
    rows = "".join(f"{k};{k / 7}\r\n" for k in range(300))
    assert read(";".join(names) + "\r\n" + rows, encoding).columns == names


def test_complex_numbers_and_any_text_survive_a_file(tmp_path):
    words = ["", "=1+1", " a\tb\n", "# no remark", '"', "1.5", "磁場"]
    table = fm.Table({"word": words, "z": np.arange(7) * (1e-9 - 2j), "last": words[::-1]})
    assert table["z"][1] == 1e-9 - 2j
    table.save(tmp_path / "a.tsv")
    np.testing.assert_equal(dict(fm.Table.read(tmp_path / "a.tsv")), dict(table))
    assert "\n=" not in (tmp_path / "a.tsv").read_text("utf-8")
    assert "1e-09-2j" in repr(table)
    lines = fm.Table({"f": [0, 1], "note": ["a", "b"], "z": [1j, 2]}).plot().axes[0].lines
    assert [line.get_ydata().tolist() for line in lines] == [[0, 2], [1, 0]]


@pytest.mark.parametrize(
    ("text", "rows", "message"),
    [
        ("H M\n1 2\nsweep down\n3 4\n", 2, "line 3 may be a remark or a header"),
        ("H,M\n1,2\n3,4\nPoints,2\n", 2, "line 4 has words in place of numbers"),
        ("Sample,CoFeB\nMass,5.2\ntime,M\n" + "12:00:00,1\n" * 9, 9, "taken for settings"),
    ],
)
def test_lines_that_could_be_rows_are_not_left_out_in_silence(read, text, rows, message):
    with pytest.warns(fm.FemagWarning, match=message):
        assert read(text)["M"].shape == (rows,)


def test_random_tables_with_words_and_gaps_keep_every_cell(read):
    rng = np.random.default_rng(0)
    for _ in range(200):
        count, separator = rng.integers(3, 12), rng.choice([",", ";", "\t"])
        numbers = np.where(rng.random((2, count)) < 0.25, NAN, rng.integers(0, 4, (2, count)) / 2)
        numbers[:, rng.integers(count)] = 0.5
        words = rng.choice(["A", "N", "Co", "film 2", "12:00:01"], count)
        columns = dict(
            rng.permutation(
                np.array([("name", words), ("Hc", numbers[0]), ("Mr", numbers[1])], object)
            )
        )
        cells = [
            [x if isinstance(x, str) else f"{x:g}".replace("nan", "") for x in c]
            for c in columns.values()
        ]
        text = "".join(separator.join(row) + "\n" for row in [columns, *zip(*cells, strict=True)])
        np.testing.assert_equal(dict(read(text)), columns, err_msg=text)
