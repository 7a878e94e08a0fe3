"""A file's current and diffusivity in terrain-following layers."""
