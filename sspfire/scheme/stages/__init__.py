"""The Euler-Maruyama stage of each discretisation, in C and in NumPy."""
