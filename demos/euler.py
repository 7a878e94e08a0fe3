"""Example 1d: Euler flow with transport noise on a torus, beside the run without noise.

--paper runs the paper's 512 x 512 cells, in its plain steps. Stop it with Ctrl-C, and go on with --restart.
"""

from firedrake import *
from shared import flags, leveque

import sspfire

args = flags(__doc__, cells=128, members=8, until=16.0, paper=False, restart=False)
cells, substeps = (512, None) if args.paper else (args.cells, "auto")

mesh = PeriodicUnitSquareMesh(cells, cells, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
modes = [1e-4 * sin(2 * p * pi * x) * sin(2 * p * pi * y) for p in range(1, 8)]

fields, titles, histories = [], [], {}
for name, noise, members in [("euler", modes, args.members), ("euler_without_noise", [], 1)]:
    q = Function(FunctionSpace(mesh, "DG", 0), name="vorticity").interpolate(leveque(mesh))
    equation = sspfire.SALTEuler(q, noise, limiter="differentiable")
    stepper = sspfire.StochasticStepper(
        equation, sspfire.SSP33(), 1 / cells, sspfire.ThreePoint(seed=0), members, substeps=substeps
    )

    checkpoint = args.output / f"{name}.h5"
    if args.restart and checkpoint.exists():
        stepper.restore(checkpoint)
    histories[name] = sspfire.History()
    series = sspfire.ParaView(args.output / f"{name}.pvd", every=2 * cells)
    stepper.run(args.until, outputs=[histories[name], series, sspfire.Checkpoint(checkpoint, every=2 * cells)])
    PETSc.Sys.Print(stepper.report())
    PETSc.Sys.Print(f"  member 0 has the energy {equation.energy():.5g} and the enstrophy {equation.enstrophy():.5g}")
    fields += [stepper.member(k) for k in range(members)]
    titles += [f"member {k}" if noise else "without noise" for k in range(members)]

sspfire.plot_members(fields, args.output / "euler.png", history=histories, bounds=(0, 1), titles=titles)
PETSc.Sys.Print(f"See euler.png and euler.pvd in {args.output}/")
