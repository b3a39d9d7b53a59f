"""Checks files and presentations against the standards. docs/validation.md says how it works."""
