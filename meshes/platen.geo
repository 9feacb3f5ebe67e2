// A steel platen, in metres, with four bores for cartridge heaters.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.12, 0.08, 0.03};
For n In {1:4}
  Cylinder(1 + n) = {0.028 * n - 0.01, -0.01, 0.012, 0, 0.1, 0, 0.004};
EndFor
BooleanDifference(6) = {Volume{1}; Delete;}{Volume{2:5}; Delete;};

top() = Surface In BoundingBox{-1, -1, 0.029, 1, 1, 1};
bottom() = Surface In BoundingBox{-1, -1, -1, 1, 1, 0.001};
sides() = Surface{:};
sides() -= {top(), bottom()};
For n In {1:4}
  bore() = Surface In BoundingBox{0.028 * n - 0.015, -1, 0.007, 0.028 * n - 0.005, 1, 0.017};
  sides() -= bore();
  Physical Surface(Sprintf("bore %g", n), n) = bore();
EndFor

Physical Surface("top", 5) = top();
Physical Surface("bottom", 6) = bottom();
Physical Surface("sides", 7) = sides();
Physical Volume("steel", 8) = {6};
Mesh.MeshSizeMax = 0.01;
Mesh.ElementOrder = 2;                // the cells follow the bores' curvature
Mesh.MeshSizeFromCurvature = 8;       // edges around a bore; with fewer, some curved cells turn inside out
Mesh.MeshSizeExtendFromBoundary = 0;  // only the bores need such short edges
Mesh.MshFileVersion = 2.2;            // in binary, this version gives the smallest file
Mesh.Binary = 1;
