"""The magnetic field of a current that flows beyond some faces, straight along their normals.

A uniform current density j in a volume has the field j × ∮ ν dA / 4πR, with the surface's outward
normal ν. On a prism along j only the sides count, and each is a strip with a closed form.
"""

import numpy as np

from femag.core.parallel import concatenate, total
from femag.core.types import Array
from femag.discretisation.domain import Domain

#: Periodic images count up to so many times the device's size, and so many along each of one or
#: two periodic axes.
_REACH, _MOST_IMAGES = 30, (0, 1000, 3)


def field_per_ampere(domain: Domain, shares: Array, points: Array, length: float = np.inf) -> Array:
    """Return H at some points, for one ampere that leaves by the faces in these `shares`."""
    scale, field = domain.mesh.summary.scale, np.zeros(points.shape)
    x, shares = points / scale, shares / total(domain.comm, shares.sum())
    for start, end, normal, strength in _sides(domain, shares):
        potential = _strip(start - x, end - start, normal)
        if np.isfinite(length):
            potential -= _strip(start + normal * length / scale - x, end - start, normal)
        field += np.outer(potential, strength)
    return field / (4 * np.pi * scale)


def _sides(domain: Domain, shares: Array) -> Array:
    """Return the two ends of each side's edge, its direction n, and j × ν, on all ranks."""
    faces = shares > 0
    starts = domain.faces.corners(faces) / domain.mesh.summary.scale
    ends, middles = np.roll(starts, -1, axis=1), starts.mean(axis=1, keepdims=True)
    areas = np.cross(starts - middles, ends - middles).sum(axis=1) / 2
    # With ν = t × n, j × ν is j t, for edges t that run anticlockwise about the outward n.
    outward = np.sign((areas * domain.faces.vectors(faces)).sum(axis=1))
    sizes = np.linalg.norm(areas, axis=1)
    normals = np.broadcast_to((areas * (outward / sizes)[:, None])[:, None], starts.shape)
    tangents = (ends - starts) / np.linalg.norm(ends - starts, axis=2, keepdims=True)
    strengths = (outward * shares[faces] / sizes)[:, None, None] * tangents
    sides = np.stack([starts, ends, normals, strengths], axis=2).reshape(-1, 4, 3)
    sides = _merged(concatenate(domain.comm, sides))
    shifts = _images(domain, sides[0, 2], total(domain.comm, sizes.sum()))
    copies = np.repeat(sides[None], len(shifts), axis=0)
    copies[:, :, :2] += shifts[:, None, None]
    return _merged(copies.reshape(-1, 4, 3)) if len(shifts) else sides[:0]


def _images(domain: Domain, normal: Array, area: float) -> Array:
    """Return the shifts of the prisms' periodic images, which surround the cell evenly.

    An endless film gets none at all: a uniform current through it has no periodic field.
    """
    scale = domain.mesh.summary.scale
    periods = domain.lattice.periods / scale * (np.abs(normal) < 0.5)
    axes = np.flatnonzero(periods)
    if len(axes) == 2 and area > 0.99 * periods[axes].prod():
        return np.empty((0, 3))
    reach = _REACH * np.ptp(domain.bounds, axis=0).max() / scale
    counts = np.zeros(3, int)
    counts[axes] = np.ceil(reach / periods[axes]).clip(max=_MOST_IMAGES[len(axes)])
    return np.asarray((np.argwhere(np.ones(2 * counts + 1)) - counts) * periods)


def _merged(sides: Array) -> Array:
    """Add up the sides that two prisms share, and drop those that cancel."""
    keys = np.round(np.hstack([sides[:, 0] + sides[:, 1], sides[:, 2]]), 6) + 0.0
    _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    merged = sides[first]
    merged[:, 3] = 0
    np.add.at(merged[:, 3], which, sides[:, 3])
    return np.asarray(merged[np.abs(merged[:, 3]).max(axis=1) > 1e-9 * np.abs(sides[:, 3]).max()])


def _strip(arms: Array, edge: Array, normal: Array) -> Array:
    """Return ∫ dA / R over an endless strip, up to a constant. `arms` lead to its edge's start."""
    width = np.linalg.norm(edge)
    along, z = arms @ edge / width, arms @ normal
    p = np.maximum(np.abs(arms @ np.cross(edge, normal)) / width, 1e-12)

    def integral(s: Array) -> Array:
        """Return ∫ ln(z + r) ds, less the terms that cancel between its ends, or around a face."""
        r = np.sqrt(s**2 + p**2 + z**2)
        logarithm = np.log(np.where(z > 0, z + r, (s**2 + p**2) / (r + np.abs(z))))
        angle = np.arctan(s / p) - np.arctan(z * s / (p * r))
        return np.asarray(s * logarithm + z * np.arcsinh(s / np.hypot(p, z)) + p * angle)

    return integral(along) - integral(along + width)
