"""The compiled stage: C sources, UFL printed as C, the tables that the C reads, and the cache."""
