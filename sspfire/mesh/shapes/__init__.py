"""Points, lines and polygons from a GIS, and how they lie over the cells of a flat mesh."""
