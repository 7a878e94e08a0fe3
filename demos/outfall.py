"""An outfall in a bay, with depth, diffusion and an uncertain rate of decay, in a current solved by Firedrake."""

from pathlib import Path

import numpy as np
from firedrake import *
from shared import bay_current, flags

import sspfire

args = flags(__doc__, degree=0, members=8, until=4 * 86400.0, dt=180.0)

mesh = sspfire.read_mesh(Path(__file__).parents[1] / "meshes" / "bay.msh")
x, y = SpatialCoordinate(mesh)
linear = FunctionSpace(mesh, "CG", 1)
depth = Function(linear, name="depth").interpolate(20 - 16 * y / 7000)

current = bay_current(depth)  # it has divergence, and crosses the coast
trial, test = TrialFunction(linear), TestFunction(linear)


def eddy(length: float) -> Function:
    """A stream function for the transport, which is zero on every boundary."""
    psi, spin = Function(linear), sin(x / Constant(length)) * cos(y / Constant(length)) * 8000 / Constant(length) ** 2
    solve(inner(grad(trial), grad(test)) * dx == spin * test * dx, psi, bcs=DirichletBC(linear, 0, "on_boundary"))
    return psi


q = Function(FunctionSpace(mesh, "DG", args.degree), name="effluent")
outfall = exp(-((x - 4800) ** 2 + (y - 5200) ** 2) / 250**2) / 3600
decay = Constant(0.0)
equation = sspfire.Transport(
    q,
    current,
    noise=[curl(eddy(length)) / depth for length in (350, 500, 800)],
    weight=depth,
    diffusion=2.0,
    source=outfall * (1 - q) - decay * q,
    walls=["coast", "offshore"],
    inflow={"west": 0},
    divergence="remove",
)
rates = np.geomspace(0.1, 3, args.members) / 86400
stepper = sspfire.StochasticStepper(
    equation,
    sspfire.SSP104(),
    args.dt,
    sspfire.TwoPoint(seed=0),
    args.members,
    parameters={decay: rates},
    substeps="auto",
)

stepper.run(args.until, outputs=[sspfire.ParaView(args.output / "outfall.pvd", every=80, fields=[depth, current])])
shown = np.unique(np.linspace(0, args.members - 1, 4).round().astype(int))
titles = [f"decay of {86400 * rates[k]:.2g} a day" for k in shown]
sspfire.plot_members([stepper.member(k) for k in shown], args.output / "outfall.png", bounds=(0, 1), titles=titles)
PETSc.Sys.Print(stepper.report(), f"\nSee outfall.png and outfall.pvd in {args.output}/")
