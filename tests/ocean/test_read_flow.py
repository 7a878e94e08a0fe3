"""read_flow, on one known flow in many layouts."""

import firedrake as fd
import numpy as np
import ocean_files as files
import pyproj
import pytest
import xarray as xr
from firedrake import dx
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from ocean_files import DATES, HOURS, LAT, LON, assert_is_known, boundary_faces, known, regular, roms
from problems import ROOT
from scenarios import by_position

import sspfire
from sspfire import Transport, read_flow

pytestmark = pytest.mark.filterwarnings("ignore:Upwinding the noise")
POLAR = pyproj.CRS(proj="stere", lat_0=90, lat_ts=60, lon_0=-70, datum="WGS84")
ROTATED = pyproj.CRS.from_cf(
    {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 35, "grid_north_pole_longitude": 20}
)


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        data.to_netcdf(path := tmp_path / f"{len([*tmp_path.iterdir()])}.nc", engine="netcdf4")
        return read_flow(path, **options)

    return read


LAYOUTS = {
    "regular": regular,
    "UTM in km": files.projected,
    "polar stereographic": lambda: files.projected(POLAR, units="m"),
    "rotated pole": lambda: files.projected(ROTATED, 0.03, "degrees"),
    "ROMS": roms,
    "ROMS cut to size": lambda: roms(cut=True),
    "ROMS with the centres' coordinates alone": lambda: roms(coordinates=False),
    "ROMS cut, with those alone": lambda: roms(cut=True, coordinates=False),
    "CROCO": lambda: xr.Dataset({
        name: ([{"eta_u": "eta_rho", "xi_v": "xi_rho"}.get(axis, axis) for axis in each.dims], each.values, each.attrs)
        for name, each in roms().variables.items()
    }),
    "ROMS in layers": lambda: roms(layers=4),
    "ROMS transposed": lambda: roms().transpose(..., "eta_rho", "eta_u", "eta_v", "ocean_time"),
    "fixed levels": files.with_levels,
    "UGRID at nodes": files.ugrid,
    "UGRID at faces": lambda: files.ugrid("face"),
    "polygons": lambda: files.ugrid(polygons=True),
    "FVCOM": files.fvcom,
    "ADCIRC": files.adcirc,
    "latitudes descend": lambda: regular().isel(lat=slice(None, None, -1)),
    "axes in another order": lambda: regular().transpose("lon", "time", "lat"),
    "longitudes to 360": lambda: regular(LON + 360),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_flow(read, layout):
    flow = read(LAYOUTS[layout]())
    assert_is_known(flow)
    assert_array_equal(flow.dates, DATES)
    if layout.startswith(("ROMS", "CROCO", "fixed", "FVCOM", "ADCIRC")):
        assert_allclose(flow.depth.at(DATES[1]).dat.data_ro, 40)
    else:
        assert flow.depth is None


@pytest.mark.parametrize("layout", ["regular", "ROMS", "UGRID at nodes"])
def test_a_region_may_be_cut_out_and_refined(read, layout):
    flow = read(LAYOUTS[layout](), region=(LON - 0.16, LON + 0.16, LAT - 0.1, LAT + 0.1), refine=2)
    assert_is_known(flow, reach=(0.1, 0.06))
    assert fd.assemble(1 * dx(flow.mesh)) == pytest.approx(0.32 * 74600 * 0.2 * 111200, rel=0.15)
    assert list(flow.mesh.boundary_tags) == ["sea"]


def test_layers_can_be_chosen(read):
    assert_is_known(top := read(files.with_levels(), layer="surface"), factor=1.6)
    assert top.depth is None and "layer 0 of 4" in str(top)
    assert_is_known(read(files.fvcom(), layer=-1), factor=0.5)
    assert "layer 3 of 4" in str(read(roms(layers=4), layer="surface"))
    shallow = files.with_levels().isel(depth=[0, 1])
    assert read(shallow).depth is None and read(shallow.isel(depth=[0])).depth is None
    with pytest.raises(ValueError, match="does not cover the whole water column"):
        read(shallow, layer="mean")


@pytest.mark.parametrize(("units", "factor"), [("cm/s", 100), ("knots", 3600 / 1852), ("km h-1", 3.6), (None, 1)])
def test_units_are_converted(read, units, factor):
    data = regular()
    for name, new in (("uo", "water_u"), ("vo", "water_v")):
        data[new] = (data[name].dims, factor * data[name].values, {"units": units} if units else {})
    flow = read(data.drop_vars(["uo", "vo"]))
    assert_is_known(flow)
    assert ("assumed: the velocity has no units" in str(flow)) == (units is None)


@pytest.mark.parametrize("land", ["packed", "NaN", "undeclared", "huge", "zeros", "mask", "land mask"])
def test_land_is_cut_out_however_it_is_marked(read, land):
    data = regular()
    is_land = xr.zeros_like(data.uo[0], bool).drop_vars("time")
    is_land[:, 11:] = is_land[9:, :2] = True
    fill = {"undeclared": -9999, "huge": 1e20, "zeros": 0, "mask": 0.1, "land mask": 0}.get(land, np.nan)
    for name in ("uo", "vo"):
        data[name] = data[name].where(~is_land, fill)
        data[name].encoding = {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -30000} if land == "packed" else {}
    if "mask" in land:
        data["mask"] = (is_land if land == "land mask" else ~is_land).astype("i1")
    flow = read(data)
    assert_is_known(flow)
    assert (flow.mesh.num_cells(), boundary_faces(flow, "coast"), boundary_faces(flow, "sea")) == (117, 15, 29)


@pytest.mark.parametrize(("middle", "first"), [(180, -180), (0, 0)])
def test_a_region_may_cross_the_seam_of_a_global_grid(read, middle, first):
    data = regular(middle, first + np.arange(7201) / 20)
    assert_is_known(
        flow := read(data, region=((middle - 0.31 + 180) % 360 - 180, middle + 0.31, 40, 50)), middle=middle
    )
    assert flow.mesh.num_cells() == 13 * 11
    with pytest.raises(ValueError, match=r"too wide for a plane.* mesh=IcosahedralSphereMesh"):
        read(data)


def test_times_come_in_many_ways(read, tmp_path):
    data = regular()
    model = data.assign_coords(
        time=("time", HOURS / 24 + 58.9, {"units": "days since 2024-01-01", "calendar": "noleap"})
    )
    assert_array_equal(read(model).dates - np.datetime64("2024-02-28T21:36"), DATES - DATES[0])
    undated = read(data.assign_coords(time=("time", HOURS + 7, {"units": "hours since initialization"})))
    assert undated.dates is None and undated.velocity.times.tolist() == (3600 * HOURS).tolist()
    assert_array_equal(read_flow(xr.decode_cf(files.fvcom())).dates, DATES)
    for steady in (data.isel(time=[0]), data.isel(time=0), data.isel(time=0, drop=True)):
        assert_is_known(flow := read(steady), record=0)
        assert (flow.dates is None) == ("time" not in steady.coords)
    stale = data.isel(time=[0, 1, 2]).copy(deep=True)
    stale.uo[2] = 1
    stale.to_netcdf(tmp_path / "run_b.nc")
    data.isel(time=[2, 3]).to_netcdf(tmp_path / "run_a.nc")
    assert_is_known(joined := read_flow(tmp_path / "run_*.nc"))
    assert_array_equal(joined.dates, DATES)
    assert_is_known(read_flow([data[["uo"]], data[["vo"]]]))


def test_a_wind_is_read_where_there_is_no_current(read):
    data = regular().rename(uo="u10", vo="v10")
    for name in ("u10", "v10"):
        data[name] = (data[name].dims, 100 * data[name].values, {"units": "m s**-1"})
    assert_is_known(flow := read(data), 0.02, factor=100)
    assert 'the wind is ("u10", "v10")' in str(flow)


def test_the_coast_of_a_mesh_comes_from_its_marks_its_current_or_the_user(read):
    assert (boundary_faces(flow := read(files.adcirc()), "sea"), boundary_faces(flow, "coast")) == (10, 34)
    channel = files.ugrid()
    channel["b"] *= 0
    assert (boundary_faces(flow := read(channel), "sea"), boundary_faces(flow, "coast")) == (20, 24)
    assert boundary_faces(read(channel, walls=lambda lon, lat: bool(lat > LAT + 0.199)), "coast") == 12


def changed(data, **variables):
    return data.assign({name: each(data) for name, each in variables.items()})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            lambda: regular().drop_vars("vo"),
            {},
            r'No velocity is found. Name it, as in velocity=\("u", "v"\). .* has uo',
        ),
        (
            lambda: changed(regular(), u2=lambda d: d.uo, v2=lambda d: d.vo),
            {},
            r'\("uo", "vo"\) or velocity=\("u2", "v2"\)',
        ),
        (regular, {"velocity": ("u", "v")}, "velocity names 'u', which is not in the file"),
        (
            lambda: changed(regular(), uo=lambda d: d.uo.where(d.lat != LAT, 80)),
            {},
            "speed of 80 m/s at 125.3° W, 48° N",
        ),
        (lambda: changed(regular(), uo=lambda d: d.uo.assign_attrs(units="Sv")), {}, "'Sv', which are no speed"),
        (
            lambda: changed(regular(), uo=lambda d: d.uo.expand_dims(run=3), vo=lambda d: d.vo.expand_dims(run=3)),
            {},
            "layer=0",
        ),
        (regular, {"region": (0, 1, 0, 1)}, r"holds none of the file's cells.* within \(-125.3, -124.7, 47.8, 48.2\)"),
        (regular, {"layer": "mean"}, "needs a depth"),
        (regular, {"layer": 3}, "layer=3 is beyond"),
        (regular, {"crs": 4326}, "must be a projection in metres"),
        (regular, {"refine": 14}, "A mesh of .* cells needs .* region="),
        (lambda: regular().drop_vars(["lon", "lat"]), {}, "has no coordinates"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, data, options, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        read(data(), **options)


def test_a_file_that_is_not_there_or_not_whole_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="There is no file"):
        read_flow(tmp_path / "none.nc")
    (tmp_path / "text.nc").write_text("<html>")
    with pytest.raises(OSError, match="cannot be opened as NetCDF"):
        read_flow(tmp_path / "text.nc")


