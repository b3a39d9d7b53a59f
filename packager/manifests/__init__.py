"""DASH and HLS manifests, as pure functions of a presentation."""
