"""Discretisation in space: cells, fluxes, limiters, the Poisson problem and mesh files."""