def test_records_are_read_lazily_and_a_bad_one_is_named(read):
    data = regular().isel(time=[0] * 30).assign_coords(time=("time", range(30), {"units": "days since 2024-01-01"}))
    data.uo[3] = np.nan
    flow = read(data)
    with pytest.raises(ValueError, match="In record 3, for 2024-01-04 00:00, .* has no value anywhere"):
        flow.velocity.at("2024-01-04")


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["regular", "polar stereographic", "ROMS cut to size", "FVCOM"])
def test_a_patch_lands_on_its_exact_place(read, layout):
    flow = read(LAYOUTS[layout](), refine=2)
    point = np.array([LON - 0.04, LAT + 0.02])
    patch = sspfire.Release(flow.xy(*point), mass=1, radius=1200)
    equation = Transport(flow.tracer("dye"), flow, releases=[patch], weight=1, divergence="keep")
    stepper = sspfire.StochasticStepper(equation, sspfire.SSP33(), 600, substeps="auto")
    stepper.run(DATES[-1])
    for minute in np.arange(240) + 0.5:
        east, north = known(*point, minute / 60)[:, 0]
        point[:] = files.GEOD.fwd(*point, np.degrees(np.arctan2(east, north)), 60 * np.hypot(east, north))[:2]
    centre = [fd.assemble(x * equation.q * dx) for x in fd.SpatialCoordinate(flow.mesh)]
    # Of 5,700 m. Values at the centres of crooked triangles, 3 km wide, are averaged to their vertices.
    assert np.hypot(*np.subtract(centre, flow.xy(*point))) < (75 if layout == "FVCOM" else 30)
    assert stepper.report().guaranteed


