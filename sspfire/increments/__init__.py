"""The random increments dS of a step."""
