"""One known flow, written as various ocean models would write it."""

import firedrake as fd
import numpy as np
import pyproj
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

HOURS = np.array([0.0, 1, 2.5, 4])
DATES = np.datetime64("2024-10-28T03:00") + (HOURS * 3600).astype("timedelta64[s]")
GEOD = pyproj.Geod(ellps="WGS84")
LON, LAT = -125.0, 48.0
EAST, NORTH = ({"standard_name": f"{way}ward_sea_water_velocity", "units": "m s-1"} for way in ("east", "north"))
ALONG = [{"standard_name": f"sea_water_{axis}_velocity", "units": "meter second-1"} for axis in "xy"]
UTM = pyproj.CRS(32610)


def known(lon, lat, hours=HOURS, middle=LON):
    """[east or north, time, ...]"""
    x, y, t = (lon - middle + 180) % 360 - 180, lat - LAT, np.reshape(hours, (-1, *[1] * np.ndim(lon)))
    return np.array([0.3 + 0.2 * y + 0.1 * x + 0.02 * t, -0.2 + 0.15 * x - 0.01 * t + 0 * y])


def clock(name="time"):
    return name, HOURS + 3, {"units": "hours since 2024-10-28 00:00:00"}


def regular(middle=LON, lon=None):
    lon, lat = middle + np.arange(-6, 7) / 20 if lon is None else lon, LAT + np.arange(-5, 6) / 25
    u, v = known(*np.meshgrid(lon, lat), middle=middle)
    axes = {
        "time": clock(),
        "lon": ("lon", lon, {"units": "degrees_east"}),
        "lat": ("lat", lat, {"units": "degrees_north"}),
    }
    return xr.Dataset({"uo": (("time", "lat", "lon"), u, EAST), "vo": (("time", "lat", "lon"), v, NORTH)}, axes)


def turned(u, v, angle):
    """East and north, as along axes that are turned anticlockwise."""
    return u * np.cos(angle) + v * np.sin(angle), v * np.cos(angle) - u * np.sin(angle)


def in_projection(crs, x, y):
    """Longitude, latitude, and the angle of the x axis."""
    back = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    lon, lat = back(x, y)
    return lon, lat, np.radians(90 - GEOD.inv(lon, lat, *back(x + (1e-5 if crs.is_geographic else 1), y))[0])


def projected(crs=UTM, step=3000, units="km"):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(LON, LAT)
    x, y = x + step * np.arange(-7, 8), y + step * np.arange(-6, 7)
    lon, lat, angle = in_projection(crs, *np.meshgrid(x, y))
    pair = turned(*known(lon, lat), angle)
    fields = {
        n: (("time", "Y", "X"), c, a | {"grid_mapping": "crs"}) for n, c, a in zip("uv", pair, ALONG, strict=True)
    }
    names = ("grid_longitude", "grid_latitude") if crs.is_geographic else [f"projection_{a}_coordinate" for a in "xy"]
    scale = 1000 if units == "km" else 1
    axes = {
        a: (a, c / scale, {"standard_name": n, "units": units}) for a, c, n in zip("XY", (x, y), names, strict=True)
    }
    mapping = {key: value for key, value in crs.to_cf().items() if key != "crs_wkt"}
    return xr.Dataset(fields | {"crs": ((), 0, mapping)}, axes | {"time": clock()})


