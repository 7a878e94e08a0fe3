"""From the user's UFL to numbers on faces and cells."""
