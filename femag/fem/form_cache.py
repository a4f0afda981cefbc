"""Compiling UFL forms, through femag's cache.

FFCx's own cache makes a process wait for whichever one began a file, and trusts what it finds. So
FFCx only ever sees a folder of this process's own, which is filled from femag's cache.
"""

import os
import shutil
import sysconfig
import tempfile
from functools import cache
from pathlib import Path

import basix
import dolfinx
import ffcx
import ufl
from mpi4py import MPI

from femag.core import cache as disk
from femag.core.parallel import Comm, collective
from femag.core.timing import timed
from femag.operators.formulas import release_expressions


@timed("set-up: forms")
def compile_form(form: ufl.Form | None, comm: Comm) -> dolfinx.fem.Form | None:
    """Compile a UFL form, or load it from the cache. Returns `None` if the form is zero.

    Rank 0 sends the library to the others, so they need not see the same file system.
    """
    if form is None or form.empty():
        return None
    versions = [module.__version__ for module in (dolfinx, ffcx, basix, ufl)]
    key = disk.digest(form.signature(), versions, sysconfig.get_config_var("SOABI"))
    with collective(comm):
        library = _library(form, key) if comm.rank == 0 else None
    folder = _unpack(comm.bcast(library), key)
    compiled = dolfinx.fem.form(form, jit_options={"cache_dir": folder}, jit_comm=MPI.COMM_SELF)
    release_expressions()
    return compiled if compiled.integral_types else None


@cache
def _scratch(_process: int) -> tempfile.TemporaryDirectory[str]:
    """Return a private folder from which libraries may be loaded."""
    runs_code = not os.statvfs(tempfile.gettempdir()).f_flag & getattr(os, "ST_NOEXEC", 0)
    parent = None if runs_code else disk.cache_folder()
    return tempfile.TemporaryDirectory(prefix="femag-", dir=parent, ignore_cleanup_errors=True)


def _library(form: ufl.Form, key: str) -> bytes:
    """Return a line with the name of the form's shared library, and the library."""
    name, folder = f"forms/{key}.form", Path(_scratch(os.getpid()).name, key)
    if (stored := disk.load(name)) is not None:
        return stored
    disk.announce_compiling()
    try:
        options = {"scalar_type": dolfinx.default_scalar_type}
        module = dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, options, {"cache_dir": folder})[1]
        path = Path(module.__file__)
        library = path.name.encode() + b"\n" + path.read_bytes()
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)  # FFCx would wait for what it has begun.
        raise
    disk.store(name, library)
    return library


def _unpack(library: bytes, key: str) -> Path:
    """Lay a library out as FFCx expects to find one that it has compiled."""
    name, _, code = library.partition(b"\n")
    folder = Path(_scratch(os.getpid()).name, key)
    if not (path := folder / name.decode()).exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(code)
    for ending in (".c", ".c.cached"):
        (folder / (path.name.partition(".")[0] + ending)).touch()
    return folder
