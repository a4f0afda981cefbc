"""Gmsh's own format, which Gmsh reads for femag.

Gmsh runs as a script whatever it does not take for a mesh, and also a `.opt` file beside it. So it
gets only a copy, alone in a folder, that starts exactly as a mesh does.
"""

import re
from typing import Any

import numpy as np

from femag.core import text
from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh import gmsh_model
from femag.mesh.data import Group, MeshData, positions, split_by_tag
from femag.mesh.readers import isolated
from femag.mesh.readers.source import Source, require_room

_FORMAT = re.compile(rb"\$MeshFormat\s+([0-9.]+)\s+([01])\s+\d+")
#: The nodes of points, lines, triangles, quadrangles and tetrahedra, up to the third order.
_NODES_OF_TYPE = {15: 1, 1: 2, 8: 3, 26: 4, 2: 3, 9: 6, 21: 10, 3: 4, 10: 9, 16: 8, 36: 16}
_NODES_OF_TYPE |= {4: 4, 11: 10, 29: 20}
_NAME = re.compile(r'^\s*(\d+)\s+(-?\d+)\s+"(.*)"\s*$', re.MULTILINE)


def _section(content: bytes, name: bytes, end: bytes) -> tuple[int, int] | None:
    """Return where a section's body starts and ends, if it is there."""
    found = re.search(rb"\$" + name + rb"[ \t\r]*\n", content)
    if found is None:
        return None
    if (stop := content.find(end, found.end())) < 0:
        raise InputError(f"the file is truncated: ${name.decode()} has no {end.decode()}")
    return found.end(), stop


def read_msh(source: Source) -> MeshData:
    """Read Gmsh's format 1, 2 or 4, as text or binary."""
    content = source.content
    header = _FORMAT.search(content)
    if header is None and b"$NOD" not in content:
        raise InputError("the file is damaged: its $MeshFormat gives no version")
    version, binary = (int(header[1][:1]), header[2] == b"1") if header else (1, False)
    content = content[header.start() if header else content.index(b"$NOD") :]
    if not binary:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        content = (
            re.sub(rb"[ \t]*\n\s*", b"\n", content)
            if b"\n\n" in content or b"\n " in content
            else content
        )
    sections = {b"NOD": b"$ENDNOD", b"ELM": b"$ENDELM"}
    if version > 1:
        nodes = b"ParametricNodes" if b"$ParametricNodes" in content else b"Nodes"
        sections = {name: b"$End" + name for name in (nodes, b"Elements")}
    last, counts, spans = 0, [], []
    for name, end in sections.items():
        if (span := _section(content, name, end)) is None:
            raise InputError(f"the file has no ${name.decode()}: it is truncated, or no mesh")
        counts.append(_check_count(content, span, name.decode(), version, binary))
        spans.append(span)
        last = max(last, span[1] + len(end))
    elements, names = content[slice(*spans[1])], {}
    more = _section(content[last:], b"Elements", b"$EndElements")
    if more is not None and content[last:][slice(*more)] != elements:
        raise InputError("the file holds several meshes, one after another; save them as one")
    if span := _section(content, b"PhysicalNames", b"$EndPhysicalNames"):
        listed = _NAME.findall(text.decode(content[span[0] : span[1]]))
        names = {(int(dim), int(tag)): name for dim, tag, name in listed}
        # Gmsh's Python side takes only UTF-8, so the names do not go through it.
        content = content[: span[0]] + b"0\n" + content[span[1] : last] + b"\n"
        if span[0] > last:
            content = content[:last] + b"\n"
    else:
        content = content[:last] + b"\n"
    model = isolated.read("gmsh", content, ".msh")
    data = gmsh_model.from_dump(model)
    if version == 4:
        read = len(model["nodes"][0]), model["count"]
        for what, announced, found in zip(("nodes", "elements"), counts, read, strict=True):
            if announced != found and b"$PartitionedEntities" not in content:
                raise InputError(f"{announced} {what} are announced, but the file holds {found}")
    else:
        _regroup(data, model, _element_tags(elements, binary, version))
    for dim, groups in ((3, data.regions), (2, data.surfaces)):
        for tag, group in groups.items():
            group.name = names.get((dim, tag)) or None
    return _drop_copies(data) if version < 4 else data


