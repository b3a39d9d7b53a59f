"""DTS: the core, DTS-HD, DTS Express and DTS-UHD."""
