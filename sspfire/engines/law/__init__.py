"""The two engines of a conservation law, and what they share."""
