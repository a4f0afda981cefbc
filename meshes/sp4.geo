// The film of standard problem 4 in free tetrahedra, in nanometres: Mesh.from_geo(path, unit=1e-9).
// With Gmsh's stock settings it has slivers, which makes it the benchmark of a stiff mesh.
SetFactory("OpenCASCADE");
Box(1) = {-250, -62.5, -1.5, 500, 125, 3};
Physical Volume("film") = {1};
Mesh.MeshSizeMax = 4.4;
