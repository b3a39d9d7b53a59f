"""DASH and HLS manifests, from a record of what was written. Nothing here does I/O."""
