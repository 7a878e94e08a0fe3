"""From the user's UFL to the numbers that drive each step of shallow water."""
