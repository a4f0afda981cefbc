"""Running `kernel` in a process of its own, where a crash or a hang of Gmsh harms nothing."""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from femag.core.errors import FemagError, InputError
from femag.mesh import gmsh_model

_START = (
    "import sys; sys.path.insert(0, sys.argv[1]); from kernel.jobs import main; main(sys.argv[2])"
)


class GmshError(InputError):
    """Gmsh has refused a job, crashed on it, or not finished it."""


def run(job: str, *arguments: Any, effort: float) -> Any:
    """Return what a function of `kernel.jobs` returns.

    `effort` is about the number of faces, plus a hundredth of the cells. It sets the time limit.
    """
    paths = os.pathsep.join(filter(None, sys.path))
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": paths}
    limit = 120 + 0.5 * effort
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job").write_bytes(pickle.dumps((job, arguments, int(limit) + 10)))
        try:
            done = subprocess.run(
                [sys.executable, "-P", "-c", _START, str(Path(__file__).parent), folder],
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=limit,
            )
        except subprocess.TimeoutExpired:
            raise GmshError(f"Gmsh does not finish within {limit:.0f} s") from None
        if done.returncode > 0 and b"Traceback" in done.stderr:
            gmsh_model.import_gmsh()  # This names what the installation lacks.
            raise FemagError(f"Gmsh does not run: {done.stderr.decode().splitlines()[-1]}")
        if done.returncode:
            raise GmshError(f"Gmsh crashes with code {done.returncode}")
        result = pickle.loads(Path(folder, "result").read_bytes())
    if isinstance(result, str):
        raise GmshError("Gmsh says: " + " ".join(result.split())[:300])
    return result
