"""Cells, faces, halos and Functions, as plain arrays."""
