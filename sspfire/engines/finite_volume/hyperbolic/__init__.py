"""What the engine needs for a system with constraints: their values, the stages in NumPy, and its diagnoses."""
