"""The geometry of a surface in three dimensions. Points are [axis, corner, cell]."""
