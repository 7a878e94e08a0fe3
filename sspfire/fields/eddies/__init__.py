"""Transport noise from local modes: smooth bumps of a stream function on a lattice. docs/tides.md has the method."""
