"""Reads anyone's MPD or HLS playlists into one model. Start at `reader.read_manifest`."""