def roms(cut=False, coordinates=True, layers=0):
    """Staggered, on a grid that is turned by 30 degrees. With layers, the known flow is their mean."""
    plane = pyproj.CRS(proj="omerc", lonc=LON, lat_0=LAT, alpha=-30, gamma=0, datum="WGS84")
    data = {}
    for point, di, dj in (("rho", 0, 0), ("u", 0.5, 0), ("v", 0, 0.5)):
        i, j = (np.arange(-7, 8 - (bool(shift) and not cut)) + shift for shift in (di, dj))
        lon, lat, angle = in_projection(plane, *np.meshgrid(3000 * i, 3000 * j))
        axes = f"eta_{point}", f"xi_{point}"
        if point == "rho" or coordinates:
            data |= {f"lon_{point}": (axes, lon), f"lat_{point}": (axes, lat)}
        if point == "rho":
            data |= {"h": (axes, 40 + 0 * lon, {"units": "meter"}), "mask_rho": (axes, 1 + 0 * lon)}
            data["zeta"] = ("ocean_time", *axes), np.zeros((len(HOURS), *lon.shape))
            continue
        values = turned(*known(lon, lat), angle)[point == "v"]
        if not layers:
            data[f"{point}bar"] = ("ocean_time", *axes), values, {"units": "meter second-1"}
            continue
        s = np.linspace(-1, 0, layers + 1)
        shares = np.diff((10 * s + 40 * s**3) / 50)
        profile = np.arange(1, layers + 1) / (shares @ np.arange(1, layers + 1))
        data[point] = ("ocean_time", "s_rho", *axes), values[:, None] * profile[:, None, None], {"units": "m/s"}
        data |= {"s_w": ("s_w", s), "Cs_w": ("s_w", s**3), "hc": ((), 10.0), "Vtransform": ((), 2)}
        data["s_rho"] = "s_rho", (s[1:] + s[:-1]) / 2, {"standard_name": "ocean_s_coordinate_g2"}
    return xr.Dataset(data, {"ocean_time": clock("ocean_time")})


def with_levels():
    """Fixed levels, of which the deepest lies below the bed."""
    data = regular()
    profile = xr.DataArray([2, 1.5, 0.5, np.nan], {"depth": ("depth", [5.0, 15, 35, 65], {"positive": "down"})})
    for name in ("uo", "vo"):  # the layers are 10, 15 and 15 thick
        data[name] = (data[name] * profile / 1.25).assign_attrs(data[name].attrs)
    return data.assign(
        deptho=(("lat", "lon"), np.full((11, 13), 40.0), {"standard_name": "sea_floor_depth_below_geoid"})
    )


def nodes_and_triangles():
    lon, lat = (each.ravel() for each in np.meshgrid(LON + np.arange(-6, 7) / 20, LAT + np.arange(-5, 6) / 25))
    is_inner = (abs(lon - LON) < 0.29) & (abs(lat - LAT) < 0.19)
    lon = lon + 0.008 * np.sin(np.arange(len(lon)) ** 2) * is_inner
    return lon, lat, Delaunay(np.column_stack([lon, lat])).simplices


def ugrid(location="node", polygons=False):
    lon, lat, faces = nodes_and_triangles()
    if polygons:  # squares, and one row of triangles
        k = np.arange(len(lon)).reshape(11, 13)
        squares = np.stack([k[:-1, :-1], k[:-1, 1:], k[1:, 1:], k[1:, :-1]], axis=-1).reshape(-1, 4)
        halves = np.vstack([squares[:12, [0, 1, 2]], squares[:12, [0, 2, 3]]])
        faces = np.vstack([squares[12:], np.pad(halves, ((0, 0), (0, 1)), constant_values=-1)])
    centres = [(each[faces] * (faces >= 0)).sum(axis=1) / (faces >= 0).sum(axis=1) for each in (lon, lat)]
    u, v = known(*(centres if location == "face" else (lon, lat)))
    topology = {"cf_role": "mesh_topology", "node_coordinates": "nx ny", "face_node_connectivity": "corners"}
    data = {
        "topology": ((), 0, topology),
        "corners": (("face", "most"), np.where(faces < 0, -999, faces + 1), {"start_index": 1, "_FillValue": -999}),
        "nx": ("node", lon, {"standard_name": "longitude"}),
        "ny": ("node", lat, {"standard_name": "latitude"}),
        "a": (("time", location), u, EAST),
        "b": (("time", location), v, NORTH),
    }
    return xr.Dataset(data, {"time": clock()})


