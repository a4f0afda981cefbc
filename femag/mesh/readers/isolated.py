"""Reading through Gmsh, meshio or h5py, in a process with limits on its memory and its time."""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from femag.core.errors import FemagError, InputError
from femag.mesh import gmsh_model, worker


def read(kind: str, content: bytes, suffix: str = "") -> dict[str, Any]:
    """Return what the worker makes of a copy of `content`, alone in a folder.

    `kind` is "gmsh", "hdf5" or a module of meshio.
    """
    size = len(content)
    paths = os.pathsep.join(filter(None, sys.path))
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": paths}
    library = {"gmsh": "Gmsh", "hdf5": "h5py"}.get(kind, "meshio")
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, f"mesh{suffix}"), Path(folder, "dump")
        source.write_bytes(content)
        arguments = [worker.__file__, kind, str(source), str(target), str((400 << 20) + 100 * size)]
        try:
            done = subprocess.run(
                [sys.executable, "-P", *arguments],
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=30 + size / 2e5,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"the file is damaged: {library} does not finish reading it") from None
        if done.returncode > 0 and b"Traceback" in done.stderr and b"Memory" not in done.stderr:
            if kind == "gmsh":
                gmsh_model.import_gmsh()  # This names what the installation lacks.
            raise FemagError(f"{library} does not run: {done.stderr.decode().splitlines()[-1]}")
        result = (
            f"it crashes with code {done.returncode}"
            if done.returncode
            else pickle.loads(target.read_bytes())
        )
    if isinstance(result, str):
        fault = "is damaged, or uses a part of its format that femag does not know"
        if "truncated file" in result:
            fault = "is truncated"
        elif "ends too early" in result:
            fault = "is truncated, or a count in it is wrong"
        raise InputError(f"the file {fault}; {library} says: " + " ".join(result.split())[:300])
    answer: dict[str, Any] = result
    return answer
