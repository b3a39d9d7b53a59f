"""Live channels: a wall clock, a sliding window, and state that survives a restart."""
