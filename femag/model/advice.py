"""Warnings about coefficients that are legal, but probably not what was meant."""

from contextlib import suppress

import numpy as np

from femag.core.errors import warn
from femag.core.parallel import anywhere, largest, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.coefficients import Coefficient, Signal
from femag.fields.field import Field

#: In A/m. No material reaches the first in emu/cm³ or kA/m; hematite, a weak magnet, lies above.
_WEAKEST = 2e3
_STRONGEST = 1e7
_MEND = (
    "Parameters are read in the cells with Ms > 0, so give the value for the magnet's region, even "
    "where it stems from a neighbouring layer. x is in metres. To switch a term off, give it 0"
)


def warn_if_idle(
    owner: str, *factors: Coefficient, cells: Array | None = None, nodal: bool = False
) -> bool:
    """Warn if coefficients that are not given as zero have a product that is zero in `cells`.

    With `nodal`, a single coefficient is judged by its values at the nodes.
    """
    if any(factor.is_zero for factor in factors):
        return False
    if nodal and not factors[0].varies:
        acts = factors[0].nodes()
    else:
        acts = np.logical_and.reduce([factor.support() for factor in factors])
        acts = acts if cells is None else acts & cells
    if anywhere(factors[0].domain.comm, acts.any()):
        return False
    names = " × ".join(factor.name for factor in factors)
    warn(f"{names} of {owner} is zero wherever it is read, so it acts nowhere. {_MEND}")
    return True


def warn_if_off_target(signal: Signal, times: list[float]) -> None:
    """Warn if a function of x and t is zero on its cells at these times, but not beside them."""
    domain = signal.coefficient.domain
    function = signal.function
    if domain.whole or signal.x is None or signal.reaches_its_cells:
        return
    whole = Domain.everywhere(domain.mesh)

    def acts(points: Array) -> bool:
        found = False
        with suppress(Exception), np.errstate(all="ignore"):  # It need not be defined there.
            found = any(function(np.ascontiguousarray(points.T), t).any() for t in times)
        return anywhere(domain.comm, found)

    signal.reaches_its_cells = acts(np.concatenate([domain.centroids, domain.points]))
    if not signal.reaches_its_cells and acts(whole.centroids):
        signal.reaches_its_cells = True  # One warning is enough.
        warn(f"{function.name} is zero wherever it is read, so it acts nowhere. {_MEND}")


def advise_saturation(Ms: Coefficient, cells: Array) -> None:
    """Warn if any one material's Ms looks like a number in other units than A/m."""
    peaks = np.array([cells[piece.cells].max(initial=0) for piece in Ms.pieces])
    for peak in largest(Ms.domain.comm, peaks):
        if 0 < peak < _WEAKEST:
            warn(
                f"Ms = {peak:.4g} A/m is tiny, and looks like "
                + ("tesla; divide µ0 Ms by fm.MU0" if peak < 10 else "emu/cm³ or kA/m (cgs)")
                + ". Ms is in A/m: permalloy has 8e5"
            )
            return
        if peak > _STRONGEST:
            warn(f"Ms = {peak:.4g} A/m is beyond any material; permalloy has 8e5")
            return


def warn_if_jagged(whole: Domain, magnetic: Array) -> None:
    """Warn if the magnet ends within a region, along slanted faces of the tetrahedra."""
    local = whole.mesh.local
    cut = magnetic[:, None] & ~whole.faces.beyond(magnetic)
    cut &= local.neighbour_part == local.part[:, None]
    normals = np.abs(whole.faces.vectors(cut))
    areas = np.linalg.norm(normals, axis=1)
    slanted = normals.max(axis=1) < 0.999 * areas
    rough, area = total(whole.comm, np.array([areas[slanted].sum(), areas.sum()]))
    if rough > 0.01 * area:
        warn(
            "Ms is a mask that cuts through the mesh, so the magnet gets a sawtooth edge of whole "
            "tetrahedra. That edge pins walls and acts as an anisotropy. Mesh the shape itself, "
            "with fm.shapes or Gmsh"
        )


def warn_if_filling(name: str, field: Field, magnet: Domain) -> None:
    """Warn if a direction from a file is wanted in cells that the file has empty."""
    # A staircase leaves out the cells that the body fills less than about half.
    whole = magnet.volumes > 0.75 * largest(magnet.comm, magnet.volumes.max(initial=0))
    count = total(magnet.comm, (whole & ~field.values_on(magnet, False).any(axis=1)).sum())
    if count:
        warn(
            f"{count:.0f} cells are empty in the file of {name}, but have Ms > 0, so they take the "
            "nearest direction. To leave them empty, give them Ms = 0, or use fm.Grid.read"
        )
