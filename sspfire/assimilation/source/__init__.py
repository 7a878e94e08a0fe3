"""Where and when a spill was released, from backward runs. docs/spills.md has the method."""
