"""What a user's region or surface means on one rank's cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Protocol

import numpy as np

from femag.core.checks import show
from femag.core.errors import InputError, warn
from femag.core.parallel import Comm, anywhere, collective
from femag.core.pointwise import Evaluator
from femag.core.types import Array
from femag.mesh.share import LocalCells
from femag.mesh.validate import Summary

type Region = str | int | tuple[Region, ...]
type Surface = str | int | Interface | Callable[[Array], object] | tuple[Surface, ...]


@dataclass(frozen=True)
class Interface:
    """The faces between two regions. `None` for both stands for the whole outer boundary."""

    a: Region | None
    b: Region | None


class Grouped(Protocol):
    """A mesh or a grid, as far as its regions and surfaces go."""

    comm: Comm
    summary: Summary

    @property
    def local(self) -> LocalCells:
        """This rank's cells."""


def _listing(groups: dict[int, str | None]) -> str:
    entries = [str(tag) if name is None else f"{name!r} ({tag})" for tag, name in groups.items()]
    more = f" and {len(entries) - 30} more" if len(entries) > 30 else ""
    return ", ".join(entries[:30]) + more


def tags_of(groups: dict[int, str | None], key: object) -> list[int]:
    """Return the tags that a name or a tag stands for: none, if it is unknown."""
    if isinstance(key, str):
        return [tag for tag, name in groups.items() if name == key]
    if isinstance(key, Integral) and not isinstance(key, bool) and int(key) in groups:
        return [int(key)]
    return []


def parts(mesh: Grouped, region: Region) -> set[int]:
    """Return the parts of the mesh that make up a region."""
    if isinstance(region, tuple | list) and region:
        return set().union(*(parts(mesh, member) for member in region))
    summary = mesh.summary
    if isinstance(region, str):
        tags = summary.regions_named.get(region, [])
    else:
        tags = tags_of(summary.regions, region)
    if not tags:
        hint = "; that is a surface" if tags_of(mesh.summary.surfaces, region) else ""
        known = _listing(summary.regions)
        raise InputError(f"unknown region {show(region)}{hint}; the mesh's regions are {known}")
    return {part for tag in tags for part in mesh.summary.parts[tag]}


def cells(mesh: Grouped, region: Region | None) -> Array:
    """Return the mask of this rank's cells in a region. `None` is the whole body."""
    if region is None:
        return mesh.local.part >= 0
    return np.isin(mesh.local.part, list(parts(mesh, region)))


def faces(mesh: Grouped, surface: Surface, exposed: Array | None = None) -> Array:
    """Return the (cells, faces) mask of this rank's faces on a surface, which must not be empty.

    An interior surface is marked from both sides. The `exposed` faces count as boundary too.
    """
    if isinstance(surface, tuple | list) and surface:
        return np.logical_or.reduce([faces(mesh, member, exposed) for member in surface])
    mask = _faces(mesh, surface, exposed)
    if not anywhere(mesh.comm, mask.any()):
        raise InputError(
            f"the surface {show(surface)} is empty: "
            + (
                "these regions share no face"
                if isinstance(surface, Interface)
                else "the predicate holds on no face of the boundary or of an interface. "
                "x is in metres, so give np.isclose an atol well below the cell size"
            )
        )
    return mask


def _faces(mesh: Grouped, surface: Surface, exposed: Array | None) -> Array:
    share = mesh.local
    filled = share.part[:, None] >= 0
    exposed = np.zeros_like(filled) if exposed is None else exposed
    outer = (filled & (share.neighbour_part < 0)) | exposed
    if isinstance(surface, Interface):
        if surface.a is None or surface.b is None:
            return outer
        a, b = list(parts(mesh, surface.a)), list(parts(mesh, surface.b))
        own, other = share.part[:, None], share.neighbour_part
        return (np.isin(own, a) & np.isin(other, b)) | (np.isin(own, b) & np.isin(other, a))
    if callable(surface):
        return _where(
            mesh, surface, (filled & (share.neighbour_part != share.part[:, None])) | exposed
        )
    if tags := tags_of(mesh.summary.surfaces, surface):
        mask = np.zeros(outer.shape, bool)
        for tag in tags:
            mask.ravel()[share.faces[tag]] = True
        if surface == "boundary" and anywhere(mesh.comm, (mask != outer).any()):
            warn(
                "this mesh has a surface group named 'boundary' that is not its whole boundary. "
                f"The group is used; say {tags[0]} for the group, or mesh.boundary for the whole"
            )
        return mask
    if isinstance(surface, str) and surface == "boundary":
        return outer
    known = ", ".join(filter(None, ["'boundary'", _listing(mesh.summary.surfaces)]))
    hint = "; that is a region" if tags_of(mesh.summary.regions, surface) else ""
    raise InputError(f"unknown surface {show(surface)}{hint}; the mesh's surfaces are {known}")


def _where(mesh: Grouped, predicate: Callable[[Array], object], candidates: Array) -> Array:
    """Mark those of some faces whose corners all pass."""
    share = mesh.local
    cell, face = np.nonzero(candidates)
    corners = share.face_corners(cell, face)
    x = corners.reshape(-1, 3).T
    mask = np.zeros(candidates.shape, bool)
    with collective(mesh.comm):
        passed = evaluate_predicate("the surface predicate", predicate, x)
        mask[cell, face] = passed.reshape(corners.shape[:2]).all(axis=1)
    if mesh.summary.scale < 1e-6 and not anywhere(mesh.comm, (mask != candidates).any()):
        warn(
            "the surface predicate holds on every face. x is in metres, and np.isclose's "
            "default atol is 10 nm; give it atol=1e-12, or use 'boundary' if all are meant"
        )
    return mask


def evaluate_predicate(name: str, predicate: Callable[[Array], object], x: Array) -> Array:
    """Return a user's True or False for each of the (3, n) points."""

    def passes(points: Array) -> Array:
        passed = np.asarray(predicate(points))
        if passed.dtype != bool or passed.shape not in ((), points.shape[1:]):
            raise InputError(
                f"{name} must return one True or False for each point of x, "
                f"not {passed.dtype} values of shape {passed.shape}"
            )
        return passed

    return Evaluator(name, predicate, ())(passes, x).astype(bool)


def area_vectors(corners: Array) -> Array:
    """Return normal times area for (n, 3, 3) triangles."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
