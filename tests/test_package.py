"""The layers, the public names, and the installation."""

import ast
import graphlib
import os
import re
import subprocess
import tomllib
import zipfile

import pytest
from helpers import ROOT, command, run

import femag as fm
from femag.codegen import jit
from femag.discretisation.domain import Domain
from femag.model.contribution import Contribution

PACKAGE = ROOT / "femag"
LAYERS = [
    "core",
    "device",
    "codegen",
    "mesh",
    "linalg",
    "coulomb",
    "discretisation",
    "fields",
    "textures",
]
LAYERS += ["operators", "fem", "fd", "model", "terms", "transport", "elasticity"]
LAYERS += ["equations", "integrators"]
LAYERS += ["optimize", "formats", "pictures", "results", "adaptation", "output", "analysis"]
LAYERS += ["waves", "rates", "runs", "drivers"]


def nodes(layer):
    for path in (ROOT / "femag" / layer).rglob("*.py"):
        yield from ast.walk(ast.parse(path.read_text()))


def imports(layer):
    """The layers and the libraries that a layer imports."""
    found = set()
    for node in (node for node in nodes(layer) if isinstance(node, ast.ImportFrom | ast.Import)):
        base = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        names = [(base + alias.name).split(".") for alias in node.names]
        found |= {name[name[0] == "femag"] for name in names}
    return found


def test_imports_point_down_only():
    assert set(LAYERS) == {path.parent.name for path in ROOT.glob("femag/*/__init__.py")}
    for level, layer in enumerate(LAYERS):
        assert imports(layer) & set(LAYERS[level + 1 :]) == set()
    assert "mesh" not in imports("coulomb") | imports("linalg")


def test_no_modules_import_each_other():
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                wanted = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                graph[name] |= wanted & paths.keys()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_the_integrators_know_no_magnet():
    modules = {node.module for node in nodes("integrators") if isinstance(node, ast.ImportFrom)}
    contracts = {"equation", "error_norm", "slow_forces", "state", "variable"}
    assert {name[12:] for name in modules if name.startswith("femag.model")} <= contracts
    assert not imports("integrators") & {"terms", "transport", "equations"}
    used = {getattr(node, "attr", getattr(node, "id", "")) for node in nodes("integrators")}
    assert not used & {"magnet", "m", "normalise"}


def test_the_contracts_stay_small():
    def members(kind):
        return [name for name in vars(kind) if not name.startswith(("__", "_abc"))]

    assert len(members(Contribution)) + len(vars(Contribution(None, None))) <= 15
    assert len(members(Domain)) <= 30


def test_the_map_of_the_code_lists_the_layers_and_real_files():
    page = (ROOT / "docs/code-map.md").read_text()
    assert re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE) == LAYERS[::-1]
    files = re.findall(r"`([\w/]+\.py)`", page)
    assert [name for name in files if not any(ROOT.glob(f"[fdtb]*/**/{name}"))] == []


#: The layers that see no cells. Files and pictures have to.
UPPER = [k for k in LAYERS[LAYERS.index("model") :] if k not in ("formats", "pictures", "results")]


@pytest.mark.parametrize(
    "layer", [k for k in UPPER if k not in ("model", "transport", "elasticity")]
)
def test_the_upper_layers_see_no_elements(layer):
    assert not imports(layer) & {"fem", "fd", "coulomb", "dolfinx", "basix"}
    used = {node.attr for node in nodes(layer) if isinstance(node, ast.Attribute)}
    assert not used & {"dolfinx_mesh", "local" * (layer != "terms"), "halo", "gradients", "points"}


@pytest.mark.parametrize("layer", UPPER)
def test_the_upper_layers_do_not_ask_which_discretisation_they_have(layer):
    used = {node.id for node in nodes(layer) if isinstance(node, ast.Name)}
    assert not used & {"Mesh", "Grid", "P1Domain", "CellDomain"}
    assert not imports(layer) & {"fem", "fd"}


def test_private_names_are_reached_only_in_libraries():
    sources = [path for folder in ("femag", "demos") for path in (ROOT / folder).rglob("*.py")]
    assert 0 < sum(path.read_text().count("noqa: SLF001") for path in sources) <= 15


def test_every_public_name_is_documented():
    assert [name for name in fm.__all__ if not getattr(fm, name).__doc__] == []


def test_import_without_dolfinx_says_how_to_get_it():
    done = run("-c", "import sys; sys.modules['dolfinx'] = None; import femag")
    assert "ImportError" in done.stderr
    assert "femag[fenicsx]" in done.stderr


def test_import_is_quiet_and_light():
    heavy = "{'bempp_cl', 'matplotlib', 'gmsh', 'meshio', 'scipy.signal', 'femag.model'}"
    done = run("-c", f"import sys, femag; assert not {heavy} & set(sys.modules)")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_a_field_finds_its_files_without_any_other_import(tmp_path):
    code = "from femag.model.system import System; from femag.mesh.grid import Grid;"
    code += "System(Grid((1e-9,) * 3, (2, 2, 2)), 8e5, m=(1, 0, 0)).m.save('m.ovf')"
    assert run("-c", code, cwd=tmp_path).returncode == 0
    assert run("-c", "import femag; femag.Grid.read('m.ovf')", cwd=tmp_path).returncode == 0


