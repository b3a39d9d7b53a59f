"""The conformance window of a coded picture."""

from collections.abc import Sequence

from packager.errors import BitstreamError


def cropped(width: int, height: int, chroma_format: int, margins: Sequence[int]) -> tuple[int, int]:
    """Return the size inside left, right, top and bottom margins, which count chroma samples."""
    left, right, top, bottom = margins
    width -= (left + right) * (2 if chroma_format in (1, 2) else 1)
    height -= (top + bottom) * (2 if chroma_format == 1 else 1)
    if width <= 0 or height <= 0:
        raise BitstreamError("the picture is empty, or its cropping leaves nothing")
    return width, height
