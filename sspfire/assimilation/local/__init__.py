"""The local particle filter."""
