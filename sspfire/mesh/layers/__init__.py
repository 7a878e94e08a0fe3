"""Extruded meshes as columns of layers. docs/layers.md has the method."""
