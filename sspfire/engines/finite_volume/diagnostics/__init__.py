"""Look for what makes a run inaccurate or slow, so that the user can be warned."""
