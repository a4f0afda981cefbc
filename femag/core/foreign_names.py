"""What to write in femag for the names of mumax3 and Ubermag, for the messages of refusals."""

import inspect
from collections.abc import Callable
from difflib import get_close_matches
from functools import wraps

from femag.core.errors import InputError

#: Other programs' keywords, in lower case, each with those of femag that it may stand for.
_KEYWORDS = {
    "msat": "Ms",
    "norm": "Ms",
    "aex": "A",
    "k": "Ku1 Kc1 Ks",
    "k1": "Kc1",
    "ku": "Ku1",
    "k2": "Kc2",
    "u": "axis",
    "anisu": "axis",
    "u1": "axes",
    "u2": "axes",
    "b_ext": "B",
    "dbulk": "D",
    "crystalclass": "tensor",
    "mp": "p",
    "fixedlayer": "p",
    "pol": "P",
    "epsilonprime": "eps_prime",
    "beta": "xi",
    "temp": "T",
    "gamma0": "gamma",
    "gamma_g": "gamma",
    "fixed_subregions": "fixed",
    "frozenspins": "fixed",
    "subregions": "between",
    "dirname": "output",
}
_SINES = (
    "Ku1=K1 + 2 * K2, Ku2=-K2 for the textbooks' K1 sin²θ + K2 sin⁴θ; only the constants of "
    "-K1 cos²θ - K2 cos⁴θ, as in Ubermag, need no conversion"
)
#: Keywords whose values must be converted too.
_CONVERTED = {
    "t": ("until", "until=system.t + t, which is a time and not a duration"),
    "n": ("every", "every=, the time between rows"),
    "dind": ("D", "D=-Dind, with the opposite sign"),
    "k1": ("Ku2", f"Ku1=K1 if there is no K2, and else {_SINES}"),
    "k2": ("Ku2", _SINES),
    "sigma": ("J", "J=2 * sigma"),
    "sigma2": ("J2", "J2=2 * sigma2"),
    "u": ("xi", "j=, the current density, and P=; the drift velocity is -j P µB / (e Ms (1 + ξ²))"),
}
_PERIODIC = "periodic='xy' or the like where the mesh or the grid is made; it counts no images"
#: Keywords that femag takes in another form, and maybe in another call.
_ELSEWHERE = dict.fromkeys(("pbc", "bc"), _PERIODIC)
_ADD = "system.add(fm.{})"
#: Other programs' commands and quantities, in lower case.
_COMMANDS = {
    "relax minimise mindriver": "fm.minimize(system)",
    "run timedriver drive": "fm.evolve(system, until=...)",
    "runwhile": "fm.evolve(system, until=..., stop=...)",
    "hysteresisdriver": "fm.hysteresis(system, B=fm.field_loop(...))",
    "region setgridsize setcellsize setmesh": "fm.Grid(size, h=...)",
    "setpbc pbc bc": _PERIODIC,
    "setgeom cuboid cylinder circle rect ellipsoid imageshape": "fm.solids and Mesh.from_solids",
    "vortex": "fm.states.vortex()",
    "neelskyrmion blochskyrmion": "fm.states.skyrmion(radius, helicity=...)",
    "randommag": "fm.states.random(seed)",
    "twodomain": "fm.states.wall(width)",
    "uniform": "a plain vector, as in system.m = (1, 0, 0)",
    "table tableadd tableautosave": "table = fm.evolve(system, until, every=..., columns=...)",
    "autosave": "fm.evolve(system, until, snapshots=..., output=...)",
    "msat": "system.Ms",
    "aex a": _ADD.format("Exchange(A)"),
    "ku1 ku anisu": _ADD.format("UniaxialAnisotropy(Ku1, axis)"),
    "kc1": _ADD.format("CubicAnisotropy(Kc1, axes)"),
    "dind": _ADD.format("InterfaceDMI(-Dind)"),
    "dbulk": _ADD.format("BulkDMI(D)"),
    "b_ext h_ext": _ADD.format("Zeeman(B=...)"),
    "temp": _ADD.format("Thermal(T)"),
    "enabledemag": _ADD.format("Demag()"),
    "frozenspins": "system.fixed",
    "energy": "system.add(term, ...)",
    "dynamics damping precession": "system.alpha and system.gamma, and system.add for torques",
    "e_total": "system.energy()",
    "b_eff": "system.field(), which is in A/m",
    "maxtorque": "system.max_torque()",
}
_INSTEAD = {name: ours for names, ours in _COMMANDS.items() for name in names.split()}


class CallError(InputError, TypeError):
    """A call in another program's form. Python would raise a `TypeError` for it."""


def instead_of(name: str) -> str | None:
    """Return what stands in femag for another program's command, if that is known."""
    return _INSTEAD.get(name.lower())


def no_attribute(owner: str, name: str) -> AttributeError:
    """Return the error for a name that `owner` lacks."""
    advice = f"; write {ours}" if (ours := instead_of(name)) else ""
    return AttributeError(f"{owner} has no attribute {name!r}{advice}")


def explains_keywords[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Let a function refuse an unknown keyword with the one to write instead."""
    parameters = inspect.signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return function
    known, title = [k for k in parameters if k != "self"], function.__qualname__.split(".")[0]

    @wraps(function)
    def checked(*values: P.args, **named: P.kwargs) -> T:
        for key in (key for key in named if key not in known):
            ours = [f"{k}=" for k in _KEYWORDS.get(key.lower(), "").split() if k in known]
            converted = _CONVERTED.get(key.lower().replace("_", ""))
            if converted and converted[0] in known:
                ours = [converted[1]]
            ours += [_ELSEWHERE[key.lower()]] if key.lower() in _ELSEWHERE else []
            ours += [f"{k}=" for k in known if k.lower() == key.lower()]
            ours += [f"{k}=" for k in get_close_matches(key, known, 1, 0.7)]
            advice = f"write {ours[0]}" if ours else f"it takes {', '.join(known)}"
            raise CallError(f"{title} has no argument {key!r}; {advice}")
        return function(*values, **named)

    return checked
