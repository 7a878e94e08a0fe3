"""What read_flow guesses is printed, and what it has read is checked."""

import os
import warnings

import firedrake as fd
import numpy as np
import ocean_files as files
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from ocean_files import DATES, LAT, LON, assert_is_known, known, regular, roms

from sspfire import read_flow
from sspfire.ocean.variables.classic import require_whole

pytestmark = pytest.mark.filterwarnings("error:read_flow")
PLANE = "lat", "lon"


def hourly(hours, east=0.1):
    data = regular().isel(time=[0] * len(hours))
    data["uo"] = xr.full_like(data.uo, east)
    return data.assign_coords(time=("time", np.array(hours, dtype=float), {"units": "hours since 2024-01-01"}))


def eastward(flow):
    return [round(flow.velocity.at(each).dat.data_ro[:, 0].mean(), 2) for each in flow.dates]


# Land


@pytest.mark.parametrize("dry_is", ["missing", "without depth", "still"])
def test_a_flat_that_is_wet_in_one_record_of_many_is_no_land(dry_is):
    data = hourly(range(61))
    is_dry = (data.lon > LON + 0.11) & (data.time != 7)
    if dry_is == "without depth":
        data["h"] = (
            xr.full_like(data.uo[0], 5).where(data.lon < LON + 0.11, -1).drop_vars("time").drop_attrs(deep=False)
        )
        data["zeta"] = xr.zeros_like(data.uo).where(data.time != 7, 2).drop_attrs(deep=False)
    else:
        data = data.where(~is_dry, np.nan if dry_is == "missing" else 0)
    assert read_flow(data).mesh.num_cells() == 11 * 13


def test_an_inlet_stays_open_and_what_lies_under_the_masks_is_no_current():
    data = roms()
    water = np.ones((15, 15))
    water[11:] = np.arange(15) == 7
    data["mask_rho"][:] = water
    data["ubar"] = data.ubar.where(water[:, 1:] * water[:, :-1] > 0, 9.0)
    data["vbar"] = data.vbar.where(water[1:] * water[:-1] > 0, 9.0)
    flow = read_flow(data)
    assert flow.mesh.num_cells() == water.sum()
    assert np.abs(flow.velocity.at(DATES[0]).dat.data_ro).max() < 0.5


def test_a_declared_mask_holds_although_most_of_the_water_is_at_rest():
    data = regular()
    data["uo"], data["vo"] = data.uo.where(abs(data.lon - LON) < 0.01, 0), 0 * data.vo
    data["mask"] = PLANE, np.tile(np.arange(13) > 1, (11, 1)).astype("i1"), {"option_0": "land", "option_1": "water"}
    assert read_flow(data).mesh.num_cells() == 11 * 11


@pytest.mark.parametrize("placeholder", [np.nan, 0])
def test_water_beside_land_without_coordinates_has_whole_cells(placeholder):
    lon, lat, _ = files.on_turned_grid(20)
    u, v = known(lon, lat)
    lon[:4, :3] = lat[:4, :3] = placeholder
    u[:, :4, :3] = np.nan
    axes = "time", "y", "x"
    data = {"u": (axes, u, files.EAST), "v": (axes, v, files.NORTH), "lon": (axes[1:], lon), "lat": (axes[1:], lat)}
    flow = read_flow(xr.Dataset(data, {"time": files.clock()}))
    assert fd.assemble(1 * fd.dx(flow.mesh)) == pytest.approx((13 * 15 - 12) * 3000**2, rel=1e-3)


# The depth


def with_bed(values, surface=None, **attributes):
    data = regular().assign(h=(PLANE, values + np.zeros((11, 13)), attributes))
    return data if surface is None else data.assign(zeta=xr.full_like(data.uo, surface).drop_attrs(deep=False))


def depths(flow, record=0):
    return np.sort(flow.depth.at(DATES[record]).dat.data_ro)


def test_the_sign_of_a_bed_is_turned_only_if_the_current_would_run_on_dry_land():
    flat = np.linspace(-1.5, 1, 13)  # mostly above the datum
    assert_allclose(depths(flow := read_flow(with_bed(flat, surface=2))), np.repeat(flat + 2, 11))
    assert "assumed: h is positive downward" in str(flow)
    assert_allclose(depths(flow := read_flow(with_bed(-12))), 12)
    assert "assumed: the sign of h is turned" in str(flow)
    with pytest.warns(UserWarning, match="the sign of h is turned.*attributes say otherwise"):
        assert_allclose(depths(read_flow(with_bed(-12, positive="down"))), 12)