def test_kernels_are_cached_for_ranks_that_start_together(tmp_path):
    code = (
        "import numpy as np; from femag.linalg.vectors import dots; from mpi4py import MPI;"
        "assert dots(np.ones((2, 3)), np.ones((2, 3))).tolist() == [3, 3];"
        "print('hits', sum(dots.stats.cache_hits.values()))"
    )
    first, second = (run("-c", code, ranks=2, FEMAG_CACHE=str(tmp_path)) for _ in range(2))
    assert "hits 0" in first.stdout
    assert second.stdout.count("hits 1") == 2
    assert list(tmp_path.rglob("*.nbc"))
    assert not list((ROOT / "femag").rglob("*.nbc"))


@pytest.mark.parametrize(
    ("user", "changed"),
    [
        ("coulomb.near.pair_blocks", "coulomb.tree"),
        ("coulomb.near.element_pairs", "coulomb.integrals.triangles"),
        ("linalg.vectors", "codegen.jit"),
        ("linalg.vectors", "core.version"),
    ],
)
def test_a_kernels_key_follows_all_that_it_may_have_compiled_in(user, changed, monkeypatch):
    key, source = jit._fingerprint.__wrapped__, jit._source  # noqa: SLF001

    def after_a_change_in(module):
        monkeypatch.setattr(
            jit,
            "_source",
            lambda name: source(name) and source(name) + "#" * (name == f"femag.{module}"),
        )
        return key(f"femag.{user}")

    assert (
        after_a_change_in("nothing")
        == after_a_change_in("formats.ovf")
        != after_a_change_in(changed)
    )


def test_the_version_is_the_same_everywhere():
    assert f"\n## {fm.__version__.removesuffix('.0')}\n" in (ROOT / "CHANGELOG.md").read_text(
        "utf-8"
    )
    assert f"\nversion: {fm.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_condas_environment_has_every_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    listed = (ROOT / "environment.yml").read_text("utf-8")
    assert [
        need
        for need in project["dependencies"]
        if not re.search(rf"- (python-)?{need.replace('>', '(-base)?>', 1)}\n", listed)
    ] == []


def test_a_run_says_that_it_compiles_unless_the_installation_brings_the_code(tmp_path):
    code = (
        "import sys, pathlib, numpy as np; from femag.core import cache;"
        "from femag.linalg.vectors import dots; cache.INSTALLED = pathlib.Path(sys.argv[1]);"
        "dots(np.ones((2, 3)), np.ones((2, 3)))"
    )
    first, second = (run("-c", code, tmp_path / "a", FEMAG_CACHE=str(tmp_path / k)) for k in "ab")
    assert ("compiling" in first.stderr, "compiling" in second.stderr) == (True, False)


def test_kernels_run_where_the_cache_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    code = "from femag.core.cache import cache_folder; print(cache_folder())"
    places = {"FEMAG_CACHE": f"{tmp_path}/file/a", "XDG_CACHE_HOME": f"{tmp_path}/file/b"}
    done = run("-c", code, TMPDIR=str(tmp_path), **places)
    assert done.stdout.strip() == str(tmp_path / f"femag-{os.getuid()}")


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    wanted = set()
    for source, target in (
        ("femag", "femag"),
        ("demos", "femag/demos"),
        ("meshes", "femag/geometries"),
    ):
        files = [
            p for p in (ROOT / source).rglob("*") if p.suffix in (".py", ".pyi", ".tsv", ".geo")
        ]
        wanted |= {f"{target}/{path.relative_to(ROOT / source)}" for path in files}
    needed = [
        "femag",
        "demos",
        "scripts",
        "meshes",
        "pyproject.toml",
        "README.md",
        "COPYING",
        "COPYING.LESSER",
    ]
    subprocess.run(["cp", "-r", *needed, tmp_path], cwd=ROOT, check=True)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run(command("-c", build), cwd=tmp_path, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("dist/*.whl")
    assert wheel.name.startswith(f"femag-{fm.__version__}-")
    assert wanted - set(zipfile.ZipFile(wheel).namelist()) == set()


def test_gmsh_starts_in_silence_beside_open_mpi(tmp_path):
    """Open MPI's library has both the names by which PETSc looks for two different MPIs."""
    (tmp_path / "names.c").write_text("void ompi_mpi_init(void) {} void MPL_exit(void) {}")
    subprocess.run(["cc", "-shared", "-o", "names.so", "names.c"], cwd=tmp_path, check=True)
    code = "import ctypes, femag; ctypes.CDLL('./names.so', ctypes.RTLD_GLOBAL);"
    done = run("-c", code + "femag.shapes.sphere(2e-9, 1e-9)", cwd=tmp_path)
    assert (done.returncode, "PETSc" in done.stderr) == (0, False)


def test_a_grid_loads_neither_dolfinx_nor_gmsh_nor_h5py(tmp_path):
    code = f"""if True:
        import sys, femag as fm
        system = fm.System(fm.Grid((8e-9,) * 3, (2, 2, 2)), 8e5, 0.1, m=(1, 0.2, 0))
        system.add(fm.Exchange(1e-11), fm.Demag())
        fm.evolve(system, 1e-13, output="{tmp_path / "run"}")
        print(sorted({{"dolfinx", "ffcx", "gmsh", "h5py"}} & set(sys.modules)))
        import dolfinx, h5py"""
    done = run("-c", code)
    assert (done.stdout, done.returncode) == ("[]\n", 0)
    assert "nanobind" not in done.stderr
