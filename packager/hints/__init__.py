"""Hint tracks (14496-12 clause 9). Nothing imports this unless one is asked for, or is met."""
