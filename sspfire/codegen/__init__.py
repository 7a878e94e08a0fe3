"""Print UFL expressions and traced Python functions as C for the kernels."""
