"""What a current for each member, a wind with stranding, and 100 probes cost beside a plain forecast."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import xarray as xr
from common import flags, seconds_a_call
from made_up_bay import write

import sspfire

args = flags(__doc__, members=16, refine=1, rounds=20)
warnings.simplefilter("ignore")


def forecast(source: Any, has_probes: bool = False, **options: Any) -> Any:
    """Return what runs a forecast for four more steps."""
    sea = sspfire.read_flow(source, layer="surface", refine=args.refine, **options)
    slick = sspfire.Release(sea.xy(3.11, 54.058), mass=1e4, radius=500)
    oil = sspfire.Transport(sea.tracer("oil"), sea, sspfire.Eddies(2, 800), releases=[slick])
    stepper = sspfire.StochasticStepper(oil, sspfire.SSP104(), 120, sspfire.Normal(0), args.members, substeps="auto")
    places = np.array(sea.xy(3.15, 54.055)) + np.random.default_rng(0).uniform(-1000, 1000, (100, 2))
    points, lines, areas = (dict(enumerate(each)) for each in np.split(places, [80, 90]))
    sections = {k: [each - 500, each + 500] for k, each in lines.items()}
    regions = {k: shapely.Point(each).buffer(500) for k, each in areas.items()}
    outputs = [sspfire.Probes(points=points, sections=sections, regions=regions)] if has_probes else []
    return lambda: stepper.run(stepper.t + 480, outputs)


with tempfile.TemporaryDirectory() as folder:
    write(path := Path(folder, "bay.nc"))
    bay = xr.load_dataset(path)
    scales = xr.DataArray(np.linspace(0.9, 1.1, args.members), dims="member")
    bay.assign({name: (bay[name] * scales).assign_attrs(bay[name].attrs) for name in ("ubar", "vbar")}).to_netcdf(
        ensemble := Path(folder, "ensemble.nc")
    )
    calls = {
        "a plain forecast": forecast(path),
        "a current for each member": forecast(ensemble, members="member"),
        "wind and stranding": forecast(path, wind=(2, 1)),
        "80 stations, 10 sections and 10 regions": forecast(path, has_probes=True),
    }
    # In each round all take the same steps, since the cost follows the tide. The first round compiles.
    totals = np.sum([[*seconds_a_call(calls, rounds=1, each=0).values()] for _ in range(args.rounds + 1)][1:], axis=0)
for name, seconds in zip(calls, totals, strict=True):
    print(f"{name}: {seconds / totals[0]:.2f}")
