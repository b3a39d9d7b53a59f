"""An MPD or an HLS playlist as an input. Start at `reader.PresentationReader`."""
