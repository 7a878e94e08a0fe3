"""What runs Euler-Maruyama stages on a state, and what holds the members."""