@pytest.mark.slow
def test_lakes_and_cells_that_land_cuts_off_do_no_harm(read):
    data = regular()
    bed = xr.full_like(data.uo[0], 3).drop_vars("time").drop_attrs(deep=False)
    bed[1:6, 7:12] = bed[6:9, 1:4] = bed[9, 4] = np.nan
    bed[2:4, 8:11] = bed[7, 2] = bed[8, 3] = 3  # a lake, and two cells that meet others at corners alone
    data = data.assign(h=bed, zeta=(("time", "lat", "lon"), np.sin(HOURS)[:, None, None] + 0 * bed.values))
    flow = read(data)
    assert "7 cells that land cuts off keep their first depth" in str(flow)
    equation = Transport(flow.tracer().assign(1), flow, sspfire.Eddies(5, 8000), inflow=1)
    stepper = sspfire.StochasticStepper(equation, sspfire.SSP22(), 900, sspfire.TwoPoint(0), 2, substeps="local")
    stepper.run(DATES[-1])
    assert (stepper.values() == 1).all() and stepper.report().mass_error < 1e-14


@pytest.mark.slow
def test_the_fields_go_on_to_a_mesh_of_the_user_s_own(read):
    crs = pyproj.CRS(proj="tmerc", lon_0=LON, lat_0=LAT, x_0=6000, y_0=3500, datum="WGS84")
    bay = sspfire.read_mesh(ROOT / "meshes" / "bay.msh", crs=crs)
    for layout in ("ROMS", "polygons"):
        assert_is_known(flow := read(LAYOUTS[layout](), mesh=bay))
    assert flow.mesh is bay and flow.crs == crs
    with pytest.raises(ValueError, match="the mesh's projection is not known"):
        read(regular(), mesh=fd.UnitSquareMesh(2, 2))
    lon, lat = np.arange(0, 360, 3.0), np.arange(-88.5, 90, 3)
    east = 0.5 * np.cos(np.radians(lat))[:, None] + 0 * lon
    spin = xr.Dataset({"u": (("lat", "lon"), east), "v": (("lat", "lon"), 0 * east)}, {"lon": lon, "lat": lat})
    flow = read(spin, mesh=(sphere := fd.IcosahedralSphereMesh(6.371e6, 3)))
    x, y, _ = sphere.coordinates.dat.data_ro.T / 6.371e6
    assert_allclose(flow.velocity.at(0).dat.data_ro, 0.5 * np.array([-y, x, 0 * x]).T, atol=2e-3)
    stepper = sspfire.StochasticStepper(Transport(flow.tracer().assign(1), flow), sspfire.SSP22(), 1e5, substeps="auto")
    stepper.run(1e6)
    assert_allclose(stepper.values(), 1, atol=0.02)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_read_the_same_and_share_an_error(folder):
    for data in (roms(layers=3), files.ugrid("face", polygons=True)):
        ours, alone = (read_flow(data, refine=1, comm=comm) for comm in (None, MPI.COMM_SELF))
        found = []
        for flow in (ours, alone):
            patch = sspfire.Release(flow.xy(LON, LAT), mass=1, radius=4000)
            equation = Transport(flow.tracer(), flow, sspfire.Eddies(20, 4000), releases=[patch])
            sspfire.StochasticStepper(equation, sspfire.SSP22(), 3000, sspfire.Normal(0), substeps="auto").run(9000)
            found.append(by_position(equation.q))
        assert_array_equal(*found)
    with pytest.raises(FileNotFoundError, match="There is no file"):
        read_flow(folder / "none.nc")
