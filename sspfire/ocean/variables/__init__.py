"""What a file holds, and what its names, units and coordinates mean."""
