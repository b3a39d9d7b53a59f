"""Teletext subtitles: EN 300 706 at presentation level 1.5, carried as EN 300 472 says."""
