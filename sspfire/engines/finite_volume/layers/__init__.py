"""What the engine does further on a mesh of layers: the implicit vertical terms, and the deposit on the bed."""
