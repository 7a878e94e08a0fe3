"""Moves fields between meshes, and keeps their integrals and their ranges."""
