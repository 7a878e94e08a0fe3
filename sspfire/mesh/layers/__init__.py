"""Extruded meshes as columns of layers. docs/schemes.md has the method."""
