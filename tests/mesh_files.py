"""Writers of small mesh files, as other programs lay them out."""

import itertools
import tempfile
from dataclasses import dataclass
from pathlib import Path

import h5py
import meshio
import numpy as np
from scipy.io import netcdf_file


@dataclass
class Sample:
    """A box of jittered cuboids in two regions, with the triangles of its bottom as a surface."""

    points: np.ndarray
    cells: np.ndarray
    tags: np.ndarray
    #: (cell, the corner opposite the face) for each triangle of the bottom.
    bottom: np.ndarray

    @property
    def triangles(self):
        return np.array([np.delete(self.cells[cell], corner) for cell, corner in self.bottom])

    def volume(self, tag):
        corners = self.points[self.cells[self.tags == tag]]
        return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6


def sample(seed=0, shape=(2, 1, 1)):
    """Nodes are shuffled, some cells are inverted, and one node is unused. The bottom's area is 6."""
    random = np.random.default_rng(seed)
    axes = [np.linspace(0, side, n + 1) for side, n in zip((3, 2, 1), shape, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    points[1:-1, :, :, 0] += random.uniform(-0.2, 0.2) / shape[0]
    number = random.permutation(points.size // 3 + 1)
    grid, cells, tags = number[1:].reshape(points.shape[:3]), [], []
    for corner, steps in itertools.product(
        np.ndindex(shape), itertools.permutations(np.eye(3, dtype=int))
    ):
        cells.append([grid[tuple(node)] for node in np.cumsum([corner, *steps], axis=0)])
        tags.append(1 + (corner[0] > 0))
    shuffled = np.full((len(number), 3), 9.0)
    shuffled[grid] = points
    low = shuffled[cells, 2] == 0
    bottom = [(cell, low[cell].argmin()) for cell in np.flatnonzero(low.sum(axis=1) == 3)]
    return Sample(shuffled, np.array(cells), np.array(tags), np.array(bottom))


def rows(*columns, separator=" "):
    lines = zip(*(np.reshape(c, (len(c), -1)).tolist() for c in columns), strict=True)
    return "".join(separator.join(str(v) for part in line for v in part) + "\n" for line in lines)


def counted(*columns):
    return f"{len(columns[0])}\n{rows(*columns)}"


def labels(items, first=1):
    return np.arange(len(items)) + first


def fill(items, *values):
    return np.tile(values, (len(items), 1))


def neutral(s):
    return (
        counted(s.points)
        + counted(s.tags, s.cells + 1)
        + counted(fill(s.bottom, 7), s.triangles + 1)
    )


def vol(s):
    return (
        "mesh3d\ndimension\n3\n\n# surfnr bcnr domin domout np\nsurfaceelements\n"
        + counted(fill(s.bottom, 1, 7, 1, 0, 3), s.triangles + 1)
        + f"\nvolumeelements\n{counted(s.tags, fill(s.cells, 4), s.cells + 1)}\npoints\n{counted(s.points)}"
        + "materials\n2\n1 côté gauche\n2 right\nbcnames\n1\n7 bottom\nendmesh\n"
    )


def nmag(s):
    return f"# PYFEM mesh file version 1.0\n{counted(s.points)}{counted(s.tags, s.cells)}{counted(fill(s.bottom, 1), s.triangles)}"


def dolfin(s):
    def each(pattern, *columns):
        return "".join(pattern.format(*line.split()) + "\n" for line in rows(*columns).splitlines())

    value = '<value cell_index="{}" local_entity="{}" value="{}"/>'
    local = [(s.cells[cell] < s.cells[cell, corner]).sum() for cell, corner in s.bottom]
    return (
        f'<?xml version="1.0"?>\n<dolfin>\n<mesh celltype="tetrahedron" dim="3">\n<vertices size="{len(s.points)}">\n'
        + each('<vertex index="{}" x="{}" y="{}" z="{}"/>', labels(s.points, 0), s.points)
        + f'</vertices>\n<cells size="{len(s.cells)}">\n'
        + each(
            '<tetrahedron index="{}" v0="{}" v1="{}" v2="{}" v3="{}"/>', labels(s.cells, 0), s.cells
        )
        + '</cells>\n<domains>\n<mesh_value_collection dim="2">\n'
        + each(value, s.bottom[:, 0], local, fill(local, 7))
        + '</mesh_value_collection>\n<mesh_value_collection dim="3">\n'
        + each(value, labels(s.cells, 0), 0 * s.tags, s.tags)
        + "</mesh_value_collection>\n</domains>\n</mesh>\n</dolfin>\n"
    )


def abaqus(s):
    text = "** a comment\n*Heading\nmodel\n*Node\n" + rows(
        10 * labels(s.points), s.points, separator=", "
    )
    text += "*Element, type=C3D4, elset=all\n" + rows(
        labels(s.cells), 10 * s.cells + 10, separator=", "
    )
    first = (s.tags == 1).sum()
    text += f'*Elset, elset="côté gauche", generate\n1, {first}, 1\n*ELSET, ELSET=right\n'
    text += (
        rows(labels(s.cells)[first:]).replace("\n", ",\n") + "*Surface, type=ELEMENT, name=bottom\n"
    )
    return text + "".join(f"{cell + 1}, S{'3421'[corner]}\n" for cell, corner in s.bottom)


def unv(s):
    def group(tag, name, members):
        entries = rows(fill(members, 8), members, fill(members, 0, 0))
        return f"{tag} 0 0 0 0 0 0 {len(members)}\n{name}\n{entries}"

    nodes = "".join(
        f"{i + 1} 1 1 11\n{x:.16E} {y:.16E} {z:.16E}\n" for i, (x, y, z) in enumerate(s.points)
    )
    elements = "9000 11 2 1 7 2\n0 1 1\n1 2\n"
    for first, kind, listed in ((1, 111, s.cells), (5001, 41, s.triangles)):
        for i, row in enumerate(listed + 1):
            elements += f"{first + i} {kind} 2 1 7 {len(row)}\n{rows([row])}"
    groups = [
        group(tag, name, labels(s.cells)[s.tags == tag])
        for tag, name in ((1, "côté gauche"), (2, "right"))
    ]
    sets = {
        2411: nodes.replace("E", "D"),
        2412: elements,
        2467: "".join(groups) + group(7, "bottom", labels(s.bottom, 5001)),
    }
    return "".join(f"    -1\n  {kind}\n{body}    -1\n" for kind, body in sets.items())


def gmsh1(s):
    elements = rows(
        labels(s.cells), fill(s.cells, 4), s.tags, s.tags, fill(s.cells, 4), s.cells + 1
    )
    elements += rows(labels(s.bottom, 5001), fill(s.bottom, 2, 7, 7, 3), s.triangles + 1)
    return f"$NOD\n{counted(labels(s.points), s.points)}$ENDNOD\n$ELM\n{len(s.cells) + len(s.bottom)}\n{elements}$ENDELM\n"


def gmsh2(s):
    elements = rows(labels(s.cells), fill(s.cells, 4, 2), s.tags, s.tags, s.cells + 1)
    elements += rows(labels(s.bottom, 5001), fill(s.bottom, 2, 2, 7, 7), s.triangles + 1)
    return (
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n3\n2 7 "bottom"\n3 1 "côté gauche"\n3 2 "right"\n$EndPhysicalNames\n'
        f"$Nodes\n{counted(labels(s.points), s.points)}$EndNodes\n"
        f"$Elements\n{len(s.cells) + len(s.bottom)}\n{elements}$EndElements\n"
    )


def ucd(s):
    cells = rows(labels(s.cells), s.tags, fill(s.cells, "tet"), s.cells + 1)
    return f"# a comment\n{len(s.points)} {len(s.cells)} 0 0 0\n{rows(labels(s.points), s.points)}{cells}"


def tecplot(s):
    zone = f'ZONE T="0 mT", N={len(s.points)}, E={len(s.cells)}\nF=FEBLOCK, ET=TETRAHEDRON, '
    field = rows(np.tile([[0.6], [0], [0.8]], len(s.points)))
    return (
        'TITLE = "two steps"\nVARIABLES = "X","Y","Z","Mx","My","Mz", "SD"\n'
        f"{zone}VARLOCATION=([7]=CELLCENTERED)\n{rows(s.points.T)}{field}{rows([s.tags])}{rows(s.cells + 1)}"
        f"{zone}VARSHARELIST =([1-3,7]=1), CONNECTIVITYSHAREZONE = 1\n{field}"
    )


def xdmf_grids(s):
    def grid(kind, cells, tags):
        def item(values):
            return f'<DataItem Dimensions="{len(values)} {np.size(values[0])}">{rows(values)}</DataItem>'

        rest = (
            f"<Geometry>{item(s.points)}</Geometry>"
            if tags is None
            else f'<Attribute Center="Cell">{item(tags)}</Attribute>'
        )
        return f'<Grid><Topology TopologyType="{kind}">{item(cells)}</Topology>{rest}</Grid>\n'

    tagged = grid("Tetrahedron", s.cells[::-1, ::-1], s.tags[::-1]) + grid(
        "Triangle", s.triangles, fill(s.bottom, 7)
    )
    return f'<?xml version="1.0"?>\n<Xdmf><Domain>{grid("Tetrahedron", s.cells, None)}{tagged}</Domain></Xdmf>\n'


def medit(s):
    return (
        f"MeshVersionFormatted 2\n# a comment\nDimension\n3\nVertices\n{counted(s.points, fill(s.points, 0))}"
        f"Edges 1\n1 2 0\nTriangles\n{counted(s.triangles + 1, fill(s.bottom, 7))}"
        f"Tetrahedra\n{counted(s.cells + 1, s.tags)}End\n"
    )


def fly(s):
    nodes = rows(2 * labels(s.points), labels(s.points), fill(s.points, 0), s.points)
    return (
        f"Mesh\n3D-nodes {len(s.points)}\n{nodes}Tet4 {counted(labels(s.cells), s.tags, 2 * s.cells + 2)}"
        f"Tri3 {counted(labels(s.bottom), fill(s.bottom, 7), 2 * s.triangles + 2)}"
        "Tri3_Contact 0\nPoint1 0\nTags\ncôté gauche 1\nright 2\nbottom 7\n"
    )


def patran(s):
    def packet(kind, label, shape, cards, *counts):
        numbers = "".join(f"{n:8}" for n in (label, shape, len(cards), *counts, 0, 0, 0, 0, 0)[:8])
        return "\n".join([f"{kind:2}{numbers}", *cards, ""])

    def element(label, shape, tag, nodes):
        cards = [
            f"{len(nodes):8}{0:8}{tag:8}{0:8}" + f"{0:16.9E}" * 3,
            "".join(f"{n + 1:8}" for n in nodes),
        ]
        return packet(2, label, shape, cards)

    def component(name, kind, members):
        pairs = [f"{kind:8}{n:8}" for n in members]
        return packet(
            21,
            1,
            2 * len(pairs),
            [name, *("".join(pairs[i : i + 5]) for i in range(0, len(pairs), 5))],
        )

    return "".join(
        [
            packet(25, 0, 0, [""]),
            packet(
                26,
                0,
                0,
                ["01/01/26    12:00:00    3.0"],
                len(s.points),
                len(s.cells) + len(s.bottom),
            ),
            *(
                packet(
                    1,
                    i + 1,
                    0,
                    ["".join(f"{x:16.9E}" for x in p), "1G       6       0       0  000000"],
                )
                for i, p in enumerate(s.points * [1, -1, 1])
            ),
            *(element(i + 1, 5, s.tags[i], nodes) for i, nodes in enumerate(s.cells)),
            *(element(i + 5001, 3, 7, nodes) for i, nodes in enumerate(s.triangles)),
            component("côté gauche", 9, labels(s.cells)[s.tags == 1]),
            component("right", 9, labels(s.cells)[s.tags == 2]),
            component("bottom", 7, labels(s.bottom, 5001)),
            packet(99, 0, 0, [""]),
        ]
    )


def on_disk(write, name):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder, name))
        return Path(folder, name).read_bytes()


def exodus_variables(s):
    names = np.array([list(name.ljust(8, "\0")) for name in ("left", "right")], "S1")
    variables = {f"coord{axis}": x for axis, x in zip("xyz", s.points.T, strict=True)}
    variables |= {f"connect{tag}": (s.cells[s.tags == tag] + 1).astype("i4") for tag in (1, 2)}
    sides = {"elem_ss1": s.bottom[:, 0] + 1, "side_ss1": np.array([2, 3, 1, 4])[s.bottom[:, 1]]}
    numbers = {"eb_prop1": [1, 2], "ss_prop1": [7], **sides}
    return variables | {key: np.array(v, "i4") for key, v in numbers.items()} | {"eb_names": names}


def exodus(s):
    def write(path):
        with netcdf_file(path, "w") as file:
            for name, values in exodus_variables(s).items():
                for axis, size in enumerate(values.shape):
                    file.createDimension(f"{name}{axis}", size)
                variable = file.createVariable(
                    name, values.dtype, [f"{name}{k}" for k in range(values.ndim)]
                )
                variable[:], variable.elem_type = values, "TETRA"

    return on_disk(write, "mesh.e")


def hdf5(datasets):
    def write(path):
        with h5py.File(path, "w") as file:
            for name, values in datasets.items():
                file.create_dataset(name, data=values).attrs["elem_type"] = "TET"

    return on_disk(write, "mesh.h5")


def as_meshio(s, name="material"):
    tags = [s.tags, np.full(len(s.bottom), 7)]
    return meshio.Mesh(
        s.points, [("tetra", s.cells), ("triangle", s.triangles)], cell_data={name: tags}
    )


def med(s):
    mesh = as_meshio(s, "cell_tags")
    mesh.cell_data["cell_tags"] = [-tags for tags in mesh.cell_data["cell_tags"]]
    mesh.cell_tags = {-1: ["left", "all"], -2: ["right", "all"], -7: ["bottom"]}
    return on_disk(lambda path: meshio.write(path, mesh), "mesh.med")


def comsol(s, version=4):
    def word(text):
        return f"{len(text)} {text}"

    def elements(kind, nodes, entities):
        parameters, neighbours = (
            ("3 # values\n0\n", "0 # up/down pairs\n") if version < 4 else ("", "")
        )
        return f"{word(kind)} # type name\n{nodes.shape[1]}\n{counted(nodes)}{parameters}\n{counted(entities)}{neighbours}"

    selections = [("côté gauche", 3, [1]), ("right", 3, [2]), ("bottom", 2, [6])]
    text = (
        "# Created by COMSOL Multiphysics.\n\n0 1\n4 # number of tags\n# Tags\n5 mesh1\n"
        + "4 sel1\n" * 3
    )
    text += (
        "4 # number of types\n"
        + "3 obj\n" * 4
        + f"0 0 1\n4 Mesh # class\n{version} # version\n3 # sdim\n"
    )
    text += f"{len(s.points)} # number of mesh vertices\n0\n# Mesh vertex coordinates\n{rows(s.points)}2\n"
    text += elements("tri", s.triangles, fill(s.bottom, 6)) + elements("tet", s.cells, s.tags)
    for name, dimension, entities in selections:
        text += f"0 0 1\n9 Selection # class\n0\n{word(name)} # Label\n5 mesh1\n{dimension}\n{counted(entities)}"
    return text


def comsol2(s):
    return comsol(s, version=2)


def through_meshio(name, **options):
    return lambda s: on_disk(lambda path: meshio.write(path, as_meshio(s), **options), name)


#: The text formats that femag parses itself.
OWN = {
    writer.__name__: writer
    for writer in (
        neutral,
        vol,
        nmag,
        dolfin,
        abaqus,
        unv,
        xdmf_grids,
        medit,
        fly,
        patran,
        comsol,
        comsol2,
    )
}
TEXT = OWN | {writer.__name__: writer for writer in (gmsh1, gmsh2, ucd, tecplot)}
BINARY = {
    "exodus": exodus,
    "exodus_hdf5": lambda s: hdf5(exodus_variables(s)),
    "nmag_hdf5": lambda s: hdf5(
        {"mesh/points": s.points, "mesh/simplices": s.cells, "mesh/simplicesregions": s.tags}
    ),
    "med": med,
    "meshb": through_meshio("mesh.meshb"),
    "vtk": through_meshio("mesh.vtk"),
    "vtk_text": through_meshio("mesh.vtk", binary=False),
    "vtu": through_meshio("mesh.vtu"),
    "xdmf": through_meshio("mesh.xdmf", data_format="XML"),
}
WITHOUT_SURFACE = {"nmag", "nmag_hdf5", "ucd", "tecplot"}


def content(kind, s):
    return TEXT[kind](s).encode() if kind in TEXT else BINARY[kind](s)
