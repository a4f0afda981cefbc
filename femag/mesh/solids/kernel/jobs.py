"""The jobs: measuring a solid, reading a CAD file, and meshing solids or their plan."""

import os
import pickle
import signal
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

from . import bulges, measure, periodic
from .build import Builder, load, occ, select, selected

type Array = Any

model = gmsh.model
#: Heights that are closer than this are one.
_LEVEL = 1e-6
#: Without this, cutting a solid into grains takes a time that grows as their number squared.
_QUICK_GRAINS = {"Geometry.OCCFastUnbind": 2}


def _set(options: dict[str, float]) -> None:
    for key, value in options.items():
        gmsh.option.setNumber(key, value)


def _nodes() -> Array:
    """Return the coordinates of the nodes, by their tags."""
    tags, x, _ = model.mesh.getNodes()
    points = np.zeros((int(tags.max()) + 1, 3))
    points[tags] = x.reshape(-1, 3)
    return points


def _elements(dimension: int, tag: int, nodes: int) -> Array:
    found = model.mesh.getElements(dimension, tag)[2]
    return (found[0] if found else np.empty(0)).astype(np.int64).reshape(-1, nodes)


def bounds(recipe: Any) -> Array | None:
    """Return the corners of the bounding box, or None if the solid is empty."""
    if not Builder(most_facets=3000).regions([recipe]):
        return None
    points = measure.outermost()
    return np.array([points.min(axis=0), points.max(axis=0)])


def read(content: bytes, suffix: str) -> list[tuple[bytes, float, Array, Array, bool]]:
    """Return each solid of a file: its BREP, the scale of that, and fine triangles on it.

    The last points belong to no triangle, and make the bounding box exact. The last entry says
    whether the file gave only the solid's surface.
    """
    if not (shapes := load(content, suffix, 1, dimensions=(2, 3))):
        return []
    boxes = np.array([occ.getBoundingBox(*shape) for shape in shapes]).reshape(-1, 3)
    scale = 100 / np.ptp(boxes, axis=0).max()
    gmsh.clear()
    volumes = [tag for dimension, tag in load(content, suffix, scale, (2, 3)) if dimension == 3]
    solids = [_brep(volumes)] if volumes else []
    count = len(volumes)
    occ.synchronize()
    if any(not len(model.getAdjacencies(*face)[0]) for face in model.getEntities(2)):
        occ.remove([(3, tag) for tag in volumes], recursive=True)
        solids += [_brep(filled)] if (filled := _fill_shells()) else []
    breps = [one for brep in solids for one in _each_alone(brep)]
    _set({"Mesh.MeshSizeMax": 5, "Mesh.MeshSizeMin": 0.3, "Mesh.MeshSizeFromCurvature": 60})
    _set({"Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.MinimumCirclePoints": 60})
    return [(brep, scale, *_triangles(brep), k >= count) for k, brep in enumerate(breps)]


def _fill_shells() -> list[int]:
    """Make a volume within each closed surface of a model that has none. Open ones stay open."""
    # SciPy is loaded only here, since this process starts anew for many small jobs.
    import scipy.sparse as sp
    from scipy.sparse.csgraph import connected_components

    # Converters may write each face with edges of its own, so the faces are sewn together first.
    repairs = ("fixDegenerated", "fixSmallEdges", "fixSmallFaces", "makeSolids")
    occ.healShapes(tolerance=1e-4, sewFaces=True, **dict.fromkeys(repairs, False))
    occ.synchronize()
    faces = np.array([tag for _, tag in model.getEntities(2)])
    edges = [model.getBoundary([(2, tag)], combined=False, oriented=False) for tag in faces]
    face = np.repeat(np.arange(len(faces)), [len(own) for own in edges])
    curve = np.array([tag for own in edges for _, tag in own], int)
    touches = sp.csr_array(
        (np.ones(len(face)), (face, curve)), (len(faces), curve.max(initial=0) + 1)
    )
    count, shell = connected_components(touches @ touches.T)
    # A sphere's pole is a curve of no length, which only one face has.
    loose = np.flatnonzero(np.bincount(curve)[curve] != 2)
    is_open = {shell[face[k]] for k in loose if occ.getMass(1, curve[k]) >= 1e-6}
    shells = (faces[shell == k].tolist() for k in range(count) if k not in is_open)
    return [occ.addVolume([occ.addSurfaceLoop(own)]) for own in shells]


def _brep(volumes: list[int]) -> bytes:
    """Return the BREP of some of the model's volumes."""
    select(3, volumes)
    _set({"Geometry.OCCExportOnlyVisible": 1})
    gmsh.write("solid.brep")
    return Path("solid.brep").read_bytes()


