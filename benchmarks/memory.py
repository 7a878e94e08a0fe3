"""The memory that a run holds, for each cell and for each cell and member. Linux only."""

from common import Rotation, flags, resident_bytes

args = flags(__doc__, cells=256)

print("| bytes, with SSP104 | a cell: Firedrake | a cell: sspfire | a cell and member |\n|---|---|---|---|")
kept = []
for quadrilateral, degree in [(True, 0), (False, 0), (True, 1), (False, 1)]:
    Rotation(8, quadrilateral, degree).stepper(8).advance()  # compiles
    marks = [resident_bytes()]
    problem = Rotation(args.cells, quadrilateral, degree)
    for members in (0, 8, 8, 24):  # the first stepper also makes Firedrake build its tables of faces
        kept.append(problem.stepper(members) if members else problem)
        for _ in range(2 * bool(members)):
            kept[-1].advance()
        marks.append(resident_bytes())
    mesh, first, few, many = ((after - before) / problem.cells for before, after in zip(marks, marks[1:], strict=False))
    member = (many - few) / 16
    name = f"DG{degree} {'quadrilaterals' if quadrilateral else 'triangles'}"
    print(f"| {name} | {mesh:.0f} | {first - 8 * member:.0f} | {member:.0f} |", flush=True)
