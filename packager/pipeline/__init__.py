"""Runs: sources, the core and a sink, joined under asyncio."""
