"""Flows that their tracers drive. --model is plume, thermal, layers or surface."""

from firedrake import *
from shared import flags

import sspfire

args = flags(__doc__, model="plume", cells=128, members=2, until=0.0)
if args.model not in ("plume", "thermal", "layers", "surface"):
    raise SystemExit(f"--model must be plume, thermal, layers or surface, not {args.model!r}.")

make_mesh = UnitSquareMesh if args.model == "plume" else PeriodicUnitSquareMesh
mesh = make_mesh(args.cells, args.cells, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
V = FunctionSpace(mesh, "DG", 0)


def fields(**parts):
    q = Function(MixedFunctionSpace([V] * len(parts)))
    for part, (name, values) in zip(q.subfunctions, parts.items(), strict=True):
        part.interpolate(as_ufl(values)).rename(name)
    return q


noise = sspfire.smooth_modes(mesh, 24, length=0.05, diffusivity=1e-5)
if args.model == "plume":  # A warm bubble rises through a box.
    q = fields(vorticity=0, buoyancy=conditional((x - 0.5) ** 2 + (y - 0.2) ** 2 < 0.12**2, 1.0, 0.0))
    equation, until, shown = sspfire.Boussinesq(q, noise, diffusion=[3e-4, 1e-4], limiter="range"), 2.4, "buoyancy"
elif args.model == "thermal":  # Fronts of buoyancy roll up over ridges.
    q = fields(vorticity=sin(8 * pi * x) * sin(8 * pi * y) + 0.4 * cos(6 * pi * x), buoyancy=sin(2 * pi * y))
    flow = sspfire.ThermalQG(q, noise, bathymetry=cos(2 * pi * x) / 20, limiter="range")
    equation, until, shown = flow, 6.0, "buoyancy"
elif args.model == "layers":  # A sheared current breaks into baroclinic eddies, whose deformation radius is 1/40.
    q = fields(upper=sin(8 * pi * x + cos(2 * pi * y)) + cos(10 * pi * x + 2 * pi * y), lower=0)
    stretching = [[800, -800], [-800, 800]]
    flow = sspfire.LayeredQG(q, noise, stretching=stretching, beta=8, mean_flow=[0.05, 0], drag=0.8, limiter="range")
    equation, until, shown = flow, 30.0, "upper"
else:  # An elliptical patch of warm surface water sheds filaments.
    q = Function(V, name="buoyancy").interpolate(exp(-(((x - 0.5) / 0.16) ** 2) - ((y - 0.5) / 0.04) ** 2))
    equation, until, shown = sspfire.SurfaceQG(q, noise, limiter="range"), 3.0, "buoyancy"

stepper = sspfire.StochasticStepper(
    equation, sspfire.SSP104(), dt=until / 50, increments=sspfire.Normal(seed=0), members=args.members, substeps="auto"
)
stepper.run(args.until or until, outputs=[sspfire.ParaView(args.output / f"{args.model}.pvd", every=5)])

sspfire.plot_members(stepper, args.output / f"{args.model}.png", part=shown)
PETSc.Sys.Print(stepper.report(), f"\nSee {args.model}.png and {args.model}.pvd in {args.output}/")
