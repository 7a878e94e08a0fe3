"""The data of a HyperbolicSystem, and the checks of what its proof assumes."""
