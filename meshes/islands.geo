// A bay with three islands. Make islands.msh with: gmsh -2 -format msh41 islands.geo
size = 0.03;

// A closed smooth curve: an ellipse about (x, y) with half-axes a and b, and a wavy edge.
Macro Shore
  points[] = {};
  For k In {0 : 23}
    angle = 2 * Pi * k / 24;
    bulge = 1 + wave * Sin(3 * angle + 5 * x) + wave / 2 * Cos(5 * angle);
    points[k] = newp;
    Point(points[k]) = {x + a * bulge * Cos(angle), y + b * bulge * Sin(angle), 0, size};
  EndFor
  Spline(shore) = {points[], points[0]};
  Curve Loop(shore) = {shore};
Return

shore = 1; x = 0;     y = 0;     a = 1.00; b = 0.70; wave = 0.06; Call Shore;
shore = 2; x = -0.40; y = 0.12;  a = 0.15; b = 0.11; wave = 0.12; Call Shore;
shore = 3; x = 0.38;  y = 0.20;  a = 0.10; b = 0.15; wave = 0.12; Call Shore;
shore = 4; x = 0.10;  y = -0.30; a = 0.16; b = 0.08; wave = 0.10; Call Shore;

Plane Surface(1) = {1 : 4};
Physical Curve("coast", 1) = {1};
Physical Curve("west island", 2) = {2};
Physical Curve("east island", 3) = {3};
Physical Curve("south island", 4) = {4};
Physical Surface("sea", 5) = {1};
