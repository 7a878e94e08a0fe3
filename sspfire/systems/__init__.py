"""The systems that the finite volume engine solves. Each is one Python file, and has no C."""
