"""The public names. Each is imported when a script first uses it."""

from .adaptation.estimate import estimate_error
from .analysis.hopf import hopf_index
from .analysis.microscopy import mfm
from .analysis.observables import skyrmion_number, stray_field
from .analysis.positions import core_position, skyrmion_position, wall_position
from .core.constants import MU0, MU_B
from .core.errors import ConvergenceError, FemagError, FemagWarning, InputError
from .core.log import echo
from .core.threads import threads
from .core.timing import timings
from .drivers.adapt import adapt
from .drivers.evolve import evolve
from .drivers.forc import forc
from .drivers.hysteresis import field_loop, hysteresis
from .drivers.minima import find_minima
from .drivers.minimize import minimize
from .drivers.modes import eigenmodes
from .drivers.paths import energy_path
from .drivers.rare_event import rare_event
from .drivers.susceptibility import susceptibility
from .drivers.sweep import sweep
from .drivers.switching import switching_field
from .elasticity.elasticity import Elasticity
from .elasticity.magnetoelastic import Magnetoelastic
from .elasticity.rayleigh import RayleighWave
from .fields.field import Field
from .linalg.backends import petsc_only
from .linalg.backends.devices import use_device
from .mesh import shapes, solids
from .mesh.grid import Grid
from .mesh.mesh import Mesh
from .model import states
from .model.parameters import Parameter
from .model.sublattices import Sublattice
from .model.system import System
from .pictures.animation import animate
from .pictures.views import plot3d
from .results.snapshots import snapshots
from .results.table import Table
from .terms.anisotropy import CubicAnisotropy, SurfaceAnisotropy, UniaxialAnisotropy
from .terms.bloch import LandauLifshitzBloch
from .terms.demag import Demag
from .terms.dmi import DMI, BulkDMI, InterfaceDMI
from .terms.exchange import Exchange
from .terms.interface_exchange import InterfaceExchange
from .terms.local import EnergyTerm, TorqueTerm
from .terms.nonlocal_term import NonlocalTerm
from .terms.rkky import RKKY
from .terms.spin_torques import Slonczewski, SpinOrbitTorque
from .terms.sublattice_exchange import SublatticeExchange
from .terms.temperature_law import TemperatureLaw
from .terms.thermal import Thermal
from .terms.zeeman import Zeeman
from .terms.zhang_li import ZhangLi
from .transport.conductor import Conductor
from .transport.contact import Contact
from .transport.heating import Heating, JouleHeating
from .transport.interfaces import TunnelBarrier, ValetFertInterface
from .transport.oersted import Oersted
from .transport.spin_diffusion import SpinDiffusion
from .waves.dispersion import dispersion

__all__ = [
    "DMI",
    "MU0",
    "MU_B",
    "RKKY",
    "BulkDMI",
    "Conductor",
    "Contact",
    "ConvergenceError",
    "CubicAnisotropy",
    "Demag",
    "Elasticity",
    "EnergyTerm",
    "Exchange",
    "FemagError",
    "FemagWarning",
    "Field",
    "Grid",
    "Heating",
    "InputError",
    "InterfaceDMI",
    "InterfaceExchange",
    "JouleHeating",
    "LandauLifshitzBloch",
    "Magnetoelastic",
    "Mesh",
    "NonlocalTerm",
    "Oersted",
    "Parameter",
    "RayleighWave",
    "Slonczewski",
    "SpinDiffusion",
    "SpinOrbitTorque",
    "Sublattice",
    "SublatticeExchange",
    "SurfaceAnisotropy",
    "System",
    "Table",
    "TemperatureLaw",
    "Thermal",
    "TorqueTerm",
    "TunnelBarrier",
    "UniaxialAnisotropy",
    "ValetFertInterface",
    "Zeeman",
    "ZhangLi",
    "adapt",
    "animate",
    "core_position",
    "dispersion",
    "echo",
    "eigenmodes",
    "energy_path",
    "estimate_error",
    "evolve",
    "field_loop",
    "find_minima",
    "forc",
    "hopf_index",
    "hysteresis",
    "mfm",
    "minimize",
    "petsc_only",
    "plot3d",
    "rare_event",
    "shapes",
    "skyrmion_number",
    "skyrmion_position",
    "snapshots",
    "solids",
    "states",
    "stray_field",
    "susceptibility",
    "sweep",
    "switching_field",
    "threads",
    "timings",
    "use_device",
    "wall_position",
]
__version__: str
