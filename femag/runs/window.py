"""A window that follows a wall or a skyrmion along an endless wire."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from femag.analysis.positions import skyrmion_position, wall_position
from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.parallel import largest, shared_failure
from femag.core.types import Array, Row
from femag.discretisation.domain import Domain
from femag.discretisation.mixture import Mixture
from femag.discretisation.stack import Stack, footprint, rows_of
from femag.fields.coefficients import Coefficient
from femag.fields.endless_wire import EndlessWire
from femag.fields.field import Field
from femag.fields.functions import Shape
from femag.linalg import vectors
from femag.model.state import State
from femag.model.system import System
from femag.model.variable import Variable
from femag.terms.demag import Demag
from femag.terms.zeeman import DriversField

type Follow = bool | str | Callable[[System], ArrayLike] | None

#: The texture is looked for again once some spin has turned by this angle.
_TURN = 0.3


class Window:
    """Moves the state back towards the middle of the mesh, and counts how far."""

    def __init__(self, system: System, follow: Follow) -> None:
        self._system = system
        self._magnet = system.magnet
        domain = system.magnet.domain
        if not (follow is True or callable(follow) or str(follow) in ("x", "y", "z")):
            raise InputError(
                "window must be True, the wire's axis 'x', 'y' or 'z', or a function of the system "
                f"such as fm.skyrmion_position, not {checks.show(follow)}"
            )
        joined = domain.lattice.closes(domain.bounds)
        lengths = np.ptp(domain.bounds, axis=0) * ~joined
        longest = int(np.argmax(lengths * [1, 1 - 1e-9, 1 - 2e-9]))
        self._axis = "xyz".index(follow) if isinstance(follow, str) else longest
        if domain.lattice.periods[self._axis]:
            raise InputError(
                f"a moving window along {'xyz'[self._axis]} needs a mesh that is not periodic that "
                "way; along a periodic direction, a texture comes back by itself"
            )
        self._follow = follow
        self._wire = EndlessWire(footprint(domain), self._axis)
        #: The same wire on the domain of each variable, and of each sublattice.
        self._wires = {footprint(domain): self._wire}
        for variable in system.bound_terms().variables.values():
            for layer in variable.domain.layers:
                self._wire_on(layer)
        #: The m in which the texture was last looked for. A checkpoint keeps it.
        self.seen: Array | None = None
        self._lost = False
        #: The field of the wire beyond the mesh, if the system has demag.
        self._rest: DriversField | None = None

    def _wire_on(self, domain: Domain) -> EndlessWire:
        if domain not in self._wires:
            self._wires[domain] = EndlessWire(domain, self._axis, self._wire)
        return self._wires[domain]

    def _layers(self, cellwise: bool) -> Iterator[tuple[EndlessWire, slice]]:
        """Yield each sublattice's wire, with its rows of the magnet's arrays."""
        domain = self._magnet.domain
        return zip(map(self._wire_on, domain.layers), rows_of(domain, cellwise), strict=True)

    @contextmanager
    def endless(self) -> Iterator[None]:
        """Let the rest of the wire act on the system, for as long as the block lasts."""
        system = self._system
        if not any(isinstance(term, Demag) for term in system.terms):
            yield
            return
        self._rest = DriversField(name="window")
        system.add(self._rest)
        try:
            yield
        finally:
            system.remove(self._rest)

    def review(self, times: list[float]) -> None:
        """Warn of anything that varies along the wire, since it travels with the window."""
        given: list[tuple[str, str, object, Shape]] = [("Ms", "Ms", self._magnet.given["Ms"], ())]
        magnet = self._magnet
        in_cells = list(self._layers(cellwise=True))
        faces = {"the boundary between separate regions": magnet.domain.faces.seams}
        for term in self._system.terms:
            values = term.given_values()
            name = type(term).__name__
            for key, p in term.given_parameters().items():
                given.append((key, f"{key} of {name}", p.prepare(values[key]), p.shape))
            if values.get("region") is not None:
                given.append(("region", f"the region of {name}", {values["region"]: 1}, ()))
            if values.get("surface") is not None:
                faces[f"the surface of {name}"] = magnet.faces(values["surface"])
        varying = [
            title
            for key, title, value, shape in given
            if (callable(value) or isinstance(value, Mapping | Field))
            and any(
                wire.varies_along(Coefficient(key, value, shape, magnet.domain), times[:5], rows)
                for wire, rows in in_cells
            )
        ]
        varying += [
            title
            for title, mask in faces.items()
            if any(wire.breaks_off(mask[rows]) for wire, rows in in_cells)
        ]
        fixed = magnet.fixed
        if fixed is not None and any(w.holds_a_spot(fixed[k]) for w, k in self._layers(False)):
            varying.append("fixed")
        for title in varying:
            warn(
                f"{title} varies along the wire. It stays with the mesh, and so travels with "
                "the window; for a pinning site, mesh the whole wire, and leave window= out"
            )

    def begin(self, start: State) -> None:
        """Find what to follow in the state from which the call began, and what lies beyond."""
        order = self._magnet.as_field(start.m).order()
        if callable(self._follow):
            self._position = self._follow
        elif self._wire_on(order.domain).has_two_domains(order.values):
            self._position = partial(wall_position, axis=np.eye(3)[self._axis])
        else:
            self._position = skyrmion_position
        low, high = self._wire.inner
        place = self._place(start)
        if not low < place < high:
            raise InputError(
                "the window finds no wall or skyrmion to follow; for another texture, give window= "
                "a function that returns its position"
                if np.isnan(place)
                else f"what the window is to follow lies at {place:.4g} m, and must start between "
                f"{low:.4g} and {high:.4g} m; put it near the middle of the wire"
            )
        if self._rest is not None:
            self._rest.H = self._field_of_the_rest(start.m)

    def _field_of_the_rest(self, m: Array) -> Array:
        magnet = self._magnet
        if not isinstance(magnet.domain, Stack):
            return self._wire.field_of_the_rest(m, magnet.Ms)
        mixture = Mixture(magnet.domain, magnet.Ms)
        wire = self._wire_on(mixture.body)
        return mixture.spread(wire.field_of_the_rest(mixture.mean(m), mixture.weights))

    def _place(self, state: State) -> float:
        """Return the texture's coordinate in the mesh."""
        magnet = self._magnet
        shift = self._magnet.shift
        magnet.shift = np.zeros(3)
        try:
            with magnet.showing(state), shared_failure(magnet.comm, "window"):
                value = np.asarray(self._position(self._system))
        finally:
            magnet.shift = shift
        if value.dtype.kind not in "iuf" or value.shape not in ((), (3,)):
            raise InputError(f"window must return a position in metres, not {checks.show(value)}")
        return float(magnet.comm.bcast(value[self._axis] if value.ndim else value))

    def column(self) -> Row:
        """Return how far the window has travelled."""
        return {"shift": (float(self._magnet.shift[self._axis]), "m")}

    def follow(self) -> bool:
        """Move all variables if the texture is a step off the middle. Tells whether it has."""
        magnet = self._magnet
        wire = self._wire
        state = self._magnet.state
        if (
            self.seen is not None
            and largest(magnet.comm, vectors.longest(state.m - self.seen)) < _TURN
        ):
            return False
        self.seen = state.m
        place = self._place(state)
        if np.isnan(place):
            if not self._lost:
                warn(f"at t = {state.t:.6g} s the window has lost its texture, and stands still")
            self._lost = True
            return False
        steps = int((np.clip(place, *wire.inner) - wire.centre) / wire.step)
        if not steps:
            return False
        variables = self._system.bound_terms().variables.values()
        moved = {variable: self._moved(variable, state[variable], steps) for variable in variables}
        if magnet.fixed is not None:
            moved[magnet.variable][magnet.fixed] = state.m[magnet.fixed]
        magnet.shift = magnet.shift + steps * wire.step * np.eye(3)[self._axis]
        magnet.move_to(state.updated(moved, state.t))
        self.seen = magnet.m
        return True

    def _moved(self, variable: Variable, values: Array, steps: int) -> Array:
        layers = list(zip(variable.domain.layers, rows_of(variable.domain), strict=True))
        for _ in range(abs(steps)):
            columns = np.column_stack([values])
            moved = [
                self._wires[own].moved(columns[rows], int(np.sign(steps))) for own, rows in layers
            ]
            values = variable.project(np.concatenate(moved)).reshape(values.shape)
        return values
