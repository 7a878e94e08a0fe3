"""Time integrators, as tableaux and as programs of Euler-Maruyama stages. NumPy only."""
