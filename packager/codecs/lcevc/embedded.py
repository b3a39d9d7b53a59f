"""LCEVC that travels inside its base stream, as NAL units or in registered SEI messages."""

from packager.bitstream import Buffer
from packager.codecs.lcevc.syntax import IDR, configuration, read_blocks, type_of
from packager.errors import BitstreamError


def embedded_codecs(nal: Buffer) -> str:
    """Return the RFC 6381 name of the enhancement, or "" if this unit does not tell it."""
    try:
        found = configuration(read_blocks(nal)) if type_of(nal) == IDR else None
    except BitstreamError:  # the base plays all the same
        return ""
    return found.codecs if found else ""
