"""One step of every member: divided as finely as it must be, and checked."""
