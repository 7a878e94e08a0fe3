"""The engines of shallow water: its data step by step, its members, and its stage, compiled or in NumPy."""
