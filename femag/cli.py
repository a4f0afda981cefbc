"""The `femag` command."""

import argparse
import ast
import sys
import warnings
from collections.abc import Callable
from importlib.resources import files
from importlib.resources.abc import Traversable
from itertools import count
from pathlib import Path
from typing import NoReturn

import numpy as np

import femag as fm
from femag import diagnose, precompile
from femag.core import checks
from femag.drivers.hysteresis import loop_column
from femag.formats import mesh_fields
from femag.formats.files import atomic, atomic_path
from femag.mesh import export, readers, topology
from femag.mesh.data import EDGES
from femag.mesh.readers import xdmf_chunks
from femag.mesh.readers.source import Source
from femag.mesh.validate import clean
from femag.pictures import views
from femag.results import field_files
from femag.results.snapshots import snapshots

_FIELD_ENDINGS = (".vtu", ".vti", ".pvtu", ".pvd", ".vtk", ".xdmf")


def _check(given: argparse.Namespace) -> None:
    failed = 0
    for passed, line in diagnose.run():
        print(line, flush=True)
        failed += not passed
    if failed:
        raise fm.FemagError(f"{failed} of the checks failed")
    _compile(given)


def _compile(_: argparse.Namespace) -> None:
    for name in precompile.run():
        print(f"Filling the cache for {name}", flush=True)


