"""Turns stored tracks back into elementary streams."""
