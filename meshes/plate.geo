// An aluminium plate, 0.3 by 0.16 m, with a steel insert and two cooled holes.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.3, 0.16};
Disk(2) = {0.06, 0.08, 0, 0.018};
Disk(3) = {0.24, 0.08, 0, 0.018};
Rectangle(4) = {0.12, 0.045, 0, 0.06, 0.07};
BooleanDifference(5) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
BooleanFragments{Surface{5, 4}; Delete;}{}

insert() = Surface In BoundingBox{0.119, 0.044, -1, 0.181, 0.116, 1};
body() = Surface{:};
body() -= insert();
holes() = Curve In BoundingBox{0.04, 0.06, -1, 0.08, 0.1, 1};
holes() += Curve In BoundingBox{0.22, 0.06, -1, 0.26, 0.1, 1};
edge() = Abs(CombinedBoundary{Surface{:};});
edge() -= holes();

Physical Surface("aluminium", 1) = body();
Physical Surface("steel", 2) = insert();
Physical Curve("outer edge", 3) = edge();
Physical Curve("holes", 4) = holes();
Mesh.MeshSizeMax = 0.007;
