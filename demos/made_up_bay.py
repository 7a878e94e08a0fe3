"""Write what an ocean model might give for a made-up bay: two days of a tide, over flats that dry."""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse
import xarray as xr
from scipy.sparse.linalg import spsolve

ROWS, COLUMNS, WIDTH = 48, 72, 250.0  # cells, and their size in metres
FREQUENCY, AMPLITUDE = 2 * np.pi / 44712, 1.6  # of the tide M2


def bed_depth(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """In metres, at x and y in kilometres. The sea lies to the west, behind a spit with one inlet."""
    reach = np.hypot((x - 10.5) / 6.6, (y - 6 - 0.8 * np.sin(x / 1.7)) / 4.7)
    channel = 7 * np.exp(-(((y - 6 - 1.3 * np.sin((x - 4.5) / 2.3)) / 0.8) ** 2)) * np.clip((16 - x) / 8, 0, 1)
    bay = 2.5 - 4.1 * reach**2 + channel - 6 * np.exp(-((x - 9.5) ** 2 + (y - 3.9) ** 2) / 0.8)
    return np.maximum(bay, 5 * (3.4 - x + 0.4 * np.cos(y / 1.5)))


def current(depth: np.ndarray, rise: float, slope: float) -> list[np.ndarray]:
    """Friction balances the surface's slope, and what flows into a cell raises it. The sea has a slope of its own."""
    ease = np.maximum(depth, 0.02).ravel() ** 1.5
    cell = np.arange(depth.size).reshape(depth.shape)
    pairs = [(cell[:, :-1].ravel(), cell[:, 1:].ravel()), (cell[:-1].ravel(), cell[1:].ravel())]
    first, second = np.hstack(pairs)
    links = scipy.sparse.coo_matrix((np.minimum(ease[first], ease[second]), (first, second)), (depth.size,) * 2)
    is_sea = np.isin(cell, [*cell[:, 0], *cell[0], *cell[-1]]).ravel() & (depth.ravel() > 0)
    matrix = scipy.sparse.csgraph.laplacian(links + links.T) + scipy.sparse.diags(1e6 * is_sea)
    level = spsolve(
        matrix.tocsc(), 1e6 * is_sea * slope * (cell // COLUMNS).ravel() - rise * WIDTH * (depth > 0).ravel()
    )
    fluxes = [np.minimum(ease[a], ease[b]) * (level[a] - level[b]) for a, b in pairs]
    east = np.pad(fluxes[0].reshape(ROWS, -1), ((0, 0), (1, 1)), "edge")
    north = np.pad(fluxes[1].reshape(-1, COLUMNS), ((1, 1), (0, 0)), "edge")
    centred = east[:, 1:] + east[:, :-1], north[1:] + north[:-1]
    return [np.where(depth > 0, each / 2 / np.maximum(depth, 0.2), 0) for each in centred]


def write(path: Path, layers: int = 0) -> None:
    """With `layers`, the current is slower at the bed, and has an estuary's exchange: out above, and in below."""
    x, y = (WIDTH * (np.arange(count) + 0.5) / 1000 for count in (COLUMNS, ROWS))
    bed = bed_depth(*np.meshgrid(x, y))
    bed[bed < 0.1 - AMPLITUDE] = np.nan  # land
    seconds = 3600 * np.arange(49)
    levels, rises = AMPLITUDE * np.sin(FREQUENCY * seconds), AMPLITUDE * FREQUENCY * np.cos(FREQUENCY * seconds)
    depths = np.nan_to_num(bed + levels[:, None, None])
    u, v = np.swapaxes(
        [current(depth, rise, -0.04 - 200 * rise) for depth, rise in zip(depths, rises, strict=True)], 0, 1
    )

    def field(values: np.ndarray, name: str, units: str) -> tuple:
        return (
            ("time", "sigma", "lat", "lon") if values.ndim == 4 else ("time", "lat", "lon")[-values.ndim :],
            (values + 0 * bed).astype("f4"),
            {"standard_name": name, "units": units},
        )

    variables = {
        "ubar": field(u, "barotropic_eastward_sea_water_velocity", "m s-1"),
        "vbar": field(v, "barotropic_northward_sea_water_velocity", "m s-1"),
        "zeta": field(levels[:, None, None], "sea_surface_height_above_geoid", "m"),
        "h": field(bed, "sea_floor_depth_below_geoid", "m"),
    }
    axes: dict = {
        "time": np.datetime64("2026-03-01", "s") + seconds,
        "lat": ("lat", 54 + y / 111.3, {"units": "degrees_north"}),
        "lon": ("lon", 3 + x / 65.5, {"units": "degrees_east"}),
    }
    if layers:
        sigma = (np.arange(layers)[:, None, None] + 0.5) / layers - 1
        shape, exchange = 8 / 7 * (1 + sigma) ** (1 / 7), -0.004 * depths.clip(0, 10)[:, None] * (2 * sigma + 1)
        shape /= shape.mean()
        attributes = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: sigma eta: zeta depth: h"}
        axes["sigma"] = "sigma", sigma.ravel(), attributes
        friction_speed = 0.05 * np.hypot(u, v) + 1e-3
        mixing = 0.4 * (friction_speed * depths)[:, None] * -sigma * (1 + sigma)
        variables |= {
            "u": field(u[:, None] * shape + exchange, "eastward_sea_water_velocity", "m s-1"),
            "v": field(v[:, None] * shape, "northward_sea_water_velocity", "m s-1"),
            "kappa": field(mixing / 10, "ocean_vertical_tracer_diffusivity", "m2 s-1"),  # damped by stratification
        }
    path.parent.mkdir(parents=True, exist_ok=True)
    xr.Dataset(variables, axes, {"title": "A made-up bay", "Conventions": "CF-1.9"}).to_netcdf(path, engine="netcdf4")


if __name__ == "__main__":
    write(Path(sys.argv[1] if len(sys.argv) > 1 else "results/bay.nc"))
