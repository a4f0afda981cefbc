"""Solids for `Mesh.from_solids` and `Grid.from_solids`. Lengths are in metres.

They are centred on the origin, with z as their axis. `a | b` is the union of two, `a & b` their
intersection, and `a - b` their difference.
"""

from femag.mesh.solids.files import read
from femag.mesh.solids.grains import random_axes, random_values, voronoi
from femag.mesh.solids.image import from_image
from femag.mesh.solids.primitives import box, cone, cylinder, ellipsoid, prism, sphere, torus
from femag.mesh.solids.solid import Solid

__all__ = [
    "Solid",
    "box",
    "cone",
    "cylinder",
    "ellipsoid",
    "from_image",
    "prism",
    "random_axes",
    "random_values",
    "read",
    "sphere",
    "torus",
    "voronoi",
]
