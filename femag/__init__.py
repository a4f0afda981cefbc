"""Finite-element micromagnetics and spintronics on FEniCSx, PETSc and MPI."""

# ruff: noqa: E402  (the libraries are checked before any module needs them)
from femag.core import requirements as _requirements

_requirements.load_libraries()

import importlib as _importlib

import lazy_loader as _lazy_loader

from femag.core import foreign_names as _foreign_names
from femag.core import log as _log  # noqa: F401  (It sets up the logger.)
from femag.core import parallel as _parallel

# The public names are listed in `__init__.pyi`.
_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_MODULES = {"shapes": "mesh", "solids": "mesh", "states": "model"}

_parallel.prepare_ranks()


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _requirements.VERSION
    if name not in __all__:
        raise _foreign_names.no_attribute("module 'femag'", name)
    with _requirements.without_collector():
        if name in _MODULES:
            _importlib.import_module(f"femag.{_MODULES[name]}.{name}")
        globals()[name] = value = _load(name)
    return value
