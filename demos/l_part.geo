// An L-shaped part of two materials, with a cooler in the steel.
// Meshed by: gmsh -2 -format msh41 l_part.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 0.5};
Rectangle(2) = {0, 0.5, 0, 0.5, 0.5};
Rectangle(3) = {0.1, 0.1, 0, 0.3, 0.3};
BooleanFragments{ Surface{1, 2, 3}; Delete; }{}
Physical Surface("steel", 1) = {3, 4};
Physical Surface("ceramic", 2) = {2};
Physical Surface("cooler", 3) = {3};
Mesh.MeshSizeMax = 0.1;
