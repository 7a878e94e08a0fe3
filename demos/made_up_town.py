"""Write the files of a made-up town beside a river, as a survey would deliver them.

They are terrain.tif, houses.geojson, levee.geojson and flow.csv. The river enters in the west and leaves in the east.
"""

import json
from pathlib import Path

import numpy as np
import rasterio
import shapely

WEST, NORTH, CRS = 400_000, 6_000_480, "EPSG:32631"
LENGTH, WIDTH = 720, 480  # m, in pixels of 1 m


def river_at(x: np.ndarray) -> np.ndarray:
    return 170 + 55 * np.sin(x / 105)


def write_shapes(path: Path, shapes: list[shapely.Geometry]) -> None:
    placed = shapely.transform(shapes, lambda points: points + (WEST, NORTH - WIDTH))
    features = [{"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(each)} for each in placed]
    crs = {"type": "name", "properties": {"name": CRS}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))


def write(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    x, y = np.meshgrid(np.arange(LENGTH) + 0.5, WIDTH - np.arange(WIDTH) - 0.5)
    from_river = y - river_at(x)
    valley = 12 - 0.002 * x + 0.007 * abs(from_river) + 0.25 * np.sin(x / 115) * np.cos(y / 45)
    heights = valley - 2.2 * np.exp(-((from_river / 17) ** 4))
    place = {"crs": CRS, "transform": rasterio.Affine(1, 0, WEST, 0, -1, NORTH)}
    with rasterio.open(folder / "terrain.tif", "w", "GTiff", LENGTH, WIDTH, 1, dtype="float32", **place) as file:
        file.write(heights, 1)

    plots = [(x, y) for x in range(168, 600, 48) for y in range(168, 432, 48) if y > river_at(np.array(x + 12)) + 60]
    write_shapes(folder / "houses.geojson", [shapely.box(x, y, x + 24, y + 24) for x, y in plots])
    along = np.arange(120, 400, 10)
    levee = [(120, 400), *zip(along, river_at(along) + 35, strict=True)]
    write_shapes(folder / "levee.geojson", [shapely.LineString(levee)])
    (folder / "flow.csv").write_text("time (min),flow (m3/s)\n0,20\n10,90\n20,200\n35,140\n60,40\n")


if __name__ == "__main__":
    write(Path("results"))
