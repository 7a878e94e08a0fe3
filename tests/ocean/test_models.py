"""The known flow in the layout of each model that has a module, with no more metadata than that model writes."""

import numpy as np
import ocean_files as files
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from ocean_files import DATES, HOURS, LAT, LON, assert_is_known, c_grid, clock, known

from sspfire import read_flow

pytestmark = pytest.mark.filterwarnings("error:read_flow")
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
WATER = np.pad(np.ones((13, 13)), ((0, 0), (0, 2)))  # with land in the last two columns


def nemo(with_mask=True):
    places, u, v = c_grid(25)
    parts = []
    for point, name, values in (("u", "vozocrtx", u), ("v", "vomecrty", v)):
        layers = values[:, None] * np.array([1, 3])[:, None, None]
        data = {name: (("time_counter", f"depth{point}", "y", "x"), layers, {"long_name": "Zonal Current"})}
        data |= {"nav_lon": (("y", "x"), places[point][0], EAST), "nav_lat": (("y", "x"), places[point][1], NORTH)}
        parts.append(xr.Dataset(data, {"time_counter": clock("time_counter"), f"depth{point}": [5.0, 15]}))
    mask = {"tmask": (("t", "z", "y", "x"), [[WATER, 0 * WATER]])}
    mask |= {name: (("t", "y", "x"), [values]) for name, values in zip(("glamt", "gphit"), places["t"], strict=True)}
    return [*parts, xr.Dataset(mask)] if with_mask else parts


def mom6():
    places, u, v = c_grid(-35, side=-0.5, extra=1)  # symmetric memory has faces on all sides
    nominal = {name: (name, np.arange(size) / 9, EAST if name[0] == "x" else NORTH) for name, size in SIZES.items()}
    daily = {"ssu": (("time", "yh", "xq"), u), "ssv": (("time", "yq", "xh"), v)}
    static = {"wet": (("yh", "xh"), WATER)}
    for suffix, point, axes in (("", "t", ("yh", "xh")), ("_u", "u", ("yh", "xq")), ("_v", "v", ("yq", "xh"))):
        static |= {f"geolon{suffix}": (axes, places[point][0]), f"geolat{suffix}": (axes, places[point][1])}
    return [xr.Dataset(daily, nominal | {"time": clock()}), xr.Dataset(static, nominal)]


SIZES = {"xh": 15, "xq": 16, "yh": 13, "yq": 14}


def mitgcm():
    faces = {"Xp1": LON + np.arange(-6.5, 7) / 20, "Yp1": LAT + np.arange(-5.5, 6) / 25}
    axes = faces | {name[0]: (each[1:] + each[:-1]) / 2 for name, each in faces.items()}
    u, v = (known(*np.meshgrid(axes[x], axes[y]))[k] for k, (x, y) in enumerate([("Xp1", "Y"), ("X", "Yp1")]))
    profile = np.array([1.5, 0.5])[:, None, None]
    data = {"U": (("T", "Z", "Y", "Xp1"), u[:, None] * profile), "V": (("T", "Z", "Yp1", "X"), v[:, None] * profile)}
    data |= {"Depth": (("Y", "X"), np.full((11, 13), 39.0)), "Eta": (("T", "Y", "X"), np.ones((4, 11, 13)))}
    named = {name: (name, each, EAST if name[0] == "X" else NORTH) for name, each in axes.items()}
    return xr.Dataset(data, named | {"T": clock("T"), "Z": [-9.75, -29.25]})


def wrf():
    lon, lat, angle = files.on_turned_grid(20)
    axes = "Time", "south_north", "west_east"
    fields = dict(zip(("U10", "V10"), files.turned(*known(lon, lat), angle), strict=True))
    fields |= {"XLONG": lon, "XLAT": lat, "SINALPHA": np.sin(angle), "COSALPHA": np.cos(angle), "LANDMASK": 1 - WATER}
    data = {name: (axes, np.broadcast_to(each, (4, *lon.shape))) for name, each in fields.items()}
    return xr.Dataset(
        data | {"Times": ("Time", np.char.replace(DATES.astype("M8[s]").astype(str), "T", "_").astype("S"))}
    )


def delft3d():
    """Its first axis goes along x, its faces have no coordinates, and inactive cells lie at (0, 0)."""
    places, u, v = c_grid(15)
    topology = {"cf_role": "grid_topology", "face_dimensions": "M:MC (padding: low) N:NC (padding: low)"}
    profile = np.array([2.5, 0.5])[:, None, None]
    data = {
        "grid": ((), 0, topology),
        "XZ": (("M", "N"), (places["t"][0] * WATER).T, EAST),
        "YZ": (("M", "N"), (places["t"][1] * WATER).T, NORTH),
        "KCS": (("M", "N"), WATER.T.astype(int)),
        "DPS0": (("M", "N"), 40 * WATER.T),
        "U1": (("time", "KMAXOUT_RESTR", "MC", "N"), u.swapaxes(1, 2)[:, None] * profile),
        "V1": (("time", "KMAXOUT_RESTR", "M", "NC"), v.swapaxes(1, 2)[:, None] * profile),
    }
    return xr.Dataset(data, {"time": clock(), "SIG_LYR": [-0.125, -0.625], "SIG_INTF": [0, -0.25, -1]})


