"""Rasters of heights, as they are delivered."""

import json

import firedrake as fd
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose
from waters import auto, centres

import sspfire
from sspfire import read_terrain

WEST, NORTH, UTM = 382000, 6354030, "EPSG:32756"
OLD_PRJ = """Projection    UTM
Zone          56
Datum         WGS84
Zunits        NO
Units         METERS
Spheroid      WGS84
Xshift        0.0
Yshift        10000000.0
Parameters
"""


def plane(x, y):
    return 20 + (x - WEST) / 50 - (y - NORTH) / 20


def write(path, values, crs=UTM, west=WEST, north=NORTH, pixel=1, unit=None, **options):
    shape = {"height": len(values), "width": len(values.T), "count": 1, "dtype": values.dtype}
    with rasterio.open(
        path, "w", crs=crs, transform=rasterio.Affine(pixel, 0, west, 0, -pixel, north), **shape, **options
    ) as file:
        file.write(values, 1)
        if unit:
            file.units = [unit]
    return path


def pixels(west=WEST, north=NORTH, pixel=1):
    return np.meshgrid(west + pixel * (np.arange(40) + 0.5), north - pixel * (np.arange(30) + 0.5))


def box(left, top, right, bottom):
    return shapely.box(WEST + left, NORTH - bottom, WEST + right, NORTH - top)


def lengths(land):
    names = sspfire.mesh.tags.boundary_names(land.mesh)
    return {name: round(fd.assemble(1 * fd.ds(tag, domain=land.mesh)), 6) for name, tag in names.items()}


@pytest.fixture
def ground(tmp_path):
    return write(tmp_path / "ground.tif", plane(*pixels()))


def test_pixels_are_averaged_and_holes_are_cut_out_and_named(tmp_path):
    heights = plane(*pixels()) + np.resize([1.0, -1.0], 40)
    heights[20:24, 30:34] = -9999  # which the file does not declare
    river = shapely.LineString([(WEST, NORTH - 10), (WEST, NORTH - 16)])
    land = read_terrain(
        write(tmp_path / "a.tif", heights), cell=2, buildings=box(10, 10, 16, 14), boundaries={"river": river}
    )
    assert_allclose(land.bed.dat.data_ro, plane(*centres(land.mesh)), atol=1e-9)
    assert lengths(land) == {"north": 40, "east": 30, "south": 40, "west": 24, "buildings": 20, "gaps": 16, "river": 6}
    assert "290 squares 2 m wide, in WGS 84 / UTM zone 56S" in str(land)
    assert_allclose(land.xy(*land.lonlat(WEST, NORTH)), (WEST, NORTH), atol=1e-6, rtol=0)


def test_an_ascii_grid_with_an_old_prj_file_gives_a_geotiff_that_lies_on_it(tmp_path):
    head = f"ncols 40\nnrows 30\nxllcorner {WEST}\nyllcorner {NORTH - 30}\ncellsize 1\nNODATA_value -9999"
    np.savetxt(tmp_path / "a.asc", plane(*pixels()), header=head, comments="")
    (tmp_path / "a.prj").write_text(OLD_PRJ)
    land = read_terrain(tmp_path / "a.asc", area=box(5, 5, 25, 15))
    assert land.crs.to_epsg() == 32756 and len(land.bed.dat.data_ro) == 200
    sspfire.export_map(land.bed, tmp_path / "bed.tif")
    with rasterio.open(tmp_path / "bed.tif") as file:
        points = centres(land.mesh)
        assert file.crs.to_epsg() == 32756
        assert_allclose(np.ravel([*file.sample(points.T)]), plane(*points), atol=1e-4)


@pytest.mark.parametrize(
    ("crs", "pixel", "unit", "metres"),
    [("EPSG:4326", 1e-5, None, 1), ("EPSG:2230", 3, "ft", 0.3048), ("EPSG:3857", 1, None, 1)],
)
def test_a_raster_in_degrees_feet_or_the_webs_metres_gives_true_metres(tmp_path, crs, pixel, unit, metres):
    corner = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(-117.1, 32.9)
    to_utm = pyproj.Transformer.from_crs(crs, 32611, always_xy=True).transform
    x, y = to_utm(*pixels(*corner, pixel))
    path = write(tmp_path / "a.tif", (x - x.mean()) / 10 / metres, crs, *corner, pixel, unit)
    land = read_terrain(path, cell=2)
    assert land.crs.to_epsg() == 32611
    assert np.median(np.abs(land.bed.dat.data_ro - (centres(land.mesh)[0] - x.mean()) / 10)) < 0.02


def test_heights_that_may_be_feet_are_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="taken to be in US survey foot"):
        land = read_terrain(write(tmp_path / "a.tif", np.full((30, 40), 100.0), "EPSG:2230", 6.3e6, 1.9e6, 3), cell=3)
    assert_allclose(land.bed.dat.data_ro, 30.48006, rtol=1e-6)


def test_fields_come_from_rasters_and_from_polygons(ground, tmp_path):
    land = read_terrain(ground, cell=2)
    x, y = centres(land.mesh)
    half = write(tmp_path / "half.tif", plane(*pixels())[:, :20])
    assert_allclose(land.field(half, default=7).dat.data_ro, np.where(x < WEST + 20, plane(x, y), 7))
    with pytest.raises(ValueError, match="no value at .* default="):
        land.field(half)
    road = land.field(box(0, 0, 5, 30), inside=0.02, default=0.04)
    assert_allclose(road.dat.data_ro, np.interp(x - WEST, [3, 7], [0.02, 0.04]))
    features = [
        {"type": "Feature", "properties": {"n": n}, "geometry": shapely.geometry.mapping(box(left, 0, left + 20, 30))}
        for left, n in ((0, 0.1), (20, 0.2))
    ]
    crs = {"type": "name", "properties": {"name": UTM}}
    (tmp_path / "use.geojson").write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    assert_allclose(land.field(tmp_path / "use.geojson", inside="n").dat.data_ro, np.where(x < WEST + 20, 0.1, 0.2))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cell": 1e-4}, MemoryError, "Give a cell of"),
        ({"area": shapely.box(0, 0, 9, 9)}, ValueError, "lies off the raster"),
        ({"buildings": box(-1, -1, 50, 50)}, ValueError, "No square"),
        ({"boundaries": {"sea": box(10, 10, 12, 12)}}, ValueError, "'sea' lies nowhere near"),
        ({"cell": -2}, ValueError, "cell"),
    ],
)
def test_mistakes_about_terrain_are_named(ground, options, error, message):
    with pytest.raises(error, match=message):
        read_terrain(ground, **options)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_read_one_terrain_and_refuse_together(folder):
    if fd.COMM_WORLD.rank == 0:
        write(folder / "a.tif", plane(*pixels()))
    land = read_terrain(folder / "a.tif", cell=2, buildings=box(10, 10, 16, 14))
    assert_allclose(land.field(folder / "a.tif").dat.data_ro, plane(*centres(land.mesh)), atol=1e-9)
    q = sspfire.still_water(land.mesh, land.bed, None)
    water = sspfire.ShallowWater(q, land.bed, manning=0.03, rain=1e-4, level={"north": "normal", "west": "normal"})
    (stepper := auto(water, 60, substeps="local")).run(600, [sspfire.Checkpoint(folder / "a.h5")])
    assert stepper.report().guaranteed and 0 < fd.assemble(q.sub(0) * fd.dx) < 0.2 * 1e-4 * 600 * 1200
    with pytest.raises(FileNotFoundError, match="no file"):
        read_terrain(folder / "b.tif")
