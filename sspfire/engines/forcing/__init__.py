"""Turn an equation's UFL into the numbers that each step and each stage reads."""
