"""Files, pipes and whatever PyAV opens, read off the event loop."""
