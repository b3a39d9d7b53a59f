"""VP9. "The binding" is the VP Codec ISO Media File Format Binding, 1.1."""
