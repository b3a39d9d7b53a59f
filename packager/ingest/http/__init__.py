"""Pushes by POST and PUT: whole streams, and the tracks of CMAF ingest."""
