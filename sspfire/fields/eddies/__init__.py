"""Transport noise from local modes: smooth bumps of a stream function on a lattice. docs/schemes.md has the method."""