def fvcom():
    lon, lat, faces = nodes_and_triangles()
    levels = np.array([0, -0.1, -0.4, -1.0])[:, None] + 0 * lon
    u, v = known(lon[faces].mean(axis=1), lat[faces].mean(axis=1))[:, :, None] * np.array([[2.5], [1.5], [0.5]])
    data = {
        "nv": (("three", "nele"), faces.T + 1),
        "lon": ("node", lon % 360),
        "lat": ("node", lat),
        "x": ("node", 0 * lon),
        "y": ("node", 0 * lon),
        "h": ("node", 40 + 0 * lon),
        "zeta": (("time", "node"), np.zeros((len(HOURS), len(lon)))),
        "siglev": (("siglev", "node"), levels),
        "siglay": (("siglay", "node"), (levels[1:] + levels[:-1]) / 2),
        "u": (("time", "siglay", "nele"), u),
        "v": (("time", "siglay", "nele"), v),
    }
    days = ((DATES - np.datetime64("2013-01-01")) / np.timedelta64(1, "D")).astype("f4")
    return xr.Dataset(data, {"time": ("time", days, {"units": "days since 2013-01-01"})})


def adcirc():
    lon, lat, faces = nodes_and_triangles()
    u, v = known(lon, lat)
    data = {
        "element": (("nele", "nvertex"), faces + 1),
        "x": ("node", lon, {"units": "degrees_east"}),
        "y": ("node", lat, {"units": "degrees_north"}),
        "depth": ("node", 40 + 0 * lon),
        "nbdv": ("neta", np.flatnonzero(lon < LON - 0.299) + 1),
        "u-vel": (("time", "node"), u),
        "v-vel": (("time", "node"), v),
    }
    seconds = "time", 3600 * HOURS, {"units": "seconds since 2024-10-27 21:00:00 -6:00"}
    return xr.Dataset(data, {"time": seconds})


def assert_is_known(flow, tolerance=2e-4, record=2, middle=LON, reach=(0.17, 0.1), factor=1):
    """By where each point moves in ten seconds, which no projection changes."""
    velocity = flow.velocity.at(flow.velocity.times[record])
    places = fd.Function(velocity.function_space()).interpolate(flow.mesh.coordinates).dat.data_ro
    lon, lat = flow.lonlat(*places.T)
    azimuth, _, distance = GEOD.inv(lon, lat, *flow.lonlat(*(places + 10 * velocity.dat.data_ro).T))
    found = distance / 10 * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
    is_inner = (abs((lon - middle + 180) % 360 - 180) < reach[0]) & (abs(lat - LAT) < reach[1])
    assert is_inner.sum() > 10
    assert_allclose(found[:, is_inner], factor * known(lon, lat, middle=middle)[:, record, is_inner], atol=tolerance)


def boundary_faces(flow, name):
    return len(flow.mesh.exterior_facets.subset(flow.mesh.boundary_tags[name]).indices)


def on_turned_grid(degrees, right=0.0, up=0.0, shape=(13, 15)):
    """Return the longitudes, latitudes and angles of points 3 km apart, shifted by so many cells from the centres."""
    plane = pyproj.CRS(proj="omerc", lonc=LON, lat_0=LAT, alpha=-degrees or 1e-9, gamma=0, datum="WGS84")
    rows, columns = (
        np.arange(size) - middle + shift for size, middle, shift in zip(shape, (6, 7), (up, right), strict=True)
    )
    return in_projection(plane, *np.meshgrid(3000 * columns, 3000 * rows))


def c_grid(degrees, side=0.5, extra=0):
    """Return the known flow on a turned C grid, as (lon, lat) by point and the two components.

    The faces lie to that `side` of the centres, and each component has `extra` more of them along its own axis.
    """
    places = {
        "t": on_turned_grid(degrees),
        "u": on_turned_grid(degrees, right=side, shape=(13, 15 + extra)),
        "v": on_turned_grid(degrees, up=side, shape=(13 + extra, 15)),
    }
    u, v = (turned(*known(*places[point][:2]), places[point][2])[k] for k, point in enumerate("uv"))
    return {point: each[:2] for point, each in places.items()}, u, v
