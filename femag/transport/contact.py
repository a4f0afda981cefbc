"""Electric contacts, and their checks on a device."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.log import logger
from femag.core.parallel import anywhere, concatenate, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.links import Links
from femag.fields.coefficients import Coefficient, CoefficientLike, check
from femag.fields.functions import Function
from femag.mesh import selection, topology
from femag.mesh.selection import Surface
from femag.model.parameters import Alternative, Setting, Settings
from femag.operators.transport import Circuit, Terminal

_KINDS = ("voltage", "current", "current_density")
_ENDS = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


def _check_resistance(name: str, value: object) -> None:
    if checks.number(name, value) < 0:
        raise InputError(f"{name} must be at least 0, not {value}")


class Contact(Settings):
    """An electric contact with one of three drives, which may vary in time.

    - `surface`: an outer surface of the conductors. A side such as "xmin" counts where it conducts.
      Where the conductors are periodic along x, a pair of contacts on "xmin" and "xmax"
      sets the voltage across one period, or the current along x.
    - `voltage` (V): the potential that it holds.
    - `current` (A): the current into the device. The surface is an equipotential.
    - `current_density` (A/m²): the current density into the device.
    - `lead`: whether it goes on as an endless lead of the same material, into which spin decays.
      With `False` it reflects spin, as in Abert's paper.
    - `resistance` (Ω): a resistor between the source of the `voltage` and the surface.
    - `name`: its label in the table's columns.
    """

    surface = Setting()
    voltage = Alternative("V", others=_KINDS)
    current = Alternative("A", others=_KINDS)
    current_density = Alternative("A/m^2", others=_KINDS)
    lead = Setting()
    resistance = Setting(_check_resistance)

    def __init__(
        self,
        surface: Surface,
        voltage: CoefficientLike = None,
        current: CoefficientLike = None,
        current_density: CoefficientLike = None,
        lead: bool = True,
        *,
        resistance: float = 0.0,
        name: str | None = None,
    ) -> None:
        checks.one_of("Contact", voltage=voltage, current=current, current_density=current_density)
        if resistance and voltage is None:
            raise InputError("a series resistance goes with voltage=; it changes no given current")
        super().__init__(surface, voltage, current, current_density, lead, resistance)
        self.name = name


def outer_faces(domain: Domain, surface: Surface, what: str) -> Array:
    """Return the faces of a surface that must lie on the outside of the conductors."""
    faces, everywhere = domain.faces.on(surface), selection.faces(domain.mesh, surface)
    own = np.zeros(len(everywhere), bool)
    own[domain.parent] = True
    whole = Domain.everywhere(domain.mesh)
    astray = everywhere & ~own[:, None] & ~whole.faces.beyond(own)
    if insulators := regions_of(whole, astray.any(axis=1)):
        part = "partly " * anywhere(domain.comm, faces.any())
        if not (part and isinstance(surface, str) and surface in _ENDS):
            raise InputError(
                f"{what} lies {part}on an insulator: the regions {insulators} are not among the "
                "conductors"
            )
        logger.info("%s leaves out %s, which are not among the conductors", what, insulators)
    if anywhere(domain.comm, (faces & ~domain.faces.outer).any()):
        hint = ""
        if domain.lattice:
            hint = (
                ". Joined periodic faces are inside too: for a current through them, give just "
                "two contacts such as 'xmin' and 'xmax', or j= or u="
            )
        raise InputError(
            f"{what} lies inside the conductors; it must be on their outer surface{hint}"
        )
    return faces


def joined_end(domain: Domain, surface: Surface) -> tuple[int, bool, Array] | None:
    """Return the axis, whether it is the upper one, and the faces of an end such as "xmax".

    It is `None` unless the conductors run on into their image there.
    """
    if not isinstance(surface, str) or surface not in _ENDS:
        return None
    (axis, upper), lattice = divmod(_ENDS.index(surface), 2), domain.lattice
    if not (period := lattice.periods[axis]):
        return None
    faces = ~domain.faces.outer
    away = (domain.faces.centres(faces) - lattice.centre)[:, axis] * (2 * upper - 1)
    faces[faces.copy()] = away > (0.5 - 1e-9) * period
    return (axis, bool(upper), faces) if anywhere(domain.comm, faces.any()) else None


def _terminal(domain: Domain, contact: Contact, name: str, faces: Array) -> Terminal:
    key, value = checks.one_of("Contact", **{key: contact.given_values()[key] for key in _KINDS})
    resistance = contact.resistance * (key == "voltage")
    if (
        (key == "current" or resistance)
        and isinstance(f := check(key, value, ()), Function)
        and f.of_x
    ):
        mend = "leave out its resistance" if resistance else "use current_density="
        raise InputError(f"the {key} of {name!r} cannot depend on x; {mend}")
    weights = domain.faces.weights(faces)
    area = float(total(domain.comm, weights.sum()))
    drive = Coefficient(f"{key} of {name!r}", value, (), domain, faces.any(axis=1))
    drive.refuse_live()
    kind: Any = key.removeprefix("current_")
    return Terminal(name, faces, weights, area, kind, contact.lead, drive, 1.0, resistance)


def _spread_evenly(terminal: Terminal) -> Terminal:
    """Return a contact with its current as a density."""
    if terminal.kind != "current":
        return terminal
    return replace(terminal, kind="density", factor=1 / terminal.area)


def circuit(domain: Domain, contacts: Sequence[Contact], links: Links | None) -> Circuit | None:
    """Place contacts that lie on joined faces; `None` if none does."""
    ends = [joined_end(domain, contact.surface) for contact in contacts]
    if not (found := [end for end in ends if end is not None]):
        return None
    axis = found[0][0]
    low, high = _ENDS[2 * axis : 2 * axis + 2]
    if len(ends) != 2 or sorted(end[:2] for end in found) != [(axis, False), (axis, True)]:
        raise InputError(
            f"the conductors are endless along {low[0]}, so {low!r} and {high!r} take contacts "
            f"only as a pair, and with no others: write [fm.Contact({low!r}, voltage=0), "
            f"fm.Contact({high!r}, current=...)], or prescribe j= or u="
        )
    placed = [
        _spread_evenly(_terminal(domain, contact, contact.name or str(contact.surface), end[2]))
        for contact, end in zip(contacts, found, strict=True)
    ]
    for terminal in placed:
        if terminal.resistance:
            raise InputError(
                f"the conductors run on beyond {terminal.name!r}; leave out the resistance"
            )
        if terminal.drive.by_region or any(piece.of_x for piece in terminal.drive.pieces):
            raise InputError(
                f"the contact {terminal.name!r} lies on joined faces, where the current finds its "
                "own distribution; give a number or a function of t, or prescribe j="
            )
    if placed[0].name == placed[1].name:
        raise InputError(f"two contacts are named {placed[0].name!r}; give each its own name=")
    _check_bodies(domain, placed, links)
    return Circuit(axis, placed, [end[1] for end in found])


def terminals(domain: Domain, contacts: Sequence[Contact], links: Links | None) -> list[Terminal]:
    """Place contacts on the conductors, and check that they determine the potential."""
    comm, result = domain.comm, list[Terminal]()
    for i, contact in enumerate(contacts):
        named = isinstance(contact.surface, str | Integral)
        name = contact.name or str(contact.surface if named else f"contact{i + 1}")
        faces = outer_faces(domain, contact.surface, f"the contact {name!r}")
        result.append(_terminal(domain, contact, name, faces))
    crowded = set[str]()
    for a, b in combinations(result, 2):
        if anywhere(comm, (a.faces & b.faces).any()):
            raise InputError(
                f"the contacts {a.name!r} and {b.name!r} overlap; give each its own faces"
            )
        touch = a.is_held and b.is_held and domain.faces.share_an_edge(a.faces, b.faces)
        # A probe gives way to the contact that it touches, which stays an equipotential.
        fed = [terminal for terminal in (a, b) if touch and not terminal.is_voltage]
        crowded |= {terminal.name for terminal in [c for c in fed if c.drive.is_zero] or fed}
        if touch and a.is_voltage and b.is_voltage:
            raise InputError(
                f"the voltage contacts {a.name!r} and {b.name!r} overlap along an edge, which "
                "shorts them; leave a gap, or make them one contact with a tuple of surfaces"
            )
        if a.name == b.name:
            raise InputError(f"two contacts are named {a.name!r}; give each its own name=")
    for name in (c.name for c in result if c.name in crowded and not c.drive.is_zero):
        logger.warning(
            "the contact %r touches another, which would short an equipotential, so its current is "
            "spread evenly; leave a gap between them, or give it current_density=",
            name,
        )
    result = [_spread_evenly(c) if c.name in crowded else c for c in result]
    _check_bodies(domain, result, links)
    return result


def bodies(
    domain: Domain, links: Sequence[Links | None], wires: Sequence[Terminal]
) -> tuple[int, Array]:
    """Return the number of pieces that links and equipotentials leave, and each unknown's piece."""
    count, body = domain.bodies
    body, joints = body[: domain.size], [np.empty((0, 2), np.int64)]
    for some in (some for some in links if some is not None):
        ends = some.values(body + 1.0).astype(np.int64) - 1
        joints.append(concatenate(domain.comm, np.unique(ends[(ends >= 0).all(axis=1)], axis=0)))
    for terminal in wires:
        touched = concatenate(domain.comm, np.unique(body[terminal.weights > 0]))
        joints.append(np.column_stack([touched, np.roll(touched, 1)]))
    piece = topology.components(np.concatenate(joints), count)
    return int(piece.max(initial=-1)) + 1, piece[body]


def regions_of(domain: Domain, cells: Array) -> list[str | int]:
    """Return the names of the regions that hold some cells, on any rank."""
    parts = set(concatenate(domain.comm, np.unique(domain.parts[cells])).tolist())
    summary = domain.mesh.summary
    return [summary.regions[tag] or tag for tag, own in summary.parts.items() if parts & set(own)]


def _check_bodies(domain: Domain, placed: list[Terminal], links: Links | None) -> None:
    count, body = bodies(domain, [links], [terminal for terminal in placed if terminal.floats])
    reached, fixed = np.zeros((2, count))
    for terminal in placed:
        touched = body[terminal.weights > 0]
        reached[touched] = 1
        fixed[touched] += terminal.is_voltage
    reached, fixed = total(domain.comm, np.array([reached, fixed]))
    if fixed.all():
        return
    which = np.argmin(fixed)
    regions = regions_of(domain, domain.cell_means((body == which) * 1.0) > 0)
    if placed and not reached[which]:
        raise InputError(
            f"no contact reaches the conductor in the regions {regions}; give it one, or leave "
            "it out of conductors"
        )
    raise InputError(
        f"no contact fixes the potential of the regions {regions}; give one contact voltage=0"
    )
