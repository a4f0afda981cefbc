"""Patran's neutral format, in which Cubit writes meshes for MERRILL.

The file is a list of packets: a header that ends in the packet's number of lines, and those lines.
"""

import re

import numpy as np

from femag.core.types import Array
from femag.mesh.data import Group, MeshData, other_cells, positions, split_by_tag
from femag.mesh.readers.source import Lines, Source

_NODE, _ELEMENT, _COMPONENT, _TITLE, _SUMMARY, _END = 1, 2, 21, 25, 26, 99
_TRIANGLE, _TETRAHEDRON = 3, 5
_VOLUMES = {6: "pyramid", 7: "wedge", 8: "hexahedron", 9: "pyramid"}
#: The types by which a named component lists nodes, and all that is no element.
_LAST_GEOMETRY, _FRAME = 5, 19
_REAL = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[EeDd][-+]?\d+(?![.\d])|[EeDd][-+]?\d\d?(?=\d\.))?")


def _integers(line: str, first: int = 8) -> list[int]:
    """Read numbers that stand apart, or that fill columns of eight characters."""
    if all(len(word) <= 8 for word in line.split()):
        return [int(word) for word in line.split()]
    cuts = [0, *range(first, len(line.rstrip()), 8)]
    return [int(line[start : start + (8 if start else first)]) for start in cuts]


def read(source: Source) -> MeshData:
    """Read the nodes and the elements. Property numbers are the regions."""
    every = source.text.rstrip().split("\n")
    lines = Lines("\n".join(line.rstrip() or "." for line in every), comment="\0")
    nodes, cells, triangles = list[list[float]](), list[list[int]](), list[list[int]]()
    components: dict[str, list[int]] = {}
    announced, elements, ended = None, 0, False
    while lines.at < len(every) and not ended:
        if not every[lines.at].strip():
            lines.at += 1
            continue
        try:
            kind, label, shape, length, *counts = _integers(every[lines.at], first=2)
            body = every[lines.at + 1 : lines.at + 1 + length]
            ended = kind == _END
            if length < 0 or (len(body) < length and not ended):
                raise ValueError
            if kind == _NODE:
                x, y, z = (float(word.upper().replace("D", "E")) for word in _REAL.findall(body[0]))
                nodes.append([label, x, y, z])
            elif kind == _ELEMENT:
                region = int(body[0].split()[2])
                corners, elements = _integers(body[1]), elements + 1
                for known, size, rows in ((_TETRAHEDRON, 4, cells), (_TRIANGLE, 3, triangles)):
                    if shape == known:
                        rows.append([label, region, *(corners[k] for k in range(size))])
            elif kind == _COMPONENT:
                pairs = np.reshape([n for line in body[1:] for n in _integers(line)], (-1, 2))
                listed = (pairs[:, 0] > _LAST_GEOMETRY) & (pairs[:, 0] != _FRAME)
                components[body[0].strip()] = pairs[listed, 1].tolist()
            elif kind == _SUMMARY:
                announced = counts[:2]
        except (ValueError, IndexError):
            cut = not any(line.startswith("99") for line in every[-2:])
            raise lines.error(
                "this packet is not whole" + ", and the file is truncated" * cut
            ) from None
        if kind == _ELEMENT and shape > _TETRAHEDRON:
            raise lines.error(str(other_cells(_VOLUMES.get(shape, "other"), None, "here")))
        lines.at += 1 + length
    if announced is not None and any(announced) and announced != [len(nodes), elements]:
        raise lines.error(
            "{} nodes and {} elements are announced, ".format(*announced)
            + f"but the file holds {len(nodes)} and {elements}"
            + ": it is truncated" * (not ended)
        )
    table = np.reshape(nodes, (-1, 4))
    solid, flat = (np.array(r, np.int64).reshape(-1, n) for r, n in ((cells, 6), (triangles, 5)))
    data = MeshData(table[:, 1:], positions(table[:, 0], solid[:, 2:], "node"))
    faces = positions(table[:, 0], flat[:, 2:], "node")
    data.regions, data.surfaces = split_by_tag(solid[:, 1]), split_by_tag(flat[:, 1], faces)
    data.cell_labels = solid[:, 0]
    for name, members in components.items():
        for groups, own, items in (
            (data.regions, solid, np.arange(len(solid))),
            (data.surfaces, flat, faces),
        ):
            _add_component(groups, name, items[np.isin(own[:, 0], members)])
    if not ended:
        data.warnings.append("the file lacks its closing packet, so named groups may be missing")
    return data


def _add_component(groups: dict[int, Group], name: str, members: Array) -> None:
    """Give its name to the group with the same members, or make it a group of its own."""
    for group in groups.values():
        if group.name is None and np.array_equal(group.members, members):
            group.name = name
            return
    if len(members):
        groups[max(groups) + 1] = Group(name, members)
