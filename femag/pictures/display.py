"""Where a figure is shown: once in a notebook's cell, or by `plt.show()` in a script."""

import io
import sys
import threading
import warnings
import weakref
from functools import partial
from typing import Any

from femag.core.parallel import world

#: Without a screen, pyplot keeps this many of femag's figures. With one it keeps as many as it
#: takes without a warning.
_KEPT_UNSEEN = 4
_KEPT_FOR_A_SCREEN = 19
_WITHOUT_SCREEN = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")
#: femag's figures that pyplot knows, the oldest first.
_open: list[weakref.ref[Any]] = []


def in_notebook() -> bool:
    """Tell whether the code runs in a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None


def new_figure(shown: bool, **options: Any) -> Any:
    """Return an empty figure. If it is to be `shown`, pyplot knows of it."""
    from matplotlib.figure import Figure

    if not shown or world().rank or threading.current_thread() is not threading.main_thread():
        return Figure(**options)
    import matplotlib.pyplot as plt

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "More than .* figures", RuntimeWarning)
            figure = plt.figure(**options)
    except ImportError:  # The backend that is configured needs a screen, and there is none.
        return Figure(**options)
    if in_notebook():
        return show_once(figure)
    alive = [old for ref in _open if (old := ref()) is not None] + [figure]
    kept = _KEPT_UNSEEN if plt.get_backend().lower() in _WITHOUT_SCREEN else _KEPT_FOR_A_SCREEN
    for old in alive[:-kept]:
        plt.close(old)
    _open[:] = map(weakref.ref, alive[-kept:])
    return figure


def release(figure: Any) -> None:
    """Take one of femag's figures from pyplot, in a script. It can still be changed and saved."""
    ref = weakref.ref(figure)
    if ref in _open:
        _open.remove(ref)
        sys.modules["matplotlib.pyplot"].close(figure)


def show_once(figure: Any) -> Any:
    """Keep a notebook from showing a figure as its cell's value, and again when the cell ends."""
    if in_notebook():
        vars(figure)["_repr_mimebundle_"] = partial(_when_shown, figure)
    return figure


def _when_shown(figure: Any, **_: Any) -> dict[str, bytes]:
    import matplotlib.pyplot as plt

    backend = plt.get_backend().lower()
    if "inline" in backend or backend in _WITHOUT_SCREEN:
        plt.close(figure)
    if backend not in _WITHOUT_SCREEN:
        return {}  # The notebook's own backend draws it.
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    return {"image/png": picture.getvalue()}
