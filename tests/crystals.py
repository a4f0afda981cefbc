"""The antiferromagnet that the tests of sublattices share."""

import numpy as np
import pytest
from helpers import NM

import femag as fm

M, J, K, A, A12 = 4e5, -4e7, 1e5, 5e-12, -4e-12
#: The exchange field and the anisotropy field in tesla, and γ in rad/(s T).
BE, BA, GYRO = -J / M, 2 * K / M, 1.76085963e11
#: A wall's width at rest, and its highest speed.
WIDTH = np.sqrt((2 * A - A12) / (2 * K))
SPEED = GYRO * np.sqrt(-2 * J * (2 * A - A12)) / M
BOXES = {"mesh": fm.shapes.box, "grid": fm.Grid}
STACKS = {"mesh": fm.shapes.stack, "grid": fm.Grid.stack}
on_both = pytest.mark.parametrize("kind", BOXES)


def block(kind, cells=(2, 2, 1), h=2 * NM, **options):
    return BOXES[kind](np.multiply(cells, h), cells, **options)


def crystal(mesh, neel=(0, 0, 1), Ms=(M, M), alpha=0.01, J=J, K=K, gamma=None, **options):
    sublattices = {"a": fm.Sublattice(Ms[0], gamma=gamma), "b": fm.Sublattice(Ms[1])}
    system = fm.System(mesh, alpha=alpha, sublattices=sublattices, **options)
    system.neel = neel
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)), fm.SublatticeExchange(J, A=A12))
    return system


def staggered(B):
    return fm.Zeeman(B=B, on="a"), fm.Zeeman(B=np.negative(B), on="b")


def in_GHz(B):
    return GYRO * np.asarray(B) / (2e9 * np.pi)


def modes(system, count, **options):
    return fm.eigenmodes(system, count, **options).frequencies / 1e9


def biased_film(kind, Jeb=1e-3, on=("f", "a"), h=0.5 * NM, **options):
    """A stiff ferromagnet on an antiferromagnet whose easy axis is x."""
    layers = {"afm": 50 * NM, "fm": 2 * NM}
    mesh = STACKS[kind](layers, (2 * NM, 2 * NM), h=2 * NM, dz=h, periodic="xy", **options)
    sublattices = {
        "f": fm.Sublattice({"fm": 8e5}, m=(1, 0, 0)),
        "a": fm.Sublattice({"afm": M}, m=(1, 0, 0)),
        "b": fm.Sublattice({"afm": M}, m=(-1, 0, 0)),
    }
    system = fm.System(mesh, alpha=0.1, sublattices=sublattices)
    system.add(fm.Exchange(1e-10, on="f"), fm.Exchange(A, on=("a", "b")))
    system.add(fm.UniaxialAnisotropy(K, (1, 0, 0), on=("a", "b")), fm.SublatticeExchange(J, A=A12))
    system.add(fm.InterfaceExchange(Jeb, between=("fm", "afm"), on=on))
    return system
