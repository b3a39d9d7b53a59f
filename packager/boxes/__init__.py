"""Read, change and write the boxes of an MP4 file. The names in `__all__` are public."""

from packager.boxes.tree import Box, File

__all__ = ["Box", "File"]
