"""Reading, explaining and checking finished files."""
