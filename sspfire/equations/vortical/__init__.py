"""Two-dimensional flows whose vorticity induces their velocity: a shared base, and one file for each model."""
