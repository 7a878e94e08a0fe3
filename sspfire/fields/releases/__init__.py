"""Exact amounts that are put in at a point."""
