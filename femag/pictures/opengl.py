"""Finding a way for VTK to draw without a window."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from femag.core.errors import FemagError

#: The variable by which VTK, from 9.4 on, is told which kind of window to make.
_CHOICE = "VTK_DEFAULT_OPENGL_WINDOW"
_TRIAL = """
import resource, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
print("draws" * ("OpenGL version string" in window.ReportCapabilities()))
"""


@cache
def _working_window() -> str:
    """Try each kind in another process, since VTK crashes where it finds no OpenGL."""
    kinds = ["vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow"] if sys.platform == "linux" else []
    kinds.insert(0 if os.environ.get("DISPLAY") else len(kinds), "")  # VTK's own choice.
    paths = os.pathsep.join(filter(None, sys.path))
    for kind in [os.environ[_CHOICE]] if os.environ.get(_CHOICE) else kinds:
        try:
            done = subprocess.run(
                [sys.executable, "-P", "-c", _TRIAL],
                env=os.environ | {"PYTHONPATH": paths} | ({_CHOICE: kind} if kind else {}),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=120,
            )
        except subprocess.TimeoutExpired:
            continue
        if done.returncode == 0 and b"draws" in done.stdout:
            return kind
    raise FemagError(
        "VTK finds no OpenGL to draw with. It needs no display, but EGL or OSMesa: on Debian and "
        "Ubuntu, run `apt-get install libegl1 libgl1-mesa-dri`. Or save the field as .vtu, and "
        "open that in ParaView"
    )


@contextmanager
def off_screen() -> Iterator[None]:
    """Let the windows that VTK makes in the block be of a kind that works."""
    kind = _working_window()
    chosen = bool(kind) and not os.environ.get(_CHOICE)
    if chosen:
        os.environ[_CHOICE] = kind
    try:
        yield
    finally:
        if chosen:
            del os.environ[_CHOICE]
