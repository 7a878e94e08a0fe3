"""One known flow is written with random combinations of the traits that files have, and is read back."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import ocean_files as files
import pytest
import xarray as xr
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from ocean_files import ALONG, DATES, EAST, HOURS, LAT, LON, NORTH, assert_is_known, known

from sspfire import read_flow

pytestmark = pytest.mark.filterwarnings("error:read_flow")
UNITS = {"m s-1": 1, "cm/s": 0.01, "knots": 1852 / 3600, "km.h-1": 1 / 3.6, "ms-1": 1, "ft s**-1": 0.3048}
CLOCKS = {
    "hours": (HOURS + 3, {"units": "hours since 2024-10-28"}),
    "single precision": ((4318 + (HOURS + 3) / 24).astype("f4"), {"units": "days since 2013-01-01 00:00:00"}),
    "slashes and a zone": (60 * HOURS, {"units": "minutes since 2024/10/27 21:00 -06:00"}),
    "Julian": (3600 * HOURS, {"units": "seconds since 2024-10-15 03:00:00", "calendar": "julian"}),
    "made a day before": (HOURS + 3, {"units": "hours since 2024-10-27", "standard_name": "forecast_reference_time"}),
}
SHARES, PROFILE = np.array([0.2, 0.3, 0.5]), np.array([2, 1, 0.6])  # from the top down, with a mean of 1


@dataclass(frozen=True)
class Traits:
    grid: str
    is_along_grid: bool
    units: str
    land: str
    layers: str | None
    is_bottom_first: bool
    is_bed_a_height: bool
    clock: str
    is_split: bool
    is_transposed: bool
    is_classic: bool


TRAITS = st.builds(
    Traits,
    st.sampled_from(["regular", "projected", "curvilinear", "staggered", "SGRID", "nodes from 0", "faces from 1"]),
    st.booleans(),
    st.sampled_from(list(UNITS)),
    st.sampled_from(["NaN", "packed", "valid_range", "packed valid_range", "undeclared", "flags", "land_binary_mask"]),
    st.sampled_from([None, "depths", "heights", "sigma", "s", "thickness"]),
    st.booleans(),
    st.booleans(),
    st.sampled_from(list(CLOCKS)),
    st.booleans(),
    st.booleans(),
    st.booleans(),
)


def structured(traits):
    """Return the grid's variables, the axes of the centres, and each component with its axes."""
    centres, degrees = ("j", "i"), ({"units": "degrees_east"}, {"units": "degrees_north"})
    if traits.grid in ("staggered", "SGRID"):
        places, u, v = files.c_grid(30)
        axes = {"t": centres, "u": ("j", "iu"), "v": ("jv", "i")}
        listed = "tuv" if traits.grid == "staggered" else "t"
        data = {f"c{k}{point}": (axes[point], places[point][k], degrees[k]) for point in listed for k in (0, 1)}
        if traits.grid == "SGRID":
            data["grid"] = (
                (),
                0,
                {"cf_role": "grid_topology", "face_dimensions": "i: iu (padding: low) j: jv (padding: low)"},
            )
        return data | {"i": ("i", np.arange(15), {"axis": "X"})}, centres, [(axes["u"], u), (axes["v"], v)]
    if traits.grid == "regular":
        lon, lat = LON + np.arange(-7, 8) / 22, LAT - np.arange(-6, 7) / 30
        data = {"i": ("i", lon % 360, degrees[0]), "j": ("j", lat, degrees[1])}
        lon, lat, angle = *np.meshgrid(lon, lat), 0
    elif traits.grid == "projected":
        plane = files.projected(
            files.pyproj.CRS(proj="lcc", lat_1=50, lat_2=60, lat_0=40, lon_0=-100, x_0=2e6, R=6371e3)
        )
        mapping = plane.crs.attrs | {"false_easting": 2000.0}  # in km, as the axes are
        data = {
            "i": ("i", plane.X.values, plane.X.attrs),
            "j": ("j", plane.Y.values, plane.Y.attrs),
            "crs": ((), 0, mapping),
        }
        lon, lat, angle = files.in_projection(
            files.pyproj.CRS.from_cf(plane.crs.attrs), *np.meshgrid(1e3 * plane.X, 1e3 * plane.Y)
        )
    else:
        lon, lat, angle = files.on_turned_grid(-40)
        data = {
            "c0": (centres, lon, degrees[0]),
            "c1": (centres, lat, degrees[1]),
            "i": ("i", np.arange(15), {"axis": "X"}),
        }
    return data, centres, [(centres, each) for each in files.turned(*known(lon, lat), angle * traits.is_along_grid)]


def unstructured(traits):
    location = "node" if traits.grid.startswith("nodes") else "face"
    mesh = files.ugrid(location)
    table = mesh.corners.values - (location == "node")
    data = {name: mesh[name].variable for name in ("topology", "nx", "ny")}
    data["corners"] = ("face", "most"), table.astype("i4"), {} if location == "node" else {"start_index": 1}
    return data, (location,), [((location,), mesh[name].values) for name in "ab"]


