"""The stream function of a vorticity."""
