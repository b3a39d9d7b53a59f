"""Listeners that encoders push to."""
