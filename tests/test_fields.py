"""Field files, transfer between meshes, tables as others read them, and pictures."""

import json

import numpy as np
import pandas
import pytest
from helpers import MS, NM, WORLD, bilayer, run, twisted
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import sample, tecplot
from PIL import Image

import femag as fm
from femag.formats import ovf
from femag.pictures import sections, slices

SIZE = np.array([8, 6, 4]) * NM


def linear(x):
    return 1e4 + 1e12 * x[0], 2e12 * x[1] - 1e12 * x[2], 5e3 + 3e12 * x[2]


def linear_field(mesh):
    system = fm.System(mesh, MS, m=(1, 0, 0))
    system.add(fm.Zeeman(H=linear))
    return system.field()


def ovf_file(values, version="2.0", data="Binary 8", step=2e-9, unit="m"):
    header = {
        "meshunit": unit,
        "meshtype": "rectangular",
        "valuemultiplier": 1 + (version != "2.0"),
    }
    for axis, nodes in zip("xyz", values.shape, strict=False):
        header |= {f"{axis}nodes": nodes, f"{axis}stepsize": step, f"{axis}base": step / 2}
    title = "OOMMF OVF 2.0" if version == "2.0" else f"OOMMF: rectangular mesh v{version}"
    head = "".join(f"# {key}: {value}  ## a comment\r\n" for key, value in header.items())
    numbers = values.transpose(2, 1, 0, 3).ravel() / header["valuemultiplier"]
    body = " ".join(map(repr, numbers.tolist())).encode() + b"\n"
    if data != "text":
        mark = 1234567.0 if data[-1] == "4" else 123456789012345.0
        body = (
            np.append(mark, numbers)
            .astype(f"{'<' if version == '2.0' else '>'}f{data[-1]}")
            .tobytes()
        )
    return (
        f"# {title}\r\n{head}# Begin: Data {data}\n".encode()
        + body
        + f"# End: Data {data}\n".encode()
    )


@given(
    st.tuples(*[st.integers(1, 4)] * 3),
    st.sampled_from(["0.99", "1.0", "2.0"]),
    st.sampled_from(["text", "Binary 4", "binary 8"]),
    st.floats(0, 0.9),
)
def test_ovf_is_read_whole_or_not_at_all(shape, version, data, cut):
    values = np.random.default_rng(sum(shape)).normal(size=(*shape, 3))
    whole = ovf_file(values, version, data)
    assert ovf.parse(whole)[0].values == pytest.approx(values, rel=1e-6)
    with pytest.raises(fm.InputError):
        ovf.parse(whole[: int(cut * len(whole))])


@pytest.mark.parallel
def test_an_ovf_grid_lands_on_a_centred_mesh(folder):
    centres = (np.indices((4, 3, 2)).T + 0.5).T * 2 * NM - SIZE.reshape(3, 1, 1, 1) / 2
    values = np.stack(linear(centres), axis=-1)
    values[0, 0] = 0  # Empty cells must not leave m without a direction.
    if WORLD.rank == 0:
        (folder / "m.omf").write_bytes(ovf_file(values))
        (folder / "bare.omf").write_bytes(ovf_file(values, "0.99", "text", 2, "unknown"))
    mesh, point = fm.shapes.box(SIZE, cells=(8, 6, 4)), np.array([2, 1, 0.5]) * NM
    field = fm.Field.read(folder / "m.omf", mesh)
    assert field.at(point) == pytest.approx(linear(point))
    assert np.linalg.norm(fm.System(mesh, MS, m=field).m.gather()[1], axis=1) == pytest.approx(1)
    assert fm.Field.read(folder / "bare.omf", mesh, unit=NM).at(point) == pytest.approx(
        linear(point)
    )
    with pytest.warns(fm.FemagWarning, match="stretched"):
        assert fm.Field.read(folder / "bare.omf", mesh).at(point) == pytest.approx(linear(point))
    with pytest.raises(fm.InputError, match="m.omf: the grid spans.*fit=True"):
        fm.Field.read(folder / "m.omf", fm.shapes.box(SIZE / 2 + [9 * NM, 0, 0], cells=(1, 1, 1)))


def test_discretisedfield_reads_the_ovf_file(tmp_path):
    linear_field(fm.shapes.cylinder(5 * NM, 4 * NM, NM)).save(tmp_path / "H.ovf", cells=(10, 10, 2))
    code = (
        "import discretisedfield as df, json; f = df.Field.from_file('H.ovf');"
        "print(json.dumps([f((1.5e-9, -2.5e-9, 1e-9)).tolist(), f.array[0, 0, 0].tolist(), "
        "f.unit]))"
    )
    inside, corner, unit = json.loads(run("-c", code, cwd=tmp_path).stdout)
    assert inside == pytest.approx(linear(np.array([1.5, -2.5, 1]) * NM), rel=5e-3)
    assert (corner, unit) == ([0, 0, 0], "A/m")


@pytest.mark.parallel
@pytest.mark.parametrize("ending", [".vtu", ".xdmf", ".vtk"])
def test_a_saved_field_comes_back_value_for_value(folder, ending):
    mesh = bilayer()
    system = fm.System(mesh, {"soft": MS, "cap": MS}, m=twisted)
    system.m.save(folder / f"m{ending}")
    back = fm.Field.read(folder / f"m{ending}", mesh)
    assert all(map(np.array_equal, back.gather(), system.m.gather()))


