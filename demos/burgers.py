"""Examples 1a and 1b: stochastic Burgers, as each of the three conditions for staying in [0, 1] is broken in turn."""

from firedrake import *
from shared import flags

import sspfire
from sspfire import RK2, SSP22, Normal, TwoPoint

args = flags(__doc__, cells=128, members=4, until=0.5, noise=1 / 32, seed=0)

mesh = PeriodicUnitSquareMesh(args.cells, args.cells, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
square = conditional(max_value(abs(x - 0.35), abs(y - 0.35)) < 0.25, 1.0, 0.0)

# The method, the limiter, the increments, what to do at a violation, and the paper's undershoot / overshoot.
cases = {
    "all three conditions": (SSP22(), "neighbourhood", TwoPoint, "record", "none / none"),
    "normal increments": (SSP22(), "neighbourhood", Normal, "record", "1e-4 / 1e-7"),
    "midpoint rule, r = 0": (RK2(1), "neighbourhood", TwoPoint, "record", "1e-6 / none"),
    "no limiter": (SSP22(), None, TwoPoint, "record", "1e-1 / 1e-1"),
    "RK2(1/4)": (RK2(1 / 4), "neighbourhood", TwoPoint, "record", "one of these two violates"),
    "RK2(3/4)": (RK2(3 / 4), "neighbourhood", TwoPoint, "record", "and the other does not"),
    "RK2(-1/40)": (RK2(-1 / 40), "neighbourhood", TwoPoint, "record", "blows up"),
    "normal, guarded": (SSP22(), "neighbourhood", Normal, "substep", "not in the paper"),
}


def describe(excess: float) -> str:
    return "none" if excess < 1e-15 else f"{excess:.0e}" if excess < 1e3 else "blows up"


fields, histories = [], {}
table = [f"{'':22}{'undershoot':>11}{'overshoot':>11}{'retries':>9}   in the paper"]
for name, (method, limiter, increments, on_violation, paper) in cases.items():
    q = Function(FunctionSpace(mesh, "DG", 0), name="q").interpolate(square)
    noise = [args.noise * as_vector([q, q])]
    burgers = sspfire.ConservationLaw(q, as_vector([q**2 / 2, q**2 / 2]), noise, limiter=limiter)
    stepper = sspfire.StochasticStepper(
        burgers, method, 1 / (8 * args.cells), increments(args.seed), args.members, on_violation=on_violation
    )
    histories[name] = sspfire.History()
    series = [] if fields else [sspfire.ParaView(args.output / "burgers.pvd", every=32)]
    stepper.run(args.until, outputs=[histories[name], *series])
    report = stepper.report()
    if series:
        PETSc.Sys.Print(report, "\n")
    fields.append(q)
    table.append(
        f"{name:22}{describe(-report.minimum):>11}{describe(report.maximum - 1):>11}{report.retries:9}   {paper}"
    )

sspfire.plot_members(fields, args.output / "burgers.png", history=histories, bounds=(0, 1), titles=cases)
PETSc.Sys.Print("\n".join(table), f"\nSee burgers.png and burgers.pvd in {args.output}/")
