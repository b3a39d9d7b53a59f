"""The HTTP server, and its preview page."""