def vertical(traits, centres, shape):
    """Return the variables that make the layers hold their SHARES of 40 m of water, from the top down."""
    faces = np.append(0, np.cumsum(SHARES))
    middles, bounds = (faces[1:] + faces[:-1]) / 2, np.column_stack([faces[:-1], faces[1:]])
    if traits.layers in ("depths", "heights"):
        sign, positive = (40, "down") if traits.layers == "depths" else (-40, "up")
        levels = "k", sign * middles, {"positive": positive, "units": "m", "bounds": "ends"}
        return {"k": levels, "ends": (("k", "two"), sign * bounds)}
    if traits.layers == "thickness":
        thickness = np.multiply.outer(40 * SHARES, np.ones(shape))
        counted = "k", [1, 2, 3], {"positive": "down"}
        return {"k": counted, "dz": (("k", *centres), thickness, {"standard_name": "cell_thickness", "units": "m"})}
    if traits.layers == "sigma":
        return {
            axis: (
                axis,
                -values,
                {"standard_name": "ocean_sigma_coordinate", "formula_terms": f"sigma: {axis} depth: floor"},
            )
            for axis, values in (("k", middles), ("w", faces))
        }
    data = {"critical": ((), 10.0)}
    for axis, s, shares in (("k", -np.arange(1, 6, 2) / 6, middles), ("w", -np.arange(4) / 3, faces)):
        terms = f"s: {axis} C: curve_{axis} depth: floor depth_c: critical"
        data[axis] = axis, s, {"standard_name": "ocean_s_coordinate_g1", "formula_terms": terms}
        data[f"curve_{axis}"] = axis, (-40 * shares - 10 * s) / 30
    return data


def mark_land(data, traits, centres):
    """Make land of the last two columns, and of the faces that touch them."""
    is_land = xr.DataArray(np.arange(15) > 12, dims="i")
    is_packed, scale = "packed" in traits.land, 1e-4 / UNITS[traits.units]
    for name in "ab":
        on_land = xr.DataArray(np.arange(15) > 11, dims="iu") if "iu" in data[name].dims else is_land
        fill = {"NaN": np.nan, "packed": np.nan, "undeclared": -9999}.get(traits.land, 2.5 / UNITS[traits.units])
        data[name] = data[name].where(~on_land, fill)
        data[name].encoding = {"dtype": "i2", "scale_factor": scale, "_FillValue": -30000} if is_packed else {}
        if "valid_range" in traits.land:
            data[name].attrs["valid_range"] = (
                np.array([-20000, 20000], "i2") if is_packed else np.array([-2e4, 2e4]) * scale
            )
    mask = is_land.expand_dims(j=13).transpose(*centres).astype("i1")
    if traits.land == "flags":
        data["kind"] = (2 * mask + 3).assign_attrs(flag_values=[3, 5], flag_meanings="sea land")
    elif traits.land == "land_binary_mask":
        data["kind"] = mask.assign_attrs(standard_name="land_binary_mask")


def written(traits, folder):
    """Write the files, and return the number of cells that are water."""
    is_mesh = "from" in traits.grid
    variables, centres, components = (unstructured if is_mesh else structured)(traits)
    shape = components[0][1].shape[1:]
    is_along_grid = traits.grid in ("staggered", "SGRID") or traits.is_along_grid
    for name, (axes, values), attributes in zip(
        "ab", components, ALONG if is_along_grid else (EAST, NORTH), strict=True
    ):
        values = values / UNITS[traits.units]
        if traits.layers:
            axes, values = ("k", *axes), np.moveaxis(np.multiply.outer(PROFILE, values), 0, 1)
        variables[name] = ("time", *axes), values, attributes | {"units": traits.units}
    sign, positive = (-1, "up") if traits.is_bed_a_height else (1, "down")
    bed = {"standard_name": "sea_floor_depth_below_geoid", "positive": positive, "units": "cm"}
    variables["floor"] = centres, np.full(shape, 4000.0 * sign), bed
    variables["time"] = "time", *CLOCKS[traits.clock]
    if traits.clock == "made a day before":
        variables["ahead"] = (), 24.0, {"standard_name": "forecast_period", "units": "hours"}
    data = xr.Dataset(variables | (vertical(traits, centres, shape) if traits.layers else {}))
    if not is_mesh:
        mark_land(data, traits, centres)
    if traits.is_bottom_first:
        data = data.isel(k=slice(None, None, -1), w=slice(None, None, -1), missing_dims="ignore")
    if traits.is_transposed:
        data = data.transpose(*sorted(data.dims))
    for name, records in {"b": [0, 1, 2], "a": [2, 3]}.items() if traits.is_split else {"a": slice(None)}.items():
        data.isel(time=records).to_netcdf(
            Path(folder, f"{name}.nc"), format="NETCDF3_64BIT" if traits.is_classic else None
        )
    return 240 if is_mesh else 13 * 13


@pytest.mark.parametrize(("examples", "start"), [(40, 0), pytest.param(2000, 1, marks=pytest.mark.release)])
def test_the_known_flow_is_read_back_whatever_its_traits(examples, start):
    @seed(start)
    @settings(max_examples=examples)
    @given(TRAITS)
    def check(traits):
        with tempfile.TemporaryDirectory() as folder:
            cells = written(traits, folder)
            flow = read_flow(Path(folder, "?.nc"))
            assert_is_known(flow, tolerance=5e-4, reach=(0.12, 0.08))
            assert_array_equal(flow.dates, DATES)
            assert_allclose(flow.depth.at(DATES[0]).dat.data_ro, 40)
            assert flow.mesh.num_cells() == cells
            if traits.layers:
                top = read_flow(Path(folder, "?.nc"), layer="surface")
                assert_is_known(top, tolerance=1e-3, reach=(0.12, 0.08), factor=PROFILE[0])

    check()
