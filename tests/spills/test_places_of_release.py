"""Releases over shapes, along tracks and at a place for each member, and the files that shapes come in."""

import firedrake as fd
import numpy as np
import pyogrio
import pytest
import shapely
from gases import auto, centres
from numpy.testing import assert_allclose
from spill_files import CRS, TO_DEGREES, at, mass, read, sea

import sspfire
from sspfire import Release, Transport

slow = pytest.mark.slow
RING = shapely.box(*at(2.2, 2.1), *at(5.3, 4.4)).difference(shapely.box(*at(3, 3), *at(4, 4)))
SLICK = shapely.MultiPolygon([RING, shapely.box(*at(7, 6), *at(8.2, 7))])


def still(**options):
    return read(sea(lambda x, y, t: (0, 1e-12)), **options)


def released(flow, release, until=600, **options):
    stepper = auto(
        Transport(flow.tracer(), flow, releases=[release], compiled=options.pop("compiled", True)), 600, **options
    )
    stepper.run(until)
    return stepper


def centroid(q):
    return np.array([mass(q * each) for each in fd.SpatialCoordinate(q.ufl_domain())]) / mass(q)


def save(path, shapes, crs="EPSG:4326", names=None):
    if crs == "EPSG:4326":
        shapes = shapely.transform(shapes, lambda points: np.transpose(TO_DEGREES.transform(*points.T)))
    shapes = shapely.force_3d(shapes, 5.0)
    fields = [] if names is None else [np.array(names, dtype=object)]
    kind = f"{shapes[0].geom_type} Z"
    pyogrio.raw.write(str(path), shapely.to_wkb(shapes), fields, ["Name"] * len(fields), geometry_type=kind, crs=crs)
    return path


@pytest.mark.parametrize("suffix", [None, "geojson", "shp", "gpkg"])
def test_a_polygon_with_parts_and_a_hole_gets_an_even_layer(suffix, tmp_path):
    flow = still()
    q = released(flow, Release(save(tmp_path / f"slick.{suffix}", [SLICK]) if suffix else SLICK, mass=50)).mean()
    x, y = centres(flow.mesh)
    shares = shapely.area(shapely.intersection(shapely.box(x - 250, y - 250, x + 250, y + 250), SLICK)) / 500**2
    assert_allclose(q.dat.data_ro, 50 * shares / SLICK.area, atol=1e-3 * 50 / SLICK.area)
    assert mass(q) == pytest.approx(50, rel=1e-13)


@pytest.mark.parametrize("radius", [0, 400])
def test_a_line_that_runs_ashore_puts_all_its_mass_in_the_water(radius):
    q = released(still(), Release(shapely.LineString(np.transpose(at([4, 14], [3, 3]))), rate=2, radius=radius)).mean()
    assert mass(q) == pytest.approx(1200, rel=1e-13)
    assert_allclose(centroid(q), at(8, 3), atol=15, rtol=0)


@pytest.mark.parametrize("until", [1500, 3000])
def test_a_ship_leaves_its_mass_along_its_track(until):
    times, (x, y) = [0, 1000, 3000], at([1, 5, 5], [1.25, 1.25, 9.25])
    ship = Release([sspfire.Series(times, each) for each in (x + 250, y)], rate=1, end=3000)
    q = released(still(), ship, until).mean()
    t = np.linspace(0, until, 30001)
    assert mass(q) == pytest.approx(until, rel=1e-13)
    assert_allclose(centroid(q), [np.interp(t, times, each).mean() for each in (x + 250, y)], atol=20, rtol=0)


@pytest.mark.parametrize(
    ("amount", "options"),
    [
        ("mass", {}),
        ("rate", {}),
        pytest.param("rate", {"compiled": False}, marks=slow),
        pytest.param("rate", {"substeps": "local"}, marks=slow),
    ],
)
def test_each_member_has_its_own_place(amount, options):
    flow, east = read(sea(lambda x, y, t: (0, 2.0))), fd.Constant(0.0)
    places, given = at(np.linspace(1.1, 9.3, 11), 3), {amount: 2.0, "radius": 300}
    together = released(
        flow, Release((east, places[1]), **given), 1200, members=11, parameters={east: places[0]}, **options
    )
    for k in (0, 5, 10):
        alone = released(flow, Release((places[0][k], places[1]), **given), 1200, **options).values()[:, 0]
        assert_allclose(together.values()[:, k], alone, atol=1e-12 * alone.max())
    assert together.report().guaranteed
    assert together.report().mass_error < 1e-13


def test_shapes_that_cannot_be_used(tmp_path):
    flow = still()
    bow_tie = shapely.Polygon(np.transpose(at([1, 3, 3, 1], [1, 3, 1, 3])))
    save(tmp_path / "bare.shp", [SLICK], CRS)
    (tmp_path / "bare.prj").unlink()
    (tmp_path / "metres.geojson").write_text(shapely.to_geojson(SLICK))
    aground = [sspfire.Series([0, 300, 600], each) for each in at([10, 13, 14], [5, 5, 5])]
    for place, message in [
        (shapely.box(*at(12.4, 2), *at(13, 3)), r"wholly on land or off the mesh.* 400 m away, at 3.1\d+° E"),
        (shapely.box(3.0, 54.1, 3.1, 54.2), "wholly on land or off the mesh.*must be the mesh's"),
        (bow_tie, "Self-intersection.*make_valid"),
        (tmp_path / "bare.shp", "does not say which projection.*prj"),
        (tmp_path / "metres.geojson", "does not say which projection"),
        (shapely.GeometryCollection([RING, shapely.Point(at(8, 8))]), "mixes points and polygons"),
        (aground, "The track of releases.0. after t = 300.*wholly on land"),
    ]:
        with pytest.raises(ValueError, match=message):
            released(flow, Release(place, rate=1))
    with pytest.raises(FileNotFoundError, match="not there"):
        released(flow, Release("nowhere.geojson", mass=1))
    with pytest.warns(UserWarning, match="Only 20% of the shape"):
        released(flow, Release(shapely.box(*at(11, 2), *at(16, 3)), mass=1))
