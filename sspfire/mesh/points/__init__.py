"""Places in a mesh, and values there."""
