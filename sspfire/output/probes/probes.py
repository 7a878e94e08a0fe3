"""The output that records time series at stations, through sections and in regions."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ...aliases import Expr
from ...checks import whole_number
from ...files import replace_file, unfinished, write_csv
from ...mesh.functions import FunctionUnknown
from ...mesh.geography import LONLAT, crs_of, transformed
from ...parallel import together
from ...stepping.monitors import Hooks, Output
from ...stepping.run import Run
from ...stepping.stepper import StochasticStepper, run_of
from ..overwriting import claim
from ..quantities import is_in_seconds
from .readings import Readings

_MEANINGS = {
    "value": "value at the station",
    "crossed": "amount that has crossed the section",
    "inside": "amount in the water within the region",
    "deposited": "amount that has stranded within the region",
}


class Probes(Output):
    """An output of every member's time series: at stations, through sections, and within regions.

    Each kind of place is a dict by name, or the path of a vector file, whose features are named by its column "name".
    A dict holds coordinates on the mesh, Shapely geometries, or paths. A checkpoint keeps the series so far.

    Example:
        beaches = sspfire.Probes(points={"pier": (1200, 800)}, regions="beaches.geojson")
        stepper.run(until=86_400, outputs=[beaches])
        beaches.save("beaches.csv")

    Args:
        points: stations, at which q is read. One that lies just ashore takes the nearest water, with a warning.
        sections: lines, across which the solver's own fluxes are added up. What goes from a line's left to its right
            is positive, and so is what enters a closed line or a polygon.
        regions: polygons, in which the mass of the cells and what has stranded are added up. A cell is inside if its
            centre is.
        of: the name or the index of one part of q. For the stations it may also be a UFL expression in q, a
            constraint, "velocity", "streamfunction", or for ShallowWater "level", "speed" or "hazard".
        every: the steps between rows. The end of a run always gets one.
    """

    def __init__(
        self, *, points: Any = None, sections: Any = None, regions: Any = None, of: Expr | str | int | None = None,
        every: int = 1,
    ) -> None:  # fmt: skip
        self._places = [None if isinstance(each, dict) and not each else each for each in (points, sections, regions)]
        if all(each is None for each in self._places):
            raise ValueError('Probes need points, sections or regions, as in Probes(points={"pier": (1200, 800)}).')
        self._of = of
        self._every = whole_number("every", every)
        self._run: Run | None = None

    def __call__(self, stepper: StochasticStepper) -> None:
        if stepper.step % self._every == 0 or self._run is not run_of(stepper):
            self._record(stepper)

    def _hooks(self) -> Hooks:
        return Hooks(self._start, self, self._record, every=self._every)

    def dataset(self) -> Any:
        """Return an xarray Dataset of `value` by point, `crossed` by section, and `inside` and `deposited` by region.

        Each also has the dimensions `time` and `member`, and `variable` if there are several. `time` holds dates if
        the run has them, and `t` the stepper's time.
        """
        import xarray as xr

        run = self._seen()
        rows = np.array(run.logs[self._readings.key])
        times, values = rows[:, 0], rows[:, 2:]
        dates = [run.engine.calendar.date(t) for t in times]
        coordinates: dict[str, Any] = {"time": times if dates[0] is None else np.array(dates, dtype="datetime64[ns]")}
        coordinates |= {"t": ("time", times), "member": np.arange(run.team.count)} | self._stations(run)
        variables = {}
        for key, (dimension, names, parts, units) in self._readings.quantities.items():
            own, values = np.hsplit(values, [len(names) * len(parts) * run.team.count])
            array = xr.DataArray(
                own.reshape(len(times), len(names), len(parts), -1).transpose(0, 3, 1, 2),
                {dimension: names, "variable": parts},
                ("time", "member", dimension, "variable"),
                attrs={"long_name": _MEANINGS[key]} | ({"units": units} if units else {}),
            )
            variables[key] = array if len(parts) > 1 else array.squeeze("variable", drop=True).assign_attrs(of=parts[0])
        return xr.Dataset(variables, coordinates)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the series. The first rank writes.

        Args:
            path: a .nc file for the Dataset, or a .csv file with a row for each time, member, place and quantity.
        """
        run, path = self._seen(), Path(path)
        if path.suffix.lower() not in (".csv", ".nc"):
            raise ValueError(f"Probes save a .csv or a .nc file, not {path.name}. For a picture, use plot.")
        claim(run, path, "Probes")
        with together(run.team.world):
            if run.team.speaks and path.suffix.lower() == ".csv":
                write_csv(path, _columns(self.dataset()))
            elif run.team.speaks:
                self.dataset().to_netcdf(partial := unfinished(path), engine="netcdf4")
                replace_file(partial, path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw each series as its mean over the members, within the band from 5% to 95% of them.

        The first rank saves and returns the figure.

        Args:
            path: a file to save it in.
        """
        from .plot import draw_series

        with together((run := self._seen()).team.world):
            return draw_series(self.dataset(), is_in_seconds(run), path) if run.team.speaks else None

    def _start(self, stepper: StochasticStepper) -> None:
        """Record the first row, unless the run goes on from where an earlier one was stopped between two rows."""
        run = self._attach(stepper)
        if stepper.step % self._every == 0 or not run.logs.get(self._readings.key):
            self._record(stepper)

    def _attach(self, stepper: StochasticStepper) -> Run:
        if self._run is not (run := run_of(stepper)):
            self._readings = Readings(run, self._of, *self._places)
            self._run = run
        self._readings.follow()
        return run

    def _record(self, stepper: StochasticStepper) -> None:
        rows = self._attach(stepper).logs.setdefault(self._readings.key, [])
        while rows and rows[-1][1] >= stepper.step:  # A second run starts on a recorded step.
            rows.pop()
        rows.append(np.concatenate([[stepper.t, stepper.step], self._readings.read()]))

    def _seen(self) -> Run:
        if not self._run or not self._run.logs.get(self._readings.key):
            raise ValueError(
                "These Probes have seen no run. Give them to one, as in stepper.run(until, outputs=[them])."
            )
        return self._run

    def _stations(self, run: Run) -> dict[str, Any]:
        assert isinstance(run.unknown, FunctionUnknown)
        points, crs = self._readings.points.T, crs_of(run.unknown.mesh)
        axes = dict(zip("xyz", points, strict=False))
        axes |= dict(zip(("lon", "lat"), transformed(crs, LONLAT, *points[:2]), strict=True)) if crs else {}
        return {name: ("point", values) for name, values in axes.items() if points.size}


def _columns(dataset: Any) -> dict[str, list[Any]]:
    """Return a Dataset as a long table."""
    names = "time", "t", "member", "place", "quantity", "variable", "value", "units"
    columns: dict[str, list[Any]] = {name: [] for name in names}
    is_dated = dataset.time.dtype.kind == "M"
    times = np.datetime_as_string(dataset.time.values, "s", "UTC") if is_dated else dataset.time.values
    for key, array in dataset.data_vars.items():
        values = array.values.reshape(*array.shape[:3], -1)
        variables = array["variable"].values if array.ndim > 3 else np.array([array.attrs["of"]])
        when, member, place, variable = np.indices(values.shape).reshape(4, -1)
        texts = [np.full(len(when), each) for each in (key, array.attrs.get("units", ""))]
        listed = times[when], dataset.t.values[when], member, array[array.dims[2]].values[place], texts[0]
        for name, own in zip(names, (*listed, variables[variable], values.ravel(), texts[1]), strict=True):
            columns[name] += own.tolist()
    return columns
