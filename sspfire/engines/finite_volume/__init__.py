"""The finite volume engine, which runs every system in DG0 or DG1."""
