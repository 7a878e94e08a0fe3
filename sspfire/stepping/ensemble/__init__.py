"""Work on all members together, wherever they are."""
