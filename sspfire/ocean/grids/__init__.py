"""How a file's points are arranged, across and in depth."""
