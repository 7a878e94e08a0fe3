"""What each term changes in a stage, in NumPy and in C."""