def test_a_bed_at_minus_999_metres_is_no_hole_if_it_declares_another_fill_value():
    data = with_bed(-993.0 - np.arange(13), positive="up", _FillValue=-32767.0)
    assert read_flow(data).mesh.num_cells() == 11 * 13


def test_a_depth_with_records_follows_them_and_gets_no_second_surface():
    data = with_bed(0, surface=1)
    data["h"] = (xr.zeros_like(data.uo) + data.time).drop_attrs(deep=False).assign_attrs(long_name="water depth")
    assert_allclose(depths(read_flow(data), 3), 7)


def test_cell_methods_make_a_mean_only_of_a_layer_that_reaches_the_bed():
    for bottom, has_depth in ((40, True), (2, False)):
        data = with_bed(40).assign(ends=(("depth", "two"), [[0, bottom]]))
        for name in ("uo", "vo"):
            data[name] = data[name].expand_dims("depth", 1).assign_attrs(cell_methods="time: point depth: mean")
        data["depth"] = "depth", [bottom / 2], {"bounds": "ends"}
        assert (read_flow(data).depth is not None) == has_depth


def test_an_s_coordinate_is_stretched_by_its_formula():
    """The water moves in the upper half of s alone, whose share of the depth is -z(-1/2) / h."""
    s = (np.arange(20) + 0.5) / 20 - 1
    terms = "s: s a: theta b: bottom depth: h depth_c: critical"
    data = with_bed(200).assign(theta=5.0, bottom=0.0, critical=5.0)
    for name in ("uo", "vo"):
        data[name] = (data[name] * xr.DataArray(1.0 * (s > -0.5), dims="s")).assign_attrs(data[name].attrs)
    data["s"] = "s", s, {"standard_name": "ocean_s_coordinate", "formula_terms": terms}
    assert_is_known(read_flow(data), 2e-5, factor=(2.5 + 195 * np.sinh(2.5) / np.sinh(5)) / 200)


@pytest.mark.parametrize(
    ("levels", "attributes", "is_wind", "top"),
    [
        ([350, 360, 370], {"positive": "up", "units": "m"}, False, 2),
        ([-30, -5, -15], {"positive": "down", "units": "m"}, False, 1),  # at odds with its values
        ([50, 5, 500], {"units": "dbar", "axis": "Z"}, False, 1),
        ([850, 500, 1000], {"units": "hPa", "axis": "Z"}, True, 2),
        ([100, 10, 50], {"standard_name": "height", "units": "m"}, True, 1),
    ],
)
def test_the_surface_is_the_highest_water_or_the_lowest_air(levels, attributes, is_wind, top):
    data = regular()
    for name, way in (("uo", "east"), ("vo", "north")):
        data[name] = data[name] * xr.DataArray([1, 2, 3], dims="k")
        data[name].attrs = {"standard_name": f"{way}ward_{'wind' if is_wind else 'sea_water_velocity'}"}
    assert_is_known(read_flow(data.assign_coords(k=("k", levels, attributes))), 1e-3, factor=top + 1)


def test_deep_layers_are_not_taken_for_the_surface_in_silence():
    with pytest.warns(UserWarning, match="highest layer lies 75% of the way down"):
        read_flow(roms(layers=6).isel(s_rho=[0, 1]))


def test_an_ensemble_is_named_and_a_member_can_be_chosen():
    data = xr.concat([regular(), 2 * regular()], "k", data_vars="all")
    data = data.assign_coords(k=("k", [0, 1], {"standard_name": "realization"}))
    with pytest.raises(ValueError, match=r"2 members of an ensemble.*isel\(k=0\)"):
        read_flow(data)
    assert_is_known(read_flow(data.isel(k=1)), 4e-4, factor=2)
    assert "ensemble member 1 of 2" in str(read_flow(data, layer=1))


# Places


def test_a_projection_is_held_to_the_files_own_degrees():
    data = files.projected()
    lon, lat, _ = files.in_projection(files.UTM, *np.meshgrid(1e3 * data.X, 1e3 * data.Y))
    data = data.assign(lon=(("Y", "X"), lon), lat=(("Y", "X"), lat))
    assert "transverse" in read_flow(data).crs.coordinate_operation.method_name.lower()
    data.crs.attrs["longitude_of_central_meridian"] += 1
    with pytest.warns(UserWarning, match=r"projection puts X and Y up to 7\d.\d km from its own lon and lat"):
        assert_is_known(read_flow(data))


def test_axes_may_be_in_survey_feet():
    crs = pyproj.CRS(2285)  # the north of the state of Washington
    data = files.projected(crs, 9000, "US_survey_foot")
    data["crs"] = (), 0, crs.to_cf()
    assert_is_known(read_flow(data))