def schism(is_old=False):
    """The velocity is linear in the height, and the lowest level of each column lies below its bed."""
    lon, lat, faces = files.nodes_and_triangles()
    node, level = "nSCHISM_hgrid_node", "nSCHISM_vgrid_layers"
    heights = np.array([np.nan, -39, -29, 1])
    u, v = known(lon, lat)[..., None] * (heights + 39) / 20
    data = {
        "SCHISM_hgrid_face_nodes": (("face", "most"), faces + 1),
        "SCHISM_hgrid_node_x": (node, lon, {"standard_name": "longitude"}),
        "SCHISM_hgrid_node_y": (node, lat, {"standard_name": "latitude"}),
        "depth": (node, 39 + 0 * lon),
        "elev" if is_old else "elevation": (("time", node), np.ones(u.shape[:2])),
        "zcor" if is_old else "zCoordinates": (("time", node, level), np.broadcast_to(heights, u.shape)),
    }
    axes = "time", node, level
    old = {"hvel": ((*axes, "two"), np.stack([u, v], axis=-1))}
    return xr.Dataset(
        data | (old if is_old else {"horizontalVelX": (axes, u), "horizontalVelY": (axes, v)}), {"time": clock()}
    )


def stofs():
    data = files.adcirc()
    return data.assign_coords(time=("time", 3600 * HOURS, {"units": "seconds since 2024-10-28 03:00:00   ! NCDATE"}))


def fvcom_with_exact_times():
    """Its own time is too rough to tell the hours."""
    days, seconds = np.divmod((DATES - np.datetime64("1858-11-17")) / np.timedelta64(1, "s"), 86400)
    since = {"units": "days since 1858-11-17 00:00:00"}
    data = files.fvcom().assign(
        Itime=("time", days.astype("i4"), since), Itime2=("time", (1000 * seconds).astype("i4"))
    )
    return data.assign_coords(time=("time", days.astype("f4"), since))


def tuflow():
    """Each column has two layers, 10 m and 30 m thick."""
    lon, lat, faces = files.nodes_and_triangles()
    count = len(faces)
    u, v = np.repeat(known(lon[faces].mean(axis=1), lat[faces].mean(axis=1)), 2, axis=2) * np.tile([2.5, 0.5], count)
    data = {
        "cell_node": (("NumCells2D", "MaxNumCellVert"), np.pad(faces + 1, ((0, 0), (0, 1)))),
        "node_X": ("NumVert2D", lon),
        "node_Y": ("NumVert2D", lat),
        "NL": ("NumCells2D", np.full(count, 2)),
        "cell_Zb": ("NumCells2D", np.full(count, -39.0)),
        "H": (("Time", "NumCells2D"), np.ones((4, count))),
        "layerface_Z": (("Time", "NumLayerFaces3D"), np.tile([1.0, -9, -39], (4, count))),
        "V_x": (("Time", "NumCells3D"), u),
        "V_y": (("Time", "NumCells3D"), v),
        "ResTime": clock("Time"),
    }
    return xr.Dataset(data, attrs={"spherical": "true"})


MODELS = {  # each with its model's name, whether it has a depth, and its number of cells
    "NEMO": (nemo, "NEMO", False, 169),
    "NEMO without its centres": (lambda: nemo(with_mask=False), "NEMO", False, 195),
    "MOM6": (mom6, "MOM6", False, 169),
    "MITgcm": (mitgcm, "MITgcm", True, 143),
    "WRF": (wrf, "WRF", False, 195),
    "Delft3D-FLOW": (delft3d, "Delft3D", True, 169),
    "SCHISM": (schism, "SCHISM", True, 240),
    "SCHISM's older output": (lambda: schism(is_old=True), "SCHISM", True, 240),
    "STOFS": (stofs, "ADCIRC", True, 240),
    "FVCOM": (fvcom_with_exact_times, "FVCOM", True, 240),
    "TUFLOW FV": (tuflow, "TUFLOW FV", True, 240),
}


@pytest.mark.parametrize("case", MODELS)
def test_each_model_gives_the_known_flow(case, tmp_path):
    make, name, has_depth, cells = MODELS[case]
    made = make()
    for k, data in enumerate(made if isinstance(made, list) else [made]):
        data.to_netcdf(tmp_path / f"{k}.nc")
    flow = read_flow(tmp_path / "?.nc")
    assert f"the layout is that of {name}" in str(flow)
    assert_is_known(flow, reach=(0.12, 0.08))
    assert_array_equal(flow.dates, DATES)
    assert (flow.mesh.num_cells(), flow.depth is not None) == (cells, has_depth)
    if has_depth:
        assert_allclose(flow.depth.at(DATES[0]).dat.data_ro, 40)


def test_the_surface_is_found_whichever_way_a_model_counts():
    assert_is_known(read_flow(schism(), layer="surface"), factor=2)
    assert_is_known(read_flow(delft3d(), layer="surface"), factor=2.5, reach=(0.12, 0.08))


def test_a_users_dataset_is_left_as_it_was():
    data = schism(is_old=True)
    read_flow(data)
    xr.testing.assert_identical(data, schism(is_old=True))


def test_nominal_axes_without_their_static_file_are_named():
    with pytest.warns(UserWarning, match="nominal axes.*List the static file"):
        read_flow(mom6()[0])


def test_a_nest_that_moves_is_refused_with_a_cure_that_works():
    data = wrf()
    data["XLONG"] = data.XLONG + xr.DataArray([0, 0, 0.1, 0.2], dims="Time")
    with pytest.raises(ValueError, match=r"The grid moves.*isel\(Time=\[0\]\)"):
        read_flow(data)
    assert_is_known(read_flow(data.isel(Time=[0])), record=0)
