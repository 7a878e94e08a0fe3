"""What a result is and what its units are, for maps and files."""
