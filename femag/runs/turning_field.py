"""A sweep whose field turns, as in a torque magnetometer, and does not just grow or shrink."""

from dataclasses import dataclass

import numpy as np

from femag.core.constants import MU0
from femag.core.types import Array, Row

#: Fields lie on a straight line if none is off it by more than this share of the line's length.
_STRAIGHT = 0.02


def is_straight(fields: Array) -> bool:
    """Tell whether some (n, 3) fields lie on one line, as those of a loop do, with any bias."""
    centred = fields - fields.mean(axis=0)
    along = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    aside = np.linalg.norm(np.cross(centred, along), axis=1)
    return bool(aside.max() <= _STRAIGHT * np.ptp(centred @ along) + 1e-9 * np.abs(fields).max())


@dataclass(frozen=True)
class Turning:
    """The `axis` about which the fields turn, and the `angles` of all, in radians."""

    fields: Array
    axis: Array
    angles: Array

    @classmethod
    def of(cls, fields: Array) -> "Turning":
        """Count the angle about z from x, about x from y, and about y from z."""
        centred = fields - fields.mean(axis=0)
        axis = np.linalg.eigh(centred.T @ centred)[1][:, 0]
        nearest = int(np.argmax(np.abs(axis) > np.abs(axis).max() - 1e-9))
        axis = axis * np.sign(axis[nearest])
        second = np.cross(axis, np.eye(3)[(nearest + 1) % 3])
        first = np.cross(second, axis)
        return cls(fields, axis, np.unwrap(np.arctan2(fields @ second, fields @ first)))

    def columns(self, i: int, moment: Array) -> Row:
        """Return the angle of field i, and its torque about the axis on a moment in A m²."""
        torque = np.cross(moment, MU0 * self.fields[i]) @ self.axis
        return {"angle": (float(self.angles[i]), "rad"), "torque": (float(torque), "N m")}
