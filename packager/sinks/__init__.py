"""Places that a presentation is written to."""
