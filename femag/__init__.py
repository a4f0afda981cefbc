"""Finite-element micromagnetics and spintronics on FEniCSx, PETSc and MPI."""

# ruff: noqa: E402  (the libraries are checked before any module needs them)
from importlib import metadata

from femag.core import requirements as _requirements

_requirements.load_libraries()

from femag.analysis.dispersion import dispersion
from femag.analysis.hopf import hopf_index
from femag.analysis.microscopy import mfm
from femag.analysis.observables import skyrmion_number, stray_field
from femag.analysis.positions import core_position, skyrmion_position, wall_position
from femag.core import foreign_names as _foreign_names
from femag.core import parallel as _parallel
from femag.core.constants import MU0
from femag.core.errors import ConvergenceError, FemagError, FemagWarning, InputError
from femag.core.log import echo
from femag.core.timing import timings
from femag.discretisation.field import Field
from femag.drivers.evolve import evolve
from femag.drivers.forc import forc
from femag.drivers.hysteresis import field_loop, hysteresis
from femag.drivers.minimize import minimize
from femag.drivers.modes import eigenmodes
from femag.drivers.paths import energy_path
from femag.drivers.susceptibility import susceptibility
from femag.drivers.sweep import sweep
from femag.io import fields as _fields  # noqa: F401  (It gives `Field` its files.)
from femag.io.animation import animate
from femag.io.snapshots import snapshots
from femag.io.table import Table
from femag.io.views import plot3d
from femag.linalg.backend import petsc_only
from femag.mesh import shapes, solids
from femag.mesh.grid import Grid
from femag.mesh.mesh import Mesh
from femag.model import states
from femag.model.parameters import Parameter
from femag.model.system import System
from femag.terms.anisotropy import CubicAnisotropy, SurfaceAnisotropy, UniaxialAnisotropy
from femag.terms.demag import Demag
from femag.terms.dmi import DMI, BulkDMI, InterfaceDMI
from femag.terms.exchange import Exchange
from femag.terms.interface_exchange import InterfaceExchange
from femag.terms.local import EnergyTerm, TorqueTerm
from femag.terms.nonlocal_term import NonlocalTerm
from femag.terms.rkky import RKKY
from femag.terms.spin_torques import Slonczewski, SpinOrbitTorque
from femag.terms.thermal import Thermal
from femag.terms.zeeman import Zeeman
from femag.terms.zhang_li import ZhangLi
from femag.transport.conductor import Conductor
from femag.transport.contact import Contact
from femag.transport.heating import JouleHeating
from femag.transport.interfaces import TunnelBarrier, ValetFertInterface
from femag.transport.oersted import Oersted
from femag.transport.spin_diffusion import SpinDiffusion

__all__ = [
    "DMI",
    "MU0",
    "RKKY",
    "BulkDMI",
    "Conductor",
    "Contact",
    "ConvergenceError",
    "CubicAnisotropy",
    "Demag",
    "EnergyTerm",
    "Exchange",
    "FemagError",
    "FemagWarning",
    "Field",
    "Grid",
    "InputError",
    "InterfaceDMI",
    "InterfaceExchange",
    "JouleHeating",
    "Mesh",
    "NonlocalTerm",
    "Oersted",
    "Parameter",
    "Slonczewski",
    "SpinDiffusion",
    "SpinOrbitTorque",
    "SurfaceAnisotropy",
    "System",
    "Table",
    "Thermal",
    "TorqueTerm",
    "TunnelBarrier",
    "UniaxialAnisotropy",
    "ValetFertInterface",
    "Zeeman",
    "ZhangLi",
    "animate",
    "core_position",
    "dispersion",
    "echo",
    "eigenmodes",
    "energy_path",
    "evolve",
    "field_loop",
    "forc",
    "hopf_index",
    "hysteresis",
    "mfm",
    "minimize",
    "petsc_only",
    "plot3d",
    "shapes",
    "skyrmion_number",
    "skyrmion_position",
    "snapshots",
    "solids",
    "states",
    "stray_field",
    "susceptibility",
    "sweep",
    "timings",
    "wall_position",
]
__version__ = metadata.version("femag")

_parallel.prepare_ranks()


def __getattr__(name: str) -> object:
    raise _foreign_names.no_attribute("module 'femag'", name)
