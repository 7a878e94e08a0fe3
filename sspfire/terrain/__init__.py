"""Makes a mesh and its bed from a raster of heights."""
