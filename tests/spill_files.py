"""A straight coast and a sea, as a small file in a UTM zone, and a wind on another grid in degrees."""

import firedrake as fd
import numpy as np
import pyproj
import xarray as xr

import sspfire

CRS, WEST, SOUTH, WIDTH = "EPSG:32631", 500_000.0, 6_000_000.0, 500.0
START = np.datetime64("2026-03-01", "s")
TO_DEGREES = pyproj.Transformer.from_crs(CRS, "EPSG:4326", always_xy=True)


def at(x, y):
    """The mesh's coordinates of a place in kilometres from the south-west corner."""
    return WEST + 1000 * np.asarray(x, dtype=float), SOUTH + 1000 * np.asarray(y, dtype=float)


def sea(current=lambda x, y, t: (0.0, 0.1), columns=24, rows=20, hours=range(0, 49, 6), width=WIDTH, depth=None):
    """The last two columns are land. `current` takes kilometres and hours."""
    x, y, t = width * (np.arange(columns + 2) + 0.5), width * (np.arange(rows) + 0.5), np.array(hours)
    land = np.where(np.arange(columns + 2) < columns, np.zeros((len(t), rows, 1)), np.nan)
    arguments = x / 1000, y[:, None] / 1000, t[:, None, None]
    kind = "barotropic_" if depth else ""
    variables = {
        name: (("time", "y", "x"), values + land, {"standard_name": f"{kind}sea_water_{axis}_velocity", "units": "m/s"})
        for name, axis, values in zip("uv", "xy", current(*arguments), strict=True)
    }
    if depth:
        attributes = {"standard_name": "sea_floor_depth_below_sea_surface", "units": "m"}
        variables["h"] = ("time", "y", "x"), depth(*arguments) + land, attributes
    axes = {
        a: (a, v, {"standard_name": f"projection_{a}_coordinate", "units": "m"})
        for a, v in (("x", WEST + x), ("y", SOUTH + y))
    }
    return xr.Dataset(variables, axes | {"time": START + 3600 * t})


def gyre(x, y, t):
    """A current that turns, converges a little, and changes with time."""
    u = 0.12 * np.sin(np.pi * x / 12) * np.cos(np.pi * y / 10) + 0.04 * np.sin(np.pi * x / 12) * np.sin(t / 4)
    return u, 0.05 - 0.1 * np.cos(np.pi * x / 12) * np.sin(np.pi * y / 10)


def wind_file(wind=lambda lon, lat, t: (8.0, 0.0), hours=range(0, 49, 12), lon=(2.5, 3.6)):
    lon, lat, t = np.arange(*lon, 0.25), np.arange(54.75, 53.6, -0.25), np.array(hours)
    values = (each + np.zeros((len(t), len(lat), len(lon))) for each in wind(lon, lat[:, None], t[:, None, None]))
    variables = {
        name: (("time", "lat", "lon"), each, {"units": "m s**-1"})
        for name, each in zip(("u10", "v10"), values, strict=True)
    }
    axes = {"lon": ("lon", lon, {"units": "degrees_east"}), "lat": ("lat", lat, {"units": "degrees_north"})}
    return xr.Dataset(variables, axes | {"time": START + 3600 * t})


def read(source=None, **options):
    return sspfire.read_flow(sea() if source is None else source, crs=CRS, **options)


def blob(flow, x=6, y=4, radius=1.2, **options):
    east, north = (fd.SpatialCoordinate(flow.mesh) - fd.Constant(at(x, y))) / (1000 * radius)
    return flow.tracer("oil", **options).interpolate(fd.exp(-(east**2) - north**2))


def mass(q):
    return fd.assemble(q * fd.dx)