@pytest.mark.parallel
def test_snapshots_hold_fields_on_different_cells(folder):
    mesh = bilayer()
    system = fm.System(mesh, {"hard": MS}, 0.1, m=twisted)
    metal = fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=5 * NM, theta=0.1)
    contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", voltage=1e-3)]
    system.add(term := fm.SpinDiffusion({(1, 2, 3): metal}, contacts))
    fm.evolve(system, 1e-13, snapshots=1e-13, output=folder)
    for name, field in ((None, system.m), ("u", term.potential), ("js", term.spin_current)):
        back = fm.Field.read(folder, mesh, name=name)
        assert back.unit == field.unit
        assert back.gather()[1] == pytest.approx(
            field.gather()[1], rel=1e-6, abs=1e-6 * np.abs(field.gather()[1]).max()
        )


@pytest.mark.parallel
def test_a_coarse_result_starts_a_fine_run(folder):
    coarse, fine = linear_field(fm.shapes.sphere(5 * NM, 2 * NM)), fm.shapes.sphere(5 * NM, NM)
    coarse.save(folder / "H.vtu")
    for start in (coarse, fm.Field.read(folder / "H.vtu", fine)):
        points, m = fm.System(fine, MS, m=start).m.gather()
        exact = np.transpose(linear(points.T))
        error = np.abs(m - exact / np.linalg.norm(exact, axis=1, keepdims=True)).max(axis=1)
        assert error[np.linalg.norm(points, axis=1) < 4 * NM].max() < 1e-9
        assert error.max() < 0.06  # These nodes lie outside the coarse sphere's facets.
    with pytest.raises(fm.InputError, match="does not cover"):
        fm.System(fm.shapes.sphere(50 * NM, 20 * NM), MS, m=coarse)


def test_merrills_magnetisation_is_read(tmp_path):
    (tmp_path / "grain.tec").write_text(tecplot(sample()))
    mesh = fm.Mesh.read(tmp_path / "grain.tec", NM)
    with pytest.warns(fm.FemagWarning, match="2 zones, and the field of the first"):
        field = fm.Field.read(tmp_path / "grain.tec", mesh, unit=NM)
    assert field.average() == pytest.approx([0.6, 0, 0.8])


NAMES = [
    "=1+1",
    "@sum",
    "-x",
    "a\tb",
    "two\nlines",
    "#1",
    'say "é"',
    r"$\broken{$",
    "<b>&",
    "_x",
    "'q",
    " pad ",
]


def test_users_names_stay_text(tmp_path):
    table = fm.Table({"t": [0, 1]} | {name: [i, np.nan] for i, name in enumerate(NAMES)})
    table.save(tmp_path / "table.tsv")
    assert fm.Table.read(tmp_path).columns == ["t", *NAMES]
    frame = pandas.read_csv(tmp_path / "table.tsv", sep="\t", comment="#")
    assert frame.shape == (2, 13)
    assert not [name for name in frame if name[0] in "=+-@"]
    assert table.to_pandas()["#1"][0] == 5
    assert "&lt;b&gt;&amp;" in table._repr_html_()
    assert len(table.plot(path=tmp_path / "t.png").axes[0].get_legend().get_texts()) == len(NAMES)
    field = linear_field(bilayer())
    field.name = NAMES[6] + NAMES[7] + NAMES[8]
    field.plot(tmp_path / "f.png")
    field.save(tmp_path / "f.vtu")
    assert fm.Field.read(tmp_path / "f.vtu", field.mesh).name == field.name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_from_a_spreadsheet_is_read(tmp_path, encoding):
    path = tmp_path / "table.tsv"
    path.write_text("# units: s\t1\t\r\nt\tmx\t\r\n\t\t\r\n1E-12\t0.5\t\r\n", encoding, newline="")
    table = fm.Table.read(path)
    assert (table["t"][0], table["mx"][0], table.units) == (1e-12, 0.5, {"t": "s", "mx": "1"})
    path.write_text("t\tmx\n1\t0,5\n")
    assert fm.Table.read(path)["mx"][0] == 0.5


def test_a_row_cut_by_a_kill_is_left_out(tmp_path):
    fm.Table({"t": [0, 1], "E": [1e-19, 2e-19]}).save(path := tmp_path / "table.tsv")
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.warns(fm.FemagWarning, match="cut short"):
        assert fm.Table.read(path)["E"].tolist() == [1e-19]


@pytest.mark.parallel
def test_a_slice_has_the_fields_values_and_the_wheels_colours(folder):
    section = sections.slice_of(linear_field(bilayer()), y=NM / 3)
    sides = np.cross(*np.moveaxis(section.corners[:, 1:] - section.corners[:, :1], 1, 0))
    assert np.linalg.norm(sides, axis=1).sum() / 2 / NM**2 == pytest.approx(56)
    assert section.values == pytest.approx(np.transpose(linear(section.corners.T)))
    system = fm.System(bilayer(), MS, m=lambda x: (np.sign(x[0] + 1e-12), 0, 0))
    image = system.m.plot(folder / "m.png").axes[0].images[0].get_array()
    assert (image[9, -9].tolist(), image[9, 9].tolist()) == ([1, 0, 0, 1], [0, 1, 1, 1])
    assert slices.colours(np.array([[0, 0, 1.0], [0, 0, -1.0]])).tolist() == [[1, 1, 1], [0, 0, 0]]
    with pytest.raises(fm.InputError, match="misses m"):
        system.m.plot(z=1)


@pytest.mark.parallel
def test_snapshots_become_an_animation(folder):
    system = fm.System(bilayer(), MS, 0.1, m=twisted)
    system.add(fm.Zeeman(B=(0, 0, 1)))
    fm.evolve(system, 2e-11, snapshots=1e-11, output=folder)
    fm.animate(folder, folder / "m.gif")
    with Image.open(folder / "m.gif") as movie:
        assert movie.n_frames == 3
    assert "160 nodes" in repr(system)
    assert "Zeeman(B=(0, 0, 1))" in repr(system)
