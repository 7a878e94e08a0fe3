"""The mesh and the terms, laid out for the kernels."""
