"""The materials and the bodies that the tests of magnetoelasticity share."""

import numpy as np
import pytest
from crystals import BOXES
from helpers import NM

import femag as fm

C11, C12, C44, RHO, MS, GYRO = 250e9, 160e9, 118e9, 8900, 4.8e5, 1.76085963e11
L100, L111, B1, B2 = -46e-6, -24e-6, 6.21e6, 8.496e6
on_both = pytest.mark.parametrize("kind", BOXES)


def box(kind, size=(6, 4, 4), cells=(3, 2, 2), **options):
    return BOXES[kind](np.multiply(size, NM), cells, **options)


def nickel(mesh, m=(1, 0, 0), alpha=0.02, **options):
    """Return a system of a magnetostrictive crystal, and its elastic body."""
    body = fm.Elasticity(C11, C12, C44, **options)
    system = fm.System(mesh, MS, alpha, m=m)
    system.add(fm.Magnetoelastic(B1, B2, body))
    return system, body


def plain(mesh, body):
    """Return a system whose magnet has nothing to do with the body, and only very fast modes."""
    system = fm.System(mesh, MS, 0.1, m=(0, 0, 1))
    system.add(body, fm.Zeeman(B=(0, 0, 10)))
    return system
