"""Observations, the filters that take them in, and their scores."""
