"""From an ocean model's NetCDF file to a map of risk. Without --file, it makes up a bay with a tide and flats."""

import made_up_bay
import numpy as np
from firedrake import *
from shared import flags

import sspfire

args = flags(__doc__, file="", at="", refine=1, members=32, hours=24.0, dt=600.0, diffusivity=5.0, above=2e-4)
if not args.file and COMM_WORLD.rank == 0:
    made_up_bay.write(args.output / "bay.nc")

sea = sspfire.read_flow(args.file or args.output / "bay.nc", refine=args.refine)
q = sea.tracer("oil")
area = assemble(1 * dx(sea.mesh))
width = (assemble(CellVolume(sea.mesh) * dx) / area) ** 0.5
if args.at or not args.file:
    place = sea.xy(*map(float, (args.at or "3.17,54.066").split(",")))
else:  # the centre of the cell nearest the middle
    mine = Function(VectorFunctionSpace(sea.mesh, q.ufl_element())).interpolate(SpatialCoordinate(sea.mesh))
    centres = np.vstack(COMM_WORLD.allgather(mine.dat.data_ro))
    place = centres[np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()]
times = sea.velocity.times
covered = (times[-1] - times[0]) / (1 if sea.dates is None else np.timedelta64(1, "s"))
until = min(3600 * args.hours, covered or np.inf)

leak = sspfire.Release(place, rate=2.0, end=until / 4)
oil = sspfire.Transport(q, sea, sspfire.Eddies(args.diffusivity, length=3 * width), releases=[leak])
stepper = sspfire.StochasticStepper(oil, sspfire.SSP104(), args.dt, sspfire.Normal(0), args.members, substeps="local")
reached = sspfire.Exposure(above=args.above)
files = sspfire.NetCDF(args.output / "forecast.nc", every=6), sspfire.ParaView(args.output / "forecast.pvd", every=6)
stepper.run(until, outputs=[reached, *files])

sspfire.plot_map(reached.probability(), args.output / "forecast.png", points={"leak": place})
PETSc.Sys.Print(sea, f"\n{stepper.report()}\nSee forecast.png, forecast.nc and forecast.pvd in {args.output}/")
