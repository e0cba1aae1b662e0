// A steel mould with an aluminium insert around its cavity, and three cartridge heaters. In metres.
// Meshed by: gmsh -3 -format msh41 mould.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.18, 0.10, 0.06};
Box(2) = {0.03, 0.015, 0.03, 0.09, 0.07, 0.03};
Box(3) = {0.045, 0.03, 0.045, 0.06, 0.04, 0.015};
BooleanDifference{ Volume{1, 2}; Delete; }{ Volume{3}; Delete; }
Cylinder(11) = {0.03, 0, 0.015, 0, 0.10, 0, 0.007};
Cylinder(12) = {0.09, 0, 0.015, 0, 0.10, 0, 0.007};
Cylinder(13) = {0.15, 0, 0.015, 0, 0.10, 0, 0.007};
BooleanFragments{ Volume{:}; Delete; }{}
steel[] = Volume{:};
steel[] -= {2};
Physical Volume("steel", 1) = {steel[]};
Physical Volume("aluminium", 2) = {2};
Physical Volume("left", 3) = {11};
Physical Volume("middle", 4) = {12};
Physical Volume("right", 5) = {13};
Physical Surface("base", 6) = Surface In BoundingBox{-1, -1, -1e-4, 1, 1, 1e-4};
Mesh.MeshSizeMax = 0.016;
Mesh.MeshSizeFromCurvature = 6;
Mesh.MeshSizeExtendFromBoundary = 0;
