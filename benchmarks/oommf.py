"""The workloads as OOMMF's input, and running them. The variable OOMMF names its installation."""

import os
import re
import resource
import subprocess
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import numpy as np

_BODY = """# MIF 2.2
Specify Oxs_BoxAtlas:box {{xrange {{-{0} {0}}} yrange {{-{1} {1}}} zrange {{-{2} {2}}}}}
Specify Oxs_RectangularMesh:mesh {{atlas :box cellsize {{{3} {4} {5}}}}}
Specify Oxs_UniformExchange {{A {A}}}
Specify Oxs_Demag {{}}
proc Start {{x y z}} {{ {m} }}
proc Inside {{x y z}} {{ return [expr {{{Ms}}}] }}
Specify Oxs_ScriptVectorField:start {{script Start script_args rawpt norm 1}}
Specify Oxs_ScriptScalarField:Ms {{script Inside script_args rawpt}}
SetOptions {{basename run}}
Destination archive mmArchive
"""
_TABLE = "Schedule DataTable archive Stage 1\n"
_MU0 = 4e-7 * np.pi


def body(size, cells, m, Ms=8e5, A=1.3e-11):
    """Return a box with exchange and demag. `m` may be Tcl code, and Ms a formula."""
    start = m if isinstance(m, str) else "return {{{} {} {}}}".format(*m)
    text = _BODY.format(*np.divide(size, 2), *np.divide(size, cells), A=A, Ms=Ms, m=start)
    if not isinstance(Ms, str):  # Constants need no script, which would be called in every cell.
        text += f"Specify Oxs_UniformScalarField:uniform {{value {Ms}}}\n"
    if not isinstance(m, str):
        text += "Specify Oxs_UniformVectorField:constant {{vector {{{} {} {}}}}}\n".format(*m)
    Ms, m0 = "Ms" if isinstance(Ms, str) else "uniform", "start" if start is m else "constant"
    return text + f"set magnet {{mesh :mesh Ms :{Ms} m0 :{m0}}}\n"


def dynamics(alpha, until, every, evolver="Oxs_RungeKuttaEvolve", options=""):
    return f"""Specify {evolver}:steps {{alpha {alpha} gamma_G 2.211e5 {options}}}
Specify Oxs_TimeDriver [concat $magnet {{
  evolver :steps stopping_time {every} stage_count {round(until / every)}
}}]
{_TABLE}"""


def statics(fields=((0, 0, 0),)):
    """Return a minimisation in each of some fields B, to a torque of 8 A/m."""
    H = [" ".join(map(str, field)) for field in np.divide(fields, _MU0)]
    ranges = " ".join(f"{{{a} {b} 1}}" for a, b in pairwise(H)) or f"{{{H[0]} {H[0]} 0}}"
    return f"""Specify Oxs_UZeeman {{Hrange {{{ranges}}}}}
Specify Oxs_CGEvolve:steps {{}}
Specify Oxs_MinDriver [concat $magnet {{evolver :steps stopping_mxHxm 8}}]
{_TABLE}"""


def anisotropy(K):
    return f"Specify Oxs_UniaxialAnisotropy {{K1 {K} axis {{0 0 1}}}}\n"


def sp4():
    film = body((500e-9, 125e-9, 3e-9), (100, 25, 1), (1, 0.25, 0.1))
    switch = f"""Specify Oxs_FixedZeeman {{field {{{-24.6e-3 / _MU0} {4.3e-3 / _MU0} 0}}}}
Specify Oxs_FileVectorField:relaxed {{file relaxed.omf atlas :box}}
dict set magnet m0 :relaxed
"""
    save = "Schedule Oxs_MinDriver::Magnetization archive Stage 1\n"
    return [film + statics() + save, film + switch + dynamics(0.02, 1e-9, 1e-12)]


def skyrmion():
    start = """set r [expr {hypot($x, $y)}]
  set angle [expr {2 * atan(exp((20e-9 - $r) / 5e-9))}]
  set radial [expr {sin($angle) / $r}]
  return [list [expr {$x * $radial}] [expr {$y * $radial}] [expr {cos($angle)}]]"""
    film = body((256e-9, 256e-9, 1e-9), (128, 128, 1), start, 5.8e5, 1.5e-11) + anisotropy(8e5)
    dmi = "Specify Oxs_DMI_Cnv_z {default_D -3e-3 atlas :box D {box box -3e-3}}\n"
    return [film + dmi + dynamics(0.3, 2e-10, 1e-11)]


def cube():
    start = "return [list [expr {-$y}] $x 15e-9]"
    return [body((96e-9,) * 3, (32,) * 3, start) + dynamics(0.1, 2e-10, 1e-11)]


def film():
    magnet = body((1024e-9, 1024e-9, 5e-9), (256, 256, 1), (1, 0.25, 0.1))
    return [magnet + dynamics(0.02, 1e-10, 5e-12)]


