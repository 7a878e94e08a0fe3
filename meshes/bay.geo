// A bay on a straight coast, in metres, with an island. Make bay.msh with: gmsh -2 -format msh41 bay.geo
far = 260;
near = 110;
Point(1) = {0, 0, 0, far};  Point(2) = {12000, 0, 0, far};  Point(3) = {12000, 3000, 0, far};
Point(4) = {10000, 3200, 0, near};  Point(5) = {8800, 4000, 0, near};  Point(6) = {8300, 5800, 0, near};
Point(7) = {6200, 6800, 0, near};  Point(8) = {4000, 6000, 0, near};  Point(9) = {3500, 4200, 0, near};
Point(10) = {2400, 3200, 0, near};  Point(11) = {0, 3000, 0, far};
Line(1) = {1, 2};  Line(2) = {2, 3};  Spline(3) = {3 : 11};  Line(4) = {11, 1};
Point(12) = {6600, 3300, 0, near};  Point(13) = {6100, 3300, 0, near};  Point(14) = {7100, 3300, 0, near};
Circle(5) = {13, 12, 14};  Circle(6) = {14, 12, 13};
Curve Loop(1) = {1 : 4};  Curve Loop(2) = {5, 6};
Plane Surface(1) = {1, 2};

Physical Curve("west") = {4};
Physical Curve("east") = {2};
Physical Curve("offshore") = {1};
Physical Curve("coast") = {3, 5, 6};
Physical Surface("water") = {1};