def test_a_variable_without_units_is_no_coordinate():
    axes = {"x": 100.0 * np.arange(5), "y": 100.0 * np.arange(4)}
    flow = read_flow(xr.Dataset({name: (("y", "x"), np.ones((4, 5))) for name in ("mask", "h", "u", "v")}, axes))
    assert fd.assemble(1 * fd.dx(flow.mesh)) == pytest.approx(20e4)
    assert "assumed: x and y have no units, and are in metres" in str(flow)


def test_cells_that_are_tangled_or_have_no_area_are_refused():
    data = files.ugrid()
    data["corners"] = (data.corners % 143 + 1).assign_attrs(start_index=1)
    with pytest.raises(ValueError, match="tangled|no area.*start_index"):
        read_flow(data)
    data = files.ugrid()
    first, second, _ = data.corners.values[0] - 1
    for name in ("nx", "ny"):
        data[name][first] = data[name][second]
    with pytest.raises(ValueError, match="have no area"):
        read_flow(data)


def test_a_current_that_runs_into_the_coast_is_named():
    data = regular().where(lambda data: abs(data.lat - LAT) < 0.1)
    data["vo"] *= 0.1
    read_flow(data)
    with pytest.warns(UserWarning, match="runs into the coast.*swapped"):
        read_flow(data, velocity=("vo", "uo"))


def test_a_field_is_not_extrapolated_beyond_its_file():
    crs = pyproj.CRS(proj="tmerc", lon_0=LON, lat_0=LAT, datum="WGS84")
    mesh = fd.RectangleMesh(27, 2, 27e3, 2e3)  # the file's last point lies 22.4 km east, and its edge 24.3 km
    with pytest.warns(UserWarning, match="9 of the mesh's 84 vertices lie beyond the file's grid"):
        flow = read_flow(regular(), mesh=mesh, crs=crs)
    east = flow.velocity.at(DATES[0]).dat.data_ro[mesh.coordinates.dat.data_ro[:, 1] == 0, 0]
    assert east.max() == pytest.approx(known(LON + 0.3, LAT)[0, 0], abs=1e-3)


# Records


def test_the_later_file_wins_all_through_an_overlap():
    flow = read_flow([hourly([2, 3.5, 5], 0.5), hourly(range(7))])
    assert eastward(flow) == [0.1, 0.1, 0.5, 0.5, 0.5, 0.1]


def test_a_gap_and_a_dropped_file_are_named_but_records_may_thin_out():
    read_flow(hourly([0, 1, 2, 3, 6, 9, 12, 18, 24]))
    with pytest.warns(UserWarning, match="gap in the records from 2024-01-01 02:00 to 2024-01-01 04:00"):
        read_flow([hourly([0, 1, 2]), hourly([4, 5, 6])])
    with pytest.warns(UserWarning, match="file 1 is not used, since a later file holds the same times"):
        read_flow([hourly([0, 1]), hourly([0, 1], 0.2)])


def test_tiles_are_not_joined_in_time():
    first, second = roms().isel(ocean_time=[0, 1]), roms().isel(ocean_time=[2, 3])
    assert_array_equal(read_flow([first, second]).dates, DATES)
    with pytest.raises(ValueError, match="lies on another grid.*tiles"):
        read_flow([first, second.assign(lon_rho=second.lon_rho + 0.5)])


def test_times_that_are_unwritten_or_lack_units_or_an_origin_are_named():
    flow = read_flow(hourly([6, 30, 54, 9.969209968386869e36]))
    assert flow.dates[0] == np.datetime64("2024-01-01T06") and "have not been written" in str(flow)
    with pytest.warns(UserWarning, match="have no units, and are taken as seconds"):
        read_flow(regular().assign_coords(time=[1, 2, 3, 4]))
    with pytest.raises(ValueError, match="that origin is no date"):
        read_flow(regular().assign_coords(time=("time", [1, 2, 3, 4], {"units": "hours since 1 March 2024"})))


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_classic_file_is_refused_if_it_lacks_a_single_value(kind, unlimited, tmp_path):
    data = regular().assign(flag=(("time", "lat"), np.ones((4, 11), "i1"), {"note": "odd"}))[["flag", "uo", "vo"]]
    data.to_netcdf(path := tmp_path / "a.nc", format=kind, engine="netcdf4", unlimited_dims=unlimited)
    require_whole(str(path))
    os.truncate(path, path.stat().st_size - 8)
    with pytest.raises(OSError, match="is cut short"):
        read_flow(path)


def test_a_file_that_declares_everything_needs_no_assumption():
    with warnings.catch_warnings(action="error"):
        assert "assumed" not in str(read_flow(regular()))