def _each_alone(brep: bytes) -> list[bytes]:
    """Return the BREP of each volume in one.

    Writing any part takes as long as the whole model is large. So the model is halved, and each
    half is loaded alone.
    """
    gmsh.clear()
    volumes = [tag for _, tag in load(brep, ".brep", 1)]
    if len(volumes) == 1:
        return [brep]
    halves = _brep(volumes[: len(volumes) // 2]), _brep(volumes[len(volumes) // 2 :])
    return [one for half in halves for one in _each_alone(half)]


def _triangles(brep: bytes) -> tuple[Array, Array]:
    """Return fine triangles on a solid's surface, with their points and then its outermost ones."""
    gmsh.clear()
    select(3, [tag for _, tag in load(brep, ".brep", 1)])
    model.mesh.generate(2)
    model.mesh.setOrder(2)
    six = np.vstack([_elements(*face, 6) for face in selected(2)])
    triangles = six[:, [0, 3, 5, 3, 1, 4, 5, 4, 2, 3, 4, 5]].reshape(-1, 3)
    used, triangles = np.unique(triangles, return_inverse=True)
    return np.vstack([_nodes()[used], measure.outermost()]), triangles.reshape(-1, 3)


def mesh(
    recipes: list[Any],
    sizes: Array,
    sampled: Any,
    thickest: dict[int, float],
    options: Any,
    faces: Array,
    turn: float,
    quick: dict[str, float] | None,
) -> dict[str, Any] | None:
    """Mesh solids, or only their plan if they are flat. Return None if they are empty.

    `sizes` has the cell size of each, and `sampled` may be a box with the sizes on a lattice in it.
    They are extruded along the first axis of `thickest` for which a layer is at most that thick.
    `faces` has the places of a periodic cell's lower and upper faces along each axis, or NaN.
    `turn` is the `Builder`'s. With `quick`, it takes the ways for large meshes, and those options
    for free tetrahedra. The result says whether that has had any effect.
    """
    has_grains = any(recipe[0] == "grain" for recipe in recipes)
    _set(options | (_QUICK_GRAINS if quick is not None and has_grains else {}))
    builder = Builder(turn=turn)
    if not (owners := builder.regions(recipes)):
        return None
    dimension, columns = 3, {tag: (owner,) for tag, owner in owners.items()}
    result: dict[str, Any] = {"axis": None, "levels": None, "faceted": builder.faceted}
    for axis, most in thickest.items():
        if caps := measure.caps(axis):
            heights = np.sort(list(caps.values()))
            levels = heights[np.diff(heights, prepend=-np.inf) > _LEVEL]
            if np.diff(levels).min() <= most:
                dimension, columns = 2, _plan(owners, caps, axis, levels)
                result |= {"axis": axis, "levels": levels}
                break
    faces = np.where(np.arange(3) == result["axis"], np.nan, faces)
    columns, pairs = periodic.match(dimension, columns, faces)
    kinds = {column: k for k, column in enumerate(sorted(set(columns.values())))}
    wanted = {tag: min(sizes[k] for k in column if k >= 0) for tag, column in columns.items()}
    for _, tag in selected(1) if builder.faceted else ():  # Facets have the right size already.
        if model.getType(1, tag) == "Line" and occ.getMass(1, tag) < 1.6:
            model.mesh.setTransfiniteCurve(tag, 2)
    _sizes(dimension, wanted, sampled, result["axis"], pairs)
    labels = {tag: kinds[column] for tag, column in columns.items()}
    is_quick = quick is not None and (dimension == 3 or has_grains)
    result |= {"columns": np.array(list(kinds)), "quick": is_quick}
    _set(quick if quick and dimension == 3 else {})
    return result | _generate(dimension, labels, pairs, is_quick and dimension == 3)


def _plan(owners: dict[int, int], caps: dict[int, float], axis: int, levels: Array) -> Any:
    """Leave only the plan of flat solids. Return each face's owner in each layer, or -1."""
    level = {tag: int(np.abs(levels - height).argmin()) for tag, height in caps.items()}
    if len(levels) == 2:
        pieces = {tag: [(2, tag)] for tag in caps if not level[tag]}
    else:
        copies = [occ.copy([(2, tag)])[0] for tag in caps]
        for copy, height in zip(copies, caps.values(), strict=True):
            occ.translate([copy], *np.eye(3)[axis] * (levels[0] - height))
        pieces = dict(zip(caps, occ.fragment(copies, [], -1, False, False)[1], strict=True))
    inside: dict[tuple[int, int], Array] = {}
    for tag, faces in pieces.items():  # Going up, a volume begins or ends at each of its caps.
        for volume in model.getAdjacencies(2, tag)[0]:
            for _, face in faces:
                inside.setdefault((face, volume), np.zeros(len(levels) - 1, bool))[
                    level[tag] :
                ] ^= True
    columns: dict[int, Array] = {}
    for (face, volume), layers in inside.items():
        columns.setdefault(face, np.full(len(layers), -1))[layers] = owners[volume]
    select(2, list(columns))
    return {face: tuple(column.tolist()) for face, column in columns.items()}


def _sizes(
    dimension: int, wanted: dict[int, float], sampled: Any, axis: int | None, pairs: list[Any]
) -> None:
    """Ask for a cell size in each face or volume, or for the sampled ones.

    Of the `pairs` of periodic sides, the first is meshed, so it takes the second's size too.
    """
    field, fields = model.mesh.field, []
    _set({"Mesh.MeshSizeMax": max(wanted.values())})
    if sampled is not None:
        box, values = sampled
        if axis is not None:
            values = np.broadcast_to(values.min(axis=axis, keepdims=True), values.shape)
        steps = (box[1] - box[0]) / (np.array(values.shape) - 1)
        header = np.append(box[0], steps).tobytes() + np.array(values.shape, np.int32).tobytes()
        Path("sizes").write_bytes(header + values.tobytes())
        fields.append(field.add("Structured"))
        field.setString(fields[-1], "FileName", "sizes")
        field.setNumber(fields[-1], "TextFormat", 0)
    for size in sorted(set(wanted.values()))[:-1]:
        fields.append(field.add("Constant"))
        members = [tag for tag in wanted if wanted[tag] == size]
        field.setNumbers(fields[-1], "VolumesList" if dimension == 3 else "SurfacesList", members)
        images = [
            a for a, b in pairs if set(model.getAdjacencies(dimension - 1, b)[0]) & {*members}
        ]
        field.setNumbers(fields[-1], "SurfacesList" if dimension == 3 else "CurvesList", images)
        field.setNumber(fields[-1], "VIn", size)
    if fields:
        field.setNumbers(least := field.add("Min"), "FieldsList", fields)
        field.setAsBackgroundMesh(least)


def _generate(
    dimension: int, labels: dict[int, int], pairs: list[Any], quick: bool
) -> dict[str, Array]:
    """Return the cells with their labels, and the facets between different labels.

    A facet's `bulge` is the mean vector from it to the true surface.
    """
    model.mesh.generate(dimension)
    cells = [_elements(dimension, tag, dimension + 1) for tag in labels]
    if not all(map(len, cells)):
        raise ValueError("a part has got no cells")
    for images in pairs:
        if len({len(_elements(dimension - 1, tag, dimension)) for tag in images}) > 1:
            raise ValueError("opposite faces have got different cells")
    sides = {}
    for _, tag in selected(dimension - 1):
        around = model.getAdjacencies(dimension - 1, tag)[0]
        pair = [*(labels[k] for k in around if k in labels), -1][:2]
        if len(pair) == 2 and pair[0] != pair[1]:
            sides[tag] = pair
    points, facets = _nodes(), [_elements(dimension - 1, tag, dimension) for tag in sides]
    if quick:
        faces = zip(sides, facets, strict=True)
        offsets = np.vstack([bulges.from_normals(tag, points, own) for tag, own in faces])
    else:
        model.mesh.clear(selected(dimension))
        model.mesh.setOrder(2)  # This puts the middle of each edge on the true surface.
        second = np.vstack([_elements(dimension - 1, tag, 3 * dimension - 3) for tag in sides])
        x = _nodes()[second]
        offsets = (x[:, dimension:].mean(axis=1) - x[:, :dimension].mean(axis=1)) * dimension / 3
    return {
        "points": points,
        "cells": np.vstack(cells),
        "labels": np.repeat(list(labels.values()), list(map(len, cells))),
        "facets": np.vstack(facets),
        "bulges": offsets,
        "sides": np.repeat(list(sides.values()), list(map(len, facets)), axis=0),
        "patches": np.repeat(list(sides), list(map(len, facets))),
    }


def main(folder: str) -> None:
    """Do the job in a folder, and leave its result there, or the text of its error."""
    os.chdir(folder)
    job, arguments, seconds = pickle.loads(Path("job").read_bytes())
    signal.alarm(seconds)  # This ends a hang even if nobody waits any more.
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    _set({"General.Terminal": 0, "General.NumThreads": 1, "Mesh.MeshOnlyVisible": 1})
    model.add("solids")
    try:
        result = globals()[job](*arguments)
    except Exception as error:  # Gmsh raises nothing more specific.
        result = str(error) or type(error).__name__
    Path("result").write_bytes(pickle.dumps(result))
