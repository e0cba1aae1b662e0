// A platen of 300 × 200 mm with a corner cut off, and three heating mats beneath it.
// Meshed by: gmsh -2 -format msh41 platen.geo
SetFactory("OpenCASCADE");
Point(1) = {0, 0, 0}; Point(2) = {0.3, 0, 0}; Point(3) = {0.3, 0.14, 0};
Point(4) = {0.24, 0.2, 0}; Point(5) = {0, 0.2, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 1};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};
Rectangle(2) = {0.02, 0.03, 0, 0.06, 0.14};
Rectangle(3) = {0.12, 0.03, 0, 0.06, 0.14};
Rectangle(4) = {0.22, 0.03, 0, 0.06, 0.1};
BooleanFragments{ Surface{1:4}; Delete; }{}
Physical Surface("left", 1) = {2};
Physical Surface("middle", 2) = {3};
Physical Surface("right", 3) = {4};
Physical Surface("bare", 4) = {5};
Physical Curve("clamp", 5) = Curve In BoundingBox{-1e-3, -1e-3, -1e-3, 1e-3, 0.201, 1e-3};
Mesh.MeshSizeMin = 0.05;
Mesh.MeshSizeMax = 0.05;
