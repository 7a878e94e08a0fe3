"""Turns the user's UFL into numbers on faces and cells."""
