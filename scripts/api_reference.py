"""Build docs/api.md from the docstrings: `python scripts/api_reference.py > docs/api.md`."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import femag as fm
from femag.adaptation.estimate import ErrorEstimate
from femag.analysis.wells import Step, Well
from femag.drivers.forc import Forc
from femag.drivers.hysteresis import Loop
from femag.drivers.modes import Bands, Modes
from femag.drivers.paths import EnergyPath
from femag.drivers.rare_event import RareEvent
from femag.drivers.susceptibility import Response
from femag.fields.live import Live
from femag.mesh.base import BaseMesh
from femag.model.sublattice_view import SublatticeView
from femag.optimize.minimiser import Minimum
from femag.rates.langer import Estimate
from femag.results.snapshots import Snapshots
from femag.waves.dispersion import Dispersion

SECTIONS = {
    "Meshes": "Mesh shapes Grid solids",
    "State": "System Sublattice Field states",
    "Reading a state": "core_position skyrmion_position wall_position skyrmion_number "
    "hopf_index stray_field mfm",
    "Energies": "Exchange Zeeman UniaxialAnisotropy CubicAnisotropy SurfaceAnisotropy InterfaceDMI "
    "BulkDMI DMI InterfaceExchange RKKY SublatticeExchange Demag",
    "Torques and transport": "ZhangLi Slonczewski SpinOrbitTorque SpinDiffusion Conductor Contact "
    "ValetFertInterface TunnelBarrier Oersted",
    "Temperature": "Thermal LandauLifshitzBloch TemperatureLaw Heating JouleHeating",
    "Strain and sound": "Magnetoelastic Elasticity RayleighWave",
    "Your own terms": "EnergyTerm TorqueTerm NonlocalTerm Parameter",
    "Drivers": "evolve minimize hysteresis field_loop forc energy_path sweep threads use_device",
    "Lifetimes and rare events": "find_minima switching_field rare_event",
    "The error of the mesh": "estimate_error adapt",
    "Spin waves": "eigenmodes susceptibility dispersion",
    "Output": "Table snapshots plot3d animate echo timings petsc_only",
    "Errors": "FemagError InputError ConvergenceError FemagWarning",
}
#: Methods by which femag's own layers meet, and which users do not call.
_INNER = {
    "bind_to_magnet",
    "bound_terms",
    "cell_means",
    "check_pairs",
    "density",
    "faces_cut_on",
    "in_cells_of",
    "from_parts",
    "node_values",
    "prepare",
    "reader",
    "stiffness_on",
}
_INNER |= {"sample", "values_on", "values_at", "for_snapshots", "last_magnet", "provides"}
_INNER |= {"log_lifetime", "of"}
_INNER |= {"report_on"}
_INNER |= {"companions", "coupling_to", "deformation", "drive_on", "given_parameters", "results"}
_INNER |= {"add_record", "read_by", "has_valet_fert_parameters", "order", "plain_fields"}


def _call(name: str, function: Any) -> str:
    given = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def _members(owner: type) -> Iterator[str]:
    shared = vars(BaseMesh) if issubclass(owner, BaseMesh) else {}
    for name, member in {**vars(owner), **shared}.items():
        if name.startswith("_") or name in _INNER or (name == "field" and owner is not fm.System):
            continue
        if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            title = _call(name, getattr(owner, name))
        elif isinstance(member, property | cached_property):
            title = name
        else:
            continue
        text, *parameters = (inspect.getdoc(getattr(owner, name)) or "").split("\n- ")
        lines = [" ".join(part.split()) for part in (text, *parameters)]
        yield f"- `.{title}`: " + "\n  - ".join(lines)


def _entry(name: str, item: Any) -> Iterator[str]:
    plain = item in (
        fm.Mesh,
        fm.Field,
        fm.solids.Solid,
        fm.EnergyTerm,
        fm.TorqueTerm,
        fm.NonlocalTerm,
    ) or not name.startswith("fm.")
    plain |= inspect.ismodule(item) or (isinstance(item, type) and issubclass(item, Exception))
    yield f"### {name}"
    if not plain:
        yield f"`{_call(name, item)}`"
    yield inspect.getdoc(item) or ""
    if inspect.ismodule(item):
        for inner in item.__all__:
            yield from _entry(f"{name}.{inner}", getattr(item, inner))
    elif isinstance(item, type) and (members := list(_members(item))):
        yield "It has:"
        yield "\n".join(members)


def build() -> str:
    """Return the page."""
    parts = [
        "# API reference",
        "`scripts/api_reference.py` builds this page from the docstrings. These names, with "
        "`fm.MU0` and Bohr's magneton `fm.MU_B`, are all that is public. Every term takes `name=`, "
        "and `on=` for the sublattices that it acts on, by default all. Its parameters can be "
        "reassigned. [Equations and signs](equations.md) says what a coefficient, a region and a "
        "surface may be.",
    ]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names.split():
            parts += _entry(f"fm.{name}", getattr(fm, name))
    parts.append("## What the drivers return")
    for result in (
        Minimum,
        ErrorEstimate,
        Loop,
        Forc,
        EnergyPath,
        Well,
        Step,
        Estimate,
        RareEvent,
        Modes,
        Bands,
        Response,
        Dispersion,
        Snapshots,
        Live,
        SublatticeView,
    ):
        parts += _entry(result.__name__, result)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(build(), end="")
