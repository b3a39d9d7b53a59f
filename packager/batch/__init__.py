"""Packaging a catalogue: many jobs, each done once."""
