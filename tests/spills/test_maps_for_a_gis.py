"""export_map, Film, and what makes a map fit for a report."""

import json
from itertools import combinations

import firedrake as fd
import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from gases import auto
from matplotlib.animation import FFMpegWriter
from numpy.testing import assert_allclose
from PIL import Image
from problems import field
from spill_files import CRS, TO_DEGREES, at, blob, read, sea

import sspfire
from sspfire import Release, Transport, export_map, plot_map


def plane(x, y):
    return (x - at(0, 0)[0]) / 1000 + (y - at(0, 0)[1]) / 250


@pytest.mark.parametrize(("degree", "cell"), [(0, None), (1, 170)])
def test_a_geotiff_has_each_value_at_its_longitude_and_latitude(degree, cell, tmp_path):
    source = sea()
    source.u[:, :4, :6] = source.v[:, :4, :6] = np.nan
    flow = read(source)
    q = flow.tracer("oil", degree=degree, units="kg m-2").interpolate(plane(*fd.SpatialCoordinate(flow.mesh)))
    export_map(q, tmp_path / "oil.tif", cell=cell)
    with rasterio.open(tmp_path / "oil.tif") as file:
        values = file.read(1, masked=True)
        centres = np.reshape(file.xy(*np.indices(values.shape)), (2, *values.shape))
        degrees = pyproj.Transformer.from_crs(file.crs, "EPSG:4326", always_xy=True).transform(*centres)
        assert (file.res, file.units) == ((cell or 500,) * 2, ("kg m-2",))
    x, y = TO_DEGREES.transform(*degrees, direction="INVERSE")
    assert_allclose(values.compressed(), plane(x, y)[~values.mask], atol=1e-8)
    assert values.mask[(x < at(3, 2)[0]) & (y < at(3, 2)[1])].all()
    assert values.count() * (cell or 500) ** 2 == pytest.approx(114e6, rel=0.01)


@pytest.mark.parametrize(("degree", "suffix"), [(0, "geojson"), (1, "geojson"), (1, "gpkg"), (0, "shp")])
def test_contours_enclose_what_is_above_each_level(degree, suffix, tmp_path):
    flow = read(refine=1)
    export_map(blob(flow, radius=2, degree=degree), path := tmp_path / f"oil.{suffix}", levels=[0.2, 0.6, 5])
    meta, _, shapes, (levels, *_) = pyogrio.raw.read(path)
    assert list(levels) == [0.2, 0.6]
    to_mesh = pyproj.Transformer.from_crs(meta["crs"], CRS, always_xy=True)
    for level, shape in zip(levels, shapely.from_wkb(shapes), strict=True):
        outline = shapely.transform(shape, lambda points: np.transpose(to_mesh.transform(*points.T)))
        circle = shapely.Point(at(6, 4)).buffer(2000 * np.sqrt(-np.log(level)))
        assert shapely.hausdorff_distance(outline, circle) < (15 if degree else 180)
    if suffix == "geojson":
        corner = json.loads(path.read_text())["features"][0]["geometry"]["coordinates"][0][0][0]
        assert_allclose(corner, TO_DEGREES.transform(*at(6, 4)), atol=0.05)


def spill():
    flow = read(sea(lambda x, y, t: (0, 0.2)))
    leak = Release(at(5.2, 1.2), rate=1, start="2026-03-01 02:00")
    return flow, auto(Transport(flow.tracer("oil", units="kg m-2"), flow, releases=[leak], diffusion=20), 1800, 2)


def test_a_map_says_what_it_shows_and_in_which_units(tmp_path):
    flow, stepper = spill()
    stepper.run(10 * 3600, [reached := sspfire.Exposure(1e-4), sspfire.NetCDF(tmp_path / "oil.nc", every=20)])
    for result, title, units in [
        (stepper.mean(), "mean of oil", "kg m⁻²"),
        (stepper.variance(), "variance of oil", "kg² m⁻⁴"),
        (reached.dose(0.95), "95% quantile dose of oil", "kg m⁻² s"),
        (reached.arrival(), "arrival of oil above 0.0001 kg m⁻² in 50% of the members", "hours since the release"),
    ]:
        axes, bar = plot_map(result).axes
        assert (axes.get_title(), bar.get_ylabel()) == (f"{title}\n2026-03-01 10:00 UTC", units)
    assert 0 < bar.get_ylim()[0] < 0.1
    assert 7 < bar.get_ylim()[1] <= 8
    assert xr.load_dataset(tmp_path / "oil.nc").oil.units == "kg m-2"

    names = {f"a crowded harbour {k}": at(5 + k / 20, 5 + k % 3 / 20) for k in range(9)}
    axes, bar = plot_map(stepper.mean(), points=names, limits=(0, 2), region=(3.02, 3.16, 54.16, 54.23)).axes
    assert (axes.get_xlim(), bar.get_ylim()) == (pytest.approx((3.02, 3.16)), (0, 2))
    assert len(axes.texts) == 9
    assert not any(a.overlaps(b) for a, b in combinations([each.get_window_extent() for each in axes.texts], 2))
    (scale,) = axes.artists
    degrees = scale.size_bar.get_children()[0].get_width()
    assert scale.txt_label.get_text() == "2 km"
    assert pyproj.Geod(ellps="WGS84").inv(3.05, 54.195, 3.05 + degrees, 54.195)[2] == pytest.approx(2000, rel=0.005)


@pytest.mark.slow
def test_a_film_keeps_one_range_of_colours(tmp_path):
    flow = read(sea(lambda x, y, t: (0, 1e-9)))
    q = blob(flow)
    films = [
        sspfire.Film(tmp_path / name, every=2) for name in ("oil.gif", "oil.mp4")[: 1 + FFMpegWriter.isAvailable()]
    ]
    auto(Transport(q, flow, source=-q / 3600), 1800).run(3 * 3600, films)
    with Image.open(tmp_path / "oil.gif") as film:
        frames = [np.array((film.seek(k), film.convert("L"))[1], dtype=float) for k in range(film.n_frames)]
    rows, columns = frames[0].shape
    darkest = [each[rows // 2 : 3 * rows // 4, columns // 3 : 3 * columns // 5].min() for each in frames]
    assert len(frames) == 4
    assert min(darkest[1:]) > darkest[0] + 100  # The slick fades, where a range for each frame would keep it as dark.
    assert_allclose(frames[-1][rows // 5 :, -columns // 9 :], frames[0][rows // 5 :, -columns // 9 :], atol=20)


def test_mistakes_in_maps(tmp_path):
    q, plain = blob(read()), field(fd.UnitSquareMesh(2, 2), 1)
    for call, message in [
        (lambda: export_map(q, tmp_path / "a.png"), "use plot_map"),
        (lambda: export_map(q, tmp_path / "a.tif", levels=[1]), "levels for a vector file"),
        (lambda: export_map(q, tmp_path / "a.tif", cell=0.001), "pixels"),
        (lambda: export_map(q, tmp_path / "a.gpkg", levels=[2, 1]), "rising order"),
        (lambda: export_map(plain, tmp_path / "a.geojson"), "projection is not known"),
        (lambda: plot_map(q, region=(10, 11, 50, 51)), "holds none of the mesh"),
        (lambda: plot_map(q, background=plain), "same flat mesh"),
        (lambda: sspfire.Film("a.avi"), r"\.gif or a \.mp4"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert not list(tmp_path.iterdir())
    with pytest.warns(UserWarning, match="use sspfire.export_map"):
        plot_map(q, tmp_path / "picture.tif")
