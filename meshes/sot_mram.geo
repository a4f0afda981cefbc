// The spin-orbit torque MRAM cell of Abert (2019), in nanometres: Mesh.from_geo(path, unit=1e-9).
// A pillar of four layers stands on a strip of heavy metal.
SetFactory("OpenCASCADE");
Box(1) = {-25, -25, -10, 50, 50, 10};
Cylinder(2) = {0, 0, 0, 0, 0, 1, 10};
Cylinder(3) = {0, 0, 1, 0, 0, 0.5, 10};
Cylinder(4) = {0, 0, 1.5, 0, 0, 1, 10};
Cylinder(5) = {0, 0, 2.5, 0, 0, 4, 10};
BooleanFragments{ Volume{1:5}; Delete; }{}

Physical Volume("strip") = {1};
Physical Volume("free") = {2};
Physical Volume("spacer") = {3};
Physical Volume("pinned") = {4};
Physical Volume("cap") = {5};
Physical Surface("left") = Surface In BoundingBox{-26, -26, -11, -24, 26, 1};
Physical Surface("right") = Surface In BoundingBox{24, -26, -11, 26, 26, 1};
Physical Surface("top") = Surface In BoundingBox{-11, -11, 6, 11, 11, 7};

Mesh.MeshSizeMin = 2;
Mesh.MeshSizeMax = 2;
Mesh.OptimizeNetgen = 1;
