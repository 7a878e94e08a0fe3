"""The loops over steps and over stages, and what they guard, prove and report."""