def _check_count(
    content: bytes, span: tuple[int, int], name: str, version: int, binary: bool
) -> int:
    head = content[span[0] : span[0] + 200]
    try:
        if binary and version == 4:
            count = min(int.from_bytes(head[8:16], "little"), int.from_bytes(head[8:16], "big"))
        else:
            count = int(head.split()[version == 4])
    except (ValueError, IndexError):
        raise InputError(f"the file is damaged: ${name} does not start with a count") from None
    require_room(count, 4, span[1] - span[0], f"${name}")
    if not binary and version < 4 and (lines := content.count(b"\n", *span) - 1) != count:
        raise InputError(
            f"${name} announces {count} entries, but holds {lines}: the count is wrong"
        )
    return count


def _element_tags(body: bytes, binary: bool, version: int) -> Array:
    """Return the number, type, physical tag and elementary tag of each element of format 1 or 2."""
    body = body.partition(b"\n")[2]
    if not binary:
        rows = [line.split(None, 5)[:5] for line in body.splitlines()]
        if version == 1:
            return np.array([row[:4] for row in rows], np.int64).reshape(-1, 4)
        tagged = [[*row[:2], *row[3:]] for row in rows if int(row[2]) > 1]
        return np.array(tagged, np.int64).reshape(-1, 4)
    order = "<" if body[0] else ">"
    numbers, blocks, at = np.frombuffer(body, f"{order}i4", len(body) // 4), [], 0
    while at + 3 < len(numbers) and numbers[at] in _NODES_OF_TYPE:
        kind, count, tags = numbers[at : at + 3].tolist()
        size = count * (1 + tags + _NODES_OF_TYPE[kind])
        if tags > 1 and count:
            block = numbers[at + 3 : at + 3 + size].reshape(count, -1)
            blocks.append(np.insert(block[:, :3], 1, kind, axis=1))
        at += 3 + size
    return np.concatenate([np.empty((0, 4), np.int64), *blocks])


def _regroup(data: MeshData, model: dict[str, Any], tags: Array) -> None:
    """Group by each element's own physical tag. Gmsh goes by its elementary entity's."""
    node_labels = np.sort(model["nodes"][0])
    faces = [(np.empty(0, np.uint64), np.empty((0, 3), np.uint64)), *model["triangles"]]
    face_labels, corners = (np.concatenate(part) for part in zip(*faces, strict=True))
    for kinds, groups, labels, members in (
        ((4, 11, 29), data.regions, data.cell_labels, np.arange(len(data.cells))),
        ((2, 9, 21), data.surfaces, face_labels, np.searchsorted(node_labels, corners)),
    ):
        label, _, physical, elementary = tags[np.isin(tags[:, 1], kinds)].T
        pairs = np.unique(np.abs(physical) << 32 | elementary)
        if labels is not None and len(pairs) > len(np.unique(elementary)):
            grouped = physical != 0
            found = positions(labels.astype(np.int64), label[grouped], "element")
            groups.clear()
            groups |= split_by_tag(np.abs(physical[grouped]), members[found])


def _drop_copies(data: MeshData) -> MeshData:
    """Keep one of each cell that formats 1 and 2 list once for each of its groups."""
    if len(data.regions) < 2 or data.cell_labels is None:
        return data
    _, first, inverse = np.unique(
        data.cells @ np.array([1, 2**16 + 1, 2**32 + 15, 2**48 + 21]),
        return_index=True,
        return_inverse=True,
    )
    original = first[inverse]
    copy = (original != np.arange(len(original))) & (data.cells[original] == data.cells).all(axis=1)
    if not copy.any():
        return data
    # A true repeat leaves more copies of a cell than there are groups that hold it.
    target = np.where(copy, original, np.arange(len(original)))
    groups = {tag: Group(g.name, np.unique(target[g.members])) for tag, g in data.regions.items()}
    held = np.bincount(np.concatenate([g.members for g in groups.values()]), minlength=len(copy))
    if (np.bincount(target, minlength=len(copy)) > np.maximum(held, 1)).any():
        return data
    number = np.cumsum(~copy) - 1
    regions = {tag: Group(g.name, number[g.members]) for tag, g in groups.items()}
    return MeshData(data.points, data.cells[~copy], regions, data.surfaces, data.cell_labels[~copy])