def _info(given: argparse.Namespace) -> None:
    mesh = fm.Mesh.read(given.mesh, 1.0 if given.unit is None else given.unit, merge=given.merge)
    unit = "file units" if given.unit is None else "m"
    volumes, longest = topology.measure(mesh.local.points, mesh.local.cells)
    some = mesh.local.cells[:: 1 + len(volumes) // 200_000]
    edges = np.linalg.norm(np.diff(mesh.local.points[some[:, EDGES]], axis=2), axis=3)
    quality = 6 * np.sqrt(2) * volumes / longest**3
    print(f"format:   {readers.identify(Source(given.mesh))}")
    print(f"nodes:    {mesh.num_nodes}\ncells:    {mesh.num_cells}\nbodies:   {mesh.num_bodies}")
    print("size:     " + " × ".join(f"{side:.6g}" for side in np.ptp(mesh.bounds, axis=0)), unit)
    print(f"volume:   {mesh.volume():.6g}\nboundary: area {mesh.area(mesh.boundary):.6g}")
    print(f"edges:    median {np.median(edges):.4g}, from {edges.min():.4g} to {longest.max():.4g}")
    print(
        f"quality:  median {np.median(quality):.2g}, worst {quality.min():.2g} (1 is regular); "
        f"{(quality < 0.01).sum()} slivers below 0.01"
    )
    for title, groups, what, measure in (
        ("regions", mesh.regions, "volume", mesh.volume),
        ("surfaces", mesh.surfaces, "area", mesh.area),
    ):
        print(f"{title}:" + " none" * (not groups))
        for tag, name in groups.items():
            print(f"  {tag:>6}  {'' if name is None else repr(name):<24} {what} {measure(tag):.6g}")


def _convert(given: argparse.Namespace) -> None:
    source, target = given.source, given.target
    ending = checks.choice(
        "file ending",
        target.suffix.lower(),
        (".msh", ".vtu", ".vtk", ".xdmf", *field_files.OVF_ENDINGS),
    )
    if target.exists() and (not given.force or (source.exists() and target.samefile(source))):
        raise fm.InputError(
            f"{target} exists; choose another name, or pass --force to replace another file"
        )
    unit = checks.positive("--unit", given.unit)
    try:
        if ending in field_files.OVF_ENDINGS:
            mesh_fields.read(source, given.name, unit).save(target, cells=given.cells)
            return
        mesh = clean(readers.read(source), unit, given.merge)
    except fm.InputError as error:
        raise fm.InputError(f"{source}: {error}") from None
    if ending == ".msh":
        with atomic(target) as file:
            notes = export.write_gmsh(file, mesh)
    else:
        data_file = None
        if ending == ".xdmf" and len(mesh.cells) >= xdmf_chunks.MIN_CELLS:
            names = (target.with_name(f"{target.stem}{f'.{n}' * (n > 0)}.h5") for n in count())
            data_file = next(name for name in names if not name.exists())
        with atomic_path(target) as partial:
            notes = export.write_meshio(partial, mesh, data_file)
    for note in (*mesh.summary.warnings, *notes):
        print(f"femag: warning: {note}", file=sys.stderr)


def _field(given: argparse.Namespace) -> fm.Field:
    if given.time is None:
        return mesh_fields.read(given.result, given.field, 1.0)
    return snapshots(given.result, name=given.field).at(given.time)


def _plot(given: argparse.Namespace) -> None:
    result, plane = given.result, {axis: getattr(given, axis) for axis in "xyz"}
    if not result.exists():
        raise fm.InputError(f"{result}: there is no such result")
    ending = ".gif" if given.animate else ".png"
    path = given.output or (
        result / f"{given.field or 'plot'}{ending}"
        if result.is_dir()
        else result.with_suffix(ending)
    )
    look = {"component": given.component, "title": given.title, "cmap": given.cmap}
    if path.suffix == ".gif":
        fm.animate(result, path, given.field, **look, **plane)
    elif given.view or given.isosurfaces:
        views.plot3d(_field(given), path, isosurfaces=given.isosurfaces, **look)
    elif given.field or given.time is not None or result.suffix in _FIELD_ENDINGS:
        _field(given).plot(path, **look, **plane)
    else:
        table = fm.Table.read(result / "path.tsv" if (result / "path.tsv").exists() else result)
        usual = [loop_column(table)] if "m" in table.columns else []
        usual += ["dE"] * ("dE" in table.columns)
        chosen = {key: look[key] for key in ("title", "cmap") if look[key] is not None}
        table.plot(*(given.columns or usual), x=given.against, path=path, **chosen)
    print(path)


def _demo(given: argparse.Namespace) -> None:
    def listed(package: str, ending: str) -> dict[str, Traversable]:
        found = (item for item in files(package).iterdir() if item.name.endswith(ending))
        return {item.name.removesuffix(ending): item for item in found if item.name[0] != "_"}

    demos = dict(sorted(listed("femag.demos", ".py").items()))
    if given.name is None:
        for name, item in demos.items():
            print(f"{name:<15}{ast.get_docstring(ast.parse(item.read_text('utf-8')))}")
        return
    name = checks.choice("demo", given.name.removesuffix(".py"), demos)
    items = [
        demos[name],
        *(
            item
            for key, item in listed("femag.geometries", ".geo").items()
            if f"{key}.geo" in demos[name].read_text("utf-8")
        ),
    ]
    if taken := [item.name for item in items if (given.folder / item.name).exists()]:
        raise fm.InputError(f"{given.folder / taken[0]} exists; choose another folder")
    for item in items:
        with atomic(given.folder / item.name) as file:
            file.write(item.read_bytes())
        print(given.folder / item.name)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see `{self.prog} --help`\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="femag", description=fm.__doc__)
    parser.add_argument("--version", action="version", version=f"femag {fm.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(work: Callable[[argparse.Namespace], None], text: str) -> Callable[..., object]:
        sub = commands.add_parser(work.__name__[1:], help=text, description=text)
        sub.set_defaults(work=work)
        return sub.add_argument

    command(_check, "try the installation, MPI included, say what to mend, and fill the cache")
    command(_compile, "fill the cache with the compiled code of everyday runs")
    add = command(_info, "show a mesh's regions, surfaces, bodies, sizes and quality")
    add("mesh", type=Path)
    add("--unit", type=float, help="the length of the file's unit in metres")
    add("--merge", action="store_true", help="join nodes that coincide")
    add = command(_convert, "write a mesh as .msh, .vtu, .vtk or .xdmf, or a field as .ovf")
    add("source", type=Path)
    add("target", type=Path)
    add("--unit", type=float, default=1.0, help="multiply lengths by this")
    add("--merge", action="store_true", help="join nodes that coincide")
    add("--name", help="the field to convert")
    add("--cells", type=int, nargs=3, metavar="N", help="the grid of an .ovf file")
    add("--force", action="store_true", help="replace the target")
    add = command(_plot, "draw a result folder, a table or a field file")
    add("result", type=Path)
    add("columns", nargs="*", help="the table's columns to draw")
    add("-o", "--output", type=Path, help="the picture; by default it goes beside the result")
    add("--against", help="the column on the horizontal axis")
    add("--field", help="draw this field of the last snapshot, not the table")
    add("--time", type=float, help="draw the snapshot nearest to this time in seconds")
    add("--3d", dest="view", action="store_true", help="draw a field in three dimensions")
    add("--isosurfaces", type=float, nargs="+", metavar="VALUE", help="draw those, in three")
    add("--title", help="the text above the picture")
    add("--cmap", help="one of Matplotlib's colour maps")
    add("--animate", action="store_true", help="write a GIF of the snapshots")
    add("--component", choices="xyz", help="colour by this component")
    for axis in "xyz":
        add(f"--{axis}", type=float, help=f"slice at this {axis} in metres, as in --{axis}=-1e-9")
    add = command(_demo, "list the demos, or copy one out")
    add("name", nargs="?")
    add("folder", nargs="?", type=Path, default=Path())
    return parser


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    given = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("default", fm.FemagWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"femag: warning: {message}", file=sys.stderr
        )
        try:
            given.work(given)
        except (fm.FemagError, OSError) as error:
            print(f"femag: error: {' '.join(str(error).splitlines())}", file=sys.stderr)
            return 1
    return 0
