// A river, 60 m by 20 m, with a pier. Make river.msh with: gmsh -2 -format msh41 river.geo
size = 0.8;
Point(1) = {0, 0, 0, size};  Point(2) = {60, 0, 0, size};  Point(3) = {60, 20, 0, size};  Point(4) = {0, 20, 0, size};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 1};
Point(5) = {20, 10, 0, size};  Point(6) = {17, 10, 0, size};  Point(7) = {23, 10, 0, size};
Circle(5) = {6, 5, 7};  Circle(6) = {7, 5, 6};
Curve Loop(1) = {1 : 4};  Curve Loop(2) = {5, 6};
Plane Surface(1) = {1, 2};

Physical Curve("inlet") = {4};
Physical Curve("outlet") = {2};
Physical Curve("banks") = {1, 3};
Physical Curve("pier") = {5, 6};
Physical Surface("water") = {1};
