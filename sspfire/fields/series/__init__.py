"""Data that are known at records, and linear in time between them."""
