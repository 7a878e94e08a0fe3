"""Members as an observer sees them: at points, and place by place."""
