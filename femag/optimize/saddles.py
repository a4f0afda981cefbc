"""Whether the top of a path is a saddle with one way down, and not a hilltop with several.

A path keeps any symmetry that its states share, and may then lead over a hilltop. The barrier there
is too high, since the path could pass lower on either side.
"""

from dataclasses import replace

import numpy as np

from femag.core.types import Array
from femag.linalg import vectors
from femag.optimize.landscape import Landscape

#: A torque that is left bends a flat direction by up to so many times its size.
_BENDING = 2.0
#: A way down belongs to the path if the cosine between the two is above this.
_ALONG = 0.3


def way_aside(landscape: Landscape, m: Array, tangent: Array) -> Array | None:
    """Return a way down from m that is perpendicular to the path's unit `tangent`, if any is."""
    field = landscape.field(m)
    force = vectors.tangential(m, field)
    flat = landscape.flat + _BENDING * np.sqrt(landscape.dot(force, force))
    curvatures = replace(landscape.curvatures(m, field), flat=flat)
    if curvatures.way_down() is None:
        return None  # The top is a plateau, as where a wall crosses a wire.
    mode = curvatures.lowest(flat)
    if abs(landscape.dot(mode.direction, tangent)) > _ALONG:
        others = curvatures.reflected(mode)
        if others.way_down() is None:
            return None
        mode = others.lowest(flat)
    aside = mode.direction - landscape.dot(mode.direction, tangent) * tangent
    return np.asarray(aside / landscape.longest(aside))
