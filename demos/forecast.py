"""From an ocean model's NetCDF file to a map of risk. Without --file, it makes up a bay with a tide and flats.

The leak's rate is known only roughly, and is learnt from a table of buoys: the bay's own, or that of --buoys.
"""

from pathlib import Path

import made_up_bay
import numpy as np
from firedrake import *
from shared import flags

import sspfire

model = {"refine": 1, "members": 32, "hours": 24.0, "dt": 600.0, "diffusivity": 5.0}
args = flags(__doc__, file="", at="", buoys="", sigma=2e-4, above=2e-4, **model)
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

rate = Constant(1.0)  # kg/s
leak = sspfire.Release(place, rate=rate, end=min(until, 6 * 3600))
eddies = sspfire.Eddies(args.diffusivity, length=3 * width, fill=True)
oil = sspfire.Transport(q, sea, eddies, limiter="range", releases=[leak])
guesses = {rate: np.random.default_rng(0).lognormal(0, 0.7, args.members)}
stepper = sspfire.StochasticStepper(
    oil, sspfire.SSP104(), args.dt, sspfire.Normal(0), args.members, parameters=guesses, substeps="local"
)
reached = sspfire.Exposure(above=args.above)
files = sspfire.NetCDF(args.output / "forecast.nc", every=6), sspfire.ParaView(args.output / "forecast.pvd", every=6)
if table := args.buoys or (
    not (args.file or args.at) and args.members > 1 and Path(__file__).with_name("bay_buoys.csv")
):
    readings = sspfire.read_observations(table, sigma=args.sigma, start=stepper.start, crs=sea.crs)
    tracker = sspfire.KalmanFilter(stepper, radius=12 * width, learn=[rate])
    tracker.run([each for each in readings if each.t <= until], outputs=[reached, *files])
    tracker.diagnostics.plot(args.output / "forecast_scores.png")
stepper.run(until, outputs=[reached, *files])

sspfire.plot_map(reached.probability(), args.output / "forecast.png", points={"leak": place})
low, high = np.quantile(stepper.parameters[rate], [0.05, 0.95])
PETSc.Sys.Print(sea, f"\n{stepper.report()}\nThe leak's rate is {low:.2g} to {high:.2g} kg/s in nine members of ten.")
PETSc.Sys.Print(f"See forecast.png, forecast.nc and forecast.pvd in {args.output}/")
