"""The limiter that keeps an interval, and no local maximum principle."""
