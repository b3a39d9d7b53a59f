"""Tracks in step: packets and the time go in, and sink operations come out. It does no I/O."""
