"""A small tidal basin with a shoal that dries, as models with each kind of vertical coordinate would write it."""

import numpy as np
import xarray as xr

PERIOD = 43200
X, Y, TIMES = 500 * (np.arange(12) + 0.5), 500 * (np.arange(7) + 0.5), np.arange(9) * PERIOD / 8


def bed(x, y, shoal=10.5):
    return 12 - x / 2000 - shoal * np.exp(-((x - 4200) ** 2 + (y - 1700) ** 2) / 800**2)


def profile(sigma):
    """The shape of the exchange flow, which has no mean."""
    return 2 * sigma + 1


def basin(kind="sigma", shear=0.1, shoal=10.5, count=16, diffusivity=None):
    """The sea lies to the west. `kind` is "sigma", "top first", "s", "z" or "mean"."""
    x, y = np.meshgrid(X, Y)
    phase = 2 * np.pi * TIMES[:, None, None] / PERIOD
    h, zeta = bed(x, y, shoal), 1.2 * np.sin(phase) + 0 * x
    mean = -1.2 * 2 * np.pi / PERIOD * np.cos(phase) * (x - 6000) / np.maximum(h + zeta, 3)
    middles, others = (np.arange(count) + 0.5) / count - 1, {}
    level = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: level eta: zeta depth: h"}
    middles = middles[::-1] if kind == "top first" else middles
    sigma = middles[:, None, None]
    if kind == "s":
        level = {
            "standard_name": "ocean_s_coordinate_g2",
            "formula_terms": "s: level C: C eta: zeta depth: h depth_c: hc",
        }
        others = {"C": ("level", -(middles**2)), "hc": 2.0}
        sigma = (2 * sigma - h * sigma**2) / (2 + h)
    elif kind == "z":
        middles, level = 0.25 + 0.5 * np.arange(25), {"standard_name": "depth", "positive": "down", "units": "m"}
        sigma = np.where(middles[:, None, None] - 0.25 < h, -middles[:, None, None] / h, np.nan)
    u = mean[:, None] + shear * profile(sigma) * np.sin(np.pi * x / 6000)
    axes = ("time", "level", "y", "x")
    u, axes, prefix = (mean, ("time", "y", "x"), "barotropic_") if kind == "mean" else (u, axes, "")
    variables = {
        "u": (axes, u, {"standard_name": prefix + "sea_water_x_velocity", "units": "m s-1"}),
        "v": (axes, 0 * u, {"standard_name": prefix + "sea_water_y_velocity", "units": "m s-1"}),
        "zeta": (("time", "y", "x"), zeta, {"standard_name": "sea_surface_height_above_geoid", "units": "m"}),
        "h": (("y", "x"), h, {"standard_name": "sea_floor_depth_below_geoid", "units": "m"}),
    }
    if diffusivity:
        attributes = {"standard_name": "ocean_vertical_tracer_diffusivity", "units": "m2 s-1"}
        variables["mixing"] = axes, diffusivity(sigma) + 0 * u, attributes
    coordinates = {
        "time": np.datetime64("2026-03-01", "s") + TIMES.astype(int),
        "level": ("level", middles, level),
        **{a: (a, at, {"standard_name": f"projection_{a}_coordinate", "units": "m"}) for a, at in (("x", X), ("y", Y))},
    }
    return xr.Dataset(variables | others, coordinates)
