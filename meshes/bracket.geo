// An L-shaped bracket, in metres, with a bore through its foot.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.1, 0.05, 0.02};
Box(2) = {0, 0, 0, 0.02, 0.05, 0.07};
Cylinder(3) = {0.075, 0.025, -0.01, 0, 0, 0.04, 0.01};
BooleanUnion(4) = {Volume{1}; Delete;}{Volume{2}; Delete;};
BooleanDifference(5) = {Volume{4}; Delete;}{Volume{3}; Delete;};

bore() = Surface In BoundingBox{0.064, 0.014, -0.001, 0.086, 0.036, 0.021};
skin() = Surface{:};
skin() -= bore();

Physical Volume("steel", 1) = {5};
Physical Surface("bore", 2) = bore();
Physical Surface("skin", 3) = skin();
Mesh.MeshSizeMax = 0.0065;