def thermal():
    magnet = body((64e-9, 64e-9, 1e-9), (32, 32, 1), (0, 0, 1), 1e6, 1.5e-11) + anisotropy(9e5)
    steps = "method rk2heun temperature 300 uniform_seed 1 energy_precision -1"
    steps += " min_timestep 1e-14 max_timestep 1e-14"
    return [magnet + dynamics(0.05, 1e-10, 1e-12, "Xf_ThermHeunEvolve", steps)]


def loop():
    fields = np.outer(np.linspace(0.1, -0.1, 51), (1, 0.02, 0.01))
    return [body((200e-9, 100e-9, 20e-9), (50, 25, 5), (1, 0.1, 0.05)) + statics(fields)]


def _vortex(size, cells, inside):
    magnet = body(size, cells, "return [list [expr {-$y}] $x 15e-9]", f"({inside}) * 8e5")
    return [magnet + "Specify Oxs_FixedZeeman {field {16e3 0 0}}\n" + dynamics(0.1, 2e-10, 1e-11)]


def ellipsoid():
    inside = "($x / 69e-9) ** 2 + ($y / 54e-9) ** 2 + ($z / 45e-9) ** 2 < 1"
    return _vortex((138e-9, 108e-9, 90e-9), (46, 36, 30), inside)


def disc():
    return _vortex((400e-9, 400e-9, 8e-9), (100, 100, 2), "hypot($x, $y) < 200e-9")


def grains():
    """Return the loop of femag's own grains. Between two of them, A is J h / 2."""
    import femag as fm
    import scripts

    system, axes = scripts.polycrystal(fm.Grid.from_solids)
    centres = 3e-9 * (np.indices((20, 20, 20)).reshape(3, -1).T - 9.5)
    numbers = 1 + (system.m.at(centres) @ np.transpose(list(axes.values()))).argmax(axis=1)
    own = " ".join(f"{name} {name} 1e-11" for name in axes)
    easy = " ".join("{} {{{} {} {}}}".format(name, *axis) for name, axis in axes.items())
    magnet = f"""# MIF 2.2
set numbers {{{" ".join(map(str, numbers))}}}
proc Grain {{x y z}} {{
  global numbers
  return [lindex $numbers [expr {{400 * int(20 * $x) + 20 * int(20 * $y) + int(20 * $z)}}]]
}}
Specify Oxs_ScriptAtlas:grains {{
  xrange {{0 60e-9}} yrange {{0 60e-9}} zrange {{0 60e-9}} regions {{{" ".join(axes)}}} script Grain
}}
Specify Oxs_RectangularMesh:mesh {{atlas :grains cellsize {{3e-9 3e-9 3e-9}}}}
Specify Oxs_Exchange6Ngbr {{atlas :grains default_A {1e-3 * 3e-9 / 2} A {{{own}}}}}
Specify Oxs_Demag {{}}
Specify Oxs_AtlasVectorField:axes {{atlas :grains default_value {{0 0 1}} values {{{easy}}}}}
Specify Oxs_UniaxialAnisotropy {{K1 5e5 axis :axes}}
SetOptions {{basename run}}
Destination archive mmArchive
set magnet {{mesh :mesh Ms 1e6 m0 :axes}}
"""
    return [magnet + statics(np.outer(np.linspace(0.2, -1, 25), (0, 0, 1)))]


def installation():
    """Return the path of oommf.tcl, or `None` if the variable is not set."""
    if not (given := os.environ.get("OOMMF")):
        return None
    path = Path(given) / "oommf.tcl" if Path(given).is_dir() else Path(given)
    if not path.is_file():
        raise SystemExit(f"OOMMF={given} is neither oommf.tcl nor the folder that holds it")
    return path.resolve()


def run(problems, threads=1):
    """Run problems in turn. Returns their CPU time and wall time, and the last one's ⟨m⟩."""
    ordinary = {"user": "nobody"} if os.geteuid() == 0 else {}  # OOMMF refuses to run as root.
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o777)
        for problem in problems:
            for state in folder.glob("run-*.omf"):
                state.rename(folder / "relaxed.omf")
            (folder / "run.odt").unlink(missing_ok=True)
            (folder / "run.mif").write_text(problem)
            command = ["tclsh", installation(), "boxsi", "+fg", "-kill", "all"]
            command += ["-threads", str(threads)]
            done = subprocess.run(
                [*command, "run.mif"], cwd=folder, capture_output=True, text=True, **ordinary
            )
            if done.returncode:
                raise SystemExit(done.stdout + done.stderr)
        lines = (folder / "run.odt").read_text().splitlines()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    header = next(line for line in lines if line.startswith("# Columns:"))
    names = re.findall(r"\{[^}]*\}|\S+", header.removeprefix("# Columns:"))
    columns = [k for k, name in enumerate(names) if re.search(r"Driver::m[xyz]$", name)]
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    trace = np.loadtxt(lines, ndmin=2)[:, columns]
    return {"cpu": seconds, "whole": time.perf_counter() - start, "trace": trace}
